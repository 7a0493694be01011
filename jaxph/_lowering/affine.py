"""Arrays whose entries are sparse affine functions of a form's columns, with numbers that differ by node."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import distinct, in_jax, ranges, segment_sum, take, xp
from jaxph._form.form import TooLargeError
from jaxph._form.levels import Levels

#: The entries, slots and values of some coefficients.
Coefficients: TypeAlias = tuple[np.ndarray, np.ndarray, AnyArray]

_NONE = np.zeros(0, np.int64)
_NO_VALUES = np.zeros((0, 1))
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
    values: AnyArray
    offset: AnyArray
    terms: AnyArray  # the sum of the sizes of what was added up to give `offset`
    summed: int | None = None
    _plain: np.ndarray | None = field(default=None, init=False)  # which `replace` forgets

    __array_ufunc__ = None  # makes `number * array` come to `__rmul__`

    @property
    def size(self) -> int:
        return self.offset.shape[0]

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

    def replace(self, **changes: Any) -> Affine:
        """`dataclasses.replace`, at a tenth of its cost."""
        copy = object.__new__(Affine)
        vars(copy).update(vars(self), _plain=None, **changes)
        return copy

    def _knowing(self, plain: Callable[[], np.ndarray]) -> Affine:
        """Keep the `plain` coefficients in sight where they share an array with traced ones."""
        if in_jax(self.values):
            self._plain = plain()
        return self

    def lift(self, data: Operand) -> Affine:
        """`data` as a constant of this kind; a single number holds for all nodes."""
        if isinstance(data, Affine):
            return data
        offset = by_entry(data := xp.asarray(data, float))
        return Affine(self.levels, self.most, data.shape[1:], _NONE, _NONE, _NO_VALUES, offset, abs(offset))

    def reshape(self, shape: tuple[int, ...]) -> Affine:
        return self.replace(shape=tuple(shape))._knowing(lambda: self.plain)

    def broadcast(self, shape: tuple[int, ...]) -> Affine:
        return self if self.shape == shape else self.take(self.entries + np.zeros(shape, np.int64))

    def only(self, kept: np.ndarray | slice) -> Affine:
        """With some of the coefficients, which stay in order."""
        if len(rows := self.rows[kept]) == len(self.rows):
            return self
        part = self.replace(rows=rows, slots=self.slots[kept], values=self.values[kept])
        return part._knowing(lambda: self.plain[kept])

    def linear(self) -> Affine:
        return self.replace(offset=np.zeros((self.size, 1)), terms=np.zeros((self.size, 1)))

    def constant(self) -> Affine:
        return self.replace(rows=_NONE, slots=_NONE, values=_NO_VALUES)

    def coefficients_of(self, sources: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the entries `sources`, and for each the place of its entry in that list."""
        counts = self.counts
        if (total := int((wanted := counts[sources]).sum()) * width) > self.most:
            raise TooLargeError(f"a function has {total:,} coefficients")
        if len(sources) == 1:
            return (self.rows == sources[0]).nonzero()[0], np.zeros(wanted[0], np.int64)
        return ranges((counts.cumsum() - counts)[sources], wanted)

    def take(self, index: np.ndarray) -> Affine:
        """The entries with these numbers, in the shape of `index`."""
        flat = index.ravel()
        if len(flat) == self.size and (flat == np.arange(len(flat))).all():
            return self.reshape(index.shape)
        kept, rows = self.coefficients_of(flat, self.values.shape[1]) if len(self.rows) else (_NONE, _NONE)
        parts = (self.slots[kept], self.values[kept], self.offset[flat], self.terms[flat])
        return Affine(self.levels, self.most, index.shape, rows, *parts, self.summed)

    def placed(self, entries: np.ndarray, shape: tuple[int, ...]) -> Affine:
        """The linear part, at these rising `entries` of an array that is otherwise zero."""
        zero = np.zeros((math.prod(shape), 1))
        return Affine(self.levels, self.most, shape, entries[self.rows], self.slots, self.values, zero, zero)

    def combine(
        self, targets: np.ndarray, sources: np.ndarray, weights: AnyArray | None, shape: tuple[int, ...]
    ) -> Affine:
        """A sparse linear map: entry `targets[k]` gets `weights[k]`, or else 1, times entry `sources[k]`."""
        if weights is not None and (used := _nonzero_rows(weights)) is not None:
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
        level = max(map(self.levels.of, (targets.T, self.values, self.offset, self.terms)))
        targets, sources = (self.levels.fill(array.T, level) for array in (targets, sources))
        moved = (targets >= 0) & (sources >= 0)
        nodes, targets, sources = np.nonzero(moved)[1], targets[moved], sources[moved]
        size, width = math.prod(shape), moved.shape[1]

        def summed(array: AnyArray, rows: np.ndarray, at: np.ndarray, places: np.ndarray, count: int) -> Any:
            picked = array[rows, self.levels.ancestors(level)[self.levels.of(array)][at]]
            return segment_sum(picked, places * width + at, count * width).reshape(count, width)

        kept, owner = self.coefficients_of(sources, 1)
        span = int(self.slots.max(initial=0)) + 1
        keys, places = distinct(targets[owner] * span + self.slots[kept])
        if len(keys) * width > self.most:
            raise TooLargeError(f"a function has {len(keys) * width:,} coefficients")
        values = summed(self.values, kept, nodes[owner], places, len(keys))
        constants = (summed(array, sources, nodes, targets, size) for array in (self.offset, self.terms))
        return Affine(self.levels, self.most, tuple(shape), keys // span, keys % span, values, *constants)

    def sum(self, axes: Sequence[int]) -> Affine:
        shape = tuple(size for axis, size in enumerate(self.shape) if axis not in axes)
        kept = [1 if axis in axes else size for axis, size in enumerate(self.shape)]
        targets = np.arange(math.prod(shape)).reshape(kept) + np.zeros(self.shape, np.int64)
        return self.combine(targets.ravel(), np.arange(self.size), None, shape)

    def where(self, mask: AnyArray) -> Affine:
        """Zero wherever the data `mask` are false, even if the entry is infinite there."""
        array, lifted = broadcast(self, self.lift(mask))
        if not in_jax(keep := lifted.offset) and keep.all():
            return array
        values, offset, terms = (
            xp.where(*self.levels.together(flags != 0, part), 0.0)
            for flags, part in ((keep[array.rows], array.values), (keep, array.offset), (keep, array.terms))
        )
        return array.replace(offset=offset, terms=terms).with_values(values)

    def with_values(self, values: AnyArray) -> Affine:
        rows, slots, values = _without_zeros(self.rows, self.slots, values)
        return self.replace(rows=rows, slots=slots, values=values)

    def __mul__(self, data: AnyArray) -> Affine:
        array, lifted = broadcast(self, self.lift(data))
        factors = lifted.offset
        if len(array.rows) * factors.shape[1] > self.most:
            raise TooLargeError(f"a function has {len(array.rows) * factors.shape[1]:,} coefficients")
        values = xp.multiply(*self.levels.together(array.values, factors[array.rows]))
        if in_jax(array.terms) or array.terms.any():
            offset, terms, factors = self.levels.together(array.offset, array.terms, factors)
            array = array.replace(offset=offset * factors, terms=terms * abs(factors))
        return array.with_values(values)

    def __add__(self, other: Operand) -> Affine:
        a, b = broadcast(self, self.lift(other))
        offset = xp.add(*self.levels.together(a.offset, b.offset))
        terms = xp.add(*self.levels.together(a.terms, b.terms))
        summed = b.summed if a.summed is None else a.summed
        if not len(a.rows) or not len(b.rows):
            moving = a if len(a.rows) else b
            return moving.replace(offset=offset, terms=terms, summed=summed)._knowing(lambda: moving.plain)
        rows, slots = np.concatenate([a.rows, b.rows]), np.concatenate([a.slots, b.slots])
        if a.has_columns_of(b):
            parts = _merged(a.rows, a.slots, xp.add(*self.levels.together(a.values, b.values)))
        else:
            parts = _merged(rows, slots, self.stacked([a.values, b.values]))

        def plain() -> np.ndarray:
            keys, places = distinct(rows * (int(slots.max()) + 1) + slots)
            return segment_sum(np.concatenate([a.plain, b.plain]), places, len(keys))

        return Affine(self.levels, self.most, a.shape, *parts, offset, terms, summed)._knowing(plain)

    def __neg__(self) -> Affine:
        return self.replace(values=-self.values, offset=-self.offset)._knowing(lambda: -self.plain)

    def __sub__(self, other: Operand) -> Affine:
        return self + -self.lift(other)

    def __rsub__(self, other: AnyArray) -> Affine:
        return -self + other

    def __truediv__(self, data: AnyArray) -> Affine:
        return self * (1 / data)

    __radd__ = __add__
    __rmul__ = __mul__

    def has_columns_of(self, other: Affine) -> bool:
        """Whether both have their coefficients in the same places."""
        return np.array_equal(self.slots, other.slots) and np.array_equal(self.rows, other.rows)

    def stacked(self, arrays: Sequence[AnyArray]) -> AnyArray:
        """Matrices one below the other, at the finest of their levels."""
        width = max([array.shape[1] for array in arrays])
        if (total := sum(map(len, arrays)) * width) > self.most:
            raise TooLargeError(f"a function has {total:,} coefficients")
        level = self.levels.with_count(width)
        return xp.concatenate([self.levels.fill(array, level) for array in arrays])


#: An affine array, or data with a first axis of nodes.
Operand: TypeAlias = Affine | AnyArray


def by_entry(data: AnyArray) -> AnyArray:
    """From an array with a first axis of nodes, or a single number, to numbers by entry and node."""
    return data.reshape(len(data) if data.ndim else 1, math.prod(data.shape[1:])).T


def as_data(matrix: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """From numbers by entry and node to an array with a first axis of nodes."""
    return matrix.T.reshape(matrix.shape[1], *shape)


def broadcast(*arrays: Affine) -> Sequence[Affine]:
    """The arrays in one shape."""
    if len(shapes := {array.shape for array in arrays}) == 1:
        return arrays
    shape = max(shapes) if len(shapes - {()}) == 1 else np.broadcast_shapes(*shapes)
    return [array.broadcast(shape) for array in arrays]


def join(arrays: Sequence[Operand]) -> Affine:
    """The entries of several arrays in one vector. All but one may be data."""
    like = next(array for array in arrays if isinstance(array, Affine))
    if len(arrays) == 1:
        return like.reshape((like.size,))
    parts = list(map(like.lift, arrays))
    *starts, size = itertools.accumulate([part.size for part in parts], initial=0)
    rows = np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=True)])
    slots = np.concatenate([part.slots for part in parts])
    numbers = map(like.stacked, zip(*[(part.values, part.offset, part.terms) for part in parts], strict=True))
    return Affine(like.levels, like.most, (size,), rows, slots, *numbers)


