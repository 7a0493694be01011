"""The fields of a solution for all scenarios, from those of a problem in which they were merged."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._aggregation.averaging import on_host
from jaxph._aggregation.rounds import Relaxed, Trial, measured
from jaxph._base.numerics import divide
from jaxph._base.struct import float_dtype, in_working_precision
from jaxph._lowering.reading import Reading
from jaxph._lowering.traced import Key, TracedProblem
from jaxph._run.judging import evaluated, fields_of, judge, violations, widened_verdict
from jaxph._run.posing import Outcome, Posed
from jaxph._statement.solution import Deferred
from jaxph.risk._outcomes import Outcomes


class Round(NamedTuple):
    """The solution of `problem` with its scenarios merged. `shares` are the scenarios' of their groups."""

    problem: TracedProblem
    groups: np.ndarray
    shares: Any
    posed: Posed
    outcome: Outcome
    relaxed: Relaxed
    trial: Trial


def violations_of(last: Round, trial: Trial, problem: TracedProblem) -> tuple[Any, Any]:
    """As `violations`, in all scenarios."""
    risks = {
        name: measured(limit.measure, trial.values.losses[name], problem.probabilities)
        for name, limit in problem.limits.items()
    }
    return violations(last.posed, last.outcome, trial.values, risks, last.groups)


def for_all_scenarios(
    stated: TracedProblem, last: Round, policy: dict[Key, Any], tol: float
) -> tuple[dict[str, Any], Any]:
    """The fields at `policy`, with the cost to be minimised; and the largest relative violation."""
    problem, dtype = on_host(stated), float_dtype()
    policy = {key: decision.astype(dtype).astype(np.float64) for key, decision in policy.items()}
    trial, outcomes = Trial.of(problem, policy), Outcomes.of(problem.probabilities)
    found = evaluated(last.posed, last.outcome.point, dtype)
    few = fields_of(last.posed, found) | judge(last.posed, last.outcome, found, tol, dtype)[0]
    if len(last.groups) < len(problem.probabilities):  # a sample gives no bound, and no weights
        last = last._replace(
            groups=np.zeros(len(problem.probabilities), int), shares=0 * outcomes.probabilities
        )
        few["bound"] = -np.inf
    groups, shares = last.groups, last.shares

    def shared_out(part: Any) -> Any:
        return part[groups] * shares.reshape(-1, *[1] * (part.ndim - 1)) if np.ndim(part) else part

    violation, broken = violations_of(last, trial, problem)
    x = {key: decision if key[1] else decision[0] for key, decision in policy.items()}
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
        "violation": max(violation, few["violation"]),
    }
    return few | fields | widened_verdict(
        few, trial.value, trial.values.cost, outcomes, broken, tol, dtype
    ), broken


def _information_prices(
    problem: TracedProblem, reading: Reading, few: dict[str, Any], x: dict[Key, Any], groups: Any, shares: Any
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
