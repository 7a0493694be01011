"""The whole wait in a fresh process with no cache: from stating the model to reading its value."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from isolate import Result, measure, timed
from releases import Row, release

_RELEASE = "06f7eab"
_SOLVERS = ("CLARABEL", "HIGHS")


def _import_jaxph(source: str | None = None) -> Any:
    """Neither side's imports are timed, nor the start of JAX's runtime."""
    if source is not None:
        sys.path.insert(0, source)
    import jax

    import jaxph

    jax.devices()
    return jaxph


def _by_jaxph(source: str | None, name: str, size: int) -> Result:
    jaxph, result = _import_jaxph(source), {}
    import everyday

    for seed, key in enumerate(("seconds", "second", "third")):
        with timed(result, key):
            solution = jaxph.solve(everyday.problem_of(getattr(everyday, name), size, seed))
            value = float(solution.value)
        result.setdefault("value", value)
        result.setdefault("status", solution.status.name.lower())
    return result | {"later": min(result["second"], result["third"])}


def _by_cvxpy(name: str, size: int, solver: str) -> Result:
    _import_jaxph()
    import everyday

    twins, result = getattr(everyday, name)(size, np.random.default_rng(0)), {}
    with timed(result):
        problem = twins.reference()
        problem.solve(solver=solver)
    return result | {"value": problem.value, "status": problem.status, "solver": solver}


def _row(problem: str, own: Result, peers: list[Result]) -> Row:
    finished = [peer for peer in peers if peer["status"] == "optimal"]
    fastest, truth = min(finished, key=lambda peer: peer["seconds"]), finished[-1]["value"]
    return {
        "problem": problem,
        "jaxph s": own["seconds"] if own["status"] == "optimal" else own["status"],
        "error": abs(own["value"] / truth - 1),
        "peer": f"cvxpy, {fastest['solver']}",
        "peer s": fastest["seconds"],
        "ratio": fastest["seconds"] / own["seconds"],
        "at least": False,
    }


def waits(limit: float) -> Iterator[Row]:
    """Ordinary models beside cvxpy's whole call, and beside release 06f7eab. "Later" is with new numbers."""
    import everyday

    rows = []
    with release(_RELEASE) as source:
        for model, (size, _) in everyday.SIZES.items():
            name, solvers = model.__name__, _SOLVERS[: 1 if model in everyday.CURVED else 2]
            own, old = (measure(_by_jaxph, where, name, size, limit=limit) for where in (None, source))
            peers = [measure(_by_cvxpy, name, size, solver, limit=min(limit, 5)) for solver in solvers]
            ratios = {
                "later s": own["later"],
                "ratio to the release": old["seconds"] / own["seconds"],
                "later ratio to the release": old["later"] / own["later"],
            }
            rows.append(_row(name, own, peers) | ratios)
            yield rows[-1]
    means = {key: np.exp(np.mean([np.log(row[key]) for row in rows])) for key in rows[0] if "ratio" in key}
    yield {"problem": "geometric mean", **means, "peer": "cvxpy", "at least": False}


def _windows() -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    returns = 0.008 * rng.standard_t(5, (750, 1)) + 0.01 * rng.standard_t(5, (750, 12)) + 4e-4
    return [returns[: 500 + 21 * month, : 9 + month // 3] for month in range(12)]


def _book() -> np.ndarray:
    return 0.02 * np.random.default_rng(0).standard_t(4, (30, 400))


def _portfolios_by_jaxph(case: str) -> Result:
    jaxph, result, windows, book = _import_jaxph(), {}, _windows(), _book()

    def window(returns: np.ndarray) -> Any:
        weights = jaxph.Variable(returns.shape[1], domain=jaxph.sets.Simplex())
        return jaxph.Problem(
            cost=lambda x, r: -r @ x, variables=weights, scenarios=returns, risk=jaxph.risk.CVaR(0.95)
        )

    def long_short() -> Any:
        return jaxph.Problem(
            cost=lambda x, r: 5e-4 * abs(x).sum() - r @ x,
            constraints=lambda x, r: {"gross": jaxph.leq(abs(x).sum(), 3)},
            variables=jaxph.Variable(400, domain=jaxph.sets.Budget(-0.05, 0.05, 0)),
            scenarios=book,
            risk=jaxph.risk.CVaR(0.9),
        )

    with timed(result):
        solutions = list(map(jaxph.solve, map(window, windows) if case == "backtest" else [long_short()]))
        value = sum(float(solution.value) for solution in solutions)
    solved = all(solution.converged for solution in solutions)
    return result | {"value": value, "status": "optimal" if solved else "unsolved"}


def _portfolios_by_cvxpy(case: str, solver: str) -> Result:
    import cvxpy as cp

    result, windows, book = {}, _windows(), _book()

    def tail(losses: Any, alpha: float) -> Any:
        level = cp.Variable()
        return level + cp.sum(cp.pos(losses - level)) / (losses.size * (1 - alpha))

    def window(returns: np.ndarray) -> Any:
        x = cp.Variable(returns.shape[1], nonneg=True)
        return cp.Problem(cp.Minimize(tail(-returns @ x, 0.95)), [cp.sum(x) == 1])

    def long_short() -> Any:
        x = cp.Variable(400, bounds=[-0.05, 0.05])
        rows = [cp.sum(x) == 0, cp.norm1(x) <= 3]
        return cp.Problem(cp.Minimize(5e-4 * cp.norm1(x) + tail(-book @ x, 0.9)), rows)

    with timed(result):
        problems = map(window, windows) if case == "backtest" else [long_short()]
        value = sum(problem.solve(solver=solver) for problem in problems)
    return result | {"value": value, "status": "optimal", "solver": solver}


def small_portfolios(limit: float) -> Iterator[Row]:
    """Twelve minimum-CVaR portfolios on a growing window, and a long-short book of 400 assets on 30 days."""
    for case in ("backtest", "400 assets"):
        peers = [measure(_portfolios_by_cvxpy, case, solver, limit=limit) for solver in _SOLVERS]
        yield _row(case, measure(_portfolios_by_jaxph, case), peers)
