"""Arrays with a column for each node of some stage, on a tree where one per scenario would be a waste.

An array's width tells its level: 1 is the root, `S` the scenarios, and any other a stage of so many nodes.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import in_jax, xp
from jaxph._base.grouping import Grouping, coarsen
from jaxph._base.struct import Struct
from jaxph._base.tree import ScenarioTree


@dataclass(frozen=True, repr=False)
class LevelLinks(Struct):
    """`links[a, b]` groups the `b` nodes of one level by the `a` of an earlier one. Small trees have none."""

    links: dict[tuple[int, int], Grouping]

    def lift(self, values: Array, width: int) -> Array:
        """Copies for the nodes of a later level. One column is left to broadcast."""
        held = values.shape[-1]
        return values if held == 1 or held >= width else self.links[held, width].spread(values)

    def gather(self, values: Array, width: int) -> Array:
        """Sums over the nodes of an earlier level."""
        if values.shape[-1] <= width:
            return values
        return (
            xp.sum(values, axis=-1, keepdims=True)
            if width == 1
            else self.links[width, values.shape[-1]].sum(values)
        )

    def pick(self, values: Array, width: int) -> Array:
        """The first of each node of an earlier level."""
        held = values.shape[-1]
        if held <= width or width == 1 or (index := self.links[width, held].index) is None:
            return values[..., :: max(held // width, 1)]
        if not in_jax(values, index):
            return values[..., np.unique(index, return_index=True)[1]]
        return values[..., jnp.full(width, held, jnp.int32).at[index].min(jnp.arange(held, dtype=jnp.int32))]

    def share_out(self, values: Array, weights: Array) -> Array:
        """Each node's values, split among its scenarios in proportion to `weights`."""
        held, count = values.shape[-1], len(weights)
        if held == count:
            return values
        groups = Grouping.whole(count) if held == 1 else self.links[held, count]
        return groups.spread(values) * groups.shares(weights)


@functools.lru_cache(maxsize=16)
def partitions(tree: ScenarioTree, stages: tuple[int, ...]) -> dict[int, np.ndarray]:
    """Each scenario's node at the root, at `stages` and at the leaves, by the number of nodes."""
    every = [tree._index[0], *(tree._index[t] for t in sorted(stages)), np.arange(tree.num_scenarios)]
    return {int(partition.max()) + 1: partition for partition in every}


@functools.lru_cache(maxsize=16)
def make_levels(tree: ScenarioTree, stages: tuple[int, ...]) -> LevelLinks:
    pairs = itertools.combinations(list(partitions(tree, stages).items())[1:], 2)
    return LevelLinks({(a, b): Grouping.of(coarsen(fine, coarse)) for (a, coarse), (b, fine) in pairs})


def first_known(shape: tuple[int, ...], values: Any, nodes: Sequence[np.ndarray]) -> np.ndarray:
    """For each entry of a scenario's data, the first level after the root at which it is known.

    `nodes` has each scenario's at each level. Without `values`, that is the last.
    """
    level = np.full(shape, len(nodes) - 1, np.int8)
    for number in range(len(nodes) - 2, 0, -1) if values is not None else ():
        values, firsts = np.asarray(values), np.unique(nodes[number], return_index=True)[1]
        level[np.all(values == values[firsts[nodes[number]]], axis=0)] = number
    return level
