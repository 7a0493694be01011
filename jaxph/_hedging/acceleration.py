"""Halpern's anchored steps with restarts, and the rules that adapt the penalties."""

from __future__ import annotations

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxph._hedging.certificate import Certificate
from jaxph._hedging.lagrangian import Penalties
from jaxph._hedging.setting import Point, Setting
from jaxph._hedging.step import Effort
from jaxph._numerics import divide
from jaxph._struct import epsilon


def E(name, default):
    return float(os.environ.get(name, default))


class Epoch(NamedTuple):
    """The iterations since the last restart."""

    anchor: Point
    length: Array
    first_residual: Array
    last_residual: Array


def halpern(setting: Setting, new: Point, old: Point, epoch: Epoch) -> Point:
    """Reflect `old` through its image `new`, and pull the result a little towards the anchor."""
    pull = 1 / (epoch.length + 1.0).astype(float)
    reflection = 1.0 if setting.linearised else E("REFL", 0.8)
    return jax.tree.map(
        lambda n, o, a: (1 - pull) * (n + reflection * (n - o)) + pull * a, new, old, epoch.anchor
    )


def penalties_for(setting: Setting, r: Array) -> Penalties:
    """The multipliers' steps that go with a proximal weight `r`."""
    ratio = 0.99 if setting.linearised else E("KAPPA", 3) if setting.anchored else 30.0 if setting.bundled else 1.0
    return Penalties(ratio * r, ratio * r, r)


def movement(setting: Setting, a: Point, b: Point) -> tuple[Array, Array]:
    """Per scenario, the squared scaled distance between two points: in decisions, and in multipliers."""
    scaling, layout = setting.scaling, setting.method.layout
    change = optax.tree.sub(a, b)
    mass = scaling.mass
    primal = jnp.zeros_like(mass)
    dual = (change.multipliers.weights / (mass * scaling.cost)) ** 2
    for k, (slots, total) in enumerate(zip(layout.slots, layout.totals(mass), strict=True)):
        primal += slots.scenarios.spread(jnp.sum((change.x[k] / scaling.columns[k]) ** 2, axis=0))
        if change.prices:
            dual += slots.scenarios.spread(jnp.sum((change.prices[k] * scaling.columns[k] / total) ** 2, axis=0))
    for block, rows in change.multipliers.rows.items():
        weight = jnp.sum(mass) if rows.shape[1] == 1 else mass
        dual += jnp.sum((rows / (scaling.rows[block] * weight)) ** 2, axis=0)
    return primal, dual


def restart(
    setting: Setting, new: Point, old: Point, epoch: Epoch, penalties: Penalties, iterations: Array, certificate: Certificate
) -> tuple[Array, Epoch, Penalties]:
    """Whether to restart from `new`, with the epoch and penalties to go on with.

    The criteria are those of Lu and Yang (2024): the fixed-point residual has fallen enough, or has
    fallen some and turned, or the epoch is a good part of the whole run.
    """
    mass, r = setting.scaling.mass, penalties.proximal
    primal, dual = movement(setting, new, old)

    def residual_at(r: Array) -> Array:
        return jnp.sqrt(jnp.sum(mass * (r * primal + dual / r)))

    residual = residual_at(r)
    due = residual <= 0.2 * epoch.first_residual
    due |= (residual <= E("NEC", 0.6) * epoch.first_residual) & (residual > epoch.last_residual)
    due |= epoch.length >= E("ART", 0.25) * iterations
    if setting.method.r is None:
        r = jnp.where(due, _balance(setting, r, *movement(setting, new, epoch.anchor), certificate), r)
    fresh = Epoch(new, jnp.zeros_like(epoch.length), residual_at(r), residual_at(r))
    return due, optax.tree.where(due, fresh, epoch._replace(last_residual=residual)), penalties_for(setting, r)


def _balance(setting: Setting, r: Array, primal: Array, dual: Array, certificate: Certificate) -> Array:
    """Move `r` towards the ratio of the distances that multipliers and decisions went in an epoch."""
    scaling = setting.scaling
    shares = scaling.mass / jnp.sum(scaling.mass)
    mean_primal, mean_dual = jnp.sum(shares * primal), jnp.sum(shares * dual)
    if len(r) > 1:
        floor = E("FLOOR", 0.01)
        primal, dual = primal + E("PFLOOR", 1) * mean_primal, dual + floor * mean_dual
    else:
        primal, dual = mean_primal, mean_dual
    # A side that did not move at all is stuck behind the other.
    wanted = jnp.sqrt(divide(dual, primal, jnp.where(mean_dual > 0, 100.0, 1.0) * r**2))
    skew = (certificate.constraint + certificate.smoothing + 1e-30) / (certificate.stationarity + 1e-30)
    wanted *= jnp.clip(skew, 1e-2, 1e2) ** E("SKEW", 0)
    change = jnp.clip(wanted / r, 1e-2, 1e2) ** E("GAIN", 0.5)
    natural = scaling.slope / scaling.length
    return jnp.clip(r * change, natural * 1e-8, natural * 1e8)


def adapt(setting: Setting, penalties: Penalties, certificate: Certificate, effort: Effort, tol: Array) -> Penalties:
    """With one bundle: stiffen what holds the error up, and soften what slows the inner loop."""
    natural = setting.scaling.slope / setting.scaling.length

    def adjusted(size: Array, error: Array, other: Array) -> Array:
        matters = (error > E("UP", 0.3) * certificate.stationarity) & (error > 0.1 * other) & (error > 0.3 * tol)
        idle = error < E("DOWN", 0.1) * certificate.stationarity
        factor = jnp.where(matters, jnp.where(effort.finished, E("GROW", 4), 1.5), jnp.where(idle & ~effort.finished, 0.4, 1.0))
        return jnp.clip(size * factor, natural * 1e-6, natural / epsilon() ** 0.75)

    return penalties._replace(
        smoothing=adjusted(penalties.smoothing, certificate.smoothing, certificate.constraint),
        constraint=adjusted(penalties.constraint, certificate.constraint, certificate.smoothing),
    )
