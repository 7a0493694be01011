"""Measurements that run on this checkout or on an earlier release, through public names only."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import instances
import numpy as np
from isolate import Result, timed

CASES = ("portfolio", "farmer", "hydro", "jit(grad)")


def _load(source: str | None, cache: str | None = None) -> Any:
    if source is not None:
        sys.path.insert(0, source)
    import jax

    import jaxph.examples

    if cache is not None:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.numpy.zeros(1).block_until_ready()
    return jaxph


def _call(jaxph: Any, case: str, count: int | None = None) -> Callable[[], Any]:
    import jax

    if case == "farmer":
        problem = jaxph.examples.farmer() if count is None else instances.farmer(count)
    elif case == "hydro":
        problem = jaxph.examples.hydro()
    else:
        problem = jaxph.examples.portfolio() if count is None else jaxph.examples.portfolio(count, 20)
    if case != "jit(grad)":
        return lambda: jax.block_until_ready(jaxph.solve(problem))
    gradient = jax.jit(jax.grad(lambda data: jaxph.solve(problem.replace(scenarios=data)).x[0]))
    return lambda: jax.block_until_ready(gradient(problem.scenarios))


def first(source: str | None, case: str, cache: str | None) -> Result:
    call, result = _call(_load(source, cache), case), {}
    with timed(result):
        call()
    return result


def looped(source: str | None, steps: int) -> Result:
    """A first call that is nearly all compilation, on a cost that simulates a stock with `lax.scan`."""
    jaxph, result = _load(source), {}
    import jax
    import jax.numpy as jnp

    def cost(orders: Any, demand: Any) -> Any:
        def day(stock: Any, change: Any) -> Any:
            return stock + change, 0.1 * (stock + change) ** 2 + jnp.maximum(-stock - change, 0)

        return jax.lax.scan(day, 0.0, orders - demand)[1].sum()

    demand = np.random.default_rng(0).uniform(0, 2, (200, steps))
    problem = jaxph.Problem(
        cost=cost, variables=jaxph.Variable(steps, domain=jaxph.sets.Box(0, 2)), scenarios=demand
    )
    with timed(result):
        jaxph.solve(problem, max_iterations=1)
    return result


def compiled(source: str | None, name: str, sample: int | None) -> Result:
    """The best of up to five later calls."""
    jaxph = _load(source)
    if name in CASES:
        call = _call(jaxph, name, sample)
    else:
        problem = jaxph.read_smps(instances.smps_folder() / name, sample=sample, relax_integers=True)

        def call() -> None:
            jaxph.solve(problem, tol=1e-5).value.block_until_ready()

    call()
    times: list[float] = []
    while len(times) < 5 and sum(times) < 2:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return {"seconds": min(times)}
