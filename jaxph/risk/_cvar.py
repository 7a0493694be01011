"""Value-at-risk, conditional value-at-risk, and their limit, the worst case."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, stop_gradient, while_loop, xp
from jaxph._base.numerics import clip, divide, positive_part, with_tangent
from jaxph._base.struct import (
    Condition,
    amount_condition,
    as_scalar,
    epsilon,
    in_working_precision,
    is_traced,
    require,
)
from jaxph.risk._measure import Smoothed, as_distribution
from jaxph.risk._outcomes import Outcomes, Penalty
from jaxph.risk._regret import Envelope, RegretMeasure

_MANY = 4096  # outcomes in a group


def value_at_risk(costs: Any, alpha: Any, probabilities: Any = None) -> Array:
    """The least `z` with `P(X <= z) >= alpha`, (3.2).

    Args:
        costs: Of shape `(S,)`.
        alpha: The level, in [0, 1].
        probabilities: Of shape `(S,)`; equal if omitted.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.value_at_risk([1, 2, 3, 4], 0.5)), 4)
        2.0
    """
    alpha = as_scalar(alpha, "alpha")
    require((alpha >= 0) & (alpha <= 1), "alpha must lie in [0, 1]", alpha)
    return _value_at_risk(*in_working_precision((alpha, *as_distribution(costs, probabilities))))


@jax.jit
def _value_at_risk(alpha: Array, costs: Array, probabilities: Array) -> Array:
    return quantile(costs, Outcomes.of(probabilities), alpha)[0]


def quantile(costs: Array, outcomes: Outcomes, alpha: AnyArray) -> Array:
    """(3.2) in each group, by bisection between costs: no sort, so only sums cross devices."""
    values, frozen, tail = stop_gradient((costs, outcomes, 1 - alpha))
    tail = tail * (1 + 16 * epsilon()) + xp.where(tail > 0, epsilon() / 2, 0)
    spread = outcomes.groups.spread
    if outcomes.groups.count == 1 and not in_jax(values, frozen.probabilities, tail):
        return _by_selection(values, frozen.probabilities, tail)

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        above = values > spread(xp.where(middle < high, middle, low))
        enough = frozen.mean(above) <= tail
        next_up = frozen.min(xp.where(above, values, np.inf))
        next_down = frozen.max(xp.where(above, -np.inf, values))
        return xp.where(enough, low, next_up), xp.where(enough, next_down, high)

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        """A third of the work, while the ends would gain little by moving on to the nearest costs."""
        middle = bracket[0] / 2 + bracket[1] / 2
        enough = frozen.mean(values > spread(middle)) <= tail
        halved = optax.tree.where(enough, (bracket[0], middle), (middle, bracket[1]))
        return optax.tree.where(xp.isfinite(middle), halved, bracket)

    bracket = (frozen.min(values), frozen.max(values))
    if in_jax(values) and (members := outcomes.groups.size // outcomes.groups.count) >= _MANY:
        bracket = lax.fori_loop(0, members.bit_length() - 2, halve, bracket)
    level = while_loop(lambda b: xp.any(b[0] < b[1]), narrow, bracket)[1]
    return _follow_ties(level, costs, outcomes)


def _by_selection(costs: AnyArray, probabilities: AnyArray, tail: AnyArray) -> AnyArray:
    """The least cost of positive probability that is exceeded with a probability of at most `tail`."""
    if probabilities.min() == probabilities.max():
        place = max(len(costs) - 1 - int(tail / probabilities[0]), 0)
        return np.partition(costs, place)[place : place + 1]
    order = np.argsort(-costs)
    order = order[probabilities[order] > 0]
    return costs[order[[np.searchsorted(np.cumsum(probabilities[order[:-1]]), tail, "right")]]]


def _follow_ties(level: Array, costs: Array, outcomes: Outcomes) -> Array:
    """`level`, differentiated as the mean of the costs that equal it."""
    if not in_jax(level):
        return level
    # XLA may compute the costs twice, with different rounding, so equality alone could miss them all.
    distances = stop_gradient(xp.abs(costs - outcomes.groups.spread(level)))
    blur = outcomes.min(distances) + epsilon() * stop_gradient(xp.abs(level))
    tied = distances <= outcomes.groups.spread(2 * blur)
    weights = stop_gradient(xp.where(tied, outcomes.probabilities, 0))
    total = outcomes.groups.sum(weights * xp.where(tied, costs, 0))
    return with_tangent(level, divide(total, outcomes.groups.sum(weights)))


def capped_envelope(excess: Array, density: Array, size: Array, cap: AnyArray) -> Envelope:
    """The max term of (3.13) after minimising over `y`: a Huber function with slope in [0, cap]."""
    unclipped = density + size * excess
    slope = clip(unclipped, 0, cap)
    value = slope * excess - (slope - density) ** 2 / (2 * size)
    return Envelope(value, slope, jnp.where((unclipped > 0) & (unclipped < cap), size, 0))


def softplus_envelope(excess: Array, density: Array, size: Array, cap: AnyArray, width: AnyArray) -> Envelope:
    """The same for the regret `cap * width * softplus(t / width)`, by a fixed number of Newton steps.

    The slope is `cap * sigmoid(t)`, where `t + steepness * sigmoid(t) = target`.
    """
    steepness, target = cap / (size * width), (excess + density / size) / width
    # By symmetry t <= 0. There the sigmoid is nearly exp, and Lambert's W gives a close start.
    upper = lax.stop_gradient(2 * target > steepness)
    target = jnp.where(upper, ((cap - density) / size - excess) / width, target)

    def newton(t: Array, steepness: Array, target: Array) -> Array:
        share = jax.nn.sigmoid(t)
        return t - (t + steepness * share - target) / (1 + steepness * share * (1 - share))

    k, c = lax.stop_gradient((steepness, target))
    rough = jax.nn.softplus(c + jnp.log(k))
    lambert = rough * (1 - jnp.log1p(rough) / (2 + rough))  # Winitzki (2003)
    t = jnp.where(lambert > 1, jnp.log(jnp.maximum(lambert, 1) / k), c - lambert)
    t = lax.fori_loop(0, 4, lambda _, t: newton(t, k, c), t)
    t = newton(t, steepness, target)
    share = jax.nn.sigmoid(t)
    slope, bend = cap * jnp.where(upper, 1 - share, share), cap * share * (1 - share) / width
    entropy = jax.nn.softplus(t) - t * share
    # The dual form, which is stationary in the slope, and so loses nothing to its rounding.
    value = slope * excess + cap * width * entropy - (slope - density) ** 2 / (2 * size)
    return Envelope(value, slope, size * bend / (size + bend))


class CVaR(RegretMeasure):
    """The mean of the worst `1 - alpha` of outcomes: `min_y y + E[max(X - y, 0)] / (1 - alpha)`, (3.8).

    Args:
        alpha: The level, in [0, 1), such as 0.95.
        smoothing: With `m > 0`, `max(t, 0)` becomes `m * log(1 + exp(t / m))`.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.CVaR(0.5)([1, 2, 3, 4])), 4)
        3.5
    """

    def __init__(self, alpha: Any, *, smoothing: Any = 0) -> None:
        self.alpha = as_scalar(alpha, "alpha")
        smoothing = as_scalar(smoothing, "smoothing")
        self._smoothing = smoothing if is_traced(smoothing) or smoothing != 0 else None
        self._check()

    @property
    def smoothing(self) -> Any:
        return 0.0 if self._smoothing is None else self._smoothing

    def __repr__(self) -> str:
        extra = "" if self._smoothing is None else f", smoothing={self._smoothing}"
        return f"CVaR({self.alpha}{extra})"

    def _conditions(self) -> Iterator[Condition]:
        yield (self.alpha >= 0) & (self.alpha < 1), "alpha must lie in [0, 1), like 0.95", self.alpha
        if self._smoothing is not None:
            yield amount_condition(self._smoothing, "smoothing")
            yield self.alpha > 0, "alpha must be positive where there is smoothing", self.alpha

    def regret(self, excess: Array) -> Array:
        if self._smoothing is None:
            return positive_part(excess) / (1 - self.alpha)
        return self._width * jax.nn.softplus(excess / self._width) / (1 - self.alpha)

    @property
    def _keeps_constants(self) -> bool:
        return self._smoothing is None

    @property
    def _tails(self) -> list[Any] | None:
        return [1 - self.alpha] if self._smoothing is None else None

    @property
    def _uncompiled(self) -> bool:
        return self._smoothing is None

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        if self._smoothing is not None:
            return super()._value(costs, outcomes)
        level = self._threshold(costs, outcomes)
        return level + outcomes.mean(self.regret(outcomes.excess(costs, level)))

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        if not in_jax(self.alpha) and self.alpha == 0:  # any low threshold would do
            return form.mean(costs, outcomes)
        return super()._lower(form, costs, outcomes)

    def _lower_regret(self, form: Any, excess: Any) -> Any:
        if self._smoothing is None:
            return form.maximum(excess, 0.0) / (1 - self.alpha)
        return form.increasing("softplus", excess / self._width) * (self._width / (1 - self.alpha))

    @property
    def _width(self) -> Array:
        return xp.maximum(self.smoothing, 1e-12)

    def _pivot(self) -> AnyArray:
        if self._smoothing is None:
            return 0.0
        return self._smoothing * jnp.log((1 - self.alpha) / self.alpha)

    def _envelope(self, excess: Array, density: Array, size: Array) -> Envelope:
        if self._smoothing is None:
            return capped_envelope(excess, density, size, 1 / (1 - self.alpha))
        return softplus_envelope(excess, density, size, 1 / (1 - self.alpha), self._width)

    def _threshold(self, costs: Array, outcomes: Outcomes) -> Array:
        if self._smoothing is None:
            return quantile(costs, outcomes, self.alpha)
        return super()._threshold(costs, outcomes)


class WorstCase(RegretMeasure):
    """The largest cost of positive probability.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.WorstCase()([1, 3, 9], [0.5, 0.5, 0])), 4)
        3.0
    """

    _uncompiled = True
    _tails = (0.0,)

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        worst = form.variable(outcomes.max(form.start_of(costs, outcomes)))
        form.at_most(costs, worst, outcomes)
        return worst

    def regret(self, excess: Array) -> Array:
        return jnp.where(excess <= 0, 0, jnp.inf)

    def _envelope(self, excess: Array, density: Array, size: Array) -> Envelope:
        return capped_envelope(excess, density, size, jnp.inf)

    def _threshold(self, costs: Array, outcomes: Outcomes) -> Array:
        return _follow_ties(stop_gradient(outcomes.max(costs)), costs, outcomes)

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        return self._threshold(costs, outcomes)

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        return super()._smooth(costs, outcomes, state, penalty.even(outcomes))
