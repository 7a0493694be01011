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
from jaxph._numerics import divide
from jaxph._struct import epsilon

# Products of norms bound the effect of residuals on the value by Cauchy-Schwarz. OPTIMAL allows an
# error of 10 * tol, so each may use half of that.
_SLACK = 5


class Certificate(NamedTuple):
    """The errors are relative; a policy is optimal when the largest, `error`, is within `tol`."""

    value: Array
    bound: Array
    gap: Array
    error: Array
    primal_residual: Array
    dual_residual: Array
    stationarity: Array  # the part of the error that is the inner loop's to remove
    smoothing: Array  # the part from smoothed measures and kinks
    constraint: Array  # the part from constraints
    size: Array  # what errors in the value are relative to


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
    bound = jnp.nan_to_num(smoothed.value - descent, nan=-jnp.inf, neginf=-jnp.inf, posinf=-jnp.inf)

    # Where the sets are unbounded that is rarely finite, and the policy's own length stands in.
    price = jnp.zeros(())
    for block, own in multipliers.rows.items():
        price += jnp.sum(own**2 / scaling.row_weights(block, own.shape[1]))
    price = jnp.sqrt(price)
    force = jnp.maximum(scaling.slope * jnp.sum(multipliers.weights), price)
    stride = jnp.maximum(length, 1e-3 * scaling.length) / force
    near, residual = projected_gradient(setting, x, _beyond_rounding(setting, x, gradient), stride)
    estimate = near + residual * length / _SLACK
    stationarity = jnp.where(descent < jnp.inf, jnp.minimum(descent, 100 * estimate), estimate)

    violation, worst = _violation(setting, x, exact, length)
    smoothing = jnp.abs(exact.value - smoothed.objective)
    constraint = jnp.abs(smoothed.objective - smoothed.value)
    hidden = jnp.zeros(())  # how much smoothing hides of the constraints
    for block in {"curved", "limits"} & multipliers.rows.keys():
        own = multipliers.rows[block]
        difference = jnp.where(own > 0, exact.residuals[block] - smoothed.residuals[block], 0)
        hidden += jnp.sum(own * jnp.abs(difference))
    shortfall = violation * price / _SLACK

    size = _size(setting, x, exact, multipliers, tol, force * length)
    gap = jnp.maximum(jnp.abs(exact.value - smoothed.value) + stationarity, shortfall) / size
    primal_residual = jnp.maximum(worst, divide(violation, jnp.maximum(length, scaling.entry)))
    dual_residual = residual / (10 * force)
    error = jnp.maximum(gap, jnp.maximum(primal_residual, dual_residual))
    certificate = Certificate(
        value=exact.value,
        bound=bound,
        gap=gap,
        error=jnp.where(jnp.isfinite(error), error, jnp.inf),
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        stationarity=jnp.maximum(stationarity / size, dual_residual),
        smoothing=(smoothing + hidden) / size,
        constraint=jnp.maximum(jnp.maximum(constraint, shortfall) / size, primal_residual),
        size=size,
    )
    return certificate, multipliers


def _size(setting: Setting, x: Policy, exact: Exact, multipliers: Multipliers, tol: Array, terms: Array) -> Array:
    """What errors in the value are relative to: its size, or if that vanishes, the problem's scale."""
    outcomes, scaling = setting.instance.outcomes, setting.scaling
    mean = outcomes.mean(jnp.abs(outcomes.excess(exact.costs, jnp.zeros(1))))[0]
    size = jnp.maximum(jnp.abs(exact.value), mean * jnp.minimum(jnp.sum(multipliers.weights), 1))
    own = jnp.maximum(terms, scaling.slope * scaling.length)
    vanishing = own * jnp.maximum(4 * epsilon(), jnp.minimum(100 * tol**2, 1e-8))
    return jnp.where(size > vanishing, size, vanishing / tol)


def _largest_descent(setting: Setting, x: Policy, gradient: Policy) -> Array:
    parts = zip(setting.instance.domains, x, gradient, strict=True)
    return jnp.maximum(sum((domain.gap(own, slope) for domain, own, slope in parts), jnp.zeros(())), 0)


def _beyond_rounding(setting: Setting, x: Policy, gradient: Policy) -> Policy:
    """The gradient, less what moving `x` by its own rounding would change it by."""
    if setting.instance.outline.linear:
        return gradient
    totals = setting.instance.nodes.totals(setting.instance.outcomes.probabilities)
    parts = zip(gradient, x, setting.scaling.curvature, totals, strict=True)
    return [jnp.sign(g) * jnp.maximum(jnp.abs(g) - 4 * epsilon() * h * jnp.abs(own) * p, 0) for g, own, h, p in parts]


def projected_gradient(setting: Setting, x: Policy, gradient: Policy, stride: Array) -> tuple[Array, Array]:
    """`(near, residual)` such that `gradient . (x - z) <= near + residual * |x - z|` in the sets."""
    metric = setting.scaling.metric(setting.instance.nodes)
    near = residual = jnp.zeros(())
    for domain, own, slope, m in zip(setting.instance.domains, x, gradient, metric, strict=True):
        target = own - stride * slope / m
        landing = domain.project(target)
        normal = m * (target - landing) / stride
        near += jnp.sum(normal * (landing - own))
        residual += jnp.sum((slope + normal) ** 2 / m)
    return jnp.maximum(near, 0), jnp.sqrt(residual)


def violations(setting: Setting, exact: Exact) -> dict[str, Array]:
    """How much each constraint is broken by, in the user's units."""
    return {k: jnp.abs(setting.instance.outside(k, residual)) for k, residual in exact.residuals.items()}


def violation_norm(setting: Setting, broken: dict[str, Array]) -> Array:
    weights = [setting.scaling.row_weights(block, own.shape[1]) for block, own in broken.items()]
    return jnp.sqrt(squared_norm(list(broken.values()), weights))


def _violation(setting: Setting, x: Policy, exact: Exact, length: Array) -> tuple[Array, Array]:
    """The norm of the violations, and a tenth of the worst one relative to its own row's terms."""
    instance, scaling = setting.instance, setting.scaling
    broken = violations(setting, exact)
    terms = {} if instance.affine is None else instance.affine.absolute()(instance.nodes.spread([jnp.abs(part) for part in x]))
    worst = jnp.zeros(())
    for block, own in broken.items():
        scale = terms.get(block, length / scaling.rows[block]) + scaling.entry / scaling.rows[block]
        worst = jnp.maximum(worst, jnp.max(own / scale) / 10)
    return violation_norm(setting, broken), worst
