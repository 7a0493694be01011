"""One iteration of progressive hedging on bundles: the subproblems (3.13), then the updates (3.14)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxph._base.grouping import Grouping
from jaxph._hedging.descent import Descent, Goal, Space, minimise
from jaxph._hedging.steps.base import Start, Step
from jaxph._lagrangian.augmented import Evaluation, Multipliers, to_nodes, to_scenarios
from jaxph._model.domains import Domain
from jaxph._model.layout import Policy


class Point(NamedTuple):
    """An iterate. `prices` is the paper's `w` times the slot's probability; empty with one bundle."""

    x: Policy
    prices: Policy
    multipliers: Multipliers


def solve_subproblems(
    step: Step,
    lagrangian: Callable[[Policy], Evaluation],
    domains: Sequence[Domain | None],
    point: Point,
    r: Array,
    guess: Policy,
    curvature: Array,
    goal: Goal,
) -> tuple[Descent, Multipliers]:
    """(2.16) and (3.13): minimise smoothed cost + `w . x` + `r / 2 * |x - point.x|**2` per bundle."""
    layout = step.plan.layout
    metric = step.scaling.metric(layout, r)

    def gradient(x: Policy) -> Policy:
        slopes = layout.collect(lagrangian(layout.spread(x)).gradient)
        terms = zip(slopes, point.prices, metric, x, point.x, strict=True)
        return [slope + price + weight * (local - agreed) for slope, price, weight, local, agreed in terms]

    def project(x: Policy) -> Policy:
        return [part if d is None else d.project(part) for d, part in zip(domains, x, strict=True)]

    apart = step.instance.is_separable
    space = Space(metric, [s.bundles if apart else Grouping.whole(s.bundles.size) for s in layout.slots])
    found = minimise(gradient, project, space, project(guess), curvature, goal, step.plan.optimizer)
    return found, lagrangian(layout.spread(found.point)).multipliers


def aggregate(
    step: Step, x: Policy, prices: Policy, r: Array, project: Callable[[Policy], Policy] = list
) -> tuple[Policy, Policy]:
    """(2.17) and (3.14): project on the nonanticipative policies (2.9), and price what is left.

    The average is weighted by `r` as well as by probability, which keeps `w` in M when `r` varies.
    """
    layout, scaling = step.plan.layout, step.scaling
    metric, weights = scaling.metric(layout, r), layout.totals(scaling.mass * r)
    targets = [part + price / m for part, price, m in zip(x, prices, metric, strict=True)]
    agreed = project([s.nodes.average(t, w) for s, t, w in zip(layout.slots, targets, weights, strict=True)])
    agreed = layout.copies(agreed)
    return agreed, [m * (t - a) for m, t, a in zip(metric, targets, agreed, strict=True)]


def unpriced(step: Step, start: Start) -> Start:
    """`start`, with `w = 0` in every bundle."""
    return start._replace(prices=[jnp.zeros_like(part) for part in step.plan.layout.copies(start.x)])


def split(step: Step, start: Start) -> Point:
    """Give each bundle its copy of the decisions and its share of the multipliers."""
    multipliers = to_scenarios(start.multipliers, step.instance, step.scaling.mass)
    return Point(step.plan.layout.copies(start.x), start.prices, multipliers)


def join(step: Step, point: Point) -> tuple[Policy, Multipliers]:
    """The bundles' decisions and multipliers, by node again."""
    layout = step.plan.layout
    weights = step.scaling.metric(layout)
    x = [s.nodes.average(p, w) for s, p, w in zip(layout.slots, point.x, weights, strict=True)]
    return step.instance.project(x), to_nodes(point.multipliers)


def unit_curvature(step: Step) -> Array:
    """The inner loop's first guess, for each subproblem that it can solve apart."""
    return jnp.ones(step.plan.layout.bundles.count if step.instance.is_separable else 1)
