"""A tree's nodes in one list, stage after stage."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.tree import ScenarioTree


class Nodes(NamedTuple):
    stages: np.ndarray  # of each node
    parents: np.ndarray  # the root counts as its own
    firsts: np.ndarray  # each node's first scenario
    paths: np.ndarray  # each scenario's node, with a row for each stage

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.stages)

    def probabilities(self, of_scenarios: AnyArray) -> np.ndarray:
        return np.bincount(self.paths.ravel(), np.tile(np.asarray(of_scenarios), len(self.paths)))


@functools.lru_cache(maxsize=32)
def nodes_of(tree: ScenarioTree) -> Nodes:
    counts = tree._index.max(axis=1) + 1
    paths = tree._index + (np.cumsum(counts) - counts)[:, None]
    stages = np.repeat(np.arange(len(counts)), counts)
    firsts = np.concatenate([np.unique(labels, return_index=True)[1] for labels in tree._index])
    parents = paths[np.maximum(stages - 1, 0), firsts]
    return Nodes(*(table.astype(np.int32) for table in (stages, parents, firsts, paths)))
