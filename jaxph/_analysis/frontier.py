"""The trade between the mean and the risk."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.struct import as_count, as_numbers, require
from jaxph._run.solve import solve
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Solution
from jaxph.risk import Expectation

_NUDGE = 1e-3


class Frontier(NamedTuple):
    """Point `k` optimises `(1 - weights[k]) * mean + weights[k] * risk`, in the problem's own sense.

    Attributes:
        weights: On the risk, one for each point.
        mean: Each point's expected cost, or reward.
        risk: Each point's value under the problem's measure.
        solutions: Each point's `Solution`.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples, risk
        >>> points = jaxph.frontier(examples.farmer().replace(risk=risk.WorstCase()), 3)
        >>> points.weights.round(3).tolist(), len(points.solutions)
        ([0.001, 0.5, 0.999], 3)
    """

    weights: np.ndarray
    mean: np.ndarray
    risk: np.ndarray
    solutions: list[Solution]


def frontier(problem: Problem, weights: Any = 11, **options: Any) -> Frontier:
    """The efficient frontier of the expectation against `problem.risk`.

    Each solve starts from the one before.

    Args:
        problem: Its measure is the risk.
        weights: On the risk, each in [0, 1]; or how many to spread from 0.001 to 0.999. At exactly 0
            or 1 one of the two goals is ignored, so the point need not be efficient.
        options: For `solve`.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples, risk
        >>> points = jaxph.frontier(examples.farmer().replace(risk=risk.WorstCase()), 3)
        >>> points.mean[0].round().item(), points.risk[-1].round().item()
        (-108390.0, -59950.0)
    """
    if np.ndim(weights) == 0:
        weights = np.linspace(_NUDGE, 1 - _NUDGE, as_count(weights, "weights, as a number of points,"))
    weights = as_numbers(weights, "weights").ravel()
    require((weights >= 0) & (weights <= 1), "weights must lie in [0, 1]", weights)
    sign, solutions = -1 if problem.maximize else 1, []
    start = options.pop("warm_start", None)
    for weight in weights:
        blend = (1 - weight) * Expectation() + weight * problem.risk
        start = solve(problem._with(risk=blend), warm_start=start, **options)
        solutions.append(start)
    mean, risk = (
        sign * np.array([measure(sign * s.costs, s.probabilities, tree=problem.tree) for s in solutions])
        for measure in (Expectation(), problem.risk)
    )
    return Frontier(weights, mean, risk, solutions)
