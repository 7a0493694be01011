"""Measures of the form (5.1)-(5.2): `min_y y + E[v(X - y)]`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.numerics import find_root, with_tangent
from jaxph._base.struct import epsilon, float_dtype, is_traced, is_users, require
from jaxph._base.tree import ScenarioTree
from jaxph._tracing.program import Traced
from jaxph._tracing.trace import trace
from jaxph.risk._measure import Measure, Smoothed, Trait
from jaxph.risk._outcomes import Outcomes, Penalty


class RegretState(NamedTuple):
    density: Array  # the risk weight over the probability: 1 + u
    threshold: Array  # y, or another number that only starts the next search


class Envelope(NamedTuple):
    """The smoothed regret at an excess: value, slope (the new density) and curvature."""

    value: Array
    slope: Array
    curvature: Array


class Slopes(NamedTuple):
    """A nondecreasing function that may jump, seen from just left and just right of a point."""

    left: Array
    right: Array
    moving: Array  # carries the derivative, in which a jump counts as a steep rise
    curvature: Array  # the rise apart from any jump
    steep: Array

    def residual(self) -> tuple[Array, Array]:
        """A value and slope for `find_root`; the value is zero if the jump passes zero."""
        value = lax.stop_gradient(jnp.clip(0.0, self.left, self.right))
        return with_tangent(value, self.moving), self.curvature + jnp.where(value == 0, self.steep, 0)


class RegretMeasure(Measure):
    """`min_y y + E[regret(X - y)]`. A subclass defines `regret`; its attributes are its data.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxph import risk
        >>> class Hinge(risk.RegretMeasure):
        ...     def regret(self, excess):
        ...         return 2 * jnp.maximum(excess, 0)
        >>> round(float(Hinge()([1, 2, 3, 4])), 4)
        3.5
    """

    _separable = True
    _proximal = True
    _uncompiled: Trait = False

    def regret(self, excess: Array) -> Array:
        """`v` at a scalar: convex and nondecreasing, with `v(0) = 0` and `v(t) >= t`."""
        raise NotImplementedError(f"{type(self).__name__} must define regret(excess)")

    def _fit(self, tree: ScenarioTree, reshape: bool = True) -> Measure:
        return _FittedRegret(_traced(self.regret)) if is_users(self, "regret") else self

    def _mixture(self) -> list[tuple[Any, Measure, bool]]:
        return [(np.float64(1), self, True)]

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        start = form.start_of(costs, outcomes)
        guess = self._threshold(start, outcomes) if self._uncompiled else outcomes.max(start)
        threshold = form.variable(guess)
        excess = (costs - threshold).where(outcomes.probabilities > 0)
        return threshold + form.mean(self._lower_regret(form, excess), outcomes)

    def _lower_regret(self, form: Any, excess: Any) -> Any:
        """Like `_lower`, for the regret of each excess."""
        raise NotImplementedError

    def _pivot(self) -> AnyArray:
        """An excess at which 1 is a slope of the regret."""
        return 0.0

    def _tangent(self, excess: Array) -> tuple[Array, Array]:
        """The regret and its slope, which is infinite beyond its domain."""
        value, slope = jax.jvp(jax.vmap(self.regret), (excess,), (jnp.ones_like(excess),))
        return value, jnp.where(jnp.isfinite(value), slope, jnp.inf)

    def _slopes(self, excess: Array, scale: Array) -> Slopes:
        """The regret's slopes within rounding of `excess`, for numbers of the size `scale`."""
        width = lax.stop_gradient(16 * epsilon() * (jnp.abs(excess) + scale)) + 1e-30
        slope, curvature = jax.jvp(lambda t: self._tangent(t)[1], (excess,), (jnp.ones_like(excess),))
        left, right = (lax.stop_gradient(self._tangent(excess + side * width)[1]) for side in (-1, 1))
        kinked = right - left > 1e3 * epsilon() * (1 + slope) + 8 * width * curvature
        steep = jnp.where(kinked, jnp.minimum(right - left, 1e6) / (2 * width), 0)
        return Slopes(left, right, slope + steep * excess, jnp.nan_to_num(curvature, nan=0.0), steep)

    def _envelope(self, excess: Array, density: Array, size: Array) -> Envelope:
        """`min_s v(s) + density * (excess - s) + size / 2 * (excess - s)**2`."""
        scale = jnp.abs(excess) + (1 + jnp.abs(density)) / size

        def optimality(point: Array) -> tuple[Array, Array]:
            rest = size * (point - excess) - density
            left, right, moving, curvature, steep = self._slopes(point, scale)
            return Slopes(left + rest, right + rest, moving + rest, curvature + size, steep).residual()

        def crossing(low: Array, high: Array) -> Array:
            """Where the tangents meet: exactly at a kink between straight pieces."""
            (a, slope_a), (b, slope_b) = self._tangent(low), self._tangent(high)
            return low + (slope_b * (high - low) - (b - a)) / (slope_b - slope_a)

        # The search starts at the pivot, where most regrets have their kink.
        pivot, target = self._pivot() + jnp.zeros_like(excess), excess + (density - 1) / size
        target += (target - pivot) / 64  # the root is often the target, which Newton's steps must reach
        low, high = jnp.minimum(pivot, target), jnp.maximum(pivot, target)
        point = find_root(optimality, low, high, pivot, 4 * epsilon(), scale, crossing)
        change = size * (excess - point)
        value = jax.vmap(self.regret)(point) + (excess - point) * (density + change / 2)
        # `change` has lost digits if `size` is large, which the regret's own slopes restore.
        slopes = self._slopes(point, scale)
        slope = with_tangent(jnp.clip(density + change, slopes.left, slopes.right), density + change)
        return Envelope(value, slope, size * (1 - size / optimality(point)[1]))

    def _threshold(self, costs: Array, outcomes: Outcomes) -> Array:
        """The minimising `y` in each group."""
        low, high = outcomes.min(costs) - self._pivot(), outcomes.max(costs) - self._pivot()
        scale = outcomes.mean(jnp.abs(outcomes.excess(costs, 0 * low)))

        def optimality(level: Array) -> tuple[Array, Array]:
            sizes = outcomes.groups.spread(scale + jnp.abs(level))
            slopes = self._slopes(outcomes.excess(costs, level), sizes)
            left, right, moving, curvature, steep = (outcomes.mean(part) for part in slopes)
            return Slopes(1 - right, 1 - left, -moving, curvature, steep).residual()

        return find_root(optimality, low, high, high, 4 * epsilon(), scale)

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        level = self._threshold(costs, outcomes)
        return level + outcomes.mean(jax.vmap(self.regret)(outcomes.excess(costs, level)))

    def _start(self, outcomes: Outcomes) -> RegretState:
        return RegretState(jnp.ones(outcomes.groups.size), jnp.zeros(outcomes.groups.count))

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        density, threshold = state
        size = jnp.broadcast_to(penalty.size, costs.shape)
        spread = outcomes.groups.spread
        excess = outcomes.excess(costs, threshold)
        if penalty.frozen:
            # (3.13), minimised over the scenario's own y; then (3.14) for y and u.
            envelope = self._envelope(excess, density, size)
            shift = (outcomes.mean(envelope.slope) - 1) / outcomes.mean(size)
            following = RegretState(envelope.slope - size * spread(shift), threshold + shift)
            value = threshold + outcomes.mean(envelope.value)
            return Smoothed(value, outcomes.probabilities * envelope.slope, following)

        def optimality(shift: Array) -> tuple[Array, Array]:
            envelope = self._envelope(outcomes.excess(excess, shift), density, size)
            slope, curvature = outcomes.means(envelope.slope, envelope.curvature)
            return 1 - slope, curvature

        # The shift of the threshold at which the density has mean 1.
        neutral = excess + (density - 1) / size - self._pivot()
        bracket, tolerance = (outcomes.min(neutral), outcomes.max(neutral)), max(8 * epsilon(), 1e-13)
        shift = find_root(optimality, *bracket, 0.0, tolerance, 1 / outcomes.mean(size))
        envelope = self._envelope(outcomes.excess(excess, shift), density, size)
        level = threshold + shift
        weights = outcomes.probabilities * envelope.slope
        curvatures = outcomes.probabilities * envelope.curvature[None]
        following = RegretState(envelope.slope, level)
        return Smoothed(level + outcomes.mean(envelope.value), weights, following, curvatures)

    def _thresholds(self, costs: Array, outcomes: Outcomes) -> Array:
        return self._threshold(costs, outcomes)

    def _iterates(self, state: Any, outcomes: Outcomes) -> tuple[Array, Array]:
        return state.threshold, state.density[None] - 1


