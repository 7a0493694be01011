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
from jaxph._hedging.subproblems import solve_from
from jaxph._hedging.textbook.multipliers import projected_gradient, sizes_at
from jaxph._hedging.textbook.sensitivity import Point
from jaxph._hedging.textbook.subproblem import Subproblems
from jaxph._hedging.textbook.thresholds import read_state, write_state
from jaxph._tracing.compile import default_promotion
from jaxph.risk._outcomes import Penalty

_MARGIN = 16  # roundings of its terms, by which the bound is lowered


def lagrangian_bound(hedging: Hedging, point: HedgingPoint, guess: OwnSolutions) -> Array:
    """`hedging` must have no proximal term. The bound is `-inf` unless every subproblem was solved."""
    problems = Subproblems.at(hedging, _with_allowed_prices(hedging, point))
    found = solve_from(problems, guess, point)
    solved = jnp.all(found.solved)
    value = _least_value(problems, (found.z, found.duals))

    # By convexity the Lagrangian lies above its tangent. What is left of its slope counts at the point's length.
    problems, (z, duals) = lax.stop_gradient((problems, (found.z, found.duals)))
    length, force, penalty = sizes_at(problems, z)
    gradient = problems.expand(z, duals, penalty).gradient
    left = projected_gradient(problems, z, gradient, penalty)
    held = jnp.sum(jnp.abs(gradient * left) / (penalty * problems.metric), axis=0)
    doubt = held + (problems.force_norm(left) + _MARGIN * epsilon() * force) * length
    bound = value - lax.stop_gradient(jnp.sum(problems.mass * doubt) + _MARGIN * epsilon() * jnp.abs(value))
    return _finite_or_none(bound, solved & jnp.isfinite(bound))


def _with_allowed_prices(hedging: Hedging, point: HedgingPoint) -> HedgingPoint:
    """With the nearest `u` under which no `y` runs off: `1 + u` must be a slope of the regret.

    Under CVaR the iteration's own `u` lies just outside that range until its limit.
    """
    instance, bundles, state = hedging.instance, hedging.settings.layout.bundles, point.multipliers.risk
    y, densities = read_state(state, instance.count)
    means = bundles.fill(bundles.average(densities, hedging.scaling.mass))
    slight = Penalty(epsilon() ** 0.75 * hedging.scaling.cost[None])
    moved = instance.risk._smooth(jnp.zeros(instance.count), instance.outcomes, write_state(state, 0 * y, means), slight)
    densities = densities - means + read_state(moved.state, instance.count)[1]
    return point._replace(multipliers=point.multipliers._replace(risk=write_state(state, y, densities)))


@jax.custom_jvp
def _least_value(problems: Subproblems, point: Point) -> Array:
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
def _finite_or_none(bound: Array, holds: Array) -> Array:
    return jnp.where(holds, bound, -jnp.inf)


@_finite_or_none.defjvp
def _finite_or_none_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _finite_or_none(*primals), nan_where(~primals[1], tangents[0])
