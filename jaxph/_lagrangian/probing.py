"""Measure a function's slopes and curvature near a point, for the scaling."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, xp
from jaxph._model.instance import Function, Instance
from jaxph._model.kinks import STILL, Kink, is_piecewise_affine
from jaxph._model.linear import AffineFunction

# Each scenario blends the kinks' branches differently, so that no slope cancels in all.
_BLENDS = (0.25, 0.95)
_SAMPLE = 64  # scenarios that are probed: scales need only be right within a small factor
_MANY = 10_000  # scenarios, from which on a search beats comparing all, though it compiles longer
_STRIPES = 32  # probes of the Hessian, whose diagonal is exact for up to this many entries


class Profile(NamedTuple):
    """Root mean squares over a sample of scenarios, per variable entry."""

    size: Array
    slopes: Array
    curvatures: Array
    gradient_norms: Callable[[list[Array]], tuple[Array, list[Array]]]

    @property
    def magnitudes(self) -> Array:
        """Slopes that also count curvature: both change in the same way with the variable's unit."""
        return xp.sqrt(self.slopes**2 + self.size * self.curvatures)


def signs(seed: int, *shape: int) -> np.ndarray:
    return np.random.default_rng(seed).choice(np.array([-1, 1], np.float32), shape)


def profiles_at(instance: Instance, inside: list[Array]) -> dict[str, Profile]:
    """Each function's profile at a policy by node. A systematic sample of scenarios stands for all."""
    count, running = min(_SAMPLE, 4 * instance.count), xp.cumsum(instance.outcomes.probabilities)
    marks = (np.arange(count, dtype=running.dtype) + 0.5) / count
    method = "compare_all" if instance.outline.sharded or instance.count <= _MANY else "scan"
    sample = (
        jnp.searchsorted(running, marks, method=method) if in_jax(running) else running.searchsorted(marks)
    )
    sample, spread = xp.minimum(sample, instance.count - 1), instance.nodes.spread(inside)
    at = [part[:, sample] if part.shape[1] > 1 else xp.repeat(part, count, axis=1) for part in spread]
    return {name: _profile(function.subset(sample), at) for name, function in instance.functions.items()}


def _profile(function: Function, x: list[Array]) -> Profile:
    """`x` is a policy with a column for each of the function's scenarios."""
    if isinstance(function, AffineFunction):
        values = function(x)
        slopes = _rms(xp.concatenate(function.pull_back(xp.ones_like(values), x)))
        return Profile(_rms(values)[0], slopes, xp.zeros_like(slopes), lambda _: (slopes[:0], []))
    count, cuts = function.count, np.cumsum([len(part) for part in x])[:-1]
    flat = jnp.concatenate(x)
    levels = np.linspace(*_BLENDS, count)

    def blend(kink: Kink, operands: list[Array], level: AnyArray) -> tuple[Array, Array]:
        value = kink.smooth(operands, kink.blend(level), jnp.asarray(STILL))[0]
        exact = kink.op(*operands)[0].reshape(value.shape)
        return value + lax.stop_gradient(exact - value), kink.argument(operands)

    def blended(flat: Array) -> tuple[Array, list[Array]]:
        pairs = zip(function.kinks, function.kink_widths(x), strict=True)
        blends = [jnp.broadcast_to(jnp.asarray(levels[:w], float), (*kink.steps, w)) for kink, w in pairs]
        return function.apply(jnp.split(flat, cuts), blend, blends)

    outputs = blended(flat)[0]
    mixture = signs(0, *outputs.shape)

    def gradient(flat: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(mixture * blended(z)[0]))(flat)

    curvatures = jnp.zeros(len(flat))
    if not is_piecewise_affine(function.program):
        stripes = min(_STRIPES, len(flat))
        directions = signs(1, *flat.shape)

        def stripe(total: Array, number: Array) -> tuple[Array, None]:
            chosen = jnp.arange(len(flat)) % stripes == number
            direction = chosen[:, None] * directions * jnp.ones_like(flat)
            return total + direction * jax.jvp(gradient, (flat,), (direction,))[1], None

        curvatures = _rms(lax.scan(stripe, jnp.zeros_like(flat), jnp.arange(stripes))[0])

    def gradient_norms(columns: list[Array]) -> tuple[Array, list[Array]]:
        """The scaled gradient norms of the outputs and of the kinks' arguments, by random directions."""
        noise = np.random.default_rng(2).normal(size=flat.shape).astype(flat.dtype)
        changes, arguments = jax.jvp(blended, (flat,), (jnp.concatenate(columns) * noise,))[1]
        return _rms(changes), [
            jnp.max(_rms(argument), axis=tuple(len(kink.steps) + a for a in kink.axes), keepdims=True)
            for kink, argument in zip(function.kinks, arguments, strict=True)
        ]

    size = jnp.sqrt(jnp.mean(_rms(outputs) ** 2))
    return Profile(size, _rms(gradient(flat)), curvatures, gradient_norms)


def _rms(values: Array) -> Array:
    values = xp.where(xp.isfinite(values), values, 0)
    return xp.sqrt(xp.mean(values**2, axis=-1))
