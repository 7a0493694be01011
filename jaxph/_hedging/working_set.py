"""A working set for tail measures over many scenarios: solve on those that can matter, and check on all.

The first round takes a sample. Each later one takes the dearest scenarios at the policy so far. A thin
sample of the others keeps the policy from running off, and one more member stands for the rest. The loop's
check, on every scenario, then tells whether that was enough.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxph import risk
from jaxph._base.aliases import AnyArray
from jaxph._base.loops import NEVER, until_done
from jaxph._base.numerics import divide, scattered
from jaxph._hedging.loop import advance, check
from jaxph._hedging.settings import Hedging
from jaxph._hedging.start import first_state
from jaxph._hedging.state import HedgingPoint, HedgingState, Iterates, Limits, Start
from jaxph._hedging.stopping import decide
from jaxph._lagrangian.curvature import count_unknowns
from jaxph._model.functions import is_affine_in_data
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._model.model import Model
from jaxph._statement.status import Cause
from jaxph._verdict.rule import reachable

_SHARE = 6  # the working set is one in this many scenarios
_LEAST, _LEAST_PER_UNKNOWN = 2000, 30  # of its scenarios: fewer save too little, or say too little
_ROOM = 1.3  # it must hold this many times the tail
_ROUGH = 3e-2  # the tolerance on the sample
_MOST_ROUNDS, _MOST_CHECKS = 5, 20  # and of checks in a round
_MARKS, _FULLNESS = 2048, 0.8  # so many costs place a level that fills this share of the set
_THIN = 53  # one in this many of the others is kept, and those get half of their probability
_KEPT = (Cause.SOLVED, Cause.CLAIMED, Cause.ITERATION_LIMIT)  # of the verdicts on a working set


class Rounds(NamedTuple):
    iterates: Iterates
    number: AnyArray
    ended: AnyArray  # whether the working set has proved too small
    work: AnyArray


def suits_working_set(model: Model) -> bool:
    """Whether the model has one stage, common rows, many scenarios, and a measure of their tail.

    The measure may also hold a mean, if the cost is affine in the data.
    """
    programs = {name: function.program for name, function in model.functions.items()}
    pattern = model.outline.pattern
    kinds, cost = {type(measure) for _, measure in model.risk._terms()}, programs.pop("cost")
    tails = kinds & {risk.CVaR, risk.WorstCase}
    alike = kinds == tails or (kinds - tails == {risk.Expectation} and is_affine_in_data(cost))
    common = all(
        program.reach(program.arguments[1]).isdisjoint(program.outputs) for program in programs.values()
    )
    common &= all(model.roots) and not model.limits and (pattern is None or "each" not in pattern.groups)
    least = max(_LEAST, _LEAST_PER_UNKNOWN * count_unknowns(model))
    return bool(tails) and alike and common and len(model.probabilities) >= _SHARE * least


def on_working_set(hedging: Hedging, state: HedgingState, limits: Limits) -> HedgingState:
    """Solve on working sets while the error on all scenarios halves. The loop goes on from the best point."""
    tol, infinite = reachable(limits.tol), jnp.full((), jnp.inf, float)

    def once(checked: tuple[HedgingState, Array], _: Array) -> tuple[tuple[HedgingState, Array], Array]:
        before, number = checked
        # The sample's policy is not worth a check, so the first turn takes two rounds.
        rounds = lax.while_loop(
            lambda rounds: (rounds.number == number) | ((rounds.number == 1) & ~rounds.ended),
            partial(_round, hedging, tol),
            Rounds(before.iterates, number, jnp.asarray(False), jnp.int32(0)),
        )
        last = decide(hedging, check(hedging, before, rounds.iterates, 1, rounds.work, tol), limits)
        ended = rounds.ended | (rounds.number >= _MOST_ROUNDS) | (last.iterations >= limits.iterations)
        ended |= (last.latest.error > before.latest.error / 2) | (last.latest.error <= tol)
        return (last, rounds.number), ended | (last.cause == Cause.SOLVED)

    due = state.cause == Cause.WORKING_SET
    last, _ = until_done(once, (state, jnp.int32(0)), done=~due).state
    best = last.best
    iterates = last.iterates._replace(
        point=HedgingPoint(best.x, [], best.multipliers), penalties=best.penalties
    )
    cause = jnp.where(jnp.isin(last.cause, jnp.array(_KEPT)), last.cause, jnp.int32(Cause.RUNNING))
    found = best.certificate.error < jnp.inf
    lost = (cause == Cause.RUNNING) & ~found  # it may have run off along a ray
    back = last._replace(
        iterates=optax.tree.where(found, iterates, state.iterates),
        epoch=state.epoch,
        drift=optax.tree.where(lost, last.iterates.point.x, state.drift),
        record=last.record._replace(error=infinite, work=last.work, checks=last.checks),
        cause=cause,
    )
    return optax.tree.where(due, back, state)


def _round(hedging: Hedging, tol: Array, rounds: Rounds) -> Rounds:
    """Choose a working set, and solve the problem on it."""
    instance, count, sampling = hedging.instance, hedging.instance.count, rounds.number == 0
    (x, _, multipliers), inner = rounds.iterates.point, rounds.iterates.inner
    chosen, probabilities, rest = lax.cond(sampling, lambda: _sample(instance), lambda: _dearest(instance, x))
    few = _restricted(hedging, chosen, probabilities, rest)
    theirs = jax.tree.map(
        lambda whole: whole[..., chosen] if whole.shape[-1] == count else whole, multipliers
    )
    stiffness = hedging.scaling.stiffness(rounds.iterates.penalties)
    state = first_state(few, Start(x, [], theirs, stiffness, jnp.asarray(True)))
    state = state._replace(iterates=state.iterates._replace(inner=inner))
    tol = jnp.where(sampling, jnp.maximum(_ROUGH, tol), tol / 2)
    state = advance(few, state, Limits(tol, NEVER, np.int32(_MOST_CHECKS), np.False_))

    places = jnp.where(probabilities > 0, chosen, count)

    def widened(alike: bool, whole: Array, part: Array) -> Array:
        """The others keep their multipliers, or take those of the member that stood for them."""
        if whole.shape == part.shape:
            return part
        others = jnp.broadcast_to(part[..., -1:], whole.shape) if alike else whole
        return jnp.where(sampling, whole, others.at[..., places].set(part, mode="drop"))

    x, centre, penalties = state.best.x, state.best.centre, state.best.penalties
    measure = jax.tree.map(partial(widened, True), multipliers.risk, centre.risk)
    multipliers = jax.tree.map(partial(widened, False), multipliers, centre)._replace(risk=measure)
    inner = state.iterates.inner._replace(curvature=inner.curvature, solved=inner.solved)
    following = rounds.iterates._replace(
        point=HedgingPoint(x, [], multipliers), penalties=penalties, inner=inner
    )
    # Fewer scenarios may have no optimum at all.
    solved = (state.cause == Cause.SOLVED) | (state.cause == Cause.CLAIMED)
    tail = jnp.max(jnp.array([1 - getattr(m, "alpha", 1.0) for _, m in instance.risk._terms()]))
    return Rounds(
        optax.tree.where(solved, following, rounds.iterates),
        rounds.number + 1,
        ~solved | (_ROOM * _SHARE * tail > 1),
        rounds.work + state.work // _SHARE + 1,
    )


def _sample(instance: Instance) -> tuple[Array, Array, Array]:
    """As `_dearest`, with one scenario from each of equal runs."""
    size, probabilities = instance.count // _SHARE, instance.outcomes.probabilities
    chosen = jnp.asarray(_SHARE * (np.arange(size) + scattered(np.arange(size))), jnp.int32)
    alone = (jnp.arange(instance.count) == chosen[-1]).astype(float)
    return chosen, divide(probabilities[chosen], jnp.sum(probabilities[chosen]), 1 / size), alone


def _dearest(instance: Instance, x: Policy) -> tuple[Array, Array, Array]:
    """The working set, its probabilities, and the shares of those that its last member stands for."""
    count, probabilities = instance.count, instance.outcomes.probabilities
    size, costs = count // _SHARE, jnp.where(probabilities > 0, instance.functions["cost"](x)[0], -jnp.inf)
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


def _restricted(hedging: Hedging, chosen: Array, probabilities: Array, rest: Array) -> Hedging:
    """The problem on some of the scenarios."""
    whole, scaling = hedging.instance, hedging.scaling
    instance = whole.subset(chosen, probabilities)
    if any(isinstance(measure, risk.Expectation) for _, measure in whole.risk._terms()):
        cost = instance.functions["cost"].ending_in_mean(whole.functions["cost"], rest)
        instance = instance._with(functions=instance.functions | {"cost": cost})
    scaling = scaling._with(mass=probabilities * jnp.sum(scaling.mass))
    return Hedging(hedging.settings._with(layout=instance.nodes), instance, scaling, hedging.inside)
