"""Kinks and smooth functions of affine arrays, as new columns and rows.

A kink becomes a variable that may lie above it. The form is therefore a relaxation of the problem, and is
exact wherever a larger value of the kink does no good, as in a convex model written in the usual way.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, segment_sum, stop_gradient, xp
from jaxph._form import atoms
from jaxph._form.atoms import Atom
from jaxph._form.form import Kind, NotCoveredError
from jaxph._form.levels import Levels
from jaxph._lowering.affine import Affine, Operand, as_data, broadcast, join
from jaxph._lowering.builder import CONFINED, HINGE, INFINITE, KINK, Function
from jaxph._lowering.stand_ins import StandIns

_SHORT = 3  # columns in an atom's argument, beyond which a variable stands for it: the Hessian stays sparse
_DWARFS = 10.0  # a piece whose numbers are this many times the other's would drown it in rounding
_ROUNDING = 1e-13


class Epigraphs(StandIns):
    def __init__(self, levels: Levels, most: int) -> None:
        super().__init__(levels, most)
        self._arguments: dict[tuple[Affine, bool], Affine] = {}  # for an array, and whether it is positive
        self._readers: dict[Affine, list[Affine]] = {}  # the atoms that read an array's positive stand-in
        self._norms: dict[Affine, tuple[Affine, tuple[int, ...]]] = {}
        #: Whether some function was confined to one side of a pole, which the bounds did not settle.
        self.assumed = False
        #: Whether a kink stays even where the bounds keep it to one side.
        self.keeps_kinks = False
        #: The precision of the data and of the returned decisions.
        self.eps = 0.0

    def kink_weights(self, cost: Affine) -> Iterator[AnyArray]:
        """The coefficients of kinks in the `cost` and the rows. A negative one makes it pay to lie above."""
        rows = [(block.expression, block.owners) for block in self.blocks if block.kind == Kind.LESS]
        for expression, owners in ((cost, None), *rows):
            used = self.is_kink(expression)
            used &= owners is None or expression.slots != owners[expression.rows]
            if used.any():
                yield expression.values[used]

    def has_rewarded_kink(self, cost: Affine) -> bool:
        """Whether one of those is known to be negative."""
        return any(not in_jax(weights) and (weights < 0).any() for weights in self.kink_weights(cost))

    def require_side(self, expression: Affine, sign: int) -> None:
        """Refuse an infinite branch unless its coefficient has this `sign`, so that no optimum takes it."""
        at = np.flatnonzero(self.is_infinite(expression))
        if not len(at):
            return
        values = expression.plain if in_jax(expression.values) else expression.values
        if not sign or np.any(sign * values[at] < 0):
            raise NotCoveredError("an infinite branch of where is not simply a limit on the decisions")

    def broadcast(self, *arrays: Operand) -> Sequence[Affine]:
        return broadcast(*map(self.constant, arrays))

    def above(self, expression: Affine) -> Affine:
        """A variable that is no less, for a use that cannot gain by that."""
        if not self.is_atom(expression).any():
            return self.equal_to(expression)
        levels = self.level_of(expression)
        variable = self.derived(expression.shape, levels, [expression], lambda start: start)
        self.rows(expression - variable, Kind.LESS, variable, levels)
        return variable

    def maximum(
        self,
        first: Operand,
        second: Operand,
        label: int | None = None,
        final: bool = False,
        least: float = -np.inf,
    ) -> Affine:
        """`max(first, second)`, known to be `least` or more. There is no kink where bounds settle the side.

        Those with a `label` are the user's. Where two share it, their `first - second` are proportional.
        A `final` one on two pieces with the same columns is `a + max(b - a, 0)`, which has one row and no
        free column. Nothing is then known of its range, which only a nonlinear reader would ask for.
        """
        a, b = self.broadcast(first, second)
        if final and (pieces := self._base_and_other(a, b)):
            return pieces[0] + self.maximum(pieces[1] - pieces[0], 0.0, label)
        low, high = self.interval(a - b, held=self.keeps_kinks)
        take_a, take_b = (low >= 0).all(axis=1), (high <= 0).all(axis=1)
        kinked = (~(take_a | take_b)).nonzero()[0]
        parts = [a, b]
        if len(kinked):
            pieces = [a, b] if len(kinked) == a.size else [a.take(kinked), b.take(kinked)]
            parts.append(top := self._over(pieces, least))
            if label is not None:
                self._hinges.add(top, pieces[0], pieces[1], (label, hash(a.shape) % 2**40, kinked))
                self._kink.known[top.slots] = HINGE
            if len(kinked) == a.size:
                return top
        source = np.arange(a.size) + np.where(take_a, 0, a.size)
        source[kinked] = 2 * a.size + np.arange(len(kinked))
        return join(parts).take(source.reshape(a.shape))

    def _base_and_other(self, a: Affine, b: Affine) -> list[Affine]:
        """Two pieces with the flatter first, if they are affine in the same columns and of like size."""
        if not (a.has_columns_of(b) and self.is_plain(a).all()):
            return []
        # The sum has three times the constants, whose rounding float32 cannot spare.
        if in_jax(a.terms, b.terms) or (self.eps > np.finfo(float).eps and (a.terms.any() or b.terms.any())):
            return []
        pairs = [(a.terms, b.terms)]
        if not in_jax(a.values, b.values):
            pairs.append((abs(a.values), abs(b.values)))
            if pairs[1][0].max(initial=0) > pairs[1][1].max(initial=0):
                a, b, pairs = b, a, [(other, own) for own, other in pairs]
        for own, other in (self.levels.together(*pair) for pair in pairs):
            if not other.max(initial=0) < np.inf:
                return []
            if not (own <= other).all():
                usual = np.minimum(own, other).sum() / max(own.size, other.size)
                if not (own <= _DWARFS * (other + usual)).all():
                    return []
        return [a, b]

    def absolute(self, expression: Affine, label: int | None = None, final: bool = False) -> Affine:
        return self.maximum(expression, -expression, label, final, least=0.0)

    def _over(self, pieces: Sequence[Affine], least: float) -> Affine:
        """A variable above two pieces. One that is constant becomes its bound."""

        def larger(a: AnyArray, b: AnyArray) -> AnyArray:
            return xp.maximum(xp.maximum(a, b), least)

        levels, floor = self.level_of(*pieces), next((piece for piece in pieces if not len(piece.rows)), None)
        lower = -np.inf if floor is None else floor.offset
        top = self.derived(pieces[0].shape, levels, pieces, larger, lower=lower, known=larger)
        for piece in pieces:
            if piece is not floor:
                self.rows(piece - top, Kind.LESS, top, levels)
        return self._as_kink(top)

    def _as_kink(self, top: Affine) -> Affine:
        self._kink.known[top.slots] = KINK
        return top

    def _by_group(self, expression: Affine, axes: Sequence[int]) -> tuple[Affine, tuple[int, ...]]:
        """A matrix with a row for each result of a reduction over `axes`, and the shape of those results."""
        shape = tuple(size for axis, size in enumerate(expression.shape) if axis not in axes)
        moved = np.moveaxis(expression.entries, axes, range(-len(axes), 0))
        return expression.take(moved.reshape(math.prod(shape), -1)), shape

    def _by_row_of(self, matrix: Affine, start: Function, rising: bool = False, **bounds: Any) -> Affine:
        """A `derived` variable for each row of a matrix. `start` takes numbers by row, column and node."""

        def by_row(numbers: AnyArray) -> AnyArray:
            return start(numbers.reshape(*matrix.shape, -1))

        levels = self.level_of(matrix).reshape(matrix.shape).max(axis=1)
        known = by_row if rising else None
        return self.derived((len(levels), 1), levels, [matrix], by_row, known=known, **bounds)

    def reduce_max(self, expression: Affine, axes: Sequence[int]) -> Affine:
        matrix, shape = self._by_group(expression, axes)
        if matrix.shape[1] == 1:
            return matrix.reshape(shape)
        top = self._by_row_of(matrix, lambda rows: rows.max(axis=1), rising=True)
        self.rows(matrix - top, Kind.LESS, top.broadcast(matrix.shape))
        return self._as_kink(top).reshape(shape)

    def running_max(self, expression: Affine, axis: int, reverse: bool) -> Affine:
        order = np.moveaxis(expression.entries, axis, -1)[..., :: -1 if reverse else 1]
        matrix = expression.take(order.reshape(-1, order.shape[-1]))
        levels = np.maximum.accumulate(self.level_of(matrix).reshape(matrix.shape), axis=1).ravel()

        def start(numbers: AnyArray) -> AnyArray:
            rows = numbers.reshape(*matrix.shape, -1)
            return (lax.cummax if in_jax(rows) else np.maximum.accumulate)(rows, 1).reshape(matrix.size, -1)

        top = self.derived(matrix.shape, levels, [matrix], start)
        self.rows(matrix - top, Kind.LESS, top, levels)
        later = top.take(top.entries[:, 1:])
        self.rows(top.take(top.entries[:, :-1]) - later, Kind.LESS, later)
        self.mark(links=(later.entries > later.entries[:, :1]).ravel())
        return self._as_kink(top).take(np.argsort(order.ravel()).reshape(expression.shape))

    def sum_largest(self, expression: Affine, counts: Sequence[int]) -> Affine:
        """From shape `(..., 1, n)` to `(..., len(counts))`: `min over t of k * t + sum(max(a - t, 0))`."""
        shape = (*expression.shape[:-2], len(counts))
        matrix = expression.broadcast((*shape, expression.shape[-1]))
        matrix = matrix.reshape((math.prod(shape), expression.shape[-1]))
        sizes = np.tile(counts, math.prod(shape[:-1]))
        threshold = self._by_row_of(matrix, lambda rows: xp.sort(rows, axis=1)[np.arange(len(sizes)), -sizes])
        excess = self.maximum(matrix - threshold, 0.0).sum([1])
        return (excess + threshold.reshape(excess.shape) * sizes[None]).reshape(shape)

    def norm(self, expression: Affine, axes: Sequence[int], shape: tuple[int, ...]) -> Affine:
        """The second-order cone, as the smooth row `sum(v**2 / t) <= t` with `t > 0`."""
        matrix = self._by_group(expression, axes)[0]
        if matrix.shape[1] == 1:
            return self.absolute(matrix).reshape(shape)

        def start(rows: AnyArray) -> AnyArray:
            length = xp.sqrt(xp.sum(rows**2, axis=1))
            return xp.where(length > 0, 2 * length, 1.0)

        top = self._by_row_of(matrix, start, lower=0.0)
        # An entry with smooth terms must be non-negative, or the norm is not convex.
        squares = self.atoms(atoms.SQUARE_OVER, self.broadcast(self.above(matrix), top))
        self.rows(squares.sum([1]) - top.reshape((top.size,)), Kind.LESS, top)
        result = self._as_kink(top).reshape(shape)
        self._norms[result] = (matrix, shape)
        return result

    def argument(self, expression: Affine, quadratic: bool = False) -> Affine:
        """What an atom that is defined everywhere reads in place of `expression`."""
        if self.is_atom(expression).any():
            return expression
        if (expression, False) not in self._arguments:
            if expression.counts.max(initial=0) <= _SHORT if quadratic else _is_plain(expression):
                return expression
            self._arguments[expression, False] = self.equal_to(expression)
        return self._arguments[expression, False]

    def apply(self, atom: Atom, expression: Affine) -> Affine:
        if atom is atoms.SQUARE and expression in self._norms:
            matrix, shape = self._norms[expression]
            return self.apply(atom, matrix).sum([1]).reshape(shape)
        return self.atoms(atom, [self.argument(expression, quadratic=atom is atoms.SQUARE)])

    def on_positives(self, atom: Atom, expression: Affine, confined: bool = True) -> Affine:
        """An atom that is defined for positive arguments. A bounded variable stands for the argument.

        Where the argument is a constant, such as a masked 0, the result is one too.
        """
        constant = is_constant(expression)
        inner = expression.where(~constant) + constant if constant.any() else expression
        if self.is_atom(inner).any():
            result = self.atoms(atom, [inner])
            self.mark(domain=True)
        elif _is_plain(inner) and self.interval(inner, held=True)[0].min(initial=0) >= 0:
            result = self.atoms(atom, [inner])
        else:
            if (expression, True) not in self._arguments:
                variable = self._arguments[expression, True] = self.equal_to(inner, 0.0)
                self.mark(domain=True)
                self.confine(variable, inner, least=CONFINED * confined)
            result = self.atoms(atom, [self._arguments[expression, True]])
            self._readers.setdefault(expression, []).append(result)
        self.confine(result, result, least=CONFINED * confined)
        if not constant.any():
            return result
        offset = (expression.constant().where(constant) + ~constant).offset
        return result.where(~constant) + self.constant(as_data(atom(offset)[0], inner.shape)).where(constant)

    def power(self, expression: Affine, p: float) -> Affine:
        if p in (0, 1):
            return expression if p else self.constant(np.ones((1, *expression.shape)))
        if p % 1:
            return self.on_positives(atoms.power(p), expression)
        if p > 0 and not p % 2:
            return self.apply(atoms.power(p), expression)
        low, high = self.interval(expression)
        if np.all(high <= 0) and np.any(low < 0):
            return self.power(-expression, p) * (-1.0) ** p
        if p > 0 and not np.all(low >= 0):
            return self.apply(atoms.power(p), expression)
        self.assumed |= not np.all(low >= 0)
        return self.on_positives(atoms.power(p), expression, confined=p < 0)

    def _factor(self, array: Affine, entries: np.ndarray, other: Affine) -> Affine:
        """Some `entries`, through the variables that atoms read: `u * log(u)` is convex only in one `u`.

        A positive variable is taken only where the `other` factor brings in its domain anyway.
        """
        plain = self._arguments.get((array, False), array).take(entries)
        wanted, reads = entries.ravel()[other.rows], np.zeros(len(other.rows), bool)
        for reader in self._readers.get(array, ()):
            reads |= other.slots == reader.slots[wanted]
        if not reads.any():
            return plain
        counts = segment_sum(xp.where(other.values[reads] != 0, 1.0, 0.0), other.rows[reads], other.size)
        shared, positive = as_data(counts > 0, other.shape), self._arguments[array, True].take(entries)
        if not in_jax(shared) and shared.all():
            return positive
        return positive.where(shared) + plain.where(~shared)

    def product(self, a: Affine, b: Affine, entries: Sequence[np.ndarray] = ()) -> Affine:
        """Entry by entry, or of the entries of each that have these numbers."""
        left, right = entries or np.broadcast_arrays(a.entries, b.entries)
        if a is b and np.array_equal(left, right):
            return self.apply(atoms.SQUARE, self._arguments.get((a, False), a).take(left) if entries else a)
        a, b = self._factor(a, left, b.take(right)), self._factor(b, right, a.take(left))
        if _is_multiple(a) and _is_multiple(b) and np.array_equal(a.slots, b.slots):  # as in `c * x @ x`
            squares = self.apply(atoms.SQUARE, self.expression(a.slots, a.shape))
            return squares.replace(values=xp.multiply(*self.levels.together(a.values, b.values)))
        return self.atoms(atoms.PRODUCT, [a, b])

    def switch(
        self, test: Affine, first: Operand, second: Operand, only_limits: bool = False
    ) -> Affine | None:
        """`first` where `test > 0` and else `second`, if the form can state that.

        An infinite branch becomes a limit on the test. With `only_limits`, no other choice is stated.
        """
        test, a, b = self.broadcast(test, first, second)
        above, below = np.broadcast_arrays(*self.levels.together(_infinities(a), _infinities(b)))
        signs = np.where(above == 0, below, above)
        if not signs.any():
            refused = only_limits or self.is_confined(a) or self.is_confined(b)  # a domain binds both sides
            return b if _are_alike(a, b) else None if refused else self.atoms(atoms.SWITCH, [test, a, b])
        above, below = (as_data(side != 0, a.shape) for side in (above, below))
        rest: Affine | None = b if above.all() else a if below.all() else b.where(above) + a.where(~above)
        if not np.all(above | below):
            finite = ~(above | below)
            other = self.switch(test, a.where(finite), b.where(finite), only_limits)
            rest = other and other + b.where(above) + a.where(below & ~above)
        side = test.where(above & ~below) - test.where(below & ~above) - (above == below)
        return rest and rest + self._indicator(side) * as_data(signs, a.shape)

    def _indicator(self, side: Affine) -> Affine:
        """The indicator function of `side <= 0`: a column that is fixed at 0, and owns that row.

        The row keeps a rounding clear of the edge, beyond which the function is infinite.
        """
        margin = 2 * self.eps * stop_gradient(xp.where(side.terms < np.inf, side.terms, 0.0))
        side = side.replace(offset=xp.add(*self.levels.together(side.offset, margin)))
        levels = self.level_of(side)
        zero = self.columns(side.shape, levels, 0.0, 0.0, 0.0, known=(0.0, np.inf))
        self.rows(self.netted(side), Kind.LESS, zero, levels)
        self.mark(domain=True)
        return self.confine(zero, least=INFINITE)


def _infinities(expression: Affine) -> np.ndarray:
    """By entry and node, the sign of an offset that is known to be infinite, and else 0."""
    offset = np.zeros((expression.size, 1)) if in_jax(expression.offset) else expression.offset
    return np.where(np.isinf(offset), np.sign(offset), 0.0)


def is_constant(expression: Affine) -> np.ndarray:
    """With a first axis of nodes: whether an entry is known to have no coefficient."""
    used = np.ones((len(expression.rows), 1)) if in_jax(expression.values) else 1.0 * (expression.values != 0)
    return as_data(segment_sum(used, expression.rows, expression.size) == 0, expression.shape)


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
    offset, terms = a.levels.together(difference.offset, difference.terms)
    return bool(slopes and np.all(abs(offset) <= _ROUNDING * terms))
