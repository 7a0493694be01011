"""One step of Mehrotra's predictor-corrector method."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import in_jax, possibly, put, select, take, xp
from jaxph._base.blockwise import mapped, reduced
from jaxph._base.loops import until_done
from jaxph._form.standard import Standard
from jaxph._interior.leeway import Softness
from jaxph._interior.regularisation import USUAL, rebalanced, ridges
from jaxph._interior.residuals import ROUNDING, Point, Residuals
from jaxph._kkt.condensed import Condensed, CondensedFactors
from jaxph._kkt.system import System

_INEXACT = 1e-2  # a linear solve may leave this share of the residuals that it is to remove
_ROUGH_PREDICTOR = 30.0  # and the predictor's, this many times more
_CERTAIN = 1e-2  # after a predictor that is within this many times, the corrector's solve is not checked
_SOUND = 0.5  # under this many times, the regularisation stays as it is
_REFACTOR = 1e3  # beyond this many times more, the matrix is factored once again
_TO_BOUNDARY, _TO_BOUNDARY_AT_LAST, _TO_BOUNDARY_CURVED = 0.93, 0.999, 0.99  # shares of the way, for a step
_SECOND_ORDER = 3.0  # the corrector is scaled down if the predictor's length is under one over this
_HOLD = 0.3  # the complementarity stays above this share of the last step's error from curvature
_APEX = 1e-2  # and, with a perspective function, above this share of the dual error
_SMALL = 0.1  # a cone's row is near the apex if its terms are below this
_TURN = 0.1  # the share of those terms by which it may then leave its tangent
_BACKTRACK, _MOST_BACKTRACKS = 0.5, 60
_FURTHEST = 100.0  # a curved step is at most this many times as long as the point, lest a term overflow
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
    (x, z, s), first, gap = now.point, problem.equalities, now.complementarity
    prices, slacks, pairs = z[first:], s[first:], max(problem.shape[0] - first, 1)
    newton, mu = _Newton(problem, system.condensed, now, soft), gap / pairs
    values, shares = newton.predictor(memory.regularisation)
    falls, (linear, quadratic) = reduced(_predicted, values, slacks, prices)
    a, b = _lengths(problem, falls, 1.0)
    left = (1 - a) * gap + ((1 - a) * b - a) * linear - a * b * quadratic
    centring = xp.clip(left / (gap + 1e-300), 0.0, 1.0) ** 3
    target = xp.maximum(centring * mu, xp.minimum(mu, _HOLD * memory.curvature / pairs))
    if len(problem.perspectives[0]):  # with too weak a barrier, the steps jam at the cone's apex
        target = xp.maximum(target, xp.minimum(mu, _APEX * now.errors.dual / pairs))
    second, weights = xp.minimum(1.0, _SECOND_ORDER * xp.minimum(a, b)), problem.barrier_weights
    if least is not None:
        target, second, weights = xp.maximum(target, least), xp.where(target > least, second, 0.0), 1.0

    def aims(values: Any, slacks: Any, prices: Any, weights: Any) -> list[Any]:
        return [((values / slacks + 1) * values * prices * second + target * weights) / slacks]

    (aim,) = mapped(aims, values, slacks, prices, weights)
    dx, of_equalities, values = newton.corrector(aim)
    share = (
        xp.clip(1 - centring, _TO_BOUNDARY, _TO_BOUNDARY_AT_LAST)
        if problem.is_quadratic
        else _TO_BOUNDARY_CURVED
    )
    a, b = _lengths(problem, reduced(_falls, values, slacks, prices, aim)[0], share)
    if not problem.is_quadratic:
        dz = xp.concatenate([of_equalities, values / slacks * prices + aim])
        ds = xp.concatenate([s[:first], -values - slacks])
        point, curvature = _line_search(problem, now, Point(dx, dz, ds), a)
        return point, Memory(curvature, shares)

    def moved(values: Any, slacks: Any, prices: Any, aim: Any) -> list[Any]:
        return [(values / slacks * prices + aim) * b + prices, slacks - (values + slacks) * a]

    z, s = mapped(moved, values, slacks, prices, aim, after=(z[:first] + b * of_equalities, s[:first]))
    return Point(dx * a + x, z, s), Memory(memory.curvature, shares)


def _predicted(values: Any, slacks: Any, prices: Any) -> tuple[Any, Any]:
    """The predictor's largest relative falls, and the two sums that give the complementarity along it.

    It changes each multiplier by the share `growth`, and each slack by the share `-1 - growth`.
    """
    growth, products = values / slacks, values * prices
    falls = 1 + xp.max(growth, initial=-1.0), -xp.min(growth, initial=0.0)
    return falls, (xp.dot(values, prices), xp.dot(products, growth))


def _falls(values: Any, slacks: Any, prices: Any, aim: Any) -> tuple[Any, Any]:
    """The largest relative fall of a slack and of a multiplier in the corrector's full step."""
    growth = values / slacks
    return (1 + xp.max(growth, initial=-1.0), -xp.min(aim / prices + growth, initial=0.0)), ()


