"""A long-only portfolio of least CVaR."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxph import risk, sets
from jaxph._statement.problem import Problem, Variable


def _loss(weights: Any, returns: Any) -> Any:
    return -(returns @ weights)


def portfolio(days: int = 5000, assets: int = 12, *, seed: int = 0) -> Problem:
    """Minimise CVaR(0.95) of the daily loss, on made-up returns: five Student-t factors and noise.

    Args:
        days: How many scenarios.
        assets: How many weights.
        seed: For the returns.

    Examples:
        >>> from jaxph import examples
        >>> examples.portfolio(250, 4).scenarios.shape
        (250, 4)
    """
    rng = np.random.default_rng(seed)
    returns = rng.standard_t(5, (days, assets))
    returns *= rng.uniform(0.005, 0.015, assets)
    returns += rng.standard_t(5, (days, 5)) @ rng.normal(0.0015, 0.002, (5, assets))
    returns += rng.uniform(0, 0.001, assets)
    return Problem(
        cost=_loss, variables=Variable(assets, domain=sets.Simplex()), scenarios=returns, risk=risk.CVaR(0.95)
    )
