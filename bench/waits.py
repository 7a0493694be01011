"""The whole wait in a fresh process with no cache: from stating the model to reading its value."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from comparing import Row
from isolate import Result, measure, release, timed

_SOLVERS = ("PIQP", "CLARABEL", "HIGHS")  # the last that finishes gives the true value
_PATIENCE = 3.0  # seconds that a solver gets, even if another has finished sooner


def _import_jaxph() -> Any:
    """Neither side's imports are timed, nor the start of JAX's runtime."""
    import jax

    import jaxph

    jax.devices()
    return jaxph


def _by_jaxph(name: str, size: int, calls: int = 1, *options: Any) -> Result:
    """Later calls have new numbers. A model with `options` takes the interior-point method."""
    jaxph, results = _import_jaxph(), []
    import everyday

    solver = [jaxph.InteriorPoint()] if options else []
    for seed in range(calls):
        results.append(result := {})
        with timed(result):
            problem = everyday.problem_of(getattr(everyday, name), size, seed, *options)
            solution = jaxph.solve(problem, *solver)
            result["value"] = float(solution.value)
        result["status"] = solution.status.name.lower()
    return results[0] | {"later": min((result["seconds"] for result in results[1:]), default=None)}


def by_cvxpy(name: str, size: int, solver: str, *options: Any) -> Result:
    _import_jaxph()
    import cvxpy as cp
    import everyday

    twins, result = getattr(everyday, name)(size, np.random.default_rng(0), *options), {}
    try:
        with timed(result):
            problem = twins.reference()
            problem.solve(solver=solver)
    except cp.SolverError:
        return {"status": "failed"}
    return result | {"value": problem.value, "status": problem.status, "solver": solver}


def row_of(problem: str, own: Result, name: str, peer: Result, old: Result | None = None) -> Row:
    """jaxph beside a peer and, if it was run, beside the `old` release."""

    def seconds(result: Result) -> Any:
        timed = result.get("status", "optimal") in ("optimal", "stopped")
        return result.get("first_call", result.get("seconds")) if timed else result["status"]

    def ratio(other: Result) -> float | None:
        known = own.get("status") != "stopped" and str not in (type(seconds(own)), type(seconds(other)))
        return seconds(other) / seconds(own) if known else None

    row = {
        "problem": problem,
        "jaxph s": seconds(own),
        "error": abs(own["value"] / peer["value"] - 1) if "value" in own and "value" in peer else None,
        "peer": name,
        "peer s": seconds(peer),
        "ratio": ratio(peer),
        "at least": peer.get("status") == "stopped",
    }
    return row if old is None else row | {"release s": seconds(old), "ratio to the release": ratio(old)}


def _fastest(peers: list[Result]) -> tuple[str, Result]:
    """The name and result of cvxpy's fastest solver, with the value of its most exact one."""
    finished = [peer for peer in peers if peer["status"] == "optimal"]
    if not finished:
        return "cvxpy", peers[-1]
    fastest = min(finished, key=lambda peer: peer["seconds"])
    return f"cvxpy, {fastest['solver']}", fastest | {"value": finished[-1]["value"]}


def ordinary(limit: float, source: str | None, scale: int = 0, calls: int = 1) -> Iterator[Row]:
    """A row for each ordinary model, and their geometric mean. `source` is the folder of the release."""
    import everyday

    rows = []
    for model, sizes in everyday.SIZES.items():
        given, peers, wait = (model.__name__, sizes[scale]), [], limit
        own = measure(_by_jaxph, *given, calls, limit=limit)
        old = source and measure(_by_jaxph, *given, limit=limit, source=source)
        for solver in ("CLARABEL",) if model in everyday.CURVED else _SOLVERS:
            peers.append(peer := measure(by_cvxpy, *given, solver, limit=wait))
            wait = min(wait, max(peer["seconds"], _PATIENCE)) if peer["status"] == "optimal" else wait
        rows.append(row_of(f"{model.__name__}, {sizes[scale]:,}", own, *_fastest(peers), old))
        yield rows[-1] | ({"later s": own.get("later")} if calls > 1 else {})
    ratios = {key: np.array([row[key] for row in rows], float) for key in rows[0] if "ratio" in key}
    means = {key: np.exp(np.log(numbers).mean()) for key, numbers in ratios.items()}
    yield {"problem": "geometric mean", "peer": "cvxpy", "at least": False, **means}


def waits(limit: float) -> Iterator[Row]:
    """Ordinary models beside cvxpy's whole call, and beside the release. "Later" is with new numbers."""
    with release() as source:
        yield from ordinary(limit, source, calls=3)


def larger_models(limit: float) -> Iterator[Row]:
    """The same with ten times the scenarios."""
    return ordinary(limit, None, scale=1)


def wind(limit: float, source: str, size: int, periods: int) -> Iterator[Row]:
    title, given = f"wind_bidding, {size:,} x {periods}", ("wind_bidding", size)
    own = measure(_by_jaxph, *given, 1, periods, limit=limit)
    old = measure(_by_jaxph, *given, 1, periods, limit=limit, source=source)
    yield row_of(title, own, "restated by hand", measure(_by_jaxph, *given, 1, periods, True), old)
    yield row_of(title, own, "cvxpy, PIQP", measure(by_cvxpy, *given, "PIQP", periods, limit=limit), old)


def as_typed(limit: float) -> Iterator[Row]:
    """`wind_bidding` with `cumsum` and `maximum`, beside the same stated sparsely, and beside PIQP."""
    with release() as source:
        yield from wind(limit, source, 200, 96)
        yield from wind(limit, source, 2000, 24)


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
        yield row_of(case, measure(_portfolios_by_jaxph, case), *_fastest(peers))
