"""Which variables the condensed system eliminates, and the pattern that this leaves."""

from __future__ import annotations

import numpy as np

from jaxph._base.arrays import Pattern
from jaxph._form.form import Places
from jaxph._form.standard import Standard

_SHORT = 6  # entries in a column, up to which eliminating it causes little fill
_NEARLY_ALL = 0.85  # with this share of the entries eliminated, they get no matrix of their own


class Split:
    """The condensed system's unknowns are the `kept` variables, and then a multiplier for each row.

    Attributes:
        kept_entries, eliminated_entries: The Jacobian's, whose patterns are `rows` and `eliminated`.
            `None` stands for all, since the kept variables can be given a weight of zero.
        firsts, seconds, pair_columns: Each pair of eliminated entries in one column, and that column.
        coupling: The pattern of the Hessian, and then of those pairs.
        doubled: 2 for the entries of `coupling` on the diagonal and 1 for the others, if there are such.
        places, signs: Of the unknowns on the tree, and of their pivots.
        weighty: The unknowns with more than regularisation on their diagonal.
    """

    def __init__(self, problem: Standard) -> None:
        pattern, hessian = problem.jacobian.pattern, problem.hessian
        (count, size), rows, columns = pattern.shape, pattern.rows, pattern.columns
        is_kept = _kept_variables(problem)
        self.kept, self.is_eliminated = np.flatnonzero(is_kept), ~is_kept
        numbers, first = (np.cumsum(is_kept) - 1).astype(columns.dtype), len(self.kept)
        shape, stays = (first + count,) * 2, is_kept[columns]
        self.kept_entries, at = _places(stays), _places(~stays)
        self.rows = Pattern(rows[stays] + first, numbers[columns[stays]], shape)
        self.eliminated_entries, self.eliminated = None, pattern
        if len(at) < _NEARLY_ALL * len(rows):
            self.eliminated_entries, self.eliminated = at, Pattern(rows[at], columns[at], (count, size))
        # The rows' affine entries are in the order of their columns, and only they are eliminated.
        own = columns[at]
        starts = [_places(own[gap:] == own[:-gap]) for gap in range(1, _SHORT)]
        self.firsts = at[np.concatenate(starts)]
        self.seconds = at[np.concatenate([places + gap for gap, places in enumerate(starts, 1)])]
        self.pair_columns = columns[self.firsts]
        self.coupling = Pattern(
            np.concatenate([numbers[hessian.rows], first + rows[self.firsts]]),
            np.concatenate([numbers[hessian.columns], first + rows[self.seconds]]),
            shape,
        )
        on_diagonal = self.coupling.rows == self.coupling.columns
        self.doubled = 1.0 + on_diagonal if on_diagonal.any() else None
        of_columns = problem.form.columns.take(problem.columns[self.kept])
        of_rows = problem.form.rows.take(problem.rows)
        of_rows = of_rows._replace(slot=of_rows.slot + int(of_columns.slot.max(initial=0)) + 1)
        self.places = Places(*map(np.concatenate, zip(of_columns, of_rows, strict=True)))
        self.signs = np.repeat([1.0, -1.0], [first, count])
        self.weighty = np.append(
            self.kept >= problem.bounds.below.start, np.arange(count) >= problem.equalities
        )
        self.weighty[numbers[hessian.rows[hessian.rows == hessian.columns]]] = True
        self.weighty[first + rows[at]] = True


def _places(flags: np.ndarray) -> np.ndarray:
    return np.flatnonzero(flags).astype(np.int32)


def _kept_variables(problem: Standard) -> np.ndarray:
    """Those that may have no bound, are curved, have a long column, or are read by later nodes.

    All nodes of a level keep the same.
    """
    form, pattern, (levels, row_levels) = problem.form, problem.jacobian.pattern, problem.levels
    size, curved = pattern.shape[1], len(problem.affine.rows)
    bounded = np.isfinite(form.known_lower) | np.isfinite(form.known_upper)
    kept = ~bounded[problem.columns] | (np.bincount(pattern.columns, minlength=size) > _SHORT)
    kept[problem.hessian.rows] = kept[problem.hessian.columns] = kept[pattern.columns[curved:]] = True
    kept[pattern.columns[row_levels[pattern.rows] > levels[pattern.columns]]] = True
    slots = form.columns.slot[problem.columns]
    is_kept = np.zeros(slots.max(initial=0) + 1, bool)
    is_kept[slots[kept]] = True
    return is_kept[slots]
