"""Diagonal scaling of the one-scenario matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxph._base.arrays import repeat, segment_max, segment_sum, xp
from jaxph._base.numerics import divide
from jaxph._model.affine import AffineRows

_PASSES = 8  # of each method: more change the scales by a few percent


def geometric_mean(values: Array) -> tuple[Array, Array]:
    """The geometric mean of the positive, finite `values`, or 1 if there are none; and their number."""
    counted = (values > 0) & (values < np.inf)
    count = xp.sum(counted).astype(values.dtype)
    return xp.exp(divide(xp.sum(xp.log(xp.where(counted, values, 1))), count)), count


def equilibrate(
    affine: AffineRows | None, dense: Array, group: np.ndarray, safe: bool
) -> tuple[Array, Array, Array]:
    """Scales for the columns, the affine rows and the `dense` rows, giving a matrix of norm at most 1.

    `dense` holds the slopes of the other functions. With `safe`, they only
    scale the columns that no affine row has. The columns of a `group` get one scale.
    """
    count, width = (0, dense.shape[1]) if affine is None else affine.pattern.shape
    down, across = np.indices(dense.shape).reshape(2, -1)
    blocks = [(count + down, across, dense.ravel())]
    if affine is not None:
        largest = {kind: xp.maximum(-low, high) for kind, (low, high) in affine.ranges.items()}
        blocks = [(*at, largest[kind]) for kind, at in affine.pattern.places.items()] + blocks
    row, column, sizes = (xp.concatenate(parts) for parts in zip(*blocks, strict=True))
    height = count + len(dense)
    influence = (row < count) | ~np.isin(column, column[row < count]) | (not safe)
    rows, columns = _balance(row, column, sizes, height, group, influence)
    # Pock and Chambolle (2011): dividing by the roots of the sums bounds the norm by 1.
    values = rows[row] * sizes * columns[column]
    sums = segment_sum(values, column, width)
    sums = segment_max(sums, group, width)[group]
    rows, columns = _shrink(rows, segment_sum(values, row, height)), _shrink(columns, sums)
    columns = xp.where(sums > 0, columns, geometric_mean(xp.where(sums > 0, columns, 0))[0])
    return columns, rows[:count], rows[count:]


def _shrink(scale: Array, by: Array) -> Array:
    return scale * divide(1.0, xp.sqrt(xp.maximum(by, 0)), 1.0)


def _balance(
    row: np.ndarray, column: np.ndarray, sizes: Array, height: int, group: np.ndarray, influence: np.ndarray
) -> tuple[Array, Array]:
    """Scales for the rows and the columns of a sparse matrix, given the `sizes` of its entries.

    The columns of a `group` get one scale, which only the entries that have `influence` bear on.
    """
    width = len(group)

    def by_row(values: Array, reduce: Any = segment_sum) -> Array:
        return reduce(values, row, height)

    def by_column(values: Array, reduce: Any = segment_sum) -> Array:
        return reduce(xp.where(influence, values, 0), group[column], width)[group]

    def logarithms(rows: Array, columns: Array) -> Array:
        return xp.log(xp.where(sizes > 0, rows[row] * sizes * columns[column], 1))

    present = (sizes > 0).astype(sizes.dtype)

    def centre(scales: tuple[Array, Array]) -> tuple[Array, Array]:
        """Curtis and Reid (1972): centre the entries' logarithms, which undoes the choice of units."""
        rows, columns = scales
        rows = rows * xp.exp(-divide(by_row(logarithms(rows, columns)), by_row(present)))
        return rows, columns * xp.exp(-divide(by_column(logarithms(rows, columns)), by_column(present)))

    def level(scales: tuple[Array, Array]) -> tuple[Array, Array]:
        """Ruiz (2001): bring the largest entry of each row and column to 1."""
        rows, columns = scales
        values = rows[row] * sizes * columns[column]
        return _shrink(rows, by_row(values, segment_max)), _shrink(columns, by_column(values, segment_max))

    scales = repeat(_PASSES, centre, (xp.ones_like(sizes, shape=height), xp.ones_like(sizes, shape=width)))
    return repeat(_PASSES, level, scales)
