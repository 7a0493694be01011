"""From the solver's last state to the arrays of a `Solution`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import stop_gradient, xp
from jaxph._base.grouping import share_out
from jaxph._base.numerics import divide, with_tangent
from jaxph._base.struct import float_dtype
from jaxph._hedging.auxiliary import as_stated, through_shared_auxiliaries, tightened
from jaxph._hedging.derivatives import FixedPoint, follow, follow_multipliers, optimal_value
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import HedgingState, Start
from jaxph._hedging.subproblems import stable_curvature
from jaxph._hedging.warm_start import name_leaves
from jaxph._lagrangian.augmented import Multipliers, Penalties, evaluate, to_scenarios
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.domains import Domain
from jaxph._model.instance import Exact, Instance
from jaxph._model.layout import Policy
from jaxph._model.model import Outline
from jaxph._model.packing import Item, unpack
from jaxph._statement.evidence import Evidence
from jaxph._statement.solution import Fields
from jaxph._statement.status import Method, Status, status_of
from jaxph._verdict.certificate import Candidate, size_at
from jaxph._verdict.conclusion import conclude
from jaxph._verdict.linear import lagrangian_gradient
from jaxph.risk._pathwise import Pathwise

_GENTLE = 1e-3  # the share of the penalties under which multipliers are read as they stand


def report(
    hedging: Hedging, state: HedgingState, tol: Array, instance: Instance | None = None, brief: bool = False
) -> Fields:
    """The solution's fields at the best policy, with the evidence for the check.

    Given `instance`, which is that of `hedging` with its derivatives, the fields get derivatives too.
    A `brief` report leaves out `w` and `duals`.
    """
    best, scaling = state.best, hedging.scaling
    x, multipliers = best.x, best.multipliers
    # What an audit found against an earlier policy stands until one passes.
    doubt = xp.where(status_of(state.cause) == Status.OPTIMAL, 0, state.rejections.gap)
    estimate = xp.maximum(best.certificate.estimate, doubt)
    exact, violation = _exact(hedging.instance, x)
    size = best.certificate.size
    if hedging.instance.has_auxiliaries:
        size = size_at(hedging.instance, exact, multipliers)
    doubted = best._replace(certificate=best.certificate._replace(estimate=estimate, size=size))
    cause, bound, gap = conclude(
        hedging.instance, scaling, hedging.inside, doubted, exact.value, state.cause, tol
    )
    status = status_of(cause)
    point = None
    if instance is not None:
        stiffness = stable_curvature(hedging, state.iterates) * best.penalties.proximal
        metric = scaling.metric(instance.nodes, stiffness)
        point = FixedPoint(x, best.centre, best.penalties, scaling, metric, status == Status.OPTIMAL)
        point = follow(instance, point, hedging.variant.curved)
        x, multipliers = point.x, follow_multipliers(instance, point, multipliers)
        exact = _exact(instance, x)[0]
    instance = instance or hedging.instance

    outline = instance.outline
    value = exact.value
    if point is not None:
        if instance.has_auxiliaries:  # the derivative in a kink's weight is the kink's value
            point = point._replace(x=jax.tree.map(with_tangent, tightened(hedging.instance, best.x), point.x))
        value = optimal_value(lax.stop_gradient(value), instance, point)
    sign = -1 if outline.maximize else 1
    usable = (status != Status.INFEASIBLE) & (status != Status.UNBOUNDED) & (status != Status.NUMERICAL_ERROR)
    stiffness = scaling.stiffness(best.penalties)
    start = Start(best.x, state.iterates.point.prices, best.multipliers, stiffness, usable)
    fields = {
        "x": policy_of(instance, x),
        "value": sign * value,
        "costs": sign * exact.costs,
        "risk_weights": multipliers.weights,
        "probabilities": instance.outcomes.probabilities,
        "y": instance.risk._thresholds(exact.costs, instance.outcomes),
        "u": instance.risk._iterates(multipliers.risk, instance.outcomes)[1].T,
        "bound": sign * bound,
        "gap": gap,
        "violation": violation,
        "iterations": state.iterations,
        "method": xp.full_like(cause, Method.PROGRESSIVE_HEDGING),
        "_cause": cause,
        "_resume": name_leaves(outline, start),
        "_evidence": _evidence(hedging, state),
    }
    if brief:
        return fields
    w = report_prices(instance, scaling, best._replace(x=x, multipliers=multipliers))
    return fields | {"w": w, "duals": report_duals(instance, multipliers)}


def _exact(instance: Instance, x: Policy) -> tuple[Exact, AnyArray]:
    """The value and the costs, and the largest violation."""
    if instance.has_auxiliaries:
        costs, rows = as_stated(instance, x)
        exact, broken = Exact(instance.risk._value(costs, instance.outcomes)[0], costs, {}), {"rows": rows}
    else:
        exact = instance.exact(x)
        broken = instance.violations(exact.residuals)
    largest = (xp.max(excess, initial=0) for excess in stop_gradient(broken | crossings(instance)).values())
    return exact, xp.max(xp.stack([np.zeros((), float_dtype()), *largest]))


def _evidence(hedging: Hedging, state: HedgingState) -> Evidence:
    """The multipliers and the Lagrangian's gradient at the best policy, and the last drift as a ray."""
    instance, scaling, nodes = hedging.instance, hedging.scaling, hedging.instance.nodes
    x, multipliers = state.best.x, state.best.multipliers
    if hedging.variant.linear:
        gradient = lagrangian_gradient(instance, instance.functions["cost"], instance.affine, multipliers, x)
    else:
        gentle, setless = optax.tree.scale(_GENTLE, state.best.penalties), instance._with(set_blocks={})
        found = evaluate(setless, scaling, nodes.spread(x), multipliers, gentle, settled=True)
        gradient = nodes.collect(found.gradient)

    def at_bounds(domain: Domain, part: Array, slope: Array) -> Array:
        return slope * (domain.is_box and part == xp.where(slope > 0, *domain.bounds()))

    bound_duals = list(map(at_bounds, instance.domains, x, gradient))
    units = [xp.broadcast_to(scaling.columns[k] * scaling.entry, part.shape) for k, part in enumerate(x)]
    policies = (policy_of(instance, part) for part in (gradient, bound_duals, units, state.drift))
    return Evidence(report_duals(instance, multipliers, summed=instance.is_rooted), {}, *policies)


