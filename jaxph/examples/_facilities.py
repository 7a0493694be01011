"""Facility location: which sites to open before the towns' demands are known. The figures are made up."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxph import risk, sets
from jaxph._base.struct import as_count
from jaxph._statement.constraints import leq
from jaxph._statement.problem import Problem, Variable

_PENALTY = 50  # for each unit of demand that is not met


def facilities(scenarios: int = 100, sites: int = 40, towns: int = 50, *, seed: int = 0) -> Problem:
    """Minimise mean-CVaR of rent, freight and unmet demand. Solving it needs the extra `mip`.

    "open" has a binary for each site. "ship" has what each sends to each town, once demand is known.

    Args:
        scenarios: How many draws of the demands.
        sites: How many could be opened.
        towns: How many have a demand.
        seed: For the map, the costs and the demands.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> jaxph.solve(examples.facilities(5, sites=4, towns=3)).x["open"].tolist()
        [0.0, 0.0, 1.0, 0.0]
    """
    scenarios, sites, towns = map(as_count, (scenarios, sites, towns), ("scenarios", "sites", "towns"))
    rng = np.random.default_rng(seed)
    usual, sizes = rng.uniform(5, 35, towns), rng.uniform(10, 160, sites)
    rent = rng.uniform(0, 90, sites) + rng.uniform(100, 110, sites) * sizes**0.5
    room = sizes * 3 * usual.sum() / sizes.sum()
    freight = 10 * np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((towns, 2)), axis=2)
    demands = usual * rng.lognormal(0, 0.3, (scenarios, towns)) * rng.lognormal(0, 0.15, (scenarios, 1))

    def cost(x: Any, demand: Any) -> Any:
        unmet = jnp.maximum(demand - x["ship"].sum(0), 0)
        return rent @ x["open"] + jnp.sum(freight * x["ship"]) + _PENALTY * unmet.sum()

    def constraints(x: Any, demand: Any) -> Any:
        return {"room": leq(x["ship"].sum(1), room * x["open"])}

    return Problem(
        cost=cost,
        constraints=constraints,
        variables={
            "open": Variable(sites, domain=sets.Box(0, 1), integer=True),
            "ship": Variable((sites, towns), stage=1, domain=sets.NonNegative()),
        },
        scenarios=demands,
        risk=0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.9),
    )
