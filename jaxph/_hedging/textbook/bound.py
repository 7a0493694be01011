"""The Lagrangian bound of Gade and others (2016): `E[min of cost + w . x + u . y]`, for `w` and `u` in M."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._base.numerics import nan_where
from jaxph._base.struct import epsilon
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import HedgingPoint, OwnSolutions
from jaxph._hedging.textbook.exactly import solve_from
from jaxph._hedging.textbook.method_of_multipliers import projected_gradient, sizes_at
from jaxph._hedging.textbook.sensitivity import PrimalDual
from jaxph._hedging.textbook.subproblem import Subproblems
from jaxph._hedging.textbook.thresholds import read_state, write_state
from jaxph._model.domains import Domain
from jaxph._tracing.compile import default_promotion
from jaxph.risk._outcomes import Penalty

_MARGIN = 16  # roundings of its terms, by which the bound is lowered


def lagrangian_bound(hedging: Hedging, point: HedgingPoint, guess: OwnSolutions) -> Array:
    """`hedging` must have no proximal term.

    By convexity the Lagrangian lies above its tangent at the point that was found. Where the tangent has
    no least value over the sets, the point must be a solution, and the slope that is left counts at its
    length. Otherwise the bound is `-inf`.
    """
    problems = Subproblems.at(hedging, _with_allowed_prices(hedging, point))
    found = solve_from(problems, guess, point)
    value = _least_value(problems, (found.z, found.duals))
    problems, z, duals = lax.stop_gradient((problems, found.z, found.duals))

    def tangent_gap(domains: list[Domain], z: Array, gradient: Array) -> Array:
        parts = zip(domains, problems.split(z), problems.split(gradient), strict=True)
        return sum((domain.gap(part, slope) for domain, part, slope in parts), jnp.zeros(()))

    length, force, penalty = sizes_at(problems, z)
    gradient = problems.expand(z, duals, penalty).gradient
    left = projected_gradient(problems, z, gradient, penalty)
    residual = problems.force_norm(left) * (length + problems.force_norm(gradient) / penalty)
    correction = jnp.fmin(
        jnp.maximum(problems.map(tangent_gap, z, gradient), 0), jnp.where(found.solved, residual, jnp.inf)
    )
    rounding = _MARGIN * epsilon() * (jnp.abs(value) + jnp.sum(problems.mass * force * length))
    bound = value - lax.stop_gradient(jnp.sum(problems.mass * correction) + rounding)
    return _finite_or_none(bound, jnp.all(found.solved))


def _with_allowed_prices(hedging: Hedging, point: HedgingPoint) -> HedgingPoint:
    """With the nearest `u` under which no `y` runs off: `1 + u` must be a slope of the regret.

    Under CVaR the iteration's own `u` lies just outside that range until its limit.
    """
    instance, bundles, state = hedging.instance, hedging.settings.layout.bundles, point.multipliers.risk
    y, densities = read_state(state, instance.count)
    means = bundles.fill(bundles.average(densities, hedging.scaling.mass))
    slight = Penalty(epsilon() ** 0.75 * hedging.scaling.cost[None])
    moved = instance.risk._smooth(
        jnp.zeros(instance.count), instance.outcomes, write_state(state, 0 * y, means), slight
    )
    densities = densities - means + read_state(moved.state, instance.count)[1]
    return point._replace(multipliers=point.multipliers._replace(risk=write_state(state, y, densities)))


@jax.custom_jvp
def _least_value(problems: Subproblems, point: PrimalDual) -> Array:
    """The Lagrangian at its saddle `point`, whose own change counts in second derivatives only."""
    return problems.expand(*point, sizes_at(problems, point[0]).penalty).value


@_least_value.defjvp
@default_promotion()
def _least_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problems, (z, duals) = primals
    penalty = lax.stop_gradient(sizes_at(problems, z).penalty)
    gradient = problems.expand(z, duals, penalty).gradient
    target, force = z - gradient / (penalty * problems.metric), problems.mass * gradient

    def lagrangian(problems: Subproblems) -> Array:
        """Where a set moves, the value changes by the force with which the solution presses on it."""
        return problems.expand(z, duals, penalty).value + jnp.sum(force * problems.project(target))

    return _least_value(*primals), jax.jvp(lagrangian, (problems,), (tangents[0],))[1]


@jax.custom_jvp
def _finite_or_none(bound: Array, solved: Array) -> Array:
    """It has a derivative only if it is finite and the subproblems were `solved`."""
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)


@_finite_or_none.defjvp
def _finite_or_none_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    bound, solved = primals
    return _finite_or_none(*primals), nan_where(~(solved & jnp.isfinite(bound)), tangents[0])
