"""Many scenarios under a tail measure are solved a few at a time, and certified on all."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import HEDGING, assert_optimal
from scipy.optimize import linprog, minimize_scalar

import jaxph
from jaxph import Variable, risk, sets


def by_cuts(returns, weight):
    """The least of `weight * mean + CVaR(0.95)` over the simplex, by Kelley's method on HiGHS."""
    size, tail = returns.shape[1], len(returns) // 20
    x, cuts = np.full(size, 1 / size), []
    while True:
        cuts.append(-returns[np.argsort(returns @ x)[:tail]].mean(0) - weight * returns.mean(0))
        rows = np.c_[cuts, -np.ones(len(cuts))]
        found = linprog(
            np.eye(size + 1)[-1],
            rows,
            np.zeros(len(cuts)),
            [[1] * size + [0]],
            [1],
            [(0, 1)] * size + [(None, None)],
        )
        if cuts[-1] @ x - found.fun <= 1e-7 * found.fun:
            return found.fun
        x = found.x[:-1]


RETURNS = np.random.default_rng(4).standard_t(4, (40_000, 3)) * [10.0, 20, 30] + [0.0, 3, 6]


@pytest.mark.parametrize("weight", [pytest.param(0, marks=pytest.mark.slow), 2])
def test_the_working_set_is_certified_on_all(weight):
    measure = risk.CVaR(0.95) + weight * risk.Expectation() if weight else risk.CVaR(0.95)
    problem = jaxph.Problem(
        cost=lambda w, r: -r @ w,
        variables=Variable(3, domain=sets.Simplex()),
        scenarios=RETURNS,
        risk=measure,
    )
    solution, optimum = jaxph.solve(problem, HEDGING), by_cuts(RETURNS, weight)
    assert_optimal(solution, optimum)
    assert solution.iterations <= 5 and -np.inf < solution.bound <= optimum * (1 + 1e-7)
    assert solution.risk_weights.sum() == pytest.approx(1 + weight)


@pytest.mark.slow
def test_a_tail_too_large_for_the_working_set():
    problem = jaxph.Problem(
        cost=lambda x, r: jnp.abs(x - r[0]), variables=Variable(), scenarios=RETURNS, risk=risk.CVaR(0.0)
    )
    assert_optimal(jaxph.solve(problem, HEDGING), np.abs(RETURNS[:, 0] - np.median(RETURNS[:, 0])).mean())


@pytest.mark.slow
def test_a_working_set_that_would_have_no_optimum():
    """The dearest scenarios all lie on one side, so that alone they could be hedged without end."""
    moves = np.sort(RETURNS[:, 0]) - RETURNS[:, 0].mean()
    data = (moves, np.maximum(moves - 25, 0))
    problem = jaxph.Problem(
        cost=lambda x, s: s[1] - s[0] * x, variables=Variable(), scenarios=data, risk=risk.CVaR(0.95)
    )
    expected = minimize_scalar(lambda x: np.sort(data[1] - moves * x)[-2000:].mean(), (0, 1), tol=1e-12)
    assert_optimal(jaxph.solve(problem, HEDGING), expected.fun)


@pytest.mark.slow
def test_large_data_are_read_in_place(tmp_path):
    returns = np.tile(RETURNS, (34, 1))
    problem = jaxph.Problem(
        cost=lambda w, r: -r @ w,
        variables=Variable(3, domain=sets.Simplex()),
        scenarios=returns,
        risk=risk.CVaR(0.95),
    )
    solution = jaxph.solve(problem, HEDGING)
    assert solution.method == jaxph.Method.PROGRESSIVE_HEDGING
    assert_optimal(solution, by_cuts(RETURNS, 0))
    # (2.15): under its price, each scenario's gradient is the mean one.
    gradients = -returns * np.asarray(solution.risk_weights * len(returns))[:, None]
    np.testing.assert_allclose(
        gradients + solution.w, np.broadcast_to(gradients.mean(0), returns.shape), atol=1e-8
    )
    jaxph.save(tmp_path / "large", solution)
    np.testing.assert_array_equal(jaxph.load(tmp_path / "large").w, solution.w)
