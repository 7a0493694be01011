"""Which scenarios are merged: groups that are split as they prove unlike, or bands of similar cost."""

from __future__ import annotations

import numpy as np

from jaxph._base.arrays import distinct

_CELLS_PER_RING = 16


def split(groups: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Groups numbered from 0, whose members were together and agree in each of the integer keys."""
    for key in keys:
        if (low := key.min()) < (high := key.max()):
            numbers = key - low if high - low < len(key) else np.unique(key, return_inverse=True)[1]
            groups = distinct(groups * (int(numbers.max()) + 1) + numbers)[1]
    return groups


def tails(costs: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """For each cost, the number of thresholds under it."""
    return sum((costs > threshold for threshold in thresholds), np.zeros(len(costs), np.int64))


def sides(costs: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """As `tails`, with the costs at a threshold set apart, since they are partly in its tail."""
    return tails(costs, np.concatenate([thresholds, np.nextafter(thresholds, -np.inf)]))


def bands(
    groups: np.ndarray, costs: np.ndarray, thresholds: np.ndarray, width: int, cells: int
) -> np.ndarray:
    """The groups, split by cost. The `width` scenarios nearest a threshold make about so many `cells`.

    The others are merged in rings, which widen with the distance from it.
    """
    distances = np.min([abs(costs - threshold) for threshold in thresholds], axis=0)
    near = np.argpartition(distances, width - 1)[:width]
    reach = max(distances[near].max(), 1e-12 * distances.max(), 1e-300)
    count, spans = cells // _CELLS_PER_RING, np.log(np.maximum(distances, reach) / reach)
    rings = np.minimum(spans * (count / max(spans.max(), 1.0)), count - 1)
    parts = split(groups, tails(costs, thresholds))
    near = near[np.lexsort((costs[near], parts[near]))]
    found = parts * count + rings.astype(np.int64)
    runs = np.arange(width) * min(cells, width) // width
    found[near] = found.max() + 1 + distinct(parts[near] * cells + runs)[1]
    return distinct(found)[1]
