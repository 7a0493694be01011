"""The residuals and the bound of a policy and its multipliers, on a linear model. It needs no compiler."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import cond, select, xp
from jaxph._base.numerics import dot
from jaxph._base.struct import epsilon, float_dtype
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.affine import AffineRows
from jaxph._model.domains import Domain
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._model.linear import AffineFunction
from jaxph._verdict.certificate import (
    Certificate,
    hidden_terms,
    lower_bound,
    relative,
    size_at,
    vanishing_share,
)
from jaxph._verdict.rule import GAP, feasibility_tolerance
from jaxph.risk._outcomes import Penalty

_ROUNDINGS = 8  # of its terms, within which the iterations cannot remove a residual
_NEAR = 10  # a bound further than this many times its variable's size counts as none
_LONG = -1 / 3  # a step that shows which way a set is open, as a power of the precision
# A polish is tried once the gap and the worst violation are these multiples of the tolerance.
_SLACK, _LENIENCY = 2, 100


class _RowSums(NamedTuple):
    """Sums over the rows, each with its multiplier, and the worst violation as a share of a row's terms."""

    residuals: AnyArray
    violations: AnyArray
    avoidable: AnyArray  # of those violations: what is more than rounding
    terms: AnyArray
    worst: AnyArray


def certify_linear(
    instance: Instance,
    scaling: Scaling,
    x: Policy,
    multipliers: Multipliers,
    penalties: Penalties,
    tol: AnyArray,
) -> Certificate:
    """The residuals and the bound at a policy by node and its multipliers.

    The dual residual is the gradient towards sides with no bound, times each variable's size.
    """
    exact, sizes = instance.exact(x), [abs(part) for part in x]
    size, cost = size_at(instance, exact, multipliers), instance.functions["cost"]
    objective, hidden = _weighted_cost(instance, scaling, exact.costs, multipliers, penalties)
    rows = _sum_rows(instance, scaling, exact.residuals, multipliers.rows, sizes)

    gradient = lagrangian_gradient(instance, cost, instance.affine, multipliers, x)
    reaches = [part + column * scaling.entry for part, column in zip(sizes, scaling.columns, strict=True)]
    parts = enumerate(zip(x, gradient, reaches, strict=True))
    falls, residuals = zip(*(_descent(instance, scaling, k, *part) for k, part in parts), strict=True)
    descent, imbalance = sum(falls), sum(map(dot, residuals, reaches))
    smoothing = abs(exact.value - objective)
    apart = abs(exact.value - objective - rows.residuals) + rows.violations
    distance, worst = apart + descent + imbalance, rows.worst / _LENIENCY

    def beyond_rounding() -> AnyArray:
        absolute = jax.tree.map(abs, multipliers._replace(risk=None))
        terms = lagrangian_gradient(
            instance, cost.absolute(), instance.affine and instance.affine.absolute(), absolute, x
        )
        # As with the rows, the rounding of large terms spreads to entries whose own are small.
        typical = size / sum(map(len, x))
        left = 0.0
        for own, residual, reach, mass in zip(
            terms, residuals, reaches, instance.nodes.totals(scaling.mass), strict=True
        ):
            rounded = xp.maximum(own * reach, 2 * typical * mass)
            left += xp.sum(xp.maximum(residual * reach - _ROUNDINGS * epsilon() * rounded, 0))
        return left

    unbalanced = cond(distance <= GAP * tol * size, beyond_rounding, lambda: imbalance)
    terms = rows.terms + dot(abs(multipliers.weights), cost.absolute()(instance.nodes.spread(sizes))[0])
    terms = xp.maximum(xp.nan_to_num(terms), scaling.slope * scaling.length)
    vanished, positive = size <= vanishing_share(tol) * terms, xp.maximum(size, epsilon() ** 2 * terms)
    scale = xp.where(vanished, vanishing_share(tol) * terms / tol, size)
    bound = lower_bound(objective + rows.residuals, descent + imbalance, size + hidden)
    return Certificate(
        value=exact.value,
        bound=xp.where(unbalanced <= feasibility_tolerance(tol) * size, bound, -np.inf),
        size=size,
        vanished=vanished,
        estimate=relative(distance, size),
        error=xp.maximum(relative(distance, scale) / _SLACK, worst),
        strict_error=xp.maximum(distance / positive / _SLACK, worst),
        mismatch=xp.maximum(relative(apart, size), worst),
        primal_residual=xp.maximum(rows.worst, rows.avoidable / scale),
        dual_residual=unbalanced / scale,
        stationarity=(descent + imbalance) / positive,
        smoothing=smoothing / positive,
        measure=smoothing / positive,
        kinks=xp.zeros_like(size),
        constraint=xp.maximum((abs(rows.residuals) + rows.violations) / positive, worst),
    )


