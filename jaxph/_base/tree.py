"""Scenario trees: who knows what, and when."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxph._base import limits
from jaxph._base.grouping import coarsen, renumber
from jaxph._base.struct import as_count, is_traced

SAMPLING_ADVICE = (
    "Sample the tree: draw fewer outcomes for each stage, or one for most stages, or cluster sampled paths "
    "with trees.from_paths"
)


def check_size(branching: Sequence[int], width: int = 1) -> None:
    """Refuse a tree that is too large, with `width` numbers for each scenario and stage."""
    count = math.prod(branching)
    limits.SCENARIOS.check(count, "the tree would have", SAMPLING_ADVICE)
    subject = f"the tree's {count:,} scenarios would have"
    limits.ENTRIES.check(count * len(branching) * width, subject, SAMPLING_ADVICE)


@jax.tree_util.register_static
class ScenarioTree:
    """The information structure of a problem: which scenarios cannot yet be told apart at each stage.

    Args:
        nodes: Of shape `(S, T)`. `nodes[s, t]` labels the node that scenario `s` is in at stage `t`. Labels
            are any integers, in any order, and are compared within a stage only. Stage 0 has one node.

    Examples:
        >>> import jaxph
        >>> jaxph.ScenarioTree([[0, 7, 1], [0, 7, 2], [0, 3, 5]])
        ScenarioTree(3 scenarios, nodes per stage [1, 2, 3])
        >>> jaxph.ScenarioTree.from_branching([2, 3])
        ScenarioTree(6 scenarios, nodes per stage [1, 2, 6])
    """

    def __init__(self, nodes: Any) -> None:
        labels = _as_labels(nodes)
        index = np.stack([renumber(column) for column in labels.T])
        if index[0].any():
            raise ValueError(
                f"nodes must have one node at stage 0 of the tree; got {np.unique(labels[:, 0])}"
            )
        for stage in range(1, len(index)):
            merged = coarsen(index[stage], index[stage - 1])[index[stage]] != index[stage - 1]
            if merged.any():
                label = labels[np.argmax(merged), stage]
                parents = np.unique(labels[labels[:, stage] == label, stage - 1])
                raise ValueError(
                    f"nodes must form a tree, but node {label} at stage {stage} has the parents "
                    f"{parents}: scenarios that have split cannot merge again"
                )
        labels.flags.writeable = index.flags.writeable = False
        self._nodes, self._index = labels, index
        self._hash = hash((labels.shape, labels.tobytes()))

    @classmethod
    def from_branching(cls, branching: Sequence[int]) -> ScenarioTree:
        """The tree in which each stage-`t` node has `branching[t]` children.

        The last branching varies fastest along the scenario axis.
        """
        if np.ndim(branching) != 1:
            raise ValueError(f"branching must be a list of integers; got {branching!r}")
        counts = [as_count(count, "each entry of branching") for count in branching]
        check_size(counts)
        scenarios = np.arange(math.prod(counts))
        return cls(np.stack([scenarios // math.prod(counts[t:]) for t in range(len(counts) + 1)], 1))

    @property
    def nodes(self) -> np.ndarray:
        """The labels as given, of shape `(num_scenarios, num_stages)`."""
        return self._nodes

    @property
    def num_scenarios(self) -> int:
        return self._nodes.shape[0]

    @property
    def num_stages(self) -> int:
        return self._nodes.shape[1]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, ScenarioTree) and np.array_equal(self._nodes, other._nodes)
        )

    def __repr__(self) -> str:
        counts = (self._index.max(axis=1) + 1).tolist()
        return f"ScenarioTree({self.num_scenarios} scenarios, nodes per stage {counts})"


@functools.lru_cache(maxsize=8)
def two_stage_tree(count: int) -> ScenarioTree:
    """The default tree: stage 0 is shared and stage 1 is each scenario's own."""
    return ScenarioTree(np.stack([np.zeros(count, np.int64), np.arange(count)], axis=1))


def with_leaves(tree: ScenarioTree) -> ScenarioTree:
    """With one more stage, unless each scenario is alone at the last already."""
    count = tree.num_scenarios
    alone = tree._index[-1].max() == count - 1
    return tree if alone else ScenarioTree(np.column_stack([tree.nodes, np.arange(count)]))


def _as_labels(nodes: Any) -> np.ndarray:
    if is_traced(nodes):
        raise ValueError("nodes cannot be traced: build the tree outside jit, or from a NumPy array")
    try:
        labels = np.array(nodes)
    except ValueError:
        raise ValueError("nodes must give every scenario of the tree a label at every stage") from None
    if labels.ndim != 2 or labels.size == 0:
        raise ValueError(f"nodes must have shape (scenarios, stages); got {labels.shape}")
    whole = labels.dtype.kind == "f" and np.all(np.isfinite(labels) & (labels == np.round(labels)))
    if labels.dtype.kind not in "iu" and not whole:
        raise ValueError(f"nodes must be integers; got {labels.dtype} values")
    return labels.astype(np.int64)
