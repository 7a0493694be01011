"""What the driver asks of a kind of step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxph._base.struct import Struct
from jaxph._hedging.sharding import constrain
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._lagrangian.scaling import Scaling, find_scaling
from jaxph._model.instance import Instance
from jaxph._model.layout import Layout, Policy
from jaxph._verdict.certificate import Certificate

T = TypeVar("T")

#: Multipliers that belong to other points are judged almost as they stand, under this share of the penalties.
GENTLE = 0.01


class Start(NamedTuple):
    """All that a solve can go on from. `stiffness` is relative to the problem's natural penalty."""

    x: Policy
    prices: Policy
    multipliers: Multipliers
    stiffness: Penalties
    usable: Array


class Clock(NamedTuple):
    """What the driver tells a step when it asks for iterations."""

    due: Array  # how many to take
    age: Array  # iterations since the last restart
    work: Array  # gradients taken so far
    emphasis: Array  # the weight of the objective: 0 while looking for a feasible point only
    tol: Array


class HessianCost(NamedTuple):
    """In gradients."""

    effort: int  # of one
    patience: int  # of the plain steps that go first


@dataclass(frozen=True, repr=False)
class Plan(Struct):
    """A kind of step with the user's options, before it has met the problem's numbers."""

    _static = ("kind", "optimizer", "mesh", "hessian")
    kind: type[Step]
    layout: Layout
    r: Any  # None to adapt it
    optimizer: optax.GradientTransformation | None
    mesh: jax.sharding.Mesh | None
    hessian: HessianCost


@dataclass(frozen=True, repr=False)
class Step(Struct):
    """A way to iterate on one problem. `inner` is its state: any pytree with a field `penalties`."""

    in_place: ClassVar[bool] = False  # whether the time goes into updating arrays, not into reading data
    longest_epoch: ClassVar[float] = 0.0  # as a share of the run; 0 restarts at every check
    gentleness: ClassVar[float] = 1.0  # the share of the penalties under which its points are judged
    stride: ClassVar[float] = 1.0  # and how far their gradients are followed, as in `certify`
    dual_ratio: ClassVar[float] = 1.0  # the multipliers' step over the proximal weight

    plan: Plan
    instance: Instance
    scaling: Scaling
    inside: Policy  # a policy by node, off the boundary of the sets

    @staticmethod
    def scale(instance: Instance, inside: Policy) -> Scaling:
        return find_scaling(instance, inside)

    def cold(self, multipliers: Multipliers) -> Start:
        """Where to start if nothing is known. Curved functions may have poles on the boundary."""
        x, one = self.inside, jnp.ones(1)
        if self.instance.outline.linear:
            x = self.instance.project(optax.tree.zeros_like(x))
        return Start(x, [], multipliers, Penalties(one, one, one, one), jnp.asarray(True))

    def begin(self, start: Start) -> Any:
        """The state before the first iteration."""
        raise NotImplementedError

    def period(self, iterations: Array) -> Array:
        """How many iterations to take before the next check."""
        return jnp.int32(1)

    def iterate(self, inner: Any, clock: Clock) -> tuple[Any, Array]:
        """The state after `clock.due` iterations, and how many gradients they took."""
        raise NotImplementedError

    def taken(self, before: Any, inner: Any, due: Array) -> Array:
        """How many iterations that were, if this kind of step may stop sooner."""
        return due

    def propose(self, inner: Any) -> tuple[Policy, Multipliers]:
        """A nonanticipative policy in the sets, and the multipliers to judge it around."""
        raise NotImplementedError

    def absorb(self, inner: Any, multipliers: Multipliers) -> Any:
        """Take note of the multipliers that the check found for the last proposal."""
        return inner

    def adopt(self, inner: Any, x: Policy) -> Any:
        """Go on from a better policy that an audit found, if this kind of step can."""
        return inner

    def residual(self, inner: Any) -> Array:
        """How far the last iteration moved, which tells the driver when to restart."""
        return jnp.zeros(())

    def restart(self, inner: Any, latest: Certificate, earlier: Certificate, tol: Array) -> Any:
        """Go on from here with new step sizes, given the last two checks."""
        return inner

    def prices(self, inner: Any) -> Policy:
        """The bundles' prices, for a warm start."""
        return []

    def curvature(self, inner: Any) -> Array:
        """The reciprocal of a stable step on the decisions, relative to the proximal weight."""
        return jnp.ones(())

    def penalties_for(self, r: Array) -> Penalties:
        dual = self.dual_ratio * r
        return Penalties(dual, dual, dual, r)

    def first_weight(self, start: Start) -> Array:
        """The user's `r` in scaled units, or else the proximal weight that `start` had."""
        if self.plan.r is None:
            return self.scaling.natural_penalty * start.stiffness.proximal
        unit = jnp.mean(jnp.concatenate(self.scaling.columns) ** 2)
        return self.plan.r * unit * jnp.ones_like(start.stiffness.proximal)

    def shard(self, tree: T) -> T:
        return constrain(self.plan.mesh, self.instance.count, tree)
