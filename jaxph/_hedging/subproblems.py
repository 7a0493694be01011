"""The subproblems (2.16) and (3.13): minimise smoothed cost + `w . x` + `r / 2 * |x - agreed|**2` per bundle.

With one bundle there is nothing to agree on, so `w` and the proximal term drop out. The multipliers of
the measure, the kinks and the rows then move at the check, which evaluates the Lagrangian anyway.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.grouping import Grouping
from jaxph._base.struct import epsilon
from jaxph._hedging.descent import Descent, Goal, Space, minimise
from jaxph._hedging.newton import minimise_in_metric
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import Inner, Iterates, Schedule
from jaxph._lagrangian.augmented import Evaluation, Multipliers, evaluate
from jaxph._lagrangian.curvature import expand, flatten
from jaxph._model.domains import Domain
from jaxph._model.layout import Policy


class StepBudget(NamedTuple):
    """A hard problem needs longer subproblems, so their steps are a share of the work done, within limits."""

    divisor: int
    least: int
    most: int

    def after(self, work: Array) -> Array:
        return jnp.clip(work // self.divisor, self.least, self.most)


# A subproblem's gradient is reduced to this share: more is wasted on multipliers that will change. A
# bundle's starts near its solution.
_REDUCTION, _BUNDLE_REDUCTION = 0.03, 0.2
_BUDGET, _BUNDLE_BUDGET, _NEWTON_BUDGET = StepBudget(5, 30, 2000), StepBudget(2000, 8, 200), 30
_FLATTEST = 1e-12  # with no proximal term the curvature may vanish, and the step must stay finite
_LONGEST_STEP = -0.75  # of Newton's, over a typical policy, as a power of the precision


class Solved(NamedTuple):
    x: Policy
    multipliers: Multipliers
    inner: Inner
    work: AnyArray  # in gradients


def projected_gradient(
    hedging: Hedging, iterates: Iterates, schedule: Schedule, active: AnyArray = True
) -> Solved:
    """Solve the subproblems roughly, by accelerated projected gradient. Unless `active`, take no step."""
    instance, point, penalties = hedging.instance, iterates.point, iterates.penalties
    copies, weight = hedging.variant.copies, schedule.objective_weight

    def lagrangian(x: Policy) -> Evaluation:
        return evaluate(instance, hedging.scaling, x, point.multipliers, penalties, weight, frozen=copies)

    goal = Goal(_REDUCTION, active * _BUDGET.after(schedule.work), least_curvature=_FLATTEST)
    if copies:
        goal = Goal(_BUNDLE_REDUCTION, _BUNDLE_BUDGET.after(schedule.work))
    # A linear model leaves a costly projection to the aggregation.
    slots, linear = hedging.settings.layout.slots, instance.outline.linear
    domains = [
        None if linear and not domain.is_box and not s.nodes.is_trivial else domain.on_slots(s)
        for domain, s in zip(instance.domains, slots, strict=True)
    ]
    found, multipliers = _descend(hedging, lagrangian, domains, iterates, goal)
    inner = iterates.inner._replace(curvature=found.curvature, solved=jnp.all(found.done))
    return Solved(found.point, multipliers, inner, found.steps)


def one_step(hedging: Hedging, iterates: Iterates, schedule: Schedule) -> Solved:
    """Multipliers first, then one projected step against their reflection: Chambolle and Pock's method.

    Each bundle steps from the agreed `x` to `x - (slope + w) / r`. In the average (2.17) the prices add up
    to zero, which leaves the sum of the slopes over the sum of `r`, at any bundle size.
    """
    instance, nodes, scaling = hedging.instance, hedging.instance.nodes, iterates.sizes.scaling
    (x, _, centre), penalties, weight = iterates.point, iterates.penalties, schedule.objective_weight
    found = evaluate(instance, scaling, nodes.spread(x), centre, penalties, weight, reflect=True)
    totals = nodes.totals(scaling.mass * penalties.proximal)
    parts = zip(x, nodes.collect(found.gradient), scaling.columns, totals, strict=True)
    moved = [part - column**2 * (1 / total) * slope for part, slope, column, total in parts]
    return Solved(instance.project(moved), found.multipliers, iterates.inner, 1)


def newton(hedging: Hedging, iterates: Iterates, schedule: Schedule) -> Solved:
    """Solve one bundle's subproblem by projected Newton steps. If a Hessian is dear, plain steps go first."""
    instance, scaling, cost = hedging.instance, hedging.scaling, hedging.settings.hessian
    early, work = schedule.work < cost.delay, 0
    (x, _, centre), penalties, inner = iterates.point, iterates.penalties, iterates.inner
    if cost.delay:
        x, _, inner, work = projected_gradient(hedging, iterates, schedule, early)

    def expansion(x: Policy) -> Any:
        return expand(instance, scaling, x, centre, penalties, schedule.objective_weight)

    longest = flatten(scaling.columns, x) * scaling.length * epsilon() ** _LONGEST_STEP
    goal = Goal(_REDUCTION, jnp.where(early, 0, _NEWTON_BUDGET))
    found, after, gradients = minimise_in_metric(expansion, instance.domains, x, inner, longest, goal)
    after = after._replace(solved=jnp.where(early, inner.solved, after.solved))
    return Solved(found, centre, after, work + gradients + cost.each * after.steps)


def _descend(
    hedging: Hedging,
    lagrangian: Callable[[Policy], Evaluation],
    domains: Sequence[Domain | None],
    iterates: Iterates,
    goal: Goal,
) -> tuple[Descent, Multipliers]:
    """The projected-gradient loop on all bundles at once, and the next multipliers."""
    layout, copies, point = hedging.settings.layout, hedging.variant.copies, iterates.point
    metric = hedging.scaling.metric(layout, iterates.penalties.proximal)

    def gradient(x: Policy) -> Policy:
        slopes = layout.collect(lagrangian(layout.spread(x)).gradient)
        if not copies:
            return slopes
        terms = zip(slopes, point.prices, metric, x, point.x, strict=True)
        return [slope + price + weight * (local - agreed) for slope, price, weight, local, agreed in terms]

    def project(x: Policy) -> Policy:
        return [part if d is None else d.project(part) for d, part in zip(domains, x, strict=True)]

    apart = hedging.instance.is_separable
    space = Space(metric, [s.bundles if apart else Grouping.whole(s.bundles.size) for s in layout.slots])
    start, curvature = project(point.x) if copies else point.x, iterates.inner.curvature
    found = minimise(gradient, project, space, start, curvature, goal, hedging.settings.optimizer)
    return found, lagrangian(layout.spread(found.point)).multipliers if copies else point.multipliers


def plain_metric(hedging: Hedging, iterates: Iterates) -> Array:
    """The diagonal of the metric of plain steps in one bundle."""
    metric = hedging.scaling.metric(hedging.instance.nodes, iterates.penalties.proximal)
    return flatten(metric, iterates.point.x)


def stable_curvature(hedging: Hedging, iterates: Iterates) -> Array:
    """The reciprocal of a stable step on the decisions, relative to the proximal weight."""
    inner, seen = iterates.inner, jnp.mean(iterates.inner.curvature)
    if not hedging.variant.curved:
        return seen
    largest = jnp.max(jnp.diag(inner.metric) / plain_metric(hedging, iterates))
    return jnp.where(inner.steps > 0, jnp.maximum(largest, epsilon()), seen)
