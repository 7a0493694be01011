"""A working set for tail measures over many scenarios: solve on those that can matter, and check on all.

The first round takes a sample. Each later one takes the dearest scenarios at the policy so far. A thin
sample of the others keeps the policy from running off, and one more member stands for the rest. The driver's
check, on every scenario, then tells whether that was enough.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxph import risk
from jaxph._base.numerics import divide
from jaxph._hedging.driver import advance
from jaxph._hedging.start import first_state
from jaxph._hedging.state import NEVER, Limits
from jaxph._hedging.steps.base import Clock, Start, Step
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._lagrangian.curvature import count_unknowns
from jaxph._model.functions import is_affine_in_data
from jaxph._model.layout import Policy
from jaxph._model.model import Model
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import Certificate

_SHARE = 6  # the working set is one in this many scenarios
_LEAST, _LEAST_PER_UNKNOWN = 2000, 30  # of its scenarios: fewer save too little, or say too little
_ROOM = 1.3  # it must hold this many times the tail
_ROUGH = 3e-2  # the tolerance on the sample
_MOST_ROUNDS, _MOST_CHECKS = 5, 20  # and of checks in a round
_MARKS, _FULLNESS = 2048, 0.8  # so many costs place a level that fills this share of the set
_THIN = 53  # one in this many of the others is kept, and those get half of their probability
_GOLDEN = (5**0.5 - 1) / 2


class Inner(NamedTuple):
    x: Policy
    multipliers: Multipliers
    penalties: Penalties
    memory: Any  # the usual step's
    rounds: Array
    crowded: Array  # whether the working set has proved too small


def suits_screening(model: Model) -> bool:
    """The measure must weigh all but a tail alike: not at all, or by a cost that can be averaged."""
    programs, pattern = (
        {name: function.program for name, function in model.functions.items()},
        model.outline.pattern,
    )
    kinds, cost = {type(measure) for _, measure in model.risk._terms()}, programs.pop("cost")
    tails = kinds & {risk.CVaR, risk.WorstCase}
    alike = kinds == tails or (kinds - tails == {risk.Expectation} and is_affine_in_data(cost))
    common = all(
        program.reach(program.arguments[1]).isdisjoint(program.outputs) for program in programs.values()
    )
    common &= all(model.roots) and not model.limits and (pattern is None or "each" not in pattern.groups)
    least = max(_LEAST, _LEAST_PER_UNKNOWN * count_unknowns(model))
    return bool(tails) and alike and common and len(model.probabilities) >= _SHARE * least


class Screened(Step):
    def begin(self, start: Start) -> Inner:
        usual = self.plan.kind(self.plan, self.instance, self.scaling, self.inside).begin(start)
        return Inner(
            start.x, start.multipliers, usual.penalties, usual.memory, jnp.int32(0), jnp.asarray(False)
        )

    def iterate(self, inner: Inner, clock: Clock) -> tuple[Inner, Array]:
        """The sample's policy is not worth a check, so the first call takes two rounds."""

        def going(carry: tuple[Inner, Array]) -> Array:
            return (carry[0].rounds == inner.rounds) | ((carry[0].rounds == 1) & ~carry[0].crowded)

        return lax.while_loop(going, lambda carry: self._round(*carry, clock), (inner, jnp.int32(0)))

    def _round(self, inner: Inner, work: Array, clock: Clock) -> tuple[Inner, Array]:
        sampling, count = inner.rounds == 0, self.instance.count
        chosen, probabilities, rest = lax.cond(sampling, self._sample, lambda: self._dearest(inner.x))
        step = self._on(chosen, probabilities, rest)
        few = jax.tree.map(
            lambda whole: whole[..., chosen] if whole.shape[-1] == count else whole, inner.multipliers
        )
        stiffness = self.scaling.stiffness(inner.penalties)
        state = first_state(step, Start(inner.x, [], few, stiffness, jnp.asarray(True)))
        state = state._replace(inner=self.hand_over(inner, state.inner))
        tol = jnp.where(sampling, jnp.maximum(_ROUGH, clock.tol), clock.tol / 2)
        state = advance(step, state, Limits(tol, NEVER, np.int32(_MOST_CHECKS), np.False_))

        places = jnp.where(probabilities > 0, chosen, count)

        def widened(alike: bool, whole: Array, part: Array) -> Array:
            """The others keep their multipliers, or take those of the member that stood for them."""
            if whole.shape == part.shape:
                return part
            others = jnp.broadcast_to(part[..., -1:], whole.shape) if alike else whole
            return jnp.where(sampling, whole, others.at[..., places].set(part, mode="drop"))

        x, centre, penalties, *_ = state.best
        measure = jax.tree.map(partial(widened, True), inner.multipliers.risk, centre.risk)
        multipliers = jax.tree.map(partial(widened, False), inner.multipliers, centre)._replace(risk=measure)
        tail = jnp.max(jnp.array([1 - getattr(m, "alpha", 1.0) for _, m in self.instance.risk._terms()]))
        following = Inner(
            x, multipliers, penalties, state.inner.memory, inner.rounds + 1, _ROOM * _SHARE * tail > 1
        )
        # Fewer scenarios may have no optimum at all.
        solved = (state.cause == Cause.SOLVED) | (state.cause == Cause.CLAIMED)
        following = optax.tree.where(
            solved, following, inner._replace(rounds=inner.rounds + 1, crowded=jnp.asarray(True))
        )
        return following, work + state.work // _SHARE + 1

    def propose(self, inner: Inner) -> tuple[Policy, Multipliers]:
        return inner.x, inner.multipliers

    def absorb(self, inner: Inner, multipliers: Multipliers) -> Inner:
        return inner._replace(multipliers=multipliers)

    def restart(self, inner: Inner, latest: Certificate, earlier: Certificate, tol: Array) -> Inner:
        return inner._replace(crowded=inner.crowded | (latest.error > earlier.error / 2))

    def has_ended(self, inner: Inner, latest: Certificate, tol: Array) -> Array:
        return inner.crowded | (inner.rounds >= _MOST_ROUNDS) | (latest.error <= tol)

    def hand_over(self, inner: Inner, usual: Any) -> Any:
        return usual._replace(memory=inner.memory)

    def _sample(self) -> tuple[Array, Array, Array]:
        size, probabilities = self.instance.count // _SHARE, self.instance.outcomes.probabilities
        # The golden ratio spreads the draws within their strata, whatever period the data have.
        strata = np.arange(size)
        chosen = jnp.asarray(_SHARE * (strata + strata * _GOLDEN % 1), jnp.int32)
        alone = (jnp.arange(self.instance.count) == chosen[-1]).astype(float)
        return chosen, divide(probabilities[chosen], jnp.sum(probabilities[chosen]), 1 / size), alone

    def _dearest(self, x: Policy) -> tuple[Array, Array, Array]:
        """The working set, its probabilities, and the shares of those that its last member stands for."""
        instance, count = self.instance, self.instance.count
        size, probabilities = count // _SHARE, instance.outcomes.probabilities
        costs = jnp.where(probabilities > 0, instance.functions["cost"](x)[0], -jnp.inf)
        marks = jnp.sort(costs[:: max(count // _MARKS, 1) | 1])
        above = costs > marks[int(len(marks) * (1 - _FULLNESS / _SHARE))]
        every = jnp.arange(count, dtype=jnp.int32)
        kept = above | (every % _THIN == 0)
        place = jnp.cumsum(kept, dtype=jnp.int32) - 1
        kept &= place < size - 1
        others, guards = (jnp.where(mask, probabilities, 0) for mask in (~(kept & above), kept & ~above))
        guards *= divide(jnp.sum(others) / 2, jnp.sum(guards))
        rest = others - guards  # negative at the guards, which keeps the mean exact

        cheapest = jnp.argmin(jnp.where(probabilities > 0, costs, jnp.inf)).astype(jnp.int32)
        chosen = jnp.full(size, cheapest).at[jnp.where(kept, place, size)].set(every, mode="drop")
        shares = jnp.where(jnp.arange(size) < jnp.sum(kept), (probabilities - rest)[chosen], 0)
        return chosen, shares.at[-1].set(jnp.sum(rest)), divide(rest, jnp.sum(rest))

    def _on(self, chosen: Array, probabilities: Array, rest: Array) -> Step:
        """The usual step, on some of the scenarios."""
        averaged = any(isinstance(measure, risk.Expectation) for _, measure in self.instance.risk._terms())
        instance = self.instance.subset(chosen, probabilities)
        if averaged:
            cost = instance.functions["cost"].ending_in_mean(self.instance.functions["cost"], rest)
            instance = instance._with(functions=instance.functions | {"cost": cost})
        scaling = self.scaling._with(mass=probabilities * jnp.sum(self.scaling.mass))
        return self.plan.kind(self.plan._with(layout=instance.nodes), instance, scaling, self.inside)
