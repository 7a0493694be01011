"""Every set and measure by each method alone, on a recourse model whose numbers span ten orders."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import Case, assert_optimal, regret

import jaxph
from jaxph import Method, Variable, risk, sets

RNG = np.random.default_rng(0)
DATA = {"demand": RNG.lognormal(0, 0.25, 40), "output": RNG.uniform(0.4, 1, (40, 3))}
DISTANCES = np.abs(DATA["demand"][:, None] - DATA["demand"])
BUILDING, FUEL, OUTAGE = np.array([0.9, 0.5, 0.2]), np.array([0.1, 0.6, 1.5]), 40.0

#: Each takes the unit of the cost.
MEASURES = {
    "mean": lambda money: risk.Expectation(),
    "cvar": lambda money: risk.CVaR(0.9),
    "smoothed": lambda money: risk.CVaR(0.9, smoothing=0.05 * money),
    "worst": lambda money: risk.WorstCase(),
    "entropic": lambda money: risk.Entropic(2 / money),
    "evar": lambda money: risk.EVaR(0.7),
    "spectral": lambda money: risk.Spectral.exponential(4, levels=4),
    "semideviation": lambda money: risk.MeanSemideviation(0.8),
    "chi-squared": lambda money: risk.ChiSquared(0.5),
    "wasserstein": lambda money: risk.Wasserstein(0.05, DISTANCES),
    "regret": lambda money: regret(lambda t, ops: 0.5 * t + 2 * ops.relu(t)),
    "nested": lambda money: risk.Nested(0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.8)),
}
#: Each takes the unit of capacity.
SETS = {
    "box": lambda power: sets.Box(0, 0.9 * power),
    "simplex": lambda power: sets.Simplex(2 * power),
    "budget": lambda power: sets.Budget(0.1 * power, 0.9 * power, 2 * power),
    "ball": lambda power: sets.Ball(0.5 * power, 0.5 * power),
    "halfspace": lambda power: sets.Halfspace(np.array([1.0, 2.0, 1.0]), 2.5 * power),
    "cone": lambda power: sets.SecondOrderCone(),
}
SOLVERS = {
    Method.INTERIOR_POINT: jaxph.InteriorPoint(),
    Method.PROGRESSIVE_HEDGING: jaxph.ProgressiveHedging(bundle_size=1),
}


def plants(measure, domain, money=1.0, power=1.0, energy=1.0):
    """Build capacity now, and run it or shed load once demand and availability are known."""

    def cost(x, xi, ops):
        return money * (BUILDING @ x["built"] / power + (FUEL @ x["run"] + OUTAGE * x["shed"]) / energy)

    def constraints(x, xi, ops):
        return {
            "capacity": ops.leq(x["run"], ops.times(xi["output"], x["built"]) * (energy / power)),
            "demand": ops.eq(ops.sum(x["run"]) + x["shed"], xi["demand"] * energy),
        }

    variables = {
        "built": Variable(3, domain=SETS[domain](power)),
        "run": Variable(3, stage=1, domain=sets.NonNegative()),
        "shed": Variable(stage=1, domain=sets.NonNegative()),
    }
    return Case(cost, variables, DATA, constraints=constraints, risk=MEASURES[measure](money))


CASES = [(measure, "box") for measure in MEASURES] + [("cvar", domain) for domain in [*SETS][1:]]


@pytest.mark.parametrize(
    "method",
    [Method.INTERIOR_POINT, pytest.param(Method.PROGRESSIVE_HEDGING, marks=pytest.mark.slow)],
    ids=str,
)
@pytest.mark.parametrize("measure, domain", CASES)
def test_either_method_solves_it_alone(measure, domain, method):
    """The reference is solved in units near 1."""
    solution = jaxph.solve(plants(measure, domain, 3e8, 2e-2, 5e6).problem(), SOLVERS[method])
    assert solution.method == method
    assert_optimal(solution, 3e8 * plants(measure, domain).reference().value)


def test_interior_steps_do_not_jam_at_the_apex_of_evars_cone():
    """At so high a level EVaR is the worst case, and the optimum is at the apex."""
    rng = np.random.default_rng(1)
    data = {"demand": rng.lognormal(0, 0.25, 300), "output": rng.uniform(0.4, 1, (300, 3))}
    raw = plants("evar", "box", 3e8, 2e-2, 5e6).replace(scenarios=data, risk=risk.EVaR(0.999))
    expected = 3e8 * plants("worst", "box").replace(scenarios=data).reference().value
    assert_optimal(jaxph.solve(raw.problem(), jaxph.InteriorPoint()), expected)


@pytest.mark.slow
def test_a_users_own_set_is_hedged():
    case = plants("cvar", "box", 3e8, 2e-2, 5e6)
    own = Variable(3, domain=sets.Projection(lambda x: jnp.clip(x, 0, 0.9 * 2e-2)))
    solution = jaxph.solve(case.replace(variables=case.variables | {"built": own}).problem())
    assert solution.method == Method.PROGRESSIVE_HEDGING
    assert_optimal(solution, 3e8 * plants("cvar", "box").reference().value)
