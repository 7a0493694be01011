"""Dense quasi-definite blocks, factored side by side as `L D L'` with `D` a diagonal of signs.

The inverse of `L` is kept, so that a solve is two matrix products. Unlike the inverse of the block itself, it
keeps its accuracy when the diagonal spans many orders of magnitude.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import lapack

from jaxph._base.arrays import in_jax, xp

# Shares of the diagonal that are added to it: at first, as a factor after each failure, and at most.
_FIRST_SHIFT, _GROWTH, _LAST_SHIFT = 4e-16, 30.0, 1e3
_FEW_PIVOTS, _MANY_NODES = 10, 64  # blocks that NumPy factors sooner than LAPACK
_LONGEST_LOOP = 48  # pivots; a larger block is split, so that most of the work is in matrix products


def factor_blocks(
    blocks: Any, border: Any, least: Any, groups: Sequence[tuple[int, float]]
) -> tuple[Any, Any]:
    """`inv(L)` and `inv(L) @ border`. All arrays have the nodes on their last axis, and may be overwritten.

    `groups` has each definite run's size and sign, and `least` the least pivots.
    """
    signs = np.repeat([sign for _, sign in groups], [size for size, _ in groups])
    size, _, nodes = blocks.shape
    if not in_jax(blocks) and (size == 1 or (size <= _FEW_PIVOTS and nodes >= _MANY_NODES)):
        return _across_nodes(blocks, border, least, signs)
    blocks, border = (xp.moveaxis(part, 2, 0) for part in (blocks, border))
    if in_jax(blocks):
        inverse = _by_elimination(blocks, least.T, signs)
    else:
        inverse, border = _inverse_factor(np.ascontiguousarray(blocks), least.T, groups), border.copy()
    return xp.moveaxis(inverse, 0, 2), xp.moveaxis(inverse * border if size == 1 else inverse @ border, 0, 2)


def _across_nodes(blocks: np.ndarray, border: np.ndarray, least: Any, signs: np.ndarray) -> tuple[Any, Any]:
    """By row operations, each of which runs along all nodes."""
    size = len(signs)
    least, inverse = np.maximum(least, _FIRST_SHIFT * abs(np.diagonal(blocks).T)), np.zeros_like(blocks)
    for k in range(size):
        inverse[k, k], unit = 1.0, 1 / np.sqrt(np.maximum(abs(blocks[k, k]), least[k]))
        column = blocks[k, k + 1 :, None] * (signs[k] * unit)
        for part in (blocks[k:, k + 1 :], inverse[k:, : k + 1], border[k:]):
            part[0] *= unit
            part[1:] -= column * part[0]
    return inverse, border


def _inverse_factor(blocks: np.ndarray, least: np.ndarray, groups: Sequence[tuple[int, float]]) -> Any:
    """By LAPACK, with the nodes on the first axis."""
    (size, sign), later = groups[0], groups[1:]
    head = _inverse_cholesky(sign * blocks[:, :size, :size], least[:, :size])
    if not later:
        return head
    return _joined(
        blocks, head, np.full(size, sign), lambda rest: _inverse_factor(rest, least[:, size:], later)
    )


def _joined(blocks: Any, head: Any, signs: np.ndarray, factor: Callable[[Any], Any]) -> Any:
    """The whole inverse, from that of a leading part and a function that factors its Schur complement."""
    size = len(signs)
    reduced = head @ blocks[:, :size, size:]
    lower = xp.swapaxes(reduced, 1, 2) * signs
    tail = factor(blocks[:, size:, size:] - lower @ reduced)
    top = xp.concatenate([head, np.zeros((len(head), size, tail.shape[1]))], axis=2)
    return xp.concatenate([top, xp.concatenate([-tail @ (lower @ head), tail], axis=2)], axis=1)


def _inverse_cholesky(blocks: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Of blocks that rounding, or a function that is not convex, may have left short of positive definite."""
    size = blocks.shape[-1]
    units = 1 / np.sqrt(np.maximum(abs(np.diagonal(blocks, axis1=1, axis2=2)), least))
    if size == 1:
        return units[:, :, None]
    unit, shift = blocks * units[:, :, None] * units[:, None, :], _FIRST_SHIFT
    while shift < _LAST_SHIFT:
        unit[:, np.arange(size), np.arange(size)] = 1 + shift
        with contextlib.suppress(np.linalg.LinAlgError):
            return _invert_lower(np.linalg.cholesky(unit)) * units[:, None, :]
        shift *= _GROWTH
    return blocks * np.nan


def _invert_lower(factors: np.ndarray) -> np.ndarray:
    count, size = factors.shape[:2]
    if count == 1:
        return lapack.dtrtri(factors[0].T)[0].T[None]
    # Forward substitution, a row at a time for all blocks, as NumPy has no batched triangular solve.
    inverse, reciprocals = np.zeros_like(factors), 1 / np.diagonal(factors, axis1=1, axis2=2)
    inverse[:, np.arange(size), np.arange(size)] = reciprocals
    for row in range(1, size):
        earlier = (factors[:, row, None, :row] @ inverse[:, :row, :row])[:, 0]
        inverse[:, row, :row] = -earlier * reciprocals[:, row, None]
    return inverse


def _by_elimination(blocks: Array, least: Any, signs: np.ndarray) -> Array:
    """Row operations on the blocks beside the identity, which leave `inv(L)` in its place.

    JAX's batched LAPACK calls are avoided: two at once can each wait for the other's threads for ever.
    """
    size = len(signs)
    if size > _LONGEST_LOOP:
        half = size // 2
        head = _by_elimination(blocks[:, :half, :half], least[:, :half], signs[:half])
        return _joined(
            blocks, head, signs[:half], lambda rest: _by_elimination(rest, least[:, half:], signs[half:])
        )
    least = jnp.maximum(least, _FIRST_SHIFT * abs(jnp.diagonal(blocks, axis1=1, axis2=2)))
    if size == 1:
        return lax.rsqrt(jnp.maximum(abs(blocks), least[:, :, None]))
    numbers = np.arange(size)[:, None]

    def pivot(k: Array, rows: Array) -> Array:
        row = rows[:, k] * lax.rsqrt(jnp.maximum(abs(rows[:, k, k]), least[:, k]))[:, None]
        reduced = rows - jnp.asarray(signs)[k] * row[:, :size, None] * row[:, None, :]
        return jnp.where(numbers > k, reduced, jnp.where(numbers == k, row[:, None, :], rows))

    beside = jnp.concatenate([blocks, jnp.broadcast_to(jnp.eye(size), blocks.shape)], axis=2)
    return lax.fori_loop(0, size, pivot, beside)[:, :, size:]
