"""The entropic measure and the entropic value-at-risk."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.numerics import find_root
from jaxph._base.struct import Condition, as_scalar, epsilon
from jaxph.risk._divergence import Ball, DivergenceMeasure
from jaxph.risk._measure import Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty
from jaxph.risk._regret import Envelope, RegretMeasure, RegretState


def _log_mean_exp(exponents: Array, outcomes: Outcomes) -> Array:
    """`log E[exp(.)]` of exponents whose largest is 0, accurate also when all are tiny."""
    near = outcomes.mean(jnp.expm1(exponents))
    far = jnp.log(outcomes.mean(jnp.exp(exponents)))
    return jnp.where(near > -0.5, jnp.log1p(jnp.maximum(near, -0.75)), far)


class Entropic(RegretMeasure, DivergenceMeasure):
    """`log(E[exp(gamma * X)]) / gamma`, for `gamma > 0`."""

    def __init__(self, gamma: Any) -> None:
        self.gamma = as_scalar(gamma, "gamma")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield (self.gamma > 0) & (self.gamma < np.inf), "gamma must be positive and finite", self.gamma

    def regret(self, excess: Array) -> Array:
        return jnp.expm1(self.gamma * excess) / self.gamma

    def _ball(self) -> Ball:
        return Ball(0.0, 1 / self.gamma, 1 / self.gamma)

    def _state_at(self, density: Array, threshold: Array) -> Any:
        return RegretState(density, threshold)

    def _threshold(self, costs: Array, outcomes: Outcomes) -> Array:
        top = lax.stop_gradient(outcomes.max(costs))
        return top + _log_mean_exp(self.gamma * outcomes.excess(costs, top), outcomes) / self.gamma

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        return self._threshold(costs, outcomes)

    def _envelope(self, excess: Array, density: Array, size: Array) -> Envelope:
        # The log of the slope solves z + k exp(z) = target. Newton's method falls to it from above,
        # and from this start six steps reach float64's precision.
        k = self.gamma / size
        target = self.gamma * excess + k * density
        shifted = target + jnp.log(k)
        start = jnp.where(shifted > 1, jnp.log(jnp.maximum(shifted, 1) / k), target)

        def newton(_: Any, z: Array) -> Array:
            grown = k * jnp.exp(z)
            return z - (z + grown - target) / (1 + grown)

        z = newton(0, lax.stop_gradient(lax.fori_loop(0, 5, newton, start)))
        slope = jnp.exp(z)
        conjugate = (slope * z - jnp.expm1(z)) / self.gamma
        value = slope * excess - conjugate - (slope - density) ** 2 / (2 * size)
        return Envelope(value, slope, self.gamma * slope / (1 + k * slope))


class EVaR(DivergenceMeasure):
    """`min_{t > 0} t * log(E[exp(X / t)] / (1 - alpha))`, for `0 < alpha < 1`.

    It is the worst mean over distributions within relative entropy `-log(1 - alpha)`.
    """

    def __init__(self, alpha: Any) -> None:
        self.alpha = as_scalar(alpha, "alpha")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield (self.alpha > 0) & (self.alpha < 1), "alpha must lie in (0, 1), like 0.95", self.alpha

    def _ball(self) -> Ball:
        return Ball(-jnp.log1p(-self.alpha))

    def _state_at(self, density: Array, threshold: Array) -> Any:
        return RegretState(density, jnp.zeros_like(threshold))

    def _tilt(self, scores: Array, outcomes: Outcomes, most: Array, guess: Any) -> Array:
        """The largest `a <= most` whose tilt `exp(a * scores)` stays in the ball; `scores <= 0`."""
        radius, spread = self._ball().radius, outcomes.groups.spread

        def overshoot(log_rate: Array) -> tuple[Array, Array]:
            exponents = spread(jnp.exp(log_rate)) * scores
            tilted = jnp.exp(exponents)
            mass, first, second = outcomes.means(tilted, tilted * exponents, tilted * exponents**2)
            return first / mass - jnp.log(mass) - radius, second / mass - (first / mass) ** 2

        high = jnp.log(most)
        # By Hoeffding's lemma no smaller rate reaches the radius.
        low = jnp.log(jnp.sqrt(8 * radius) / jnp.maximum(-outcomes.min(scores), 1e-30))
        capped = overshoot(high)[0] <= 0
        low = jnp.where(capped, high, jnp.minimum(low, high))
        start = low + 1 if guess is None else guess
        return jnp.exp(jnp.where(capped, high, find_root(overshoot, low, high, start, 8 * epsilon(), 1.0)))

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        top = lax.stop_gradient(outcomes.max(costs))
        scores = outcomes.excess(costs, top)
        width = lax.stop_gradient(-outcomes.min(scores))
        most = 100 / (epsilon() * jnp.where(width > 0, width, 1e-15))
        rate = self._tilt(scores, outcomes, jnp.minimum(most, 1e30), None)
        cumulant = _log_mean_exp(outcomes.groups.spread(rate) * scores, outcomes)
        return top + (cumulant - jnp.log1p(-self.alpha)) * (1 / rate)

    def _start(self, outcomes: Outcomes) -> Any:
        return RegretState(jnp.ones(outcomes.groups.size), jnp.zeros(outcomes.groups.count))

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        # The step on the density is proximal in relative entropy, so the result is again a tilt.
        size, spread = penalty.joint().size, outcomes.groups.spread
        density = jnp.maximum(state[0], epsilon())
        density = density / spread(outcomes.mean(density))
        level = lax.stop_gradient(outcomes.max(costs))
        scores = jnp.log(density) + size * outcomes.excess(costs, level)
        top = lax.stop_gradient(outcomes.max(scores))
        scores = outcomes.excess(scores, top)
        rate = self._tilt(scores, outcomes, jnp.ones_like(top), state[1])
        exponents = spread(rate) * scores
        cumulant = _log_mean_exp(exponents, outcomes)
        value = level + (top + (cumulant - (1 - rate) * jnp.log1p(-self.alpha)) / rate) / size
        density = jnp.exp(exponents - spread(cumulant))
        guess = lax.stop_gradient(jnp.log(rate))
        return Smoothed(value, outcomes.probabilities * density, RegretState(density, guess))
