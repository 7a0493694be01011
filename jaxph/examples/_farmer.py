"""The farmer's problem, with the figures of Birge and Louveaux, section 1.1."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxph import sets
from jaxph._statement.constraints import geq, leq
from jaxph._statement.labels import Labels
from jaxph._statement.problem import Problem, Variable

_PLANTING = np.array([150.0, 230.0, 260.0])  # per acre of wheat, corn and beets
_BUYING = np.array([238.0, 210.0])  # per ton of wheat and corn
_SELLING = np.array([170.0, 150.0, 36.0, 10.0])  # beets fetch less beyond the quota
_FEED = np.array([200.0, 240.0])
_YIELDS = np.array([2.5, 3.0, 20.0])  # tons per acre in an average year


def _cost(x: Any, yields: Any) -> Any:
    return jnp.dot(_PLANTING, x["acres"]) + jnp.dot(_BUYING, x["buy"]) - jnp.dot(_SELLING, x["sell"])


def _constraints(x: Any, yields: Any) -> Any:
    crop = yields * x["acres"]
    return {
        "land": leq(x["acres"].sum(), 500),
        "feed": geq(crop[:2] + x["buy"] - x["sell"][:2], _FEED),
        "beets": leq(x["sell"][2] + x["sell"][3], crop[2]),
    }


def farmer() -> Problem:
    """Share 500 acres among three crops before a poor, average or good year. Risk-neutral.

    Examples:
        >>> from jaxph import examples
        >>> examples.farmer().num_scenarios
        3
    """
    problem = Problem(
        cost=_cost,
        constraints=_constraints,
        variables={
            "acres": Variable(3, domain=sets.NonNegative()),
            "buy": Variable(2, stage=1, domain=sets.NonNegative()),
            "sell": Variable(4, stage=1, domain=sets.Box(0, [np.inf, np.inf, 6000, np.inf])),
        },
        scenarios=np.outer([0.8, 1.0, 1.2], _YIELDS),
    )
    return problem._with(_labels=Labels(entries={"acres": ("acres[wheat]", "acres[corn]", "acres[beets]")}))


def sampled_farmer(count: int, seed: int) -> Problem:
    """With each crop's yield drawn evenly from within a fifth of its mean."""
    return farmer().replace(scenarios=np.random.default_rng(seed).uniform(0.8, 1.2, (count, 3)) * _YIELDS)
