"""Reductions of a linear form, and the way back for values and multipliers.

Rows and columns keep their numbers: a row that is dropped becomes `-inf <= 0`, and a column is fixed.
Each reduction is applied to the whole matrix at once, in rounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxph._base.arrays import Pattern, ranges
from jaxph._base.numerics import scattered
from jaxph._form.form import Form, Kind

_MOST_ROUNDS = 12
_WORTH_A_ROUND, _WORTHWHILE = 0.01, 0.05  # shares of the rows that must go, in a round and in all
_ROUNDING = 1e-14  # of a sum, as a share of its terms
_STEEPEST = 1e3  # the ratio of two coefficients, up to which one variable may stand for the other

#: Mends the columns' values and the rows' multipliers in place.
Undo = Callable[[np.ndarray, np.ndarray], None]


class Presolved(NamedTuple):
    form: Form
    steps: list[Undo]  # the way back takes the last one first


class _InfeasibleError(Exception):
    """The method then runs on the form as it is, and finds a certificate in the user's own rows."""


def presolve(form: Form, live: np.ndarray) -> Presolved | None:
    """`None` if there is little to gain. `live` marks the rows that count."""
    try:
        program = _Program(form, live)
        first = left = program.open.sum()
        for number in range(_MOST_ROUNDS):
            program.bound_by_singletons()
            program.fix_forced()
            program.substitute_doubletons()
            if not number:
                program.drop_repeats()
            before, left = left, program.open.sum()
            if before - left <= _WORTH_A_ROUND * first:
                break
    except _InfeasibleError:
        return None
    return Presolved(program.as_form(), program.steps) if first - left > _WORTHWHILE * first else None


