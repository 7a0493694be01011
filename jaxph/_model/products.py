"""Sparse matrix products on arrays whose last axis is the scenarios.

XLA's scatter is slow on a CPU and contended on a GPU, so both the product and its transpose gather:
each row adds up a fixed number of rows of the operand, in one fused loop. Rows with more entries go
on in a further, shorter layer.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import matmul, take, xp
from jaxph._base.numerics import materialise

# Rough costs per scenario, in units of one gathered entry.
_DENSE_ENTRY, _RANDOM_ENTRY, _REDUCED_ENTRY, _LAYER_ROW, _LAYER = 0.2, 2.0, 8.0, 2.5, 60.0
_WIDEST = 16


class ProductPass(NamedTuple):
    """`kind` is how the layer is summed. `deeper[i]` is row `i`'s place in the next layer, or -1."""

    kind: str
    columns: np.ndarray
    entries: np.ndarray
    deeper: np.ndarray | None


def plan_product(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], random: bool
) -> list[ProductPass]:
    """Layers for the matrix with entries at `(rows, columns)`."""
    order = np.lexsort((columns, rows))
    counts = np.bincount(rows, minlength=shape[0])
    starts = np.cumsum(counts) - counts
    layers, done = [], 0
    for kind, width in _cheapest(counts, shape[1], random)[1]:
        place = np.arange(done, done + width)[:, None]
        entries = np.where(place < counts, order[np.minimum(starts + place, len(order) - 1)], len(order))
        longer = counts > done + width
        deeper = np.where(longer, np.cumsum(longer) - 1, -1) if longer.any() else None
        layers.append(ProductPass(kind, np.append(columns, 0)[entries].astype(np.int32), entries, deeper))
        counts, starts, done = counts[longer], starts[longer], done + width
    return layers


def _cheapest(counts: np.ndarray, columns: int, random: bool, depth: int = 3) -> tuple[float, list[Any]]:
    rows, longest = len(counts), int(counts.max())
    entry = _RANDOM_ENTRY if random else 1.0
    options = [(rows * longest * (1.2 * entry if random else _REDUCED_ENTRY), [("reduce", longest)])]
    if not random:
        options.append((rows * (columns * _DENSE_ENTRY + 1), [("dense", longest)]))
    if longest <= _WIDEST:
        options.append((rows * longest * entry, [("gather", longest)]))
    for width in (0, 1, 2, 3, 4, 6, 8, 12, _WIDEST):
        rest = counts[counts > width] - width
        if depth and len(rest) and (width or len(rest) < rows):
            cost, layers = _cheapest(rest, columns, random, depth - 1)
            cost += rows * (width * entry + 1) + len(rest) * _LAYER_ROW + _LAYER
            options.append((cost, [("gather", width), *layers]))
    return min(options, key=lambda option: option[0])


def lay_out(layers: list[ProductPass], values: Array, columns: int) -> list[Array]:
    """The entries `values`, of shape `(entries, 1 or S)`, as `multiply` reads them."""
    padded = jnp.concatenate([values, jnp.zeros((1, values.shape[1]))])
    tables = []
    for layer in layers:
        table = padded[layer.entries]
        if layer.kind == "dense":
            rows = np.arange(layer.entries.shape[1])
            table = jnp.zeros((len(rows), columns)).at[rows[None], layer.columns].add(table[..., 0])
        tables.append(table)
    return tables


def multiply(layers: list[ProductPass], tables: list[Array], operand: Array) -> Array:
    operand = materialise(operand)
    result: Any = None
    for layer, table in reversed(list(zip(layers, tables, strict=True))):
        terms = []
        if layer.kind == "dense":
            terms.append(matmul(table, operand))
        elif layer.kind == "reduce":
            terms.append(xp.sum(table * take(operand, layer.columns), axis=0))
        else:
            terms += [table[k] * take(operand, at) for k, at in enumerate(layer.columns)]
        if layer.deeper is not None:
            terms.append(take_rows_or_zero(materialise(result), layer.deeper))
        result = sum(terms[1:], terms[0])
    return result


def take_rows_or_zero(array: Array, index: np.ndarray) -> Array:
    """`array[index]`, with zeros where `index` is -1."""
    return xp.where(index[:, None] >= 0, take(array, np.maximum(index, 0)), 0)


def places_among(entries: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` indices, its place among `entries`, or -1."""
    places = np.full(size, -1)
    places[entries] = np.arange(len(entries))
    return places