class Regret(RegretMeasure):
    """`min_y y + E[v(X - y)]`, (5.1).

    Args:
        v: A JAX function of a scalar, smooth or kinked. It must be convex and nondecreasing, with
            `v(0) = 0` and `v(t) >= t`. It may be infinite from some point on.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxph import risk
        >>> round(float(risk.Regret(lambda t: 2 * jnp.maximum(t, 0))([1, 2, 3, 4])), 4)
        3.5
    """

    def __init__(self, v: Callable[[Array], Array]) -> None:
        if not callable(v):
            raise ValueError(f"Regret v must be a function; got {v!r}")
        self._v = v
        traced = _traced(v)
        if not is_traced(traced):
            with jax.ensure_compile_time_eval():
                _check_axioms(np.asarray(_tabulate(traced, _GRID.astype(float_dtype())), np.float64))

    def regret(self, excess: Array) -> Array:
        return _call(self._v, jnp.asarray(excess, float))

    def _fit(self, tree: ScenarioTree, reshape: bool = True) -> Measure:
        return _FittedRegret(_traced(self._v))


class _FittedRegret(RegretMeasure):
    """A user's regret, with the numbers that it read when it was traced."""

    def __init__(self, v: Traced) -> None:
        self._v = v

    def regret(self, excess: Array) -> Array:
        return self._v(excess)

    def _lower_regret(self, form: Any, excess: Any) -> Any:
        return form.call(self._v, form.above(excess))


