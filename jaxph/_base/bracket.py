"""Where to try next, in a search along a line for the least value of a convex function with near-kinks."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_SHRINK = 1 / 8  # of a step that tells nothing: it left the function's domain, or was projected uphill
_EDGE = 1e-4  # trials keep this share of a bracket from its ends


class Trial(NamedTuple):
    length: Array
    change: Array
    slope: Array


def next_length(low: Trial, high: Trial, count: Array) -> Array:
    """By turns, the least of a line that bends into a parabola, and the corner of two lines."""
    width, rise = high.length - low.length, high.slope - low.slope
    corner = (high.change - low.change - low.slope * width) / rise  # how far before `high` the tangents meet
    back = jnp.where(count % 2 == 0, jnp.minimum(2 * corner, width) * high.slope / rise, corner)
    back = jnp.where(back > 0, jnp.clip(back, _EDGE * width, (1 - _EDGE) * width), (1 - _SHRINK) * width)
    return high.length - back
