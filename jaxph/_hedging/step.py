"""One iteration of progressive hedging: the subproblems (3.13), then the updates (3.14)."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._grouping import Grouping
from jaxph._hedging.lagrangian import Evaluation, Multipliers, Penalties, evaluate
from jaxph._hedging.scaling import Scaling
from jaxph._hedging.setting import Point, Setting
from jaxph._hedging.subproblem import Policy, Space, minimise
from jaxph._model.domains import Domain
from jaxph._struct import epsilon


class Effort(NamedTuple):
    """What the inner loop carries from one iteration to the next, and reports."""

    curvature: Array
    steps: Array  # gradients taken so far
    finished: Array  # whether the last subproblems were solved within their budget


class Controls(NamedTuple):
    penalties: Penalties
    emphasis: Array  # 0 while looking for a feasible point only
    budget: Array  # of inner steps
    scaling: Scaling | None  # where it has been adapted


def step(setting: Setting, point: Point, controls: Controls, effort: Effort) -> tuple[Point, Effort]:
    if setting.linearised:
        return _linearised_step(setting, point, controls), effort._replace(steps=effort.steps + 1)
    solve = _solve_exactly if setting.method.literal else solve_subproblems
    x, multipliers, effort = solve(setting, point, point.x, controls, effort)
    if not setting.bundled:
        return Point(x, [], multipliers), effort
    return Point(*aggregate(setting, x, point.prices, controls.penalties.proximal), multipliers), effort


def solve_subproblems(
    setting: Setting, point: Point, guess: Policy, controls: Controls, effort: Effort
) -> tuple[Policy, Multipliers, Effort]:
    """(2.16) and (3.13): minimise smoothed cost + `w . x` + `r / 2 * |x - point.x|**2` per bundle.

    With one bundle there is nothing to agree on, so `w` and the proximal term drop out.
    """
    method = setting.method
    metric = setting.scaling.metric(method.layout, controls.penalties.proximal)

    def gradient(x: Policy) -> Policy:
        slopes = method.layout.collect(_evaluate(setting, x, point, controls).gradient)
        if not setting.bundled:
            return slopes
        terms = zip(slopes, point.prices, metric, x, point.x, strict=True)
        return [slope + price + r * (own - agreed) for slope, price, r, own, agreed in terms]

    domains = _subproblem_domains(setting)

    def project(x: Policy) -> Policy:
        return [part if d is None else d.project(part) for d, part in zip(domains, x, strict=True)]

    bundles = [
        s.bundles if setting.independent else Grouping.whole(s.bundles.size) for s in method.layout.slots
    ]
    result = minimise(
        gradient,
        project,
        Space(metric, bundles),
        project(guess),
        effort.curvature,
        least_curvature=1.0 if setting.bundled else 1e-12,
        reduction=8 * epsilon() if method.literal else 0.2 if setting.bundled else 0.03,
        resolution=64 * epsilon() if method.literal else 0,
        budget=controls.budget,
        optimizer=method.optimizer,
    )
    multipliers = _evaluate(setting, result.point, point, controls).multipliers
    return (
        result.point,
        multipliers,
        Effort(result.curvature, effort.steps + result.steps, jnp.all(result.done)),
    )


def aggregate(setting: Setting, x: Policy, prices: Policy, r: Array) -> tuple[Policy, Policy]:
    """(2.17) and (3.14): project on the nonanticipative policies (2.9), and price what is left.

    The average is weighted by `r` as well as by probability, which keeps `w` in M when `r` varies.
    """
    layout, scaling = setting.method.layout, setting.scaling
    metric, weights = scaling.metric(layout, r), layout.totals(scaling.mass * r)
    targets = [own + price / m for own, price, m in zip(x, prices, metric, strict=True)]
    agreed = [s.nodes.average(t, w) for s, t, w in zip(layout.slots, targets, weights, strict=True)]
    if not setting.method.literal:
        agreed = setting.instance.project(agreed)
    agreed = [slots.nodes.fill(part) for slots, part in zip(layout.slots, agreed, strict=True)]
    return agreed, [m * (t - a) for m, t, a in zip(metric, targets, agreed, strict=True)]


def _evaluate(setting: Setting, x: Policy, point: Point, controls: Controls) -> Evaluation:
    return evaluate(
        setting.instance,
        controls.scaling or setting.scaling,
        setting.method.layout.spread(x),
        point.multipliers,
        controls.penalties,
        controls.emphasis,
        frozen=setting.bundled,
        literal=setting.method.literal,
        reflect=setting.linearised,
    )


def _subproblem_domains(setting: Setting) -> list[Any]:
    """The sets that the subproblems keep to. `None` leaves a costly one to the aggregation alone."""
    instance = setting.instance
    defer = setting.bundled and instance.outline.linear and not setting.method.literal
    domains: list[Domain | None] = []
    for k, slots in enumerate(setting.method.layout.slots):
        own = instance.scenario_domains[k]
        domain = own if setting.method.literal and own.is_box else instance.domains[k].on_slots(slots)
        domains.append(None if defer and not domain.is_box and not slots.nodes.is_trivial else domain)
    return domains


def _solve_exactly(
    setting: Setting, point: Point, guess: Policy, controls: Controls, effort: Effort
) -> tuple[Policy, Multipliers, Effort]:
    """The paper's subproblems: go on until the multipliers of their constraints and kinks settle."""
    held = point.multipliers

    def again(carry: Any) -> Any:
        x, old, effort, _, passes = carry
        centre = old._replace(risk=held.risk)
        x, new, effort = solve_subproblems(setting, point._replace(multipliers=centre), x, controls, effort)
        moved = jnp.zeros(())
        for before, after in zip(*(jax.tree.leaves((m.rows, m.kinks)) for m in (old, new)), strict=True):
            moved += jnp.max(jnp.abs(after - before)) / (jnp.max(jnp.abs(after)) + 1e-30)
        return x, new, effort, moved, passes + 1

    def unsettled(carry: Any) -> Array:
        return (carry[3] > epsilon() ** 0.7) & (carry[4] < 50)

    return lax.while_loop(unsettled, again, (guess, held, effort, jnp.ones(()), jnp.int32(0)))[:3]


def _linearised_step(setting: Setting, point: Point, controls: Controls) -> Point:
    """Multipliers first, then one projected step against their reflection (Chambolle and Pock).

    Each bundle steps from the agreed `x` to `x - (slope + w) / r`. In the average (2.17) the prices
    add up to zero, which leaves the sum of the slopes over the sum of `r`, at any bundle size.
    """
    nodes, scaling = setting.instance.nodes, controls.scaling or setting.scaling
    evaluation = _evaluate(setting, point.x, point, controls)
    totals = nodes.totals(scaling.mass * controls.penalties.proximal)
    parts = zip(point.x, nodes.collect(evaluation.gradient), scaling.columns, totals, strict=True)
    moved = [own - column**2 * (1 / total) * slope for own, slope, column, total in parts]
    return Point(setting.instance.project(moved), [], evaluation.multipliers)
