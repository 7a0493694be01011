"""The residuals and the bound of a policy and its multipliers, on a linear model. It needs no compiler."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxph._base.arrays import select, xp
from jaxph._base.struct import epsilon, float_dtype
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.domains import Domain
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._verdict.certificate import (
    Certificate,
    hidden_terms,
    lower_bound,
    relative,
    size_at,
    vanishing_share,
)
from jaxph._verdict.rule import feasibility_tolerance
from jaxph.risk._outcomes import Penalty

_ROUNDINGS = 8  # of its terms, within which the iterations cannot remove a residual
_NEAR = 10  # a bound further than this many times its variable's size counts as none
_LONG = -1 / 3  # a step that shows which way a set is open, as a power of the precision
# A polish is tried once the gap and the worst violation are these multiples of the tolerance.
_SLACK, _LENIENCY = 2, 100


def certify_linear(
    instance: Instance, scaling: Scaling, x: Policy, multipliers: Multipliers, penalties: Penalties, tol: Any
) -> Certificate:
    """The dual residual is the gradient towards sides with no bound, times each variable's size."""
    nodes, cost, affine = instance.nodes, instance.functions["cost"], instance.affine
    weights, prices = multipliers.weights[None], multipliers.rows
    exact, spread, sizes = instance.exact(x), nodes.spread(x), [abs(part) for part in x]
    size = size_at(instance, exact, multipliers)
    objective, hidden = _weighted_cost(instance, scaling, exact.costs, multipliers, penalties)

    gradient, slopes = cost.pull_back(weights, spread), cost.absolute().pull_back(abs(weights), spread)
    priced = shortfall = avoidable = violation = np.zeros((), float_dtype())
    if affine is not None:
        absolute, forces = affine.absolute(), {block: abs(y) for block, y in prices.items()}
        gradient = [a + b for a, b in zip(gradient, affine.pull_back(prices, spread), strict=True)]
        slopes = [a + b for a, b in zip(slopes, absolute.pull_back(forces, spread), strict=True)]
        for block, terms in absolute(nodes.spread(sizes)).items():
            residual = xp.maximum(
                exact.residuals[block], np.finfo(float_dtype()).min
            )  # a side may be infinite
            broken = abs(instance.outside(block, residual))
            beyond = xp.maximum(broken - _ROUNDINGS * epsilon() * terms, 0)
            priced, shortfall = (
                priced + _dot(prices[block], residual),
                shortfall + _dot(forces[block], broken),
            )
            avoidable = avoidable + _dot(forces[block], beyond)
            violation = xp.maximum(violation, xp.max(beyond / (terms + scaling.entry / scaling.rows[block])))

    descent = imbalance = unbalanced = terms = np.zeros((), float_dtype())
    parts = zip(x, sizes, nodes.collect(gradient), nodes.collect(slopes), strict=True)
    for k, (part, absolute_part, slope, slope_terms) in enumerate(parts):
        reach = absolute_part + scaling.columns[k] * scaling.entry
        fall, residual = _descent(instance, scaling, k, part, slope, reach)
        descent, imbalance = descent + fall, imbalance + _dot(residual, reach)
        unbalanced = unbalanced + _dot(xp.maximum(residual - _ROUNDINGS * epsilon() * slope_terms, 0), reach)
        terms = terms + _dot(slope_terms, absolute_part)

    terms = xp.maximum(terms, scaling.slope * scaling.length)
    vanished = size <= vanishing_share(tol) * terms
    scale, positive = (
        xp.where(vanished, vanishing_share(tol) * terms / tol, size),
        xp.maximum(size, epsilon() ** 2 * terms),
    )
    primal_residual, dual_residual = xp.maximum(violation, avoidable / scale), unbalanced / scale
    smoothing, apart = abs(exact.value - objective), abs(exact.value - objective - priced) + shortfall
    distance, worst = apart + descent + imbalance, violation / _LENIENCY
    bound = lower_bound(objective + priced, descent + imbalance, size + hidden)
    return Certificate(
        value=exact.value,
        bound=xp.where(unbalanced <= feasibility_tolerance(tol) * size, bound, -np.inf),
        size=size,
        vanished=vanished,
        estimate=relative(distance, size),
        error=xp.maximum(relative(distance, scale) / _SLACK, worst),
        strict_error=xp.maximum(distance / positive / _SLACK, worst),
        mismatch=xp.maximum(relative(apart, size), worst),
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        stationarity=(descent + imbalance) / positive,
        smoothing=smoothing / positive,
        measure=smoothing / positive,
        kinks=xp.zeros_like(size),
        constraint=xp.maximum((abs(priced) + shortfall) / positive, worst),
    )


def _dot(a: Array, b: Array) -> Any:
    return xp.sum(a * b)


def _weighted_cost(
    instance: Instance, scaling: Scaling, costs: Array, multipliers: Multipliers, penalties: Penalties
) -> tuple[Any, Any]:
    """The costs under the risk weights, less the measure's conjugate there; and the terms hidden in that."""
    costs, weights = xp.where(instance.outcomes.probabilities > 0, costs, 0), multipliers.weights
    if instance.risk._tails is not None:  # a coherent measure's conjugate is zero
        return _dot(weights, costs), 0.0
    penalty = Penalty(penalties.measure * scaling.cost**2)
    smoothed = instance.risk._smooth(costs, instance.outcomes, multipliers.risk, penalty)
    # That has moved the weights a little, and what it gained by it is taken back.
    gain = abs(_dot(smoothed.weights - weights, costs))
    return smoothed.value[0] - gain, hidden_terms(scaling, multipliers, penalties)


def _descent(
    instance: Instance, scaling: Scaling, number: int, x: Array, slope: Array, reach: Array
) -> tuple[Any, Array]:
    """`fall` and `residual`, such that `slope . (x - z) <= fall + residual . |x - z|` in a variable's set."""
    domain: Domain = instance.domains[number]
    if domain.is_box:
        way = x - xp.where(slope > 0, *domain.bounds())
        near = abs(way) <= _NEAR * reach
        return _dot(slope, xp.where(near, way, 0)), abs(slope) * ~near
    metric = scaling.metric(instance.nodes)[number] * scaling.natural_penalty / epsilon() ** _LONG
    landing = domain.project(x - slope / metric)
    residual = metric * (x - landing)
    fall, gap = xp.maximum(_dot(slope - residual, x - landing), 0), xp.maximum(domain.gap(x, slope), 0)
    is_near = gap <= fall + _NEAR * _dot(abs(residual), reach)
    return select(is_near, (gap, xp.zeros_like(x)), (fall, abs(residual)))
