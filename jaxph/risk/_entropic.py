"""The entropic measure and the entropic value-at-risk."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.arrays import stop_gradient, xp
from jaxph._base.numerics import find_root
from jaxph._base.struct import Condition, as_scalar, epsilon
from jaxph.risk._measure import Measure, Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty
from jaxph.risk._regret import Envelope, RegretMeasure, RegretState


def _log_mean_exp(exponents: Array, outcomes: Outcomes) -> Array:
    """`log E[exp(.)]` of exponents whose largest is 0, accurate also when all are tiny."""
    near = outcomes.mean(xp.expm1(exponents))
    far = xp.log(outcomes.mean(xp.exp(exponents)))
    return xp.where(near > -0.5, xp.log1p(xp.maximum(near, -0.75)), far)


class Entropic(RegretMeasure):
    """`log(E[exp(gamma * X)]) / gamma`, for `gamma > 0`.

    Args:
        gamma: The aversion to risk, per unit of cost.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.Entropic(1.0)([0, 1])), 4)
        0.6201
    """

    _uncompiled = True

    def __init__(self, gamma: Any) -> None:
        self.gamma = as_scalar(gamma, "gamma")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield (self.gamma > 0) & (self.gamma < np.inf), "gamma must be positive and finite", self.gamma

    def regret(self, excess: Array) -> Array:
        return jnp.expm1(self.gamma * excess) / self.gamma

    def _lower_regret(self, form: Any, excess: Any) -> Any:
        return form.increasing("expm1", excess * self.gamma) / self.gamma

    def _threshold(self, costs: Array, outcomes: Outcomes) -> Array:
        top = stop_gradient(outcomes.max(costs))
        return top + _log_mean_exp(self.gamma * outcomes.excess(costs, top), outcomes) / self.gamma

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        return self._threshold(costs, outcomes)

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        return super()._smooth(costs, outcomes, state, penalty.even(outcomes))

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


class EVaR(Measure):
    """`min_{t > 0} t * log(E[exp(X / t)] / (1 - alpha))`, for `0 < alpha < 1`.

    It is the worst mean over distributions within relative entropy `-log(1 - alpha)`.

    Args:
        alpha: The level, as for `CVaR`.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.EVaR(0.5)([1, 3])), 4)
        3.0
    """

    def __init__(self, alpha: Any) -> None:
        self.alpha = as_scalar(alpha, "alpha")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield (self.alpha > 0) & (self.alpha < 1), "alpha must lie in (0, 1), like 0.95", self.alpha

    @property
    def _radius(self) -> Array:
        return -xp.log1p(-self.alpha)

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        """`min over y and t > 0 of y + t * (radius - 1) + E[t * exp((X - y) / t)]`.

        The last term is at most `w` where `X - y + t * log(t / w) <= 0`. With the bounds on `t` and `w`, that
        has the exponential cone's self-concordant barrier, which keeps the steps off the cone's apex.
        """
        start = form.start_of(costs, outcomes)
        top, spread = outcomes.max(start), form.spread_of(start, outcomes)
        threshold, temperature = form.variable(top), form.variable(spread, lower=0.0)
        cone = form.variable(outcomes.groups.fill(spread), lower=0.0)
        form.at_most(costs + form.relative_entropy(cone, temperature), threshold, outcomes)
        return threshold + temperature * (self._radius - 1) + form.mean(cone, outcomes)

    def _tilt(self, scores: Array, outcomes: Outcomes, most: Array, guess: Any) -> Array:
        """The largest `a <= most` whose tilt `exp(a * scores)` stays in the ball; `scores <= 0`."""
        radius, spread = self._radius, outcomes.groups.spread

        def overshoot(log_rate: Array) -> tuple[Array, Array]:
            exponents = spread(xp.exp(log_rate)) * scores
            tilted = xp.exp(exponents)
            mass, first, second = outcomes.means(tilted, tilted * exponents, tilted * exponents**2)
            return first / mass - xp.log(mass) - radius, second / mass - (first / mass) ** 2

        high = xp.log(most)
        # By Hoeffding's lemma no smaller rate reaches the radius.
        low = xp.log(xp.sqrt(8 * radius) / xp.maximum(-outcomes.min(scores), 1e-30))
        capped = overshoot(high)[0] <= 0
        low = xp.where(capped, high, xp.minimum(low, high))
        start = low + 1 if guess is None else guess
        return xp.exp(xp.where(capped, high, find_root(overshoot, low, high, start, 8 * epsilon(), 1.0)))

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        top = stop_gradient(outcomes.max(costs))
        scores = outcomes.excess(costs, top)
        width = stop_gradient(-outcomes.min(scores))
        most = 100 / (epsilon() * xp.where(width > 0, width, 1e-15))
        rate = self._tilt(scores, outcomes, xp.minimum(most, 1e30), None)
        cumulant = _log_mean_exp(outcomes.groups.spread(rate) * scores, outcomes)
        return top + (cumulant - xp.log1p(-self.alpha)) * (1 / rate)

    def _start(self, outcomes: Outcomes) -> Any:
        return RegretState(jnp.ones(outcomes.groups.size), jnp.zeros(outcomes.groups.count))

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        # The step on the density is proximal in relative entropy, so the result is again a tilt.
        size, spread = penalty.joint().size, outcomes.groups.spread
        density = jnp.maximum(state.density, epsilon())
        density = density / spread(outcomes.mean(density))
        level = lax.stop_gradient(outcomes.max(costs))
        scores = jnp.log(density) + size * outcomes.excess(costs, level)
        top = lax.stop_gradient(outcomes.max(scores))
        scores = outcomes.excess(scores, top)
        rate = self._tilt(scores, outcomes, jnp.ones_like(top), state.threshold)
        exponents = spread(rate) * scores
        cumulant = _log_mean_exp(exponents, outcomes)
        value = level + (top + (cumulant - (1 - rate) * jnp.log1p(-self.alpha)) / rate) / size
        density = jnp.exp(exponents - spread(cumulant))
        guess = lax.stop_gradient(jnp.log(rate))
        return Smoothed(value, outcomes.probabilities * density, RegretState(density, guess))
