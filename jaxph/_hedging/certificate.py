"""How far a policy is from optimal."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxph._hedging.lagrangian import Multipliers, Penalties, evaluate
from jaxph._hedging.scaling import squared_norm
from jaxph._hedging.setting import Setting
from jaxph._hedging.subproblem import Policy
from jaxph._model.instance import Exact
from jaxph._struct import epsilon

# Products of norms bound the effect of residuals on the value by Cauchy-Schwarz. OPTIMAL allows an
# error of 10 * tol, so each may use half of that.
_SLACK = 5


class Certificate(NamedTuple):
    """The errors are relative, and each compares with `tol`."""

    value: Array
    bound: Array
    gap: Array
    error: Array  # next to the problem's own scale, if the value vanishes beside that
    strict_error: Array  # next to the value, however small
    primal_residual: Array
    dual_residual: Array
    stationarity: Array  # the part of the error that is the inner loop's to remove
    smoothing: Array  # the part from smoothed measures and kinks
    constraint: Array  # the part from constraints


def certify(
    setting: Setting, x: Policy, centre: Multipliers, penalties: Penalties, tol: Array
) -> tuple[Certificate, Multipliers]:
    """Judge a policy by node with the multipliers that follow `centre`, and return those too."""
    instance, scaling = setting.instance, setting.scaling
    metric = scaling.metric(instance.nodes)
    smoothed = evaluate(instance, scaling, instance.nodes.spread(x), centre, penalties)
    multipliers, exact = smoothed.multipliers, instance.exact(x, smoothed.residuals)
    gradient = instance.nodes.collect(smoothed.gradient)
    length = jnp.sqrt(squared_norm(x, metric))

    # The Lagrangian is convex and below the objective, so its tangent's least value is a bound.
    descent = _largest_descent(setting, x, gradient)
    # A gently smoothed regret is a difference of numbers as large as its penalty is small.
    rounding = 4 * epsilon() / jnp.mean(penalties.smoothing * scaling.cost**2)
    bound = jnp.nan_to_num(
        smoothed.value - descent - rounding, nan=-jnp.inf, neginf=-jnp.inf, posinf=-jnp.inf
    )

    # Where the sets are unbounded that is rarely finite, and the policy's own length stands in.
    price = scaling.multiplier_norm(multipliers.rows)
    force = jnp.maximum(scaling.slope * jnp.sum(multipliers.weights), price)
    stride = jnp.maximum(length, 1e-3 * scaling.length) / force
    near, residuals = projected_gradient(setting, x, _beyond_rounding(setting, x, gradient), stride)
    residual = jnp.linalg.norm(residuals)
    estimate = near + jnp.maximum(jnp.sum(residuals * _distances(setting, x)), residual * length / 3) / _SLACK
    stationarity = jnp.where(descent < jnp.inf, jnp.minimum(descent, 100 * estimate), estimate)

    smoothing = jnp.abs(exact.value - smoothed.objective)
    constraint = jnp.abs(smoothed.objective - smoothed.value)
    hidden = jnp.zeros(())  # how much smoothing hides of the constraints
    for block in sorted({"curved", "limits"} & multipliers.rows.keys()):
        own = multipliers.rows[block]
        difference = jnp.where(own > 0, exact.residuals[block] - smoothed.residuals[block], 0)
        hidden += jnp.sum(own * jnp.abs(difference))
    shortfall = violation_norm(setting, exact.residuals) * price / _SLACK

    distance = jnp.maximum(jnp.abs(exact.value - smoothed.value) + stationarity, shortfall)
    primal_residual = _primal_residual(setting, x, exact.residuals, length)
    unsmoothed = primal_residual
    if {"curved", "limits"} & exact.residuals.keys():
        unsmoothed = _primal_residual(setting, x, smoothed.residuals, length)
    dual_residual = residual / (10 * force)
    size, nominal = _sizes(setting, exact, multipliers, tol, force * length)
    gap = distance / jnp.where(distance <= tol * size, size, nominal)
    worst = jnp.maximum(primal_residual, dual_residual)
    error = jnp.maximum(distance / nominal, worst)
    certificate = Certificate(
        value=exact.value,
        bound=bound,
        gap=gap,
        error=jnp.where(jnp.isfinite(error), error, jnp.inf),
        strict_error=jnp.maximum(distance / size, worst),
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        stationarity=jnp.maximum(stationarity / size, dual_residual),
        smoothing=jnp.maximum((smoothing + hidden) / size, primal_residual - unsmoothed),
        constraint=jnp.maximum(jnp.maximum(constraint, shortfall - hidden) / size, unsmoothed),
    )
    return certificate, multipliers


def _sizes(
    setting: Setting, exact: Exact, multipliers: Multipliers, tol: Array, terms: Array
) -> tuple[Array, Array]:
    """What errors in the value are relative to: its own size, and a stand-in for when that vanishes."""
    outcomes, scaling = setting.instance.outcomes, setting.scaling
    mean = outcomes.mean(jnp.abs(outcomes.excess(exact.costs, jnp.zeros(1))))[0]
    size = jnp.maximum(jnp.abs(exact.value), mean * jnp.minimum(jnp.sum(multipliers.weights), 1))
    own = jnp.maximum(terms, scaling.slope * scaling.length)
    vanishing = own * jnp.maximum(8 * epsilon(), jnp.minimum(100 * tol**2, 1e-8))
    return jnp.maximum(size, epsilon() ** 2 * own), jnp.where(size > vanishing, size, vanishing / tol)


def _largest_descent(setting: Setting, x: Policy, gradient: Policy) -> Array:
    parts = zip(setting.instance.domains, x, gradient, strict=True)
    return jnp.maximum(sum((domain.gap(own, slope) for domain, own, slope in parts), jnp.zeros(())), 0)


def _beyond_rounding(setting: Setting, x: Policy, gradient: Policy) -> Policy:
    """The gradient, less what moving `x` by its own rounding would change it by."""
    if setting.instance.outline.linear:
        return gradient
    totals = setting.instance.nodes.totals(setting.instance.outcomes.probabilities)
    parts = zip(gradient, x, setting.scaling.curvature, totals, strict=True)
    return [
        jnp.sign(g) * jnp.maximum(jnp.abs(g) - 4 * epsilon() * h * jnp.abs(own) * p, 0)
        for g, own, h, p in parts
    ]


def projected_gradient(setting: Setting, x: Policy, gradient: Policy, stride: Array) -> tuple[Array, Array]:
    """`near`, and `residuals` by entry: in the sets, `gradient . (x - z) <= near + residuals . |x - z|`."""
    metric = setting.scaling.metric(setting.instance.nodes)
    near, residuals = jnp.zeros(()), []
    for domain, own, slope, m in zip(setting.instance.domains, x, gradient, metric, strict=True):
        target = own - stride * slope / m
        landing = domain.project(target)
        normal = m * (target - landing) / stride
        near += jnp.sum(normal * (landing - own))
        residuals.append(jnp.sum((slope + normal) ** 2 / m, axis=1))
    return jnp.maximum(near, 0), jnp.sqrt(jnp.concatenate(residuals))


def _distances(setting: Setting, x: Policy) -> Array:
    """How far each entry may be from its optimum: its own length over the nodes, or a share of all."""
    metric = setting.scaling.metric(setting.instance.nodes)
    squares = jnp.concatenate([jnp.sum(m * own**2, axis=1) for own, m in zip(x, metric, strict=True)])
    return jnp.sqrt(squares + 0.1 * jnp.mean(squares))


def violation_norm(setting: Setting, residuals: dict[str, Array]) -> Array:
    broken = [setting.instance.outside(block, own) for block, own in residuals.items()]
    weights = [setting.scaling.row_weights(block, own.shape[1]) for block, own in residuals.items()]
    return jnp.sqrt(squared_norm(broken, weights))


def _primal_residual(setting: Setting, x: Policy, residuals: dict[str, Array], length: Array) -> Array:
    """The violations' norm next to the policy's, or a tenth of the worst one next to its row's terms."""
    instance, scaling = setting.instance, setting.scaling
    terms = {}
    if instance.affine is not None:
        terms = instance.affine.absolute()(instance.nodes.spread([jnp.abs(part) for part in x]))
    worst = violation_norm(setting, residuals) / jnp.maximum(length, scaling.entry)
    for block, own in residuals.items():
        scale = terms.get(block, length / scaling.rows[block]) + scaling.entry / scaling.rows[block]
        worst = jnp.maximum(worst, jnp.max(jnp.abs(instance.outside(block, own)) / scale) / 10)
    return worst
