"""The suites on trees of many stages, all at tol 1e-6."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import brazil
import instances
import ours
import peers
from comparing import Row, compare, jaxph, patience
from isolate import Result, measure, timed

_PATIENCE = 4  # times jaxph's time: these solves are long, and three times faster is a clear win


def _highs(own: Result, limit: float, make: Callable[..., Any], *args: Any) -> dict[str, Result]:
    with tempfile.TemporaryDirectory() as folder:
        measure(ours.export, make, args, path := f"{folder}/extensive.mps")
        return {"HiGHS": measure(peers.highs, path, limit=patience(own, limit, _PATIENCE))}


def power_grid(limit: float) -> Iterator[Row]:
    """The Brazilian system, beside HiGHS on the node-wise LP, and nested beside the plain mix."""
    for name, tree in brazil.TREES.items() if brazil.folder() else ():
        highs = {"HiGHS": measure(peers.highs_brazil, tree, False, limit=limit)}
        for make in (brazil.staged, brazil.plain) if len(tree) < 12 else (brazil.staged,):
            yield from compare(f"{name}, {make.__name__}", jaxph(make, tree, tol=1e-6), highs)
        if name == "12 months":
            mix = jaxph(brazil.staged, tree, "mix", tol=1e-6)
            del mix["value"]  # of another problem
            others = {"HiGHS": measure(peers.highs_brazil, tree, True, limit=limit), "plain mix": mix}
            yield from compare(f"{name}, nested", jaxph(brazil.staged, tree, "nested", tol=1e-6), others)


def trees(limit: float) -> Iterator[Row]:
    """The hydro example over 5 stages and 10,000 scenarios, under a nested mix of the mean and CVaR(0.7)."""
    mix = "0.5*mean+0.5*cvar(0.7)"
    own, plain = (jaxph(instances.hydro, risk, tol=1e-6) for risk in (f"nested({mix})", mix))
    del plain["value"]  # of another problem
    yield from compare(
        "nested", own, _highs(own, limit, instances.hydro, f"nested({mix})") | {"plain mix": plain}
    )


def depth(limit: float) -> Iterator[Row]:
    """Growth with the nodes of the Brazilian system's tree."""
    for tree in ((2,) * 8, (2,) * 10 + (3,)) if brazil.folder() else ():
        own = jaxph(brazil.staged, tree, tol=1e-6)
        yield {
            "problem": f"{len(tree) + 1} months, {brazil.count_nodes(tree):,} nodes",
            "status": own["status"],
            "solve s": own["seconds"],
            "compilation s": own["first_call"] - own["seconds"],
            "peak GB": own["peak_gb"],
        }


def _simulate(paths: int, lookahead: int) -> Result:
    import numpy as np

    import jaxph

    problem, inflows, result = brazil.staged(brazil.TREES["12 months"]), brazil.system().inflows, {}
    years = np.random.default_rng(1).integers(inflows.shape[1], size=(paths, 11))
    with timed(result):
        run = jaxph.simulate(problem, inflows[np.arange(1, 12), years], lookahead=lookahead)
    return result | {"converged": float(run.converged.mean())}


def _simulate_fund(paths: int, limited: bool) -> Result:
    """A fund of a billion euros in four assets, on five stages and 216 scenarios."""
    import jax.numpy as jnp
    import numpy as np

    import jaxph
    from jaxph import Variable, leq, risk, sets

    rng, result = np.random.default_rng(0), {}
    growth = rng.lognormal(np.linspace(0.01, 0.06, 4), np.linspace(0.005, 0.18, 4), (20_000 + paths, 4, 4))

    def stage(x: Any, held: Any, growth: Any, t: Any) -> Any:
        fees = 0.002 * jnp.abs(x["hold"] - growth * held).sum()
        cash = leq(x["hold"].sum() + fees + 3e7, growth @ held + x["paid"])
        return jaxph.Stage(
            x["paid"], x["hold"], {"cash": cash, "equity": leq(x["hold"][-1], 0.6 * x["hold"].sum())}
        )

    problem = jaxph.multistage(
        stage,
        variables={"hold": Variable(4, domain=sets.NonNegative()), "paid": Variable(domain=sets.Box(0, 4e7))},
        initial_state=np.full(4, 2.5e8),
        first_outcome=np.ones(4),
        terminal=lambda held: -0.7 * held.sum(),
        **jaxph.trees.from_paths(growth[paths:], [6, 4, 3, 3], scale=1)._asdict(),
    )
    funding = jaxph.RiskConstraint(risk.CVaR(0.9), lambda x, _: 1e9 - x["hold"][-1].sum(), 0)
    with timed(result):
        run = jaxph.simulate(
            problem.replace(risk_constraints={"funding": funding} if limited else {}), growth[:paths], scale=1
        )
    return result | {"converged": float(run.converged.mean())}


def simulation(limit: float) -> Iterator[Row]:
    """The whole wait for `simulate` on a fund, and on Brazil's 12 months with a lookahead of three."""
    runs = {f"fund{', limited' * own}, 200 paths": (_simulate_fund, 200, own) for own in (False, True)}
    runs |= {f"Brazil, {paths} paths": (_simulate, paths, 3) for paths in (10, 200) if brazil.folder()}
    for name, run in runs.items():
        own = measure(*run)
        yield {"problem": name, "jaxph s": own["seconds"], "converged": own.get("converged")}


def large_smps(limit: float) -> Iterator[Row]:
    """Larger public problems, beside HiGHS on the node-wise LP. Errors are against their known optima."""
    for name, optimum in instances.LARGE_OPTIMA.items() if os.environ.get("JAXPH_LARGE_SMPS") else ():
        own = jaxph(instances.large_smps, name, tol=1e-6)
        own["error"] = abs(own["value"] / optimum - 1)
        for row in compare(name, own, _highs(own, limit, instances.large_smps, name)):
            yield row | {"peak GB": own["peak_gb"]}
