"""Collects the columns and rows of a form. Each is held at the first level at which it is known."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import Pattern, in_jax, put, ranges, stop_gradient, xp
from jaxph._form.atoms import Atom
from jaxph._form.form import Form, Kind, Layer, Places, TooLargeError
from jaxph._form.levels import Levels
from jaxph._lowering.affine import Affine, row_sums
from jaxph._lowering.masks import without_unused_domains

#: What is known of a slot: it holds a function that is not defined everywhere, or one that may also be `inf`.
CONFINED, INFINITE = 1, 2
#: Marks of a slot: `KINK` if it is an epigraph variable, and `HINGE` if it is that of a user's `max(a, b)`.
KINK, HINGE = 1, 2
_INDEX = np.int32  # of the arrays that are as long as the form


class Scattered(NamedTuple):
    """Coefficients on the root's slots, each of which only one node has in one entry of a block."""

    entries: np.ndarray
    nodes: np.ndarray
    slots: np.ndarray
    values: np.ndarray


class Block(NamedTuple):
    """An array of rows: the entries of `expression`, each with its level and its row in the first node."""

    expression: Affine
    levels: np.ndarray
    firsts: np.ndarray
    kind: Kind
    owners: np.ndarray | None  # the slot that each entry defines
    links: np.ndarray | None = (
        None  # in a chain, whether each entry holds the slot that the one before defines
    )
    scattered: Scattered | None = None  # which are added to `expression`
    domain: bool = False  # whether it keeps its owners' functions where they are finite
    side: float = 0.0  # 1 or -1 if it shares its rows with the opposite limit: the sign of its multipliers


class Table:
    """A vector that grows at its end. It is NumPy's until a traced part is added."""

    def __init__(self, dtype: Any = float, room: int = 256) -> None:
        self._known, self._size = np.empty(room, dtype), 0
        self._traced: list[tuple[np.ndarray, Any]] = []

    def __len__(self) -> int:
        return self._size

    def grow(self, count: int, values: Any = 0) -> None:
        """A matrix of `values` may have one column that stands for several."""
        if self._size + count > len(self._known):
            known, self._known = self.known, np.empty(2 * (self._size + count), self._known.dtype)
            self._known[: self._size] = known
        added = self._known[self._size : self._size + count]
        (added.reshape(len(values), -1) if count and np.ndim(values) == 2 else added)[...] = (
            values if count else 0
        )
        self._size += count

    def set(self, places: np.ndarray, values: Any, unknown: float = 0.0) -> None:
        """Where the values are traced, `known` holds `unknown`."""
        if in_jax(values):
            self._traced.append((places.ravel(), xp.broadcast_to(values, places.shape).ravel()))
        self._known[places] = unknown if in_jax(values) else values

    @property
    def known(self) -> np.ndarray:
        return self._known[: self._size]

    @property
    def whole(self) -> Any:
        if not self._traced:
            return self.known
        places, values = (xp.concatenate(pieces) for pieces in zip(*self._traced, strict=True))
        return put(self.known.copy(), places, values)


