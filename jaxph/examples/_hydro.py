"""Hydro-thermal scheduling: spend water now, or keep it for a dry spell. The figures are made up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxph import risk, sets, trees
from jaxph._stages.law import Stage
from jaxph._stages.problem import multistage
from jaxph._stages.unrolled import unroll
from jaxph._statement.constraints import eq, geq
from jaxph._statement.problem import Problem, Variable

_DEMAND, _RESERVOIR, _START, _TURBINE = 150.0, 200.0, 120.0, 130.0
_PRICES = np.array([20.0, 50.0, 300.0])  # a cheap plant, a dear one, and unmet demand
_CAPACITIES = np.array([50.0, 40.0, np.inf])
_WATER_VALUE = 25.0  # of what is left at the end


def _stage(x: Any, stored: Any, inflow: Any, t: Any) -> Stage:
    rows = {
        "water": geq(stored + inflow, x["stored"] + x["release"]),  # the rest is spilled
        "demand": eq(x["release"] + x["thermal"].sum(), _DEMAND),
    }
    return Stage(jnp.dot(_PRICES, x["thermal"]), x["stored"], rows)


def hydro(branching: Sequence[int] = (3, 3, 3)) -> Problem:
    """One reservoir and two plants, with `branching[t]` possible inflows after stage `t`; mean-CVaR.

    Each stage's variables and constraints have names of their own: "stored0", "stored1" and so on.

    Args:
        branching: How many inflows may follow each stage.

    Examples:
        >>> from jaxph import examples
        >>> examples.hydro([2, 3]).tree
        ScenarioTree(6 scenarios, nodes per stage [1, 2, 6])
    """
    data = trees.from_outcomes([10 + 140 * (np.arange(count) + 0.5) / count for count in branching])
    problem = multistage(
        _stage,
        variables={
            "stored": Variable(domain=sets.Box(0, _RESERVOIR)),
            "release": Variable(domain=sets.Box(0, _TURBINE)),
            "thermal": Variable(3, domain=sets.Box(0, _CAPACITIES)),
        },
        initial_state=_START,
        terminal=lambda stored: -_WATER_VALUE * stored,
        risk=0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.9),
        **data._asdict(),
    )
    return unroll(problem, naming="{}{}")
