"""Measures that weigh the costs by the worst density near 1."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph.risk._measure import Measure


class Ball(NamedTuple):
    """The price of a divergence beyond `radius` lies between `cheapest` and `dearest`."""

    radius: Any
    cheapest: Any = 0.0
    dearest: Any = np.inf


class DivergenceMeasure(Measure):
    """The largest `E[q X] - price * (E[phi(q)] - radius)` over densities `q`, at the price that is least."""

    def _phi(self, density: Array) -> Array:
        """Smooth and convex, and zero at 1. By default the relative entropy's."""
        return density * jnp.log(density) - density + 1

    def _ball(self) -> Ball:
        raise NotImplementedError

    def _state_at(self, density: Array, threshold: Array) -> Any:
        """The multipliers for a density, which is 1 where the cost is at the threshold."""
        raise NotImplementedError
