"""A risk constraint, shared out among the nodes of a tree.

A limit binds the whole tree, while a later solve sees only the part below one node. So the optimal plan gives
each scenario an allowance: its planned loss, raised as far as the limit permits. If every node keeps within
the allowances of its scenarios, the limit holds on the tree.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.struct import epsilon, float_dtype
from jaxph._check.measures import measured
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Solution
from jaxph.risk import RegretMeasure, WorstCase

_PENALTY = 10  # times the price of a loss in the plan. Any factor above 1 makes it an exact penalty.
_FAR = 1000  # times the largest loss. No allowance is raised by more.
_LEAST_SPREAD = 0.01  # of the values
_HALVINGS = 60


class Allowance(NamedTuple):
    """A node keeps within it if the mean of `overrun(loss, scenario)` over its scenarios is not positive."""

    overrun: Callable[[Any, Any], Any]
    price: float  # of a positive mean
    size: float  # of the losses


def losses_of(problem: Problem, x: Any, paths: Any) -> dict[str, np.ndarray]:
    """Each risk constraint's loss, for decisions and outcomes with the path axis first."""
    params = () if problem.params is None else (problem.params,)
    return {
        name: np.asarray(jax.vmap(lambda x, xi, own=own: own.loss(x, xi, *params))(x, paths), float_dtype())
        for name, own in problem.risk_constraints.items()
    }


def allowances_of(problem: Problem, plan: Solution) -> dict[str, Allowance]:
    """The allowance of each risk constraint with a finite bound."""
    losses = losses_of(problem, plan.x, problem.scenarios)
    return {
        name: _allowance(problem, plan, name, losses[name].reshape(-1).astype(np.float64))
        for name, limit in problem.risk_constraints.items()
        if limit.bound < np.inf
    }


def _allowance(problem: Problem, plan: Solution, name: str, losses: np.ndarray) -> Allowance:
    limit, probabilities = problem.risk_constraints[name], np.asarray(problem.probabilities)
    measure, size = limit.measure._fit(problem.tree), abs(losses).max() + abs(limit.bound)

    def risk(losses: np.ndarray) -> Any:
        return measured(measure, losses, probabilities, float_dtype())

    allowed = _raised(losses, lambda own: risk(own)[0], limit.bound, size)
    costs, terms = np.asarray(plan.costs, np.float64), measure._mixture()
    # A limit that does not bind has no price, and the spreads of the costs and the losses stand in for one.
    worth = _spread(costs, probabilities) / _spread(losses, probabilities)
    price = _PENALTY * max(float(plan.duals[name]), worth)
    if not measure._separable or any(isinstance(own, WorstCase) for _, own, _ in terms):
        worst = np.arange(len(allowed)) == np.argmax(np.where(probabilities > 0, allowed, -np.inf))
        step = _spread(losses, probabilities)
        weight = (risk(allowed + step * worst)[0] - risk(allowed)[0]) / (step * probabilities @ worst)
        return Allowance(lambda loss, k: jnp.maximum(loss - jnp.asarray(allowed)[k], 0), price * weight, size)

    # With its thresholds fixed, the measure is the mean (5.6), so one's loss can offset another's.
    found = iter(risk(allowed)[1])
    thresholds = [next(found) if has_y else None for *_, has_y in terms]

    def term(loss: Any) -> Any:
        return sum(
            weight * (own.regret(loss - y) if isinstance(own, RegretMeasure) else loss)
            for (weight, own, _), y in zip(terms, thresholds, strict=True)
        )

    planned = jax.vmap(term)(jnp.asarray(allowed))
    return Allowance(lambda loss, k: term(loss) - planned[k], price, size)


def _raised(losses: np.ndarray, risk: Callable[[np.ndarray], Any], bound: float, size: float) -> np.ndarray:
    """First all losses share any slack under `bound`. Then those that have no weight rise to one level."""
    bound, rounding = max(bound, risk(losses)), 4 * epsilon() * size
    raised = losses + _largest(lambda slack: risk(losses + slack) <= bound + rounding, 0.0, _FAR * size)
    floor = _largest(
        lambda own: risk(np.maximum(raised, own)) <= bound + 2 * rounding, raised.min(), raised.max()
    )
    return np.maximum(raised, floor)


def _spread(values: np.ndarray, probabilities: np.ndarray) -> float:
    """The mean absolute deviation, kept away from zero."""
    return float(probabilities @ (abs(values - probabilities @ values) + _LEAST_SPREAD * abs(values))) or 1.0


def _largest(holds: Callable[[float], Any], low: float, high: float) -> float:
    """The largest number up to `high` for which something holds, as it does at `low`. By bisection."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
