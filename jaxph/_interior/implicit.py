"""Derivatives of a primal-dual solution in the problem's numbers, by the implicit function theorem.

The equations are the optimality conditions on the active rows, or else those of the central path. Either way
their Jacobian is the matrix of a Newton step, and is factored as the steps' matrices were.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._form.standard import Numbers, Standard
from jaxph._interior.polish import active_factors
from jaxph._interior.regularisation import USUAL, regularised_factors
from jaxph._interior.residuals import Point, Residuals, inequalities
from jaxph._kkt.system import Factors, System

_REFINEMENTS = 20  # at most; each must halve the residual


def on_active_rows(problem: Standard, system: System, at: Residuals, active: Array, trusted: Array) -> Point:
    """The solution `at`, with its derivatives. They are NaN unless it is `trusted`."""
    frozen = problem.frozen()

    def conditions(x: Array, z: Array) -> tuple[Array, Array]:
        rows, gradient = problem.lagrangian_gradient(x, jnp.where(active, z, 0.0))
        return gradient, jnp.where(active, rows, at.point.z - z)

    def factors() -> Factors:
        return active_factors(frozen, system, at, active, USUAL)

    return _implicit(conditions, at.point, system, factors, trusted, active)


def on_central_path(problem: Standard, system: System, at: Residuals, trusted: Array) -> Point:
    """A point of the central path, with the derivatives that it has while its complementarity is held."""
    is_less, (_, z, s) = inequalities(problem), at.point
    products = s * z

    def conditions(x: Array, z: Array) -> tuple[Array, Array]:
        rows, gradient = problem.lagrangian_gradient(x, z)
        return gradient, rows + products / jnp.where(is_less, z, 1.0)

    def factors() -> Factors:
        return regularised_factors(problem.frozen(), system, at, s / jnp.where(is_less, z, 1.0), USUAL)

    return _implicit(conditions, at.point, system, factors, trusted, jnp.ones(len(z), bool))


def _implicit(
    conditions: Callable[[Array, Array], tuple[Array, Array]],
    point: Point,
    system: System,
    factor: Callable[[], Factors],
    trusted: Array,
    kept: Array,
) -> Point:
    """The equation of a row that is not `kept` only holds its multiplier still."""
    size = len(point.x)
    kept = jnp.concatenate([jnp.ones(size, bool), kept])

    def residual(move: Array) -> Array:
        return jnp.concatenate(conditions(point.x + move[:size], point.z + move[size:]))

    def tangent_solve(jacobian: Callable[[Array], Array], rhs: Array) -> Array:
        factors = factor()

        def solve(_: Any, own: Array) -> Array:
            return jnp.where(kept, _refined(system, factors, jnp.where(kept, own, 0.0), trusted), -own)

        return lax.custom_linear_solve(jacobian, rhs, solve, symmetric=True)

    # Under vmap the root must be batched whenever its derivative is, so this zero depends on the solve.
    zero = jnp.zeros(size + len(point.z)) * trusted
    move = lax.custom_root(residual, zero, lambda _, start: start, tangent_solve)
    return Point(point.x + move[:size], point.z + move[size:], point.s)


def _refined(system: System, factors: Factors, rhs: Array, trusted: Array) -> Array:
    """By iterative refinement, which stays finite at a degenerate point, where the matrix is singular.

    A failure gives NaN, unless `rhs` is zero: that lets a caller mask out failed members of a batch.
    """

    def refine(carry: Any) -> Any:
        solution, old, _, count = carry
        change = system.approximate(factors, rhs - system.times(factors, solution))
        new = jnp.max(jnp.abs(change), initial=0.0)
        going = (new < old / 2) & (new > 1e-13 * jnp.max(jnp.abs(solution), initial=0.0))
        return solution + change, new, going | (count == 1), count + 1

    first = (jnp.zeros_like(rhs), jnp.inf, trusted, 0)
    solution = lax.while_loop(lambda carry: carry[2] & (carry[3] < _REFINEMENTS), refine, first)[0]
    return jnp.where(trusted, solution, jnp.where(jnp.any(rhs != 0), jnp.nan, 0.0))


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
