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

from jaxph._base.arrays import in_jax, segment_sum, stop_gradient, xp
from jaxph._form import atoms
from jaxph._form.atoms import Atom
from jaxph._form.form import Kind, NotCoveredError
from jaxph._form.levels import Levels
from jaxph._lowering.affine import Affine, join
from jaxph._lowering.builder import CONFINED, HINGE, INFINITE, KINK, by_level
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

    def has_rewarded_kink(self, cost: Affine) -> bool:
        """Whether a known coefficient makes it pay to lie above a kink, in a row or in the `cost`."""
        if not self._kink.known.any():
            return False
        rows = [(block.expression, block.owners) for block in self.blocks if block.kind == Kind.LESS]
        for expression, owners in ((cost, None), *rows):
            if not in_jax(expression.values):
                used = self.is_kink(expression) & (
                    True if owners is None else expression.slots != owners[expression.rows]
                )
                if np.any(expression.values[used] < 0):
                    return True
        return False

    def require_side(self, expression: Affine, sign: int) -> None:
        """Refuse an infinite branch unless its coefficient has this `sign`, so that no optimum takes it."""
        at = np.flatnonzero(self.is_infinite(expression))
        if not len(at):
            return
        values = expression.plain if in_jax(expression.values) else expression.values
        if not sign or np.any(sign * values[at] < 0):
            raise NotCoveredError("an infinite branch of where is not simply a limit on the decisions")

    def broadcast(self, *arrays: Any) -> list[Affine]:
        lifted = [self.constant(array) for array in arrays]
        shape = np.broadcast_shapes(*(array.shape for array in lifted))
        return [array.broadcast(shape) for array in lifted]

    def above(self, expression: Affine) -> Affine:
        """A variable that is no less, for a use that cannot gain by that."""
        if not self.is_atom(expression).any():
            return self.equal_to(expression)
        levels = self.level_of(expression)
        variable = self.columns(expression.shape, levels, self.start(expression))
        self.rows(expression - variable, Kind.LESS, variable, levels)
        return self.confine(variable, expression)

    def maximum(self, first: Any, second: Any, label: int | None = None, final: bool = False) -> Affine:
        """`max(first, second)`. An entry that the bounds keep to one side has no kink.

        Those with a `label` are the user's. Where two share it, their `first - second` are proportional.
        A `final` one on two pieces with the same columns is `a + max(b - a, 0)`, which has one row and no
        free column. Nothing is then known of its range, which only a nonlinear reader would ask for.
        """
        a, b = self.broadcast(first, second)
        if final and (pieces := self._base_and_other(a, b)):
            return pieces[0] + self.maximum(pieces[1] - pieces[0], 0.0, label)
        low, high = self.interval(a - b, held=self.keeps_kinks)
        take_a, take_b = np.all(low >= 0, axis=1), np.all(high <= 0, axis=1)
        kinked = np.flatnonzero(~(take_a | take_b))
        if not len(kinked):
            return join([a, b]).take((np.arange(a.size) + np.where(take_a, 0, a.size)).reshape(a.shape))
        pieces = [a, b] if len(kinked) == a.size else [a.take(kinked), b.take(kinked)]
        top = self._over(pieces)
        if label is not None:
            labels = np.stack(np.broadcast_arrays(label, hash(a.shape) % 2**40, kinked), axis=1)
            self._hinges.add(top, pieces[0], pieces[1], labels)
            self._kink.known[top.slots] = HINGE
        if len(kinked) == a.size:
            return top
        source = np.arange(a.size) + np.where(take_a, 0, a.size)
        source[kinked] = 2 * a.size + np.arange(len(kinked))
        return join([a, b, top]).take(source.reshape(a.shape))

    def _base_and_other(self, a: Affine, b: Affine) -> list[Affine]:
        """Two pieces with the flatter first, if they are affine in the same columns and of like size."""
        if not (
            np.array_equal(a.rows, b.rows) and np.array_equal(a.slots, b.slots) and self.is_plain(a).all()
        ):
            return []
        # The sum has three times the constants, whose rounding float32 cannot spare.
        if in_jax(a.terms, b.terms) or (self.eps > np.finfo(float).eps and (a.terms.any() or b.terms.any())):
            return []
        if not in_jax(a.values, b.values) and abs(a.values).max(initial=0) > abs(b.values).max(initial=0):
            a, b = b, a
        pairs = [(a.terms, b.terms)] + [(abs(a.values), abs(b.values))] * (not in_jax(a.values, b.values))
        for own, other in (self.levels.together(*pair) for pair in pairs):
            usual = np.minimum(own, other).sum() / max(own.size, other.size, 1)
            if not np.all((other < np.inf) & (own <= _DWARFS * (other + usual))):
                return []
        return [a, b]

    def absolute(self, expression: Affine, label: int | None = None, final: bool = False) -> Affine:
        if final and self._base_and_other(expression, -expression):
            return self.maximum(expression, -expression, label, final)
        result = self.maximum(expression, -expression, label)
        fresh = result.slots[result.slots > expression.slots.max(initial=-1)]
        for level, kept in by_level(self.slot_levels(fresh)):
            self._least.known[self.places(fresh[kept], level)] = 0.0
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
        return self._as_kink(top, *pieces)

    def _as_kink(self, top: Affine, *pieces: Affine) -> Affine:
        self._kink.known[top.slots] = KINK
        return self.confine(top, *pieces)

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
        return self._as_kink(top, matrix).reshape(shape)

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
        self.blocks[-1] = self.blocks[-1]._replace(links=(later.entries > later.entries[:, :1]).ravel())
        return self._as_kink(top, matrix).take(np.argsort(order.ravel()).reshape(expression.shape))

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
        result = self._as_kink(top, matrix).reshape(shape)
        self._norms[result] = (matrix, shape)
        return result

    def _own_variable(self, expression: Affine) -> Affine:
        """For a norm's entries. One with smooth terms must be non-negative, or the norm is not convex."""
        return self.above(expression) if self.is_atom(expression).any() else self.equal_to(expression)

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
            self.mark_domain()
        elif _is_plain(inner) and self.interval(inner, held=True)[0].min(initial=0) >= 0:
            result = self.atoms(atom, [inner])
        else:
            if (expression, True) not in self._arguments:
                variable = self._arguments[expression, True] = self.equal_to(inner, 0.0)
                self.mark_domain()
                self.confine(variable, inner, least=CONFINED * confined)
            result = self.atoms(atom, [self._arguments[expression, True]])
            self._readers.setdefault(expression, []).append(result)
        self.confine(result, result, least=CONFINED * confined)
        if not constant.any():
            return result
        offset = (expression.constant().where(constant) + ~constant).offset
        return result.where(~constant) + self.constant(_as_data(atom(offset)[0], inner.shape)).where(constant)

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
        shared, positive = _as_data(counts > 0, other.shape), self._arguments[array, True].take(entries)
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
            return replace(squares, values=xp.multiply(*self.levels.together(a.values, b.values)))
        return self.atoms(atoms.PRODUCT, [a, b])

    def switch(self, test: Affine, first: Any, second: Any, only_limits: bool = False) -> Affine | None:
        """`first` where `test > 0` and else `second`, if the form can state that.

        An infinite branch becomes a limit on the test. With `only_limits`, no other choice is stated.
        """
        test, a, b = self.broadcast(test, first, second)
        above, below = np.broadcast_arrays(*self.levels.together(_infinities(a), _infinities(b)))
        signs = np.where(above == 0, below, above)
        if not signs.any():
            return b if _are_alike(a, b) else None if only_limits else self._choice(test, a, b)
        above, below = (_as_data(side != 0, a.shape) for side in (above, below))
        rest: Affine | None = b if above.all() else a if below.all() else b.where(above) + a.where(~above)
        if not np.all(above | below):
            finite = ~(above | below)
            other = self.switch(test, a.where(finite), b.where(finite), only_limits)
            rest = other and other + b.where(above) + a.where(below & ~above)
        side = test.where(above & ~below) - test.where(below & ~above) - (above == below)
        return rest and rest + self._indicator(side) * _as_data(signs, a.shape)

    def _choice(self, test: Affine, a: Affine, b: Affine) -> Affine | None:
        if self.is_confined(a) or self.is_confined(b):  # the domain would hold on both sides
            return None
        return self.atoms(atoms.SWITCH, [test, a, b])

    def _indicator(self, side: Affine) -> Affine:
        """The indicator function of `side <= 0`: a column that is fixed at 0, and owns that row.

        The row keeps a rounding clear of the edge, beyond which the function is infinite.
        """
        margin = 2 * self.eps * stop_gradient(xp.where(side.terms < np.inf, side.terms, 0.0))
        side = replace(side, offset=xp.add(*self.levels.together(side.offset, margin)))
        levels = self.level_of(side)
        zero = self.columns(side.shape, levels, 0.0, 0.0, 0.0, known=(0.0, np.inf))
        self.rows(self.netted(side), Kind.LESS, zero, levels)
        self.mark_domain()
        return self.confine(zero, least=INFINITE)


def _as_data(matrix: Any, shape: tuple[int, ...]) -> Any:
    """From numbers by entry and node to an array with a first axis of nodes."""
    return matrix.T.reshape(matrix.shape[1], *shape)


def _infinities(expression: Affine) -> np.ndarray:
    """By entry and node, the sign of an offset that is known to be infinite, and else 0."""
    offset = np.zeros((expression.size, 1)) if in_jax(expression.offset) else expression.offset
    return np.where(np.isinf(offset), np.sign(offset), 0.0)


def is_constant(expression: Affine) -> np.ndarray:
    """With a first axis of nodes: whether an entry is known to have no coefficient."""
    used = np.ones((len(expression.rows), 1)) if in_jax(expression.values) else 1.0 * (expression.values != 0)
    return _as_data(segment_sum(used, expression.rows, expression.size) == 0, expression.shape)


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
