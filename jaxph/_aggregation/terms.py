"""The sizes of the decisions' terms in a function's results, by which each scenario's rows are measured."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxph._check.programs import TERMS, sample
from jaxph._lowering.traced import Key, TracedProblem
from jaxph._tracing.evaluation import aligned
from jaxph._tracing.program import Traced

_FLOOR = 1e-2  # the share of its unit that is added to a decision's size, for rows whose terms are all zero


def decision_sizes(policy: dict[Key, Any], units: dict[Key, Any]) -> dict[Key, Any]:
    """Each decision's absolute value, plus a share of its unit.

    A unit counts only up to the scenario's largest decision, since huge data in other scenarios inflate it.
    """
    sizes = {key: abs(decision) for key, decision in policy.items()}
    largest: Any = np.zeros(1)
    for stage in (0, 1):
        keys = [key for key in sizes if key[1] == stage]
        for key in keys:
            largest = np.maximum(largest, sizes[key].max(tuple(range(1, sizes[key].ndim)), initial=0.0))
        for key in keys:
            sizes[key] = sizes[key] + _FLOOR * np.minimum(*aligned([units[key], largest]))
    return sizes


def terms_of(function: Traced, problem: TracedProblem, policy: dict[Key, Any], sizes: dict[Key, Any]) -> Any:
    """The size of the terms in each result, by scenario, if the decisions have these `sizes`."""
    x = [np.stack(np.broadcast_arrays(sizes[key], policy[key]), axis=1) for key, _ in problem.variables]
    found = sample(function, x, problem.data["scenarios"], problem._params, share=0.0)
    count = len(problem.probabilities)
    return jax.tree.map(lambda part: np.broadcast_to(part[:, TERMS], (count, *part.shape[2:])), found)
