"""Benders decomposition: the cuts that the scenarios give at a first stage, and its policy."""

from __future__ import annotations

import functools
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from jaxph._integer import highs
from jaxph._integer.cuts import FeasibilityCuts, OptimalityCuts
from jaxph._integer.envelope import Envelope
from jaxph._integer.highs import UndecidedError
from jaxph._integer.master import Master, Optimum
from jaxph._integer.program import Point, Scaled
from jaxph._integer.record import Incumbent, Record
from jaxph._integer.recourse import Recourse, Relaxed, Split

_LEAST_VIOLATION = 3 * highs.FEASIBILITY  # that the master responds to
_OF_TOLERANCE = 0.2  # the share that a cut's violation may take, and also the gap of an integer recourse
_OF_COSTS = (
    0.1  # the gap is relative to the value, or to this share of the mean absolute cost if that is more
)
# Estimates in seconds, so that the search is the same on every machine.
_PER_SOLVE, _PER_NUMBER, _PER_KEPT_NUMBER = 2e-4, 4e-8, 5e-10  # of the master, and of the cuts outside it
_LEAST_SECONDS, _EXTENSIVE = 0.3, 1.3e-7  # for the extensive form; the second times its size to the power 1.5
_INTEGER_RECOURSE = 30  # the factor by which that takes longer
_BATCHES = 10  # in which the integer programs of one first stage are solved


@dataclass
class _Visit:
    """What is known of the recourse at one first stage. All but `cut` is by scenario."""

    cut: np.ndarray  # of the relaxations' risk
    bounds: np.ndarray
    costs: np.ndarray  # of the best recourse that was found
    integers: np.ndarray
    pending: np.ndarray  # whether its integer program is still to be solved


def can_decompose(parts: Split) -> bool:
    """Integer recourse may read only the first stage's binaries, whose values a cut can single out."""
    first = parts.first
    is_binary = first.upper - first.lower <= first.integer
    return not parts.second.integer.any() or bool(is_binary[parts.linking].all())


