"""Hydro-thermal scheduling: spend water now, or keep it for a dry spell. The figures are made up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxph import risk, sets, trees
from jaxph._statement.constraints import eq, geq
from jaxph._statement.problem import Problem, Variable

_DEMAND, _RESERVOIR, _START, _TURBINE = 150.0, 200.0, 120.0, 130.0
_PRICES = np.array([20.0, 50.0, 300.0])  # a cheap plant, a dear one, and unmet demand
_CAPACITIES = np.array([50.0, 40.0, np.inf])
_WATER_VALUE = 25.0  # of what is left at the end


def _cost(x: Any, inflows: Any) -> Any:
    last = len(inflows)
    return (
        sum(jnp.dot(_PRICES, x[f"thermal{t}"]) for t in range(last + 1)) - _WATER_VALUE * x[f"stored{last}"]
    )


def _constraints(x: Any, inflows: Any) -> Any:
    rows = {}
    for t in range(len(inflows) + 1):
        water = x[f"stored{t - 1}"] + inflows[t - 1] if t else _START
        rows[f"water{t}"] = geq(water, x[f"stored{t}"] + x[f"release{t}"])  # the rest is spilled
        rows[f"demand{t}"] = eq(x[f"release{t}"] + x[f"thermal{t}"].sum(), _DEMAND)
    return rows


def hydro(branching: Sequence[int] = (3, 3, 3)) -> Problem:
    """One reservoir and two plants, with `branching[t]` possible inflows after stage `t`; mean-CVaR."""
    data = trees.from_outcomes([10 + 140 * (np.arange(count) + 0.5) / count for count in branching])
    variables = {}
    for t in range(len(branching) + 1):
        variables[f"stored{t}"] = Variable(stage=t, domain=sets.Box(0, _RESERVOIR))
        variables[f"release{t}"] = Variable(stage=t, domain=sets.Box(0, _TURBINE))
        variables[f"thermal{t}"] = Variable(3, stage=t, domain=sets.Box(0, _CAPACITIES))
    measure = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.9)
    return Problem(cost=_cost, constraints=_constraints, variables=variables, risk=measure, **data._asdict())
