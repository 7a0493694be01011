"""How far a policy is from optimal: what can be proved, and estimates that steer the iterations.

The estimates take sizes from the scaling and from the policy's length. Those can be wrong by any
factor, so an estimate never makes a verdict: it asks for an audit.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._lagrangian.augmented import Multipliers, Penalties, evaluate
from jaxph._lagrangian.scaling import Scaling, squared_norm
from jaxph._model.instance import Exact, Instance
from jaxph._model.layout import Policy
from jaxph._verdict.rule import GAP, feasibility_tolerance, size_of

_MARGIN = 16  # roundings of its terms, by which a bound is lowered
_HIDDEN = 4  # the terms hidden in a smoothed measure count with this part of that margin
_PROVED = 2  # times the tolerance, which leaves room for that margin
# Products of norms bound the effect of residuals on the value by Cauchy-Schwarz. OPTIMAL allows an
# error of 10 * tol, so each may use half of that.
_SLACK = 5
_OVERLAP = 3  # the gradient and the way to the optimum are taken to be this far from parallel
_LEAST_DISTANCE = 0.1  # an entry at zero may be off by this share of the mean square
_LEAST_LENGTH = 1e-3  # of a policy near zero, relative to a typical one
_PROOF_PREMIUM = 100  # a finite bound is waited for until it is this many times the estimate
_LENIENCY = 10  # for the residuals that do not bear on the value: the gradient's, and the worst row's
# A value may be zero once it is this small beside the problem's terms: a multiple of the tolerance's
# square, as at the bottom of a parabola, within limits.
_VANISHING, _MOST_VANISHING, _LEAST_ROUNDINGS = 100, 1e-8, 8


class Certificate(NamedTuple):
    """The errors are relative, and each compares with `tol`."""

    value: Array
    bound: Array
    size: Array  # what errors in the value are relative to
    vanished: Array  # whether that is so small that the optimum may be zero
    estimate: Array  # of the gap
    error: Array  # next to the problem's own scale, if the value has vanished
    strict_error: Array  # next to the value, however small
    mismatch: Array  # the part of that which the gradient has no share in
    primal_residual: Array
    dual_residual: Array
    stationarity: Array  # the part of the error that is the inner loop's to remove
    smoothing: Array  # the part from smoothed measures and kinks
    measure: Array  # of that, the part from the objective's measure
    kinks: Array  # and the rest
    constraint: Array  # the part from constraints

    def gap(self) -> AnyArray:
        """Proved where the bound is finite, and estimated where it is not. It works on the host too."""
        with np.errstate(all="ignore"):
            proved = xp.where(self.value == self.bound, 0, xp.abs(self.value - self.bound) / self.size)
        return xp.where(self.bound > -np.inf, xp.where(proved >= 0, proved, np.inf), self.estimate)

    def is_proof(self, tol: Array) -> Array:
        """Whether the optimum lies between the bound and the value, and those are close."""
        closed = (self.bound > -jnp.inf) & (self.gap() <= _PROVED * tol)
        return closed & (self.primal_residual == 0) & ~self.vanished

    def is_polished(self, tol: Array) -> Array:
        """The same for a linear model, whose rows are met to rounding and not exactly."""
        closed = (self.bound > -jnp.inf) & (xp.maximum(self.gap(), self.estimate) <= GAP * tol)
        return closed & (self.primal_residual <= feasibility_tolerance(tol)) & ~self.vanished


class Candidate(NamedTuple):
    """A policy by node, with multipliers one step on from `centre`, and the penalties that found it."""

    x: Policy
    centre: Multipliers
    penalties: Penalties
    multipliers: Multipliers
    certificate: Certificate


def no_certificate() -> Certificate:
    unknown: Any = [np.inf] * len(Certificate._fields)
    return Certificate(*unknown)._replace(bound=-unknown[0], vanished=np.False_)  # type: ignore[arg-type]


def relative(error: Array, size: Array) -> Array:
    ratio = divide(error, size, xp.where(error == 0, 0, np.inf))
    return xp.where(xp.isnan(ratio), np.inf, ratio)


def lower_bound(value: Array, descent: AnyArray, terms: Array) -> Array:
    """The least value of the Lagrangian's tangent, less rounding. By convexity it is under the optimum."""
    bound = value - descent - _MARGIN * epsilon() * (abs(value) + descent + terms)
    return xp.where(xp.isfinite(bound), bound, -np.inf)


