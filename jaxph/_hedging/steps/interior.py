"""A detour by interior-point steps, for models whose lifted rows can be factored node by node."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxph._hedging.steps.base import Clock, Detour, Route, Start, Step
from jaxph._interior.barrier import Path, follow, purified, set_out
from jaxph._interior.system import System
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._model.layout import Policy
from jaxph._model.model import Model
from jaxph._verdict.certificate import Certificate

# A check and its fresh buffers cost a few iterations, so one comes only every few seconds.
_SECONDS, _PERIODS = 2.0, (8, 40)
_AIM = 0.3  # of the tolerance
_PATIENCE, _MOST_ITERATIONS = 40, 400  # without halving the error, and in all
_INWARDS = 0.1  # the start is this far from the usual step's policy, which may be on a pole
_WORK = 10  # what an iteration counts as


class Own(NamedTuple):
    path: Path
    penalties: Penalties
    x: Policy
    multipliers: Multipliers
    size: Array  # of the value, at the last check
    record: Array  # the absolute error when it last halved
    idle: Array  # iterations since
    iterations: Array


class Interior(Detour):
    in_place, passes = True, 10
    # A gap and its price may both be as large as the root of their product, and only that should count.
    gentleness, stride = 1e-4, 1e6
    worthwhile = 1e-2  # before that, a point lies far inside

    @staticmethod
    def set_up(step: Step, model: Model, route: Route, x: Policy) -> System:
        inside = optax.incremental_update(step.inside, x, _INWARDS)
        return System.of(route.fixed, route.tables, model, step.instance, step.scaling.mass, inside)

    def begin(self, start: Start) -> Own:
        natural, zero = self.scaling.natural_penalty, jnp.int32(0)
        penalties = optax.tree.scale(natural, optax.tree.ones_like(start.stiffness))
        size, infinite = self.scaling.slope * self.scaling.length, jnp.full((), jnp.inf, float)
        return Own(
            set_out(self.setup, self.instance),
            penalties,
            start.x,
            start.multipliers,
            size,
            infinite,
            zero,
            zero,
        )

    def period(self, iterations: Array) -> Array:
        return jnp.int32(np.clip(_SECONDS / self.setup.blueprint.seconds, *_PERIODS))

    def taken(self, before: Own, own: Own, due: Array) -> Array:
        return own.iterations - before.iterations

    def iterate(self, own: Own, clock: Clock) -> tuple[Own, Array]:
        def once(own: Own) -> Own:
            path = follow(self.setup, self.instance, own.path, own.size)
            better = path.fit.error(own.size) * own.size < own.record / 2
            record, idle = (
                jnp.where(better, path.fit.error(own.size) * own.size, own.record),
                jnp.where(better, 0, own.idle + 1),
            )
            return own._replace(path=path, record=record, idle=idle, iterations=own.iterations + 1)

        def going(now: Own) -> Array:
            taken = now.iterations - own.iterations
            far = (now.path.fit.error(now.size) > _AIM * clock.tol) & (now.idle < _PATIENCE)
            return (taken < clock.due) & ((taken == 0) | far)

        end = lax.while_loop(going, once, own)
        return end, _WORK * (end.iterations - own.iterations)

    def gather(self, own: Own) -> Own:
        x, multipliers = self.setup.restore(self.instance, *purified(self.setup, own.path), own.multipliers)
        return own._replace(x=x, multipliers=multipliers)

    def is_open(self) -> Array:
        return self.setup.is_sound

    def propose(self, own: Own) -> tuple[Policy, Multipliers]:
        return own.x, own.multipliers

    def absorb(self, own: Own, multipliers: Multipliers) -> Own:
        return own._replace(multipliers=own.multipliers._replace(kinks=multipliers.kinks))

    def restart(self, own: Own, latest: Certificate, earlier: Certificate, tol: Array) -> Own:
        return own._replace(size=jnp.where(latest.size > 0, latest.size, own.size))

    def has_ended(self, own: Own, latest: Certificate, tol: Array) -> Array:
        error = own.path.fit.error(own.size)
        solved = (error <= tol) & (latest.strict_error <= tol)
        stuck = (own.idle >= _PATIENCE) | (own.iterations >= _MOST_ITERATIONS) | jnp.isnan(error)
        return solved | stuck
