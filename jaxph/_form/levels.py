"""The distinct partitions of a tree's scenarios, from the root to the scenarios themselves.

An array with a number for each node has the nodes on its last axis. No two levels have equally many nodes,
so the length of that axis tells the level.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, segment_sum
from jaxph._base.tree import ScenarioTree


class Levels:
    """Attributes:
    counts: How many nodes each level has.
    of_stage: Each stage's level.
    """

    def __init__(self, tree: ScenarioTree) -> None:
        partitions = [*tree._index, np.arange(tree.num_scenarios)]
        sizes = np.array([partition.max() + 1 for partition in partitions])
        self.counts, stages, self.of_stage = np.unique(sizes, return_index=True, return_inverse=True)
        self._nodes = np.stack([partitions[stage] for stage in stages])
        self._levels = {int(count): level for level, count in enumerate(self.counts)}
        self._ancestors: dict[int, np.ndarray] = {}
        self.last = len(self.counts) - 1

    def of(self, array: AnyArray) -> int:
        return self._levels[array.shape[-1]]

    def with_count(self, count: int) -> int:
        return self._levels[count]

    def ancestors(self, level: int) -> np.ndarray:
        """For each level (a row) and each node of `level`, its ancestor there, or its first descendant."""
        if level not in self._ancestors:
            firsts = np.full(self.counts[level], self.counts[-1])  # each node's first scenario
            np.minimum.at(firsts, self._nodes[level], np.arange(self.counts[-1]))
            self._ancestors[level] = self._nodes.take(firsts, axis=1)
        return self._ancestors[level]

    def at(self, array: AnyArray, level: int) -> AnyArray:
        """The array by the nodes of `level`, if it is equal within each. One number stays one."""
        return array if array.shape[-1] == 1 else self.fill(array, level)

    def fill(self, array: AnyArray, level: int) -> AnyArray:
        """Like `at`, with a number for every node."""
        if (held := self._levels[array.shape[-1]]) == level:
            return array
        if not held:
            return array.repeat(int(self.counts[level]), -1)
        nodes = self.ancestors(level)[held]
        return array.take(nodes, -1) if type(array) is np.ndarray else array[..., nodes]

    def together(self, *arrays: AnyArray) -> Sequence[AnyArray]:
        """The arrays at the finest of their levels, so that they broadcast."""
        widths = {array.shape[-1] for array in arrays} - {1}
        return arrays if len(widths) < 2 else [self.at(array, self._levels[max(widths)]) for array in arrays]

    def sum(self, array: AnyArray, level: int) -> AnyArray:
        """A matrix, summed over the descendants of each node of `level`."""
        if level == 0:
            return array.sum(axis=-1, keepdims=True)
        if (held := self.of(array)) == level:
            return array
        return segment_sum(array.T, self.ancestors(held)[level], self.counts[level]).T

    def first_known(self, array: AnyArray) -> np.ndarray:
        """For each row of a matrix, the first level within whose nodes it is equal. Traced rows never are."""
        if not (held := self.of(array)) or in_jax(array):
            return np.zeros(len(array), np.int64) + held
        found = held * (array != array[:, :1]).any(axis=1)
        if held == 1:
            return found
        array = array[rows := found.nonzero()[0]]
        for level in range(held - 1, 0, -1):
            coarse = self.fill(array, level)
            equal = (self.fill(coarse, level + 1) == array).all(axis=1)
            rows, array = rows[equal], coarse[equal]
            if not len(rows):
                break
            found[rows] = level
        return found


levels_of = functools.lru_cache(maxsize=8)(Levels)
