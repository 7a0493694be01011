"""A large problem, solved as a series of small ones in which scenarios are merged.

Each of those is a relaxation, so its bound holds for the whole. The rounds end when its solution, spread
over all scenarios, is feasible there and costs the same.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._aggregation.averaging import for_averaging, has_random_kinks, merged, on_host
from jaxph._aggregation.recourse import TIGHT, disaggregate, recourse_of, within_bounds
from jaxph._aggregation.rounds import (
    Bands,
    Refinement,
    Relaxed,
    Trial,
    count_unknowns,
    expected_groups,
    has_mean,
    measured,
)
from jaxph._base.numerics import divide
from jaxph._base.struct import float_dtype, in_working_precision
from jaxph._lowering.traced import Key, TracedProblem
from jaxph._run.judging import Evaluated, evaluated, fields_of, judge, row_terms, violations, widened_verdict
from jaxph._run.monitor import Progress
from jaxph._run.posing import Outcome, Posed, lowered_form, pose
from jaxph._run.uncompiled import Uncompiled, on_device
from jaxph._statement.solution import Deferred
from jaxph._statement.status import Cause
from jaxph.risk._outcomes import Outcomes

_LEAST_SCENARIOS, _LEAST_SAVING = 4000, 20  # and scenarios per group: with fewer, one solve of all is sooner
_MOST_UNKNOWNS, _MOST_RECOURSE = 200, 40  # beyond these, scenarios are seldom alike
_EXACT_ROUNDS, _MOST_ROUNDS = 20, 60  # after the first count, the tolerance is enough
_MOST_ENTRIES = 2_000_000  # of a merged form: a round then takes as long as progressive hedging compiles
_LOSSLESS = 1e-11  # a difference in the value, as a share of its size, that is only rounding


def for_aggregation(problem: TracedProblem) -> TracedProblem | None:
    """The problem as `Aggregated` takes it, if merging its scenarios is valid and likely to pay."""
    count, recourse = len(problem.probabilities), count_unknowns(problem, True)
    if count < _LEAST_SCENARIOS or problem.staged or count_unknowns(problem, False) > _MOST_UNKNOWNS:
        return None
    if recourse > _MOST_RECOURSE or (recourse and problem.tree._index[1].max() + 1 < count):
        return None
    if any(stage > 1 for (_, stage), _ in problem.variables):
        return None
    problem = on_host(problem)
    if any(m._tails is None for m in (problem.risk, *(limit.measure for limit in problem.limits.values()))):
        return None
    if recourse and not has_mean(problem.risk):  # outside the tail no basis is optimal, to be shared
        return None
    found = for_averaging(problem) if count >= _LEAST_SAVING * expected_groups(problem) else None
    if found is None or not has_random_kinks(found):
        return found
    few = merged(found, np.arange(count) % 2, np.full(count, 2 / count))
    lowered = lowered_form(few, bounds_as_rows=True)
    functions = (part.function for part in (lowered.cost, *lowered.losses.values()))
    return None if lowered.builder.has_rewarded_kink(*functions) else found


class _Round(NamedTuple):
    """A merged problem's solution. `shares` are the scenarios' of their groups."""

    problem: TracedProblem
    groups: np.ndarray
    shares: Any
    posed: Posed
    outcome: Outcome
    relaxed: Relaxed
    trial: Trial


class Aggregated:
    """One solve, as the monitor drives it, with a check for each round. `STALLED` says that it gave up."""

    def __init__(
        self, stated: TracedProblem, problem: TracedProblem, tol: Any, most: int, sign: int, start: Any
    ) -> None:
        self._stated, self._problem = stated, problem
        self._tol, self._most, self._sign = float(tol), most, sign
        self._partition = (Bands if Bands.suits(problem) else Refinement)(problem, start)
        self._iterations = self._rounds = self.groups_solved = 0
        self.cause: int = Cause.RUNNING

    def stop(self, cause: int) -> None:
        self.cause = cause

    def advance(self, checks: int) -> None:
        last = self._solve()
        self._last, self._rounds = last, self._rounds + 1
        self.groups_solved += len(last.posed.problem.probabilities)
        cause = last.outcome.cause
        if cause == Cause.SOLVED and last.problem is self._problem and self._is_lossless(last):
            self.cause = Cause.SOLVED
        elif cause == Cause.INFEASIBLE or not np.isfinite(last.trial.value) or self._rounds == _MOST_ROUNDS:
            self.cause = Cause.STALLED
        elif self._iterations >= self._most:
            self.cause = Cause.ITERATION_LIMIT
        elif not self._partition.update(last.trial, last.relaxed) or self._is_too_fine():
            self.cause = Cause.STALLED

    def _is_too_fine(self) -> bool:
        """Whether the rounds so far and two more would take longer than a solve of all by either method."""
        posed, groups = self._last.posed, int(self._partition.groups.max()) + 1
        entries = groups * len(posed.lowered.form.values) / len(posed.problem.probabilities)
        return entries > _MOST_ENTRIES or self.groups_solved + 2 * groups > len(self._problem.probabilities)

    def _solve(self) -> _Round:
        problem, groups = self._partition.problem, self._partition.groups
        weights = np.where(problem.probabilities > 0, problem.probabilities, 1.0)
        shares = weights / np.bincount(groups, weights)[groups]
        posed = pose(merged(problem, groups, shares))
        runner = Uncompiled(posed, self._tol, self._most - self._iterations, 1, None)
        while runner.cause >= Cause.RUNNING:
            runner.advance(1)
        outcome = runner.outcome()
        self._iterations += int(outcome.iterations)
        found = evaluated(posed, outcome.point, np.dtype(np.float64))
        relaxed = _relaxed(posed, outcome, found)
        policy = disaggregate(problem, posed.problem, posed.lowered, found.policy, groups, relaxed.sizes)
        return _Round(problem, groups, shares, posed, outcome, relaxed, Trial.of(problem, policy))

    def _is_lossless(self, last: _Round) -> bool:
        value, allowed = last.relaxed.value, _LOSSLESS * last.outcome.sizes[0]
        if self._rounds > _EXACT_ROUNDS:
            allowed = max(allowed, self._tol / 10 * abs(value))
        if not abs(last.trial.value - value) <= allowed:
            return False
        inside = within_bounds(last.problem, last.trial.policy)
        moved = abs(recourse_of(inside) - recourse_of(last.trial.policy))
        if np.any(moved > 100 * TIGHT * last.relaxed.sizes[len(last.relaxed.sizes) - len(moved) :]):
            return False
        trial = Trial.of(last.problem, inside) if moved.any() else last.trial
        met = self._violations(last, trial)[1] <= max(100 * TIGHT, 2 * last.outcome.errors.primal)
        return met and abs(trial.value - value) <= allowed

    def _violations(self, last: _Round, trial: Trial) -> tuple[Any, Any]:
        problem, values = self._problem, trial.values
        risks = {
            name: measured(limit.measure, values.losses[name], problem.probabilities)
            for name, limit in problem.limits.items()
        }
        return violations(last.posed, last.outcome, values, risks, last.groups)

    def progress(self, seconds: float) -> Progress:
        fields = self._fields()
        numbers = (fields["value"], fields["bound"], fields["gap"], fields["_broken"], 0.0)
        return Progress(self._iterations, seconds, *map(float, numbers))

    def report(self) -> dict[str, Any]:
        fields = self._fields()
        del fields["_broken"]
        return on_device(fields) | {"_resume": {}}

    def _fields(self) -> dict[str, Any]:
        last, problem, dtype = self._last, on_host(self._stated), float_dtype()
        policy = (
            last.trial.policy if self.cause == Cause.SOLVED else self._partition.current or last.trial.policy
        )
        policy = {
            key: decision.astype(dtype).astype(np.float64)
            for key, decision in within_bounds(self._problem, policy).items()
        }
        trial, outcomes = Trial.of(problem, policy), Outcomes.of(problem.probabilities)
        found = evaluated(last.posed, last.outcome.point, dtype)
        few = fields_of(last.posed, found) | judge(last.posed, last.outcome, found, self._tol, dtype)[0]
        if last.problem is not self._problem:  # a sample says nothing of the other scenarios
            last = last._replace(
                groups=np.zeros(len(outcomes.probabilities), int), shares=0 * outcomes.probabilities
            )
            few["bound"] = -np.inf
        groups, shares = last.groups, last.shares

        def shared_out(part: Any) -> Any:
            return part[groups] * shares.reshape(-1, *[1] * (part.ndim - 1)) if np.ndim(part) else part

        violation, broken = self._violations(last, trial)
        verdict = widened_verdict(few, trial.value, trial.values.cost, outcomes, broken, self._tol, dtype)
        x = {key: decision if key[1] else decision[0] for key, decision in policy.items()}
        prices = Deferred(lambda: _information_prices(self._stated, found.reading, few, x, groups, shares))
        return few | verdict | {
            "x": found.reading.arranged(x, problem.named),
            "value": self._sign * trial.value,
            "bound": self._sign * verdict["bound"],
            "costs": self._sign * trial.values.cost,
            "risk_weights": shared_out(few["risk_weights"]),
            "probabilities": outcomes.probabilities,
            "w": prices,
            "y": problem.risk._thresholds(trial.values.cost, outcomes),
            "u": few["u"][groups],
            "duals": Deferred(lambda: jax.tree.map(shared_out, few["duals"]())),
            "violation": max(violation, few["violation"]),
            "iterations": np.int32(self._iterations),
            "_cause": verdict["_cause"] if self.cause == Cause.SOLVED else np.int32(self.cause),
            "_broken": broken,
        }  # fmt: skip


def _relaxed(posed: Posed, outcome: Outcome, found: Evaluated) -> Relaxed:
    standard, reading = posed.standard, found.reading
    size, count = standard.shape[1], len(standard.rows)
    rows = standard.places.take(np.concatenate([size + np.arange(count), standard.bounded]))
    slots = 2 * rows.slot + np.append(np.zeros(count, bool), standard.sides > 0)
    marks = np.random.default_rng(0).integers(2**30, size=slots.max(initial=0) + 1)[slots]
    bases = np.bincount(rows.node, marks * outcome.active * (rows.level > 0), len(reading.probabilities))
    terms = row_terms(posed, outcome)
    columns = standard.restore(abs(outcome.point.x) + 1e-2 * outcome.scales.columns, None)[0]
    parts = [reading.by_node_rows(block, terms) for block in posed.lowered.constraints.values()]
    parts += [abs(recourse_of(reading.policy_at(columns)))] * 2
    sizes = np.concatenate([np.max(part, 1, where=part < np.inf, initial=0.0) for part in parts])[:, None]
    return Relaxed(found.value if outcome.cause == Cause.SOLVED else -np.inf, bases.astype(np.int64), sizes)


def _information_prices(
    problem: TracedProblem, reading: Any, few: dict[str, Any], x: dict[Key, Any], groups: Any, shares: Any
) -> Any:
    """A member's `w` is its group's, less the amount by which its own force differs from their mean."""
    chances = few["probabilities"]

    def per_unit(part: Any) -> Any:
        return divide(part, chances.reshape(-1, *[1] * (part.ndim - 1)))[groups]

    weights = {name: sum(parts) for name, parts in reading.loss_weights().items()}
    rows = {name: part for name, part in few["duals"]().items() if name not in problem.limits}
    multipliers = in_working_precision(jax.tree.map(per_unit, (few["risk_weights"], weights, rows)))
    forces = _forces(problem, in_working_precision(x), multipliers)
    of_groups, found = few["w"](), {}
    for key, force in forces.items():
        force = np.asarray(force, np.float64)
        mean = np.zeros((len(chances), *force.shape[1:]))
        np.add.at(mean, groups, force * shares.reshape(-1, *[1] * (force.ndim - 1)))
        own = (of_groups[key[0]] if problem.named else of_groups)[groups]
        found[key] = own if key[1] else own - force + mean[groups]
    return reading.arranged(found, problem.named)


@jax.jit
def _forces(problem: TracedProblem, x: dict[Key, Any], multipliers: Any) -> dict[Key, Any]:
    """The gradient of each scenario's Lagrangian."""

    def lagrangian(x: dict[Key, Any], xi: Any, multipliers: Any) -> Any:
        (weight, losses, rows), given = multipliers, ([x[key] for key, _ in problem.variables], xi, params)
        total = weight * problem.functions["cost"](*given)
        total += sum(losses[name] * loss(*given) for name, loss in problem.losses.items())
        stated = problem.functions["constraints"](*given) if rows else {}
        return total + sum(jnp.vdot(rows[name], row.residual) for name, row in stated.items())

    params, axes = problem.data["params"], {key: 0 if key[1] else None for key in x}
    return jax.vmap(jax.grad(lagrangian), (axes, 0, 0))(x, problem.data["scenarios"], multipliers)
