"""An irreducible infeasible subsystem of a form: rows that cannot hold together, though any fewer can.

The rows are relaxed by a common amount, which is minimised. With random units for the rows, the multipliers
of a linear problem are a vertex of Farkas' polyhedron, whose support is irreducible (Gleeson and Ryan, 1990).
Where kinks or curved terms take part, a deletion filter follows (Chinneck and Dravnieks, 1991).
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from jaxph._form.elastic import elastic, without_rows
from jaxph._form.form import Form, Kind
from jaxph._form.scaling import equilibrate
from jaxph._form.standard import Standard
from jaxph._interior.method import Method, Phase
from jaxph._kkt.structure import Structure
from jaxph._kkt.system import System
from jaxph._verdict.rule import MET

_SOLVED = 1e-6  # the error up to which a least violation is known
_MISSED = 1e-4  # a run that ends with a row this far off has found no point at all
_MOST_STEPS = 200
_SEVERAL = 8  # members, after which the time for the whole search is forecast


class UndecidedError(ValueError):
    """The method found neither a point that meets the rows nor a proof that there is none."""


class _Violation(NamedTuple):
    """The least common violation of some rows, in their units.

    Attributes:
        is_positive: Whether that is proved beyond the rounding of the data.
        is_solved: Whether `size` is known.
        prices, binding: By row of the form, the size of its multiplier and whether it is active.
        is_linear: Whether all inequalities are affine and were relaxed.
    """

    size: float
    is_positive: bool
    is_solved: bool
    prices: np.ndarray
    binding: np.ndarray
    is_linear: bool


class Search:
    """Args:
    rows: Those that may be members. The form's other rows define columns, or the domains of functions.
    rounding: The share of its terms by which a row may be missed.
    most: Numbers that the factors may have.
    deadline: By `time.monotonic`. `TimeoutError` is raised as soon as it is clear that it will be missed.
    """

    def __init__(self, form: Form, rows: np.ndarray, rounding: float, most: int, deadline: float) -> None:
        self._rows = rows[(form.offset[rows] > -np.inf) | (form.kinds[rows] == Kind.EQUAL)]
        self._form = without_rows(form, np.setdiff1d(rows, self._rows))
        self._rounding, self._most, self._deadline = rounding, most, deadline
        self._rng, self._units = np.random.default_rng(0), np.ones(len(form.kinds))

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """The members, and by how much each alone must be relaxed. There are none if the rows can hold."""
        form, rows = self._form, self._rows
        if not len(rows) or (hopeless := np.isinf(form.offset[rows])).any():
            members = rows[hopeless][:1] if len(rows) else rows
            return members, np.full(len(members), np.inf)
        standard = Standard(form, self._most)
        self._units[standard.empty] = standard.empty_terms == 0
        self._units[standard.rows] = 1 / equilibrate(standard).rows[: len(standard.rows)]
        self._units += form.terms
        first = self._violation(rows)
        if not (first.is_positive or first.is_solved):
            raise UndecidedError("the interior-point method could not tell whether the problem is feasible")
        if not first.is_positive:
            return rows[:0], np.zeros(0)
        members, found = self._support(rows, first)
        if found.is_linear and found.is_solved and found.binding[members].all():
            return members, found.size / found.prices[members]
        members = self._filter(members, found)
        return members, np.array([self._shortfall(members, row) for row in members])

    def _support(self, rows: np.ndarray, found: _Violation) -> tuple[np.ndarray, _Violation]:
        """Those of some conflicting rows that bind, with more by their prices if those are too few."""
        order = rows[np.lexsort((-(found.prices * self._units)[rows], ~found.binding[rows]))]
        count = max(int(found.binding[rows].sum()), 1)
        while count < len(rows):
            if (fewer := self._violation(order[:count])).is_positive:
                return self._support(order[:count], fewer)
            count *= 2
        return order, found

    def _filter(self, members: np.ndarray, found: _Violation) -> np.ndarray:
        """Drop each row that the conflict can do without. The cheapest go first, in runs that grow."""
        needed, untried, run = members[:0], members[np.argsort((found.prices * self._units)[members])], 1
        while len(untried):
            rest = np.concatenate([needed, untried[run:]])
            started = time.monotonic()
            if len(rest) and self._violation(rest).is_positive:
                untried, run = untried[run:], 2 * run
            elif run > 1:
                run //= 2
            else:
                needed, untried = np.append(needed, untried[0]), untried[1:]
                if len(needed) >= _SEVERAL:  # the rest are likely to be needed too, and each takes a solve
                    self._require_time(len(rest) * (time.monotonic() - started))
        return needed

    def _shortfall(self, members: np.ndarray, row: int) -> float:
        """Infinite where only the domain of the row's own function stands in the way."""
        return self._solve(members, np.array([row]), self._units[[row]]).size * self._units[row]

    def _violation(self, rows: np.ndarray) -> _Violation:
        return self._solve(rows, rows, self._units[rows] * self._rng.uniform(0.5, 1, len(rows)))

    def _require_time(self, seconds: float) -> None:
        if time.monotonic() + seconds >= self._deadline:
            raise TimeoutError

    def _solve(self, rows: np.ndarray, relaxed: np.ndarray, units: np.ndarray) -> _Violation:
        form = elastic(without_rows(self._form, np.setdiff1d(self._rows, rows)), relaxed, units)
        standard = Standard(form, self._most)
        structure, scales = Structure(standard, self._most, on_host=True), equilibrate(standard)
        problem = standard.scaled(*scales)
        self._require_time(structure.seconds)
        method = Method(problem, System(problem, structure))
        state = method.begin()
        while state.phase < Phase.ENDED and state.iterations < _MOST_STEPS:
            self._require_time(structure.seconds)
            state = method.run(state, state.iterations + 1)
        is_infeasible = state.infeasibility > 0
        (_, z, _), errors = (last := state.now if is_infeasible else state.best).point, last.errors
        mirrored = relaxed[self._form.kinds[relaxed] == Kind.EQUAL]
        origins = np.append(np.arange(len(self._units)), mirrored)[standard.rows]
        prices, binding = (
            np.bincount(origins, weights[: len(origins)], len(self._units))
            for weights in (abs(z) * scales.rows / scales.objective, 1.0 * (state.active & (z != 0)))
        )
        least = errors.bound - scales.objective - self._rounding * last.priced_sizes
        inequalities = standard.shape[0] - standard.equalities
        has_point = not is_infeasible and errors.primal < _MISSED
        return _Violation(
            errors.objective / scales.objective - 1 if has_point else np.inf,
            is_infeasible or (least > 0 and errors.dual <= _SOLVED * errors.objective),
            errors.relative() <= _SOLVED and errors.primal <= MET,
            prices,
            binding > 0,
            standard.is_linear and inequalities == len(relaxed) + len(mirrored) + 1,
        )
