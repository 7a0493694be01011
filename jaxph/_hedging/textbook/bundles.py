"""The slots of a policy side by side by bundle, so that each subproblem's unknowns are one column."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxph._base.tree import ScenarioTree
from jaxph._model.layout import Slots, make_layout


class BundleTable(NamedTuple):
    """Where one stage's slots lie in a table of shape `(most slots in a bundle, bundles)`.

    A bundle with fewer slots repeats one of them, and no function reads the repeats.
    """

    table: np.ndarray  # the slot in each place
    is_read: np.ndarray  # false for the repeats
    of_slots: np.ndarray  # each slot's place in the flattened table
    is_shared: np.ndarray  # for each slot, whether another bundle has its node too

    def pack(self, part: Array) -> Array:
        """From a last axis of slots to the table's two axes."""
        return part[..., None, :] if self.table.size == 1 else part[..., self.table]

    def unpack(self, part: Array) -> Array:
        return part.reshape(*part.shape[:-2], -1)[..., self.of_slots]


@functools.lru_cache(maxsize=16)
def place_slots(tree: ScenarioTree, stages: tuple[int, ...], bundle_size: int) -> dict[int, BundleTable]:
    by_stage = make_layout(tree, stages, bundle_size, True).by_stage
    return {stage: _places(slots) for stage, slots in by_stage.items()}


def _places(slots: Slots) -> BundleTable:
    bundle, node = (groups.fill(np.arange(groups.count)) for groups in (slots.bundles, slots.nodes))  # type: ignore[arg-type]
    count = slots.bundles.count
    order, sizes = np.argsort(bundle, kind="stable"), np.bincount(bundle)
    firsts, ranks = np.cumsum(sizes) - sizes, np.arange(sizes.max())[:, None]
    is_read = ranks < sizes
    table = order[firsts + ranks * is_read]
    of_slots = (np.argsort(order) - firsts[bundle]) * count + bundle
    return BundleTable(
        table.astype(np.int32), is_read, of_slots.astype(np.int32), np.bincount(node)[node] > 1
    )
