"""One iteration of the textbook solver beside mpi-sppy's and beside a loop in cvxpy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import instances
import numpy as np
import peers
from comparing import Row
from isolate import Result, measure, timed

STEPS = 10  # that are timed, after the start from hindsight


def by_jaxph(count: int, jitted: bool) -> Result:
    """Compiled beforehand. A plain call still traces the model at every step."""
    import jax

    import jaxph

    problem, solver = instances.farmer(count), jaxph.ProgressiveHedging.textbook(1.0, proximal="shared")
    step, state = jax.jit(solver.step) if jitted else solver.step, solver.init(problem, hindsight=True)
    jax.block_until_ready(step(problem, state))
    result: Result = {"status": "optimal"}
    with timed(result):
        for _ in range(STEPS):
            state = jax.block_until_ready(step(problem, state))
    return result | {"acres": np.asarray(state.x["acres"])}


def by_cvxpy(count: int) -> Result:
    """A parametrised subproblem for each scenario, solved by Clarabel. Each is compiled beforehand."""
    import cvxpy as cp

    acres, buy, sell = (cp.Variable(size, nonneg=True) for size in (3, 2, 4))
    cost = [150, 230, 260] @ acres + [238, 210] @ buy - [170, 150, 36, 10] @ sell
    price, problems, own = cp.Parameter(3, value=np.zeros(3)), [], []
    for yields in instances.yields(count):
        crop = cp.multiply(yields, acres)
        rows = [cp.sum(acres) <= 500, crop[:2] + buy - sell[:2] >= [200, 240]]
        rows += [sell[2] + sell[3] <= crop[2], sell[2] <= 6000]
        problems.append(cp.Problem(cp.Minimize(cost + price @ acres + cp.sum_squares(acres) / 2), rows))
        problems[-1].solve(cp.CLARABEL)
        cp.Problem(cp.Minimize(cost), rows).solve(cp.HIGHS)
        own.append(acres.value)
    x, result = np.mean(own, axis=0), {"status": "optimal"}
    w = own - x
    with timed(result):
        for _ in range(STEPS):
            for k, problem in enumerate(problems):
                price.value = w[k] - x
                problem.solve(cp.CLARABEL)
                own[k] = acres.value
            x = np.mean(own, axis=0)
            w += own - x
    return result | {"acres": x}


def by_mpi_sppy(count: int) -> Result:
    """One process and HiGHS. Building the models and the start from hindsight are not timed."""
    hedging: Any = peers.mpi_sppy_farmer(count, PHIterLimit=STEPS, convthresh=0.0)
    hedging.PH_Prep()
    hedging.Iter0()
    result: Result = {"status": "optimal"}
    with timed(result):
        hedging.iterk_loop()
    hedging.Compute_Xbar()
    means = next(iter(hedging.local_scenarios.values()))._mpisppy_model.xbars
    return result | {"acres": np.array([means["ROOT", k].value for k in range(3)])}


def stepping(limit: float) -> Iterator[Row]:
    """Milliseconds for a step on the farmer, at r = 1 and with a proximal term on the acres only."""
    for count, name, function in ((3, "cvxpy", by_cvxpy), (1000, "mpi-sppy", by_mpi_sppy)):
        peer = measure(function, count, limit=limit)
        for title, jitted in (("plain call", False), ("under jit", True)):
            own = measure(by_jaxph, count, jitted)
            yield {
                "problem": f"farmer, {count:,}, {title}",
                "jaxph ms": 1000 * own["seconds"] / STEPS,
                "peer": name,
                "peer ms": 1000 * peer["seconds"] / STEPS if "seconds" in peer else peer["status"],
                "acres apart": abs(own["acres"] - peer["acres"]).max() if "acres" in peer else None,
                "ratio": peer["seconds"] / own["seconds"] if "seconds" in peer else None,
                "at least": peer["status"] != "optimal",
            }
