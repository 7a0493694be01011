"""Derivatives of the subproblems' solutions, from their optimality conditions.

A projected gradient step and a step of the multipliers leave a solution where it is. The derivative of that
fixed point is a linear system, which the method of multipliers solves in a few passes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.loops import until_done
from jaxph._base.struct import epsilon
from jaxph._hedging.textbook.dense import blocks_of, solve_definite
from jaxph._hedging.textbook.method_of_multipliers import sizes_at
from jaxph._hedging.textbook.subproblem import Duals, Subproblems
from jaxph._lagrangian.curvature import footprint
from jaxph._tracing.compile import default_promotion

# Powers of the precision: the stiffness, the ridge, and the residuals that are aimed at and accepted.
_STIFFNESS, _RIDGE, _GOAL, _ACCEPTED = -0.25, 0.5, 0.75, 0.4
_PASSES = 50

PrimalDual = tuple[Array, Duals]


@jax.custom_jvp
def differentiable(problems: Subproblems, point: PrimalDual, solved: Array) -> PrimalDual:
    """`point`, with the derivatives that it has as the solution of `problems`."""
    return point


@differentiable.defjvp
@default_promotion()
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[PrimalDual, PrimalDual]:
    problems, _, solved = primals
    point = differentiable(*primals)
    natural = lax.stop_gradient(sizes_at(problems, point[0]).penalty)
    penalty = natural * epsilon() ** _STIFFNESS
    by_scenario = problems.bundles.fill(natural)
    units = lax.rsqrt(problems.metric), jax.tree.map(lambda unit: unit * by_scenario, problems.dual_units())

    def residual(problems: Subproblems, point: PrimalDual) -> PrimalDual:
        found = problems.expand(*point, penalty)
        image = problems.project(point[0] - found.gradient / (natural * problems.metric)), found.duals
        return optax.tree.div(optax.tree.sub(point, image), units)

    def solve(operator: Callable[[PrimalDual], PrimalDual], rhs: PrimalDual) -> PrimalDual:
        return _by_passes(operator, rhs, jnp.all(solved), footprint(problems.instance) + rhs[0].size)

    rhs = jax.jvp(lambda problems: residual(problems, point), (problems,), (tangents[0],))[1]
    linear = jax.linearize(lambda point: residual(problems, point), point)[1]
    # JAX transposes a linear solve only if every leaf of its right-hand side is linear in the input.
    nothing = 0 * jnp.sum(rhs[0])
    rhs = jax.tree.map(lambda leaf: nothing - leaf, rhs)
    change = lax.custom_linear_solve(lambda v: linear(optax.tree.mul(v, units)), rhs, solve, solve)
    return point, optax.tree.mul(change, units)


def _by_passes(
    operator: Callable[[PrimalDual], PrimalDual], rhs: PrimalDual, trusted: Array, footprint: int
) -> PrimalDual:
    """Correct the unknowns by their own block of the matrix, and then the multipliers, until both fit.

    It gives NaN if they never do, as where a solution is not unique; but zero if `rhs` is zero.
    """
    zero = optax.tree.zeros_like(rhs)
    eye = jnp.eye(len(rhs[0]))
    blocks = blocks_of(lambda z: operator((z, zero[1]))[0], rhs[0], footprint)
    inverses = jax.vmap(lambda block: solve_definite(block + epsilon() ** _RIDGE * eye, eye), -1, -1)(blocks)

    def largest(point: PrimalDual) -> Array:
        return jnp.max(jnp.array([jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(point)]))

    def correct(
        search: tuple[PrimalDual, PrimalDual], _: Array
    ) -> tuple[tuple[PrimalDual, PrimalDual], Array]:
        solution, left = search
        z = jnp.sum(inverses * left[0], axis=1)
        solution = optax.tree.add(solution, (z, optax.tree.sub(left[1], operator((z, zero[1]))[1])))
        left = optax.tree.sub(rhs, operator(solution))
        return (solution, left), ~(largest(left) > epsilon() ** _GOAL * size)

    size = largest(rhs)
    solution, left = until_done(correct, (zero, rhs), _PASSES, size == 0).state
    fits = (size == 0) | (trusted & (largest(left) <= epsilon() ** _ACCEPTED * size))
    return jax.tree.map(lambda leaf: jnp.where(fits, leaf, jnp.nan), solution)
