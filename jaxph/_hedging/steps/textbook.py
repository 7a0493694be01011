"""The paper's Algorithms 1 and 2 to the letter: a fixed `r`, exact subproblems, no scaling."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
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
from jaxph._hedging.steps.base import GENTLE, Clock, Start, Step
from jaxph._lagrangian.augmented import Evaluation, Multipliers, Penalties, evaluate
from jaxph._lagrangian.scaling import Scaling, find_scaling
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy

# A subproblem is solved to rounding. The caps only end one that cannot be.
_REDUCTION, _RESOLUTION = 8, 64  # in roundings
_SETTLED = 0.7  # the share of their digits on which two passes' multipliers must agree
_MOST_STEPS, _MOST_PASSES = 5000, 50
_WORK = 10  # what an iteration counts as: its inner steps say nothing about a stall


class Inner(NamedTuple):
    point: Point
    penalties: Penalties
    curvature: Array


class Textbook(Step):
    gentleness = GENTLE
    dual_ratio = 30.0  # exact subproblems bear long steps

    @staticmethod
    def scale(instance: Instance, inside: Policy) -> Scaling:
        return find_scaling(instance, inside, raw=True)

    def cold(self, multipliers: Multipliers) -> Start:
        return unpriced(self, super().cold(multipliers)._replace(x=optax.tree.zeros_like(self.inside)))

    def begin(self, start: Start) -> Inner:
        return Inner(split(self, start), self.penalties_for(self.first_weight(start)), unit_curvature(self))

    def iterate(self, inner: Inner, clock: Clock) -> tuple[Inner, Array]:
        x, multipliers, curvature = self._solve_exactly(inner, clock.emphasis)  # (3.13)
        x, prices = aggregate(self, x, inner.point.prices, inner.penalties.proximal)  # (3.14)
        return Inner(Point(x, prices, multipliers), inner.penalties, curvature), jnp.int32(_WORK)

    def propose(self, inner: Inner) -> tuple[Policy, Multipliers]:
        return join(self, inner.point)

    def prices(self, inner: Inner) -> Policy:
        return inner.point.prices

    def curvature(self, inner: Inner) -> Array:
        return jnp.mean(inner.curvature)

    def _solve_exactly(self, inner: Inner, emphasis: Array) -> tuple[Policy, Multipliers, Array]:
        """The paper's subproblems: go on until the multipliers of their constraints and kinks settle."""
        instance, point, penalties = self.instance, inner.point, inner.penalties
        sets = zip(instance.scenario_domains, instance.domains, self.plan.layout.slots, strict=True)
        domains = [each if each.is_box else shared.on_slots(slots) for each, shared, slots in sets]
        goal = Goal(_REDUCTION * epsilon(), _MOST_STEPS, resolution=_RESOLUTION * epsilon())

        def again(carry: Any) -> Any:
            x, old, curvature, _, passes = carry
            centre = old._replace(risk=point.multipliers.risk)

            def lagrangian(x: Policy) -> Evaluation:
                return evaluate(
                    instance, self.scaling, x, centre, penalties, emphasis, frozen=True, literal=True
                )

            found, new = solve_subproblems(
                self, lagrangian, domains, point, penalties.proximal, x, curvature, goal
            )
            moved = jnp.zeros(())
            for before, after in zip(*(jax.tree.leaves((m.rows, m.kinks)) for m in (old, new)), strict=True):
                moved += divide(
                    jnp.max(jnp.abs(after - before)), jnp.max(jnp.abs(after)), jnp.any(before != 0)
                )
            return found.point, new, found.curvature, moved, passes + 1

        def unsettled(carry: Any) -> Array:
            return (carry[3] > epsilon() ** _SETTLED) & (carry[4] < _MOST_PASSES)

        first = (point.x, point.multipliers, inner.curvature, jnp.ones(()), jnp.int32(0))
        return lax.while_loop(unsettled, again, first)[:3]
