"""The inner loop where curvature pays: projected gradient steps in the metric of the generalised Hessian.

A Hessian of kinks is often singular, and blind to those just beside the point. So the metric keeps a fading
memory of the earlier ones, which damps a step in the shape of the problem and not in that of its units.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.bracket import Trial, next_length
from jaxph._base.struct import epsilon
from jaxph._hedging.descent import Goal
from jaxph._hedging.quadratic import projected_step
from jaxph._hedging.state import Inner
from jaxph._lagrangian.curvature import flatten, unflatten
from jaxph._model.domains import Domain
from jaxph._model.layout import Policy

_FADING = 0.03  # what is kept of the metric after a whole step; after a shorter one, more
_BLIND = 0.5  # the same, where there is no Hessian to add
_RIDGE = 4  # roundings of the diagonal, which keep the metric definite
_LEVEL = 0.5  # the share of its slope that a step may leave
_FAINT = 1.2  # a power of the precision: slopes have more digits than values
_VISIBLE = 64  # roundings, above which a change of the value is believed
_TRIALS = 12  # on one line

#: The value, the flat gradient, and a function that gives the Hessian.
Expansion = Callable[[Policy], tuple[Array, Array, Callable[[], Array]]]


class SearchLine(NamedTuple):
    """A step under trial."""

    origin: Array
    value: Array
    way: Array
    slope: Array
    metric: Array  # in which `way` was found


class Newton(NamedTuple):
    line: SearchLine
    length: Array  # to try next
    low: Trial
    high: Trial
    trials: Array
    target: Array  # a step that promises less is the last
    steps: Array
    gradients: Array
    done: Array


def minimise_in_metric(
    expand: Expansion, domains: list[Domain], x: Policy, inner: Inner, reach: Array, goal: Goal
) -> tuple[Policy, Inner, Array]:
    """Minimise a convex function over the sets, by projected Newton steps with a line search.

    Each turn evaluates one point, and takes a new step from it or tries another on the same line.
    No entry steps much further than its `reach`, which keeps a problem with no least value finite.
    It gives the last point, `inner` with the new metric, and the number of gradients taken.
    """
    zero, one, count = jnp.zeros(()), jnp.ones(()), jnp.int32(0)

    def at(line: SearchLine, length: Array) -> Policy:
        parts = unflatten(line.origin + length * line.way, x)
        return [domain.project(part) for domain, part in zip(domains, parts, strict=True)]

    def turn(state: Newton) -> Newton:
        line, length, opening = state.line, state.length, state.gradients == 0
        point = at(line, length)
        value, gradient, hessian = expand(point)
        slope = jnp.sum(gradient * line.way)
        # By convexity the change lies between the slopes, which still show it where values cannot.
        change = jnp.clip(value - line.value, length * line.slope, length * slope)
        visible = jnp.abs(value - line.value) > _VISIBLE * epsilon() * jnp.abs(value)
        change = jnp.where(visible, change, length * (line.slope + slope) / 2)
        sound, exhausted = jnp.isfinite(value + slope), state.trials >= _TRIALS
        level = (slope <= -_LEVEL * line.slope) & ((length == 1) | (slope >= _LEVEL * line.slope))
        taken = sound & (((change <= 0) & level) | opening | exhausted | (-line.slope <= _least_gain(value)))
        last = (taken & ~opening & (-line.slope <= state.target)) | exhausted | (opening & ~sound)
        spent = taken & (state.steps >= goal.budget)

        def step() -> Newton:
            kept = jnp.where(opening, _FADING, jnp.minimum(_FADING / length, 1))
            fresh = hessian()
            metric = fresh + kept * line.metric
            usable = jnp.all(jnp.isfinite(metric)) & jnp.all(jnp.diag(metric) >= 0)  # it may not be convex
            metric = jnp.where(usable, metric, _BLIND * kept / _FADING * line.metric)
            ridge = _RIDGE * epsilon() * len(gradient) * jnp.diag(metric) + jnp.finfo(gradient.dtype).tiny
            ridge = jnp.maximum(ridge, jnp.abs(gradient) / reach - jnp.diag(metric))
            way = projected_step(domains, point, gradient, metric + jnp.diag(ridge))
            way = jnp.where(jnp.all(jnp.isfinite(way)), way, 0)
            following = SearchLine(flatten(point, x), value, way, jnp.sum(gradient * way), metric)
            target = jnp.where(opening, -following.slope * goal.reduction**2, state.target)
            target = jnp.maximum(target, _least_gain(value))
            low = Trial(zero, zero, following.slope)
            search = state._replace(line=following, length=one, low=low, high=low, trials=count)
            return search._replace(target=target, steps=state.steps + 1, done=~(low.slope < 0))

        def retry() -> Newton:
            trial = Trial(length, change, jnp.where(sound, slope, jnp.nan))
            low, high = optax.tree.where(trial.slope < 0, (trial, state.high), (state.low, trial))
            trials, done = state.trials + 1, last | spent
            following = jnp.where(trials < _TRIALS, next_length(low, high, state.trials), low.length)
            following = jnp.where(done, length, following)
            return state._replace(length=following, low=low, high=high, trials=trials, done=done)

        return lax.cond(taken & ~last & ~spent, step, retry)._replace(gradients=state.gradients + 1)

    flat, nowhere = flatten(x, x), Trial(zero, zero, zero)
    start = Newton(
        line=SearchLine(flat, zero, 0 * flat, zero, inner.metric),
        length=one,
        low=nowhere,
        high=nowhere,
        trials=count,
        target=zero,
        steps=count,
        gradients=count,
        done=jnp.asarray(goal.budget <= 0),
    )
    end = lax.while_loop(lambda state: ~state.done, turn, start)
    solved, jammed = end.steps < goal.budget, end.trials > _TRIALS
    inner = inner._replace(solved=solved, metric=end.line.metric, steps=end.steps, jammed=jammed)
    return at(end.line, end.length), inner, end.gradients


def _least_gain(value: Array) -> Array:
    """The decrease of `value` under which a line search would only follow rounding."""
    return epsilon() ** _FAINT * jnp.abs(value)
