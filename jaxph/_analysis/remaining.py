"""The problems that some paths face at one stage, stated side by side as one.

Each path's window hangs below a common root that has no cost and no constraint. The objective is the mean of
the paths' own objectives, so it is least where each of them is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._analysis.allowances import Allowance
from jaxph._base.aliases import AnyArray
from jaxph._base.nodes import nodes_of
from jaxph._base.struct import in_working_precision
from jaxph._base.tree import ScenarioTree
from jaxph._model.calls import checked_constraints
from jaxph._stages.by_node import outcomes
from jaxph._stages.law import Stage
from jaxph._stages.problem import Staged
from jaxph._stages.windows import Window
from jaxph._statement.constraints import RiskConstraint
from jaxph._statement.data import is_number_list
from jaxph._statement.labels import Labels
from jaxph._statement.problem import Variable
from jaxph.risk import Expectation, Measure, Nested, Wasserstein, WorstCase
from jaxph.sets import Box, Set

_LEAST_WEIGHT = 0.05  # of a node's cost, over its probability
OVERRUN = "(overrun)"  # a variable, for how far a path exceeds each allowance


class Present(NamedTuple):
    """Where some paths stand at stage `t`. The arrays have the path axis first."""

    t: int
    state: Any
    seen: Any  # the outcomes of the stages from 0 to `t`
    decided: dict[str, np.ndarray]  # the decisions before `t`
    windows: Sequence[Window]


class Plan(NamedTuple):
    """The optimal decisions on the whole tree, and what they allow under each risk constraint."""

    x: dict[str, Any]
    allowances: dict[str, Allowance]
    risk_weights: np.ndarray


class _Seen(NamedTuple):
    """What a node sees."""

    xi: Any
    t: AnyArray
    path: AnyArray
    scenario: AnyArray  # at a leaf, the scenario of the whole tree that it stands for


class _Conditional(Nested):
    """A nested measure of two levels: the outer over paths, the inner over a path's scenarios."""

    def _fit(self, tree: ScenarioTree, reshape: bool = True) -> Self:
        return super()._fit(ScenarioTree(tree.nodes[:, :2]), reshape)


def can_join(risk: Measure) -> bool:
    """Whether the measure can be evaluated group by group, as a joint solve needs."""
    return all(
        not isinstance(term, Wasserstein) and type(term)._value is not Measure._value
        for _, term in risk._terms()
    )


def remaining_problem(problem: Staged, now: Present, plan: Plan) -> tuple[Staged, np.ndarray]:
    """The problem, and a scenario of each path. Stage 1 has the decisions that are due."""
    count, whole = len(now.windows), nodes_of(problem.tree)
    sizes, stages = [len(window.scenarios) for window in now.windows], now.windows[0].stages
    path = np.repeat(np.arange(count, dtype=np.int32), sizes)
    scenarios = np.concatenate([window.scenarios for window in now.windows])
    nodes = whole.paths[stages.start : stages.stop, scenarios].T
    tree = ScenarioTree(np.column_stack([0 * path, nodes + path[:, None].astype(np.int64) * whole.count]))

    def joined(seen: np.ndarray, by_node: np.ndarray) -> np.ndarray:
        return np.concatenate([seen[path, -1:], by_node[nodes[:, 1:]]], axis=1)

    xi = jax.tree.map(joined, now.seen, outcomes(problem))
    indices = np.broadcast_arrays(
        np.array(stages, np.int32), path[:, None], scenarios[:, None].astype(np.int32)
    )
    allowances = plan.allowances
    variables = {name: _wrapped(variable) for name, variable in problem._variables.items()}
    if allowances:
        variables[OVERRUN] = Variable(
            len(allowances), domain=lambda _, k, *params: Box(0, jnp.where(k == 1, np.inf, 0))
        )
    stated = problem._with(
        stage=_stage(problem, now, _prices(problem, now, plan) if allowances else None),
        variables=variables,
        scenarios=_Seen(xi, *indices),
        first_outcome=_Seen(problem.first_outcome, *np.zeros(3, np.int32)),
        probabilities=np.concatenate([window.probabilities for window in now.windows]) / count,
        tree=tree,
        risk=_mean_of_risks(
            problem.risk._restricted(now.windows[0].scenarios, problem.num_scenarios, stages[:-1]),
            count,
            stages,
        ),
        risk_constraints={name: _limit(problem, now, plan, name) for name in allowances},
        _labels=Labels(),
    )
    return stated, np.cumsum(sizes) - sizes


