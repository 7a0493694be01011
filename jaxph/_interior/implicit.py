"""Derivatives of a primal-dual solution in the problem's numbers, by the implicit function theorem.

The equations are the optimality conditions on the active rows, or else those of the central path. Either way
their Jacobian is the matrix of a Newton step, and is factored as the steps' matrices were.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.arrays import while_loop, xp
from jaxph._form.standard import Numbers, Standard
from jaxph._interior.polish import active_factors
from jaxph._interior.regularisation import USUAL, for_exact_solve, regularised_factors
from jaxph._interior.residuals import Point, residuals
from jaxph._kkt.system import System

_REFINEMENTS = 20  # at most; each must halve the residual
# The first rounds keep the ridge, which removes what rounding has added along a direction of equal optima.
_DAMPED = 3
_CONVERGED = 1e-10  # a correction this small beside the solution is the last
_MET, _DIVERGED = 1e-8, 1e3  # residuals, as multiples of the right-hand side

#: Solves the Newton system at the point for a right-hand side.
Solve = Callable[[Array], Array]


def on_active_rows(problem: Standard, point: Point, active: Array, trusted: Array, solve: Solve) -> Point:
    """A solution, with its derivatives. The equation of an inactive row only holds its multiplier still."""
    kept = jnp.concatenate([jnp.ones(len(point.x), bool), active])

    def conditions(x: Array, z: Array) -> tuple[Array, Array]:
        rows, gradient = problem.lagrangian_gradient(x, jnp.where(active, z, 0.0))
        return gradient, jnp.where(active, rows, point.z - z)

    return _implicit(
        conditions, point, trusted, lambda rhs: jnp.where(kept, solve(jnp.where(kept, rhs, 0.0)), -rhs)
    )


def on_central_path(problem: Standard, point: Point, trusted: Array, solve: Solve) -> Point:
    """A point of the central path, with the derivatives that it has while its complementarity is held."""

    def conditions(x: Array, z: Array) -> tuple[Array, Array]:
        rows, gradient = problem.lagrangian_gradient(x, z)
        return gradient, rows + point.s * point.z / jnp.where(problem.is_less, z, 1.0)

    return _implicit(conditions, point, trusted, solve)


def _implicit(
    conditions: Callable[[Array, Array], tuple[Array, Array]], point: Point, trusted: Array, solve: Solve
) -> Point:
    size = len(point.x)

    def residual(move: Array) -> Array:
        return jnp.concatenate(conditions(point.x + move[:size], point.z + move[size:]))

    def tangent_solve(jacobian: Solve, rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, lambda _, vector: solve(vector), symmetric=True)

    # Under vmap the root must be batched whenever its derivative is, so this zero depends on the solve.
    zero = jnp.zeros(size + len(point.z)) * trusted
    move = lax.custom_root(residual, zero, lambda _, start: start, tangent_solve)
    return Point(point.x + move[:size], point.z + move[size:], point.s)


def solve_newton(
    problem: Standard, system: System, point: Point, active: Any, trusted: Any, rhs: Any
) -> tuple[Any, Any]:
    """The Newton system of the `active` rows, or with `None` that of the central path; and whether it is met.

    Iterative refinement stays finite at a degenerate point, where the matrix is singular. If it diverges, or
    the point is not `trusted`, the result is NaN, or zero if `rhs` is: that lets a caller mask out failed
    members of a batch.
    """
    at = residuals(problem, point)
    if active is None:
        ratios = point.s / xp.where(problem.is_less, point.z, 1.0)
        factors = regularised_factors(problem, system, at, ratios, for_exact_solve(system, USUAL))
    else:
        factors = active_factors(problem, system, at, active, USUAL)

    ridge = xp.concatenate([factors.regularisation[: problem.shape[1]], np.zeros(problem.shape[0])])

    def refine(carry: Any) -> Any:
        solution, old, _, count = carry
        residual = rhs - system.times(factors, solution) - (count < _DAMPED) * ridge * solution
        change = system.approximate(factors, residual)
        new = xp.max(abs(change), initial=0.0)
        going = ((new < old / 2) | (count == _DAMPED)) & (
            new > _CONVERGED * xp.max(abs(solution), initial=0.0)
        )
        return solution + change, new, going | (count < _DAMPED), count + 1

    first = (0 * rhs, np.float64(np.inf), trusted, np.int64(0))
    solution = while_loop(lambda carry: carry[2] & (carry[3] < _REFINEMENTS), refine, first)[0]
    missed, size = (
        xp.max(abs(vector), initial=0.0) for vector in (rhs - system.times(factors, solution), rhs)
    )
    failed = xp.where(xp.any(rhs != 0), np.nan, 0.0)
    return xp.where(trusted & (missed <= _DIVERGED * size), solution, failed), ~trusted | (
        missed <= _MET * size
    )


def optimal_value(problem: Standard, value: Array, point: Point, trusted: Array) -> Array:
    """`value`, differentiated as the Lagrangian is in the problem's numbers (the envelope theorem).

    That takes no linear solve. The derivatives of `point` only count in second derivatives.
    """

    @jax.custom_jvp
    def optimum(value: Array, numbers: Numbers, x: Array, z: Array, trusted: Array) -> Array:
        return value

    @optimum.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        _, numbers, x, z, trusted = primals

        def lagrangian(numbers: Numbers) -> Array:
            objective, rows = problem.with_numbers(numbers).evaluate(x)
            return objective + jnp.sum(z * rows)

        def guard(_: Any, change: Array) -> Array:
            return jnp.where(trusted | (change == 0), change, jnp.nan)

        change = jax.jvp(lagrangian, (numbers,), (tangents[1],))[1]
        # The identity, in a form whose transpose can be stated: a failed solve gives NaN both ways.
        return optimum(*primals), lax.custom_linear_solve(lambda same: same, change, guard, guard)

    return optimum(
        lax.stop_gradient(value), jax.tree.map(jnp.asarray, problem.numbers), point.x, point.z, trusted
    )
