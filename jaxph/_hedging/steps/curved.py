"""The joint step, in the metric of the subproblem's Hessian. It needs few enough unknowns to hold that.

Where a Hessian is dear, plain steps go first for a while, and an easy problem ends there.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._hedging.descent import Goal
from jaxph._hedging.newton import minimise_in_metric
from jaxph._hedging.steps.base import Clock, Start
from jaxph._hedging.steps.joint import Inner, Joint
from jaxph._lagrangian.augmented import Penalties
from jaxph._lagrangian.curvature import expand, flatten
from jaxph._model.layout import Policy
from jaxph._verdict.certificate import Certificate

_REDUCTION, _BUDGET = 0.03, 30  # of the gradient, and in steps, per subproblem
# A penalty rises if its error is comparable with the largest other one and with the tolerance.
_BESIDE_OTHERS, _BESIDE_TOL = 0.1, 0.3
_QUICK = 0.1  # an error that falls to this share by itself needs no stiffer penalty
_EASY, _RISES = 30.0, (3.0, 10.0)  # the rise is the first over the last subproblem's steps, within limits
_IDLE, _SOFTER = (
    0.1,
    0.1,
)  # a penalty whose error is this small beside the gradient's only slows the inner loop
_SPAN = 0.75  # the share of the digits by which a penalty, or a step, may exceed a natural one


class Memory(NamedTuple):
    metric: Array
    steps: Array  # Newton's, in the last subproblem
    jammed: Array  # as in `Found`


class Curved(Joint):
    def begin(self, start: Start) -> Inner:
        inner = super().begin(start)
        return inner._replace(
            memory=Memory(jnp.diag(self._plain_metric(inner)), jnp.int32(0), jnp.asarray(False))
        )

    def iterate(self, inner: Inner, clock: Clock) -> tuple[Inner, Array]:
        def expansion(x: Policy) -> Any:
            return expand(self.instance, self.scaling, x, inner.multipliers, inner.penalties, clock.emphasis)

        effort, patience = self.plan.hessian
        early, work = clock.work < patience, jnp.int32(0)
        if patience:
            inner, work = self.descend(inner, clock, early * self.budget(clock))
        reach = flatten(self.scaling.columns, inner.x) * self.scaling.length / epsilon() ** _SPAN
        goal = Goal(_REDUCTION, jnp.where(early, 0, _BUDGET))
        found = minimise_in_metric(
            expansion, self.instance.domains, inner.x, inner.memory.metric, reach, goal
        )
        finished, memory = (
            jnp.where(early, inner.finished, found.done),
            Memory(found.metric, found.steps, found.jammed),
        )
        return inner._replace(
            x=found.x, finished=finished, memory=memory
        ), work + found.gradients + effort * found.steps

    def curvature(self, inner: Inner) -> Array:
        sizes = jnp.diag(inner.memory.metric) / self._plain_metric(inner)
        return jnp.where(
            inner.memory.steps > 0, jnp.maximum(jnp.max(sizes), epsilon()), super().curvature(inner)
        )

    def restart(self, inner: Inner, latest: Certificate, earlier: Certificate, tol: Array) -> Inner:
        penalties = self._adjusted(inner, latest, earlier, tol)
        if self.plan.hessian.patience:
            plain = super().restart(inner, latest, earlier, tol).penalties
            penalties = optax.tree.where(inner.memory.steps > 0, penalties, plain)
        return inner._replace(penalties=penalties)

    def _adjusted(self, inner: Inner, latest: Certificate, earlier: Certificate, tol: Array) -> Penalties:
        """Newton's steps bear stiff penalties, so each rises for as long as its own error matters.

        The scales come from the start, which may cost any multiple of the optimum. So the penalties' range
        follows the fall since then, and the measure's leaps to what the value's present size calls for.
        """
        scaling, sizes = self.scaling, jnp.stack(inner.penalties[:3])
        errors, before = (jnp.stack([c.measure, c.kinks, c.constraint])[:, None] for c in (latest, earlier))
        # Rounding may jam a subproblem that is solved. In one that is not, stiffness did.
        finished = inner.finished & ~(inner.memory.jammed & (latest.stationarity > jnp.max(errors)))
        matters = finished & (errors > _BESIDE_OTHERS * jnp.max(errors)) & (errors > _BESIDE_TOL * tol)
        matters &= (errors > _QUICK * before) | (before == jnp.inf)
        idle = ~finished & (errors < _IDLE * latest.stationarity)
        rise = jnp.clip(_EASY / jnp.maximum(inner.memory.steps, 1).astype(float), *_RISES)
        sizes *= jnp.where(matters, rise, jnp.where(idle, _SOFTER, 1))

        start = scaling.slope * scaling.length
        fall = jnp.clip(divide(start, latest.size, 1.0), epsilon() ** 2, epsilon() ** -2)
        span = jnp.maximum(fall, 1 / fall) / epsilon() ** _SPAN
        sizes = jnp.clip(sizes, scaling.natural_penalty / span, scaling.natural_penalty * span)
        measure = jnp.maximum(sizes[0], jnp.where(matters[0], fall / start / scaling.cost**2, 0))
        return Penalties(measure, sizes[1], sizes[2], inner.penalties.proximal)

    def _plain_metric(self, inner: Inner) -> Array:
        return flatten(self.scaling.metric(self.instance.nodes, inner.penalties.proximal), inner.x)