def _mean_of_risks(risk: Measure, count: int, stages: range) -> Measure:
    """The mean over `count` paths of each one's risk."""

    def one(term: Measure) -> Measure:
        if not isinstance(term, Nested):
            return _Conditional([Expectation(), term]) if count > 1 else term
        later = term.measure if isinstance(term.measure, tuple) else [term.measure] * (len(stages) - 1)
        return Nested([Expectation(), *later])

    terms = [weight * one(term) for weight, term in risk._terms()]
    return sum(terms[1:], terms[0])


def _wrapped(variable: Variable) -> Variable:
    domain = variable.domain
    if isinstance(domain, Set):
        return variable
    return variable._with(domain=lambda seen, _, *params: domain(seen.xi, seen.t, *params))


def _take(table: Any, index: AnyArray) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], in_working_precision(table))


def _prices(problem: Staged, now: Present, plan: Plan) -> np.ndarray:
    """The penalty on each path's overruns, divided by its node's risk weight over its probability."""
    chances = np.asarray(problem.probabilities)
    weights = [plan.risk_weights[own.scenarios].sum() / chances[own.scenarios].sum() for own in now.windows]
    factors = (-1 if problem.maximize else 1) / np.clip(weights, _LEAST_WEIGHT, 1)
    return np.outer(factors, [own.price for own in plan.allowances.values()])


def _stage(problem: Staged, now: Present, prices: np.ndarray | None) -> Callable[..., Stage]:
    """The root is the problem's own stage 0, with its cost and constraints taken out."""

    def stage(x: dict[str, Any], state: Any, seen: _Seen, k: AnyArray, *params: Any) -> Stage:
        state = jax.tree.map(lambda *own: jnp.where(k == 1, *own), _take(now.state, seen.path), state)
        own = problem._like_variables({name: x[name] for name in problem._variables})
        cost, new, rows = problem.stage(own, state, seen.xi, seen.t, *params)
        if prices is not None:
            cost = cost + _take(prices, seen.path) @ x[OVERRUN]
        new = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), new, is_leaf=is_number_list)
        cost, rows = jax.tree.map(
            lambda leaf: jnp.where(k > 0, leaf, 0), (cost, checked_constraints(rows or {}))
        )
        return Stage(cost, new, rows)

    return stage


def _limit(problem: Staged, now: Present, plan: Plan, name: str) -> RiskConstraint:
    """A loss reads every stage. Those before the window are the path's, and those after it the plan's."""
    allowance = plan.allowances[name]
    end, number = now.windows[0].stages.stop, list(plan.allowances).index(name)
    past = (
        {own: leaf[:, : now.t] for own, leaf in now.decided.items()},
        jax.tree.map(lambda a: a[:, 1:], now.seen),
    )
    future = {own: leaf[:, end:] for own, leaf in plan.x.items()}
    ahead = jax.tree.map(lambda leaf: np.asarray(leaf)[:, now.t :], problem.scenarios)

    def overrun(x: dict[str, Any], seen: _Seen, *params: Any) -> Any:
        scenario = seen.scenario[-1]
        (before, outcomes), after = _take(past, seen.path[0]), _take(future, scenario)
        whole = {own: jnp.concatenate([before[own], x[own][1:], after[own]]) for own in before}
        xi = jax.tree.map(
            lambda a, b: jnp.concatenate([a.astype(b.dtype), b]), outcomes, _take(ahead, scenario)
        )
        loss = problem.risk_constraints[name].loss(problem._like_variables(whole), xi, *params)
        return allowance.overrun(loss, scenario) - x[OVERRUN][1, number] + allowance.size

    # Both sides get the losses' size, since a constraint is judged relative to its sides.
    each_mean = _Conditional([WorstCase(), Expectation()]) if len(now.windows) > 1 else Expectation()
    return RiskConstraint(each_mean, overrun, allowance.size)
