"""Where the decisions are stored: one copy per node and bundle, called a slot."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxph._base.grouping import Grouping, coarsen, renumber
from jaxph._base.struct import Struct
from jaxph._base.tree import ScenarioTree

T = TypeVar("T")

#: An array of shape `(size, slots)` for each variable.
Policy = list[Array]


class Slots(NamedTuple):
    """The slots of one stage."""

    scenarios: Grouping  # scenarios, by slot
    nodes: Grouping  # slots, by node
    bundles: Grouping  # slots, by bundle


@dataclass(frozen=True, repr=False)
class Layout(Struct):
    """The slots of a policy.

    Where scenarios stand for nodes, functions also read the `lagged` variables as they are at the `parents`.
    """

    _static = ("stages", "lagged")
    stages: tuple[int, ...]
    by_stage: dict[int, Slots]
    bundles: Grouping  # scenarios, by bundle
    lagged: tuple[int, ...] = ()
    parents: Any = None

    @property
    def slots(self) -> list[Slots]:
        """Each variable's slots."""
        return [self.by_stage[stage] for stage in self.stages]

    @property
    def roots(self) -> tuple[bool, ...]:
        """For each array that functions read, whether all scenarios share it."""
        return tuple(slots.scenarios.count == 1 for slots in self.as_read(self.slots))

    def as_read(self, items: Sequence[T]) -> list[T]:
        """From an item for each variable to one for each array that functions read."""
        return [*items, *(items[k] for k in self.lagged)]

    def spread(self, x: Sequence[Array]) -> list[Array]:
        """A policy as functions read it: by scenario, or as one column where there is one slot."""
        parts = [slots.scenarios.spread(part) for slots, part in zip(self.slots, x, strict=True)]
        return parts + [self._families.spread(parts[k]) for k in self.lagged]

    def collect(self, forces: Sequence[Array]) -> list[Array]:
        """The transpose of `spread`."""
        parts = list(forces[: len(self.stages)])
        for k, part in zip(self.lagged, forces[len(parts) :], strict=True):
            parts[k] = parts[k] + self._families.sum(part)
        return [
            part if part.shape[-1] in (1, slots.scenarios.count) else slots.scenarios.sum(part)
            for slots, part in zip(self.slots, parts, strict=True)
        ]

    @property
    def _families(self) -> Grouping:
        return Grouping(self.parents, len(self.parents), len(self.parents))

    def copies(self, x: Sequence[Array]) -> list[Array]:
        """A policy by node, copied to each of the node's slots."""
        return [slots.nodes.fill(part) for slots, part in zip(self.slots, x, strict=True)]

    def totals(self, weights: Array) -> list[Array]:
        """For each variable, the sum of the scenarios' `weights` in each slot."""
        totals = {stage: slots.scenarios.sum(weights) for stage, slots in self.by_stage.items()}
        return [totals[stage] for stage in self.stages]


@functools.lru_cache(maxsize=16)
def make_layout(tree: ScenarioTree, stages: tuple[int, ...], bundle_size: int, reshape: bool) -> Layout:
    """Bundles are runs of scenarios in tree order, so that they split as few nodes as they can.

    At a stage beyond the tree's, each scenario is a node.
    """
    count = tree.num_scenarios
    bundle = np.zeros(count, np.int64)
    if bundle_size < count:
        bundle[np.lexsort(tree._index[::-1])] = np.arange(count) // bundle_size
        bundle = renumber(bundle)
    by_stage = {}
    for stage in set(stages):
        node = tree._index[stage] if stage < tree.num_stages else np.arange(count)
        slot = renumber(node * count + bundle) if bundle_size < count else node
        labellings = (slot, coarsen(slot, node), coarsen(slot, bundle))
        by_stage[stage] = Slots(*(Grouping.of(labels, reshape) for labels in labellings))
    return Layout(stages, by_stage, Grouping.of(bundle, reshape))