def vanishing_share(tol: Array) -> Array:
    """The share of the problem's terms under which its value may be zero."""
    return xp.maximum(_LEAST_ROUNDINGS * epsilon(), xp.minimum(_VANISHING * tol**2, _MOST_VANISHING))


def hidden_terms(scaling: Scaling, centre: Multipliers, penalties: Penalties) -> Array:
    """The size of the terms that cancel in a smoothed measure, which is inverse to its penalty."""
    smoothed = bool(jax.tree.leaves(centre.risk))
    return smoothed / (_HIDDEN * jnp.mean(penalties.measure * scaling.cost**2))


def certify(
    instance: Instance,
    scaling: Scaling,
    x: Policy,
    centre: Multipliers,
    penalties: Penalties,
    tol: Array,
) -> tuple[Certificate, Multipliers]:
    """Judge a policy by node with the multipliers that follow `centre`, and return those too."""
    smoothed = evaluate(instance, scaling, instance.nodes.spread(x), centre, penalties)
    multipliers, exact = smoothed.multipliers, instance.exact(x, smoothed.residuals)
    gradient = instance.nodes.collect(smoothed.gradient)
    length = jnp.sqrt(squared_norm(x, scaling.metric(instance.nodes)))
    size = size_at(instance, exact, multipliers)
    parts = zip(instance.domains, x, gradient, strict=True)
    descent = jnp.maximum(sum((domain.gap(part, slope) for domain, part, slope in parts), jnp.zeros(())), 0)

    # Where the sets are unbounded the descent is rarely finite, and the policy's own length stands in.
    price = scaling.multiplier_norm(multipliers.rows)
    force = jnp.maximum(scaling.slope * jnp.sum(multipliers.weights), price)
    stride = jnp.maximum(length, _LEAST_LENGTH * scaling.length) / force
    near, residuals = projected_gradient(instance, scaling, x, gradient, stride)
    residual = jnp.linalg.norm(residuals)
    far = jnp.maximum(jnp.sum(residuals * _distances(instance, scaling, x)), residual * length / _OVERLAP)
    estimate = near + far / _SLACK
    stationarity = jnp.where(descent < jnp.inf, jnp.minimum(descent, _PROOF_PREMIUM * estimate), estimate)

    smoothing = jnp.abs(exact.value - smoothed.objective)
    constraint = jnp.abs(smoothed.objective - smoothed.value)
    weights = multipliers.weights
    kinks = jnp.sum(jnp.where(weights > 0, weights * (exact.costs - smoothed.costs), 0))
    hidden = jnp.zeros(())  # how much smoothing hides of the constraints
    for block in sorted({"curved", "limits"} & multipliers.rows.keys()):
        prices = multipliers.rows[block]
        difference = jnp.where(prices > 0, exact.residuals[block] - smoothed.residuals[block], 0)
        hidden += jnp.sum(prices * jnp.abs(difference))
    shortfall = violation_norm(instance, scaling, exact.residuals) * price / _SLACK

    apart = jnp.abs(exact.value - smoothed.value)
    distance = jnp.maximum(apart + stationarity, shortfall)
    primal_residual = unsmoothed = _primal_residual(instance, scaling, x, exact.residuals, length)
    if {"curved", "limits"} & exact.residuals.keys():
        unsmoothed = _primal_residual(instance, scaling, x, smoothed.residuals, length)
    dual_residual = residual / (_LENIENCY * force)
    worst = jnp.maximum(primal_residual, dual_residual)

    terms = jnp.maximum(force * length, scaling.slope * scaling.length)
    share = vanishing_share(tol)
    vanished, positive = size <= share * terms, jnp.maximum(size, epsilon() ** 2 * terms)
    error = jnp.maximum(distance / jnp.where(vanished, share * terms / tol, size), worst)
    certificate = Certificate(
        value=exact.value,
        bound=lower_bound(smoothed.value, descent, size + hidden_terms(scaling, centre, penalties)),
        size=size,
        vanished=vanished,
        estimate=relative(distance, size),
        error=jnp.where(jnp.isfinite(error), error, jnp.inf),
        strict_error=jnp.maximum(distance / positive, worst),
        mismatch=jnp.maximum(relative(jnp.maximum(apart, shortfall), size), primal_residual),
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        stationarity=jnp.maximum(stationarity / positive, dual_residual),
        smoothing=jnp.maximum((smoothing + hidden) / positive, primal_residual - unsmoothed),
        measure=jnp.abs(smoothing - kinks) / positive,
        kinks=jnp.maximum((jnp.abs(kinks) + hidden) / positive, primal_residual - unsmoothed),
        constraint=jnp.maximum(jnp.maximum(constraint, shortfall - hidden) / positive, unsmoothed),
    )
    return certificate, multipliers