def _sum_rows(
    instance: Instance, scaling: Scaling, residuals: dict[str, Array], prices: dict[str, Array], sizes: Policy
) -> _RowSums:
    sums, worst = [np.zeros((), float_dtype())] * 4, np.zeros((), float_dtype())
    largest = np.finfo(float_dtype()).max  # stands for an infinite right-hand side
    # The iterations spread the rounding of typical decisions over rows whose own terms are small.
    scaled = (xp.max(size / column, initial=0) for size, column in zip(sizes, scaling.columns, strict=True))
    typical = functools.reduce(xp.maximum, scaled)
    for block, terms in instance.row_terms(sizes).items():
        residual, terms = xp.maximum(residuals[block], -largest), xp.minimum(terms, largest)
        broken, force = abs(instance.outside(block, residual)), abs(prices[block])
        rounded = xp.maximum(terms, 2 * xp.minimum(typical, scaling.entry) / scaling.rows[block])
        avoidable = xp.maximum(broken - _ROUNDINGS * epsilon() * rounded, 0)
        pairs = ((prices[block], residual), (force, broken), (force, avoidable), (force, terms))
        sums = [total + dot(*pair) for total, pair in zip(sums, pairs, strict=True)]
        worst = xp.maximum(worst, xp.max(avoidable / (terms + scaling.entry / scaling.rows[block])))
    return _RowSums(*sums, worst)  # type: ignore[call-arg]


def lagrangian_gradient(
    instance: Instance, cost: AffineFunction, rows: AffineRows | None, multipliers: Multipliers, x: Policy
) -> Policy:
    """The gradient of the Lagrangian with this `cost` and these `rows`, shaped like `x`."""
    spread = instance.nodes.spread(x)
    slopes = cost.pull_back(multipliers.weights[None], spread)
    slopes = optax.tree.add(slopes, rows.pull_back(multipliers.rows, spread)) if rows else slopes
    return instance.nodes.collect(slopes)


def _weighted_cost(
    instance: Instance, scaling: Scaling, costs: Array, multipliers: Multipliers, penalties: Penalties
) -> tuple[AnyArray, AnyArray]:
    """The costs under the risk weights, less the measure's conjugate there; and the terms hidden in that."""
    costs, weights = xp.where(instance.outcomes.probabilities > 0, costs, 0), multipliers.weights
    if instance.risk._tails is not None:  # a coherent measure's conjugate is zero
        return dot(weights, costs), 0.0
    penalty = Penalty(penalties.measure * scaling.cost**2)
    smoothed = instance.risk._smooth(costs, instance.outcomes, multipliers.risk, penalty)
    # That has moved the weights a little, and what it gained by it is taken back.
    gain = abs(dot(smoothed.weights - weights, costs))
    return smoothed.value[0] - gain, hidden_terms(scaling, multipliers, penalties)


def _descent(
    instance: Instance, scaling: Scaling, number: int, x: Array, slope: Array, reach: Array
) -> tuple[AnyArray, Array]:
    """`fall` and `residual`, such that `slope . (x - z) <= fall + residual . |x - z|` in a variable's set."""
    domain: Domain = instance.domains[number]
    if domain.is_box:
        way = x - xp.where(slope > 0, *domain.bounds())
        near = abs(way) <= _NEAR * reach
        return dot(slope, xp.where(near, way, 0)), abs(slope) * ~near
    metric = scaling.metric(instance.nodes)[number] * scaling.natural_penalty / epsilon() ** _LONG
    landing = domain.project(x - slope / metric)
    residual = metric * (x - landing)
    fall, gap = xp.maximum(dot(slope - residual, x - landing), 0), xp.maximum(domain.gap(x, slope), 0)
    is_near = gap <= fall + _NEAR * dot(abs(residual), reach)
    return select(is_near, (gap, xp.zeros_like(x)), (fall, abs(residual)))
