"""Diagonal scaling of the one-scenario matrix."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.numerics import divide
from jaxph._model.affine import AffineRows

_PASSES = 8  # of each method: more change the scales by a few percent


def geometric_mean(values: Array) -> tuple[Array, Array]:
    """Of the positive, finite `values`, with their number; 1 if there are none."""
    counted = (values > 0) & (values < jnp.inf)
    count = jnp.sum(counted, dtype=values.dtype)
    return jnp.exp(divide(jnp.sum(jnp.log(jnp.where(counted, values, 1))), count)), count


def equilibrate(
    affine: AffineRows | None, dense: Array, group: np.ndarray, safe: bool, raw: bool
) -> tuple[Array, Array, Array]:
    """Scales for the columns, the affine rows and the `dense` rows, giving a matrix of norm at most 1.

    `dense` holds the slopes of the other functions. With `safe`, they only
    scale the columns that no affine row has. The columns of a `group` get one scale.
    With `raw`, all columns keep scale 1.
    """
    count, width = (0, dense.shape[1]) if affine is None else affine.pattern.shape
    places = [] if affine is None else list(affine.pattern.places.values())
    entries = (
        []
        if affine is None
        else [jnp.maximum(-affine.ranges[k][0], affine.ranges[k][1]) for k in affine.pattern.places]
    )
    at = np.indices(dense.shape).reshape(2, -1)
    row = np.concatenate([*(rows for rows, _ in places), count + at[0]])
    column = np.concatenate([*(columns for _, columns in places), at[1]])
    sizes = jnp.concatenate([*entries, dense.ravel()])
    height = count + len(dense)
    influence = (row < count) | ~np.isin(column, column[row < count]) | (not safe)
    if raw:
        rows = _shrink(jnp.ones(height), jax.ops.segment_sum(sizes**2, row, height))
        return jnp.ones(width), rows[:count], rows[count:]
    rows, columns = balance(row, column, sizes, (height, width), group, influence)
    # Pock and Chambolle (2011): dividing by the roots of the sums bounds the norm by 1.
    values = rows[row] * sizes * columns[column]
    sums = jax.ops.segment_sum(values, column, width)
    sums = jax.ops.segment_max(sums, group, width)[group]
    rows, columns = _shrink(rows, jax.ops.segment_sum(values, row, height)), _shrink(columns, sums)
    columns = jnp.where(sums > 0, columns, geometric_mean(jnp.where(sums > 0, columns, 0))[0])
    return columns, rows[:count], rows[count:]


def _shrink(scale: Array, by: Array) -> Array:
    return scale * divide(1.0, jnp.sqrt(jnp.maximum(by, 0)), 1.0)


def balance(
    row: np.ndarray,
    column: np.ndarray,
    sizes: Array,
    shape: tuple[int, int],
    group: Any = None,
    influence: Any = True,
) -> tuple[Array, Array]:
    """Scales for the rows and the columns of a sparse matrix, given the `sizes` of its entries.

    The columns of a `group` get one scale, which only the entries that have `influence` bear on.
    """
    height, width = shape
    group = np.arange(width) if group is None else group

    def by_row(values: Array, reduce: Any = jax.ops.segment_sum) -> Array:
        return reduce(values, row, height)

    def by_column(values: Array, reduce: Any = jax.ops.segment_sum) -> Array:
        return reduce(jnp.where(influence, values, 0), group[column], width)[group]

    def scaled(scales: tuple[Array, Array]) -> Array:
        return scales[0][row] * sizes * scales[1][column]

    present = jnp.asarray(sizes > 0, float)

    def centre(_: Any, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        """Curtis and Reid (1972): centre the entries' logarithms, which undoes the choice of units."""
        rows = scales[0] * jnp.exp(
            -divide(by_row(jnp.log(jnp.where(sizes > 0, scaled(scales), 1))), by_row(present))
        )
        logs = jnp.log(jnp.where(sizes > 0, scaled((rows, scales[1])), 1))
        return rows, scales[1] * jnp.exp(-divide(by_column(logs), by_column(present)))

    def level(_: Any, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        """Ruiz (2001): bring the largest entry of each row and column to 1."""
        values, largest = scaled(scales), jax.ops.segment_max
        return _shrink(scales[0], by_row(values, largest)), _shrink(scales[1], by_column(values, largest))

    scales = lax.fori_loop(0, _PASSES, centre, (jnp.ones(height), jnp.ones(width)))
    return lax.fori_loop(0, _PASSES, level, scales)
