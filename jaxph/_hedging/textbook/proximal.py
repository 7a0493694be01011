"""The proximal term of the textbook solver: its weights `r`, and the variables that have it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._base.struct import in_working_precision
from jaxph._base.tree import ScenarioTree
from jaxph._hedging.textbook.bundles import BundleTable, place_slots
from jaxph._model.model import Model


class Proximal(NamedTuple):
    """All but the shapes are data, so that a change compiles nothing."""

    r: list[AnyArray]  # for each stored variable, of shape (size, 1)
    r_y: AnyArray  # for a measure's thresholds; NaN unless every weight is positive and finite
    on_shared: AnyArray  # 1 if variables that several bundles share have the term, and else 0
    on_own: AnyArray  # the same for the other variables
    places: dict[int, BundleTable]  # by stage

    def acts_on(self, is_shared: AnyArray) -> AnyArray:
        return xp.where(is_shared, self.on_shared, self.on_own)

    def left_out(self) -> Proximal:
        """For subproblems with no proximal term. The prices still move by `r`."""
        return self._replace(on_shared=0 * self.on_shared, on_own=0 * self.on_own)


def make_proximal(
    model: Model, tree: ScenarioTree, r: dict[str, Any], bundle_size: int, *, shared_only: bool
) -> Proximal:
    """`r` has each variable's weights, in its shape. `y` gets the geometric mean of the earliest stage's."""
    stages = model.nodes.stages
    weights = [xp.concatenate([r[item.name].reshape(-1, 1) for item in own]) for own in model.outline.members]
    every = xp.concatenate(weights)
    earliest = xp.concatenate([part for part, t in zip(weights, stages, strict=True) if t == min(stages)])
    mean = xp.where(xp.all((every > 0) & (every < np.inf)), xp.exp(xp.mean(xp.log(earliest))), np.nan)
    places = place_slots(tree, stages, bundle_size)
    return Proximal(*in_working_precision((weights, mean, 1.0, float(not shared_only))), places)
