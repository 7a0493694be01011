"""Small numerical tools: guarded arithmetic, a root finder, and the simplex threshold."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, stop_gradient, xp
from jaxph._base.loops import until_done
from jaxph._base.struct import epsilon

_SMALL_ARRAY = 1024  # entries
# The root finder's rounds: in which an end of the bracket may be tried, in which Newton's steps need not
# shrink, between forced bisections, and in all.
_OPENING, _TRUSTING, _BISECTING, _MOST_ROUNDS = 2, 6, 4, 200


def divide(top: AnyArray, bottom: AnyArray, otherwise: AnyArray = 0.0) -> Array:
    """`top / bottom` where `bottom > 0`, with a finite derivative everywhere."""
    positive = bottom > 0
    return xp.where(positive, top / xp.where(positive, bottom, 1), otherwise)


def clip(x: AnyArray, lower: AnyArray, upper: AnyArray) -> Array:
    """Like `xp.clip`, but a tie follows the bound, so the derivative is 0 or 1 and never 1/2."""
    if not in_jax(x, lower, upper):
        return np.clip(x, lower, upper)  # type: ignore[no-any-return]
    return xp.where(x <= lower, lower, xp.where(x >= upper, upper, x))


def at_least(x: AnyArray, lower: AnyArray) -> Array:
    """The larger of the two. As in `clip`, a tie follows the bound."""
    return jnp.where(x <= lower, lower, x) if in_jax(x, lower) else np.maximum(x, lower)


def dot(a: AnyArray, b: AnyArray) -> Array:
    """`sum(a * b)`. XLA can fuse that with what makes its operands, unlike a matrix product."""
    return xp.sum(a * b) if in_jax(a, b) or a.shape != b.shape else np.einsum("i,i", a.ravel(), b.ravel())


def positive_part(x: Array) -> Array:
    return xp.where(x <= 0, 0, x)


def scattered(positions: Any) -> np.ndarray:
    """For integers, numbers in [0, 1) that are evenly spread and follow no period, by the golden ratio."""
    return np.asarray(positions) * ((5**0.5 - 1) / 2) % 1


def norm(x: Array, axis: Any = None, keepdims: bool = False) -> Array:
    """The Euclidean norm, with derivative 0 at 0."""
    square = jnp.sum(x * x, axis=axis, keepdims=keepdims)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def linearise(projection: Callable[[Array], Array], at: Array) -> tuple[Array, Callable[[Array], Array]]:
    """A projection and its derivative. A user's may have none, and then the identity stands in."""
    try:
        return jax.linearize(projection, at)
    except (ValueError, NotImplementedError, TypeError):
        return projection(at), lambda way: way


def materialise(x: Array) -> Array:
    """Keep XLA from computing `x` again inside each fused loop that reads it.

    A small array is left alone: the CPU back end makes one kernel of a small loop, with no barriers.
    """
    return lax.optimization_barrier(x) if in_jax(x) and x.size >= _SMALL_ARRAY else x


def with_tangent(value: Array, surrogate: Array) -> Array:
    """`value`, with the derivative of `surrogate`, which is only computed when differentiating."""
    return _with_tangent(value, surrogate) if in_jax(surrogate) else value


@jax.custom_jvp
def _with_tangent(value: Array, surrogate: Array) -> Array:
    return value


@_with_tangent.defjvp
def _with_tangent_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_tangent(*primals), tangents[1]


def nan_where(undefined: Array, change: Array) -> Array:
    """A tangent, with NaN where it is `undefined` and not zero. Its transpose does so to a cotangent."""

    def guard(_: Any, change: Array) -> Array:
        return jnp.where(undefined & (change != 0), jnp.nan, change)

    return lax.custom_linear_solve(lambda same: same, change, guard, guard)


