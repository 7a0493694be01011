"""Two ways to lower the augmented Lagrangians of all subproblems at once, within their sets."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxph._base.grouping import Grouping
from jaxph._base.numerics import divide, find_root
from jaxph._base.struct import epsilon
from jaxph._hedging.descent import Goal, Space, minimise
from jaxph._hedging.quadratic import projected_step
from jaxph._hedging.textbook.dense import blocks_of, solve_definite
from jaxph._hedging.textbook.subproblem import Duals, Subproblems
from jaxph._hedging.textbook.thresholds import term_weights
from jaxph._lagrangian.curvature import footprint
from jaxph._model.domains import Domain

_LEVEL = 0.1  # the share of its slope that a Newton step may leave
_REDUCTION = 0.03  # of the gradient in a turn, if there are multipliers to move afterwards
_STEPS, _FLATTEST = 500, 1e-3
_RESOLUTION = 16  # roundings, under which a gradient step ends the turn


class Augmented(NamedTuple):
    """The Lagrangians around `duals`, plus `pull / 2` times the squared scaled distance from `start`."""

    problems: Subproblems
    duals: Duals
    penalty: Array
    pull: Array
    start: Array

    def gradient(self, z: Array, sizes: Array | None = None) -> Array:
        found = self.problems.expand(z, self.duals, self.penalty, sizes)
        return found.gradient + self.pull * self.problems.metric * (z - self.start)


def newton_step(function: Augmented, z: Array) -> Array:
    """Towards the least of the quadratic model over the sets, as far as the function falls."""
    problems, rounding = function.problems, 4 * epsilon()
    slope, linear = jax.linearize(function.gradient, z)
    hessians = blocks_of(linear, z, footprint(problems.instance) + z.size)

    def direction(domains: list[Domain], z: Array, slope: Array, hessian: Array, metric: Array) -> Array:
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)  # at a pole
        diagonal = jnp.diag(hessian)
        hessian += jnp.diag(jnp.where(diagonal > 0, rounding * diagonal, metric - diagonal))
        return projected_step(domains, problems.split(z), slope, hessian, solve_definite, rounding)

    way = problems.map(direction, z, slope, hessians, problems.metric)
    way = jnp.where(jnp.isfinite(way), way, 0)

    def along(length: Array) -> tuple[Array, Array]:
        there, change = jax.jvp(function.gradient, (problems.project(z + length * way),), (way,))
        return jnp.sum(there * way, axis=0), jnp.sum(change * way, axis=0)

    level = _LEVEL * jnp.abs(jnp.sum(slope * way, axis=0)) + rounding * jnp.sum(jnp.abs(slope * z), axis=0)
    one = jnp.ones(z.shape[1])
    length = find_root(along, 0 * one, one, one, level, divide(problems.norm(z), problems.norm(way), 1.0))
    return problems.project(z + length * way)


def gradient_steps(
    function: Augmented, z: Array, curvature: Array, natural: Array, done: Array
) -> tuple[Array, Duals, Array]:
    """The projected-gradient loop on the subproblems that are not `done`: their point, duals and curvature.

    A scenario that is alone and has a proximal term minimises (3.13) over `y` in closed form. That leaves
    the regret's envelope at the agreed `y`, around the density `1 + u`, with `r` for its penalty.
    """
    problems, duals, count = function.problems, function.duals, z.shape[1]
    weights, sizes = term_weights(problems.instance.risk), problems.regret_sizes(function.penalty)
    first, closed = len(z) - len(weights), jnp.zeros(weights.shape, bool)  # `y` starts at row `first`
    u, r = problems.prices[first:], problems.r[first:]
    if count == problems.instance.count:
        weights = weights * problems.objective_weight * (problems.instance.outcomes.probabilities > 0)
        closed = (weights > 0) & (r > 0)
        sizes = jnp.where(closed, r / weights, sizes)
        function = function._replace(
            duals=duals._replace(densities=jnp.where(closed, 1 + u / weights, duals.densities))
        )
    is_held = jnp.zeros(z.shape, bool).at[first:].set(closed)

    def slopes(z: list[Array]) -> list[Array]:
        return [jnp.where(done | is_held, 0, function.gradient(z[0], sizes))]

    metric = jnp.where(problems.is_strongly_convex, 0, natural) * problems.metric + problems.r
    metric = problems.uniform(jnp.where(metric > 0, metric, natural * problems.metric))
    reduction = jnp.where(jnp.all(closed) & (not jax.tree.leaves((duals.rows, duals.kinks))), 0, _REDUCTION)
    flattest = jnp.where(problems.is_strongly_convex, 1, _FLATTEST)
    goal = Goal(reduction, _STEPS, _RESOLUTION * epsilon(), flattest, patient=True)
    space, start = Space([metric], [Grouping(None, count, count)]), jnp.where(is_held, problems.agreed, z)
    found = minimise(slopes, lambda z: [problems.project(*z)], space, [start], curvature, goal, None)
    z = found.point[0]
    if count == problems.instance.count:
        densities = problems.expand(z, function.duals, function.penalty, sizes).duals.densities
        z = z.at[first:].add(jnp.where(closed, (weights * (densities - 1) - u) / r, 0))
        duals = duals._replace(densities=jnp.where(closed, densities, duals.densities))
    return z, duals, found.curvature
