"""One step of Mehrotra's predictor-corrector method."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import in_jax, possibly, put, select, while_loop, xp
from jaxph._form.standard import Standard
from jaxph._interior.leeway import Softness
from jaxph._interior.regularisation import USUAL, rebalanced, regularised_factors
from jaxph._interior.residuals import ROUNDING, Point, Residuals
from jaxph._kkt.system import Factors, System

_INEXACT = 1e-2  # a linear solve may leave this share of the residuals that it is to remove
_ROUGH_PREDICTOR = 30.0  # and the predictor's, this many times more
_SOUND = 0.5  # under this many times, the regularisation stays as it is
_REFACTOR = 1e3  # beyond this many times more, the matrix is factored once again
_TO_BOUNDARY, _TO_BOUNDARY_AT_LAST, _TO_BOUNDARY_CURVED = 0.93, 0.999, 0.99  # shares of the way, for a step
_SECOND_ORDER = 3.0  # the corrector is scaled down if the predictor's length is under one over this
_HOLD = 0.3  # the complementarity stays above this share of the last step's error from curvature
_APEX = 1e-2  # and, with a perspective function, above this share of the dual error
_SMALL = 0.1  # a cone's row is near the apex if its terms are below this
_TURN = 0.1  # the share of those terms by which it may then leave its tangent
_BACKTRACK, _MOST_BACKTRACKS = 0.5, 60
_KEPT_SLACK = 0.3  # curvature may take a slack down to this share of what the step gave it


class Memory(NamedTuple):
    """What a step tells the next: its error from curvature, and the regularisation that it ended with."""

    curvature: Any
    regularisation: Any


FRESH = Memory(np.float64(0), USUAL)


def step(
    problem: Standard,
    system: System,
    now: Residuals,
    memory: Memory,
    least: Any = None,
    soft: Softness | None = None,
) -> tuple[Point, Memory]:
    """With `least`, no slack times its multiplier is aimed below that, so steps end on the central path.

    With `soft`, each row is aimed at a small residual that grows with its multiplier.
    """
    (x, z, s), is_less = now.point, problem.is_less
    pairs = max(problem.shape[0] - problem.equalities, 1)
    safe, primal, mu = xp.where(is_less, z, 1.0), now.at.rows + s, xp.dot(s, z) / pairs
    allowed, ratios, descent = _allowed(problem, now, primal, mu), s / safe, -now.dual

    def direction(solution: Any, bottom: Any, fall: Any) -> Point:
        """`fall` is by how much each slack is to fall, at its present multiplier."""
        dx, dz = system.with_bounds(factors, solution, bottom)
        return Point(dx, dz, -(fall + ratios * dz))

    diagonal, bottom = ratios, -now.at.rows
    if soft is not None:
        diagonal, bottom, primal = ratios + soft.compliance, bottom + soft.pull, primal - soft.pull
    factors, solution, shares = _predict(
        problem, system, now, diagonal, (descent, bottom), allowed, memory.regularisation
    )
    predictor = direction(solution, bottom, s)
    a, b = (xp.minimum(length, 1.0) for length in _to_boundary(problem, now.point, predictor))
    centring = xp.minimum(xp.dot(s + a * predictor.s, z + b * predictor.z) / (pairs * mu + 1e-300), 1.0) ** 3
    target = xp.maximum(centring * mu, xp.minimum(mu, _HOLD * memory.curvature / pairs))
    if len(problem.perspectives[0]):  # with too weak a barrier, the steps jam at the cone's apex
        target = xp.maximum(target, xp.minimum(mu, _APEX * now.errors.dual / pairs))
    second = predictor.s * predictor.z * xp.minimum(1.0, _SECOND_ORDER * xp.minimum(a, b))
    if least is not None:
        target, second = xp.maximum(target, least), xp.where(target > least, second, 0.0)
    fall = s + (second - target * (problem.barrier_weights if least is None else is_less)) / safe
    bottom = fall - primal
    solution = system.solve(factors, system.without_bounds(factors, descent, bottom), allowed)
    move = direction(solution, bottom, fall)
    share = (
        xp.clip(1 - centring, _TO_BOUNDARY, _TO_BOUNDARY_AT_LAST)
        if problem.is_quadratic
        else _TO_BOUNDARY_CURVED
    )
    a, b = (xp.minimum(share * length, 1.0) for length in _to_boundary(problem, now.point, move))
    if problem.is_quadratic:
        return Point(x + a * move.x, z + b * move.z, s + a * move.s), Memory(memory.curvature, shares)
    point, curvature = _line_search(problem, now, move, a)
    return point, Memory(curvature, shares)


def _allowed(problem: Standard, now: Residuals, primal: Any, mu: Any) -> Any:
    """The residual that a linear solve may leave in each equation. Those of the bounds are met exactly."""

    def share(residual: Any, floor: Any, sizes: Any) -> Any:
        residual = abs(residual)
        least = _INEXACT * 1e-3 * xp.max(residual, initial=0.0) + 1e-100
        return _INEXACT * xp.maximum(residual[: len(floor)], floor) + ROUNDING * sizes[: len(floor)] + least

    x, z, s = now.point
    slacks = s[: len(problem.rows)]
    if problem.has_recourse:  # an equality has no slack, but may be missed by what costs less than the gap
        gap = xp.minimum(xp.dot(s, z) / (abs(now.at.objective) + 1e-100), 1.0)
        first = problem.equalities
        missed = xp.minimum(
            mu / (abs(z[:first]) + 1e-100), _INEXACT * gap * (now.row_sizes[:first] + _INEXACT)
        )
        slacks = xp.concatenate([missed, slacks[first:]])
    return xp.concatenate(
        [share(now.dual, mu / (abs(x) + 1), now.dual_sizes), share(primal, slacks, now.row_sizes)]
    )


def _predict(
    problem: Standard, system: System, now: Residuals, diagonal: Any, sides: Any, allowed: Any, shares: Any
) -> tuple[Factors, Any, Any]:
    """The factors, the predictor's solution, and the regularisation for the next step."""

    def attempt(shares: Any) -> tuple[Factors, Any, Any, Any]:
        factors = regularised_factors(problem, system, now, diagonal, shares)
        rhs = system.without_bounds(factors, *sides)
        solution = system.approximate(factors, rhs)
        residual = (rhs - system.times(factors, solution)) / allowed
        error = xp.max(abs(residual), initial=0.0)
        if possibly(~(error <= _SOUND)):
            bias = factors.regularisation * solution / allowed
            shares = select(error <= _SOUND, shares, rebalanced(shares, bias, residual, problem.shape[1]))
        return factors, solution, shares, error

    before = shares
    factors, solution, shares, error = attempt(shares)
    # Compiled, a second copy would cost more than a poor step.
    if not in_jax(error) and possibly(poor := ~(error <= _REFACTOR)):
        if system.reorders_cheaply and system.order_by_weight():
            factors, solution, shares, error = attempt(before)
            poor = ~(error <= _REFACTOR)
        if possibly(again := poor & xp.any(abs(xp.log10(shares / before)) > 1)):
            factors, solution, shares, error = attempt(select(again, shares, before))
        if system.may_be_inaccurate and not error <= _REFACTOR and system.order_by_weight():
            factors, solution, shares, error = attempt(before)
    if possibly(~(error <= _ROUGH_PREDICTOR)):
        solution = system.solve(factors, system.without_bounds(factors, *sides), _ROUGH_PREDICTOR * allowed)
    return factors, solution, shares


