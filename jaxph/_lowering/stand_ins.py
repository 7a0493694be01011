"""Variables that stand for affine expressions, each with an equality that defines it.

They keep the form sparse. Written out, the `n` values of a running sum have `n**2 / 2` coefficients. As a
chain `s[t] = s[t - 1] + a[t]` they have `3 * n`. Constants stay outside, so that scenarios can share a chain.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import distinct, in_jax, xp
from jaxph._form.form import Kind
from jaxph._form.levels import Levels
from jaxph._lowering.affine import Affine, Operand, join
from jaxph._lowering.builder import HINGE, Block, Builder, Scattered
from jaxph._lowering.hinges import Hinges

_GROWN = 6  # columns in a running sum that is read at each step, beyond which it becomes a chain
_LONG = 32  # columns in any running sum, beyond which a variable stands for them
_MANY_ROWS = 500  # from which on two opposite limits share their rows
# A vector's entries get variables if it has this many times the columns of one, and so many would be stored.
_SCATTERED, _MANY = 20, 50_000


class StandIns(Builder):
    def __init__(self, levels: Levels, most: int) -> None:
        super().__init__(levels, most)
        self._hinges = Hinges()
        self._defined: dict[Hashable, Affine] = {}  # by what they stand for
        self._longest: dict[Hashable, int] = {}  # the most columns that each state may have

    def netted(self, function: Operand) -> Affine:
        """The same function, with hinges on one argument combined."""
        expression = self.constant(function)
        if expression.summed is not None:
            return expression
        hinges = (self._kink.known[expression.slots] == HINGE).nonzero()[0]
        return self._hinges.netted(expression, hinges, self.is_plain)

    def equal_to(self, expression: Affine, lower: float = -np.inf) -> Affine:
        """A variable with an equality that defines it."""

        def start(values: AnyArray) -> AnyArray:
            return values if lower == -np.inf else xp.where(values > lower, values, lower + 1 + abs(values))

        levels, known = self.level_of(expression), partial(np.maximum, lower)
        variable = self.derived(expression.shape, levels, [expression], start, lower=lower, known=known)
        self.rows(self.netted(expression) - variable, Kind.EQUAL, variable, levels)
        return variable

    def picked(self, array: Affine, sources: np.ndarray) -> Affine:
        """The entries of a vector that `sources` names, with a first axis of nodes.

        Where each node reads a few of the root's many columns, as in `x[day]`, variables stand for them.
        Columns that most entries hold need none.
        """
        flat, shape = sources.reshape(len(sources), -1), sources.shape[1:]
        numbers = (array.values, array.offset)
        at_root = not in_jax(*numbers) and not any(map(self.levels.of, numbers))
        at_root = at_root and not (self.slot_levels(array.slots).any() or self.is_atom(array).any())
        at_root = at_root and not self.is_infinite(array).any()
        places = distinct(array.slots)[1]
        is_rare = np.bincount(places)[places] * _SCATTERED <= array.size
        rare, outputs = array.only(is_rare).linear(), np.arange(flat.shape[1])
        slots = len(distinct(rare.slots)[0])
        if not at_root or slots < _SCATTERED * rare.counts.max() or slots * flat.size < _MANY:
            return array.move(outputs, flat, shape)
        level = self.levels.with_count(len(flat))
        variable = self.derived(shape, level, [rare], lambda start: start[flat.T, 0])
        self.rows(-variable, Kind.EQUAL, variable, np.full(variable.size, level))
        kept, places = rare.coefficients_of(flat.ravel(), 1)
        self._charge(len(kept))
        nodes, entries = np.divmod(places, flat.shape[1])
        self.mark(scattered=Scattered(entries, nodes, rare.slots[kept], rare.values[kept, 0]))
        return variable + array.only(~is_rare).move(outputs, flat, shape)

    def ranged(self, residuals: dict[Any, Any]) -> dict[Any, Block]:
        """The rows of those inequalities, of the ones given by name, that limit one array from both sides."""
        waiting: dict[tuple[float, Hashable], Any] = {}
        found = {}
        for name, residual in residuals.items():
            if isinstance(residual, Affine) and self._is_worth_a_range(residual):
                sign, key = _up_to_sign(residual)
                other = waiting.pop((-sign, key), None)
                if other is None:
                    waiting[sign, key] = name
                elif block := self._range(residuals[other], residual):
                    found[other] = block._replace(expression=residuals[other], kind=Kind.LESS, side=1.0)
                    found[name] = block._replace(expression=residual, kind=Kind.LESS, side=-1.0)
        return found

    def _is_worth_a_range(self, residual: Affine) -> bool:
        """A limit on one column is left to presolve, which makes it a bound."""
        if in_jax(residual.values, residual.offset) or residual.counts.min(initial=2) < 2:
            return False
        count = self.levels.counts[self.level_of(residual)].sum()
        return bool(count >= _MANY_ROWS and self.is_plain(residual).all())

    def _range(self, upper: Affine, lower: Affine) -> Block | None:
        """`e + a <= 0` and `b - e <= 0`, as one equality with a bounded variable. `None` if they cross."""
        levels = self.level_of(upper)
        a, b, *terms = self.levels.together(upper.offset, lower.offset, upper.terms, lower.terms)
        if not (np.all(a + b <= 0) and np.array_equal(levels, self.level_of(lower))):
            return None
        nearer = abs(a) <= abs(b)  # the row takes the smaller limit, since a huge one would drown it
        nearest = np.where(nearer, a, -b), np.where(nearer, terms[0], terms[1])
        offset, size = (np.where(np.isfinite(part), part, 0.0) for part in nearest)
        row, (low, high) = upper.replace(offset=offset, terms=size), (b + offset, offset - a)

        def start(values: AnyArray) -> AnyArray:
            return xp.clip(*self.levels.together(values, low, high))

        slack = self.derived(row.shape, levels, [row], start, lower=low, upper=high)
        return self.rows(row - slack, Kind.EQUAL, levels=levels)

    def _once(self, define: Callable[[Affine], Affine], linear: Affine) -> Affine:
        """`define(linear)`. The cost and the constraints often read the same sum, or its negative."""
        if in_jax(linear.values):
            return define(linear)
        sign, key = _up_to_sign(linear)
        if (define.__name__, key) not in self._defined:
            self._defined[define.__name__, key] = define(linear if sign > 0 else -linear)
        found = self._defined[define.__name__, key]
        return found if sign > 0 else -found

    def _replaced(self, expression: Affine, among: np.ndarray, longest: int, whole: bool = False) -> Affine:
        """With a variable for the coefficients `among`, in each entry with over `longest` of them.

        If `whole`, the variable stands for the entry's offset too.
        """
        long = np.bincount(expression.rows[among], minlength=expression.size) > longest
        if not long.any():
            return expression
        replaced, entries = among & long[expression.rows], np.flatnonzero(long)
        part, rest = expression.only(replaced), expression.only(~replaced)
        if whole:
            variable = self.equal_to(part.take(entries))
            offset, terms = (xp.where(long[:, None], 0.0, own) for own in (rest.offset, rest.terms))
            rest = rest.replace(offset=offset, terms=terms)
        else:
            variable = self._once(self.equal_to, part.linear().take(entries))
        return rest + variable.placed(entries, expression.shape)

    def shortened(self, expression: Affine) -> Affine:
        """The same, with one variable in place of each long affine part."""
        if len(expression.rows) <= _LONG:
            return expression
        return self._replaced(expression, ~(self.is_atom(expression) | self.is_infinite(expression)), _LONG)

    def state(self, expression: Affine, name: Hashable) -> Affine:
        """A loop's state at one step. Once it has grown, it gets a variable at this and each later step."""
        plain = self.is_plain(expression)
        if not plain.any():
            return expression
        longest = self._longest.setdefault(name, max(_GROWN, 2 * np.bincount(expression.rows[plain]).max()))
        # Left outside, an unstable state's offset would grow, and a derivative in it be lost in cancellation.
        # But decisions cannot cancel an offset that varies among the nodes which share them.
        linear = expression.linear()
        whole = in_jax(expression.offset) and self.levels.of(expression.offset) <= self.level_of(linear).max()
        found = self._replaced(expression, plain, longest, whole)
        if found is not expression:
            self._longest[name] = 1
        return found

    def running_sum(self, expression: Affine, axis: int, reverse: bool, spread: bool) -> Affine:
        """`spread` says that its entries are read one by one."""
        order = np.moveaxis(expression.entries, axis, -1)[..., :: -1 if reverse else 1]
        matrix = expression.take(order.reshape(-1, order.shape[-1]))
        plain = self.is_plain(matrix)
        linear = matrix.only(plain).linear()
        if spread and _grows(linear):
            sums = self._once(self._chain, linear) + self._written_out(matrix.only(~plain))
        else:
            sums = self._written_out(matrix)
        return sums.take(np.argsort(order.ravel()).reshape(expression.shape))

    def _chain(self, steps: Affine) -> Affine:
        """Variables for the running sums along the rows of a matrix."""
        levels = np.maximum.accumulate(self.level_of(steps).reshape(steps.shape), axis=1).ravel()
        running = partial(_running, shape=steps.shape)
        sums = self.derived(steps.shape, levels, [steps], running, known=running)
        links = (steps.entries > steps.entries[:, :1]).ravel()
        before = sums.take(np.flatnonzero(links) - 1).placed(np.flatnonzero(links), steps.shape)
        self.rows(steps + before - sums, Kind.EQUAL, sums, levels)
        self.mark(links=links)
        return sums

    def _written_out(self, steps: Affine) -> Affine:
        """The running sums along the rows of a matrix, with a variable for each long stretch."""
        offset, terms = (_running(part, steps.shape) for part in (steps.offset, steps.terms))
        constant, linear = steps.constant().replace(offset=offset, terms=terms), steps.linear()
        if not len(steps.rows):
            return constant
        order, blocks, total = steps.entries.T, [], None
        for first in range(0, len(order), _LONG):
            block = linear.take(order[first : first + _LONG])
            targets, sources = (block.entries[index].ravel() for index in np.tril_indices(block.shape[0]))
            block = block.combine(targets, sources, None, block.shape)
            blocks.append(block if total is None else block + self.shortened(total))
            total = blocks[-1].take(block.entries[-1])
        return join(blocks).take(np.arange(steps.size).reshape(order.shape).T) + constant


def _running(numbers: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """Running sums along the rows of a matrix of this shape, whose numbers are by entry and node."""
    return xp.cumsum(numbers.reshape(*shape, numbers.shape[1]), axis=1).reshape(numbers.shape)


def _grows(steps: Affine) -> bool:
    """Whether a row of this matrix has many columns in all, and over twice as many as one entry."""
    span = int(steps.slots.max(initial=0)) + 1
    columns = np.bincount(distinct(steps.rows // steps.shape[1] * span + steps.slots)[0] // span)
    return bool(columns.max(initial=0) > max(_GROWN, 2 * steps.counts.max()))


def _up_to_sign(linear: Affine) -> tuple[float, Hashable]:
    """The sign of the first coefficient, and a key that an array shares only with itself and its negative."""
    sign = -1.0 if linear.values.flat[(linear.values != 0).argmax()] < 0 else 1.0
    parts = (linear.rows, linear.slots, sign * linear.values + 0.0)
    return sign, (linear.shape, *(part.tobytes() for part in parts))
