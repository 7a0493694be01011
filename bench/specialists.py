"""The methods that a specialist would write for one kind of problem, on HiGHS and Clarabel."""

from __future__ import annotations

from typing import Any

import instances
import numpy as np
from isolate import Result, timed
from scipy import sparse

_LEVEL = 0.3  # of the gap, by which the level lies under the best value


def _quiet_highs() -> Any:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    return highs


def _nearest(centre: np.ndarray, equal: Any, under: Any) -> np.ndarray | None:
    """The projection of `centre` on `A x = b` and `G x <= h`, each given as a pair."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrix = sparse.vstack([sparse.csr_matrix(equal[0]), sparse.csr_matrix(under[0])], format="csc")
    cones = [clarabel.ZeroConeT(len(equal[1])), clarabel.NonnegativeConeT(len(under[1]))]
    eye, sides = sparse.eye(len(centre), format="csc"), np.append(equal[1], under[1])
    found = clarabel.DefaultSolver(eye, -centre, matrix, sides, cones, settings).solve()
    return np.array(found.x) if "Solved" in str(found.status) else None


def level(days: int, assets: int, tol: float) -> Result:
    """Minimum CVaR by cutting planes with a level set (Künzi-Bay and Mayer, 2006; Fábián, 2008). The best of three."""
    data, results = np.ascontiguousarray(instances.returns(days, assets)), []
    for _ in range(3):
        results.append(result := {})
        with timed(result):
            result["value"] = _minimise_cvar(data, tol)
        if result["seconds"] > 3:
            break
    return min(results, key=lambda own: own["seconds"]) | {"status": "optimal"}


def _minimise_cvar(data: np.ndarray, tol: float) -> float:
    (count, size), tail = data.shape, (1 - instances.ALPHA) * len(data)
    whole, master, every = int(tail), _quiet_highs(), np.arange(size + 1, dtype=np.int32)
    master.addVars(size + 1, np.append(np.zeros(size), -np.inf), np.full(size + 1, np.inf))
    master.changeColCost(size, 1.0)
    master.addRow(1, 1, size, every[:-1], np.ones(size))
    x = best = np.full(size, 1 / size)
    upper, cuts = np.inf, []
    while True:
        worst = np.argpartition(data @ x, whole)[: whole + 1]
        cuts.append(-100 * (data[worst[:-1]].sum(axis=0) + (tail - whole) * data[worst[-1]]) / tail)
        if cuts[-1] @ x < upper:
            upper, best = cuts[-1] @ x, x
        master.addRow(-np.inf, 0, size + 1, every, np.append(cuts[-1], -1))
        master.run()
        gap = upper - master.getObjectiveValue()
        if gap <= tol * abs(upper):
            return upper / 100
        under = np.vstack([cuts, -np.eye(size)]), np.append(np.full(len(cuts), upper - _LEVEL * gap), np.zeros(size))
        x = _nearest(best, (np.ones((1, size)), [1.0]), under)
        x = np.array(master.getSolution().col_value[:-1]) if x is None else np.maximum(x, 0) / np.maximum(x, 0).sum()
