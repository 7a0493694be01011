"""Halpern's anchored steps with restarts, and the rules that adapt the penalties."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._hedging.certificate import Certificate
from jaxph._hedging.lagrangian import Penalties
from jaxph._hedging.reach import Reach, scaling_for, update_reach
from jaxph._hedging.scaling import Scaling
from jaxph._hedging.setting import Point, Setting
from jaxph._hedging.step import Controls, Effort
from jaxph._numerics import divide
from jaxph._struct import epsilon


class Epoch(NamedTuple):
    """The iterations since the last restart."""

    anchor: Point
    length: Array
    first_residual: Array
    last_residual: Array
    reach: Reach | None  # for linearised subproblems


def halpern(
    setting: Setting, new: Point, old: Point, anchor: Point, length: Array, active: Any = True
) -> Point:
    """Reflect `old` through its image `new`, with a pull to the anchor that fades with `length`."""
    pull = jnp.where(active, 1 / (length + 1).astype(float), 0)
    reflection = jnp.where(active, 1.0 if setting.linearised else 0.8, 0)  # inexact steps do not bear 1
    return jax.tree.map(lambda n, o, a: (1 - pull) * (n + reflection * (n - o)) + pull * a, new, old, anchor)


def natural_penalty(setting: Setting) -> Array:
    return setting.scaling.slope / setting.scaling.length


def penalties_for(setting: Setting, r: Array) -> Penalties:
    """The multipliers' steps that go with a proximal weight `r`: longer, the more exact the subproblems."""
    ratio = 0.99 if setting.linearised else 3 if setting.anchored else 30.0 if setting.bundled else 1.0
    return Penalties(ratio * r, ratio * r, r)


def _movement(setting: Setting, scaling: Scaling, change: Point) -> tuple[Array, Array]:
    """Per scenario, the squared scaled size of `change`: in the decisions, and in the multipliers."""
    layout, mass = setting.method.layout, scaling.mass
    primal = jnp.zeros_like(mass)
    dual = (change.multipliers.weights / (mass * scaling.cost)) ** 2
    for k, (slots, total) in enumerate(zip(layout.slots, layout.totals(mass), strict=True)):
        primal += slots.scenarios.spread(jnp.sum((change.x[k] / scaling.columns[k]) ** 2, axis=0))
        if change.prices:
            dual += slots.scenarios.spread(
                jnp.sum((change.prices[k] * scaling.columns[k] / total) ** 2, axis=0)
            )
    for block, rows in change.multipliers.rows.items():
        weight = jnp.sum(mass) if rows.shape[1] == 1 else mass
        dual += jnp.sum((rows / (scaling.rows[block] * weight)) ** 2, axis=0)
    return primal, dual


def restart(
    setting: Setting,
    new: Point,
    old: Point,
    epoch: Epoch,
    controls: Controls,
    iterations: Array,
    latest: Certificate,
) -> tuple[Epoch, Controls]:
    """Start a new epoch from `new`, with new step sizes, if one is due.

    The criteria are those of Lu and Yang (2024): the fixed-point residual has fallen enough, or has
    fallen some and turned, or the epoch is a good part of the whole run.
    """

    def residual_under(controls: Controls) -> Array:
        primal, dual = _movement(setting, controls.scaling or setting.scaling, optax.tree.sub(new, old))
        r = controls.penalties.proximal
        return jnp.sqrt(jnp.sum(setting.scaling.mass * (r * primal + dual / r)))

    def renew() -> tuple[Epoch, Controls]:
        change, reach, scaling = optax.tree.sub(new, epoch.anchor), None, None
        if epoch.reach is not None:
            reach = update_reach(setting, epoch.reach, change)
            scaling = scaling_for(setting, reach)
        r = controls.penalties.proximal
        if setting.method.r is None:
            r = _balance(setting, r, *_movement(setting, scaling or setting.scaling, change), latest)
        renewed = controls._replace(penalties=penalties_for(setting, r), scaling=scaling)
        first = residual_under(renewed)
        return Epoch(new, jnp.int32(0), first, first, reach), renewed

    residual = residual_under(controls)
    due = residual <= 0.2 * epoch.first_residual
    due |= (residual <= 0.6 * epoch.first_residual) & (residual > epoch.last_residual)
    due |= epoch.length >= (0.1 if setting.linearised else 0.2) * iterations
    return lax.cond(due, renew, lambda: (epoch._replace(last_residual=residual), controls))


def _balance(setting: Setting, r: Array, primal: Array, dual: Array, latest: Certificate) -> Array:
    """Move `r` towards the ratio of the distances that multipliers and decisions went in an epoch."""
    shares = setting.scaling.mass / jnp.sum(setting.scaling.mass)
    mean_primal, mean_dual = jnp.sum(shares * primal), jnp.sum(shares * dual)
    if len(r) > 1:
        primal, dual = primal + mean_primal, dual + 0.03 * mean_dual
    else:
        primal, dual = mean_primal, mean_dual
    # Decisions that did not move at all are waiting for the multipliers.
    wanted = jnp.sqrt(divide(dual, primal, jnp.where(mean_dual > 0, 100.0, 1.0) * r**2))
    change = jnp.clip(wanted / r, 1e-2, 1e2) ** (0.9 if setting.linearised else 0.5)
    lag = latest.stationarity / (latest.constraint + latest.smoothing)
    if setting.linearised:  # lean towards the side whose error holds the certificate up
        change *= jnp.clip(jnp.nan_to_num(lag, nan=1.0), 1e-2, 1e2) ** -0.25
    # A side whose steps rounding swallows looks settled, and would be slowed further. Its error shows it.
    change = jnp.clip(change, jnp.where(lag < 1e-3, 1.5, 0), jnp.where(lag > 1e2, 1 / 1.5, jnp.inf))
    span = epsilon() ** -0.5
    return jnp.clip(r * change, natural_penalty(setting) / span, natural_penalty(setting) * span)


def adapt(
    setting: Setting,
    penalties: Penalties,
    certificate: Certificate,
    earlier: Certificate,
    effort: Effort,
    tol: Array,
) -> Penalties:
    """With one bundle: stiffen what holds the error up, and soften what slows the inner loop."""
    natural = natural_penalty(setting)

    def adjusted(size: Array, error: Array, other: Array, slow: Any) -> Array:
        matters = (
            slow & (error > 0.5 * certificate.stationarity) & (error > 0.1 * other) & (error > 0.3 * tol)
        )
        idle = error < 0.1 * certificate.stationarity
        factor = jnp.where(
            matters, jnp.where(effort.finished, 4, 1.5), jnp.where(idle & ~effort.finished, 0.4, 1.0)
        )
        return jnp.clip(size * factor, natural * 1e-6, natural / epsilon() ** 0.75)

    return penalties._replace(
        smoothing=adjusted(penalties.smoothing, certificate.smoothing, certificate.constraint, True),
        constraint=adjusted(
            penalties.constraint,
            certificate.constraint,
            certificate.smoothing,
            certificate.constraint > 0.5 * earlier.constraint,
        ),
    )
