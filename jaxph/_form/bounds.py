"""The bounds of a standard form's variables, as inequalities `sign * x + offset <= 0` that need no matrix.

The variables are ordered free, bounded below, bounded on both sides, bounded above. Each side's bounds then
act on one slice of them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import Pattern, add_to_slice, xp


def order_by_bounds(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The permutation that puts variables in that order. A bound that is NaN is traced, and counts."""
    below, above = (~np.isinf(ends) for ends in (lower, upper))
    return np.argsort(np.where(above, 3 - below, below).astype(np.int8), kind="stable")


class Bounds:
    """A vector with a number for each bound has the lower bounds first.

    A bound's sign is -1 if it is a lower and 1 if it is an upper one. A traced bound may turn out to be
    infinite, and is then `0 * x - 1 <= 0`.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.size = size = len(lower)
        below, above = (~np.isinf(ends) for ends in (lower, upper))
        free, self._split = int(np.sum(~below & ~above)), int(below.sum())
        self.below, self.above = slice(free, free + self._split), slice(size - int(above.sum()), size)
        self.count = self._split + int(above.sum())
        self._are_finite = not (np.isnan(lower).any() or np.isnan(upper).any())

    @functools.cached_property
    def variables(self) -> np.ndarray:
        return np.r_[self.below, self.above]

    @property
    def sides(self) -> np.ndarray:
        """The signs, if all bounds are finite."""
        return np.repeat([-1.0, 1.0], [self._split, self.count - self._split])

    def by_side(self, values: Any) -> tuple[Any, Any]:
        return values[: self._split], values[self._split :]

    def gather(self, x: Any) -> Any:
        """Each bound's variable."""
        return xp.concatenate([x[self.below], x[self.above]])

    def scatter(self, total: Any, values: Any) -> Any:
        """`total` with each bound's value added at its variable. A NumPy array is changed in place."""
        below, above = self.by_side(values)
        return add_to_slice(add_to_slice(total, self.below, below), self.above, above)

    def evaluate(self, signs: Any, x: Any, offset: Any, after: Any) -> Any:
        """`signs * x + offset`, joined to the end of `after`."""
        if not (self._are_finite and type(x) is type(offset) is type(after) is np.ndarray):
            return xp.concatenate([after, signs * self.gather(x) + offset])
        whole, (below, above) = np.empty(len(after) + self.count), self.by_side(offset)
        whole[: len(after)], parts = after, self.by_side(whole[len(after) :])
        np.subtract(below, x[self.below], out=parts[0])
        np.add(above, x[self.above], out=parts[1])
        return whole

    def add_forces(self, total: Any, signs: Any, multipliers: Any, subtract: bool = False) -> Any:
        """`scatter` of `signs * multipliers`, or of their negatives."""
        below, above = self.by_side(multipliers if self._are_finite else abs(signs) * multipliers)
        return add_to_slice(add_to_slice(total, self.below, below, not subtract), self.above, above, subtract)

    def add_sizes(self, total: Any, signs: Any, values: Any) -> Any:
        """`scatter` of `abs(signs) * values`."""
        return self.scatter(total, values if self._are_finite else abs(signs) * values)


class Entries(NamedTuple):
    """The numbers of a Jacobian: those of the rows, and a slope for each bound."""

    rows: Any
    bounds: Any

    def map(self, function: Callable[[Any], Any]) -> Entries:
        return Entries(function(self.rows), function(self.bounds))


class Jacobian(NamedTuple):
    """The pattern of all constraints' derivatives: the rows, and then the bounds."""

    pattern: Pattern
    bounds: Bounds

    def times(self, entries: Entries, vector: Any, transposed: bool = False) -> Any:
        """As `Pattern.times`."""
        if transposed:
            count = self.pattern.shape[0]
            of_rows = self.pattern.times(entries.rows, vector[:count], True)
            return self.bounds.scatter(of_rows, entries.bounds * vector[count:])
        of_bounds = entries.bounds * self.bounds.gather(vector)
        return xp.concatenate([self.pattern.times(entries.rows, vector), of_bounds])
