"""From a point near the optimum to the optimum itself, by Newton's method on the active rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxph._base.arrays import segment_sum, select, take, while_loop, xp
from jaxph._form.standard import Standard
from jaxph._interior.regularisation import for_exact_solve, regularised_factors
from jaxph._interior.residuals import NEGLIGIBLE, ROUNDING, Point, Residuals, residuals
from jaxph._kkt.system import Factors, System

EXACT = 1e-12  # the relative error of a polished point
_SHARPER = 30.0  # the factor by which the barrier's weights are moved towards those of the active set
_INACTIVE = 1e30  # the weight of an inactive row of which nothing else is known
_FIRMEST = 1e-14  # the least weight of a bound, times the forces on its variable
_GUESSES, _NEWTON_STEPS = 3, 6  # of the active set, and on each
_NEAR, _GUESSED, _FAR_OFF = 1e-5, 1e-2, 1e3  # relative errors
_CANCELLED = 1e-9  # a number that falls to this share of itself is taken for zero


def active_factors(problem: Standard, system: System, now: Residuals, active: Any, shares: Any) -> Factors:
    """Of the Newton system with the active rows as equalities, and the others left out.

    The factors keep a trace of the barrier. Where the optimum is not unique, that makes the steps short.
    """
    _, z, s = now.point
    ratio = xp.where((z > 0) & (s > 0), s / xp.where(z > 0, z, 1.0), xp.where(active, 0.0, _INACTIVE))
    size = (abs(now.at.objective) + 1e-100) / max(len(z), 1)
    neutral = (now.row_sizes + s) ** 2 / size  # of a row that is as much active as not
    weights = xp.where(
        active, xp.minimum(ratio, neutral / _SHARPER) / _SHARPER, xp.maximum(ratio, neutral) * _SHARPER
    )
    return _factors(problem, system, now, active, weights, shares)


def factors_for(
    problem: Standard, system: System, now: Residuals, kept: Any, diagonal: Any, shares: Any
) -> Factors:
    """Of the Newton system with this diagonal in the rows that are `kept`, and the others left out."""
    factors = _factors(problem, system, now, kept, xp.where(kept, diagonal, _INACTIVE), shares)
    return factors._replace(diagonal=xp.where(kept, diagonal, 0.0))


def _factors(
    problem: Standard, system: System, now: Residuals, kept: Any, weights: Any, shares: Any
) -> Factors:
    """A bound's multiplier is what its variable misses it by over its weight, so no weight may be zero."""
    count = problem.shape[0]
    forces = take(now.dual_sizes, problem.bounded)
    floor = _FIRMEST / (forces + xp.sum(now.dual_sizes) / max(problem.shape[1], 1) + NEGLIGIBLE)
    weights = xp.maximum(weights, xp.concatenate([np.zeros(len(problem.rows)), floor]))
    factors = regularised_factors(problem, system, now, weights, for_exact_solve(system, shares))
    return factors._replace(jacobian=now.at.jacobian * kept[problem.jacobian.rows], diagonal=np.zeros(count))


def polish(
    problem: Standard, system: System, near: Residuals, active: Any, shares: Any
) -> tuple[Residuals, Any]:
    """The best point found, and its active rows. A wrong guess of those is corrected a few times."""
    is_less = problem.is_less

    def guess(carry: Any) -> Any:
        best, best_active, now, active, count, _ = carry
        start = now._replace(
            point=now.point._replace(s=near.point.s, z=xp.where(near.point.z > 0, near.point.z, now.point.z))
        )

        def attempt() -> Residuals:
            return _newton(
                problem, system, active_factors(problem, system, start, active, shares), now, active
            )

        found = attempt()
        if system.may_be_inaccurate and problem.is_quadratic and not count and _is_swamped(found, near):
            found = attempt() if system.order_by_weight() else found
        x, z, _ = found.point
        broken = is_less & ~active & (found.at.rows > ROUNDING * found.row_sizes)
        kept = Point(
            x,
            xp.where(is_less, xp.maximum(z, 0.0), z),
            xp.where(is_less, xp.maximum(-found.at.rows, 0.0), 0.0),
        )
        judged, following = residuals(problem, kept), (active | broken) & ~(is_less & (z < 0))
        better = judged.errors.relative(near.errors.objective) < best.errors.relative(near.errors.objective)
        better |= judged.errors.relative() <= EXACT
        best, best_active = select(better, (judged, active), (best, best_active))
        changed = xp.any(following != active) | (not problem.is_quadratic)
        changed |= better & (near.errors.relative() > _GUESSED)  # from so far, one solve may not be enough
        usable = xp.isfinite(judged.errors.relative(1.0))
        return (
            best,
            best_active,
            judged,
            following,
            count + 1,
            changed & usable & (judged.errors.relative() > EXACT),
        )

    first = (near, active, near, active, np.int64(0), np.True_)
    return while_loop(lambda carry: carry[5] & (carry[4] < _GUESSES), guess, first)[:2]


def _is_swamped(found: Residuals, near: Residuals) -> bool:
    """Whether a step from a good point went so far off that its factors, not its rows, must be at fault."""
    return near.errors.relative() < _NEAR and not found.errors.relative(near.errors.objective) < _FAR_OFF


def _newton(problem: Standard, system: System, factors: Factors, start: Residuals, active: Any) -> Residuals:
    """Steps with one matrix, for as long as they help. A variable is put exactly on an active bound."""
    size, bounds = problem.shape[1], slice(len(problem.rows), None)
    ends = -problem.numbers.offset[bounds] * problem.sides
    resting = segment_sum(1.0 * active[bounds], problem.bounded, size)
    rests = segment_sum(xp.where(active[bounds], ends, 0.0), problem.bounded, size) / xp.maximum(resting, 1.0)
    x0, z0, s = start.point
    worth = (abs(start.at.objective) + 1e-100) / max(len(z0), 1)
    floors = xp.concatenate([start.dual_sizes + worth / (abs(x0) + 1), start.row_sizes + s + 1e-6])

    lost_x = _CANCELLED * abs(x0) + ROUNDING / 16 * xp.sum(abs(x0)) / max(size, 1)
    lost_z = _CANCELLED * abs(z0)

    def equations(now: Residuals) -> tuple[Any, Any]:
        """The right-hand side, and the residual that counts as rounding."""
        rhs = -xp.concatenate([now.dual, xp.where(active, now.at.rows, 0.0)])
        return rhs, ROUNDING / 4 * (xp.concatenate([now.dual_sizes, now.row_sizes]) + 1e-2 * floors)

    def misfit(now: Residuals) -> Any:
        return xp.max(abs(xp.divide(*equations(now))), initial=0.0)

    def once(carry: Any) -> Any:
        now, old, count, _ = carry
        rhs, allowed = equations(now)
        move = system.solve(
            factors, rhs, allowed * xp.maximum(1.0, old * (1e-9 if problem.is_quadratic else 1e-4))
        )
        x, z = now.point.x + move[:size], xp.where(active, now.point.z + move[size:], 0.0)
        x, z = (xp.where(abs(new) <= lost, 0.0, new) for new, lost in ((x, lost_x), (z, lost_z)))
        found = residuals(problem, Point(xp.where(resting > 0, rests, x), z, s))
        new = misfit(found)
        return select((new < old) | (count == 0), found, now), new, count + 1, (new > 1) & (new < old / 4)

    now = residuals(problem, Point(x0, xp.where(active, z0, 0.0), s))
    first = (now, misfit(now), np.int64(0), np.True_)
    return while_loop(lambda carry: carry[3] & (carry[2] < _NEWTON_STEPS), once, first)[0]