def _lengths(problem: Standard, falls: Any, share: Any) -> tuple[Any, Any]:
    """The primal and the dual step, at most 1, that go this `share` of the way to the boundary.

    `falls` has the largest relative fall of a slack and of a multiplier in a full step. Curvature needs the
    two steps equal.
    """
    of_slacks, of_multipliers = falls
    if not problem.is_linear:
        of_slacks = of_multipliers = xp.maximum(of_slacks, of_multipliers)
    return share / xp.maximum(of_slacks, share), share / xp.maximum(of_multipliers, share)


class _Attempt(NamedTuple):
    """Factors, and the predictor's unrefined solution with them."""

    factors: CondensedFactors
    rhs: Any
    solution: Any
    error: Any  # the largest residual, as a multiple of what is allowed
    shares: Any  # of regularisation, that would do better


class _Newton:
    """The Newton equations of one step (Nocedal and Wright, section 14.2).

    If an inequality's slack times its multiplier is aimed at `aim * s`, the multiplier changes by
    `aim + z / s * value`, where `value` is the inequality's tangent after the step. That eliminates the
    slacks and the bounds.
    """

    def __init__(self, problem: Standard, system: Condensed, now: Residuals, soft: Softness | None) -> None:
        (x, z, s), first, count = now.point, problem.equalities, len(problem.rows)
        self._problem, self._system, self._now, self._rows = problem, system, now, count - first
        self._ratios, signs = s[first:count] / z[first:count], problem.numbers.signs
        weights, forces = mapped(_bound_terms, z[count:], s[count:], now.at.rows[count:])
        self._primal = problem.bounds.add_sizes(np.zeros(len(x)), signs, weights)
        self._dual = xp.concatenate([np.zeros(first), self._ratios])
        self._top = problem.bounds.add_forces(-now.dual, signs, forces, subtract=True)
        self._bottom = -now.at.rows[:count]
        if soft is not None:
            self._dual, self._bottom = self._dual + soft.compliance, self._bottom + soft.pull
        self._allowed = _allowed(problem, now, system.kept, s[:count] - self._bottom)

    def predictor(self, shares: Any) -> tuple[Any, Any]:
        """Factors the matrix. Gives the predictor's `values`, and the next step's regularisation."""
        system, found = self._system, self._attempt(shares)
        # Compiled, a second copy would cost more than a poor step.
        if not in_jax(found.error) and possibly(poor := ~(found.error <= _REFACTOR)):
            if possibly(again := poor & xp.any(abs(xp.log10(found.shares / shares)) > 1)):
                found = self._attempt(select(again, found.shares, shares))
            if system.may_be_inaccurate and not found.error <= _REFACTOR and system.order_by_weight():
                found = self._attempt(shares)
        self._factors, self._error, solution = found.factors, found.error, found.solution
        if possibly(~(found.error <= _ROUGH_PREDICTOR)):
            solution = system.solve(found.factors, found.rhs, _ROUGH_PREDICTOR * self._allowed, solution)
        return self._expanded(self._top, solution, 0.0)[2], found.shares

    def _attempt(self, shares: Any) -> _Attempt:
        system, now = self._system, self._now
        primal, dual = ridges(self._problem, now, shares, system.kept)
        factors = system.factor(now.at, self._primal, self._dual, primal, dual)
        rhs = system.condense(factors, self._top, self._bottom)
        solution = system.approximate(factors, rhs)
        residual = (rhs - system.times(factors, solution)) / self._allowed
        error = xp.max(abs(residual), initial=0.0)
        if possibly(~(error <= _SOUND)):
            scaled, size = solution / self._allowed, len(system.kept)
            biases = take(primal, system.kept) * scaled[:size], dual * scaled[size:]
            noise = xp.max(abs(residual - factors.regularisation * scaled), initial=0.0)
            shares = select(error <= _SOUND, shares, rebalanced(shares, biases, noise))
        return _Attempt(factors, rhs, solution, error, shares)

    def corrector(self, aim: Any) -> tuple[Any, Any, Any]:
        """`dx`, the equalities' `dz`, and the inequalities' `values`.

        It overwrites the predictor's right-hand side, so call it once.
        """
        problem, system, first = self._problem, self._system, self._problem.equalities
        top = problem.bounds.add_forces(self._top, problem.numbers.signs, aim[self._rows :], subtract=True)
        bottom = xp.concatenate(
            [self._bottom[:first], self._bottom[first:] - aim[: self._rows] * self._ratios]
        )
        rhs = system.condense(self._factors, top, bottom)
        if possibly(~(self._error <= _CERTAIN)):
            solution = system.solve(self._factors, rhs, self._allowed)
        else:
            solution = system.approximate(self._factors, rhs)
        dx, dz, values = self._expanded(top, solution, aim[: self._rows])
        return dx, dz[:first], values

    def _expanded(self, top: Any, solution: Any, aim: Any) -> tuple[Any, Any, Any]:
        """`dx`, the rows' `dz`, and the inequalities' tangents after the step. `aim` is that of the rows."""
        problem, (dx, dz) = self._problem, self._system.expand(self._factors, top, solution)
        of_rows, of_bounds = (dz[problem.equalities :] - aim) * self._ratios, self._now.at.rows[len(dz) :]
        return dx, dz, problem.bounds.evaluate(problem.numbers.signs, dx, of_bounds, after=of_rows)


