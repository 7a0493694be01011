"""Spectral measures, as mixtures of CVaRs (5.7)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base import limits
from jaxph._base.arrays import in_jax, matmul, xp
from jaxph._base.struct import Condition, as_count, as_scalar, epsilon, is_traced, require
from jaxph.risk._cvar import CVaR
from jaxph.risk._measure import Expectation, Measure, Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty

_CELLS = 20_000


class Spectral(Measure):
    """`integral of spectrum(b) * VaR_b(X) over b in (0, 1)`, as a mixture of `levels` CVaRs.

    Args:
        spectrum: It acts elementwise, and is non-negative and nondecreasing with integral 1.
        levels: The spectrum is replaced by its means over this many intervals, short where it is steep.

    Attributes:
        alphas: The levels of the CVaRs.
        weights: The mixture is `sum(weights[k] * CVaR(alphas[k]))`.
        approximation_error: The mixture is below the integral by at most this times `max(X) - min(X)`.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.Spectral(lambda b: 2 * b, levels=20)([0, 1])), 2)
        0.75
    """

    _separable = True
    _proximal = True

    def __init__(self, spectrum: Callable[[Any], Any], *, levels: int = 20) -> None:
        if not callable(spectrum):
            raise ValueError(f"spectrum must be a function; got {spectrum!r}")
        count = as_count(levels, "levels")
        limits.LEVELS.check(count, "Spectral was given", "Twenty are usually enough: see approximation_error")
        # The grid crowds towards 1, where spectra are steep or unbounded.
        grid = 1 - np.linspace(1, 0, 2 * _CELLS + 1) ** 2
        edges, middles = grid[::2], np.minimum(grid[1::2], 1 - epsilon())
        heights = _tabulate(spectrum, middles)
        require(heights >= 0, "spectrum must be non-negative on (0, 1)", heights)
        rises = xp.diff(heights)
        require(rises >= -1e-6 * heights[1:], "spectrum must be nondecreasing, with rises >= 0", rises)
        integral = xp.concatenate([xp.zeros(1), xp.cumsum(heights * np.diff(edges))])
        require(abs(integral[-1] - 1) <= 0.02, "spectrum must integrate to 1 over (0, 1)", integral[-1])
        integral = integral / integral[-1]

        # Steps of width slope**(-1/2) even out the error in the integral. Each rise lies at an edge.
        need = xp.sqrt(xp.maximum(rises, 0) * np.diff(middles) + 1e-24)
        need = xp.concatenate([xp.zeros(1), xp.cumsum(need)])
        cuts = xp.interp(need[-1] * np.arange(1, count) / count, need, middles)
        knots = xp.concatenate([xp.zeros(1), cuts, xp.ones(1)])
        at_knots = xp.interp(knots, edges, integral)
        means = xp.diff(at_knots) / xp.maximum(xp.diff(knots), 1e-30)
        weights = xp.maximum(xp.diff(means, prepend=0), 0) * (1 - knots[:-1])
        self.alphas, self.weights = knots[:-1], weights / weights.sum()
        self.approximation_error = xp.max(abs(xp.interp(edges, knots, at_knots) - integral))

    @classmethod
    def exponential(cls, k: Any, *, levels: int = 20) -> Spectral:
        """The spectrum proportional to `exp(k * b)`, for `k > 0`."""
        k = as_scalar(k, "k")
        require((k > 0) & (k < np.inf), "k of an exponential spectrum must be positive", k)
        return cls(lambda b: k * xp.exp(k * (b - 1)) / -xp.expm1(-k), levels=levels)

    @classmethod
    def power(cls, k: Any, *, levels: int = 20) -> Spectral:
        """The spectrum `k * b**(k - 1)`, for `k >= 1`: the mean of the worst of `k` draws."""
        k = as_scalar(k, "k")
        require((k >= 1) & (k < np.inf), "k of a power spectrum must be at least 1", k)
        return cls(lambda b: k * b ** (k - 1), levels=levels)

    def _conditions(self) -> Iterator[Condition]:
        yield self.weights >= 0, "spectrum must give non-negative weights", self.weights

    @property
    def _tails(self) -> list[Any]:
        return [1 - alpha for alpha in self.alphas]

    def _mixture(self) -> list[tuple[Any, Measure, bool]]:
        tails = [CVaR(self.alphas[k]) for k in range(1, len(self.alphas))]
        return [(self.weights[k], measure, True) for k, measure in enumerate([Expectation(), *tails])]

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        if not in_jax(costs, self.alphas):
            return sum(weight * measure._value(costs, outcomes) for weight, measure, _ in self._mixture())  # type: ignore[return-value]
        tails = jax.vmap(lambda alpha: CVaR(alpha)._value(costs, outcomes))(self.alphas[1:])
        return self._mix(Expectation()._value(costs, outcomes), tails)

    def _start(self, outcomes: Outcomes) -> Any:
        return jax.vmap(lambda alpha: CVaR(alpha)._start(outcomes))(self.alphas[1:])

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        def term(alpha: Array, part: Any) -> Smoothed:
            return CVaR(alpha)._smooth(costs, outcomes, part, penalty)

        # The first level is 0: an expectation, which needs no multipliers.
        values, weights, state, curvatures = jax.vmap(term)(self.alphas[1:], state)
        value = self._mix(Expectation()._value(costs, outcomes), values)
        curvatures = None if curvatures is None else self.weights[1:, None] * curvatures[:, 0]
        return Smoothed(value, self._mix(outcomes.probabilities, weights), state, curvatures)

    def _thresholds(self, costs: Array, outcomes: Outcomes) -> Array:
        if not in_jax(costs, self.alphas):
            return np.concatenate([CVaR(alpha)._threshold(costs, outcomes) for alpha in self.alphas])  # type: ignore[return-value]
        return jax.vmap(lambda alpha: CVaR(alpha)._threshold(costs, outcomes)[0])(self.alphas)

    def _iterates(self, state: Any, outcomes: Outcomes) -> tuple[Array, Array]:
        prices = self.weights[1:, None] * (state.density - 1)
        return xp.pad(state.threshold[:, 0], (1, 0)), xp.pad(prices, ((1, 0), (0, 0)))

    def _mix(self, first: Array, others: Array) -> Array:
        return self.weights[0] * first + matmul(self.weights[1:], others)


def _tabulate(spectrum: Callable[[Any], Any], points: np.ndarray) -> Any:
    with jax.ensure_compile_time_eval():
        try:
            heights = spectrum(points)
        except (TypeError, ValueError):  # written for one number at a time
            heights = [spectrum(float(point)) for point in points]
    if is_traced(heights):
        return jnp.broadcast_to(jnp.asarray(heights, float), points.shape)
    return np.broadcast_to(np.asarray(heights, np.float64), points.shape)
