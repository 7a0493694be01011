"""Scenarios and trees from data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base import limits
from jaxph._base.axes import Axes
from jaxph._base.features import divisors, features_of
from jaxph._base.struct import OFF_ONE, as_count, as_numbers, as_probabilities, require
from jaxph._base.tree import SAMPLING_ADVICE, ScenarioTree, check_size

__all__ = ["Reduction", "TreeData", "from_markov", "from_outcomes", "from_paths", "reduce"]

_MOST_REDUCED = 20_000


class TreeData(NamedTuple):
    """Three arguments of `Problem` or `multistage`. Pass them on as `**data._asdict()`.

    Attributes:
        scenarios: Of shape `(S, T - 1, ...)`. `[s, t]` is what scenario `s` learns before stage `t + 1`.
            From a dict of arrays, it is a dict of such.
        probabilities: Of shape `(S,)`.
        tree: With `T` stages.

    Examples:
        >>> from jaxph import trees
        >>> data = trees.from_outcomes([[1, 2], [10, 20, 30]])
        >>> data.scenarios.shape, data.tree.num_stages
        ((6, 2), 3)
    """

    scenarios: Any
    probabilities: np.ndarray
    tree: ScenarioTree


class Reduction(NamedTuple):
    """What `reduce` gives.

    Attributes:
        scenarios: Those that are kept.
        probabilities: Theirs, with those of the dropped scenarios added.
        indices: Their places in the input.
        distance: The Wasserstein-1 distance from the input, in the units of `scale`.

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


def from_markov(values: Any, transitions: Any, stages: int, *, start: int) -> TreeData:
    """Every path of a Markov chain that has a positive probability.

    Args:
        values: The outcome in each state, along the first axis of an array, or of a dict of arrays.
            Integers stay so in an array, to serve as indices. In a list they become floats.
        transitions: A matrix whose entry `[i, j]` is the probability of a step from state `i` to state `j`;
            or one such for each step.
        stages: How many steps to take. The tree has one stage more.
        start: The index of the state at stage 0. For `multistage`, its value is the `first_outcome`.

    Examples:
        >>> from jaxph import trees
        >>> data = trees.from_markov([10, 20], [[0.5, 0.5], [0, 1]], 2, start=0)
        >>> data.scenarios.tolist(), data.probabilities.tolist()
        ([[10.0, 10.0], [10.0, 20.0], [20.0, 20.0]], [0.25, 0.25, 0.5])
    """
    Axes.of(values=values, transitions=transitions)
    numbers, count = _as_arrays(values, "values", 1)
    values = jax.tree.map(
        lambda given, own: np.asarray(given) if _holds_indices(given) else own,
        values,
        numbers,
        is_leaf=_is_array,
    )
    width = sum(leaf[0].size for leaf in jax.tree.leaves(values))
    limits.LEVELS.check(as_count(stages, "stages"), "the tree would have")
    matrices = _as_transitions(transitions, count, stages)
    if as_count(start, "start", 0) >= count:
        raise ValueError(f"start must be the index of one of the {count} states; got {start}")
    ending = np.eye(1, count, start)[0]  # how many paths end in each state
    for step, matrix in enumerate(matrices, 1):
        ending = ending @ (matrix > 0)
        limits.SCENARIOS.check(int(ending.sum()), f"after {step} steps the chain has", SAMPLING_ADVICE)
    check_size([int(ending.sum())], stages * width)

    states, chances, parents = [np.array([start])], np.ones(1), []
    for matrix in matrices:
        parent, state = np.nonzero((matrix > 0)[states[-1]])
        chances = chances[parent] * matrix[states[-1][parent], state]
        parents.append(parent)
        states.append(state)
    nodes = [np.arange(len(chances))]
    for parent in reversed(parents):
        nodes.append(parent[nodes[-1]])
    nodes.reverse()
    visited = np.stack([state[node] for state, node in zip(states, nodes, strict=True)], 1)[:, 1:]
    return TreeData(
        jax.tree.map(lambda leaf: leaf[visited], values), chances, ScenarioTree(np.stack(nodes, 1))
    )


def _holds_indices(values: Any) -> bool:
    return hasattr(values, "dtype") and np.asarray(values).dtype.kind in "iub"


def _as_transitions(transitions: Any, count: int, stages: int) -> np.ndarray:
    """A matrix for each step, whose rows sum to 1."""
    wanted = f"one matrix of shape ({count}, {count}), as values has {count} states, or {stages} of them"
    try:
        matrices = as_numbers(transitions, "transitions")
    except ValueError:
        raise ValueError(f"transitions must be {wanted}; got {transitions!r}") from None
    if matrices.shape not in ((count, count), (stages, count, count)):
        raise ValueError(f"transitions must be {wanted}; got shape {matrices.shape}")
    require(matrices >= 0, "transitions must be non-negative numbers", matrices)
    totals, is_transposed = matrices.sum(-1), np.all(abs(matrices.sum(-2) - 1) <= OFF_ONE)
    hint = " (its columns do, so it may be transposed)" * bool(is_transposed)
    require(abs(totals - 1) <= OFF_ONE, f"each row of transitions must sum to 1{hint}", totals)
    return np.broadcast_to(matrices / totals[..., None], (stages, count, count))


