"""A warm start from a solution for other scenarios."""

import jax
import numpy as np
import pytest
from staged import reservoir

import jaxph
from jaxph import InteriorPoint, Problem, ProgressiveHedging, Variable, geq, risk, sets

DEMANDS = np.random.default_rng(0).gamma(9, 10, 6000)


def newsvendor(demands):
    return Problem(
        cost=lambda x, demand: 2 * x["early"] + 5 * x["late"],
        constraints=lambda x, demand: {"need": geq(x["early"] + x["late"], demand)},
        variables={
            "early": Variable(domain=sets.NonNegative()),
            "late": Variable(stage=1, domain=sets.NonNegative()),
        },
        scenarios=demands,
    )


def optimum(demands):
    order = np.quantile(demands, 0.6, method="inverted_cdf")
    return 2 * order + 5 * np.maximum(demands - order, 0).mean()


@pytest.mark.parametrize(
    "solver, count",
    [
        (InteriorPoint(), 30),
        (ProgressiveHedging(), 5000),
        pytest.param(ProgressiveHedging(bundle_size=1), 30, marks=pytest.mark.slow),
    ],
)
def test_the_count_of_scenarios_may_change(solver, count):
    solution = None
    for demands in (DEMANDS[:count], DEMANDS[3 : count + 10], DEMANDS[-1:]):
        solution = jaxph.solve(newsvendor(demands), solver, warm_start=solution)
        assert solution.converged and solution.value == pytest.approx(optimum(demands), rel=1e-5)


def test_the_horizon_may_shrink():
    longer, shorter = reservoir(2, 3, 2), reservoir(3, 2)
    solution = jaxph.solve(shorter.problem(), warm_start=jaxph.solve(longer.problem()))
    assert solution.value == pytest.approx(shorter.optimum(), rel=1e-6)


def test_a_decision_carries_over_to_a_longer_window():
    def fit(count):
        return Problem(
            cost=lambda x, demand: (x - demand) ** 4,
            variables=Variable(),
            scenarios=DEMANDS[:count],
            risk=risk.Expectation(),
        )

    warm, cold = (jaxph.solve(fit(501), warm_start=start) for start in (jaxph.solve(fit(500)), None))
    assert warm.value == pytest.approx(float(cold.value)) and warm.iterations < cold.iterations


@pytest.mark.slow
def test_under_jit():
    earlier = jaxph.solve(newsvendor(DEMANDS[:20]))
    value = jax.jit(lambda demands, start: jaxph.solve(newsvendor(demands), warm_start=start).value)
    assert value(DEMANDS[:25], earlier) == pytest.approx(optimum(DEMANDS[:25]), rel=1e-6)
