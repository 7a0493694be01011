"""The iteration of `solve`, from one `Iterate` to the next."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.numerics import norm
from jaxph._base.struct import require_shapes
from jaxph._hedging.fields import by_scenario, policy_of
from jaxph._hedging.iteration import iterate
from jaxph._hedging.settings import Hedging, Settings
from jaxph._hedging.start import first_iterates, prepare
from jaxph._hedging.state import HedgingPoint, Iterates, OwnSolutions, Schedule, Start
from jaxph._hedging.textbook import thresholds
from jaxph._hedging.textbook.bound import lagrangian_bound
from jaxph._hedging.textbook.subproblem import Duals
from jaxph._hedging.warm_start import name_leaves
from jaxph._lagrangian.augmented import to_nodes
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._model.model import Model
from jaxph._statement.iterate import Iterate
from jaxph._statement.status import Cause
from jaxph._tracing.compile import make_room


class Guess(NamedTuple):
    """The last subproblems' solutions and multipliers, by scenario, which suits any size of bundle."""

    x: Policy
    y: Array
    duals: Duals


class Stepper(NamedTuple):
    hedging: Hedging
    cold: Iterates
    is_valid: Array  # whether the inputs that were traced pass their checks


def zero_iterate(model: Model, settings: Settings) -> Iterate:
    """`x = w = y = u = 0`."""
    hedging, cold, _ = _stepper(model, settings)
    state = _to_public(hedging, cold.point, cold.inner.own, jnp.full(2, jnp.inf, float), jnp.int32(0))
    return state._with(x_hat=optax.tree.zeros_like(state.x_hat))


def next_iterate(
    model: Model, settings: Settings, state: Iterate, with_proximal: Array
) -> tuple[Iterate, Array]:
    """The state after (3.13) and (3.14), and for each scenario whether its subproblem was solved.

    Without the proximal term the result is a start, and does not count as an iteration.
    """
    stated = settings.proximal
    proximal = optax.tree.where(with_proximal, stated, stated.left_out())
    hedging, cold, is_valid = _stepper(model, settings._with(proximal=proximal))
    old = _from_public(hedging, cold, state)
    point, _, inner, _ = iterate(hedging, old, Schedule(1, 0, 0, jnp.ones(())))
    hedging, solved = hedging._with(settings=settings), inner.own.solved & is_valid
    point, own = _nan_if_unsolved(hedging, point, inner.own, solved)
    residuals = jnp.stack(
        [_distance(hedging, own, point), _distance(hedging, _as_own(hedging, old.point), point)]
    )
    following = _to_public(hedging, point, own, residuals, state.iteration + with_proximal)
    return following, settings.layout.bundles.fill(solved)


def bound_at(model: Model, settings: Settings, state: Iterate) -> Array:
    hedging, cold, is_valid = _stepper(model, settings._with(proximal=settings.proximal.left_out()))
    iterates = _from_public(hedging, cold, state)
    bound = jnp.where(is_valid, lagrangian_bound(hedging, iterates.point, iterates.inner.own), -jnp.inf)
    return -bound if model.outline.maximize else bound


def warm_start_of(model: Model, settings: Settings, state: Iterate) -> dict[str, Array]:
    """The state as a solution keeps it for a warm start."""
    hedging, cold, _ = _stepper(model, settings)
    x, prices, multipliers = _from_public(hedging, cold, state).point
    start = Start(_by_node(hedging, x), prices, to_nodes(multipliers), None, jnp.asarray(True))  # type: ignore[arg-type]
    return name_leaves(model.outline, start)


def _stepper(model: Model, settings: Settings) -> Stepper:
    """The scales and the cold start are constants. The model and `r` keep their derivatives."""
    make_room()  # this runs only while tracing, so once per compilation
    instance = Instance.of(model)
    hedging, start, cause = prepare(*lax.stop_gradient((model, settings, instance)))
    cold, chances = first_iterates(hedging, start), instance.outcomes.probabilities
    scaling = hedging.scaling._with(mass=jnp.where(chances > 0, chances, hedging.scaling.mass))
    hedging = hedging._with(instance=instance, settings=settings, scaling=scaling)
    return Stepper(hedging, cold, cause != Cause.BAD_INPUT)


def _nan_if_unsolved(
    hedging: Hedging, point: HedgingPoint, own: OwnSolutions, solved: Array
) -> tuple[HedgingPoint, OwnSolutions]:
    """With NaN for the solutions of the subproblems that were not solved, and then for the whole point."""
    marks, slots = jnp.where(solved, 1.0, jnp.nan), hedging.settings.layout.slots
    x = [part * each.bundles.spread(marks) for each, part in zip(slots, own.x, strict=True)]
    return optax.tree.scale(jnp.min(marks), point), own._replace(x=x, y=own.y * marks)


def _as_own(hedging: Hedging, point: HedgingPoint) -> OwnSolutions:
    return OwnSolutions(
        point.x, thresholds.read_state(point.multipliers.risk, hedging.instance.count)[0], True
    )


