"""Infinite, huge, cancelling and crossing data, and kinks that a mean could hide."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_merging import merging, outcomes
from reference import assert_optimal

import jaxph
from jaxph import Problem, RiskConstraint, Status, Variable, eq, leq, risk, sets
from jaxph._aggregation.driver import for_aggregation
from jaxph._lowering.traced import trace_problem

COUNT = 5000
RNG = np.random.default_rng(0)
CAPS, TURNS = RNG.uniform(5, 10, COUNT), (-1.0) ** np.arange(COUNT)
SIGNED = TURNS * RNG.uniform(1, 2, COUNT)
FAR_CAPS = {
    "one infinite": np.where(np.arange(COUNT) == 7, np.inf, CAPS),
    "half infinite": np.where(TURNS > 0, np.inf, CAPS),
    "half huge": np.where(TURNS > 0, 1e12, CAPS),
    "all but one huge": np.where(np.arange(COUNT) == 7, CAPS, 1e30),
}


def largest(row, scenarios, lower=0, upper=100, **more):
    """The problem of the largest `x` at which `row(x, d)` is at most 0."""
    return Problem(
        cost=lambda x, *_: -x,
        constraints=lambda *given: {"row": leq(row(*given), 0)},
        variables=Variable(domain=sets.Box(lower, upper)),
        scenarios=scenarios,
        **more,
    )


def assert_merging_finds(problem, optimum, tol):
    with merging(True) as reports:
        assert_optimal(jaxph.solve(problem), optimum, tol)
    assert reports[0]["_cause"] == 0 and reports[0]["value"] == pytest.approx(optimum, rel=tol)
    assert reports[0]["violation"] <= tol


@pytest.mark.parametrize("name", FAR_CAPS)
def test_a_far_cap_does_not_excuse_the_others(name, precision):
    caps = FAR_CAPS[name]
    problem = largest(lambda x, cap: x - cap, caps)
    assert_merging_finds(problem, -caps.min(), precision)
    with merging(False):
        assert_optimal(jaxph.solve(problem, jaxph.InteriorPoint()), -caps.min(), precision)


@pytest.mark.parametrize("name", FAR_CAPS)
def test_nor_a_far_cap_in_a_risk_constraint(name, precision):
    limit = RiskConstraint(risk.WorstCase(), lambda x, cap: x - cap, 0.0)
    problem = largest(lambda x, cap: x - 50, FAR_CAPS[name], risk_constraints={"limit": limit})
    assert_merging_finds(problem, -FAR_CAPS[name].min(), precision)


def test_coefficients_whose_mean_is_zero(precision):
    assert_merging_finds(largest(lambda x, d: d * x - 1, 4 * TURNS), -0.25, precision)


def test_huge_numbers_that_cancel_do_not_excuse_a_violation():
    caps, large = np.round(CAPS), np.full(COUNT, 2.0**45)
    with merging(True):
        solution = jaxph.solve(largest(lambda x, d: x + d[0] - d[1], (large, large + caps)))
    assert solution.x == pytest.approx(5)


def test_a_mean_that_is_lost_in_rounding():
    large = TURNS * RNG.integers(2**49, 2**50, COUNT)
    with merging(True) as reports:
        jaxph.solve(largest(lambda x, d: x - (d[0] - d[1]), (large + 5, large)), jaxph.InteriorPoint())
    assert reports and all(
        report["_cause"] != 0 or report["value"] == pytest.approx(-5) for report in reports
    )
    assert all(report["bound"] <= -5 + 1e-9 for report in reports)


def crossing(lower, upper):
    ends = np.where(np.arange(COUNT)[:, None] == 7, [lower, upper], np.c_[0 * CAPS, CAPS])
    variable = Variable(stage=1, domain=lambda d: sets.Box(d[0], d[1]))
    return Problem(cost=lambda y, d: -y, variables=variable, scenarios=ends)


@pytest.mark.parametrize(
    "problem",
    [
        largest(lambda x, cap: x - cap, CAPS, 6, 6),
        largest(lambda x, d: 0 * x + d - 1.5, SIGNED),
        largest(lambda x, d: x, SIGNED).replace(constraints=lambda x, d: {"row": eq(d * x, jnp.sign(d))}),
        crossing(3.0, 2.0),
        crossing(2.001, 2.0),
    ],
    ids=["fixed", "no decision", "equality", "crossing", "barely crossing"],
)
def test_what_only_the_mean_can_meet_is_infeasible(problem, precision):
    with merging(True) as reports:
        assert jaxph.solve(problem).status == Status.INFEASIBLE
    assert not reports


def test_a_kink_whose_decision_has_the_factor_zero(precision):
    problem = largest(lambda x, d, p: x - jnp.abs(d + p * x), SIGNED, params=0.0)
    assert_optimal(jaxph.solve(problem), -abs(SIGNED).min(), precision)


def summed_in_a_loop(x, d):
    return jax.lax.scan(lambda total, k: (total + jnp.abs(x - k * d), None), 0.0, np.arange(40.0))[0]


CONVEX = {
    "factor zero": lambda x, d: jnp.abs(d + 0 * x),
    "cancelled decision": lambda x, d: jnp.maximum(d + x - x, 0),
    "beside a decision": lambda x, d: jnp.abs(jnp.stack([x, d]))[1],
    "settled by the bounds": lambda x, d: jnp.maximum(x + 200 * d, 0),
    "settled by an inner kink": lambda x, d: jnp.maximum(jnp.maximum(x, 0) + d, 0),
    "net of its own multiple": lambda x, d: 2 * jnp.minimum(x, d) - 5 * jnp.minimum(x, d),
    "in a long loop": summed_in_a_loop,
    "in a long running sum": lambda x, d: jnp.cumsum(jnp.abs(x - d * np.arange(80)))[-1],
}


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("place", ["cost", "row", "loss"])
def test_a_kink_is_merged_only_with_its_convex_sign(name, place):
    def is_merged(sign):
        function = lambda x, d: sign * CONVEX[name](x, d)  # noqa: E731
        changes = {
            "cost": {"cost": function},
            "row": {"constraints": lambda x, d: {"row": leq(function(x, d), 1)}},
            "loss": {"risk_constraints": {"limit": RiskConstraint(risk.Expectation(), function, 1.0)}},
        }
        problem = largest(lambda x, d: x - 50, SIGNED).replace(**changes[place])
        return for_aggregation(trace_problem(problem)) is not None

    assert is_merged(1) and not is_merged(-1)


LIMITS = {
    "kink": jnp.abs,
    "narrowing cast": lambda d: d.astype(jnp.bfloat16).astype(d.dtype) + 3,
    "floor": lambda d: jnp.floor(10 * d) + 20,
    "comparison": lambda d: jnp.where(10 * d >= 7, 2.0, 1.0),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_price_that_is_not_linear_in_the_data(name, precision):
    data, limit = np.where(TURNS > 0, 0.7, SIGNED), LIMITS[name]
    problem = largest(lambda x, d: x - 1, data).replace(cost=lambda x, d: -x * limit(d))
    assert_merging_finds(problem, -np.asarray(limit(jnp.asarray(data)), float).mean(), precision)


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 50), marks=pytest.mark.slow)], ids=str)
def test_random_problems_merged_and_whole(seeds, precision):
    found = {seed: outcomes(seed, precision, whole=True) for seed in seeds}
    counts = Counter(outcome for one in found.values() for outcome in one)
    assert not {
        seed: one for seed, one in found.items() if any(o.startswith(("wrong", "withdrawn")) for o in one)
    }
    assert counts["merged"] >= 0.4 * len(seeds) and counts["solved"] >= 0.8 * len(seeds)
