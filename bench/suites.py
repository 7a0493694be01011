"""What is compared with what. Each suite yields rows of a table."""

from __future__ import annotations

import itertools
import json
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import instances
import numpy as np
import ours
import peers
import specialists
from by_hedging import choice, hedging_alone, hedging_as_typed, hedging_sampled
from checking import check
from comparing import Row, compare, extensive, jaxph, patience
from device import device
from integers import integers, integers_large
from isolate import measure
from layers import training
from multistage import depth, large_smps, power_grid, simulation, trees
from quick import quick
from stepping import stepping
from variants import compilation, layouts, variants
from waits import as_typed, larger_models, small_portfolios, waits


def portfolio(limit: float) -> Iterator[Row]:
    """Minimum CVaR(0.95), long only."""
    for name, size in (("S&P 500, 8,312 x 20", (0, 20)), ("100,000 x 100", (100_000, 100))):
        own = jaxph(instances.portfolio, *size)
        highs = {"HiGHS, dual LP": measure(peers.highs_dual, *size, limit=limit)}
        clarabel = measure(peers.clarabel_portfolio, *size, limit=patience(own, limit, 110))
        yield from compare(name, own, highs | {"Clarabel": clarabel})
        yield from compare(f"{name}, tol 1e-6", jaxph(instances.portfolio, *size, tol=1e-6), highs)
        yield from compare(f"{name}, float32", jaxph(instances.portfolio, *size, x64=False), highs)
    for days in (100, 1000, 3000):
        highs = {"HiGHS, dual LP": measure(peers.highs_dual, days, 20, limit=limit)}
        yield from compare(f"{days:,} x 20", jaxph(instances.portfolio, days, 20), highs)


def cuts(limit: float) -> Iterator[Row]:
    """Minimum CVaR(0.95) beside the level method, at the same tolerance. Errors are against that at 1e-6."""
    kinds = {"five factors": instances.returns, "one factor": instances.market_returns}
    cases = (((8000, 20), [1e-6]), ((100_000, 100), [1e-6]), ((1_000_000, 50), [1e-6, 1e-4]))
    for (size, tolerances), (kind, make) in itertools.product(cases, kinds.items()):
        with tempfile.TemporaryDirectory() as folder:
            measure(ours.save_returns, make, *size, path := f"{folder}/returns.npy")
            levels = {tol: measure(specialists.level, path, tol, limit=limit) for tol in tolerances}
            for tol, peer in levels.items():
                own = measure(ours.minimum_cvar, path, tol)
                own["error"] = abs(own["value"] / levels[1e-6].get("value", np.nan) - 1)
                title = f"{size[0]:,} x {size[1]}, {kind}, tol {tol:.0e}"
                for row in compare(title, own, {"level method": peer}):
                    yield row | {"memory over data": own["memory"]}


def _sampled() -> Iterator[tuple[str, tuple[str, int, str]]]:
    for name, count in {"lands3": 50_000, "20term": 1000, "storm": 1000, "ssn": 500}.items():
        for key in ("expected", "mix") if instances.smps_folder() else ():
            yield f"{name}, {count:,}, {key}", (name, count, instances.RISKS[key])


def decomposition(limit: float) -> Iterator[Row]:
    """Sampled two-stage programs beside the L-shaped method, under the mean and 0.5 E + 0.5 CVaR(0.9).

    jaxph's error is against the cost of its first-stage decision, with each recourse solved by HiGHS.
    """
    for title, args in _sampled():
        own = jaxph(instances.smps, *args)
        own["error"] = abs(
            own["value"] / measure(specialists.value_of, *args, own["first stage"])["value"] - 1
        )
        peer = measure(specialists.l_shaped, *args, 1e-4, limit=limit)
        yield from compare(title, own, {"L-shaped": peer})


def recourse(limit: float) -> Iterator[Row]:
    """The same beside solvers of the extensive form."""
    for title, args in _sampled():
        own = jaxph(instances.smps, *args)
        yield from extensive(title, own, limit, instances.smps, *args, mpax=args[2] == "mean")


def bundles(limit: float) -> Iterator[Row]:
    """One subproblem per scenario. The textbook solver gets the best of three values of r."""
    own = jaxph(instances.farmer, 1000, bundle_size=1)
    with tempfile.TemporaryDirectory() as folder:
        measure(ours.export, instances.farmer, (1000,), f"{folder}/farmer.mps")
        others = {"HiGHS": measure(peers.highs, f"{folder}/farmer.mps", limit=limit)}
    others["mpi-sppy"] = measure(peers.mpi_sppy, 1000, limit=patience(own, limit, 200))
    yield from compare("farmer, 1,000", own, others)
    size = (20_000, 50)
    own = jaxph(instances.portfolio, *size, bundle_size=1)
    runs = {
        r: jaxph(instances.portfolio, *size, textbook=r, once=True, compile_first=True, time_limit=limit / 6)
        for r in (0.3, 3, 30)
    }
    r = min(runs, key=lambda r: runs[r]["gap"])
    others = {f"textbook, r = {r}": runs[r], "HiGHS, dual LP": measure(peers.highs_dual, *size, limit=limit)}
    yield from compare("portfolio, 20,000 x 50", own, others)