class _Program:
    """Row 0 of `matrix` is the objective. The others have entries only while they are `open`."""

    def __init__(self, form: Form, live: np.ndarray) -> None:
        self._form, pattern = form, form.pattern
        self.open = live & (form.kinds != Kind.OBJECTIVE) & (form.offset > -np.inf)
        self.equal = form.kinds == Kind.EQUAL
        self.offset, self.terms = form.offset.copy(), form.terms.copy()
        self.lower, self.upper = form.lower.copy(), form.upper.copy()
        self.matrix = sparse.csr_array((form.values, (pattern.rows, pattern.columns)), pattern.shape)
        self.steps: list[Undo] = []
        self._close(np.zeros(0, np.int64))

    def _close(self, rows: np.ndarray) -> None:
        """Drop these rows, move fixed columns into the offsets, and drop the rows that are then empty."""
        self.open[rows] = False
        matrix, fixed = self.matrix, self.lower == self.upper
        gone = fixed[matrix.indices]
        if (values := np.where(fixed, self.lower, 0.0))[matrix.indices[gone]].any():
            self.offset += matrix @ values
            self.terms += abs(matrix) @ abs(values)
        gone |= np.repeat(~self.open & (self._form.kinds != Kind.OBJECTIVE), np.diff(matrix.indptr))
        matrix.data[gone] = 0.0
        matrix.eliminate_zeros()
        empty = self.open & (np.diff(matrix.indptr) == 0)
        if np.any(empty & (np.where(self.equal, abs(self.offset), self.offset) > _ROUNDING * self.terms)):
            raise _InfeasibleError
        self.open &= ~empty

    def _with_entries(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The open rows that have so many, and where each one's begin."""
        rows = np.flatnonzero(self.open & (np.diff(self.matrix.indptr) == count))
        return rows, self.matrix.indptr[rows]

    def _reduced_costs(self, columns: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Of these columns, as a function of the multipliers."""
        part = self.matrix[:, columns].T
        return lambda prices: part @ prices

    def _tighten(
        self, rows: np.ndarray, columns: np.ndarray, slopes: np.ndarray, low: Any, high: Any
    ) -> Undo:
        """Bounds that rows imply for columns with these `slopes`. A row that binds takes the price."""
        sources = []
        for sign, bounds, ends in ((1.0, self.lower, low), (-1.0, self.upper, high)):
            tighter = np.flatnonzero(sign * ends > sign * bounds[columns])
            (np.maximum if sign > 0 else np.minimum).at(bounds, columns[tighter], ends[tighter])
            tightest = tighter[ends[tighter] == bounds[columns[tighter]]]
            sources.append(tightest[np.unique(columns[tightest], return_index=True)[1]])
        lower, upper = self.lower[columns], self.upper[columns]
        if np.any(lower - upper > _ROUNDING * (abs(lower) + abs(upper))) or np.isnan(upper - lower).any():
            raise _InfeasibleError
        met = np.isfinite(upper - lower) & (upper - lower <= _ROUNDING * (abs(lower) + abs(upper)))
        self.upper[columns[met]] = lower[met]
        chosen, signs = np.concatenate(sources), np.repeat([1.0, -1.0], list(map(len, sources)))
        reduced_costs, rows, slopes = self._reduced_costs(columns[chosen]), rows[chosen], slopes[chosen]

        def undo(values: np.ndarray, prices: np.ndarray) -> None:
            np.add.at(prices, rows, -signs * np.maximum(signs * reduced_costs(prices), 0.0) / slopes)

        return undo

    def bound_by_singletons(self) -> None:
        """A row with one entry is a bound, or fixes its variable."""
        rows, at = self._with_entries(1)
        if len(rows):
            slopes, equal = self.matrix.data[at], self.equal[rows]
            ends = -self.offset[rows] / slopes
            low = np.where(equal | (slopes < 0), ends, -np.inf)
            high = np.where(equal | (slopes > 0), ends, np.inf)
            self.steps.append(self._tighten(rows, self.matrix.indices[at], slopes, low, high))
            self._close(rows)

    def fix_forced(self) -> None:
        """A row that only the bounds' most favourable values meet fixes them. One that they all meet goes."""
        for sign in (1.0, -1.0):
            (least, terms), kinds = self._least(sign), self.open & (self.equal | (sign > 0))
            if np.any(kinds & (least > _ROUNDING * terms)):
                raise _InfeasibleError
            if sign < 0:
                self._close(np.flatnonzero(self.open & ~self.equal & (least >= 0)))
            if len(rows := np.flatnonzero(kinds & np.isfinite(least) & (least >= -_ROUNDING * terms))):
                self._force(rows, sign)

    def _least(self, sign: float) -> tuple[np.ndarray, np.ndarray]:
        """The least value of `sign` times each row within the bounds, and the size of its terms."""
        matrix = self.matrix
        slopes = sign * matrix.data
        products = slopes * np.where(slopes > 0, self.lower[matrix.indices], self.upper[matrix.indices])
        ones, parts = np.ones(matrix.shape[1]), (products, abs(products))
        total, terms = (
            sparse.csr_array((v, matrix.indices, matrix.indptr), matrix.shape) @ ones for v in parts
        )
        return total + sign * self.offset, terms + self.terms

    def _force(self, rows: np.ndarray, sign: float) -> None:
        at, owners = ranges(self.matrix.indptr[rows], np.diff(self.matrix.indptr)[rows])
        columns, slopes = self.matrix.indices[at], sign * self.matrix.data[at]
        ends = np.where(slopes > 0, self.lower[columns], self.upper[columns])
        self.lower[columns] = ends
        self.upper[columns] = self.lower[columns]
        if np.any(self.lower[columns] != ends):
            raise _InfeasibleError
        reduced_costs = self._reduced_costs(columns)

        def undo(values: np.ndarray, prices: np.ndarray) -> None:
            needed = np.zeros(len(rows))
            np.maximum.at(needed, owners, -reduced_costs(prices) / slopes)
            prices[rows] = sign * needed

        self.steps.append(undo)
        self._close(rows)

    def substitute_doubletons(self) -> None:
        """An equality of two variables puts the earlier one in the place of the later."""
        rows, late, early = self._doubletons()
        if not len(rows):
            return
        matrix, size = self.matrix, self.matrix.shape[1]
        gone, kept = matrix.indices[late], matrix.indices[early]
        pivots, others = matrix.data[late], matrix.data[early]
        factors, shifts = -others / pivots, -self.offset[rows] / pivots
        ends = (self.lower[gone], self.upper[gone])
        low, high = np.sort([(end - shifts) / factors for end in ends], axis=0)
        reprice, reduced_costs = self._tighten(rows, kept, others, low, high), self._reduced_costs(gone)

        def undo(values: np.ndarray, prices: np.ndarray) -> None:
            found, noise = factors * values[kept] + shifts, abs(factors * values[kept]) + abs(shifts)
            for end in ends:
                found = np.where(abs(found - end) <= _ROUNDING / 8 * noise, end, found)
            values[gone] = found
            prices[rows] = -reduced_costs(prices) / pivots
            reprice(values, prices)

        self.steps.append(undo)
        replaced, sizes = matrix[:, gone], self.terms[rows] / abs(pivots)
        self.offset += replaced @ shifts
        self.terms += abs(replaced) @ sizes
        added = replaced @ sparse.csr_array((factors, (np.arange(len(rows)), kept)), (len(rows), size))
        total = matrix + added
        self.matrix = total.multiply(abs(total) > _ROUNDING * abs(added)).tocsr()
        self.lower[gone] = self.upper[gone] = 0.0
        self._close(rows)

    def _doubletons(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows whose substitutions do not touch, with the entries of the variable that goes and the other."""
        (rows, first), places, matrix = self._with_entries(2), self._form.columns, self.matrix
        rows, first = rows[self.equal[rows]], first[self.equal[rows]]
        # All that decides is the same in the nodes of a level, which thus keep one pattern.
        a, b = (places.level[matrix.indices[first + k]] for k in (0, 1))
        late, early = first + (b >= a), first + (b < a)
        ratios = abs(matrix.data[late] / matrix.data[early])
        usable = np.maximum(a, b) == self._form.rows.level[rows]
        usable &= abs(np.log(ratios)) <= np.log(_STEEPEST)
        rows, late, early = rows[usable], late[usable], early[usable]
        gone, kept = matrix.indices[late], matrix.indices[early]
        ranks = scattered(self._form.rows.slot[rows]) + 1
        as_gone, as_kept = np.zeros((2, matrix.shape[1]))
        np.maximum.at(as_gone, gone, ranks)
        np.maximum.at(as_kept, kept, ranks)
        won = (ranks == as_gone[gone]) & (ranks > as_kept[gone]) & (ranks > as_gone[kept])
        return rows[won], late[won], early[won]

    def drop_repeats(self) -> None:
        """Of rows that are positive multiples of each other, but for their offsets, the tightest stays."""
        matrix, rng, rows = self.matrix, np.random.default_rng(0), np.flatnonzero(self.open)
        leading = np.ones(matrix.shape[0])
        leading[rows] = matrix.data[matrix.indptr[rows]]
        leading = np.where(self.equal, leading, abs(leading))
        entries = matrix.data / np.repeat(leading, np.diff(matrix.indptr))
        unit = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        marks = rng.uniform(1, 2, matrix.shape[1])
        keys, offsets = (unit @ marks + self.equal)[rows], (self.offset / leading)[rows]
        order = np.argsort(keys)
        same = keys[order[1:]] == keys[order[:-1]]
        order = order[np.append(same, False) | np.append(False, same)]
        order = order[np.lexsort((-offsets[order], keys[order]))]
        before, after = rows[order[:-1]], rows[order[1:]]
        alike = np.diff((unit[before] != unit[after]).tocsr().indptr) == 0
        alike &= self.equal[before] == self.equal[after]
        step = np.diff(offsets[order])
        alike &= np.where(self.equal[after], step == 0, step <= 0)
        if alike.any():
            self._close(after[alike])

    def as_form(self) -> Form:
        form, entries = self._form, self.matrix.tocoo()
        dropped = ~self.open & (form.kinds != Kind.OBJECTIVE)
        return form._replace(
            pattern=Pattern(entries.row.astype(np.int64), entries.col.astype(np.int64), form.pattern.shape),
            values=entries.data,
            known_values=entries.data,
            offset=np.where(dropped, -np.inf, self.offset),
            terms=self.terms,
            kinds=np.where(dropped, Kind.LESS, form.kinds),
            owners=np.full_like(form.owners, -1),
            lower=self.lower,
            upper=self.upper,
            known_lower=self.lower,
            known_upper=self.upper,
            start=np.clip(form.start, self.lower, self.upper),
        )