def _to_boundary(problem: Standard, point: Point, move: Point) -> tuple[Any, Any]:
    """The longest steps that keep the slacks, and the multipliers, positive. Curvature needs them equal."""
    first = problem.equalities
    pairs = ((point.s, move.s), (point.z, move.z))
    a, b = (-1 / xp.min(change[first:] / values[first:], initial=-1e-30) for values, change in pairs)
    return (a, b) if problem.is_linear else (xp.minimum(a, b),) * 2


def _line_search(problem: Standard, now: Residuals, move: Point, longest: Any) -> tuple[Point, Any]:
    """Shorten the step until the functions leave their tangents by no more than the gap.

    That error is returned too. Both are in the objective's units. The objective's own Hessian is in the step,
    so its part is not counted. Near a cone's apex no error costs much, but the slopes change as fast as
    elsewhere, so such a row must also stay near its tangent on its own scale.
    """
    (x, z, s), at = now.point, now.at
    change, slope = problem.jacobian.times(at.jacobian, move.x), xp.dot(at.gradient, move.x)
    primal, bend = at.rows + s, xp.maximum(xp.sum(move.x * problem.curve(at.hessian, move.x)), 0.0)
    noise = 5 * ROUNDING * (abs(at.objective) + xp.dot(abs(z), now.row_sizes) + xp.sum(abs(x * at.gradient)))
    gap, infeasibility = xp.dot(s, z), xp.sum(abs(z * primal))

    arc, bends = _arc(problem, x, move.x)
    at_apex = put(np.zeros(len(z), bool), problem.cones, True) & problem.is_curved & (now.row_sizes < _SMALL)

    def shorter(carry: Any) -> Any:
        length = carry[0] * _BACKTRACK
        objective, rows = problem.evaluate(x + length * (move.x + length * arc))
        of_rows = xp.where(bends, abs(rows - at.rows - length * change), 0.0)
        turned = xp.any(at_apex & (of_rows > _TURN * now.row_sizes)) if len(problem.cones) else False
        of_rows = xp.sum(xp.maximum(abs(z), abs(z + length * move.z)) * of_rows)
        of_objective = abs(objective - at.objective - length * slope)
        excess = of_rows + xp.maximum(of_objective - 0.9 * length * bend, 0.0)
        error = of_rows + xp.minimum(of_objective, abs(of_objective - length**2 * bend / 2))
        too_long = turned | ~(excess <= gap + length * infeasibility / 2 + noise)
        return length, rows, error, too_long, carry[4] + 1

    first = (longest / _BACKTRACK, at.rows, 0 * gap, np.True_, np.int64(0))
    length, rows, error, *_ = while_loop(
        lambda carry: carry[3] & (carry[4] < _MOST_BACKTRACKS), shorter, first
    )
    # Where a curved row has room, its slack takes up the curvature, so its residual falls linearly.
    slacks = s + length * move.s
    taken_up = xp.maximum((1 - length) * primal - rows, (1 - length * (1 - _KEPT_SLACK)) * slacks)
    slacks = xp.where(bends & problem.is_less, taken_up, slacks)
    return Point(x + length * (move.x + length * arc), z + length * move.z, slacks), error


def _arc(problem: Standard, x: Any, move: Any) -> tuple[Any, Any]:
    """The second-order term of the step's path, and the rows that are not linear along that path.

    In `t * f(u / t)` the ratio moves along a line, as a multiplier would. Near `t = 0` that keeps the slope
    from jumping (Chan, Golub and Mulet, 1999).
    """
    u, t = problem.perspectives
    if not len(u):
        return 0.0, problem.is_curved
    arc = put(np.zeros(len(x)), u, (move[u] - x[u] / x[t] * move[t]) / x[t] * move[t])
    return arc, problem.is_curved | put(np.zeros(problem.shape[0], bool), problem.cones, True)
