"""The fields of a solution for all scenarios, from those of a problem in which they were merged."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._aggregation.rounds import Assessed, Relaxed, largest_tail_mean
from jaxph._aggregation.rows import Decisions, relative_violations, residuals, terms_of
from jaxph._base.aliases import AnyArray
from jaxph._base.numerics import divide
from jaxph._base.struct import float_dtype, in_working_precision
from jaxph._interior.posed import Outcome, Posed
from jaxph._interior.verdict import evaluated, evidence_of, fields_of, judge
from jaxph._lowering.reading import Reading
from jaxph._lowering.traced import Key, TracedProblem
from jaxph._statement.evidence import Evidence
from jaxph._statement.solution import Deferred, Fields
from jaxph._statement.status import Cause
from jaxph._verdict import rule
from jaxph.risk._measure import risk_of
from jaxph.risk._outcomes import Outcomes


class Round(NamedTuple):
    """The solution of `problem` with its scenarios merged. `shares` are the scenarios' of their groups."""

    problem: TracedProblem
    groups: np.ndarray
    shares: AnyArray
    posed: Posed
    outcome: Outcome
    relaxed: Relaxed
    trial: Assessed


def violations_of(whole: TracedProblem, trial: Assessed, units: Decisions) -> tuple[AnyArray, AnyArray]:
    """The most by which any scenario breaks a constraint, and the same as a share of its own terms."""
    excess = residuals(whole, trial.values)[1]
    worst = np.max(excess, initial=0.0)
    share = np.max(relative_violations(whole, trial.policy, units, excess), initial=0.0)
    for name, (measure, bound) in whole.limits.items():
        losses = trial.values.losses[name]
        if not (risk := risk_of(measure, losses, whole.probabilities)) <= bound:
            terms = terms_of(whole.losses[name], whole, trial.policy, units)
            size = largest_tail_mean(measure, losses, whole.probabilities, terms)
            worst, share = np.maximum(worst, risk - bound), np.maximum(share, (risk - bound) / size)
    return worst, share


def for_all_scenarios(
    stated: TracedProblem, problem: TracedProblem, last: Round, policy: Decisions, tol: float
) -> tuple[Fields, Any]:
    """The fields at `policy`, with the cost to be minimised; and the largest relative violation.

    `problem` is `stated` with data that may be averaged. The evidence is deferred.
    """
    dtype = float_dtype()
    policy = {key: decision.astype(dtype).astype(np.float64) for key, decision in policy.items()}
    trial, outcomes = Assessed.of(problem, policy), Outcomes.of(problem.probabilities)
    found = evaluated(last.posed, last.outcome.point, dtype)
    few = fields_of(last.posed.problem, found) | judge(last.posed, last.outcome, found, tol, dtype)[0]
    groups, shares = last.groups, last.shares
    if len(groups) < len(problem.probabilities):  # a sample gives no bound, and no weights
        groups, shares = np.zeros(len(problem.probabilities), int), 0 * outcomes.probabilities
        few["bound"] = -np.inf

    def shared_out(part: AnyArray) -> AnyArray:
        return part[groups] * shares.reshape(-1, *[1] * (part.ndim - 1)) if np.ndim(part) else part

    def evidence() -> Evidence:
        """A group's multipliers are shared among its members."""
        merged, count = evidence_of(last.posed, last.outcome, found), groups.max() + 1
        duals = jax.tree.map(lambda z: shared_out(z) if np.shape(z)[:1] == (count,) else z, merged.duals)
        return merged._replace(duals=duals, bound_duals=merged.gradient, ray=merged.units)

    violation, broken = violations_of(problem, trial, last.relaxed.units)
    x = {key: decision[0] for key, decision in policy.items()}
    fields = {
        "x": found.reading.arranged(x, problem.named),
        "value": trial.value,
        "costs": trial.values.cost,
        "risk_weights": shared_out(few["risk_weights"]),
        "probabilities": outcomes.probabilities,
        "w": Deferred(lambda: _information_prices(stated, found.reading, few, x, groups, shares)),
        "y": problem.risk._thresholds(trial.values.cost, outcomes),
        "u": few["u"][groups],
        "duals": Deferred(lambda: jax.tree.map(shared_out, few["duals"]())),
        "_evidence": Deferred(evidence),
        "violation": max(violation, few["violation"]),
    }
    bound = np.fmin(few["bound"], _lagrangian(trial, few["duals"], shared_out))
    feasible = broken <= rule.allowed_violation(tol, float(np.finfo(dtype).eps))
    verdict = _verdict(trial, outcomes, bound, feasible and few["_cause"] == Cause.SOLVED, tol)
    return few | fields | verdict, broken


def _lagrangian(trial: Assessed, duals: Any, shared_out: Any) -> AnyArray:
    """The Lagrangian on all scenarios, with each group's multipliers shared out among its members.

    It is below the value if a group's row binds only because the mean of its data was rounded.
    """
    total, prices = trial.value, duals() if trial.values.constraints else {}
    for (name, _), row in trial.values.constraints.items():
        if len(row.residual) > 1:
            price = shared_out(prices[name])
            total = total + np.sum(price * np.where(price != 0, row.residual, 0.0))
    return total


def _verdict(trial: Assessed, outcomes: Outcomes, bound: AnyArray, solved: bool, tol: float) -> Fields:
    """The bound, gap and cause. `solved`: the merged problem is solved, and no scenario is violated."""
    value, bound = np.array([trial.value, bound]).astype(float_dtype()).astype(np.float64)
    size = rule.size_of(value, trial.values.cost, outcomes.probabilities)
    cause = Cause.SOLVED if solved and rule.closes_gap(value, bound, size, tol) else Cause.UNCONFIRMED
    bound = np.minimum(bound, value)
    return {"bound": bound, "gap": divide(value - bound, size, np.inf), "_cause": np.int32(cause)}


def _information_prices(
    problem: TracedProblem,
    reading: Reading,
    few: Fields,
    x: dict[Key, AnyArray],
    groups: AnyArray,
    shares: AnyArray,
) -> Any:
    """A member's `w` is its group's, less the amount by which its own force differs from their mean."""
    chances = few["probabilities"]

    def per_unit(part: AnyArray) -> AnyArray:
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
        found[key] = own - force + mean[groups]
    return reading.arranged(found, problem.named)


@jax.jit
def _forces(problem: TracedProblem, x: dict[Key, AnyArray], multipliers: Any) -> dict[Key, AnyArray]:
    """The gradient of each scenario's Lagrangian."""

    def lagrangian(x: dict[Key, AnyArray], xi: Any, multipliers: Any) -> Any:
        (weight, losses, rows), given = multipliers, ([x[key] for key, _ in problem.variables], xi, params)
        total = weight * problem.functions["cost"](*given)
        total += sum(losses[name] * loss(*given) for name, loss in problem.losses.items())
        stated = problem.functions["constraints"](*given) if rows else {}
        return total + sum(jnp.vdot(rows[name], row.residual) for name, row in stated.items())

    params = problem.data["params"]
    return jax.vmap(jax.grad(lagrangian), (None, 0, 0))(x, problem.data["scenarios"], multipliers)
