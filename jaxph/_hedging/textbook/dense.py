"""Each bundle's own dense matrix: read off a linear map, and solved with."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_SMALL = 32  # unknowns, up to which one elimination on all bundles beats a call of LAPACK for each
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
    """`matrix^-1 rhs`, for a matrix that needs no pivoting.

    Under `vmap` it makes no batched call of LAPACK, two of which can deadlock a small thread pool.
    """
    size = len(matrix)
    if size > _SMALL:
        return jax.custom_batching.sequential_vmap(jnp.linalg.solve)(matrix, rhs)

    def eliminate(k: Array, rows: Array) -> Array:
        """A step of Gauss and Jordan's method."""
        pivot = rows[k] / rows[k, k]
        return jnp.where(jnp.arange(size)[:, None] == k, pivot, rows - rows[:, k, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix, rhs]))[:, size:].reshape(rhs.shape)
