"""A staged problem as a plain one, with variables and constraints of their own for each stage."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.struct import in_working_precision
from jaxph._stages.law import Law
from jaxph._statement.data import as_numbers_only
from jaxph._statement.problem import Problem, Variable
from jaxph._statement.solution import Fields, deferring
from jaxph.sets import Set

NAMING = "{}.{}"  # from a name and a stage
_KEPT = ("scenarios", "probabilities", "tree", "risk", "params", "maximize")  # as they are, by `unroll`


def outcome(problem: Any, xi: Any, t: int) -> Any:
    """What stage `t` sees of the scenario `xi`."""
    first = in_working_precision(problem.first_outcome)
    return jax.tree.map(
        lambda first, leaf: leaf[t - 1].astype(first.dtype) if t else jnp.asarray(first), first, xi
    )


def walk(problem: Any, x: dict[str, Any], xi: Any, params: Any) -> tuple[Any, list[Any]]:
    """One scenario's cost, and each stage's constraints. `x[name][t]` is a decision."""
    law, total, rows, params = Law(problem), 0.0, [], [as_numbers_only(given) for given in params]
    state = problem._first_state
    for t in range(problem.tree.num_stages):
        now = {name: jnp.asarray(decision[t], float) for name, decision in x.items()}
        cost, state, stage_rows = law.stage(now, state, outcome(problem, xi, t), np.int32(t), params)
        total += cost
        rows.append(stage_rows)
    return total + (law.terminal(state, params) if law.terminal else 0), rows


def unroll(problem: Any, naming: str = NAMING) -> Problem:
    stages = range(problem.tree.num_stages)

    def gathered(x: dict[str, Any]) -> dict[str, list[Any]]:
        return {name: [x[naming.format(name, t)] for t in stages] for name in problem._variables}

    def cost(x: Any, xi: Any, *params: Any) -> Any:
        return walk(problem, gathered(x), xi, params)[0]

    def constraints(x: Any, xi: Any, *params: Any) -> Any:
        rows = walk(problem, gathered(x), xi, params)[1]
        return {naming.format(name, t): row for t in stages for name, row in rows[t].items()}

    def loss(stated: Callable[..., Any]) -> Callable[..., Any]:
        def on_stacked(x: Any, *rest: Any) -> Any:
            stacked = {name: jnp.stack(parts) for name, parts in gathered(x).items()}
            return stated(problem._like_variables(stacked), *rest)

        return on_stacked

    def variable(stated: Any, t: int) -> Variable:
        def domain(xi: Any, *params: Any) -> Set:
            return stated.domain(outcome(problem, xi, t), jnp.int32(t), *params)

        own = stated.domain if isinstance(stated.domain, Set) else domain
        return stated._with(stage=t, domain=own)

    return Problem(
        cost=cost,
        constraints=constraints,
        variables={
            naming.format(name, t): variable(original, t)
            for t in stages
            for name, original in problem._variables.items()
        },
        risk_constraints={
            k: limit._with(loss=loss(limit.loss)) for k, limit in problem.risk_constraints.items()
        },
        **{name: getattr(problem, name) for name in _KEPT},
    )


def restacked(problem: Any, fields: Fields) -> Fields:
    """The fields of an unrolled problem's solution that get a stage axis again."""
    stages, limits = range(problem.tree.num_stages), problem.risk_constraints.keys()

    def stacked(parts: Fields, names: Iterable[str]) -> Fields:
        return {name: jnp.stack([parts[NAMING.format(name, t)] for t in stages], axis=1) for name in names}

    def prices(parts: Fields) -> Any:
        return problem._like_variables(stacked(parts, problem._variables))

    def policy(parts: Fields) -> Any:
        first = {name: parts[name] for name in parts if name.endswith(".0")}  # they have no scenario axis
        return prices(parts | jax.tree.map(lambda a: jax.lax.broadcast(a, [problem.num_scenarios]), first))

    def duals(parts: Fields) -> Fields:
        names = sorted({name.rpartition(".")[0] for name in parts.keys() - limits})
        return stacked(parts, names) | {name: parts[name] for name in limits}

    found = {
        "x": policy(fields["x"]),
        "w": deferring(prices, fields["w"]),
        "duals": deferring(duals, fields["duals"]),
    }
    if "_evidence" in fields:
        found["_evidence"] = fields["_evidence"].restored(duals, policy)
    return found
