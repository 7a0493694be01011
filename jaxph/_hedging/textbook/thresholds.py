"""A measure of the form (5.6), with its thresholds `y` as first-stage variables of each bundle.

The iteration keeps `y` and `u` in the measure's state: `u` is the term's weight times the bundle's mean
density less 1. How the densities differ within a bundle is only a start for the next subproblem.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.grouping import Grouping
from jaxph._base.numerics import divide
from jaxph.risk._measure import Measure, Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty
from jaxph.risk._regret import RegretMeasure


class AtThresholds(Measure):
    """The integrand of (5.6), `sum(weight * (y + regret(cost - y)))`, at each scenario's given `y`.

    Its state is the regrets' densities, of shape `(m, S)` like `y` and the penalties `sizes`.
    """

    def __init__(self, measure: Measure, y: Array, sizes: Array) -> None:
        self.measure, self.y, self.sizes = measure, y, sizes

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        costs = jnp.where(outcomes.probabilities > 0, costs, 0)
        terms = self.measure._mixture()
        mean = sum(weight for weight, term, _ in terms if not isinstance(term, RegretMeasure))
        values, slopes, densities = mean * costs, mean, [state[:0]]
        for (weight, term), y, density, size in zip(
            _regrets(self.measure), self.y, state, self.sizes, strict=True
        ):
            excess = jnp.where(outcomes.probabilities > 0, costs - y, 0)
            value, slope, _ = term._envelope(excess, density, size)
            values, slopes = values + weight * (y + value), slopes + weight * slope
            densities.append(slope[None])
        return Smoothed(outcomes.mean(values), outcomes.probabilities * slopes, jnp.concatenate(densities))


def _regrets(measure: Measure) -> list[tuple[Any, RegretMeasure]]:
    return [(weight, term) for weight, term, _ in measure._mixture() if isinstance(term, RegretMeasure)]


def term_weights(measure: Measure) -> Array:
    """The weights of the terms that have a regret, of shape `(m, 1)`."""
    return jnp.array([weight for weight, _ in _regrets(measure)], float).reshape(-1, 1)


def with_regret(measure: Measure) -> np.ndarray:
    """Which entries of the public `y` belong to those terms. A spectrum's level 0 has an idle one."""
    return np.flatnonzero([isinstance(term, RegretMeasure) for _, term, has_y in measure._mixture() if has_y])


def read_state(state: Any, count: int) -> tuple[Array, Array]:
    """A measure's thresholds, of shape `(m, 1)`, and its densities, of shape `(m, count)`."""
    leaves = jax.tree.leaves(state)  # of `RegretState`s

    def stacked(parts: list[Array], width: int) -> Array:
        return jnp.concatenate([jnp.zeros((0, width)), *(part.reshape(-1, width) for part in parts)])

    return stacked(leaves[1::2], 1), stacked(leaves[::2], count)


def write_state(like: Any, y: Array, densities: Array) -> Any:
    """The inverse of `read_state`."""
    leaves, structure = jax.tree.flatten(like)
    written, start = [], 0
    for density, threshold in zip(leaves[::2], leaves[1::2], strict=True):
        rows, start = slice(start, start + threshold.size), start + threshold.size
        written += [densities[rows].reshape(density.shape), y[rows].reshape(threshold.shape)]
    return jax.tree.unflatten(structure, written)


def prices_in(densities: Array, weights: Array, bundles: Grouping, mass: Array) -> Array:
    """Each bundle's `u`."""
    return weights * (bundles.average(densities, mass) - 1)


def with_prices(densities: Array, u: Array, weights: Array, bundles: Grouping, mass: Array) -> Array:
    """The densities, shifted in each bundle so that they stand for its `u`."""
    within = densities - bundles.spread(bundles.average(densities, mass))
    return within + bundles.spread(1 + divide(u, weights))
