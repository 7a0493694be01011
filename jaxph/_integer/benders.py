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
from jaxph._integer.program import Point, Stated
from jaxph._integer.record import Incumbent, Record
from jaxph._integer.recourse import Recourse, Relaxed, Split

_LEAST_VIOLATION = 3 * highs.FEASIBILITY  # that the master responds to
_OF_TOLERANCE = 0.2  # the share that a cut's violation may take, and also the gap of an integer recourse
_OF_COSTS = (
    0.1  # the gap is relative to the value, or to this share of the mean absolute cost if that is more
)
# Estimates in seconds, so that the search is the same on every machine.
_SECONDS = (2e-4, 4e-8, 5e-10)  # for a solve of the master, a number in it, and a number in the kept cuts
_LEAST_SECONDS, _EXTENSIVE, _IF_INTEGER = 0.3, 1.3e-7, 30  # the last is a factor for integer recourse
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

    def __init__(
        self, stated: Stated, parts: Split, envelope: Envelope, probabilities: np.ndarray, record: Record
    ) -> None:
        self._stated, self._parts, self._envelope, self._record = stated, parts, envelope, record
        self._probabilities = probabilities
        self.first = parts.first._replace(cost=envelope.total * parts.first.cost)
        self.master, self.recourse = Master(self.first), Recourse(parts, record.stopping)
        self._optimality = OptimalityCuts(envelope, self.recourse.count, parts.linking)
        self._feasibility = FeasibilityCuts(parts.shared)
        self._visits: dict[bytes, _Visit] = {}
        self.unit = stated.unit

    def tolerance(self, value: float, share: float = 0.0) -> float:
        """What is negligible in a value like this one: a part of the solve's tolerance, or `share` of it."""
        size = min(abs(value), abs(self._record.value) / self.unit) if np.isfinite(value) else 0
        return max(max(_OF_TOLERANCE * self._record.tol, share) * size, _LEAST_VIOLATION)

    def is_overdue(self) -> bool:
        """Whether the master has taken about as long as HiGHS would on the extensive form.

        That is so with few scenarios and a hard first stage, where HiGHS's own cuts and heuristics do better.
        """
        counts = self.master.solves, self.master.numbers_read, self._optimality.numbers_read
        size = self.recourse.size + self._parts.costs.nnz
        allowed = (_LEAST_SECONDS + _EXTENSIVE * size**1.5) * (
            _IF_INTEGER if self.recourse.is_integer.any() else 1
        )
        return bool(np.dot(counts, _SECONDS) > allowed)

    def separate(self, at: Optimum, violation: float) -> bool:
        """Give the master a kept cut that its optimum breaks, by `violation` if it is of the risk."""
        if cuts := self._feasibility.broken(at.x):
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
        """Solve the scenarios' linear programs, and keep their cuts. Gives their sum too, or else `None`."""
        if not isinstance(found := self.recourse.relaxed(x), Relaxed):
            self._feasibility.add(found)
            return None
        slopes = self.recourse.slopes(found.duals)
        self._optimality.add(cuts := np.column_stack([slopes, found.costs - slopes @ x]), x)
        return found, self._envelope(found.costs) @ cuts

    def visit(self, at: Optimum) -> Generator[None, None, bool]:
        """Solve scenarios at an optimum that is whole. Gives whether to solve the master again."""
        x = np.where(self.first.integer, np.round(at.x), at.x) + 0.0
        if (known := self._visits.get(key := x[self._parts.linking].tobytes())) is None:
            if (found := self.relax(x)) is None:
                return self.separate(at, np.inf)
            (costs, y, _), cut = found
            integers = np.round(y[:, self.recourse.is_integer]).astype(np.float32)
            known = self._visits[key] = _Visit(
                cut, costs, costs.copy(), integers, self.recourse.fractional(y)
            )
        violation = self.tolerance(at.value)
        self._offer(x, known)
        if self._added(known.cut, at, violation) or self._single_out(x, known, at, violation):
            return True
        if not known.pending.any():
            return False
        yield from self._solve_integers(x, known)
        return True

    def finish(self, at: Optimum) -> Generator[None, None, None]:
        """Solve all scenarios at an optimum that is whole, which gives a policy if they are feasible."""
        yield from self.visit(at)
        x = np.where(self.first.integer, np.round(at.x), at.x) + 0.0
        known = self._visits.get(x[self._parts.linking].tobytes())
        while known is not None and known.pending.any():
            yield from self._solve_integers(x, known)

    def _solve_integers(self, x: np.ndarray, known: _Visit) -> Generator[None, None, None]:
        """Of the scenarios that weigh most. Their bounds may rule `x` out without the others."""
        pending, weights = np.flatnonzero(known.pending), self._envelope(known.bounds)
        count = max(self.recourse.count // _BATCHES, 2 * self.recourse.workers)
        chosen = pending[np.argsort(-weights[pending], kind="stable")[:count]]
        gap = self.tolerance(self.first.cost @ x + weights @ known.bounds) / max(self._envelope.total, 1)
        bounds, known.costs[chosen], known.integers[chosen] = yield from self.recourse.exact(x, chosen, gap)
        known.bounds[chosen] = np.maximum(known.bounds[chosen], bounds)
        known.pending[chosen if np.isfinite(bounds).all() else pending] = False
        self._offer(x, known)

    def _single_out(self, x: np.ndarray, known: _Visit, at: Optimum, violation: float) -> bool:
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
            early, _, late, *_ = self._parts.places
            z, integer = np.zeros(len(self._stated.columns)), self._stated.program.integer
            z[early], z[late[self._parts.second.integer]] = x, known.integers.ravel()
            size, point = (
                max(abs(value), _OF_COSTS * self._probabilities @ abs(costs)),
                functools.partial(self._point, x, known),
            )
            self._record.offer(Incumbent(value, size, z[integer], functools.cache(point)))

    def _point(self, x: np.ndarray, known: _Visit) -> Point:
        """With the integers fixed, and all else that the scenarios read."""
        stated, held = self._stated, self._parts.linking | self.first.integer
        found = self.recourse.relaxed(x, known.integers if known.integers.size else None)
        first = highs.load(self.first.fixed(held, x[held]))
        if not isinstance(found, Relaxed) or (len(x) and highs.solved(first) != highs.OPTIMAL):
            raise UndecidedError
        early, upper, late, own, of_costs = self._parts.places
        z, duals, by_term = 0 * stated.columns, 0 * stated.rows, self._envelope.by_term(found.costs)
        weights, solution = np.sum(by_term, axis=0), first.getSolution()
        if len(x):
            z[early], duals[upper] = solution.col_value, solution.row_dual
        z[late], duals[own] = found.y.ravel(), (weights[:, None] * found.duals).ravel()
        duals[of_costs] = -weights * stated.rows[-1] / stated.unit
        return Point(stated, z, duals, by_term)
