"""Partitions of the last axis of an array: the segment-sums behind every node average."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import in_jax, xp
from jaxph._base.numerics import divide
from jaxph._base.struct import Struct


@dataclass(frozen=True, repr=False)
class Grouping(Struct):
    """`size` members in `count` groups.

    `index` gives each member's group. It is `None` where the groups are equal runs in order, which
    a reshape sums faster than a scatter; so a single root is a plain reduction on every device.
    """

    _static = ("count", "size")
    index: Any
    count: int
    size: int

    @staticmethod
    def whole(size: int) -> Grouping:
        return Grouping(None, 1, size)

    @staticmethod
    def of(index: np.ndarray, reshape: bool = True) -> Grouping:
        """From group numbers `0 .. count - 1`. A sharded axis must not be reshaped."""
        size, count = len(index), int(index.max()) + 1
        regular = size % count == 0 and np.array_equal(index, np.arange(size) // (size // count))
        if regular and (reshape or count in (1, size)):
            return Grouping(None, count, size)
        return Grouping(index.astype(np.int32), count, size)

    @property
    def is_trivial(self) -> bool:
        """Whether each member is its own group."""
        return self.index is None and self.count == self.size

    def spread(self, values: Array) -> Array:
        """Each member's group value. A single group is left at width 1, to broadcast."""
        if values.shape[-1] == 1 or self.is_trivial:
            return values
        if self.index is None:
            return xp.repeat(values, self.size // self.count, axis=-1)
        if not in_jax(values, self.index):
            return values[..., self.index]
        return jnp.asarray(values).at[..., self.index].get(mode="promise_in_bounds")

    def fill(self, values: Array) -> Array:
        """Like `spread`, but always at full width."""
        return xp.broadcast_to(self.spread(values), (*values.shape[:-1], self.size))

    def sum(self, values: Array) -> Array:
        return self._reduce(values, "sum", "add", 0.0)

    def max(self, values: Array) -> Array:
        return self._reduce(values, "max", "max", -np.inf)

    def min(self, values: Array) -> Array:
        return self._reduce(values, "min", "min", np.inf)

    def average(self, values: Array, weights: Array) -> Array:
        """Weighted group means: with probabilities, the conditional expectation (2.9)."""
        return values if self.is_trivial else self.sum(values * self.shares(weights))

    def shares(self, weights: Array) -> Array:
        """Each member's share of its group's weight; equal shares in a group of no weight."""
        sizes = self.sum(xp.ones_like(weights, shape=self.size))
        return divide(weights, self.spread(self.sum(weights)), 1 / self.spread(sizes))

    def _reduce(self, values: Array, reduction: str, scatter: str, neutral: float) -> Array:
        lead = values.shape[:-1]
        values = xp.broadcast_to(values, (*lead, self.size))
        if self.is_trivial:
            return values
        if self.count == 1:
            return getattr(xp, reduction)(values, axis=-1, keepdims=True)
        if self.index is None:
            runs = values.reshape(*lead, self.count, self.size // self.count)
            return getattr(xp, reduction)(runs, axis=-1)
        if not in_jax(values, self.index):
            result = np.full((self.count, *lead[::-1]), neutral)
            {"add": np.add, "max": np.maximum, "min": np.minimum}[scatter].at(result, self.index, values.T)
            return result.T  # type: ignore[return-value]
        target = jnp.full((*lead, self.count), neutral, values.dtype).at[..., self.index]
        return getattr(target, scatter)(values, mode="promise_in_bounds")


def sum_to(values: Array, width: int) -> Array:
    """The sum over the scenarios if `width` is 1, and else the values as they are."""
    return xp.sum(values, axis=-1, keepdims=True) if width == 1 < values.shape[-1] else values


def share_out(values: Array, weights: Array) -> Array:
    """Values with a column for each scenario. A single column is split in proportion to `weights`."""
    return (
        values if values.shape[-1] == len(weights) else values * Grouping.whole(len(weights)).shares(weights)
    )


def renumber(labels: np.ndarray) -> np.ndarray:
    """Labels as `0, 1, ...` in order of first appearance."""
    if labels[0] == 0 and np.all(np.diff(labels) >> 1 == 0):  # each is the one before, or the next
        return labels.astype(np.int64)
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse.ravel()]


def coarsen(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """For two nested labellings of the same members, the coarse label of each fine one."""
    parent = np.zeros(fine.max() + 1, np.int64)
    parent[fine] = coarse
    return parent