class Builder:
    """Slot 0 of the rows is the objective. `most` limits the numbers in the form and in any expression."""

    def __init__(self, levels: Levels, most: int) -> None:
        self.levels, self.most = levels, min(most, int(np.iinfo(_INDEX).max) // 2)
        # By slot: the level, the first column, the depth (0 for a variable), and the two marks above.
        self._level, self._first, self._depth, self._confined, self._kink = (
            Table(np.int64) for _ in range(5)
        )
        # By column. A column may be known to lie between `_least` and `_greatest` without being held there.
        self._lower, self._upper, self._start, self._least, self._greatest = (Table() for _ in range(5))
        self._count = 1  # of the rows
        self._size = 0
        self._layers: list[Layer] = []
        self.blocks: list[Block] = []
        #: Whether data that differ by node, or are traced, choose among functions that have a domain.
        self.masks_domains = False
        self._nothing = self.expression(np.zeros(0, np.int64), (0,))

    def expression(self, slots: np.ndarray, shape: tuple[int, ...]) -> Affine:
        zero = np.zeros((len(slots), 1))
        return Affine(self.levels, self.most, shape, np.arange(len(slots)), slots, zero + 1, zero, zero)

    def constant(self, data: Any) -> Affine:
        """Data as an affine array. One that is that already is left as it is."""
        return self._nothing.lift(data)

    def columns(
        self,
        shape: tuple[int, ...],
        level: Any,
        start: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        known: tuple[Any, Any] | None = None,
    ) -> Affine:
        """New variables. `level` is one for all or one for each, and the numbers are by entry and node."""
        size = math.prod(shape)
        levels = np.broadcast_to(level, size)
        counts, slots = self.levels.counts[levels], len(self._level) + np.arange(size)
        self._charge(int(counts.sum()))
        self._first.grow(size, len(self._lower) + np.cumsum(counts) - counts)
        for table, value in ((self._level, levels), (self._depth, 0), (self._confined, 0), (self._kink, 0)):
            table.grow(size, value)
        least, greatest = known or (lower, upper)
        numbers: tuple[tuple[Table, Any, float], ...] = (
            (self._start, stop_gradient(start), 0.0),
            (self._lower, lower, np.nan),
            (self._upper, upper, np.nan),
            (self._least, -np.inf if in_jax(least) else least, 0.0),
            (self._greatest, np.inf if in_jax(greatest) else greatest, 0.0),
        )
        groups, total = by_level(levels), int(counts.sum())
        for table, values, unknown in numbers:
            if not in_jax(values) and not np.ndim(values):
                table.grow(total, values)
            elif not in_jax(values) and len(groups) == 1:
                table.grow(total, self.levels.at(values, groups[0][0]))
            else:
                table.grow(total)
                for own, entries in groups:
                    part = self.levels.at(values[entries], own) if np.ndim(values) else values
                    table.set(self.places(slots[entries], own), part, unknown)
        return self.expression(slots, shape)

    def _charge(self, count: int) -> None:
        self._size += count
        if self._size > self.most:
            raise TooLargeError(f"its extensive form has more than {self.most:,} numbers")

    @property
    def slot_count(self) -> int:
        return len(self._level)

    def slot_levels(self, slots: np.ndarray) -> np.ndarray:
        return self._level.known[slots]

    def places(self, slots: np.ndarray, level: int) -> np.ndarray:
        """The column that each slot stands for in each node of `level`."""
        found = self.levels.ancestors(level).take(self.slot_levels(slots), axis=0)
        found += self._first.known[slots][:, None]
        return found

    def is_atom(self, expression: Affine) -> np.ndarray:
        """For each coefficient, whether it is an atom's."""
        return self._depth.known[expression.slots] > 0

    def is_kink(self, expression: Affine) -> np.ndarray:
        return self._kink.known[expression.slots] > 0

    def is_plain(self, expression: Affine) -> np.ndarray:
        """For each coefficient, whether its column is no atom, no kink and has no domain to carry."""
        slots = expression.slots
        return self._depth.known[slots] + self._kink.known[slots] + self._confined.known[slots] == 0

    def is_confined(self, expression: Affine) -> bool:
        """Whether it holds a function that is not defined everywhere."""
        return bool(self._confined.known[expression.slots].any())

    def is_infinite(self, expression: Affine) -> np.ndarray:
        """For each coefficient, whether its column stands for a function that is `inf` outside its domain."""
        return self._confined.known[expression.slots] == INFINITE

    def confine(self, result: Affine, *sources: Affine, least: int = 0) -> Affine:
        """Give new columns the highest of `least` and their `sources`' marks (`CONFINED`, `INFINITE`)."""
        marks = (int(self._confined.known[source.slots].max(initial=0)) for source in sources)
        self._confined.known[result.slots] = max([least, *marks])
        return result

    def mark_domain(self) -> None:
        """Note that the last block of rows states a function's domain."""
        self.blocks[-1] = self.blocks[-1]._replace(domain=True)

    def level_of(self, *expressions: Affine) -> np.ndarray:
        """For each entry of some arrays of one size, the first level at which all are known."""
        found = np.zeros(expressions[0].size, np.int64)
        for expression in expressions:
            if expression.summed is not None:
                found = np.maximum(found, expression.summed)
                continue
            known = np.maximum(self.slot_levels(expression.slots), self.levels.first_known(expression.values))
            found = np.maximum(found, self.levels.first_known(expression.offset))
            np.maximum.at(found, expression.rows, known)
        return found

    def _products(self, expression: Affine, *vectors: Any) -> tuple[Any, list[Any]]:
        """The coefficients, and the entries of each vector that they multiply."""
        level = int(self.slot_levels(expression.slots).max(initial=0))
        places = self.places(expression.slots, level)
        values, *picked = self.levels.together(expression.values, *(vector[places] for vector in vectors))
        return values, picked

    def _total(self, expression: Affine, products: Any, offset: Any) -> Any:
        return xp.add(*self.levels.together(row_sums(products, expression.rows, expression.size), offset))

    def start(self, expression: Affine) -> Any:
        """The values at the start, by entry and node."""
        if not len(expression.rows) and expression.summed is None:
            return stop_gradient(expression.offset)
        if in_jax(expression.values):
            expression = replace(expression, values=stop_gradient(expression.values))
        if expression.summed is not None:
            return self._summed_start(expression, expression.summed)
        values, (point,) = self._products(expression, self._start.whole)
        return self._total(expression, values * point, stop_gradient(expression.offset))

    def _summed_start(self, expression: Affine, level: int) -> Any:
        total = self.levels.fill(stop_gradient(expression.offset), level)
        own_levels = np.maximum(self.slot_levels(expression.slots), level)
        for deepest, kept in by_level(own_levels):
            part = expression.only(kept)
            products = (
                self.levels.at(part.values, deepest) * self._start.whole[self.places(part.slots, deepest)]
            )
            total = total + self.levels.sum(row_sums(products, part.rows, part.size), level)
        return total

    def interval(self, expression: Affine, held: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Bounds by entry and node, from those of the columns; with `held`, from those that are imposed."""
        tables = (self._lower, self._upper) if held else (self._least, self._greatest)
        traced = in_jax(expression.values, expression.offset)
        if traced or expression.summed is not None or self._is_unbounded(expression, *tables):
            return np.full((expression.size, 1), -np.inf), np.full((expression.size, 1), np.inf)
        low = high = expression.offset
        if len(expression.rows):
            values, ends = self._products(expression, *(table.known for table in tables))
            products = [np.where(values == 0, 0, values * end) for end in ends]
            low, high = (
                self._total(expression, pick(*products), expression.offset)
                for pick in (np.minimum, np.maximum)
            )
        return np.where(low == low, low, -np.inf), np.where(high == high, high, np.inf)

    def _is_unbounded(self, expression: Affine, lower: Table, upper: Table) -> bool:
        """Whether each entry has a column without bounds, in the first node at least."""
        firsts = self._first.known[expression.slots]
        free = (
            (lower.known[firsts] == -np.inf)
            & (upper.known[firsts] == np.inf)
            & (expression.values[:, 0] != 0)
        )
        return bool(np.bincount(expression.rows[free], minlength=expression.size).all())

    def rows(self, expression: Affine, kind: Kind, owners: Affine | None = None, levels: Any = None) -> Block:
        """A row for each entry. Those that only define the columns `owners` go if these are unused."""
        levels = self.level_of(expression) if levels is None else levels
        counts = self.levels.counts[levels]
        self._charge(
            int(
                self.levels.counts[
                    np.maximum(levels[expression.rows], self.slot_levels(expression.slots))
                ].sum()
            )
        )
        firsts = self._count + np.cumsum(counts) - counts
        self._count += int(counts.sum())
        self.blocks.append(Block(expression, levels, firsts, kind, None if owners is None else owners.slots))
        return self.blocks[-1]

    def atoms(self, atom: Atom, arguments: Sequence[Affine]) -> Affine:
        """New columns that apply `atom` to arrays of one shape."""
        levels = self.level_of(*arguments)
        start = atom(*self.levels.together(*map(self.start, arguments)))[0]
        start = xp.broadcast_to(start, (arguments[0].size, start.shape[-1]))
        result = self.columns(
            arguments[0].shape, levels, start, known=(0.0 if atom.nonnegative else -np.inf, np.inf)
        )
        depth = 1 + max(int(self._depth.known[argument.slots].max(initial=0)) for argument in arguments)
        self._depth.known[result.slots] = depth
        self.confine(result, *arguments)
        counts = self.levels.counts[levels]
        rows = [
            ranges(self.rows(argument, Kind.ARGUMENT, result, levels).firsts, counts)[0]
            for argument in arguments
        ]
        self._layers.append(
            Layer(atom, depth, ranges(self._first.known[result.slots], counts)[0], np.stack(rows))
        )
        return result

    def finish(self, objective: Affine) -> Form:
        first = np.zeros(1, np.int64)
        blocks = [Block(objective, first, first, Kind.OBJECTIVE, None), *self.blocks]
        pattern, values, known_values = self._matrix(blocks)
        row_levels = np.concatenate([block.levels for block in blocks])
        row_places, column_places = self._places(row_levels), self._places(self._level.known)
        offset, terms = (
            xp.concatenate([self._by_row(block, getattr(block.expression, name)) for block in blocks])
            for name in ("offset", "terms")
        )
        sizes = [int(self.levels.counts[block.levels].sum()) for block in blocks]
        form = Form(
            self.levels,
            column_places,
            row_places,
            pattern,
            values,
            known_values,
            offset,
            stop_gradient(terms),
            np.repeat(np.array([block.kind for block in blocks], np.int8), sizes),
            np.concatenate([self._owning_columns(*pair) for pair in zip(blocks, sizes, strict=True)]),
            self._lower.whole,
            self._upper.whole,
            self._lower.known,
            self._upper.known,
            self._start.whole,
            tuple(self._layers),
        )
        if not self.masks_domains:
            return form
        domains = np.repeat([block.domain for block in blocks], sizes)
        return without_unused_domains(form, self._confined.known[column_places.slot] > 0, domains)

    def _places(self, levels: np.ndarray) -> Places:
        counts = self.levels.counts[levels]
        tables = (np.arange(len(levels)), levels, np.cumsum(counts) - counts)
        slots, levels, firsts = (np.repeat(table.astype(_INDEX), counts) for table in tables)
        return Places(slots, levels, np.arange(len(slots), dtype=_INDEX) - firsts)

    def _in_order(self, block: Block, numbers: Callable[[np.ndarray, int], Any]) -> Any:
        """A number for each of a block's rows, from the `numbers` of each level's entries and nodes."""
        groups = by_level(block.levels)
        found = [numbers(entries, level).ravel() for level, entries in groups]
        if len(groups) < 2:
            return found[0] if found else np.zeros(0, _INDEX)
        places = [
            (block.firsts[at, None] + np.arange(self.levels.counts[level])).ravel() for level, at in groups
        ]
        return xp.concatenate(found)[np.argsort(np.concatenate(places), kind="stable")]

    def _owning_columns(self, block: Block, size: int) -> np.ndarray:
        if (owners := block.owners) is None:
            return np.full(size, -1, _INDEX)
        return self._in_order(block, lambda entries, level: self.places(owners[entries], level)).astype(
            _INDEX
        )

    def _by_row(self, block: Block, array: Any) -> Any:
        """An array by entry and node, in the order of the block's rows."""
        whole = len(array)
        return self._in_order(
            block, lambda at, level: self.levels.fill(array if len(at) == whole else array[at], level)
        )

    def _matrix(self, blocks: Sequence[Block]) -> tuple[Pattern, Any, np.ndarray]:
        """The entries' places, their values, and the values with NaN where they are traced."""
        parts, values = [], []
        for block in blocks:
            whole = block.expression
            groups = by_level(np.maximum(block.levels[whole.rows], self.slot_levels(whole.slots)))
            parts += [(block, whole.only(at) if groups[1:] else whole, level) for level, at in groups]
        total = sum(len(part.rows) * int(self.levels.counts[level]) for _, part, level in parts)
        total += sum(len(block.scattered.values) for block in blocks if block.scattered is not None)
        rows, columns, known = Table(_INDEX, total), Table(_INDEX, total), Table(float, total)
        traced = any(in_jax(part.values) for _, part, _ in parts)
        for block, part, level in parts:
            nodes = self.levels.ancestors(level).astype(_INDEX)
            shape, own = (len(part.rows), nodes.shape[1]), self.levels.at(part.values, level)
            for table, firsts, levels in (
                (rows, block.firsts[part.rows], block.levels[part.rows]),
                (columns, self._first.known[part.slots], self.slot_levels(part.slots)),
            ):
                table.grow(math.prod(shape), firsts[:, None])
                table.known[-math.prod(shape) :] += nodes.take(levels, axis=0).ravel()
            known.grow(math.prod(shape), part.plain[:, None] if in_jax(own) else own)
            values += [xp.broadcast_to(own, shape).ravel()] if traced else []
        for block in blocks:
            if block.scattered is not None:
                entries, nodes, slots, own = block.scattered
                rows.grow(len(own), block.firsts[entries] + nodes)
                columns.grow(len(own), self._first.known[slots])
                known.grow(len(own), own)
                values.append(own)
        pattern, numbers = Pattern(rows.known, columns.known, (self._count, len(self._lower))), known.known
        return pattern, xp.concatenate(values) if traced else numbers, numbers


def by_level(levels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each level that occurs, with the places where it does."""
    return [
        (level, np.flatnonzero(levels == level)) for level in np.flatnonzero(np.bincount(levels)).tolist()
    ]
