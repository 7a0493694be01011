"""From a point near the optimum to the optimum itself, by Newton's method on the active rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import possibly, select, take, while_loop, xp
from jaxph._form.bounds import Entries
from jaxph._form.standard import Standard
from jaxph._interior.regularisation import for_exact_solve, ridges
from jaxph._interior.residuals import NEGLIGIBLE, ROUNDING, Point, Residuals, constraint_sizes, residuals
from jaxph._kkt.system import Factors, System

EXACT = 1e-12  # the relative error of a polished point
_SHARPER = 30.0  # the factor by which the barrier's weights are moved towards those of the active set
_INACTIVE = 1e30  # the weight of an inactive row of which nothing else is known
_FIRMEST = 1e-14  # the least weight of a bound, times the forces on its variable
_GUESSES, _NEWTON_STEPS = 3, 6  # of the active set, and on each
_FEW_WRONG = 16  # constraints in a guess that is worth correcting
_NEAR, _GUESSED, _FAR_OFF = 1e-5, 1e-2, 1e3  # relative errors
_CANCELLED = 1e-9  # a number that falls to this share of itself is taken for zero


def active_factors(problem: Standard, system: System, now: Residuals, active: Any, shares: Any) -> Factors:
    """Of the Newton system with the active rows as equalities, and the others left out.

    The factors keep a trace of the barrier. Where the optimum is not unique, that makes the steps short.
    """
    _, z, s = now.point
    ratio = xp.where((z > 0) & (s > 0), s / xp.where(z > 0, z, 1.0), xp.where(active, 0.0, _INACTIVE))
    size = (abs(now.at.objective) + 1e-100) / max(len(z), 1)
    neutral = (constraint_sizes(problem, now) + s) ** 2 / size  # of a row that is as much active as not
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
    forces = problem.bounds.gather(now.dual_sizes)
    floor = _FIRMEST / (forces + xp.sum(now.dual_sizes) / max(problem.shape[1], 1) + NEGLIGIBLE)
    weights = xp.maximum(weights, xp.concatenate([np.zeros(len(problem.rows)), floor]))
    factors = system.factor(now.at, weights, *ridges(problem, now, for_exact_solve(system, shares)))
    (entries, signs), rows = now.at.jacobian, problem.jacobian.pattern.rows
    jacobian = Entries(entries * take(kept, rows), signs * kept[len(problem.rows) :])
    return factors._replace(jacobian=jacobian, diagonal=np.zeros(count))


class _Guess(NamedTuple):
    best: Residuals
    best_active: Any
    last: Residuals
    active: Any  # for the next try
    count: Any
    going: Any


def polish(
    problem: Standard, system: System, near: Residuals, active: Any, shares: Any
) -> tuple[Residuals, Any]:
    """The best point found, and its active constraints. A wrong guess of those is corrected a few times."""
    is_less, objective = problem.is_less, near.errors.objective

    def guess(old: _Guess) -> _Guess:
        now, active = old.last, old.active
        point = now.point._replace(s=near.point.s, z=xp.where(near.point.z > 0, near.point.z, now.point.z))
        start = now._replace(point=point, complementarity=xp.dot(point.s, point.z))

        def attempt() -> Residuals:
            factors = active_factors(problem, system, start, active, shares)
            return _newton(problem, system, factors, now, active)

        found, condensed = attempt(), system.condensed
        if (
            condensed.may_be_inaccurate
            and problem.is_quadratic
            and not old.count
            and _is_swamped(found, near)
        ):
            found = attempt() if condensed.order_by_weight() else found
        x, z, _ = found.point
        broken = is_less & ~active & (found.at.rows > ROUNDING * constraint_sizes(problem, found))
        negative = is_less & (z < 0)
        point = Point(x, xp.where(negative, 0.0, z), xp.maximum(-found.at.rows, 0.0) * is_less)
        judged = found._replace(point=point, complementarity=xp.dot(point.s, point.z))
        if possibly(xp.any(negative)):
            judged = residuals(problem, point)
        error, wrong = judged.errors.relative(), xp.sum(broken | negative)
        better = (judged.errors.relative(objective) < old.best.errors.relative(objective)) | (error <= EXACT)
        going = (wrong > 0) | (not problem.is_quadratic)
        going |= better & (near.errors.relative() > _GUESSED)  # from so far, one solve may not be enough
        going &= xp.isfinite(judged.errors.relative(1.0)) & (error > EXACT) & (old.count + 1 < _GUESSES)
        # Without curvature, many corrections at once lead further off.
        going &= (wrong <= _FEW_WRONG) | (problem.is_quadratic and not problem.is_linear)
        best = select(better, (judged, active), (old.best, old.best_active))
        return _Guess(*best, judged, (active | broken) & ~negative, old.count + 1, going)

    first = _Guess(near, active, near, active, np.int64(0), np.True_)
    return while_loop(lambda now: now.going, guess, first)[:2]


def _is_swamped(found: Residuals, near: Residuals) -> bool:
    """Whether a step from a good point went so far off that its factors, not its rows, must be at fault."""
    return near.errors.relative() < _NEAR and not found.errors.relative(near.errors.objective) < _FAR_OFF


def _newton(problem: Standard, system: System, factors: Factors, start: Residuals, active: Any) -> Residuals:
    """Steps with one matrix, for as long as they help. A variable is put exactly on an active bound."""
    size, bounds = problem.shape[1], slice(len(problem.rows), None)
    ends = -problem.numbers.offset[bounds] * problem.bounds.sides
    resting = problem.bounds.scatter(np.zeros(size), 1.0 * active[bounds])
    rests = problem.bounds.scatter(np.zeros(size), xp.where(active[bounds], ends, 0.0)) / xp.maximum(
        resting, 1.0
    )
    x0, z0, s = start.point
    worth = (abs(start.at.objective) + 1e-100) / max(len(z0), 1)
    floors = xp.concatenate(
        [start.dual_sizes + worth / (abs(x0) + 1), constraint_sizes(problem, start) + s + 1e-6]
    )

    lost_x = _CANCELLED * abs(x0) + ROUNDING / 16 * xp.sum(abs(x0)) / max(size, 1)
    lost_z = _CANCELLED * abs(z0)

    def equations(now: Residuals) -> tuple[Any, Any]:
        """The right-hand side, and the residual that counts as rounding."""
        rhs = -xp.concatenate([now.dual, xp.where(active, now.at.rows, 0.0)])
        return rhs, ROUNDING / 4 * (
            xp.concatenate([now.dual_sizes, constraint_sizes(problem, now)]) + 1e-2 * floors
        )

    def with_equations(now: Residuals, count: Any, going: Any) -> _Iterate:
        rhs, allowed = equations(now)
        return _Iterate(now, rhs, allowed, xp.max(abs(rhs) / allowed, initial=0.0), count, going)

    def once(old: _Iterate) -> _Iterate:
        reduction = 1e-9 if problem.is_quadratic else 1e-4
        move = system.solve(factors, old.rhs, old.allowed * xp.maximum(1.0, old.misfit * reduction))
        x, z = old.now.point.x + move[:size], xp.where(active, old.now.point.z + move[size:], 0.0)
        x, z = (xp.where(abs(new) <= lost, 0.0, new) for new, lost in ((x, lost_x), (z, lost_z)))
        found = residuals(problem, Point(xp.where(resting > 0, rests, x), z, s))
        new = with_equations(found, old.count + 1, np.True_)
        going = (new.misfit > 1) & (new.misfit < old.misfit / 4) & (new.count < _NEWTON_STEPS)
        return select((new.misfit < old.misfit) | (old.count == 0), new, old)._replace(going=going)

    now = residuals(problem, Point(x0, xp.where(active, z0, 0.0), s))
    return while_loop(lambda last: last.going, once, with_equations(now, np.int64(0), np.True_)).now


class _Iterate(NamedTuple):
    now: Residuals
    rhs: Any
    allowed: Any
    misfit: Any  # the largest residual over what is allowed
    count: Any
    going: Any