def _traced(v: Callable[[Array], Array]) -> Traced:
    return trace(partial(_call, v), jax.ShapeDtypeStruct((), float_dtype()))


def _call(v: Callable[[Array], Array], excess: Array) -> Array:
    value = jnp.asarray(v(excess), excess.dtype)
    if value.shape != ():
        raise ValueError(f"Regret v must map a scalar to a scalar; got shape {value.shape}")
    return value


_GRID = np.concatenate([-np.logspace(4, -3, 57), [0], np.logspace(-3, 4, 57)])
_tabulate = jax.jit(lambda v, grid: jax.vmap(v)(grid))


def _check_axioms(values: np.ndarray) -> None:
    """Refuse a regret whose values on `_GRID` break the axioms by more than rounding."""

    def check(holds: np.ndarray, points: np.ndarray, axiom: str) -> None:
        if not holds.all():
            raise ValueError(f"Regret v must be {axiom}, but is not at t = {points[~holds][0]:.4g}")

    check(np.isfinite(values) | (_GRID > 0), _GRID, "finite for t <= 0")
    grid, values = _GRID[np.isfinite(values)], values[np.isfinite(values)]
    noise = 64 * epsilon() * (1 + np.abs(values) + np.abs(grid))
    slopes = np.diff(values) / np.diff(grid)
    blur = (noise[1:] + noise[:-1]) / np.diff(grid)
    check(slopes >= -blur, grid[1:], "nondecreasing")
    check(np.diff(slopes) >= -(blur[1:] + blur[:-1]), grid[1:-1], "convex")
    at_zero = values[grid == 0][0]
    require(abs(at_zero) <= 64 * epsilon(), "Regret v must have v(0) = 0", at_zero)
    check(values >= grid - noise, grid, "at least t (else the risk is below the mean, or -inf)")
