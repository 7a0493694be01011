"""The factors `L D L'` of a symmetric quasi-definite matrix whose unknowns lie on a tree.

An entry may only join an unknown to one of its own node or of an ancestor. All nodes of a level are then
eliminated side by side, from the leaves up, and each adds its Schur complement to its parent. A row that sums
over many nodes belongs to their common ancestor, and so causes no fill between them.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import (
    Pattern,
    add_at,
    distinct,
    in_jax,
    put,
    ranges,
    segment_sum,
    subtract_at,
    summation,
    take,
    xp,
)
from jaxph._form.form import Places, TooLargeError
from jaxph._form.levels import Levels
from jaxph._kkt.dense import factor_blocks
from jaxph._kkt.ordering import Front, eliminate

_FEW_ROWS = 10  # of a border that is multiplied by BLAS a row at a time


class Analysis:
    """The order of elimination for a pattern, with its cost. Each pair of unknowns is given in either order.

    Attributes:
        seconds: Roughly, for one factorisation and a few solves on a CPU.
        numbers: How many the factors store.
        fill, products: The entries of `L`, and the multiplications that give them.
    """

    def __init__(
        self,
        levels: Levels,
        places: Places,
        pattern: Pattern,
        signs: np.ndarray,
        weighty: np.ndarray,
        most: int,
    ) -> None:
        self.levels, self.nodes = levels, places.node
        slots, self.slots = distinct(places.slot)
        span = self.span = max(len(slots), 1)
        self.slot_levels, heavy = np.zeros(span, np.int64) - 1, np.ones(span, bool)
        self.slot_levels[self.slots], heavy[self.slots[~weighty]] = places.level, False
        self.signs = np.ones(span)
        self.signs[self.slots] = signs
        first, second = self.slots[pattern.rows], self.slots[pattern.columns]
        diagonal = np.arange(len(slots)) * (span + 1)
        keys, entries = distinct(
            np.concatenate([diagonal, np.maximum(first, second) * span + np.minimum(first, second)])
        )
        self.diagonal, self.entries = np.split(entries.astype(np.int32), [len(slots)])
        row_is_later = places.level[pattern.rows] > places.level[pattern.columns]
        self.entry_nodes = places.node[np.where(row_is_later, pattern.rows, pattern.columns)]
        self.key_levels = np.maximum(*(self.slot_levels[slot] for slot in np.divmod(keys, span)))
        self.key_numbers = np.zeros(len(keys), np.int64)
        self.fronts: dict[int, Front] = {}
        self.received: dict[int, list[np.ndarray]] = {}  # the passed entries and the Schur complement
        self.numbers, self.seconds, self.fill, self.products = 0, 0.0, 0.0, 0.0
        passed = [keys[:0], keys[:0]]
        for level in range(int(places.level.max(initial=0)), -1, -1):
            at_level, count = self.key_levels == level, int(levels.counts[level])
            merged, numbers = distinct(np.concatenate([keys[at_level], *passed]))
            self.key_numbers[at_level], *self.received[level] = np.split(
                numbers, np.cumsum([at_level.sum(), len(passed[0])])
            )
            front = self.fronts[level] = eliminate(
                merged, span, self.slot_levels == level, self.signs, heavy, count, most
            )
            parents = count if self.families(level) == 1 else int(levels.counts[level - 1])
            self.numbers += count * front.numbers + 2 * parents * len(front.border) ** 2
            self.seconds += 1e-9 * front.nanoseconds
            self.fill += count * front.degrees.sum()
            self.products += count * (front.degrees @ front.degrees)
            if self.numbers > most:
                raise TooLargeError(f"its factors would have more than {most:,} numbers")
            rows, columns = np.tril_indices(len(front.border))
            passed = [front.passed_keys, front.border[rows] * span + front.border[columns]]
        stored = np.bincount(self.key_levels, minlength=levels.last + 1) @ levels.counts
        #: The share of the levels' entries that their nodes really have.
        self.fullness = (len(self.entries) + len(self.slots)) / max(int(stored), 1)

    def families(self, level: int) -> int:
        """How many nodes in a row share a parent, if that is the same for all; else 1."""
        if level == 0:
            return 1
        count, parents = self.levels.counts[[level, level - 1]]
        family, left = divmod(int(count), int(parents))
        regular = np.array_equal(self.levels.ancestors(level)[level - 1], np.arange(count) // family)
        return family if regular and not left else 1


class _Sweep(NamedTuple):
    """Where a step of the substitution reads and writes."""

    span: slice
    targets: np.ndarray
    pattern: Pattern


class Factoriser:
    """Assembles, factors and solves. A solve works on all slots of all nodes, in the order of elimination."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, levels, fronts = analysis, analysis.levels, analysis.fronts
        runs = [[*(stage.pivots for stage in front.rounds), front.block] for front in fronts.values()]
        order = np.concatenate([pivots for run in runs for pivots in run])
        self._counts = levels.counts[analysis.slot_levels]
        self._firsts = np.zeros(analysis.span, np.int64)
        self._firsts[order] = np.cumsum(self._counts[order]) - self._counts[order]
        self._size = int(self._counts[order].sum())
        self._positions = self._firsts[analysis.slots] + analysis.nodes
        unknowns = len(self._positions)
        self._sources = put(np.full(self._size, unknowns), self._positions, np.arange(unknowns))
        self._signs = analysis.signs
        sizes = np.array([fronts[level].size * levels.counts[level] for level in range(len(fronts))])
        self._starts = np.concatenate([[0], np.cumsum(sizes)])
        self.size = int(self._starts[-1])
        key_firsts = (
            self._starts[analysis.key_levels] + analysis.key_numbers * levels.counts[analysis.key_levels]
        )
        self._entries = key_firsts[analysis.entries] + analysis.entry_nodes
        self._diagonal = ranges(key_firsts[analysis.diagonal[order]], self._counts[order])[0]
        self._sweeps = {level: self._sweeps_of(level, front) for level, front in fronts.items()}
        self._sums = functools.cache(
            lambda level, k: summation(
                fronts[level].rounds[k].sums, len(fronts[level].rounds[k].targets)
            ).tocsr()
        )
        self._families = {level: analysis.families(level) for level in fronts}
        self._lower = {
            level: np.flatnonzero(np.tri(len(front.border), dtype=bool)) for level, front in fronts.items()
        }

    def _sweeps_of(self, level: int, front: Front) -> list[_Sweep]:
        analysis, count = self._analysis, int(self._analysis.levels.counts[level])
        ancestors = analysis.levels.ancestors(level)

        def sweep(pivots: np.ndarray, neighbours: np.ndarray, nodes: np.ndarray, columns: Any) -> _Sweep:
            slots, which = distinct(neighbours)
            counts, first = self._counts[slots], int(self._firsts[pivots[0]])
            above = ancestors[analysis.slot_levels[neighbours]][:, nodes]
            rows = (np.cumsum(counts) - counts)[which, None] + above
            if columns is None:
                columns = np.arange(rows.size)
            shape = (int(counts.sum()), len(pivots) * count)
            pattern = Pattern(rows.ravel().astype(np.int32), columns.ravel().astype(np.int32), shape)
            return _Sweep(slice(first, first + shape[1]), ranges(self._firsts[slots], counts)[0], pattern)

        nodes = np.arange(count)
        found = [
            sweep(stage.pivots, stage.neighbours, nodes, stage.owners[:, None] * count + nodes)
            for stage in front.rounds
        ]
        if len(front.block):
            found.append(sweep(front.block, front.border, nodes[:: analysis.families(level)], None))
        return found

    def _spread(self, vector: Any, filler: float) -> Any:
        """In the order of elimination, with `filler` for a slot that a node lacks."""
        return take(vector if len(vector) == self._size else xp.append(vector, filler), self._sources)

    def assemble(self, values: Any) -> Any:
        """The matrix with these of the pattern's first entries, in the factors' layout."""
        return self.add(np.zeros(self.size), values, 0)

    def add(self, matrix: Any, values: Any, first: int) -> Any:
        """`matrix` plus the pattern's entries from the `first` on. A NumPy array is changed in place."""
        return add_at(matrix, self._entries[first : first + len(values)], values)

    def factor(self, matrix: Any, diagonal: Any, least: Any) -> dict[int, Any]:
        """The factors of an assembled matrix plus a diagonal. A slot that a node lacks gets 1 there.

        In exact arithmetic each pivot is at least `least` in size, so smaller ones are raised to it.
        `matrix` is overwritten.
        """
        analysis, factors = self._analysis, {}
        floors = self._spread(least, 1.0)
        matrix = subtract_at(matrix, self._diagonal, -self._spread(diagonal, 1.0))
        from_below: list[Any] = []
        for level, front in analysis.fronts.items():
            entries = matrix[self._starts[level] : self._starts[level + 1]].reshape(front.size, -1)
            for numbers, update in zip(analysis.received[level], from_below, strict=False):
                entries = subtract_at(entries, numbers, update) if len(numbers) else entries
            steps = []
            for k, stage in enumerate(front.rounds):
                pivots = take(entries, stage.diagonal)
                least = floors[self._sweeps[level][k].span].reshape(pivots.shape)
                inverse = self._signs[stage.pivots, None] / xp.maximum(abs(pivots), least)
                column = take(entries, stage.entries)
                scaled = column * take(inverse, stage.owners)
                products = take(scaled, stage.left)
                products *= take(column, stage.right)
                update = (
                    segment_sum(products, stage.sums, len(stage.targets))
                    if in_jax(products)
                    else self._sums(level, k) @ products
                )
                entries = subtract_at(entries, stage.targets, update)
                steps.append((inverse.ravel(), scaled.ravel()))
            from_below = [analysis.levels.sum(-take(entries, front.passed), level - 1)] if level else []
            if len(front.block):
                least = floors[self._sweeps[level][-1].span]
                inverse, solved, schur = self._factor_block(level, entries, least)
                steps.append((inverse, solved))
                from_below += [analysis.levels.sum(schur, level - 1)] if level else []
            factors[level] = steps
        return factors

    def _factor_block(self, level: int, entries: Any, least: Any) -> tuple[Any, Any, Any]:
        """The dense block's inverse factor, the unsigned border, and each family's Schur complement."""
        front, family = self._analysis.fronts[level], self._families[level]
        block, border = (take(entries, places) for places in (front.block_entries, front.border_entries))
        inverse, reduced = factor_blocks(block, border, least.reshape(len(block), -1), front.groups)
        (_, width, nodes), schur, first = reduced.shape, np.zeros(()), 0
        for count, sign in front.groups if level else ():
            part, first = reduced[first : first + count], first + count
            if family == nodes and count < nodes and not in_jax(part) and part.flags.c_contiguous:
                schur = schur + sign * (part @ np.swapaxes(part, 1, 2)).sum(axis=0, keepdims=True)
            else:
                part = xp.moveaxis(part, 2, 0).reshape(nodes // family, family * count, width)
                schur = schur + sign * (xp.swapaxes(part, 1, 2) @ part)
        return inverse, reduced, take(schur.reshape(len(schur), -1).T, self._lower[level]) if level else None

    def solve(self, factors: dict[int, Any], rhs: Any) -> Any:
        """Forward and back substitution."""
        y, fronts = self._spread(rhs, 0.0), self._analysis.fronts
        steps: list[Any] = [
            (sweep, *parts, self._signs[fronts[level].block] if k == len(fronts[level].rounds) else None)
            for level in fronts
            for k, (sweep, parts) in enumerate(zip(self._sweeps[level], factors[level], strict=True))
        ]
        heads = []
        for (span, targets, pattern), inverse, lower, signs in steps:
            if signs is None:
                heads.append(y[span] * inverse)
                y = subtract_at(y, targets, pattern.times(lower, y[span]))
                continue
            heads.append(xp.einsum("ijn,jn->in", inverse, y[span].reshape(len(signs), -1)) * signs[:, None])
            if len(targets):
                pushed = _to_parents(lower, heads[-1], len(pattern.rows) // lower.shape[1])
                y = subtract_at(y, targets, segment_sum(pushed.ravel(), pattern.rows, len(targets)))
        for (span, targets, pattern), inverse, lower, signs in reversed(steps):
            head = heads.pop()
            if signs is None:
                y = put(y, span, head - pattern.times(lower, take(y, targets), transposed=True))
                continue
            if len(targets):
                parents = take(y, targets[pattern.rows]).reshape(lower.shape[1], -1)
                head = head - _from_parents(lower, parents) * signs[:, None]
            y = put(y, span, xp.einsum("ijn,in->jn", inverse, head).ravel())
        return take(y, self._positions)


def _to_parents(border: Any, local: Any, parents: int) -> Any:
    """The transposed border times each node's `local` vector, summed over the children of each parent."""
    if parents == 1 and len(border) <= _FEW_ROWS and not in_jax(border, local):
        return (border @ local[:, :, None]).sum(axis=0)
    products = xp.einsum("iwn,in->wn", border, local)
    return xp.einsum("wpc->wp", products.reshape(len(products), parents, -1))


def _from_parents(border: Any, vectors: Any) -> Any:
    """Each node's border times its parent's vector."""
    if vectors.shape[1] == 1 and len(border) <= _FEW_ROWS and not in_jax(border, vectors):
        return vectors[:, 0] @ border
    return xp.einsum("iwn,wn->in", border, xp.repeat(vectors, border.shape[2] // vectors.shape[1], axis=1))
