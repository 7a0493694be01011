"""Arrays whose entries are sparse affine functions of a form's columns, with numbers that differ by node."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxph._base.arrays import distinct, in_jax, ranges, segment_sum, xp
from jaxph._form.form import TooLargeError
from jaxph._form.levels import Levels

_NONE = np.zeros(0, np.int64)
_SMALL = 10_000  # numbers


@dataclass(eq=False)  # never changed, but a frozen class takes three times as long to make
class Affine:
    """Entry `i` is `offset[i]`, plus `values[k]` times column `slots[k]` for each `k` with `rows[k] == i`.

    `values`, `offset` and `terms` have the nodes on their last axis. In each node a slot stands for the
    column of that node's ancestor. A result of `mean` belongs to the level `summed`, and adds up the columns
    below it.
    Plain data, wherever they meet these arrays, have the nodes on their first axis.
    """

    levels: Levels
    most: int  # numbers in any one array
    shape: tuple[int, ...]
    rows: np.ndarray  # in order
    slots: np.ndarray
    values: Any
    offset: Any
    terms: Any  # the sum of the sizes of what was added up to give `offset`
    summed: int | None = None
    _plain: np.ndarray | None = field(default=None, init=False)  # which `replace` forgets

    __array_ufunc__ = None  # makes `number * array` come to `__rmul__`

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def counts(self) -> np.ndarray:
        """How many columns each entry has."""
        return np.bincount(self.rows, minlength=self.size)

    @property
    def entries(self) -> np.ndarray:
        """The entries' numbers, in this shape."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def plain(self) -> np.ndarray:
        """Each coefficient that is known to be one untraced number in all nodes, and NaN for the others."""
        if self._plain is not None:
            return self._plain
        untraced = not in_jax(self.values) and self.values.shape[1] == 1
        return self.values[:, 0] if untraced else np.full(len(self.rows), np.nan)

    def _knowing(self, plain: Callable[[], np.ndarray]) -> Affine:
        """Keep the `plain` coefficients in sight where they share an array with traced ones."""
        if in_jax(self.values):
            self._plain = plain()
        return self

    def lift(self, data: Any) -> Affine:
        """`data` as a constant of this kind; a single number holds for all nodes."""
        if isinstance(data, Affine):
            return data
        data = xp.asarray(data, float) if np.ndim(data) else xp.reshape(xp.asarray(data, float), (1,))
        offset = data.reshape(len(data), math.prod(data.shape[1:])).T
        return Affine(
            self.levels, self.most, data.shape[1:], _NONE, _NONE, np.zeros((0, 1)), offset, abs(offset)
        )

    def reshape(self, shape: tuple[int, ...]) -> Affine:
        return replace(self, shape=tuple(shape))._knowing(lambda: self.plain)

    def broadcast(self, shape: tuple[int, ...]) -> Affine:
        return self if self.shape == shape else self.take(np.broadcast_to(self.entries, shape))

    def only(self, kept: np.ndarray) -> Affine:
        """With some of the coefficients."""
        part = replace(self, rows=self.rows[kept], slots=self.slots[kept], values=self.values[kept])
        return part._knowing(lambda: self.plain[kept])

    def linear(self) -> Affine:
        return replace(self, offset=np.zeros((self.size, 1)), terms=np.zeros((self.size, 1)))

    def constant(self) -> Affine:
        return replace(self, rows=_NONE, slots=_NONE, values=np.zeros((0, 1)))

    def coefficients_of(self, sources: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the entries `sources`, and for each the place of its entry in that list."""
        counts = self.counts
        if (total := int(counts[sources].sum()) * width) > self.most:
            raise TooLargeError(f"a function has {total:,} coefficients")
        return ranges((np.cumsum(counts) - counts)[sources], counts[sources])

    def take(self, index: np.ndarray) -> Affine:
        """The entries with these numbers, in the shape of `index`."""
        flat = index.ravel()
        if len(flat) == self.size and np.array_equal(flat, np.arange(self.size)):
            return self.reshape(index.shape)
        kept, rows = self.coefficients_of(flat, self.values.shape[1]) if len(self.rows) else (_NONE, _NONE)
        parts = (self.slots[kept], self.values[kept], self.offset[flat], self.terms[flat])
        return Affine(self.levels, self.most, index.shape, rows, *parts, self.summed)

    def placed(self, entries: np.ndarray, shape: tuple[int, ...]) -> Affine:
        """The linear part, at these rising `entries` of an array that is otherwise zero."""
        zero = np.zeros((math.prod(shape), 1))
        return Affine(self.levels, self.most, shape, entries[self.rows], self.slots, self.values, zero, zero)

    def combine(
        self, targets: np.ndarray, sources: np.ndarray, weights: Any, shape: tuple[int, ...]
    ) -> Affine:
        """A sparse linear map: entry `targets[k]` gets `weights[k]`, or else 1, times entry `sources[k]`."""
        if weights is not None and not in_jax(weights) and not (used := weights.any(axis=1)).all():
            targets, sources, weights = targets[used], sources[used], weights[used]
        width = max(self.values.shape[1], 1 if weights is None else weights.shape[1])
        kept, owner = self.coefficients_of(sources, width)
        values, size = self.values[kept], math.prod(shape)
        if weights is not None:
            values = xp.multiply(*self.levels.together(values, weights[owner]))
        offset = terms = np.zeros((size, 1))
        if in_jax(self.terms) or self.terms.any():
            offset, terms = self.offset[sources], self.terms[sources]
            if weights is not None:
                offset, terms, weights = self.levels.together(offset, terms, weights)
                offset, terms = offset * weights, terms * abs(weights)
            offset, terms = (row_sums(array, targets, size) for array in (offset, terms))
        parts = _merged(targets[owner], self.slots[kept], values)
        return Affine(self.levels, self.most, tuple(shape), *parts, offset, terms, self.summed)

    def move(self, targets: np.ndarray, sources: np.ndarray, shape: tuple[int, ...]) -> Affine:
        """Like `combine` with no weights, for indices that have a row for each node. -1 moves nothing."""
        targets, sources = np.broadcast_arrays(targets, sources)
        level = max(
            self.levels.with_count(len(targets)), *map(self.levels.of, (self.values, self.offset, self.terms))
        )
        targets, sources = (self.levels.fill(array.T, level) for array in (targets, sources))
        moved = (targets >= 0) & (sources >= 0)
        nodes, targets, sources = np.nonzero(moved)[1], targets[moved], sources[moved]
        size, width = math.prod(shape), moved.shape[1]

        def gathered(array: Any, rows: np.ndarray, at: np.ndarray, places: np.ndarray, count: int) -> Any:
            picked = array[rows, self.levels.ancestors(level)[self.levels.of(array)][at]]
            return segment_sum(picked, places * width + at, count * width).reshape(count, width)

        kept, owner = self.coefficients_of(sources, 1)
        span = int(self.slots.max(initial=0)) + 1
        keys, places = distinct(targets[owner] * span + self.slots[kept])
        if len(keys) * width > self.most:
            raise TooLargeError(f"a function has {len(keys) * width:,} coefficients")
        values = gathered(self.values, kept, nodes[owner], places, len(keys))
        constants = (gathered(array, sources, nodes, targets, size) for array in (self.offset, self.terms))
        return Affine(self.levels, self.most, tuple(shape), keys // span, keys % span, values, *constants)

    def sum(self, axes: Sequence[int]) -> Affine:
        shape = tuple(size for axis, size in enumerate(self.shape) if axis not in axes)
        targets = np.broadcast_to(
            np.expand_dims(np.arange(math.prod(shape)).reshape(shape), tuple(axes)), self.shape
        )
        return self.combine(targets.ravel(), np.arange(self.size), None, shape)

    def where(self, mask: Any) -> Affine:
        """Zero wherever the data `mask` are false, even if the entry is infinite there."""
        array, keep = self._beside(mask)
        values, offset, terms = (
            xp.where(*self.levels.together(flags != 0, part), 0.0)
            for flags, part in ((keep[array.rows], array.values), (keep, array.offset), (keep, array.terms))
        )
        return replace(array, offset=offset, terms=terms).with_values(values)

    def _alike(self, data: Any) -> tuple[Affine, Affine]:
        """This array and another, broadcast to one shape."""
        other = self.lift(data)
        shape = self.shape if self.shape == other.shape else np.broadcast_shapes(self.shape, other.shape)
        return self.broadcast(shape), other.broadcast(shape)

    def _beside(self, data: Any) -> tuple[Affine, Any]:
        """This array and a matrix of data, with the same entries."""
        array, other = self._alike(data)
        return array, other.offset

    def with_values(self, values: Any) -> Affine:
        rows, slots, values = _without_zeros(self.rows, self.slots, values)
        return replace(self, rows=rows, slots=slots, values=values)

    def __mul__(self, data: Any) -> Affine:
        array, factors = self._beside(data)
        if len(array.rows) * factors.shape[1] > self.most:
            raise TooLargeError(f"a function has {len(array.rows) * factors.shape[1]:,} coefficients")
        values = xp.multiply(*self.levels.together(array.values, factors[array.rows]))
        if in_jax(array.terms) or array.terms.any():
            offset, terms, factors = self.levels.together(array.offset, array.terms, factors)
            array = replace(array, offset=offset * factors, terms=terms * abs(factors))
        return array.with_values(values)

    def __add__(self, other: Any) -> Affine:
        a, b = self._alike(other)
        offset = xp.add(*self.levels.together(a.offset, b.offset))
        terms = xp.add(*self.levels.together(a.terms, b.terms))
        rows, slots = np.concatenate([a.rows, b.rows]), np.concatenate([a.slots, b.slots])
        if len(a.rows) and len(b.rows):
            parts = _merged(rows, slots, self.stacked([a.values, b.values]))
        else:
            parts = (rows, slots, a.values if len(a.rows) else b.values)

        def plain() -> np.ndarray:
            keys, places = distinct(rows * (int(slots.max(initial=0)) + 1) + slots)
            return segment_sum(np.concatenate([a.plain, b.plain]), places, len(keys))

        summed = b.summed if a.summed is None else a.summed
        return Affine(self.levels, self.most, a.shape, *parts, offset, terms, summed)._knowing(plain)

    def __neg__(self) -> Affine:
        return replace(self, values=-self.values, offset=-self.offset)._knowing(lambda: -self.plain)

    def __sub__(self, other: Any) -> Affine:
        return self + -self.lift(other)

    def __rsub__(self, other: Any) -> Affine:
        return -self + other

    def __truediv__(self, data: Any) -> Affine:
        return self * (1 / data)

    __radd__ = __add__
    __rmul__ = __mul__

    def stacked(self, arrays: Sequence[Any]) -> Any:
        level = max(map(self.levels.of, arrays))
        if (total := sum(map(len, arrays)) * int(self.levels.counts[level])) > self.most:
            raise TooLargeError(f"a function has {total:,} coefficients")
        width = int(self.levels.counts[level])
        wide = [self.levels.at(array, level) for array in arrays]
        return xp.concatenate(
            [a if a.shape[1] == width else xp.broadcast_to(a, (len(a), width)) for a in wide]
        )


def join(arrays: Sequence[Any]) -> Affine:
    """The entries of several arrays in one vector. All but one may be data."""
    like = next(array for array in arrays if isinstance(array, Affine))
    parts = [like.lift(array) for array in arrays]
    if len(parts) == 1:
        return like.reshape((like.size,))
    starts = np.cumsum([0, *(part.size for part in parts)])
    return Affine(
        like.levels,
        like.most,
        (int(starts[-1]),),
        np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.slots for part in parts]),
        *(like.stacked([getattr(part, name) for part in parts]) for name in ("values", "offset", "terms")),
    )


def row_sums(matrix: Any, index: np.ndarray, count: int) -> Any:
    """`segment_sum` of a matrix. For a small one, making a sparse matrix would take longer than the sum."""
    if in_jax(matrix) or matrix.size > _SMALL:
        return segment_sum(matrix, index, count)
    width = matrix.shape[1]
    places = (index[:, None] * width + np.arange(width)).ravel()
    return segment_sum(matrix.ravel(), places, count * width).reshape(count, width)


def _merged(rows: np.ndarray, slots: np.ndarray, values: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """Coefficients in order, with those of one column in one entry added up."""
    span = int(slots.max(initial=0)) + 1
    keys = rows * span + slots
    if np.any(keys[1:] <= keys[:-1]):
        keys, places = distinct(keys)
        if len(keys) == len(places) and not in_jax(values):
            (ordered := np.empty_like(values))[places] = values
        else:
            ordered = row_sums(values, places, len(keys))
        rows, slots, values = keys // span, keys % span, ordered
    return _without_zeros(rows, slots, values)


def _without_zeros(rows: np.ndarray, slots: np.ndarray, values: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    if in_jax(values) or (used := values.any(axis=1)).all():
        return rows, slots, values
    return rows[used], slots[used], values[used]
