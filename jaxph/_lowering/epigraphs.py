"""Kinks and smooth functions of affine arrays, as new columns and rows.

A kink becomes a variable that may lie above it. The form is therefore a relaxation of the problem, and is
exact wherever a larger value of the kink does no good, as in a convex model written in the usual way.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxph._base.arrays import in_jax, xp
from jaxph._form import atoms
from jaxph._form.atoms import Atom
from jaxph._form.form import Kind
from jaxph._form.levels import Levels
from jaxph._lowering.affine import Affine, join
from jaxph._lowering.builder import Builder, Scattered

_SHORT = (
    3  # columns in an atom's argument, beyond which a variable stands for it and keeps the Hessian sparse
)
_LONG = 32  # columns in a running sum, beyond which a variable stands for it and keeps later rows sparse
# A vector's entries get variables if it has this many times the columns of one, and so many would be stored.
_SCATTERED, _MANY = 20, 1_000_000
_ROUNDING = 1e-13


class Epigraphs(Builder):
    def __init__(self, levels: Levels, most: int) -> None:
        super().__init__(levels, most)
        self._stand_ins: dict[Affine, Affine] = {}
        self._kinks: list[np.ndarray] = []  # their slots
        self._positive: set[Affine] = set()
        self._norms: dict[Affine, tuple[Affine, tuple[int, ...]]] = {}
        #: Whether some function was confined to one side of a pole, which the bounds did not settle.
        self.assumed = False
        #: Whether a kink stays even where the bounds keep it to one side.
        self.keeps_kinks = False

    def has_rewarded_kink(self, *functions: Affine) -> bool:
        """Whether a known coefficient makes it pay to lie above a kink, in a row or in one of `functions`."""
        if not self._kinks:
            return False
        kinks = np.concatenate(self._kinks)
        rows = [(block.expression, block.owners) for block in self.blocks if block.kind == Kind.LESS]
        for expression, owners in (*((function, None) for function in functions), *rows):
            if not in_jax(expression.values):
                used = np.isin(expression.slots, kinks) & (
                    True if owners is None else expression.slots != owners[expression.rows]
                )
                if np.any(expression.values[used] < 0):
                    return True
        return False

    def broadcast(self, *arrays: Any) -> list[Affine]:
        lifted = [self.constant(array) for array in arrays]
        shape = np.broadcast_shapes(*(array.shape for array in lifted))
        return [array.broadcast(shape) for array in lifted]

    def equal_to(self, expression: Affine, lower: float = -np.inf) -> Affine:
        """A variable with an equality that defines it."""
        start, levels = self.start(expression), self.level_of(expression)
        if lower > -np.inf:
            start = xp.where(start > lower, start, lower + 1 + abs(start))
        low, high = self.interval(expression)
        variable = self.columns(expression.shape, levels, start, lower, known=(np.maximum(low, lower), high))
        self.rows(expression - variable, Kind.EQUAL, variable, levels)
        return self.confine(variable) if self.is_confined(expression) else variable

    def picked(self, array: Affine, sources: np.ndarray) -> Affine:
        """The entries of a vector that `sources` names, with a first axis of nodes.

        Where each node reads a few of the root's many columns, as in `x[day]`, variables stand for them.
        """
        flat, shape = sources.reshape(len(sources), -1), sources.shape[1:]
        numbers = (array.values, array.offset)
        at_root = not in_jax(*numbers) and not any(map(self.levels.of, numbers))
        at_root = at_root and not (self.slot_levels(array.slots).any() or self.is_atom(array).any())
        slots = len(np.unique(array.slots))
        if not at_root or slots < _SCATTERED * array.counts.max() or slots * flat.size < _MANY:
            return array.move(np.arange(flat.shape[1]), flat, shape)
        level, start = self.levels.with_count(len(flat)), self.start(array)[flat.T, 0]
        variable = self.columns(shape, level, start)
        constant = array.constant().move(np.arange(flat.shape[1]), flat, shape)
        block = self.rows(constant - variable, Kind.EQUAL, variable, np.full(variable.size, level))
        kept, places = array.coefficients_of(flat.ravel(), 1)
        self._charge(len(kept))
        nodes, entries = np.divmod(places, flat.shape[1])
        self.blocks[-1] = block._replace(
            scattered=Scattered(entries, nodes, array.slots[kept], array.values[kept, 0])
        )
        return self.confine(variable) if self.is_confined(array) else variable

    def above(self, expression: Affine) -> Affine:
        """A variable that is no less, for a use that cannot gain by that."""
        if not self.is_atom(expression).any():
            return self.equal_to(expression)
        levels = self.level_of(expression)
        variable = self.columns(expression.shape, levels, self.start(expression))
        self.rows(expression - variable, Kind.LESS, variable, levels)
        return variable

    def shortened(self, expression: Affine) -> Affine:
        """The same, with one variable in place of each long affine part."""
        affine = ~self.is_atom(expression)
        long = np.bincount(expression.rows[affine], minlength=expression.size) > _LONG
        if not long.any():
            return expression
        replaced, entries = affine & long[expression.rows], np.flatnonzero(long)
        variable = self.equal_to(expression.only(replaced).linear().take(entries))
        return expression.only(~replaced) + variable.combine(
            entries, np.arange(len(entries)), None, expression.shape
        )

    def maximum(self, first: Any, second: Any) -> Affine:
        """`max(first, second)`. An entry that the bounds keep to one side has no kink."""
        a, b = self.broadcast(first, second)
        low, high = self.interval(a - b, held=self.keeps_kinks)
        take_a, take_b = np.all(low >= 0, axis=1), np.all(high <= 0, axis=1)
        kinked = np.flatnonzero(~(take_a | take_b))
        if len(kinked) == a.size:
            return self._over([a, b])
        source = np.arange(a.size) + np.where(take_a, 0, a.size)
        source[kinked] = 2 * a.size + np.arange(len(kinked))
        parts = [a, b, self._over([a.take(kinked), b.take(kinked)])] if len(kinked) else [a, b]
        return join(parts).take(source.reshape(a.shape))

    def absolute(self, expression: Affine) -> Affine:
        result = self.maximum(expression, -expression)
        fresh = result.slots[result.slots > expression.slots.max(initial=-1)]
        for level in np.unique(self.slot_levels(fresh)).tolist():
            self._least.known[self.places(fresh[self.slot_levels(fresh) == level], level)] = 0.0
        return result

    def _over(self, pieces: Sequence[Affine]) -> Affine:
        """A variable above all pieces. One that is constant becomes its bound."""
        levels, together = self.level_of(*pieces), self.levels.together
        start = functools.reduce(xp.maximum, together(*map(self.start, pieces)))
        known = tuple(
            functools.reduce(np.maximum, together(*ends))
            for ends in zip(*map(self.interval, pieces), strict=True)
        )
        floor = next((piece for piece in pieces if not len(piece.rows)), None)
        lower = -np.inf if floor is None else floor.offset
        top = self.columns(pieces[0].shape, levels, start, lower, known=(known[0], known[1]))
        for piece in pieces:
            if piece is not floor:
                self.rows(piece - top, Kind.LESS, top, levels)
        return self._kink(top, *pieces)

    def _kink(self, top: Affine, *pieces: Affine) -> Affine:
        self._kinks.append(top.slots)
        return self.confine(top) if any(map(self.is_confined, pieces)) else top

    def _by_group(self, expression: Affine, axes: Sequence[int]) -> tuple[Affine, tuple[int, ...]]:
        """A matrix with a row for each result of a reduction over `axes`, and the shape of those results."""
        shape = tuple(size for axis, size in enumerate(expression.shape) if axis not in axes)
        moved = np.moveaxis(expression.entries, axes, range(-len(axes), 0))
        return expression.take(moved.reshape(int(np.prod(shape)), -1)), shape

    def _group_levels(self, matrix: Affine) -> np.ndarray:
        return self.level_of(matrix).reshape(matrix.shape).max(axis=1)

    def _group_starts(self, matrix: Affine) -> Any:
        return self.start(matrix).reshape(*matrix.shape, -1)

    def reduce_max(self, expression: Affine, axes: Sequence[int]) -> Affine:
        matrix, shape = self._by_group(expression, axes)
        if matrix.shape[1] == 1:
            return matrix.reshape(shape)
        low, high = (ends.reshape(*matrix.shape, -1).max(axis=1) for ends in self.interval(matrix))
        start = self._group_starts(matrix).max(axis=1)
        top = self.columns((len(start), 1), self._group_levels(matrix), start, known=(low, high))
        self.rows(matrix - top, Kind.LESS, top.broadcast(matrix.shape))
        return self._kink(top, matrix).reshape(shape)

    def running_max(self, expression: Affine, axis: int, reverse: bool) -> Affine:
        order = np.moveaxis(expression.entries, axis, -1)[..., :: -1 if reverse else 1]
        matrix = expression.take(order.reshape(-1, order.shape[-1]))
        levels = np.maximum.accumulate(self.level_of(matrix).reshape(matrix.shape), axis=1).ravel()
        start = self._group_starts(matrix)
        for shift in 2 ** np.arange(int(np.ceil(np.log2(matrix.shape[1])))):
            start = xp.concatenate(
                [start[:, :shift], xp.maximum(start[:, shift:], start[:, :-shift])], axis=1
            )
        top = self.columns(matrix.shape, levels, start.reshape(matrix.size, -1))
        self.rows(matrix - top, Kind.LESS, top, levels)
        later = top.take(top.entries[:, 1:])
        self.rows(top.take(top.entries[:, :-1]) - later, Kind.LESS, later)
        self.blocks[-1] = self.blocks[-1]._replace(chain=True)
        return self._kink(top, matrix).take(np.argsort(order.ravel()).reshape(expression.shape))

    def running_sum(self, expression: Affine, axis: int, reverse: bool) -> Affine:
        order = np.moveaxis(expression.entries, axis, 0)[:: -1 if reverse else 1]
        blocks, total = [], None
        for first in range(0, len(order), _LONG):
            block = expression.take(order[first : first + _LONG])
            targets, sources = (block.entries[index].ravel() for index in np.tril_indices(block.shape[0]))
            block = block.combine(targets, sources, None, block.shape)
            blocks.append(block if total is None else block + self.shortened(total))
            total = blocks[-1].take(block.entries[-1])
        return join(blocks).take(np.argsort(order.ravel()).reshape(expression.shape))

    def sum_largest(self, expression: Affine, counts: Sequence[int]) -> Affine:
        """From shape `(..., 1, n)` to `(..., len(counts))`: `min over t of k * t + sum(max(a - t, 0))`."""
        shape = (*expression.shape[:-2], len(counts))
        matrix = expression.broadcast((*shape, expression.shape[-1])).reshape(
            (int(np.prod(shape)), expression.shape[-1])
        )
        sizes = np.broadcast_to(np.array(counts), shape).ravel()
        start = xp.sort(self._group_starts(matrix), axis=1)[np.arange(len(sizes)), -sizes]
        threshold = self.columns((len(sizes), 1), self._group_levels(matrix), start)
        excess = self.maximum(matrix - threshold, 0.0).sum([1])
        return (excess + threshold.reshape(excess.shape) * sizes[None]).reshape(shape)

    def norm(self, expression: Affine, axes: Sequence[int], shape: tuple[int, ...]) -> Affine:
        """The second-order cone, as the smooth row `sum(v**2 / t) <= t` with `t > 0`."""
        matrix = self._by_group(expression, axes)[0]
        if matrix.shape[1] == 1:
            return self.absolute(matrix).reshape(shape)
        length = xp.sqrt(xp.sum(self._group_starts(matrix) ** 2, axis=1))
        top = self.columns(
            (len(length), 1), self._group_levels(matrix), xp.where(length > 0, 2 * length, 1.0), 0.0
        )
        squares = self.atoms(atoms.SQUARE_OVER, self.broadcast(self._own_variable(matrix), top))
        self.rows(squares.sum([1]) - top.reshape((top.size,)), Kind.LESS, top)
        result = self._kink(top, matrix).reshape(shape)
        self._norms[result] = (matrix, shape)
        return result

    def _own_variable(self, expression: Affine) -> Affine:
        """For a norm's entries. One with smooth terms must be non-negative, or the norm is not convex."""
        return self.above(expression) if self.is_atom(expression).any() else self.equal_to(expression)

    def argument(self, expression: Affine, positive: bool = False, quadratic: bool = False) -> Affine:
        """What an atom reads in place of `expression`. If it must be `positive`, bounds keep it so."""
        if self.is_atom(expression).any():
            return expression
        if expression in self._stand_ins and (expression in self._positive or not positive):
            return self._stand_ins[expression]
        short = expression.counts.max(initial=0) <= _SHORT if quadratic else _is_plain(expression)
        if short and not (positive and self.interval(expression, held=True)[0].min(initial=0) < 0):
            return expression
        self._stand_ins[expression] = self.equal_to(expression, 0.0 if positive else -np.inf)
        self._positive |= {expression} if positive else set()
        return self._stand_ins[expression]

    def apply(self, atom: Atom, expression: Affine) -> Affine:
        if atom is atoms.SQUARE and expression in self._norms:
            matrix, shape = self._norms[expression]
            return self.apply(atom, matrix).sum([1]).reshape(shape)
        return self.atoms(atom, [self.argument(expression, quadratic=atom is atoms.SQUARE)])

    def on_positives(self, atom: Atom, expression: Affine) -> Affine:
        return self.confine(self.atoms(atom, [self.argument(expression, positive=True)]))

    def power(self, expression: Affine, p: float) -> Affine:
        if p in (0, 1):
            return expression if p else self.constant(np.ones((1, *expression.shape)))
        if p % 1:
            return self.on_positives(atoms.power(p), expression)
        low, high = self.interval(expression)
        if (p < 0 or p % 2) and np.all(high <= 0) and np.any(low < 0):
            return self.power(-expression, p) * (-1.0) ** p
        if p > 0 and not (p % 2 and np.all(low >= 0)):
            return self.apply(atoms.power(p), expression)
        self.assumed |= not np.all(low >= 0)
        result = self.atoms(atoms.power(p), [self.argument(expression, positive=True)])
        return self.confine(result) if p < 0 else result

    def stand_in(self, expression: Affine) -> Affine:
        """The variable that other atoms read for it, if any. `u * log(u)` is convex only in one `u`."""
        return self._stand_ins.get(expression, expression)

    def product(self, a: Affine, b: Affine) -> Affine:
        if a is b:
            return self.apply(atoms.SQUARE, a)
        a, b = self.broadcast(self.stand_in(a), self.stand_in(b))
        if _is_multiple(a) and _is_multiple(b) and np.array_equal(a.slots, b.slots):  # as in `c * x @ x`
            squares = self.apply(atoms.SQUARE, self.expression(a.slots, a.shape))
            return replace(squares, values=xp.multiply(*self.levels.together(a.values, b.values)))
        return self.atoms(atoms.PRODUCT, [a, b])

    def switch(self, test: Affine, first: Any, second: Any) -> Affine | None:
        """`first` where `test > 0` and else `second`, if the form can state that."""
        test, a, b = self.broadcast(test, first, second)
        for barred, taken, side in ((a, b, test), (b, a, -test)):
            if not len(barred.rows) and not in_jax(barred.offset) and np.isinf(barred.offset).all():
                self.rows(side, Kind.LESS)
                return self.confine(taken)
        if _are_alike(a, b):
            return b
        if self.is_confined(a) or self.is_confined(b):  # the domain would hold on both sides
            return None
        return self.atoms(atoms.SWITCH, [test, a, b])


def _is_multiple(expression: Affine) -> bool:
    """Whether each entry is a multiple of one column."""
    single = np.array_equal(expression.rows, np.arange(expression.size))
    return single and not in_jax(expression.offset) and not expression.offset.any()


def _is_plain(expression: Affine) -> bool:
    """Whether each entry is one column, as it stands."""
    if in_jax(expression.values, expression.offset) or np.any(expression.counts != 1):
        return False
    return bool(np.all(abs(expression.values) == 1) and np.all(abs(expression.offset) < 1e-30))


def _are_alike(a: Affine, b: Affine) -> bool:
    """Whether two arrays are the same, up to rounding."""
    difference = a - b
    if in_jax(difference.values, difference.offset):
        return False
    sizes = np.zeros(a.size)
    for array in (a, b):
        np.maximum.at(sizes, array.rows, abs(array.values).max(axis=1))
    slopes = np.all(abs(difference.values) <= _ROUNDING * sizes[difference.rows, None])
    return bool(
        slopes
        and np.all(np.less_equal(*a.levels.together(abs(difference.offset), _ROUNDING * difference.terms)))
    )
