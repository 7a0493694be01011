"""The distinct partitions of a tree's scenarios, from the root to the scenarios themselves.

An array with a number for each node has the nodes on its last axis. No two levels have equally many nodes,
so the length of that axis tells the level.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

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
        self._firsts = [np.unique(partition, return_index=True)[1] for partition in self._nodes]
        self._levels = {int(count): level for level, count in enumerate(self.counts)}
        self._ancestors: dict[int, np.ndarray] = {}
        self.last = len(self.counts) - 1

    def of(self, array: Any) -> int:
        return self._levels[array.shape[-1]]

    def with_count(self, count: int) -> int:
        return self._levels[count]

    def ancestors(self, level: int) -> np.ndarray:
        """For each level (a row) and each node of `level`, its ancestor there, or its first descendant."""
        if level not in self._ancestors:
            self._ancestors[level] = self._nodes[:, self._firsts[level]]
        return self._ancestors[level]

    def at(self, array: Any, level: int) -> Any:
        """The array by the nodes of `level`, if it is equal within each. One number stays one."""
        held = self.of(array)
        return array if held in (0, level) else array[..., self.ancestors(level)[held]]

    def fill(self, array: Any, level: int) -> Any:
        """Like `at`, with a number for every node."""
        held = self.of(array)
        return array if held == level else array[..., self.ancestors(level)[held]]

    def together(self, *arrays: Any) -> list[Any]:
        """The arrays at the finest of their levels, so that they broadcast."""
        level = max(map(self.of, arrays))
        return [self.at(array, level) for array in arrays]

    def sum(self, array: Any, level: int) -> Any:
        """A matrix, summed over the descendants of each node of `level`."""
        if level == 0:
            return array.sum(axis=-1, keepdims=True)
        held = self.of(array)
        return (
            array
            if held == level
            else segment_sum(array.T, self.ancestors(held)[level], self.counts[level]).T
        )

    def first_known(self, array: Any) -> np.ndarray:
        """For each row of a matrix, the first level within whose nodes it is equal. Traced rows never are."""
        found = np.full(len(array), self.of(array))
        if in_jax(array):
            return found
        rows = np.arange(len(array))
        for level in reversed(range(self.of(array))):
            coarse = self.at(array, level)
            equal = np.all(self.at(coarse, level + 1) == array, axis=1)
            rows, array = rows[equal], coarse[equal]
            if not len(rows):
                break
            found[rows] = level
        return found


levels_of = functools.lru_cache(maxsize=8)(Levels)
