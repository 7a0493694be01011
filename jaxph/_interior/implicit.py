"""Derivatives of a primal-dual solution in the problem's numbers, by the implicit function theorem.

The equations are the optimality conditions, with each slack times its multiplier held at what it is. At an
exact solution that makes a row an equality, or leaves it out. Elsewhere they are those of the central path.
So the point alone says which rows bind. Their Jacobian is the matrix of a Newton step.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._base.loops import until_done
from jaxph._base.numerics import divide, nan_where
from jaxph._form.standard import Numbers, Standard
from jaxph._interior.polish import factors_for
from jaxph._interior.regularisation import USUAL
from jaxph._interior.residuals import NEGLIGIBLE, Point, constraint_sizes, residuals
from jaxph._kkt.krylov import refined
from jaxph._kkt.system import Factors, System

_REFINEMENTS, _PROJECTIONS, _RESTARTS = 20, 6, 3  # at most
_MET, _GOAL = 1e-6, 1e-12  # residuals, as shares of an equation's terms
_LEAST_TERMS, _TYPICAL = 1e-4, 0.1  # shares of their mean that are added to those terms
_STUCK = 1e-2  # a residual that a refinement changes by less than this share is outside the matrix's range
_DECIDED = 1e-6  # a slack this small beside its multiplier, each in its own units, is zero
_UNDECIDED = 1e-4  # the largest product of the relative changes of a slack and its multiplier

#: Solves the Newton system at the point, given whether it is transposed and a right-hand side.
Solve = Callable[[bool, Array], Array]


class _Refinement(NamedTuple):
    rhs: AnyArray  # less the parts that were found to be outside the matrix's range
    solution: AnyArray
    residual: AnyArray
    bias: AnyArray  # the regularisation times the last step
    change: AnyArray  # of the bias in that step


def _left_out(problem: Standard, point: Point) -> Any:
    return problem.is_less & (point.z == 0) & (point.s > 0)


def with_derivatives(problem: Standard, point: Point, trusted: Array, solve: Solve) -> Point:
    """The point, with its derivatives. The equation of a row that is left out holds its multiplier still."""
    size, left_out = len(point.x), _left_out(problem, point)
    priced = problem.is_less & (point.z > 0)
    kept = jnp.concatenate([jnp.ones(size, bool), ~left_out])

    def conditions(move: Array) -> Array:
        z = point.z + move[size:]
        rows, gradient = problem.lagrangian_gradient(point.x + move[:size], jnp.where(left_out, 0.0, z))
        slacks = point.s * point.z / jnp.where(priced, z, 1.0)
        return jnp.concatenate([gradient, jnp.where(left_out, -z, rows + slacks)])

    def inverse(transposed: bool) -> Callable[[Any, Array], Array]:
        return lambda _, rhs: jnp.where(kept, solve(transposed, jnp.where(kept, rhs, 0.0)), -rhs)

    def tangent_solve(jacobian: Callable[[Array], Array], rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, inverse(False), inverse(True), symmetric=True)

    # Under vmap the root must be batched whenever its derivative is, so this zero depends on the solve.
    zero = jnp.zeros(size + len(point.z)) * trusted
    move = lax.custom_root(conditions, zero, lambda _, start: start, tangent_solve)
    return Point(point.x + move[:size], point.z + move[size:], point.s)


def solve_newton(
    problem: Standard,
    system: System,
    point: Point,
    trusted: Any,
    rhs: Any,
    *,
    transposed: bool,
    central: bool,
) -> Any:
    """The Newton system at a solution, or at a `central` point.

    At a degenerate point the matrix is singular. The solution is then a short one, and a `transposed` system
    loses the part of `rhs` that asks for what is not unique. The result is NaN if the equations are not met,
    if it depends on a row that neither binds nor is slack, or if the point is not `trusted`. But it is zero
    if `rhs` is: that lets a caller mask out failed members of a batch.
    """
    now, size, kept = residuals(problem, point), problem.shape[1], ~_left_out(problem, point)
    (x, z, s), sizes = point, kept * constraint_sizes(problem, now) + 1
    worth = (abs(now.at.objective) + now.priced_sizes) / max(len(z), 1) + NEGLIGIBLE
    ratios = xp.where(problem.is_less & (z > 0), s / xp.where(z > 0, z, 1.0), 0.0)
    if not central:
        ratios = xp.where(ratios * worth < _DECIDED * sizes**2, 0.0, ratios)
    parts = [(part, xp.sum(part) / max(len(part), 1) + NEGLIGIBLE) for part in (now.dual_sizes, sizes)]
    terms, typical = (
        xp.concatenate([part + share * mean for part, mean in parts]) for share in (_LEAST_TERMS, _TYPICAL)
    )
    # In a node without weight no force acts, and regularisation that went by those would be lost in rounding.
    factors = factors_for(problem, system, now._replace(dual_sizes=typical[:size]), kept, ratios, USUAL)
    change = _largest(rhs / typical)
    solution, is_met = _solved(system, factors, rhs, terms * change + abs(rhs), trusted, transposed)
    if not central:  # at an exact solution no row changes both its slack and its multiplier
        change = xp.maximum(change, _largest(solution[:size] / (abs(x) + 1)))
        is_met &= _largest(ratios * solution[size:] ** 2) <= _UNDECIDED * worth * change**2
    return xp.where(trusted & is_met, solution, xp.where(xp.any(rhs != 0), np.nan, 0.0))


def _largest(vector: Any) -> Any:
    return xp.max(abs(vector), initial=0.0)


def _solved(
    system: System, factors: Factors, rhs: Any, terms: Any, wanted: Any, least_squares: bool
) -> tuple[Any, Any]:
    """A solution, and whether each residual is small relative to its `terms`.

    Refinement with regularised factors is the proximal point method. The regularisation times its step tends
    to the part of `rhs` that no solution can meet. What it is slow on is left to a Krylov method.
    """
    terms, ridge = terms + 1e-300, system.regularisation(factors)
    times, approximate = (functools.partial(own, factors) for own in (system.times, system.approximate))

    def refine(old: _Refinement, count: AnyArray) -> tuple[_Refinement, AnyArray]:
        step = approximate(old.residual)
        solution, bias = old.solution + step, ridge * step
        residual, change = old.rhs - times(solution), _largest((bias - old.bias) / terms)
        going = (_largest(residual / terms) > _GOAL) & (change > _MET * _largest(bias / terms))
        going &= (change < old.change / 2) | (count < 2)
        return _Refinement(old.rhs, solution, residual, bias, change), ~going

    def project(old: _Refinement, _: AnyArray) -> tuple[_Refinement, AnyArray]:
        # Rounding in a pivot that is all regularisation spoils the bias's length, but not its direction.
        way = divide(old.bias, abs(ridge))
        rhs = old.rhs - old.bias * divide(xp.dot(way, old.residual), xp.dot(way, old.bias))
        new = until_done(refine, _Refinement(rhs, 0 * rhs, rhs, rhs, infinity), _REFINEMENTS, ~wanted).state
        stuck = (_largest(new.residual / terms) > _MET) & (new.change < _STUCK * _largest(new.bias / terms))
        return new, ~(least_squares & stuck)

    infinity = np.float64(np.inf)
    first = _Refinement(rhs, 0 * rhs, rhs, 0 * rhs, infinity)
    rhs, solution, residual, *_ = until_done(project, first, 1 + _PROJECTIONS, ~wanted).state

    def restart(last: tuple[Any, Any], _: Any) -> tuple[tuple[Any, Any], Any]:
        solution, residual = last
        solution = solution + refined(times, approximate, residual, 1e-3 * _MET * terms)
        residual = rhs - times(solution)
        return (solution, residual), ~(_largest(residual / terms) > _MET)

    needed = wanted & (_largest(residual / terms) > _MET)
    solution, residual = until_done(restart, (solution, residual), _RESTARTS, ~needed).state
    return solution, _largest(residual / terms) <= _MET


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

        return optimum(*primals), nan_where(~trusted, jax.jvp(lagrangian, (numbers,), (tangents[1],))[1])

    numbers = jax.tree.map(jnp.asarray, problem.numbers)
    return optimum(lax.stop_gradient(value), numbers, point.x, point.z, trusted)
