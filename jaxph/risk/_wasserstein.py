"""The worst mean within a transport cost of the probabilities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.arrays import matmul, stop_gradient, xp
from jaxph._base.axes import Axes
from jaxph._base.loops import until_done
from jaxph._base.numerics import divide, find_root, project_on_simplex
from jaxph._base.struct import Condition, amount_condition, as_numbers, as_scalar, epsilon
from jaxph._base.tree import ScenarioTree
from jaxph.risk._measure import Measure, Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty
from jaxph.risk._regret import RegretState

_MOST_CUTS = 200  # each is a new plan, and a dozen are usual


class Wasserstein(Measure):
    """The largest `E_q[X]` over `q` on the same scenarios that `p` reaches at a cost of at most `radius`.

    Args:
        radius: In the units of `distances`.
        distances: Of shape `(S, S)`. Moving a unit of probability from scenario `i` to `j` costs
            `distances[i, j]`, which may be infinite.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.Wasserstein(0.25, [[0, 1], [1, 0]])([1, 3])), 4)
        2.5
    """

    def __init__(self, radius: Any, distances: Any) -> None:
        Axes.of(distances=distances)
        self.radius, self.distances = as_scalar(radius, "radius"), as_numbers(distances, "distances")
        if self.distances.ndim != 2 or len(self.distances) != self.distances.shape[1]:
            raise ValueError(f"distances must be a square matrix; got shape {self.distances.shape}")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield amount_condition(self.radius, "radius")
        yield self.distances >= 0, "distances must be non-negative numbers", self.distances
        diagonal = self.distances.diagonal()
        yield diagonal == 0, "distances must be zero from each scenario to itself", diagonal

    def _require(self, count: int) -> Self:
        if len(self.distances) != count:
            raise ValueError(
                f"distances must have a row and a column for each of the {count} scenarios, and Wasserstein "
                f"cannot be nested; got shape {self.distances.shape}"
            )
        return self

    def _fit(self, tree: ScenarioTree, reshape: bool = True) -> Measure:
        return self._require(tree.num_scenarios)

    def _restricted(self, scenarios: np.ndarray, count: int, stages: range | None = None) -> Measure:
        return self._with(distances=self._require(count).distances[np.ix_(scenarios, scenarios)])

    def _routes(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """Which pairs of scenarios are a finite distance apart, and the distances with 0 for the others."""
        if outcomes.groups.count > 1:
            raise ValueError("Wasserstein cannot be nested: its distances are between whole scenarios")
        return self.distances < np.inf, xp.where(self.distances < np.inf, self.distances, 0)

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        # At a price on transport each scenario moves to one other. The optimum mixes two such plans, whose
        # lines meet at the lowest point of the dual function: cutting planes find them.
        is_open, lengths = self._routes(outcomes)

        def line(targets: Array, costs: Array, lengths: Array, outcomes: Outcomes) -> Array:
            travelled = xp.take_along_axis(lengths, targets[:, None], 1)[:, 0]
            moved = xp.stack([xp.take(costs, targets), travelled])
            return outcomes.mean(xp.where(outcomes.probabilities > 0, moved, 0))[:, 0]

        frozen, radius = stop_gradient(((costs, lengths, outcomes), self.radius))

        def plan(price: Any, allowed: Array) -> Array:
            return xp.argmax(xp.where(allowed, frozen[0] - price * frozen[1], -np.inf), axis=1)

        def cut(plans: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
            far, near = plans
            high, low = line(far, *frozen), line(near, *frozen)
            price = divide(*(high - low))
            found = plan(price, is_open)
            new = line(found, *frozen)
            rise = new[0] - low[0] - price * (new[1] - low[1])
            better = (high[1] > radius) & (rise > 4 * epsilon() * (xp.abs(high[0]) + xp.abs(low[0])))
            far = xp.where(better & (new[1] > radius), found, far)
            near = xp.where(better & (new[1] <= radius), found, near)
            return (far, near), ~better

        plans = until_done(cut, (plan(0, is_open), plan(0, is_open & (lengths == 0))), _MOST_CUTS).state
        high, low = (line(plan, costs, lengths, outcomes) for plan in plans)
        share = xp.where(high[1] > radius, divide(self.radius - low[1], high[1] - low[1]), 1)
        return (low[0] + share * (high[0] - low[0]))[None]

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        """`min over price >= 0 of radius * price + E[max over j of X[j] - price * distances[:, j]]`."""
        is_open, lengths = self._routes(outcomes)
        price = form.variable(np.ones(1), lower=0.0)
        gains = form.at_root(costs) - price * lengths + xp.where(is_open, 0.0, -np.inf)
        return price * self.radius + form.mean(form.reduce_max(gains, [0]), outcomes)

    def _start(self, outcomes: Outcomes) -> Any:
        return RegretState(jnp.eye(outcomes.groups.size), jnp.zeros(1))

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        # The multipliers are the plan: a row for each scenario, with the shares that go to each other.
        (is_open, lengths), (old, guess) = self._routes(outcomes), state
        size, top = penalty.joint().size, lax.stop_gradient(jnp.max(costs))

        def plan(price: Array) -> Array:
            scores = jnp.where(is_open, old + size * (costs - top - price * lengths), -jnp.inf)
            return project_on_simplex(scores, 1.0, 1)

        def spare(price: Array) -> tuple[Array, Array]:
            shares = plan(price)
            used = jnp.where(shares > 0, lengths, 0)
            middle = jnp.sum(used, axis=1, keepdims=True) / jnp.sum(shares > 0, axis=1, keepdims=True)
            scatter = jnp.sum(jnp.where(shares > 0, used - middle, 0) ** 2, axis=1)
            spent, slope = outcomes.means(jnp.sum(shares * lengths, axis=1), scatter)
            return self.radius - spent, size * slope

        zero, shortest = jnp.zeros(1), jnp.min(jnp.where(lengths > 0, lengths, jnp.inf))
        slack = spare(zero)[0] >= 0
        dearest = jnp.where(slack, 0, (top - jnp.min(costs) + (1 + jnp.max(old)) / size) / shortest)
        price = jnp.where(slack, 0, find_root(spare, zero, dearest, guess, 8 * epsilon() * self.radius))
        shares = plan(price)
        gains = jnp.sum(shares * (costs - top - price * lengths) - (shares - old) ** 2 / (2 * size), axis=1)
        weights = matmul(outcomes.probabilities, shares)
        following = RegretState(shares, lax.stop_gradient(price))
        return Smoothed(top + price * self.radius + outcomes.mean(gains), weights, following)
