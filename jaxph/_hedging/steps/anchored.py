"""Halpern's acceleration, for steps that are many and cheap, and the rule that adapts their `r`."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._hedging.equations import Point
from jaxph._hedging.steps.base import GENTLE, Clock, Step
from jaxph._lagrangian.augmented import Penalties
from jaxph._lagrangian.scaling import Scaling
from jaxph._verdict.certificate import Certificate

_QUIET_DUAL = 0.03  # a scenario whose multipliers rest keeps this share of the mean movement
_WAITING = 10.0  # the rise of `r` when decisions did not move at all: they wait for the multipliers
_LARGEST_RATIO = 100.0  # one epoch is too little evidence for more
# A side whose steps rounding swallows looks settled, and would be slowed further. Its error shows it:
# past these ratios of the gradient's error to the multipliers', `r` must move by the factor given.
_DUAL_LAGS, _PRIMAL_LAGS, _RESCUE = 1e-3, 1e2, 1.5


class Orbit(NamedTuple):
    new: Point
    old: Point  # what `new` is the image of
    anchor: Point  # where the epoch began
    penalties: Penalties
    memory: Any  # whatever else the kind of step keeps


class Anchored(Step):
    """A subclass gives the plain iteration, `image`."""

    in_place = True
    gentleness = GENTLE
    reflection: ClassVar[float]
    agility: ClassVar[float]  # how much of the way `r` goes to its wanted value, in logarithms
    leaning: ClassVar[float] = 0.0  # how far it leans to the side whose error holds the check up

    def image(self, orbit: Orbit, point: Point, effort: Any, clock: Clock) -> tuple[Point, Any]:
        """One plain iteration from `point`. `effort` passes from each to the next."""
        raise NotImplementedError

    def units(self, orbit: Orbit) -> Scaling:
        return self.scaling

    def accelerate(self, orbit: Orbit, effort: Any, clock: Clock) -> tuple[Orbit, Any]:
        end = clock.age + clock.due

        def halpern(new: Point, old: Point, age: Array, active: Any = True) -> Point:
            """Reflect `old` through its image `new`, with a pull to the anchor that fades with age."""
            pull = jnp.where(active, 1 / (age + 1).astype(float), 0)
            beyond = jnp.where(active, self.reflection, 0)
            return jax.tree.map(
                lambda n, o, a: (1 - pull) * (n + beyond * (n - o)) + pull * a, new, old, orbit.anchor
            )

        def once(age: Array, carry: Any) -> Any:
            new, effort = self.image(orbit, carry[0], carry[1], clock)
            return halpern(new, carry[0], age, age < end), effort

        # Only one point is carried, which lets XLA fuse a step with its reflection. The check needs the
        # last point and its plain image too, so the last step gets a second pass of the same loop.
        def stretch(carry: Any, span: Array) -> Any:
            return (carry[1], *lax.fori_loop(span[0], span[1], once, carry[1:])), None

        first = halpern(orbit.new, orbit.old, clock.age)
        spans = jnp.array([[clock.age + 1, end], [end, end + 1]])
        old, new, effort = lax.scan(stretch, (first, first, effort), spans)[0]
        return orbit._replace(new=new, old=old), effort

    def residual(self, orbit: Orbit) -> Array:
        primal, dual = self._movement(orbit, optax.tree.sub(orbit.new, orbit.old))
        r = orbit.penalties.proximal
        return jnp.sqrt(jnp.sum(self.scaling.mass * (r * primal + dual / r)))

    def restart(self, orbit: Orbit, latest: Certificate, earlier: Certificate, tol: Array) -> Orbit:
        r = orbit.penalties.proximal
        if self.plan.r is None:
            r = self._balance(r, *self._movement(orbit, optax.tree.sub(orbit.new, orbit.anchor)), latest)
        return orbit._replace(anchor=orbit.new, penalties=self.penalties_for(r))

    def _movement(self, orbit: Orbit, change: Point) -> tuple[Array, Array]:
        """Per scenario, the squared scaled size of `change`: in the decisions, and in the multipliers."""
        layout, scaling, mass = self.plan.layout, self.units(orbit), self.scaling.mass
        primal = jnp.zeros_like(mass)
        dual = (change.multipliers.weights / (mass * scaling.cost)) ** 2
        for k, (slots, total) in enumerate(zip(layout.slots, layout.totals(mass), strict=True)):
            spread, column = slots.scenarios.spread, scaling.columns[k]
            primal += spread(jnp.sum((change.x[k] / column) ** 2, axis=0))
            if change.prices:
                dual += spread(jnp.sum((change.prices[k] * column / total) ** 2, axis=0))
        for block, rows in change.multipliers.rows.items():
            weight = scaling.levels.gather(mass, rows.shape[1])
            dual += scaling.levels.lift(
                jnp.sum((rows / (scaling.rows[block] * weight)) ** 2, axis=0), len(mass)
            )
        return primal, dual

    def _balance(self, r: Array, primal: Array, dual: Array, latest: Certificate) -> Array:
        """Move `r` towards the ratio of the distances that multipliers and decisions went in an epoch."""
        shares = self.scaling.mass / jnp.sum(self.scaling.mass)
        mean_primal, mean_dual = jnp.sum(shares * primal), jnp.sum(shares * dual)
        if len(r) > 1:
            primal, dual = primal + mean_primal, dual + _QUIET_DUAL * mean_dual
        else:
            primal, dual = mean_primal, mean_dual
        wanted = jnp.sqrt(divide(dual, primal, (jnp.where(mean_dual > 0, _WAITING, 1.0) * r) ** 2))
        change = jnp.clip(wanted / r, 1 / _LARGEST_RATIO, _LARGEST_RATIO) ** self.agility
        lag = latest.stationarity / (latest.constraint + latest.smoothing)
        change *= jnp.clip(jnp.nan_to_num(lag, nan=1.0), 1 / _LARGEST_RATIO, _LARGEST_RATIO) ** -self.leaning
        least = jnp.where(lag < _DUAL_LAGS, _RESCUE, 0)
        change = jnp.clip(change, least, jnp.where(lag > _PRIMAL_LAGS, 1 / _RESCUE, jnp.inf))
        natural, span = self.scaling.natural_penalty, epsilon() ** -0.5  # beyond it one side has no digits
        return jnp.clip(r * change, natural / span, natural * span)