def report_prices(instance: Instance, scaling: Scaling, best: Candidate) -> Any:
    """`w`. Where scenarios stand for nodes, the forces on each node's variables and on its parent's."""
    outline, nodes, gentle = instance.outline, instance.nodes, optax.tree.scale(_GENTLE, best.penalties)
    x, multipliers = best.x, best.multipliers
    if not isinstance(instance.risk, Pathwise):
        return by_scenario(outline, _prices(instance, scaling, x, multipliers, gentle))
    forces = evaluate(instance, scaling, nodes.spread(x), multipliers, gentle, settled=True).gradient
    own, lagged = forces[: len(x)], dict(zip(nodes.lagged, forces[len(x) :], strict=True))
    on_parents = [lagged.get(k, 0 * force) for k, force in enumerate(own)]
    return by_scenario(outline, own), by_scenario(outline, on_parents)


def scaled_violations(hedging: Hedging, x: Policy) -> dict[str, Array]:
    """By how much a policy by node breaks each row, in scaled units."""
    broken = hedging.instance.violations(hedging.instance.exact(x).residuals)
    return {block: excess * hedging.scaling.rows[block] for block, excess in broken.items()}


def crossings(instance: Instance) -> dict[str, Array]:
    """By how much each scenario's lower bounds lie above its node's upper ones."""
    found = {}
    for k, (own, shared) in enumerate(zip(instance.scenario_domains, instance.domains, strict=True)):
        if own.is_box:
            upper = instance.nodes.slots[k].scenarios.spread(shared.bounds()[1])
            found[f"box {k}"] = xp.maximum(own.bounds()[0] - upper, 0)
    return found


