"""Progressive hedging alone on ordinary models, and the default's choice between the two methods."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from typing import Any

import instances
import numpy as np
import specialists
from comparing import Row
from isolate import Result, measure, release, timed
from waits import by_cvxpy, row_of

_TOL = 1e-4


def _model(name: str, size: int, *options: Any) -> Any:
    import everyday

    return everyday.problem_of(getattr(everyday, name), size, 0, *options)


def _wait(method: str, tol: float, make: Callable[..., Any], *args: Any) -> Result:
    """The first call by "hedging", which may not hand over, by "interior", or by the "default"."""
    import jax

    import jaxph

    solvers = {"hedging": jaxph.ProgressiveHedging(bundle_size=10**9), "interior": jaxph.InteriorPoint()}
    if method == "hedging":
        importlib.import_module("jaxph._run.solve").if_suitable = lambda *_, **__: None
    problem, result = make(*args), {}
    jax.devices()
    with timed(result):
        solution = jaxph.solve(problem, solvers.get(method, jaxph.ProgressiveHedging()), tol=tol)
        result["value"] = float(solution.value)
    return result | {
        "status": solution.status.name.lower(),
        "method": jaxph.Method(int(solution.method)).name.lower().replace("_", " "),
        "gap": "proved" if np.isfinite(solution.bound) else "estimated",
    }


def _wind_by_benders(size: int, periods: int) -> Result:
    return specialists.benders(_model("wind_bidding", size, periods, True), 0.05, _TOL)


def hedging_as_typed(limit: float) -> Iterator[Row]:
    """`wind_bidding` by progressive hedging, beside itself restated by hand, PIQP and the L-shaped method."""
    for size, periods in ((200, 24), (200, 96), (2000, 24), (20_000, 24)):
        title, given = f"wind_bidding, {size:,} x {periods}", ("wind_bidding", size, periods)
        own = measure(_wait, "hedging", _TOL, _model, *given, limit=limit)
        peers = {"restated by hand": measure(_wait, "hedging", _TOL, _model, *given, True, limit=limit)}
        if size > 2000:
            peers["cvxpy, PIQP"] = measure(by_cvxpy, *given[:2], "PIQP", periods, limit=limit)
            peers["L-shaped"] = measure(_wind_by_benders, size, periods, limit=limit)
        for name, peer in peers.items():
            yield row_of(title, own, name, peer) | {"peak GB": own.get("peak_gb")}


def hedging_alone(limit: float) -> Iterator[Row]:
    """The ordinary models by progressive hedging, beside the interior-point method."""
    import everyday

    for model, (size, _) in everyday.SIZES.items():
        own, peer = (
            measure(_wait, method, _TOL, _model, model.__name__, size, limit=limit)
            for method in ("hedging", "interior")
        )
        yield row_of(f"{model.__name__}, {size:,}", own, "interior point", peer) | {"gap": own.get("gap")}


def hedging_sampled(limit: float) -> Iterator[Row]:
    """Sampled two-stage programs by progressive hedging, beside the release."""
    with release() as source:
        for name, count in {"storm": 1000, "20term": 1000, "ssn": 500}.items():
            for key in ("expected", "mix") if instances.smps_folder() else ():
                given = _wait, "hedging", _TOL, instances.smps, name, count, instances.RISKS[key]
                own, old = measure(*given, limit=limit), measure(*given, limit=limit, source=source)
                yield row_of(f"{name}, {count:,}, {key}", own, "the release", old)


def choice(limit: float) -> Iterator[Row]:
    """The default beside the faster method, on problems near the point at which the choice changes."""
    cases = [(_model, "wind_bidding", *size) for size in ((200, 96), (2000, 24), (8000, 24))]
    cases += [(_model, "supply_chain", 2000), (_model, "power_system", 200)]
    if instances.smps_folder():
        samples = (("storm", 100), ("storm", 500), ("20term", 200), ("ssn", 200), ("lands3", 50_000))
        cases += [(instances.smps, *sample, "mean") for sample in samples]
    for case in cases:
        for tol in (_TOL, 1e-6):
            own = measure(_wait, "default", tol, *case, limit=limit)
            patience = min(limit, 1.5 * own.get("seconds", limit) + 1)
            found = {
                name: measure(_wait, name, tol, *case, limit=patience) for name in ("hedging", "interior")
            }
            name = min(
                found, key=lambda k: found[k]["seconds"] if found[k]["status"] == "optimal" else np.inf
            )
            title = f"{case[1]}, {' x '.join(f'{n:,}' for n in case[2:] if n != 'mean')}, tol {tol:.0e}"
            yield row_of(title, own, name, found[name]) | {"chosen": own.get("method")}