def size_at(instance: Instance, exact: Exact, multipliers: Multipliers) -> Array:
    """What errors are relative to. The mean absolute cost counts only as far as the measure weighs it."""
    costs, outcomes = instance.risk._totals(exact.costs, instance.outcomes)
    return size_of(exact.value, costs, outcomes.probabilities, xp.minimum(xp.sum(multipliers.weights), 1))


def projected_gradient(
    instance: Instance, scaling: Scaling, x: Policy, gradient: Policy, stride: Array
) -> tuple[Array, Array]:
    """`near`, and `residuals` by entry: in the sets, `gradient . (x - z) <= near + residuals . |x - z|`."""
    metric = scaling.metric(instance.nodes)
    near, residuals = jnp.zeros(()), []
    for domain, part, slope, m in zip(instance.domains, x, gradient, metric, strict=True):
        target = part - stride * slope / m
        landing = domain.project(target)
        normal = m * (target - landing) / stride
        near += jnp.sum(normal * (landing - part))
        residuals.append(jnp.sum((slope + normal) ** 2 / m, axis=1))
    return jnp.maximum(near, 0), jnp.sqrt(jnp.concatenate(residuals))


def _distances(instance: Instance, scaling: Scaling, x: Policy) -> Array:
    """How far each entry may be from its optimum: its own length over the nodes, or a share of all."""
    metric = scaling.metric(instance.nodes)
    squares = jnp.concatenate([jnp.sum(m * part**2, axis=1) for part, m in zip(x, metric, strict=True)])
    return jnp.sqrt(squares + _LEAST_DISTANCE * jnp.mean(squares))


def violation_norm(instance: Instance, scaling: Scaling, residuals: dict[str, Array]) -> Array:
    broken = instance.violations(residuals)
    weights = [scaling.row_weights(block, excess.shape[1]) for block, excess in broken.items()]
    return jnp.sqrt(squared_norm(list(broken.values()), weights))


def _primal_residual(
    instance: Instance, scaling: Scaling, x: Policy, residuals: dict[str, Array], length: Array
) -> Array:
    """The violations' norm next to the policy's, or the worst one next to its row's terms."""
    terms = instance.row_terms(x)
    worst = violation_norm(instance, scaling, residuals) / jnp.maximum(length, scaling.entry)
    for block, broken in instance.violations(residuals).items():
        scale = terms.get(block, length / scaling.rows[block]) + scaling.entry / scaling.rows[block]
        worst = jnp.maximum(worst, jnp.max(broken / scale) / _LENIENCY)
    return worst
