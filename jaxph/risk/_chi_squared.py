"""The worst mean within a chi-squared distance of the probabilities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, stop_gradient, xp
from jaxph._base.loops import until_done
from jaxph._base.numerics import divide
from jaxph._base.struct import Condition, amount_condition, as_scalar
from jaxph.risk._measure import Measure, Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty

# The ball's edge is smooth, so a long step costs no curvature there. Steps that differ by scenario are at the
# limit of their stability, and stay as they are.
_BOLD = 100


class ChiSquared(Measure):
    """The largest `E_q[X]` over distributions `q` with `sum((q - p)**2 / p) <= radius`.

    While no `q` is zero, that is the mean plus `sqrt(radius)` standard deviations.

    Args:
        radius: A number that is not negative.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.ChiSquared(0.25)([1, 3])), 4)
        2.5
    """

    _proximal = _has_curvatures = True

    def __init__(self, radius: Any) -> None:
        self.radius = as_scalar(radius, "radius")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield amount_condition(self.radius, "radius")

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        """`min over y, t > 0 and d >= X - y of y + radius * t / 2 + E[d + d**2 / (2 * t)]`."""
        if not in_jax(self.radius) and self.radius == 0:
            return form.mean(costs, outcomes)
        start = form.start_of(costs, outcomes)
        mean = outcomes.mean(start)
        threshold, scale = form.variable(mean), form.variable(form.spread_of(start, outcomes), lower=0.0)
        excess = form.variable(outcomes.excess(start, mean))
        form.at_most(costs - threshold, excess, outcomes)
        cone = form.square_over(excess, scale)
        return threshold + scale * (self.radius / 2) + form.mean(excess + cone * 0.5, outcomes)

    def _tilt(self, scores: Array, outcomes: Outcomes, steepest: AnyArray) -> tuple[Array, Array]:
        """The density in the ball that rises most steeply with `scores`, and its slope, up to `steepest`.

        It is affine in the scores that it keeps. As in Michelot's method, the rest are dropped in rounds.
        """

        def affine(radius: Array, scores: Array, outcomes: Outcomes, kept: Array) -> tuple[Array, Array]:
            spread = outcomes.groups.spread
            mass, dropped, total = outcomes.means(1.0 * kept, 1.0 * ~kept, xp.where(kept, scores, 0))
            centred = xp.where(kept, scores - spread(total / mass), 0)
            drift, square = outcomes.means(centred, centred**2)
            room = divide(radius - dropped / mass, square - drift**2 / mass)
            free = (room >= steepest**2) | ~(square > 0)
            slope = xp.where(room > 0, xp.sqrt(xp.where(room > 0, room, 1)), 0)
            slope = xp.where(free & (steepest < np.inf) & (radius * mass > dropped), steepest, slope)
            density = spread(1 / mass) + spread(slope) * (centred - spread(drift / mass))
            return xp.where(kept, density, 0), slope

        frozen = stop_gradient((self.radius, scores, outcomes))

        def drop(kept: Array, _: Array) -> tuple[Array, Array]:
            negative = affine(*frozen, kept)[0] < 0
            return kept & ~negative, ~xp.any(negative)

        first = xp.broadcast_to(outcomes.probabilities > 0, scores.shape)
        return affine(self.radius, scores, outcomes, until_done(drop, first).state)

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        top = stop_gradient(outcomes.max(costs))
        excess = outcomes.excess(costs, top)
        return top + outcomes.mean(self._tilt(excess, outcomes, np.inf)[0] * excess)

    def _start(self, outcomes: Outcomes) -> Any:
        return jnp.ones(outcomes.groups.size)

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        size = jnp.min(penalty.size) * (_BOLD if penalty.size.size == 1 else 1)
        top = lax.stop_gradient(outcomes.max(costs))
        excess = outcomes.excess(costs, top)
        density, slope = self._tilt(state + size * excess, outcomes, 1.0)
        value = top + outcomes.mean(density * excess - (density - state) ** 2 / (2 * size))
        curvatures = jnp.where(density > 0, size * outcomes.groups.spread(slope) * outcomes.probabilities, 0)
        return Smoothed(value, outcomes.probabilities * density, density, curvatures[None])