def from_paths(
    paths: Any, branching: Sequence[int], *, probabilities: Any = None, seed: int = 0, scale: Any = None
) -> TreeData:
    """A tree from sample paths: at each stage, k-means splits each node's paths among its children.

    A child's value is the mean of its paths, so every stage keeps its mean and loses some of its spread.
    A node with too few distinct values has fewer children.

    Args:
        paths: An array of shape `(paths, stages, ...)`, or a dict of them.
        branching: The most children of a node, for each of those stages.
        probabilities: Of the paths; equal if omitted.
        seed: For the clustering.
        scale: What each feature is divided by before distances are taken: numbers in the shape of one
            outcome, or `"spread"` for its standard deviation at each stage. `None` leaves the units alone,
            and warns if a feature that varies has under a hundredth of another's spread.

    Examples:
        >>> from jaxph import trees
        >>> sorted(trees.from_paths([[0.0], [1.0], [9.0], [10.0]], [2]).scenarios.tolist())
        [[0.5], [9.5]]
    """
    Axes.of(paths=paths, probabilities=probabilities)
    paths, count = _as_arrays(paths, "paths", 2)
    weights, points = as_probabilities(probabilities, count), features_of(paths)
    if np.shape(branching) != (points.shape[1],):
        raise ValueError(
            f"branching must have an entry for each of the {points.shape[1]} stages; got {branching!r}"
        )
    points = points / divisors(paths, weights, scale, "paths")
    paths, points, weights = jax.tree.map(
        lambda leaf: leaf[weights > 0], (paths, points, weights / weights.sum())
    )
    rng = np.random.default_rng(as_count(seed, "seed", 0))
    nodes = np.zeros((len(points), points.shape[1] + 1), np.int64)
    for stage, most in enumerate(branching):
        count = 0
        for members in _members(nodes[:, stage]):
            labels = _cluster(points[members, stage], as_count(most, "each entry of branching"), rng)
            for child in _members(labels):
                nodes[members[child], stage + 1], count = count, count + 1
    first = np.unique(nodes[:, -1], return_index=True)[1]

    def means(leaf: np.ndarray) -> np.ndarray:
        for stage, labels in enumerate(nodes.T[1:]):
            for inside in _members(labels):
                leaf[inside, stage] = np.average(leaf[inside, stage], axis=0, weights=weights[inside])
        return leaf[first]

    return TreeData(
        jax.tree.map(means, paths), np.bincount(nodes[:, -1], weights), ScenarioTree(nodes[first])
    )


def reduce(scenarios: Any, count: int, probabilities: Any = None, *, scale: Any = None) -> Reduction:
    """Keep `count` scenarios, by the forward selection of Heitsch and Roemisch (2003).

    Each step adds the scenario that most lowers the distance; at the end each dropped scenario gives
    its probability to the nearest kept one. The distance is Euclidean. It looks at whole
    scenarios and at no tree, and takes at most 20,000.

    Args:
        scenarios: An array, a pandas object or a dict of them, scenario axis first.
        count: How many to keep.
        probabilities: One per scenario; equal if omitted.
        scale: As in `from_paths`. Here each entry of a scenario is a feature.

    Examples:
        >>> from jaxph import trees
        >>> kept = trees.reduce([0.0, 1.0, 2.0, 9.0], 2)
        >>> kept.scenarios.tolist(), kept.probabilities.tolist()
        ([1.0, 9.0], [0.75, 0.25])
    """
    from scipy.spatial.distance import cdist

    Axes.of(scenarios=scenarios, probabilities=probabilities, scale=scale)
    arrays, given = _as_arrays(scenarios, "scenarios", 1)
    arrays, weights = jax.tree.map(lambda leaf: leaf[:, None], arrays), as_probabilities(probabilities, given)
    points = (features_of(arrays) / divisors(arrays, weights, scale, "scenarios"))[:, 0]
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
    chosen = jax.tree.map(
        lambda own: own.iloc[kept] if hasattr(own, "iloc") else np.asarray(own)[kept],
        scenarios,
        is_leaf=_is_array,
    )
    return Reduction(chosen, np.bincount(heirs, weights, count), kept, float(nearest @ weights))


def _is_array(node: Any) -> bool:
    return not isinstance(node, Mapping)


def _as_arrays(values: Any, name: str, axes: int) -> tuple[Any, int]:
    """An array or a dict of them, which agree in their first `axes`; and their length."""
    arrays = jax.tree.map_with_path(
        lambda place, own: _as_samples(own, name + jax.tree_util.keystr(place), axes),
        values,
        is_leaf=_is_array,
    )
    if len(shapes := {leaf.shape[:axes] for leaf in jax.tree.leaves(arrays)}) != 1:
        raise ValueError(
            f"{name} must hold arrays that agree in their first {'axis' if axes == 1 else 'two axes'}; "
            f"got the shapes {jax.tree.map(np.shape, arrays)}"
        )
    return arrays, shapes.pop()[0]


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
