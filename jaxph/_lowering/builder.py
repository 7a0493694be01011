"""Collects the columns and rows of a form. Each is held at the first level at which it is known."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import Pattern, in_jax, put, stop_gradient, xp
from jaxph._form.atoms import PRODUCT, SQUARE, Atom
from jaxph._form.form import Form, Kind, Layer, Places, TooLargeError
from jaxph._form.levels import Levels
from jaxph._lowering.affine import Affine, Operand, row_sums
from jaxph._lowering.masks import without_unused_domains

#: What is known of a slot: it holds a function that is not defined everywhere, or one that may also be `inf`.
CONFINED, INFINITE = 1, 2
#: Marks of a slot: `KINK` if it is an epigraph variable, and `HINGE` if it is that of a user's `max(a, b)`.
KINK, HINGE = 1, 2
#: Lower and upper bounds, by entry and node.
Interval: TypeAlias = tuple[AnyArray, AnyArray]
Function: TypeAlias = Callable[..., AnyArray]
_Waiting: TypeAlias = tuple[np.ndarray, Sequence[Affine], Function]  # slots, sources, and their function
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
    links: np.ndarray | None = None  # in a chain, whether an entry holds the slot that the one before defines
    scattered: Scattered | None = None  # which are added to `expression`
    domain: bool = False  # whether it keeps its owners' functions where they are finite
    side: float = 0.0  # 1 or -1 if it shares its rows with the opposite limit: the sign of its multipliers


class Table:
    """A vector that grows at its end. It is NumPy's until a traced part is added."""

    def __init__(self, dtype: type = float) -> None:
        self._room: np.ndarray = np.empty(256, dtype)
        self.known = self._room[:0]
        self.traced: list[tuple[np.ndarray, AnyArray]] = []  # places and values, which `known` lacks

    def grow(self, count: int, values: AnyArray) -> None:
        size = len(self.known)
        if size + count > len(self._room):
            self._room = np.empty(2 * (size + count), self._room.dtype)
            self._room[:size] = self.known
        self.known = self._room[: size + count]
        self.known[size:] = values

    @property
    def whole(self) -> AnyArray:
        if not self.traced:
            return self.known
        places, values = (xp.concatenate(pieces) for pieces in zip(*self.traced, strict=True))
        return put(self.known.copy(), places, values)