def _distance(hedging: Hedging, own: OwnSolutions, point: HedgingPoint) -> Array:
    """The norm (2.8) of the difference in `x` and `y`, over the variables that have a proximal term."""
    layout, proximal, mass = hedging.settings.layout, hedging.settings.proximal, hedging.scaling.mass
    counted = [proximal.acts_on(proximal.places[stage].is_shared) for stage in layout.stages]
    counted.append(proximal.acts_on(layout.bundles.count > 1))
    agreed, totals = _as_own(hedging, point), [*layout.totals(mass), layout.bundles.sum(mass)]
    parts = zip([*own.x, own.y], [*agreed.x, agreed.y], totals, counted, strict=True)
    return norm(jnp.concatenate([jnp.ravel((a - b) * jnp.sqrt(total) * on) for a, b, total, on in parts]))


def _by_node(hedging: Hedging, x: Policy) -> Policy:
    """From a policy by slot whose copies agree."""
    pairs = zip(hedging.settings.layout.slots, x, strict=True)
    return [slots.nodes.average(part, jnp.ones(slots.nodes.size)) for slots, part in pairs]


def _to_public(
    hedging: Hedging, point: HedgingPoint, own: OwnSolutions, residuals: Array, iteration: Array
) -> Iterate:
    instance, layout, mass = hedging.instance, hedging.settings.layout, hedging.scaling.mass
    bundles, multipliers = layout.bundles, point.multipliers

    def filled(x: Policy) -> Policy:
        return [slots.scenarios.fill(part) for slots, part in zip(layout.slots, x, strict=True)]

    y, u = instance.risk._iterates(multipliers.risk, instance.outcomes)
    duals = Duals(
        thresholds.read_state(multipliers.risk, instance.count)[1], multipliers.kinks, multipliers.rows
    )
    return Iterate(
        x=policy_of(instance, _by_node(hedging, point.x)),
        w=by_scenario(instance.outline, filled(optax.tree.div(point.prices, layout.totals(mass)))),
        y=jnp.asarray(y),
        u=bundles.fill(bundles.average(jnp.asarray(u), mass)).T,
        x_hat=by_scenario(instance.outline, filled(own.x)),
        primal_residual=residuals[0],
        dual_residual=residuals[1],
        iteration=iteration,
        _guess=lax.stop_gradient(Guess(filled(own.x), bundles.fill(own.y), duals)),
    )


def _from_public(hedging: Hedging, cold: Iterates, state: Iterate) -> Iterates:
    """The inverse of `_to_public`, after projecting `x` on N, and `w` and `u` on M."""
    instance, layout, mass = hedging.instance, hedging.settings.layout, hedging.scaling.mass
    like = _to_public(hedging, cold.point, cold.inner.own, jnp.zeros(2), jnp.int32(0))
    require_shapes((state.x, state.w, state.u), (like.x, like.w, like.u), "state does not fit this problem")
    bundles, nodes, guess = layout.bundles, instance.nodes.slots, like._guess
    # A guess only saves work. One that is not finite, or is for other constraints, gives way to the cold one.
    if jax.tree.map(jnp.shape, guess) == jax.tree.map(jnp.shape, state._guess):
        guess = jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a), a, b), state._guess, guess)

    def by_slot(x: Policy) -> Policy:
        return [slots.scenarios.average(part, mass) for slots, part in zip(layout.slots, x, strict=True)]

    def means(x: Policy) -> Policy:
        return [n.scenarios.fill(n.scenarios.average(part, mass)) for n, part in zip(nodes, x, strict=True)]

    x, w = _stored(instance, state.x), _stored(instance, state.w)
    prices = optax.tree.mul(by_slot(optax.tree.sub(w, means(w))), layout.totals(mass))
    used = thresholds.with_regret(instance.risk)
    u = state.u.T[used] - jnp.sum(state.u.T[used] * mass, axis=1, keepdims=True) / jnp.sum(mass)
    weights = thresholds.term_weights(instance.risk)
    densities = thresholds.with_prices(
        guess.duals.densities, bundles.average(u, mass), weights, bundles, mass
    )
    risk = thresholds.write_state(cold.point.multipliers.risk, state.y[used, None], densities)
    multipliers = cold.point.multipliers._replace(risk=risk, kinks=guess.duals.kinks, rows=guess.duals.rows)
    own = cold.inner.own._replace(x=by_slot(guess.x), y=bundles.average(guess.y, mass))
    point = HedgingPoint(by_slot(means(x)), prices, multipliers)
    return cold._replace(point=point, inner=cold.inner._replace(own=own))


def _stored(instance: Instance, given: Any) -> Policy:
    """From arrays like the user's variables to the stored ones, of shape `(size, S)`."""
    named, count = given if instance.outline.named else {"x": given}, instance.count

    def wide(name: str, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(named[name], (count, *shape)).reshape(count, -1).T

    return [jnp.concatenate([wide(*item) for item in items]) for items in instance.outline.members]
