"""The joint step, in the metric of the subproblem's Hessian. It needs few enough unknowns to hold that."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxph._hedging.descent import Goal
from jaxph._hedging.newton import minimise_in_metric, DEBUG
from jaxph._hedging.steps.base import Clock, Start
from jaxph._hedging.steps.joint import Joint, Own
from jaxph._lagrangian.curvature import expand, flatten
from jaxph._model.layout import Policy

import os
_REDUCTION, _BUDGET = float(os.environ.get("RED", 0.03)), 30


class Curved(Joint):
    """Its memory is the last metric."""

    def begin(self, start: Start) -> Own:
        own = super().begin(start)
        metric = self.scaling.metric(self.instance.nodes, own.penalties.proximal)
        return own._replace(memory=jnp.diag(flatten(metric, own.x)))

    def iterate(self, own: Own, clock: Clock) -> tuple[Own, Array]:
        def expansion(x: Policy) -> Any:
            return expand(self.instance, self.scaling, x, own.multipliers, own.penalties, clock.emphasis)

        found = minimise_in_metric(expansion, self.instance.domains, own.x, own.memory, Goal(_REDUCTION, _BUDGET))
        if DEBUG:
            import jax
            jax.debug.print(" steps {} grads {} sig {:.1e} {:.1e}", found.steps, found.gradients, own.penalties.smoothing[0]/self.scaling.natural_penalty, own.penalties.constraint[0]/self.scaling.natural_penalty)
        return own._replace(x=found.x, finished=found.done, memory=found.metric), found.gradients + found.steps
