"""The part of a tree that lies ahead of a path."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.grouping import renumber
from jaxph._base.nodes import nodes_of
from jaxph._base.tree import ScenarioTree
from jaxph._stages.by_node import outcomes
from jaxph._stages.problem import Staged
from jaxph.risk import Measure

_MOST_DISTANCES = 10_000_000  # that are held at once


class Window(NamedTuple):
    """Some stages of the tree below a node, as a tree of their own."""

    tree: ScenarioTree
    nodes: np.ndarray  # the number of each in the whole tree
    probabilities: np.ndarray
    risk: Measure


def window_below(problem: Staged, node: int, depth: int) -> Window:
    whole = nodes_of(problem.tree)
    stage = int(whole.stages[node])
    members = np.flatnonzero(whole.paths[stage] == node)
    paths = whole.paths[stage : stage + depth + 1, members]
    _, first, leaf = np.unique(paths[-1], return_index=True, return_inverse=True)
    chances = np.bincount(leaf, np.asarray(problem.probabilities)[members])
    tree = ScenarioTree(np.stack([renumber(labels) for labels in paths[:, first]], axis=1))
    numbering, chances = nodes_of(tree), chances / chances.sum()
    with_children = range(stage, stage + len(paths) - 1)
    risk = problem.risk._restricted(members[first], problem.num_scenarios, with_children)
    return Window(tree, paths[numbering.stages, first[numbering.firsts]], chances, risk)


def nearest_nodes(problem: Staged, seen: Any) -> np.ndarray:
    """For each stage and path, the node of positive probability whose history is nearest in the 2-norm."""
    from scipy.spatial.distance import cdist

    nodes, stages = nodes_of(problem.tree), problem.tree.num_stages
    points = np.hstack([leaf.reshape(nodes.count, -1) for leaf in jax.tree.leaves(outcomes(problem))])
    paths = np.concatenate([leaf.reshape(len(leaf), stages, -1) for leaf in jax.tree.leaves(seen)], axis=2)
    likely = np.bincount(nodes.paths.ravel(), np.tile(problem.probabilities, stages)) > 0

    def along(paths: np.ndarray) -> Iterator[np.ndarray]:
        squares = np.zeros((len(paths), nodes.count))
        for stage in range(stages):
            candidates = np.flatnonzero((nodes.stages == stage) & likely)
            here = cdist(paths[:, stage], points[candidates], "sqeuclidean")
            squares[:, candidates] = squares[:, nodes.parents[candidates]] + here
            yield candidates[np.argmin(squares[:, candidates], axis=1)]

    batches = np.array_split(paths, min(1 + len(paths) * nodes.count // _MOST_DISTANCES, len(paths)))
    return np.hstack([np.stack(list(along(batch))) for batch in batches])