def _as_variables(outline: Outline, parts: Sequence[Array], leading: list[tuple[int, ...]]) -> Any:
    found = unpack(outline.members, [part.T for part in parts], leading)
    return found if outline.named else found["x"]


def by_scenario(outline: Outline, parts: Sequence[Array]) -> Any:
    """Arrays of shape `(size, S)` as the user sees them: like `variables`, scenario axis first."""
    return _as_variables(outline, parts, [part.shape[1:] for part in parts])


def policy_of(instance: Instance, x: Policy) -> Any:
    """A policy by node as the user sees it."""
    nodes = instance.nodes
    parts = [
        s.scenarios.fill(part) if t else part for t, s, part in zip(nodes.stages, nodes.slots, x, strict=True)
    ]
    return _as_variables(instance.outline, parts, [(instance.count,) if t else () for t in nodes.stages])


def _prices(
    instance: Instance, scaling: Scaling, x: Policy, multipliers: Multipliers, gentle: Penalties
) -> Policy:
    """The `w` in M under which each scenario would choose `x` by itself, as in (2.15)."""
    probabilities, nodes = instance.outcomes.probabilities, instance.nodes
    wide = [slots.scenarios.fill(part) for slots, part in zip(nodes.slots, x, strict=True)]
    centre = to_scenarios(multipliers, instance, probabilities)
    cost = instance.functions["cost"]
    if instance.is_rooted and not multipliers.rows and cost.shares_work():
        slopes = cost.slopes(x, multipliers.kinks["cost"], scaling.kinks["cost"], gentle.smoothing)
        forces = [multipliers.weights * slope for slope in slopes]
    else:
        forces = evaluate(instance._with(affine=None), scaling, wide, centre, gentle, settled=True).gradient
        if instance.affine is not None:
            forces = optax.tree.add(forces, instance.affine.pull_back(multipliers.rows, wide, probabilities))
    if instance.has_auxiliaries:
        forces = through_shared_auxiliaries(instance, forces, multipliers.rows)
    prices = []
    for force, full, slots, domain in zip(forces, wide, nodes.slots, instance.scenario_domains, strict=True):
        groups, shares = slots.scenarios, probabilities
        total = groups.spread(groups.sum(force))
        if domain.stacked and domain.is_box:  # a node's net force rests on the bounds that bind
            lower, upper = domain.bounds()
            binding = jnp.where(total > 0, lower >= full, upper <= full)
            shares = jnp.where(groups.spread(groups.sum(binding * shares)) > 0, binding * shares, shares)
        price = divide(total * groups.shares(shares) - force, probabilities)
        prices.append(jnp.zeros_like(force) if groups.is_trivial else price)
    return prices


def report_duals(instance: Instance, multipliers: Multipliers, summed: bool = False) -> dict[str, Array]:
    """Each constraint's multipliers by scenario. If `summed`, and all affine rows are common, one per row."""
    outline, rows = instance.outline, dict(multipliers.rows)
    count, dtype = instance.count, float_dtype()
    duals: dict[str, Any] = {item.name: np.zeros((count, *item.shape), dtype) for item in outline.empty}

    def split(stacked: Array, items: tuple[Item, ...]) -> None:
        parts = xp.split(stacked, np.cumsum([item.size for item in items])[:-1])
        duals.update({item.name: p.T.reshape(-1, *item.shape) for item, p in zip(items, parts, strict=True)})

    if outline.pattern is not None:
        groups = outline.pattern.groups
        if not (summed and groups.keys() == {"common"}):
            rows |= {k: share_out(rows[k], instance.outcomes.probabilities) for k in groups}
        order = np.argsort(np.concatenate(list(groups.values())))[outline.pattern.owners < 0]
    if outline.affine:
        split(xp.concatenate([rows[group] for group in groups])[order], outline.affine)
    if outline.curved:
        split(rows["curved"], outline.curved)
    return duals | {name: rows["limits"][k, 0] for k, name in enumerate(outline.limits)}