@jax.custom_jvp
def sum_together(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """Each array's sum along its last axis, in one pass that stores none of the terms."""
    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    return lax.reduce(arrays, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (arrays[0].ndim - 1,))


@sum_together.defjvp
def _sum_together_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return sum_together(*primals), tuple(jnp.sum(tangent, axis=-1) for tangent in tangents[0])


def find_root(
    function: Callable[[Array], tuple[Array, Array]],
    lower: Array,
    upper: Array,
    start: AnyArray,
    tolerance: AnyArray,
    scale: AnyArray = 0.0,
    split: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Where nondecreasing functions cross zero, elementwise, by Newton steps inside a bracket.

    `function` gives values and slopes, and may jump. The search ends at a value within `tolerance`
    or a step lost in rounding, next to the point or to `scale`. The derivative is the implicit one.
    Where a Newton step fails, `split` may propose a better point in the bracket than its middle.
    """
    lower, upper, start, tolerance, scale = stop_gradient((lower, upper, start, tolerance, scale))

    def refine(search: tuple[Any, ...], count: Array) -> tuple[tuple[Any, ...], Array]:
        point, low, high, stride = search
        value, slope = stop_gradient(function(point))
        low, high = xp.where(value < 0, point, low), xp.where(value < 0, high, point)
        newton = point - value / slope
        resolution = 2 * epsilon() * (xp.abs(point) + scale)
        done = (xp.abs(value) <= tolerance) | ~(high - low > resolution)
        done |= (xp.abs(newton - point) <= resolution) & (slope < np.inf)
        # Newton steps can cycle around a jump, so in a slow search each must be half the one before.
        untried = ((newton == lower) | (newton == upper)) & (newton != point) & (count < _OPENING)
        brisk = (count < _TRUSTING) | (xp.abs(newton - point) < stride / 2)
        trusted = ((newton > low) & (newton < high) | untried) & brisk
        middle = low + (high - low) / 2
        if split is not None:
            proposal = stop_gradient(split(low, high))
            middle = xp.where(
                (proposal > low) & (proposal < high) & (count % _BISECTING != _OPENING), proposal, middle
            )
        following = xp.where(trusted, newton, middle)
        return (xp.where(done, point, following), low, high, xp.abs(following - point)), xp.all(done)

    first = (xp.clip(start, lower, upper), lower, upper, upper - lower)
    root, *_ = until_done(refine, first, _MOST_ROUNDS).state
    value, slope = function(root)
    return with_tangent(root, -divide(value, stop_gradient(slope)))


def project_on_simplex(x: Array, total: AnyArray = 1.0, axis: Any = None) -> Array:
    """Michelot's (1986) iteration: drop the entries under the threshold until none is. No sort."""
    x = x - lax.stop_gradient(jnp.max(x, axis=axis, keepdims=True))

    def threshold(values: Array, cut: Array, mass: AnyArray) -> Array:
        kept = values >= cut
        excess = jnp.sum(jnp.where(kept, values, 0), axis=axis, keepdims=True) - mass
        return excess / jnp.sum(kept, axis=axis, keepdims=True, dtype=x.dtype)

    values, mass = lax.stop_gradient((x, total))

    def raise_cut(old: Array, _: Array) -> tuple[Array, Array]:
        cut = jnp.maximum(old, threshold(values, old, mass))
        return cut, ~jnp.any(cut > old)

    lowest = jnp.zeros_like(jnp.max(values, axis=axis, keepdims=True)) - mass
    cut = until_done(raise_cut, lowest).state
    projected = x - threshold(x, cut, total)
    return jnp.where((x >= cut) & (projected >= 0), projected, 0)


def project_on_capped_simplex(x: Array, total: AnyArray) -> Array:
    """The nearest point with entries in [0, 1] that add up to `total`, along the last axis."""

    def shortfall(shift: Array) -> tuple[Array, Array]:
        free = jnp.sum((x > shift) & (x < shift + 1), axis=-1, keepdims=True, dtype=x.dtype)
        return total - jnp.sum(clip(x - shift, 0, 1), axis=-1, keepdims=True), free

    low, high = jnp.min(x, axis=-1, keepdims=True) - 1, jnp.max(x, axis=-1, keepdims=True)
    even = (jnp.sum(x, axis=-1, keepdims=True) - total) / x.shape[-1]
    return clip(x - find_root(shortfall, low, high, even, 4 * epsilon() * total, 1.0), 0, 1)