class Benders:
    """The master problem and its cuts. Values are in the program's units."""

    def __init__(self, scaled: Scaled, parts: Split, envelope: Envelope, record: Record) -> None:
        self._scaled, self._parts, self._envelope, self._record = scaled, parts, envelope, record
        self.first = parts.first._replace(cost=envelope.total * parts.first.cost)
        self.master, self.recourse = Master(self.first), Recourse(parts, record.stopping)
        self._optimality = OptimalityCuts(envelope, self.recourse.count, parts.linking)
        self._feasibility = FeasibilityCuts(parts.shared)
        self._visits: dict[bytes, _Visit] = {}
        self.unit = scaled.unit

    def tolerance(self, value: float, share: float = 0.0) -> float:
        """What is negligible in a value like this one: a part of the solve's tolerance, or `share` of it."""
        size = min(abs(value), abs(self._record.value) / self.unit) if np.isfinite(value) else 0
        return max(max(_OF_TOLERANCE * self._record.tol, share) * size, _LEAST_VIOLATION)

    def is_overdue(self) -> bool:
        """Whether the master has taken about as long as HiGHS would on the extensive form.

        That is so with few scenarios and a hard first stage, where HiGHS's own cuts and heuristics do better.
        """
        taken = _PER_SOLVE * self.master.solves + _PER_NUMBER * self.master.numbers_read
        taken += _PER_KEPT_NUMBER * self._optimality.numbers_read
        size = self.recourse.size + self._parts.costs.nnz
        factor = _INTEGER_RECOURSE if self.recourse.is_integer.any() else 1
        return bool(taken > factor * (_LEAST_SECONDS + _EXTENSIVE * size**1.5))

    def separate(self, at: Optimum, violation: float) -> bool:
        """Add kept cuts that the optimum violates to the master. Gives whether there were any."""
        if cuts := self._feasibility.violated(at.x):
            for cut in cuts:
                self.master.add(cut, False)
            return True
        return self._added(self._optimality.highest(at.x), at, violation)

    def _added(self, cut: np.ndarray | None, at: Optimum, violation: float) -> bool:
        if cut is None or cut[:-1] @ at.x + cut[-1] <= at.risk + violation:
            return False
        self.master.add(cut, True)
        return True

    def relax(self, x: np.ndarray) -> tuple[Relaxed, np.ndarray] | None:
        """Solve the scenarios' linear programs. Gives them and their summed cut, unless one is infeasible."""
        if not isinstance(found := self.recourse.relaxed(x), Relaxed):
            self._feasibility.add(found)
            return None
        slopes = self.recourse.slopes(found.duals)
        self._optimality.add(cuts := np.column_stack([slopes, found.costs - slopes @ x]), x)
        return found, self._envelope(found.costs) @ cuts

    def _rounded(self, at: Optimum) -> np.ndarray:
        return np.where(self.first.integer, np.round(at.x), at.x) + 0.0  # with no negative zero

    def visit(self, at: Optimum) -> Generator[None, None, bool]:
        """Solve scenarios at an optimum that is whole. Gives whether to solve the master again."""
        x = self._rounded(at)
        if (known := self._visits.get(key := x[self._parts.linking].tobytes())) is None:
            if (found := self.relax(x)) is None:
                return self.separate(at, np.inf)
            (costs, y, _), cut = found
            integers = np.round(y[:, self.recourse.is_integer])
            known = self._visits[key] = _Visit(
                cut, costs, costs.copy(), integers, self.recourse.fractional(y)
            )
        violation = self.tolerance(at.value)
        self._offer(x, known)
        if self._added(known.cut, at, violation) or self._add_integer_cut(x, known, at, violation):
            return True
        if not known.pending.any():
            return False
        yield from self._solve_integers(x, known)
        return True

    def finish(self, at: Optimum) -> Generator[None, None, None]:
        """Solve all scenarios at an optimum that is whole, which gives a policy if they are feasible."""
        yield from self.visit(at)
        x = self._rounded(at)
        known = self._visits.get(x[self._parts.linking].tobytes())
        while known is not None and known.pending.any():
            yield from self._solve_integers(x, known)

    def _solve_integers(self, x: np.ndarray, known: _Visit) -> Generator[None, None, None]:
        """Solve the pending integer programs of greatest risk weight, whose bounds may rule `x` out."""
        pending, weights = np.flatnonzero(known.pending), self._envelope(known.bounds)
        count = max(self.recourse.count // _BATCHES, 2 * self.recourse.workers)
        chosen = pending[np.argsort(-weights[pending], kind="stable")[:count]]
        gap = self.tolerance(self.first.cost @ x + weights @ known.bounds) / max(self._envelope.total, 1)
        bounds, known.costs[chosen], known.integers[chosen] = yield from self.recourse.exact(x, chosen, gap)
        known.bounds[chosen] = np.maximum(known.bounds[chosen], bounds)
        known.pending[chosen if np.isfinite(bounds).all() else pending] = False
        self._offer(x, known)

    def _add_integer_cut(self, x: np.ndarray, known: _Visit, at: Optimum, violation: float) -> bool:
        """The integer L-shaped cut of Laporte and Louveaux (1993), on top of the relaxations' cut."""
        if not self.recourse.is_integer.any():
            return False
        slope = (
            self._parts.linking
            * (self.first.upper > self.first.lower)
            * np.where(x > self.first.lower, 1, -1)
        )
        is_here = np.append(slope, 1 - slope @ x)  # 1 at `x`, and at most 0 at the other binaries
        if not np.isfinite(known.bounds).all():
            self._feasibility.add([is_here])
            return self.separate(at, np.inf)
        rise = self._envelope(known.bounds) @ known.bounds - known.cut @ np.append(x, 1)
        return self._added(known.cut + rise * is_here, at, violation)

    def _offer(self, x: np.ndarray, known: _Visit) -> None:
        if known.pending.any() or not np.isfinite(known.costs).all():
            return
        costs = self.unit * (known.costs + self._parts.first.cost @ x)
        if (value := self._envelope(costs) @ costs) < self._record.value:
            places = self._parts.places
            z, integer = np.zeros(len(self._scaled.columns)), self._scaled.program.integer
            z[places.first_columns], z[places.second_columns[self._parts.second.integer]] = (
                x,
                known.integers.ravel(),
            )
            size, point = (
                max(abs(value), _OF_COSTS * self._envelope.probabilities @ abs(costs)),
                functools.partial(self._point, x, known),
            )
            self._record.offer(Incumbent(value, size, z[integer], functools.cache(point)))

    def _point(self, x: np.ndarray, known: _Visit) -> Point:
        """The primal and dual solution, with the integers and the linking variables fixed."""
        scaled, held = self._scaled, self._parts.linking | self.first.integer
        found = self.recourse.relaxed(x, known.integers if known.integers.size else None)
        first = highs.load(self.first.fixed(held, x[held]))
        if not isinstance(found, Relaxed) or (len(x) and highs.solve_lp(first) != highs.OPTIMAL):
            raise UndecidedError
        places = self._parts.places
        z, duals, by_term = 0 * scaled.columns, 0 * scaled.rows, self._envelope.by_term(found.costs)
        weights, solution = np.sum(by_term, axis=0), first.getSolution()
        if len(x):
            z[places.first_columns], duals[places.first_rows] = solution.col_value, solution.row_dual
        z[places.second_columns] = found.y.ravel()
        duals[places.second_rows] = (weights[:, None] * found.duals).ravel()
        duals[places.cost_rows] = -weights * scaled.rows[-1] / scaled.unit
        return Point(scaled, z, duals, by_term)