def row_sums(matrix: AnyArray, index: np.ndarray, count: int) -> AnyArray:
    """`segment_sum` of a matrix. For a small one, making a sparse matrix would take longer than the sum."""
    if count == 1:
        return matrix.sum(axis=0, keepdims=True)
    if (width := matrix.shape[1]) == 1 or matrix.size > _SMALL or in_jax(matrix):
        return segment_sum(matrix, index, count)
    places = (index[:, None] * width + np.arange(width)).ravel()
    return segment_sum(matrix.ravel(), places, count * width).reshape(count, width)


def _merged(rows: np.ndarray, slots: np.ndarray, values: AnyArray) -> Coefficients:
    """Coefficients in order, with those of one column in one entry added up."""
    keys = (rows.astype(np.int64, copy=False) << 32) + slots
    if (keys[1:] > keys[:-1]).all():
        return _without_zeros(rows, slots, values)
    order = keys.argsort(kind="stable")
    keys = keys[order]
    is_first = np.concatenate([[True], keys[1:] > keys[:-1]])
    if len(firsts := order[is_first]) == len(order):
        return _without_zeros(rows[order], slots[order], take(values, order))
    (places := np.empty_like(order))[order] = is_first.cumsum() - 1
    return _without_zeros(rows[firsts], slots[firsts], row_sums(values, places, len(firsts)))


def _nonzero_rows(matrix: AnyArray) -> np.ndarray | None:
    """A flag for each row; `None` unless some row is known to be zero in all nodes."""
    if in_jax(matrix) or matrix[:, 0].all():
        return None
    return None if (used := matrix.any(axis=1)).all() else used


def _without_zeros(rows: np.ndarray, slots: np.ndarray, values: AnyArray) -> Coefficients:
    used = _nonzero_rows(values)
    return (rows, slots, values) if used is None else (rows[used], slots[used], values[used])
