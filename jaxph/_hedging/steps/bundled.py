"""Several bundles: (3.13) and (3.14) with rough subproblems, an `r` per scenario, and acceleration."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxph._hedging.descent import Goal
from jaxph._hedging.equations import (
    Point,
    aggregate,
    join,
    solve_subproblems,
    split,
    unit_curvature,
    unpriced,
)
from jaxph._hedging.steps.anchored import Anchored, Orbit
from jaxph._hedging.steps.base import Clock, Start
from jaxph._lagrangian.augmented import Evaluation, Multipliers, Penalties, evaluate
from jaxph._model.domains import Domain
from jaxph._model.layout import Policy

_PERIOD = 10  # a check costs about one iteration
_REDUCTION = 0.2  # of the gradient per subproblem, which starts near its solution
# A hard problem needs longer subproblems, so their budget is a share of the work done, within limits.
_BUDGET_DIVISOR, _LEAST_BUDGET, _MOST_BUDGET = 2000, 8, 200


class Bundled(Anchored):
    """Its memory is each subproblem's curvature."""

    # Inexact subproblems bear neither a full reflection nor abrupt changes of `r`.
    reflection, agility, longest_epoch, dual_ratio = 0.8, 0.5, 0.2, 3.0

    def cold(self, multipliers: Multipliers) -> Start:
        ones = jnp.ones(self.instance.count)
        return unpriced(self, super().cold(multipliers))._replace(stiffness=Penalties(ones, ones, ones, ones))

    def begin(self, start: Start) -> Orbit:
        point = split(self, start._replace(x=self.instance.project(start.x)))
        return Orbit(point, point, point, self.penalties_for(self.first_weight(start)), unit_curvature(self))

    def period(self, iterations: Array) -> Array:
        return jnp.int32(_PERIOD)

    def iterate(self, orbit: Orbit, clock: Clock) -> tuple[Orbit, Array]:
        orbit, (curvature, steps) = self.accelerate(orbit, (orbit.memory, jnp.int32(0)), clock)
        return orbit._replace(memory=curvature), steps

    def image(self, orbit: Orbit, point: Point, effort: Any, clock: Clock) -> tuple[Point, Any]:
        instance, r = self.instance, orbit.penalties.proximal

        def lagrangian(x: Policy) -> Evaluation:
            centre = point.multipliers
            return evaluate(instance, self.scaling, x, centre, orbit.penalties, clock.emphasis, frozen=True)

        goal = Goal(_REDUCTION, jnp.clip(clock.work // _BUDGET_DIVISOR, _LEAST_BUDGET, _MOST_BUDGET))
        found, multipliers = solve_subproblems(
            self, lagrangian, self._domains(), point, r, point.x, effort[0], goal
        )
        x, prices = aggregate(self, found.point, point.prices, r, instance.project)
        return Point(x, prices, multipliers), (found.curvature, effort[1] + found.steps)

    def propose(self, orbit: Orbit) -> tuple[Policy, Multipliers]:
        return join(self, orbit.new)

    def prices(self, orbit: Orbit) -> Policy:
        return orbit.new.prices

    def curvature(self, orbit: Orbit) -> Array:
        return jnp.mean(orbit.memory)

    def _domains(self) -> list[Domain | None]:
        """The sets that the subproblems keep to. A linear model leaves a costly one to the aggregation."""
        linear = self.instance.outline.linear
        return [
            None if linear and not domain.is_box and not slots.nodes.is_trivial else domain.on_slots(slots)
            for domain, slots in zip(self.instance.domains, self.plan.layout.slots, strict=True)
        ]
