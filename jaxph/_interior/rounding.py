"""The decisions in float32, where rounding each to its nearest number would spoil the optimum.

That happens if an unstable state magnifies early errors, or if large terms cancel. The decisions whose
rounding matters most are then rounded first, and the others make up for it (Babai's nearest plane, 1986).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import possibly, put, repeat, segment_sum, select, take, xp
from jaxph._base.loops import until_done
from jaxph._form.standard import Standard
from jaxph._interior.residuals import Residuals, constraint_sizes
from jaxph._kkt.system import System

_COST, _VIOLATION = 1e-4, 1e-5  # what rounding may add to the objective and to a row, as shares of them
_HOPELESS = 1e-2  # nothing is tried if the rounding of the data is worth this share of the objective
_ENOUGH = 0.1  # the share of what is allowed at which the remaining decisions are rounded at once
_ALIKE = 0.7  # decisions are rounded together if they matter this much, beside the one that matters most
_MOST_ROUNDS = 60
_DEEPEST = 100  # the longest chain of definitions that is followed
_RIDGE, _FIXED, _REFINEMENTS = 1e-9, 1e60, 3


class _Iterate(NamedTuple):
    move: Any  # of all variables
    free: Any  # the decisions that are not rounded yet
    rounded: Any  # the move with those rounded too
    loss: Any  # of that


def rounding(problem: Standard, system: System, optimum: Residuals, wanted: Any) -> Any:
    """What to add to the decisions before they are rounded. It is zero if that would gain nothing."""
    (x, z, _), nothing = optimum.point, 0 * optimum.point.x
    if problem.eps <= np.finfo(np.float64).eps or not problem.is_decision.any():
        return nothing
    noise = problem.eps * xp.sqrt(xp.sum((z * constraint_sizes(problem, optimum)) ** 2))
    wanted &= noise + problem.eps**3 < _HOPELESS * abs(optimum.at.objective)
    if not possibly(wanted):
        return nothing
    model = _LocalModel(problem, system, optimum)
    nearest = model.rounded(nothing, problem.is_decision)
    worst = model.loss(nearest)
    if not possibly(wanted := wanted & (worst > 1)):
        return nothing
    gains = model.gains()

    def once(old: _Iterate, _: AnyArray) -> tuple[_Iterate, AnyArray]:
        matters = gains * abs(x + old.move) * old.free
        free = old.free & (matters < _ALIKE * xp.max(matters, initial=0.0))
        move = model.compensated(model.rounded(old.move, problem.is_decision & ~free), free)
        rounded = model.rounded(move, problem.is_decision)
        loss = model.loss(rounded)
        return _Iterate(move, free, rounded, loss), ~((loss > _ENOUGH) & xp.any(free))

    lower, upper = problem.box()
    free = problem.is_decision & (x > lower) & (x < upper)
    last = until_done(once, _Iterate(nothing, free, nearest, worst), _MOST_ROUNDS, ~(wanted & xp.any(free)))
    return select(wanted & (last.state.loss < worst), last.state.rounded * problem.is_decision, nothing)


class _LocalModel:
    """What a small move from the optimum costs, as a share of what is allowed."""

    def __init__(self, problem: Standard, system: System, optimum: Residuals) -> None:
        self._problem, self._system, self._optimum = problem, system, optimum
        self._allowed = _COST * abs(optimum.at.objective)
        self._rows, self._owners, own = problem.definitions
        self._defines = put(np.zeros(problem.shape[0], bool), self._rows, True)
        entries, rows = take(optimum.at.jacobian.rows, own), problem.jacobian.pattern.rows[own]
        self._pivots = segment_sum(entries, rows, problem.shape[0])[self._rows]
        self._tolerances = _VIOLATION * (constraint_sizes(problem, optimum) + 1e-2)

    def _changes(self, move: Any) -> Any:
        return self._problem.jacobian.times(self._optimum.at.jacobian, move)

    def rounded(self, move: Any, which: Any) -> Any:
        """With these decisions rounded. Variables that equalities define follow, by Jacobi iteration."""
        x = self._optimum.point.x
        spacing = self._problem.eps * xp.exp2(xp.floor(xp.log2(abs(x + move) + 1e-100)))
        move = xp.where(which, xp.round((x + move) / spacing) * spacing - x, move)

        def once(move: Any, _: Any) -> tuple[Any, Any]:
            old, change = take(move, self._owners), take(self._changes(move), self._rows) / self._pivots
            return put(move, self._owners, old - change), ~xp.any(abs(change) > 1e-6 * abs(old) + 1e-20)

        return until_done(once, move, _DEEPEST, np.bool_(not len(self._rows))).state

    def loss(self, move: Any) -> Any:
        """The rise of the objective or the worst violation, whichever is more of what is allowed."""
        problem, (_, z, s), hessian = self._problem, self._optimum.point, self._optimum.at.hessian
        changes = self._changes(move)
        cost = xp.dot(abs(z), abs(changes)) + abs(xp.sum(move * problem.curve(hessian, move))) / 2
        excess = xp.where(problem.is_less, changes - s, abs(changes)) / self._tolerances
        return xp.maximum(cost / self._allowed, xp.max(excess, initial=0.0))

    def _margins(self) -> Any:
        """How far each row can move before it alone uses up what is allowed."""
        _, z, s = self._optimum.point
        return s + xp.minimum(self._allowed / (abs(z) + 1e-100), self._tolerances)

    def gains(self) -> Any:
        """The effect of each variable on the rows and the objective, directly and through definitions."""
        problem, at, count = self._problem, self._optimum.at, self._problem.shape[0]
        weights = ~self._defines / self._margins() ** 2
        squares = problem.jacobian.times(at.jacobian.map(xp.square), weights, True)
        direct = xp.sqrt(squares + problem.curve(abs(at.hessian), np.ones(problem.shape[1])) / self._allowed)

        def once(gains: Any, _: Any) -> tuple[Any, Any]:
            old = take(gains, self._owners)
            weights = put(np.zeros(count), self._rows, old / abs(self._pivots))
            new = direct + problem.jacobian.times(at.jacobian.map(abs), weights, True)
            new = put(new, self._owners, take(new, self._owners) - old)
            return new, ~xp.any(abs(new - gains) > 1e-3 * new)

        return until_done(once, direct, _DEEPEST, np.bool_(not len(self._rows))).state

    def compensated(self, move: Any, free: Any) -> Any:
        """The least costly move that changes no decision but the `free` ones."""
        problem, at, (x, z, _) = self._problem, self._optimum.at, self._optimum.point
        diagonal = xp.where(self._defines, 0.0, self._margins() ** 2 / self._allowed)
        primal = xp.where(problem.is_decision & ~free, _FIXED, _RIDGE * self._allowed / (abs(x) + 1) ** 2)
        dual = _RIDGE * self._tolerances[: len(problem.rows)] ** 2 / self._allowed
        factors = self._system.factor(at, diagonal, primal, dual)

        def once(move: Any) -> Any:
            return move - self._system.approximate(factors, self._system.times(factors, move))

        return repeat(_REFINEMENTS, once, xp.concatenate([move, 0 * z]))[: len(x)]
