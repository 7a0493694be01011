"""All scenarios in one bundle. There is nothing to agree on, so `w` and the proximal term drop out.

The inner loop minimises the Lagrangian, the check updates the multipliers, and whichever penalty
holds the error up is raised.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxph._base.grouping import Grouping
from jaxph._base.struct import epsilon
from jaxph._hedging.descent import Goal, Space, minimise
from jaxph._hedging.steps.base import Clock, Start, Step
from jaxph._lagrangian.augmented import Multipliers, Penalties, evaluate
from jaxph._model.layout import Policy
from jaxph._verdict.certificate import Certificate

_REDUCTION = 0.03  # of the gradient per subproblem: more is wasted on multipliers that will change
_FLATTEST = 1e-12  # with no proximal term the curvature may vanish, and the step must stay finite
# A hard problem needs longer subproblems, so their budget is a share of the work done, within limits.
_BUDGET_DIVISOR, _LEAST_BUDGET, _MOST_BUDGET = 5, 30, 2000
# A penalty rises if its error is comparable with the gradient's, the other penalty's and the tolerance.
_BESIDE_GRADIENT, _BESIDE_OTHER, _BESIDE_TOL = 0.5, 0.1, 0.3
_SLOW = 0.5  # violations that halve by themselves need no stiffer penalty
_IDLE = 0.1  # a penalty whose error is this small beside the gradient's only slows the inner loop
_BOLD, _TIMID, _SOFTER = 4.0, 1.5, 0.4  # factors; a rise is timid if the inner loop ran out of steps
_SOFTEST, _STIFFEST = 1e-6, 0.75  # relative to the natural penalty: a factor, and a share of the digits


class Inner(NamedTuple):
    x: Policy
    multipliers: Multipliers
    penalties: Penalties
    curvature: Array
    finished: Array  # whether the last subproblem was solved within its budget
    memory: Any = None  # whatever else a subclass keeps


class Joint(Step):
    def begin(self, start: Start) -> Inner:
        penalties = optax.tree.scale(self.scaling.natural_penalty, start.stiffness)
        x = self.instance.project(start.x)
        return Inner(x, start.multipliers, penalties, jnp.ones(1), jnp.asarray(True))

    def iterate(self, inner: Inner, clock: Clock) -> tuple[Inner, Array]:
        return self.descend(inner, clock, self.budget(clock))

    def budget(self, clock: Clock) -> Array:
        return jnp.clip(clock.work // _BUDGET_DIVISOR, _LEAST_BUDGET, _MOST_BUDGET)

    def descend(self, inner: Inner, clock: Clock, budget: Array) -> tuple[Inner, Array]:
        instance, nodes = self.instance, self.instance.nodes

        def gradient(x: Policy) -> Policy:
            at = nodes.spread(x)
            found = evaluate(instance, self.scaling, at, inner.multipliers, inner.penalties, clock.emphasis)
            return nodes.collect(found.gradient)

        metric = self.scaling.metric(nodes, inner.penalties.proximal)
        space = Space(metric, [Grouping.whole(slots.bundles.size) for slots in nodes.slots])
        goal = Goal(_REDUCTION, budget, least_curvature=_FLATTEST)
        found = minimise(
            gradient, instance.project, space, inner.x, inner.curvature, goal, self.plan.optimizer
        )
        return inner._replace(
            x=found.point, curvature=found.curvature, finished=jnp.all(found.done)
        ), found.steps

    def propose(self, inner: Inner) -> tuple[Policy, Multipliers]:
        return inner.x, inner.multipliers

    def absorb(self, inner: Inner, multipliers: Multipliers) -> Inner:
        return inner._replace(multipliers=multipliers)

    def adopt(self, inner: Inner, x: Policy) -> Inner:
        return inner._replace(x=x)

    def curvature(self, inner: Inner) -> Array:
        return inner.curvature[0]

    def restart(self, inner: Inner, latest: Certificate, earlier: Certificate, tol: Array) -> Inner:
        """Stiffen what holds the error up, and soften what slows the inner loop."""
        natural, penalties = self.scaling.natural_penalty, inner.penalties

        def adjusted(size: Array, error: Array, other: Array, slow: Any) -> Array:
            matters = slow & (error > _BESIDE_GRADIENT * latest.stationarity)
            matters &= (error > _BESIDE_OTHER * other) & (error > _BESIDE_TOL * tol)
            idle = (error < _IDLE * latest.stationarity) & ~inner.finished
            factor = jnp.where(matters, jnp.where(inner.finished, _BOLD, _TIMID), jnp.where(idle, _SOFTER, 1))
            return jnp.clip(size * factor, natural * _SOFTEST, natural / epsilon() ** _STIFFEST)

        slow = latest.constraint > _SLOW * earlier.constraint
        smoothing = adjusted(penalties.smoothing, latest.smoothing, latest.constraint, True)
        constraint = adjusted(penalties.constraint, latest.constraint, latest.smoothing, slow)
        return inner._replace(penalties=Penalties(smoothing, smoothing, constraint, penalties.proximal))
