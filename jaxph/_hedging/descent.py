"""The inner loop: accelerated projected gradient, on all bundles at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.grouping import Grouping
from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._model.layout import Policy

# The step lengthens as the curvature is forgotten: slowly, or fast where it comes and goes in a bundle.
_MEMORY, _SHORT_MEMORY = 0.95, 0.5
_MARGIN = 1.2  # over the curvature seen, which understates the largest
_SURPRISE = 4  # a step that met this many times the curvature it assumed is taken back
_LEAST_BACK_OFF, _MOST_BACK_OFF = 2, 10  # by which the step then shrinks
_STEEPEST = 1e30  # keeps the curvature finite in float32
_RECOVERY = 1.1  # of an optimiser's damped step, per step that does not overshoot


class Goal(NamedTuple):
    """Reduce each subproblem's projected gradient by the factor `reduction`, in `budget` steps."""

    reduction: AnyArray
    budget: AnyArray
    resolution: float = 0.0  # a step shorter than this times the point's length ends the search too
    least_curvature: AnyArray = 1.0  # that of the proximal term
    patient: bool = False  # whether even a bundle forgets its curvature slowly, as an exact solve needs


class Space(NamedTuple):
    """The inner product of each subproblem. `bundles` groups each variable's slots by subproblem."""

    metric: Policy
    bundles: list[Grouping]

    def total(self, parts: Policy) -> Array:
        """Each subproblem's sum of entries."""
        sums = (b.sum(jnp.sum(part, axis=0)) for b, part in zip(self.bundles, parts, strict=True))
        return sum(sums, jnp.zeros(1))

    def inner(self, a: Policy, b: Policy) -> Array:
        return self.total([m * u * v for m, u, v in zip(self.metric, a, b, strict=True)])

    def scale(self, factors: Array, parts: Policy) -> Policy:
        return [b.spread(factors) * part for b, part in zip(self.bundles, parts, strict=True)]

    def choose(self, mask: Array, a: Policy, b: Policy) -> Policy:
        return [jnp.where(g.spread(mask), u, v) for g, u, v in zip(self.bundles, a, b, strict=True)]


class Descent(NamedTuple):
    """The loop's state. Scalars of the method have one entry per subproblem."""

    point: Policy  # the last point accepted
    slope: Policy  # the gradient there, in the metric
    landing: Policy  # the projected gradient step from there
    trial: Policy
    momentum: Array
    curvature: Array
    target: Array
    done: Array
    steps: Array
    optimizer: Any


def minimise(
    gradient: Callable[[Policy], Policy],
    project: Callable[[Policy], Policy],
    space: Space,
    start: Policy,
    curvature: Array,
    goal: Goal,
    optimizer: optax.GradientTransformation | None,
) -> Descent:
    """Minimise convex functions over sets, from `start`.

    The step size follows the curvature between successive gradients. That takes one gradient per
    step and no function values, whose differences would be lost in float32. Every point is in the
    sets, and one with a gradient that is not finite is rejected.
    """
    reduction, budget, resolution, least_curvature, patient = goal
    add, subtract = optax.tree.add, optax.tree.sub
    shares = space.total(space.metric)
    shares = shares / jnp.sum(shares)
    decay = _MEMORY if patient or len(curvature) == 1 else _SHORT_MEMORY

    def step(state: Descent) -> Descent:
        slope = optax.tree.div(gradient(state.trial), space.metric)
        move = subtract(state.trial, state.point)
        rounding = [
            jnp.where(d == 0, 0, 4 * epsilon() * part) for d, part in zip(move, state.trial, strict=True)
        ]
        noise = space.inner(rounding, rounding)
        length = space.inner(move, move)
        seen = divide(space.inner(subtract(slope, state.slope), move), length + noise)
        accepted = jnp.isfinite(space.total(slope)) & (seen <= _SURPRISE * state.curvature)
        fitted = jnp.maximum(decay * state.curvature, _MARGIN * seen)
        limits = (_LEAST_BACK_OFF * state.curvature, _MOST_BACK_OFF * state.curvature)
        backed_off = jnp.clip(jnp.nan_to_num(seen, nan=jnp.inf), *limits)
        curvature = jnp.where(accepted, jnp.where(length > noise, fitted, state.curvature), backed_off)
        curvature = jnp.clip(curvature, least_curvature, _STEEPEST)
        point = space.choose(accepted, state.trial, state.point)
        slope = space.choose(accepted, slope, state.slope)

        landing = project(subtract(point, space.scale(1 / curvature, slope)))
        descent, progress = subtract(landing, point), subtract(landing, state.landing)
        visible = [
            jnp.where(jnp.abs(d) > epsilon() * jnp.abs(part), d, 0)
            for d, part in zip(descent, point, strict=True)
        ]
        residual = space.inner(visible, visible) * curvature**2
        first = reduction**2 * (residual + shares * jnp.sum(residual)) / 2
        target = jnp.where(state.steps == 0, first, state.target)
        if resolution:
            target = jnp.maximum(target, (resolution * curvature) ** 2 * space.inner(point, point))
        done = ((residual <= target) & (state.steps > 0)) | ((residual == 0) & accepted)

        # A step that rounding swallowed may just have been too short.
        curvature = jnp.where(residual == 0, jnp.maximum(curvature / 2, least_curvature), curvature)

        # O'Donoghue and Candes (2015): drop the momentum when it points uphill.
        onward = accepted & (space.inner(descent, progress) >= 0)
        if optimizer is None:
            momentum = jnp.where(onward, state.momentum + 1, 0)
            push, memory = space.scale(jnp.maximum(momentum - 1, 0) / (momentum + 2), progress), None
        else:
            # The optimiser's step takes the momentum's place, damped whenever it overshoots.
            onward &= space.inner(descent, move) >= 0
            momentum = jnp.where(onward, jnp.minimum(_RECOVERY * state.momentum, 1), state.momentum / 2)
            update, memory = optimizer.update(optax.tree.scale(-1, descent), state.optimizer, point)
            push = space.scale(jnp.where(onward, momentum, 0), update)
        return Descent(
            point=point,
            slope=slope,
            landing=landing,
            trial=project(add(landing, push)),
            momentum=momentum,
            curvature=curvature,
            target=target,
            done=done,
            steps=state.steps + 1,
            optimizer=memory,
        )

    zero = jnp.zeros_like(curvature)
    state = Descent(
        point=start,
        slope=optax.tree.zeros_like(start),
        landing=start,
        trial=start,
        momentum=zero if optimizer is None else zero + 1,
        curvature=curvature,
        target=zero,
        done=zero > 0,
        steps=jnp.int32(0),
        optimizer=None if optimizer is None else optimizer.init(start),
    )
    return lax.while_loop(lambda state: ~jnp.all(state.done) & (state.steps < budget), step, state)
