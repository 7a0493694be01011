"""A large problem of one stage, solved as a series of small ones in which scenarios are merged.

Each of those is a relaxation, so its bound holds for the whole. The rounds end when its solution is
feasible in all scenarios and costs the same.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxph._aggregation.fields import Round, for_all_scenarios, violations_of
from jaxph._aggregation.kinks import are_kinks_convex
from jaxph._aggregation.relaxation import for_averaging, merged
from jaxph._aggregation.rounds import Assessed, Bands, Relaxed, Splits, count_entries, expected_groups
from jaxph._aggregation.rows import TIGHT, Decisions, residual_sizes
from jaxph._base.aliases import AnyArray
from jaxph._form.form import Places
from jaxph._interior.numpy_driver import Uncompiled
from jaxph._interior.posed import Outcome, Posed, pose
from jaxph._interior.verdict import Evaluated, evaluated
from jaxph._lowering.traced import TracedProblem
from jaxph._statement.progress import Progress
from jaxph._statement.solution import Fields, on_device, with_sign
from jaxph._statement.status import Cause

_LEAST_SCENARIOS, _LEAST_SAVING = 4000, 20  # and scenarios per group: with fewer, one solve of all is sooner
_MOST_UNKNOWNS = 200  # beyond these, scenarios are seldom alike
_EXACT_ROUNDS, _MOST_ROUNDS = 20, 60  # after the first count, the tolerance is enough
_MOST_ENTRIES = 2_000_000  # of a merged form: a round then takes as long as progressive hedging compiles
_LOSSLESS = 1e-11  # a difference in the value, as a share of its size, that is only rounding


def for_aggregation(problem: TracedProblem, on_host: bool = True) -> TracedProblem | None:
    """The problem with data that may be averaged, if merging its scenarios is valid and likely to pay.

    Unless `on_host`, those data stay on their device, and the passes over them run there.
    """
    count, has_recourse = len(problem.probabilities), any(stage for (_, stage), _ in problem.variables)
    if count < _LEAST_SCENARIOS or problem.staged or has_recourse or count_entries(problem) > _MOST_UNKNOWNS:
        return None
    problem = problem.on_host(with_scenarios=on_host)
    if any(m._tails is None for m in (problem.risk, *(limit.measure for limit in problem.limits.values()))):
        return None
    found = for_averaging(problem) if count >= _LEAST_SAVING * expected_groups(problem) else None
    return found if found is not None and are_kinks_convex(found) else None


class Aggregated:
    """One solve, as the monitor drives it, with a check for each round. `STALLED` says that it gave up."""

    def __init__(
        self,
        stated: TracedProblem,
        problem: TracedProblem,
        tol: AnyArray,
        most: int,
        sign: int,
        start: Decisions | None,
        is_late: Callable[[], bool],
    ) -> None:
        """Once `is_late`, a round is given up, unless it is the first."""
        self._is_late = is_late
        self._stated, self._problem = stated, problem
        self._tol, self._most, self._sign = float(tol), most, sign
        self._partition = (Bands if Bands.suits(problem) else Splits)(problem, start)
        self._iterations = self._rounds = self.groups_solved = 0
        self.cause: int = Cause.RUNNING

    def stop(self, cause: int) -> None:
        if not self._rounds:  # there is no policy yet
            raise KeyboardInterrupt
        self.cause = cause

    def advance(self, checks: int) -> None:
        if (last := self._solve()) is None:
            self.cause = Cause.TIME_LIMIT
            return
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

    def _solve(self) -> Round | None:
        problem, groups = self._partition.problem, self._partition.groups
        weights = np.where(problem.probabilities > 0, problem.probabilities, 1.0)
        shares = weights / np.bincount(groups, weights)[groups]
        posed = pose(merged(problem, groups, shares))
        runner = Uncompiled(posed, self._tol, self._most - self._iterations, 1, None)
        while runner.cause >= Cause.RUNNING:
            if self._rounds and self._is_late():
                return None
            runner.advance(1)
        outcome = runner.outcome()
        self._iterations += int(outcome.iterations)
        found = evaluated(posed, outcome.point, np.dtype(np.float64))
        relaxed, trial = _relaxed(posed, outcome, found), Assessed.of(problem, found.policy)
        return Round(problem, groups, shares, posed, outcome, relaxed, trial)

    def _is_lossless(self, last: Round) -> bool:
        value, allowed = last.relaxed.value, _LOSSLESS * last.outcome.sizes[0]
        if self._rounds > _EXACT_ROUNDS:
            allowed = max(allowed, self._tol / 10 * abs(value))
        if not abs(last.trial.value - value) <= allowed:
            return False
        broken = violations_of(last.problem, last.trial, last.relaxed.units)[1]
        return bool(broken <= max(100 * TIGHT, 2 * last.outcome.errors.primal))

    def progress(self, seconds: float) -> Progress:
        fields, broken = self._fields()
        numbers = (fields["value"], fields["bound"], fields["gap"], broken, 0.0)
        return Progress(self._iterations, seconds, *map(float, numbers))

    def report(self) -> Fields:
        fields = self._fields()[0]
        return on_device(fields) | {"_resume": {}, "_evidence": fields["_evidence"]()}

    def _fields(self) -> tuple[Fields, AnyArray]:
        solved, last = self.cause == Cause.SOLVED, self._last
        policy = last.trial.policy if solved else self._partition.current or last.trial.policy
        fields, broken = for_all_scenarios(self._stated, self._problem, last, policy, self._tol)
        fields = with_sign(fields, self._sign)
        fields["iterations"] = np.int32(self._iterations)
        return fields if solved else fields | {"_cause": np.int32(self.cause)}, broken


def _relaxed(posed: Posed, outcome: Outcome, found: Evaluated) -> Relaxed:
    standard, reading = posed.standard, found.reading
    form, bounds = standard.form, standard.bounds
    places = form.rows.take(standard.rows), form.columns.take(standard.columns[bounds.variables])
    rows = Places(*map(np.append, *places))
    slots = 3 * rows.slot + np.append(np.zeros(len(standard.rows), int), 1 + (bounds.sides > 0))
    marks = np.random.default_rng(0).integers(2**30, size=slots.max(initial=0) + 1)[slots]
    bases = np.bincount(rows.node, marks * outcome.active * (rows.level > 0), len(reading.probabilities))
    scales = reading.policy_at(abs(standard.restore(outcome.scales.columns, None)[0]))
    units = {key: scale.max(axis=0, keepdims=True) for key, scale in scales.items()}
    value = found.value if outcome.cause == Cause.SOLVED else -np.inf
    return Relaxed(value, bases.astype(np.int64), units, residual_sizes(posed.problem, found.policy, units))
