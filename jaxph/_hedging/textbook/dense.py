"""Each bundle's own dense matrix: read off a linear map, and solved with."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._base.arrays import matmul

_BLOCK = 16  # rows that are eliminated together
_MOST_HELD = 2**22  # numbers, in the directions that are pushed through the functions at once


def blocks_of(operator: Callable[[Array], Array], like: Array, footprint: int) -> Array:
    """The matrices of a map that acts on each column by itself, of shape `(n, n, columns)`.

    Applying it works out `footprint` numbers.
    """

    def column(direction: Array) -> Array:
        return operator(jnp.broadcast_to(direction[:, None], like.shape))

    size = len(like)
    batches = min(-(-size * footprint // _MOST_HELD), size)
    width = -(-size // batches)
    directions = jnp.eye(batches * width, size).reshape(batches, width, size)
    found = lax.map(jax.vmap(column), directions) if batches > 1 else jax.vmap(column)(directions[0])
    return jnp.swapaxes(found.reshape(-1, *like.shape)[:size], 0, 1)


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """`matrix^-1 rhs` by Gauss and Jordan's method in blocks of rows, for a matrix that needs no pivoting.

    It makes no call of LAPACK, whose threads can deadlock a batch and crawl on a busy machine.
    """
    blocks = -(-len(matrix) // _BLOCK)
    height = -(-len(matrix) // blocks)
    size, extra = blocks * height, blocks * height - len(matrix)
    padded = jnp.pad(matrix, (0, extra)) + jnp.diag(jnp.arange(size) >= len(matrix))
    table = jnp.hstack([padded, jnp.pad(rhs.reshape(len(rhs), -1), ((0, extra), (0, 0)))])

    def by_block(block: Array, table: Array) -> Array:
        first = block * height

        def by_row(k: Array, rows: Array) -> Array:
            pivot = rows[k] / rows[k, first + k]
            return jnp.where(jnp.arange(height)[:, None] == k, pivot, rows - rows[:, first + k, None] * pivot)

        rows = lax.fori_loop(0, height, by_row, lax.dynamic_slice_in_dim(table, first, height))
        if blocks == 1:
            return rows
        table -= matmul(lax.dynamic_slice_in_dim(table, first, height, axis=1), rows)
        return lax.dynamic_update_slice_in_dim(table, rows, first, 0)

    return lax.fori_loop(0, blocks, by_block, table)[: len(rhs), size:].reshape(rhs.shape)