class Builder:
    """Slot 0 of the rows is the objective. `most` limits the numbers in the form and in any expression."""

    def __init__(self, levels: Levels, most: int) -> None:
        self.levels, self.most = levels, min(most, int(np.iinfo(_INDEX).max) // 2)
        # By slot: the level, the first column, and the first of the slots that were added together with it.
        self._level, self._first, self._batch = (Table(np.int64) for _ in range(3))
        # The depth (0 for a variable), and the two marks above.
        self._depth, self._confined, self._kink = (Table(np.int64) for _ in range(3))
        # By column. A column may be known to lie between `_least` and `_greatest` without being held there.
        self._lower, self._upper, self._start, self._least, self._greatest = (Table() for _ in range(5))
        # The starts of derived columns that are not yet worked out, and likewise their ranges, by batch.
        self._starts: list[_Waiting] = []
        self._ranges: dict[int, _Waiting] = {}
        #: Whether derived columns need a start. A linear or quadratic form is finite without one.
        self.needs_start = False
        #: Whether any column is marked `CONFINED` or `INFINITE`.
        self.has_domains = False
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

    def constant(self, data: Operand) -> Affine:
        """Data as an affine array. One that is that already is left as it is."""
        return self._nothing.lift(data)

    def columns(
        self,
        shape: tuple[int, ...],
        level: int | np.ndarray,
        start: AnyArray,
        lower: AnyArray = -np.inf,
        upper: AnyArray = np.inf,
        known: Interval | None = None,
    ) -> Affine:
        """New variables. `level` is one for all or one for each, and the numbers are by entry and node."""
        size, batch = math.prod(shape), self.slot_count
        levels, slots = np.zeros(size, np.int64) + level, np.arange(batch, batch + size)
        counts = self.levels.counts[levels]
        self._charge(total := int(counts.sum()))
        self._first.grow(size, counts.cumsum() - counts + len(self._lower.known))
        self._level.grow(size, levels)
        for table, mark in ((self._batch, batch), (self._depth, 0), (self._confined, 0), (self._kink, 0)):
            table.grow(size, mark)
        least, greatest = known or (lower, upper)
        for table, values, unknown in (
            (self._start, stop_gradient(start) if in_jax(start) else start, 0.0),
            (self._lower, lower, np.nan),
            (self._upper, upper, np.nan),
            (self._least, -np.inf if in_jax(least) else least, 0.0),
            (self._greatest, np.inf if in_jax(greatest) else greatest, 0.0),
        ):
            table.grow(total, values if isinstance(values, float) else 0.0)
            if not isinstance(values, float):
                self._write(table, slots, values, unknown)
        return self.expression(slots, shape)

    def derived(
        self, shape: tuple[int, ...], level: Any, sources: Sequence[Affine], start: Function, **bounds: Any
    ) -> Affine:
        """`columns` that stand for a function of the `sources`, and inherit their domains.

        `start` gives their start from the sources'. If `known` is a function too, it must be increasing,
        and gives the ends of their range from the sources'. Neither is called unless its result is read.
        """
        if callable(rising := bounds.get("known")):
            bounds["known"] = np.nan, np.nan
        result = self.columns(shape, level, 0.0, **bounds)
        self._starts.append((result.slots, sources, start))
        if callable(rising) and result.size:
            self._ranges[int(result.slots[0])] = result.slots, sources, rising
        return self.confine(result, *sources)

    def _write(self, table: Table, slots: np.ndarray, values: AnyArray, unknown: float = 0.0) -> None:
        """Put numbers by entry and node in a batch's columns. For traced ones `known` holds `unknown`."""
        for level, at in by_level(self.slot_levels(slots)):
            part = self.levels.at(values[at], level) if np.ndim(values) else values
            if isinstance(at, slice) and not in_jax(part):  # the columns then lie side by side
                first, count = self._first.known[slots[0]], len(slots) * self.levels.counts[level]
                table.known[first : first + count].reshape(len(slots), -1)[...] = part
                continue
            places = self.places(slots[at], level)
            table.known[places] = unknown if in_jax(part) else part
            if in_jax(part):
                table.traced.append((places.ravel(), xp.broadcast_to(part, places.shape).ravel()))

    def _work_out_starts(self) -> None:
        waiting, self._starts = self._starts, []
        for slots, sources, start in waiting:
            self._write(self._start, slots, start(*self.levels.together(*map(self.start, sources))))

    def _work_out_ranges(self, expression: Affine) -> None:
        """Those of the expression's columns, after those that they depend on."""
        needed, ahead = {}, [expression]
        while ahead and self._ranges:
            for batch in self._ranges.keys() & self._batch.known[ahead.pop().slots].tolist():
                needed[batch] = self._ranges.pop(batch)
                ahead += needed[batch][1]
        for _, (slots, sources, rising) in sorted(needed.items()):
            intervals = list(map(self.interval, sources))
            for table, *ends in zip((self._least, self._greatest), *intervals, strict=True):
                self._write(table, slots, rising(*self.levels.together(*ends)))

    def _charge(self, count: int) -> None:
        self._size += count
        if self._size > self.most:
            raise TooLargeError(f"its extensive form has more than {self.most:,} numbers")

    @property
    def slot_count(self) -> int:
        return len(self._level.known)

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
        return self.has_domains and bool(self._confined.known[expression.slots].any())

    def is_infinite(self, expression: Affine) -> np.ndarray:
        """For each coefficient, whether its column stands for a function that is `inf` outside its domain."""
        return self._confined.known[expression.slots] == INFINITE

    def confine(self, result: Affine, *sources: Affine, least: int = 0) -> Affine:
        """Give new columns the highest of `least` and their `sources`' marks (`CONFINED`, `INFINITE`)."""
        self.has_domains |= least > 0
        if self.has_domains:
            marks = (int(self._confined.known[source.slots].max(initial=0)) for source in sources)
            self._confined.known[result.slots] = max([least, *marks])
        return result

    def mark(self, **fields: Any) -> None:
        """Set some of the optional fields of the last `Block`."""
        self.blocks[-1] = self.blocks[-1]._replace(**fields)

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

    def _products(self, expression: Affine, *vectors: AnyArray) -> Sequence[AnyArray]:
        """The coefficients, and the entries of each vector that they multiply."""
        places = self.places(expression.slots, int(self.slot_levels(expression.slots).max(initial=0)))
        return self.levels.together(expression.values, *[vector[places] for vector in vectors])

    def _total(self, expression: Affine, products: AnyArray) -> AnyArray:
        sums = row_sums(products, expression.rows, expression.size)
        return xp.add(*self.levels.together(sums, expression.offset))

    def start(self, expression: Affine) -> AnyArray:
        """The values at the start, by entry and node."""
        self._work_out_starts()
        if in_jax(expression.values, expression.offset):
            values, offset = stop_gradient((expression.values, expression.offset))
            expression = expression.replace(values=values, offset=offset)
        if (level := expression.summed) is None:
            if not len(expression.rows):
                return expression.offset
            return self._total(expression, xp.multiply(*self._products(expression, self._start.whole)))
        total = self.levels.fill(expression.offset, level)
        for deepest, kept in by_level(np.maximum(self.slot_levels(expression.slots), level)):
            part = expression.only(kept)
            point = self._start.whole[self.places(part.slots, deepest)]
            sums = row_sums(self.levels.at(part.values, deepest) * point, part.rows, part.size)
            total = total + self.levels.sum(sums, level)
        return total

    def interval(self, expression: Affine, held: bool = False) -> Interval:
        """Bounds by entry and node, from those of the columns; with `held`, from those that are imposed."""
        tables = (self._lower, self._upper) if held else (self._least, self._greatest)
        traced = in_jax(expression.values, expression.offset)
        if traced or expression.summed is not None or self._is_unbounded(expression, *tables):
            return np.full((expression.size, 1), -np.inf), np.full((expression.size, 1), np.inf)
        low = high = expression.offset
        if len(expression.rows):
            if not held:
                self._work_out_ranges(expression)
            values, *ends = self._products(expression, tables[0].known, tables[1].known)
            products = [values * end for end in ends]
            products = products if values.all() else [np.where(values == 0, 0, part) for part in products]
            low, high = (self._total(expression, pick(*products)) for pick in (np.minimum, np.maximum))
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # which put those in place of NaN

    def _is_unbounded(self, expression: Affine, lower: Table, upper: Table) -> bool:
        """Whether each entry has a column without bounds, in the first node at least."""
        firsts = self._first.known[expression.slots]
        free = (lower.known[firsts] == -np.inf) & (upper.known[firsts] == np.inf)
        rows = expression.rows[free & (expression.values[:, 0] != 0)]
        return len(rows) >= expression.size and bool(np.bincount(rows, minlength=expression.size).all())

    def rows(self, expression: Affine, kind: Kind, owners: Affine | None = None, levels: Any = None) -> Block:
        """A row for each entry. Those that only define the columns `owners` go if these are unused."""
        levels = self.level_of(expression) if levels is None else levels
        counts = self.levels.counts[levels]
        deepest = np.maximum(levels[expression.rows], self.slot_levels(expression.slots))
        self._charge(int(self.levels.counts[deepest].sum()))
        firsts = counts.cumsum() - counts + self._count
        self._count += int(counts.sum())
        self.blocks.append(Block(expression, levels, firsts, kind, None if owners is None else owners.slots))
        return self.blocks[-1]

    def atoms(self, atom: Atom, arguments: Sequence[Affine]) -> Affine:
        """New columns that apply `atom` to arrays of one shape."""
        levels, like = self.level_of(*arguments), arguments[0]
        self.needs_start |= atom is not SQUARE and atom is not PRODUCT

        def start(*starts: AnyArray) -> AnyArray:
            return atom(*starts)[0] + np.zeros((like.size, 1))

        known, first_column = (0.0 if atom.nonnegative else -np.inf, np.inf), len(self._lower.known)
        result = self.derived(like.shape, levels, arguments, start, known=known)
        columns = np.arange(first_column, len(self._lower.known))
        depth = 1 + max(int(self._depth.known[argument.slots].max(initial=0)) for argument in arguments)
        self._depth.known[result.slots] = depth
        first_row = self._count
        for argument in arguments:
            self.rows(argument, Kind.ARGUMENT, result, levels)
        rows = np.arange(first_row, self._count).reshape(len(arguments), len(columns))
        self._layers.append(Layer(atom, depth, columns, rows))
        return result

    def finish(self, objective: Affine) -> Form:
        if self.needs_start:
            self._work_out_starts()
        self._starts, self._ranges, first = [], {}, np.zeros(1, np.int64)
        del self._least, self._greatest  # which are as long as the form, and are not read again
        blocks = [Block(objective, first, first, Kind.OBJECTIVE, None), *self.blocks]
        blocks = [block for block in blocks if len(block.levels)]
        pattern, values, known_values = self._matrix(blocks)
        offsets, terms, owners = zip(*map(self._by_row, blocks), strict=True)
        sizes, column_places = list(map(len, owners)), self._places(self._level.known)
        form = Form(
            self.levels,
            column_places,
            self._places(np.concatenate([block.levels for block in blocks])),
            pattern,
            values,
            known_values,
            xp.concatenate(offsets),
            stop_gradient(xp.concatenate(terms)),
            np.array([block.kind for block in blocks], np.int8).repeat(sizes),
            np.concatenate(owners, dtype=_INDEX),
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

    def _by_row(self, block: Block) -> Sequence[AnyArray]:
        """For each of a block's rows: the offset, its terms, and the column that the row defines or -1."""
        whole, slots, groups, found = block.expression, block.owners, by_level(block.levels), []
        for level, at in groups:
            offset, terms = (self.levels.fill(part[at], level) for part in (whole.offset, whole.terms))
            owners = np.full(offset.size, -1) if slots is None else self.places(slots[at], level)
            found.append((offset.ravel(), terms.ravel(), owners.ravel()))
        if len(groups) == 1:
            return found[0]
        entries = [np.repeat(at, self.levels.counts[level]) for level, at in groups]
        order = np.concatenate(entries).argsort(kind="stable")
        return [xp.concatenate(parts)[order] for parts in zip(*found, strict=True)]

    def _matrix(self, blocks: Sequence[Block]) -> tuple[Pattern, AnyArray, np.ndarray]:
        """The entries' places, their values, and the values with NaN where they are traced."""
        parts, values, end = [], [], 0
        for block in blocks:
            whole = block.expression
            groups = by_level(np.maximum(block.levels[whole.rows], self.slot_levels(whole.slots)))
            parts += [(block, whole.only(at), level) for level, at in groups]
        scattered = [(block.firsts, *block.scattered) for block in blocks if block.scattered is not None]
        total = sum(len(part.rows) * int(self.levels.counts[level]) for _, part, level in parts)
        total += sum(len(own) for *_, own in scattered)
        rows, columns, known = np.empty(total, _INDEX), np.empty(total, _INDEX), np.empty(total)
        traced = any(in_jax(part.values) for _, part, _ in parts)
        for block, part, level in parts:
            nodes, own = self.levels.ancestors(level), self.levels.at(part.values, level)
            shape = (len(part.rows), nodes.shape[1])
            at = slice(end, end := end + math.prod(shape))
            for index, firsts, levels in (
                (rows, block.firsts[part.rows], block.levels[part.rows]),
                (columns, self._first.known[part.slots], self.slot_levels(part.slots)),
            ):
                np.add(nodes.take(levels, axis=0), firsts[:, None], out=index[at].reshape(shape))
            known[at].reshape(shape)[...] = part.plain[:, None] if in_jax(own) else own
            values += [xp.broadcast_to(own, shape).ravel()] if traced else []
        for firsts, entries, nodes, slots, own in scattered:
            at = slice(end, end := end + len(own))
            rows[at], columns[at], known[at] = firsts[entries] + nodes, self._first.known[slots], own
            values.append(own)
        pattern = Pattern(rows, columns, (self._count, len(self._lower.known)))
        return pattern, xp.concatenate(values) if traced else known, known


def by_level(levels: np.ndarray) -> list[tuple[int, Any]]:
    """Each level that occurs, with the places where it does: a slice if that is everywhere."""
    found = np.bincount(levels).nonzero()[0].tolist()
    if len(found) == 1:
        return [(found[0], slice(None))]
    return [(level, (levels == level).nonzero()[0]) for level in found]
