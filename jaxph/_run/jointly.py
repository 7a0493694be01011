"""Many separate problems in one interior-point solve, which minimises the mean of their objectives.

No objective is below its optimum, so none is off by more than their number times the error of the mean.
The tolerance is divided by that number, which suits all but the objectives that are far below the mean.
"""

from __future__ import annotations

import time
from typing import Any

import jax
import numpy as np

from jaxph._base.struct import float_dtype
from jaxph._lowering.traced import trace_problem
from jaxph._run.by_interior_point import if_suitable
from jaxph._run.monitor import Watch
from jaxph._run.options import InteriorPoint
from jaxph._run.request import Request
from jaxph._run.solve import MOST_ITERATIONS, checked_limits
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Solution

_PROMISED = 10  # times the tolerance
_FINEST, _ROUNDINGS = 1e-10, 30  # the least tolerance, and the same in roundings


def _precision(problem: Problem) -> np.dtype:
    """A penalty on a risk constraint magnifies the rounding of float32 beyond the tolerance."""
    return np.dtype(np.float64) if problem.risk_constraints else float_dtype()


def most_joined(problem: Problem, tol: Any) -> int:
    """How many problems like this one a solve can take, before its tolerance is out of reach."""
    finest = max(_FINEST, _ROUNDINGS * float(np.finfo(_precision(problem)).eps))
    return max(int(checked_limits(tol, 1).tol / finest), 1)


def solve_jointly(problem: Problem, count: int, options: dict[str, Any]) -> Solution | None:
    """With the `options` of `solve`, and no warning. `None` if the method may not or cannot take it."""
    solver = options.get("solver", InteriorPoint())
    if problem._integers or not (isinstance(solver, InteriorPoint) or getattr(solver, "_is_default", False)):
        return None
    tol, traced = checked_limits(options.get("tol"), 1).tol / count, trace_problem(problem, any_set=True)
    with jax.enable_x64(_precision(problem) == np.float64):
        limits = checked_limits(tol, options.get("max_iterations", MOST_ITERATIONS))
        unwatched = Watch(False, False, None, None, None, 0)
        request = Request(limits, unwatched, options.get("mesh"), None, {}, time.monotonic(), traced)
        answer = if_suitable(problem, request, choosing=False)
    return answer and answer.solution


def within_tolerance(solution: Solution, firsts: np.ndarray, tol: Any) -> np.ndarray:
    """Which problems the gap of an optimal solve vouches for, each relative to its own mean absolute cost.

    `firsts` has the first scenario of each.
    """
    weighted = np.asarray(solution.probabilities, np.float64) * abs(np.asarray(solution.costs))
    sizes, gap = np.add.reduceat(np.nan_to_num(weighted), firsts), float(solution.gap)
    error = gap and max(gap, _FINEST) * max(sizes.sum(), abs(float(solution.value)))
    return error <= _PROMISED * checked_limits(tol, 1).tol * sizes
