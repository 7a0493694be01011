"""Scenarios and trees from data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxph._base.axes import Axes
from jaxph._base.struct import as_count, as_numbers, as_probabilities, require
from jaxph._base.tree import ScenarioTree, check_size

__all__ = ["Reduction", "TreeData", "from_outcomes", "from_paths", "reduce"]

_MOST_REDUCED = 20_000


class TreeData(NamedTuple):
    """Three arguments of `Problem` or `multistage`. Pass them on as `**data._asdict()`.

    Attributes:
        scenarios: Of shape `(S, T - 1, ...)`. `[s, t]` is what scenario `s` learns before stage `t + 1`.
        probabilities: Of shape `(S,)`.
        tree: With `T` stages.

    Examples:
        >>> from jaxph import trees
        >>> data = trees.from_outcomes([[1, 2], [10, 20, 30]])
        >>> data.scenarios.shape, data.tree.num_stages
        ((6, 2), 3)
    """

    scenarios: np.ndarray
    probabilities: np.ndarray
    tree: ScenarioTree


class Reduction(NamedTuple):
    """What `reduce` gives.

    Attributes:
        scenarios: Those that are kept.
        probabilities: Theirs, with those of the dropped scenarios added.
        indices: Their places in the input.
        distance: The Wasserstein-1 distance from the input.

    Examples:
        >>> from jaxph import trees
        >>> trees.reduce([0.0, 1.0, 2.0, 9.0], 2).distance
        0.5
    """

    scenarios: Any
    probabilities: np.ndarray
    indices: np.ndarray
    distance: float


def from_outcomes(outcomes: Sequence[Any], probabilities: Sequence[Any] | None = None) -> TreeData:
    """Every path through stagewise-independent outcomes.

    Args:
        outcomes: An array for each stage after the first, with that stage's outcomes along its first axis.
        probabilities: A vector for each of them; equal if omitted.

    Examples:
        >>> from jaxph import trees
        >>> trees.from_outcomes([[1, 2], [10, 20]]).scenarios.tolist()
        [[1.0, 10.0], [1.0, 20.0], [2.0, 10.0], [2.0, 20.0]]
    """
    stages = [_as_samples(stage, "each entry of outcomes", 1) for stage in outcomes]
    if len({stage.shape[1:] for stage in stages}) != 1:
        shapes = [stage.shape for stage in stages]
        raise ValueError(
            f"outcomes must be one or more arrays that differ in the first axis only; got {shapes}"
        )
    if probabilities is not None and len(probabilities) != len(stages):
        raise ValueError(
            f"probabilities must have a vector for each of the {len(stages)} stages; got {len(probabilities)}"
        )
    # Stages may order their rows freely.
    Axes.of(outcomes=[stage[:0] for stage in outcomes if hasattr(stage, "columns")])
    for stage, chances in zip(outcomes, () if probabilities is None else probabilities, strict=False):
        Axes.of(outcomes=stage, probabilities=chances)
    counts = [len(stage) for stage in stages]
    check_size(counts, stages[0][0].size)
    scenarios = np.arange(math.prod(counts))
    picks = [scenarios // math.prod(counts[t + 1 :]) % count for t, count in enumerate(counts)]
    weights = [
        as_probabilities(None if probabilities is None else probabilities[t], n) for t, n in enumerate(counts)
    ]
    return TreeData(
        np.stack([stage[pick] for stage, pick in zip(stages, picks, strict=True)], axis=1),
        np.prod(
            [chances[pick] / chances.sum() for chances, pick in zip(weights, picks, strict=True)], axis=0
        ),
        ScenarioTree.from_branching(counts),
    )


def from_paths(paths: Any, branching: Sequence[int], *, probabilities: Any = None, seed: int = 0) -> TreeData:
    """A tree from sample paths: at each stage, k-means splits each node's paths among its children.

    A child's value is the mean of its paths, so every stage keeps its mean. A node with too few
    distinct values has fewer children.

    Args:
        paths: Of shape `(paths, stages, ...)`.
        branching: The most children of a node, for each of those stages.
        probabilities: Of the paths; equal if omitted.
        seed: For the clustering.

    Examples:
        >>> from jaxph import trees
        >>> sorted(trees.from_paths([[0.0], [1.0], [9.0], [10.0]], [2]).scenarios.tolist())
        [[0.5], [9.5]]
    """
    Axes.of(paths=paths, probabilities=probabilities)
    paths = _as_samples(paths, "paths", 2)
    if np.shape(branching) != (paths.shape[1],):
        raise ValueError(
            f"branching must have an entry for each of the {paths.shape[1]} stages; got {branching!r}"
        )
    weights = as_probabilities(probabilities, len(paths))
    paths, weights = paths[weights > 0], weights[weights > 0] / weights.sum()
    rng = np.random.default_rng(as_count(seed, "seed", 0))
    values, nodes = np.empty_like(paths), np.zeros((len(paths), paths.shape[1] + 1), np.int64)
    for stage, most in enumerate(branching):
        count = 0
        for members in _members(nodes[:, stage]):
            points = paths[members, stage].reshape(len(members), -1)
            for child in _members(_cluster(points, as_count(most, "each entry of branching"), rng)):
                inside = members[child]
                values[inside, stage] = np.average(paths[inside, stage], axis=0, weights=weights[inside])
                nodes[inside, stage + 1], count = count, count + 1
    first = np.unique(nodes[:, -1], return_index=True)[1]
    return TreeData(values[first], np.bincount(nodes[:, -1], weights), ScenarioTree(nodes[first]))


def reduce(scenarios: Any, count: int, probabilities: Any = None) -> Reduction:
    """Keep `count` scenarios, by the forward selection of Heitsch and Roemisch (2003).

    Each step adds the scenario that most lowers the distance; at the end each dropped scenario gives
    its probability to the nearest kept one. The distance is Euclidean, so use comparable units. It
    looks at whole scenarios and at no tree, and takes at most 20,000.

    Args:
        scenarios: An array or a pandas object, scenario axis first.
        count: How many to keep.
        probabilities: One per scenario; equal if omitted.

    Examples:
        >>> from jaxph import trees
        >>> kept = trees.reduce([0.0, 1.0, 2.0, 9.0], 2)
        >>> kept.scenarios.tolist(), kept.probabilities.tolist()
        ([1.0, 9.0], [0.75, 0.25])
    """
    from scipy.spatial.distance import cdist

    Axes.of(scenarios=scenarios, probabilities=probabilities)
    points = _as_samples(scenarios, "scenarios", 1)
    points = points.reshape(len(points), -1)
    weights = as_probabilities(probabilities, len(points))
    if as_count(count, "count") > len(points) or len(points) > _MOST_REDUCED:
        raise ValueError(
            f"count must not exceed the scenarios, nor they {_MOST_REDUCED:,}; got {count} of {len(points)}"
        )
    distances = cdist(points, points)
    nearest, kept = np.full(len(points), np.inf), np.zeros(0, int)
    for _ in range(count):
        blocks = np.array_split(distances, 1 + len(points) // 256)
        remaining = np.concatenate([np.minimum(block, nearest) @ weights for block in blocks])
        remaining[kept] = np.inf
        kept = np.append(kept, np.argmin(remaining))
        nearest = np.minimum(nearest, distances[kept[-1]])
    kept.sort()
    heirs = np.argmin(distances[kept], axis=0)
    heirs[kept] = np.arange(count)
    chosen = scenarios.iloc[kept] if hasattr(scenarios, "iloc") else np.asarray(scenarios)[kept]
    return Reduction(chosen, np.bincount(heirs, weights, count), kept, float(nearest @ weights))


def _as_samples(values: Any, name: str, axes: int) -> np.ndarray:
    array = as_numbers(values, name)
    if array.ndim < axes or array.size == 0:
        raise ValueError(
            f"{name} must be an array with {axes} or more axes, not empty; got shape {array.shape}"
        )
    require(np.isfinite(array), f"{name} must be finite", array)
    return array


def _members(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _cluster(points: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """The best of a few runs of k-means, with clusters numbered in order of their first coordinate."""
    from scipy.cluster.vq import kmeans2

    distinct, labels = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= most:
        return labels.ravel()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        runs = [kmeans2(points, most, iter=20, minit="++", seed=rng) for _ in range(4)]
    centres, labels = min(runs, key=lambda run: np.sum((points - run[0][run[1]]) ** 2))
    return np.argsort(np.argsort(centres[:, 0]))[labels]
