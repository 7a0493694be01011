"""The part of a tree that lies ahead of a path."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.features import features_of
from jaxph._base.nodes import nodes_of
from jaxph._stages.by_node import outcomes
from jaxph._stages.problem import Staged

_MOST_DISTANCES = 10_000_000  # that are held at once


class Window(NamedTuple):
    """Some stages of the tree below a node. The likeliest scenario through each last node stands for all."""

    stages: range
    scenarios: np.ndarray
    probabilities: np.ndarray  # given the node


def window_below(problem: Staged, node: int, depth: int) -> Window:
    whole, chances = nodes_of(problem.tree), np.asarray(problem.probabilities)
    stages = range(problem.tree.num_stages)[whole.stages[node] :][: depth + 1]
    members = np.flatnonzero(whole.paths[stages[0]] == node)
    members = members[np.argsort(-chances[members], kind="stable")]
    _, first, leaf = np.unique(whole.paths[stages[-1], members], return_index=True, return_inverse=True)
    return Window(stages, members[first], np.bincount(leaf, chances[members]) / chances[members].sum())


def nearest_nodes(problem: Staged, seen: Any, divisors: np.ndarray) -> np.ndarray:
    """For each stage and path, the node of positive probability whose history is nearest in the 2-norm."""
    from scipy.spatial.distance import cdist

    nodes, stages = nodes_of(problem.tree), problem.tree.num_stages
    points = features_of(jax.tree.map(lambda leaf: leaf[None], outcomes(problem)))[0] / divisors[nodes.stages]
    paths = features_of(seen) / divisors
    likely = nodes.probabilities(problem.probabilities) > 0

    def along(paths: np.ndarray) -> Iterator[np.ndarray]:
        squares = np.zeros((len(paths), nodes.count))
        for stage in range(stages):
            candidates = np.flatnonzero((nodes.stages == stage) & likely)
            here = cdist(paths[:, stage], points[candidates], "sqeuclidean")
            squares[:, candidates] = squares[:, nodes.parents[candidates]] + here
            yield candidates[np.argmin(squares[:, candidates], axis=1)]

    batches = np.array_split(paths, min(1 + len(paths) * nodes.count // _MOST_DISTANCES, len(paths)))
    return np.hstack([np.stack(list(along(batch))) for batch in batches])
