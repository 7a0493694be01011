"""The mean plus the upper semideviation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxph._base.numerics import positive_part
from jaxph._base.struct import Condition, as_scalar
from jaxph.risk._cvar import capped_envelope
from jaxph.risk._measure import Measure, Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty


class MeanSemideviation(Measure):
    """`E[X] + c * E[max(X - E[X], 0)]`, for `0 <= c <= 1`.

    Args:
        c: The weight of the excess over the mean.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.MeanSemideviation(0.5)([1, 3])), 4)
        2.25
    """

    _proximal = True

    def __init__(self, c: Any) -> None:
        self.c = as_scalar(c, "c")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield (self.c >= 0) & (self.c <= 1), "MeanSemideviation c must lie in [0, 1]", self.c

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        mean = outcomes.mean(costs)
        return mean + self.c * outcomes.mean(positive_part(outcomes.excess(costs, mean)))

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        """With `c <= 1` a higher level than the mean gains nothing, so the mean need only lie under it."""
        level = form.above(form.mean(costs, outcomes))
        excess = form.maximum((costs - level).where(outcomes.probabilities > 0), 0.0)
        return level + form.mean(excess, outcomes) * self.c

    def _start(self, outcomes: Outcomes) -> Any:
        return jnp.zeros(outcomes.groups.size)

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        mean = outcomes.mean(costs)
        # The mean ties the scenarios together. Capped so, the step is no stiffer than the one asked for.
        harmonic = 1 / outcomes.mean(1 / penalty.size)
        size = jnp.minimum(penalty.size, outcomes.groups.spread(harmonic)) / 4
        value, slope, _ = capped_envelope(outcomes.excess(costs, mean), state, size, self.c)
        density = 1 + slope - outcomes.groups.spread(outcomes.mean(slope))
        return Smoothed(mean + outcomes.mean(value), outcomes.probabilities * density, slope)
