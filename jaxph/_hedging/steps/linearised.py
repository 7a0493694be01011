"""One projected step per subproblem, for linear models. This is Chambolle and Pock's method.

Each bundle steps from the agreed `x` to `x - (slope + w) / r`. In the average (2.17) the prices add up
to zero, which leaves the sum of the slopes over the sum of `r`, at any bundle size.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxph._hedging.equations import Point
from jaxph._hedging.steps.anchored import Anchored, Orbit
from jaxph._hedging.steps.base import Clock, Start
from jaxph._hedging.steps.reach import Reach, even_reach, scaling_for, update_reach, widened
from jaxph._lagrangian.augmented import Multipliers, evaluate
from jaxph._lagrangian.scaling import Scaling, find_scaling
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._verdict.certificate import Certificate

# A check costs about ten iterations. Its period is a share of the run, so that little is overshot.
_PERIOD_DIVISOR, _SHORTEST_PERIOD, _LONGEST_PERIOD = 20, 40, 200


class Memory(NamedTuple):
    reach: Reach
    scaling: Scaling  # under which unit steps are stable


class Linearised(Anchored):
    dual_ratio = 0.99  # the method is stable below 1
    # The steps are exact, so they bear a full reflection, short epochs and a lively `r`.
    reflection, agility, leaning, longest_epoch = 1.0, 0.9, 0.25, 0.1

    @staticmethod
    def scale(instance: Instance, inside: Policy) -> Scaling:
        return find_scaling(instance, inside, safe=True)

    def begin(self, start: Start) -> Orbit:
        point = Point(self.instance.project(start.x), [], start.multipliers)
        reach = even_reach(point)
        memory = Memory(reach, widened(self.scaling, reach))
        return Orbit(point, point, point, self.penalties_for(self.first_weight(start)), memory)

    def period(self, iterations: Array) -> Array:
        return jnp.clip(iterations // _PERIOD_DIVISOR, _SHORTEST_PERIOD, _LONGEST_PERIOD)

    def iterate(self, orbit: Orbit, clock: Clock) -> tuple[Orbit, Array]:
        return self.accelerate(orbit, None, clock)[0], clock.due

    def image(self, orbit: Orbit, point: Point, effort: Any, clock: Clock) -> tuple[Point, Any]:
        """Multipliers first, then one projected step against their reflection."""
        instance, nodes, scaling = self.instance, self.instance.nodes, self.units(orbit)
        at = nodes.spread(point.x)
        found = evaluate(
            instance, scaling, at, point.multipliers, orbit.penalties, clock.emphasis, reflect=True
        )
        totals = nodes.totals(scaling.mass * orbit.penalties.proximal)
        parts = zip(point.x, nodes.collect(found.gradient), scaling.columns, totals, strict=True)
        moved = [x - column**2 * (1 / total) * slope for x, slope, column, total in parts]
        return Point(instance.project(moved), [], found.multipliers), effort

    def propose(self, orbit: Orbit) -> tuple[Policy, Multipliers]:
        return orbit.new.x, orbit.new.multipliers

    def units(self, orbit: Orbit) -> Scaling:
        return orbit.memory.scaling

    def restart(self, orbit: Orbit, latest: Certificate, earlier: Certificate, tol: Array) -> Orbit:
        change = optax.tree.sub(orbit.new, orbit.anchor)
        reach = update_reach(self.instance, self.scaling, orbit.memory.reach, change)
        memory = Memory(reach, scaling_for(self.instance, self.scaling, reach))
        return super().restart(orbit._replace(memory=memory), latest, earlier, tol)
