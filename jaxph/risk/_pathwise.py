"""A measure of scenarios, for costs that are given by node."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxph._base.nodes import nodes_of
from jaxph._base.tree import ScenarioTree
from jaxph.risk._measure import Expectation, Measure, Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty


class Pathwise(Measure):
    """`measure` of the mean cost along each path of `tree`. The stages share the probability evenly."""

    def __init__(self, measure: Measure, tree: ScenarioTree, probabilities: Any) -> None:
        self.measure, self.probabilities, self.paths = measure, probabilities, nodes_of(tree).paths
        self._tree: Any = tree

    @property
    def _proximal(self) -> bool:
        return self.measure._proximal

    def _fit(self, tree: ScenarioTree, reshape: bool = True) -> Self:
        return self._with(measure=self.measure._fit(self._tree, reshape), _tree=None)

    def _scenarios(self, outcomes: Outcomes) -> Outcomes:
        return Outcomes.of(self.probabilities, outcomes.sharded)

    def _along(self, values: Array) -> Array:
        return jnp.mean(jnp.asarray(values).at[self.paths].get(mode="promise_in_bounds"), axis=0)

    def _totals(self, costs: Array, outcomes: Outcomes) -> tuple[Array, Outcomes]:
        return self._along(costs), self._scenarios(outcomes)

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        return self.measure._value(*self._totals(costs, outcomes))

    def _start(self, outcomes: Outcomes) -> Any:
        return self.measure._start(self._scenarios(outcomes))

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        if isinstance(self.measure, Expectation):
            return self.measure._smooth(costs, outcomes, state, penalty)
        if penalty.size.size > 1:  # by Cauchy-Schwarz the harmonic mean is as stable as the nodes' own steps
            penalty = penalty._with(size=1 / self._along(1 / penalty.size))
        found = self.measure._smooth(*self._totals(costs, outcomes), state, penalty)
        return Smoothed(found.value, jax.linear_transpose(self._along, costs)(found.weights)[0], found.state)

    def _thresholds(self, costs: Array, outcomes: Outcomes) -> Array:
        return self.measure._thresholds(*self._totals(costs, outcomes))

    def _iterates(self, state: Any, outcomes: Outcomes) -> tuple[Array, Array]:
        return self.measure._iterates(state, self._scenarios(outcomes))