def _bound_terms(prices: Any, slacks: Any, values: Any) -> list[Any]:
    weights = prices / slacks
    return [weights, weights * values]


def _allowed(problem: Standard, now: Residuals, kept: np.ndarray, primal: Any) -> Any:
    """The residual that a linear solve may leave in each equation of the condensed system."""

    def share(residual: Any, floor: Any, sizes: Any) -> Any:
        residual = abs(residual)
        least = _INEXACT * 1e-3 * xp.max(residual, initial=0.0) + 1e-100
        return _INEXACT * xp.maximum(residual, floor) + ROUNDING * sizes + least

    (x, z, s), first = now.point, problem.equalities
    slacks, mu = s[: len(primal)], now.complementarity / max(problem.shape[0] - first, 1)
    if problem.has_recourse:  # an equality has no slack, but may be missed by what costs less than the gap
        gap = xp.minimum(now.complementarity / (abs(now.at.objective) + 1e-100), 1.0)
        missed = xp.minimum(
            mu / (abs(z[:first]) + 1e-100), _INEXACT * gap * (now.row_sizes[:first] + _INEXACT)
        )
        slacks = xp.concatenate([missed, slacks[first:]])
    x, dual, dual_sizes = (take(part, kept) for part in (x, now.dual, now.dual_sizes))
    return xp.concatenate([share(dual, mu / (abs(x) + 1), dual_sizes), share(primal, slacks, now.row_sizes)])


class _Trial(NamedTuple):
    length: Any
    rows: Any
    error: Any


def _line_search(problem: Standard, now: Residuals, move: Point, longest: Any) -> tuple[Point, Any]:
    """Shorten the step until the functions leave their tangents by no more than the gap.

    That error is returned too. Both are in the objective's units. The objective's own Hessian is in the step,
    so its part is not counted. Near a cone's apex no error costs much, but the slopes change as fast as
    elsewhere, so such a row must also stay near its tangent on its own scale.
    """
    (x, z, s), at = now.point, now.at
    change, slope = problem.jacobian.times(at.jacobian, move.x), xp.dot(at.gradient, move.x)
    primal, bend = at.rows + s, xp.maximum(xp.sum(move.x * problem.curve(at.hessian, move.x)), 0.0)
    noise = 5 * ROUNDING * (abs(at.objective) + now.priced_sizes + xp.sum(abs(x * at.gradient)))
    gap, infeasibility = now.complementarity, xp.sum(abs(z * primal))

    arc, bends = _arc(problem, x, move.x)
    cones = problem.cones[problem.is_curved[problem.cones]]
    sizes = take(now.row_sizes, cones)

    def shorter(last: _Trial, _: Any) -> tuple[_Trial, Any]:
        length = last.length * _BACKTRACK
        objective, rows = problem.evaluate(x + length * (move.x + length * arc))
        of_rows = xp.where(bends, abs(rows - at.rows - length * change), 0.0)
        turned = xp.any((sizes < _SMALL) & (take(of_rows, cones) > _TURN * sizes)) if len(cones) else False
        of_rows = xp.sum(xp.maximum(abs(z), abs(z + length * move.z)) * of_rows)
        of_objective = abs(objective - at.objective - length * slope)
        excess = of_rows + xp.maximum(of_objective - 0.9 * length * bend, 0.0)
        error = of_rows + xp.minimum(of_objective, abs(of_objective - length**2 * bend / 2))
        too_long = turned | ~(excess <= gap + length * infeasibility / 2 + noise)
        return _Trial(length, rows, error), ~too_long

    size, distance = (xp.max(abs(vector), initial=0.0) for vector in (x, move.x))
    longest = xp.minimum(longest, _FURTHEST * (1 + size) / (distance + 1e-300))
    first = _Trial(longest / _BACKTRACK, at.rows, 0 * gap)
    length, rows, error = until_done(shorter, first, _MOST_BACKTRACKS).state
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
    bounded = problem.bounds.gather(put(np.zeros(len(x), bool), u, True))
    return arc, problem.is_curved | np.append(
        put(np.zeros(len(problem.rows), bool), problem.cones, True), bounded
    )
