"""The joint step, in the metric of the subproblem's Hessian. It needs few enough unknowns to hold that."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._hedging.descent import Goal
from jaxph._hedging.newton import minimise_in_metric, DEBUG
from jaxph._hedging.steps.base import Clock, Start
from jaxph._hedging.steps.joint import Joint, Own
from jaxph._lagrangian.augmented import Penalties
from jaxph._lagrangian.curvature import expand, flatten
from jaxph._model.layout import Policy
from jaxph._verdict.certificate import Certificate

import os
_REDUCTION, _BUDGET = float(os.environ.get("RED", 0.03)), 30
# A penalty rises if its error is comparable with the gradient's, the largest other one and the tolerance.
_BESIDE_GRADIENT, _BESIDE_OTHERS, _BESIDE_TOL = 0.5, 0.1, 0.3
_EASY = float(os.environ.get("EASY", 30))  # over the steps that the last subproblem took, this is the factor
_LEAST_RISE, _MOST_RISE, _SOFTER = 3.0, float(os.environ.get("RISE", 10)), 0.1
_QUICK = 0.1  # an error that falls to this share by itself needs no stiffer penalty
_IDLE = 0.1  # a penalty whose error is this small beside the gradient's only slows the inner loop
_STIFFEST = 0.75  # a share of the digits


class Memory(NamedTuple):
    metric: Array
    steps: Array  # of the last subproblem


class Curved(Joint):
    def begin(self, start: Start) -> Own:
        own = super().begin(start)
        metric = self.scaling.metric(self.instance.nodes, own.penalties.proximal)
        return own._replace(memory=Memory(jnp.diag(flatten(metric, own.x)), jnp.int32(0)))

    def iterate(self, own: Own, clock: Clock) -> tuple[Own, Array]:
        def expansion(x: Policy) -> Any:
            return expand(self.instance, self.scaling, x, own.multipliers, own.penalties, clock.emphasis)

        goal = Goal(_REDUCTION, _BUDGET)
        found = minimise_in_metric(expansion, self.instance.domains, own.x, own.memory.metric, goal)
        if DEBUG:
            import jax
            jax.debug.print(" steps {} grads {} sig {}", found.steps, found.gradients, jnp.concatenate(own.penalties)/self.scaling.natural_penalty)
        memory = Memory(found.metric, found.steps)
        return own._replace(x=found.x, finished=found.done, memory=memory), found.gradients + found.steps

    def restart(self, own: Own, latest: Certificate, earlier: Certificate, tol: Array) -> Own:
        """Newton's steps bear stiff penalties. The start may have cost any multiple of the optimum, so
        the penalties' range follows the size of the value."""
        natural, penalties = self.scaling.natural_penalty, own.penalties
        fall = divide(self.scaling.slope * self.scaling.length, latest.size, 1.0)
        fall = jnp.clip(fall, epsilon() ** 2, epsilon() ** -2)
        sizes = jnp.stack(penalties[:3])
        errors, before = (jnp.stack([c.measure, c.kinks, c.constraint])[:, None] for c in (latest, earlier))
        matters = (errors > _BESIDE_GRADIENT * latest.stationarity) | own.finished
        matters &= (errors > _BESIDE_OTHERS * jnp.max(errors)) & (errors > _BESIDE_TOL * tol)
        matters &= (errors > _QUICK * before) | (before == jnp.inf)
        rise = jnp.clip(_EASY / jnp.maximum(own.memory.steps, 1).astype(float), _LEAST_RISE, _MOST_RISE)
        idle = (errors < _IDLE * latest.stationarity) & ~own.finished
        sizes *= jnp.where(matters & own.finished, rise, jnp.where(idle, _SOFTER, 1))
        span = epsilon() ** _STIFFEST
        sizes = jnp.clip(sizes, natural * jnp.minimum(fall, 1 / fall) * span, natural * jnp.maximum(fall, 1 / fall) / span)
        gentlest = jnp.where(matters[0], 1 / (self.scaling.cost**2 * jnp.maximum(latest.size, epsilon() ** 2 * self.scaling.slope * self.scaling.length)), 0)
        return own._replace(penalties=Penalties(jnp.maximum(sizes[0], gentlest), *sizes[1:], penalties.proximal))
