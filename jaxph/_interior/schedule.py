"""Where a factorisation keeps its numbers, and the list of its updates.

An array has a row for each item of the frame and each tile of its level's nodes, with a lane for each node of
the tile. So one update serves a whole row. What a node adds to an ancestor goes to a row of its own first,
called its border, and crosses to the ancestor's lane when the level is done.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._interior.ordering import Ordering

# Rough nanoseconds on a CPU: to begin a batch of updates, for a row, and for a lane.
_BATCH, _ROW, _LANE = 2000.0, 12.0, 0.8
_MOST_LANES, _MOST_BATCHED = 64, 4096  # numbers in a batch: more would be split among threads, at a loss
_PER_UNKNOWN = 25  # the arithmetic on an unknown in one iteration, in updates
_CORRECTING = (5, 9)  # solves. Each corrector saves about a sixth of the iterations.


class Rows(NamedTuple):
    """The item and the tile of each row of an array."""

    items: Any
    tiles: Any


class Sweep(NamedTuple):
    """Batches of updates, and of crossings, in order from the leaves; and the first of each at each level."""

    updates: Any  # (batches, operands, rows)
    update_marks: Any
    crossing: Any  # (batches, rows) of the border
    owners: Any  # the first row of the item that each crosses to, with its level and the border's tile
    crossing_marks: Any


class Schedule(NamedTuple):
    """A vector's rows are the columns, the constraints, the border, and one that is spare. The matrix has the
    same for its diagonal, and then the entries below that, its border and a spare."""

    unknowns: Rows
    bases: Any  # each unknown's first row
    border: Any  # for each of a vector's border rows, as in `Sweep.owners`
    entries: Rows  # of the frame
    ends: Any  # for each of those rows: its constraint's and column's in a vector, and its own in the matrix
    pairs: Any  # for each pair with curvature: its first row in the matrix, and its level
    factor: Sweep
    solve: Sweep


class Work(NamedTuple):
    lanes: int  # the best number
    seconds: float  # of an iteration
    numbers: float  # in the factors
    correctors: int  # how many further solves in an iteration would pay


def count_work(levels: np.ndarray, ordering: Ordering, counts: np.ndarray) -> Work:
    degrees = np.array([len(own) for own in ordering.neighbours])
    each = degrees * (degrees + 1) / 2 + 6 * degrees + _PER_UNKNOWN
    updates = np.bincount(levels[ordering.pivots], each, len(counts))
    depth = sum(ordering.rounds[levels == level].max(initial=0) + 2 for level in range(len(counts)))
    options = np.arange(1, _MOST_LANES + 1)
    times = (-(-counts // options[:, None]) @ updates) * (_ROW + _LANE * options) + 5 * depth * _BATCH
    copies = counts[levels[ordering.pivots]]
    solves = copies @ each / (copies @ (2 * degrees + _PER_UNKNOWN / 3))  # that an iteration is worth
    correctors = int(np.searchsorted(_CORRECTING, solves))
    return Work(
        int(options[times.argmin()]), 1e-9 * float(times.min()), float(copies @ (degrees + 1)), correctors
    )


class _Array:
    """The rows of items that have these `levels`, from row `start` on."""

    def __init__(self, levels: np.ndarray, tiles: np.ndarray, start: int = 0) -> None:
        heights = tiles[levels]
        self.bases = start + np.cumsum(heights) - heights
        self.items = np.repeat(np.arange(len(levels)), heights)
        self.own_tiles = np.arange(len(self.items)) + start - self.bases[self.items]
        self.tiles = (np.cumsum(tiles) - tiles)[levels[self.items]] + self.own_tiles
        self.levels, self.end = levels[self.items], start + len(self.items)

    def rows(self, bases: np.ndarray) -> np.ndarray:
        """For each of its rows, the same tile of an item that starts at `bases[item]`."""
        return bases.astype(np.int32)[..., self.items] + self.own_tiles.astype(np.int32)


def make_schedule(
    levels: np.ndarray,
    is_row: np.ndarray,
    ordering: Ordering,
    tiles: np.ndarray,
    lanes: int,
    entries: np.ndarray,
    pairs: np.ndarray,
) -> tuple[Schedule, int]:
    """The schedule, and the number of rows of the matrix."""
    size = len(levels)
    order = np.argsort(is_row, kind="stable")
    unknowns = _Array(levels[order], tiles)
    bases, rank = unknowns.bases[np.argsort(order)], np.argsort(ordering.pivots)
    degrees = np.array([len(own) for own in ordering.neighbours])
    pivot = np.repeat(ordering.pivots, degrees)
    other = np.array([v for own in ordering.neighbours for v in own], int)
    below = _Array(levels[pivot], tiles, unknowns.end)
    keys = pivot * size + other
    by_key = np.argsort(keys)

    def entry(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The first row of an entry of the matrix."""
        first, second = np.where(rank[i] < rank[j], (i, j), (j, i))
        found = by_key[np.minimum(np.searchsorted(keys, first * size + second, sorter=by_key), len(keys) - 1)]
        return np.where(i == j, bases[i], below.bases[found])

    def bordered(
        at: np.ndarray, rows: np.ndarray, owners: np.ndarray, start: int
    ) -> tuple[np.ndarray, _Array, Any]:
        """The items that start at `rows`, as level `at` sees them; the border that takes; and its owners."""
        foreign = owners != at
        found, first, inverse = np.unique(
            (at * start + rows)[foreign], return_index=True, return_inverse=True
        )
        border, seen = _Array(found // start, tiles, start), rows.copy()
        seen[foreign] = border.bases[inverse]
        return (
            seen,
            border,
            np.stack([(found % start)[border.items], owners[foreign][first][border.items], border.tiles]),
        )

    # Each pair of a pivot's neighbours is one update of the matrix.
    starts, a, b = np.cumsum(degrees) - degrees, [np.zeros(0, int)], [np.zeros(0, int)]
    for degree in np.unique(degrees):
        for side, own in zip((a, b), np.tril_indices(degree), strict=True):
            side.append((starts[degrees == degree, None] + own).ravel())
    left, right = np.concatenate(a), np.concatenate(b)
    i, j, k = other[left], other[right], pivot[left]
    targets, border, owners = bordered(levels[k], entry(i, j), np.maximum(levels[i], levels[j]), below.end)
    operands = np.stack([targets, below.bases[left], below.bases[right], bases[k]])
    factor, height = (
        _sweep(operands, levels[k], ordering.rounds[k], tiles, lanes, border, owners),
        border.end + 1,
    )

    stated = _Array(np.maximum(*(levels[side] for side in entries)), tiles)
    at = np.concatenate([levels[pivot], *[np.maximum(*(levels[side] for side in entries))] * 2])
    used = np.concatenate([other, *entries])
    seen, border, owners = bordered(at, bases[used], levels[used], unknowns.end)
    operands = np.stack([seen[: len(pivot)], below.bases, bases[pivot]])
    solve = _sweep(operands, levels[pivot], ordering.rounds[pivot], tiles, lanes, border, owners)
    return Schedule(
        unknowns=Rows(order[unknowns.items], unknowns.tiles),
        bases=bases,
        border=owners,
        entries=Rows(stated.items, stated.tiles),
        ends=stated.rows(np.stack([*np.split(seen[len(pivot) :], 2), entry(*entries)])),
        pairs=np.stack([entry(*pairs), np.maximum(*(levels[side] for side in pairs))]),
        factor=factor,
        solve=solve,
    ), height


def _sweep(
    operands: np.ndarray,
    levels: np.ndarray,
    rounds: np.ndarray,
    tiles: np.ndarray,
    lanes: int,
    border: _Array,
    owners: Any,
) -> Sweep:
    """Each update for each of its tiles. A batch is filled up with updates of the spare row."""
    depth, spread = rounds.max(initial=0) + 1, _Array(levels, tiles)
    from_leaves = len(tiles) - 1 - spread.levels
    spare = np.where(np.arange(len(operands)) == 0, border.end, 0)
    updates, marks = _batches(
        spread.rows(operands), from_leaves * depth + rounds[spread.items], spare, lanes, len(tiles) * depth
    )
    crossing = np.vstack([border.end - len(border.items) + np.arange(len(border.items)), owners])
    crossing, crossing_marks = _batches(
        crossing, len(tiles) - 1 - border.levels, np.array([border.end, -1, 0, 0]), lanes, len(tiles)
    )
    return Sweep(updates, marks[::depth], crossing[:, 0], crossing[:, 1:], crossing_marks)


def _batches(
    columns: np.ndarray, groups: np.ndarray, filler: np.ndarray, lanes: int, count: int
) -> tuple[Any, Any]:
    """`columns` in equal batches, none with two `groups`, and the first batch of each group."""
    sizes = np.bincount(groups, minlength=count)
    widths = 2 ** np.arange(int(np.log2(_MOST_BATCHED // lanes)) + 1)
    times = np.sum(-(-sizes // widths[:, None]), axis=1) * (_BATCH + widths * (_ROW + _LANE * lanes))
    width, order = widths[times.argmin()], np.argsort(groups, kind="stable")
    marks = np.append(0, np.cumsum(-(-sizes // width)))
    batches = np.tile(filler.astype(np.int32), (max(marks[-1], 1) * width, 1))
    batches[np.arange(len(order)) + (marks[:-1] * width - np.cumsum(sizes) + sizes)[groups[order]]] = (
        columns.T[order]
    )
    return batches.reshape(-1, width, len(filler)).transpose(0, 2, 1), marks