def measures(limit: float) -> Iterator[Row]:
    """Other measures at 100,000 x 50, beside jaxph's own plain CVaR."""
    size = (100_000, 50)
    plain = jaxph(instances.portfolio, *size)
    del plain["value"]  # of another problem
    cases = {
        "spectral": jaxph(instances.portfolio, *size, "spectral(exponential(10), levels=10)"),
        "evar": jaxph(instances.portfolio, *size, "evar(0.95)"),
        "limit": jaxph(instances.limited_portfolio, *size),
    }
    for name, own in cases.items():
        others = {"Clarabel": measure(peers.clarabel_portfolio, *size, name, limit=patience(own, limit))}
        if name == "limit":
            others["CVQP"] = measure(peers.cvqp, *size, limit=patience(own, limit, 30))
        yield from compare(name, own, others | {"plain CVaR": plain})


def ambiguity(limit: float) -> Iterator[Row]:
    """ChiSquared at 100,000 x 50, beside jaxph's own plain CVaR."""
    plain = jaxph(instances.portfolio, 100_000, 50)
    del plain["value"]  # of another problem
    for risk in ("chisquared(0.1)", "chisquared(10)"):
        yield from compare(risk, jaxph(instances.portfolio, 100_000, 50, risk), {"plain CVaR": plain})


def converted(limit: float) -> Iterator[Row]:
    """Models from cvxpy, beside the same written by hand."""
    for make, args in ((instances.portfolio, (100_000, 50)), (instances.farmer, (10_000,))):
        own = jaxph(instances.converted, make.__name__, args[0])
        yield from compare(f"{make.__name__}, {args[0]:,}", own, {"by hand": jaxph(make, *args)})


def gradients(limit: float) -> Iterator[Row]:
    """A CVaR decision with a ridge term, and the gradient of a loss on it. Errors are the gradient's."""
    truth = measure(peers.true_gradient, 1000, 20)["gradient"]
    for batch in (1, 64):
        own, peer = (
            measure(ours.layer, 1000, 20, batch, 1e-6),
            measure(peers.cvxpylayers, 1000, 20, batch, limit=limit),
        )
        for result in (own, peer):
            if "gradient" in result:
                result["error"] = np.abs(result["gradient"][0] - truth).max() / np.abs(truth).max()
        yield from compare(f"1,000 x 20, batch of {batch}", own, {"cvxpylayers": peer})
    both = measure(ours.layer, 100_000, 50, 1, 1e-6)
    backward = both | {"seconds": max(both["seconds"] - both["forward"], 1e-3)}
    yield from compare(
        "100,000 x 50, backward pass",
        backward,
        {"its forward solve": {"status": "optimal", "seconds": both["forward"]}},
    )


def scaling(limit: float) -> Iterator[Row]:
    """Growth with the number of scenarios. Set-up is generating or reading the data."""
    cases = [
        ("portfolio, 50 assets", days, instances.portfolio, (days, 50)) for days in (10**4, 10**5, 10**6)
    ]
    if instances.smps_folder():
        cases += [("lands3", count, instances.smps, ("lands3", count, "mean")) for count in (10**4, 10**5)]
    for name, count, make, args in cases:
        own = jaxph(make, *args)
        times = {
            "set-up s": own["setup"],
            "solve s": own["seconds"],
            "compilation s": own["first_call"] - own["seconds"],
        }
        yield {
            "problem": name,
            "scenarios": f"{count:,}",
            "status": own["status"],
            **times,
            "peak GB": own["peak_gb"],
        }
    yield {
        "problem": "the README's program, from starting Python",
        "solve s": measure(ours.readme)["seconds"],
    }


def loops(limit: float) -> Iterator[Row]:
    """The time of one gradient step over the time to stream its arrays once."""
    cases = [("portfolio, 100,000 x 100", instances.portfolio, (100_000, 100))]
    if instances.smps_folder():
        cases += [
            (f"{name}, {n:,}", instances.smps, (name, n, "mean"))
            for name, n in (("lands3", 50_000), ("20term", 1000))
        ]
    for name, make, args in cases:
        own = measure(ours.hot_loop, make, args)
        times = {"step ms": 1e3 * own["seconds"], "stream ms": 1e3 * own["stream"]}
        yield {
            "problem": name,
            **times,
            "distance": own["seconds"] / own["stream"],
            "cores busy": own["cores"],
        }


def smps(limit: float) -> Iterator[Row]:
    """The public problems at tol 1e-5, two at a time: seconds with compilation, and error."""
    index = json.loads(instances.OPTIMA.read_text()) if instances.smps_folder() else {}

    def row(name: str) -> Row:
        found: Row = {"problem": name}
        for key, risk in instances.RISKS.items():
            own = jaxph(instances.smps, name, None, risk, tol=1e-5, once=True, time_limit=120)
            found[f"{key} s"] = own["seconds"] + own["setup"] if own["status"] == "optimal" else own["status"]
            found[f"{key} error"] = abs(own["value"] / index[name][f"opt_{key}"] - 1)
        return found

    with ThreadPoolExecutor(2) as pool:
        yield from pool.map(row, [name for name, entry in index.items() if entry["opt_expected"] is not None])


SUITES = {
    suite.__name__: suite
    for suite in (
        quick,
        waits,
        as_typed,
        hedging_as_typed,
        hedging_alone,
        hedging_sampled,
        choice,
        small_portfolios,
        larger_models,
        cuts,
        integers,
        integers_large,
        portfolio,
        decomposition,
        recourse,
        power_grid,
        trees,
        depth,
        simulation,
        large_smps,
        converted,
        ambiguity,
        bundles,
        stepping,
        variants,
        compilation,
        layouts,
        check,
        measures,
        training,
        gradients,
        scaling,
        loops,
        device,
        smps,
    )
}
