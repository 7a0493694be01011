"""Badly conditioned models, which plain gradient steps cannot solve, with every kind of set."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import Case, assert_optimal

import jaxph
from jaxph import Variable, risk, sets

RNG = np.random.default_rng(5)
#: Five columns that differ by a thousandth, and a response that needs those differences.
NOISE = RNG.normal(size=(40, 5))
TWINS = RNG.normal(3, 1, (40, 1)) + 1e-3 * NOISE
DATA = np.c_[TWINS, TWINS @ [0.5, -0.3, 0.4, 0.6, -0.2] + 1e-4 * RNG.normal(size=40)]
MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.8)


def misfit(x, row, ops):
    return (1e3 * (row[:5] @ x - row[5])) ** 2


DOMAINS = {
    "box": sets.Box(-0.1, 0.5),
    "simplex": sets.Simplex(),
    "ball": sets.Ball(0.7),
    "budget": sets.Budget(-0.1, 0.45, 1),
    "halfspace": sets.Halfspace([1.0, -1, 0, 0, 0], 0.2),
    "cone": sets.SecondOrderCone(),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "ball")) for n in DOMAINS])
def test_every_set(name):
    case = Case(misfit, Variable(5, domain=DOMAINS[name]), DATA, risk=MIX)
    assert_optimal(jaxph.solve(case.problem(), max_iterations=40), case.reference().value)


@pytest.mark.slow
def test_later_variables_rows_and_a_measure_with_no_hessian_of_its_own():
    case = Case(
        lambda x, row, ops: x["miss"] + 0.1 * x["miss"] ** 2,
        {"fit": Variable(5), "miss": Variable(stage=1)},
        DATA,
        constraints=lambda x, row, ops: {
            "miss": ops.geq(x["miss"], ops.abs(1e3 * (row[:5] @ x["fit"] - row[5])))
        },
        risk=risk.MeanSemideviation(0.8),
    )
    assert_optimal(jaxph.solve(case.problem(), max_iterations=40), case.reference().value)


def test_a_polynomial_in_raw_units_and_its_derivative():
    """The start costs 1e17 times the optimum."""
    years, rates = np.linspace(0, 30, 40), np.sin(np.linspace(0, 7, 40)) + 0.05 * NOISE[:, 0]
    basis = years[:, None] ** np.arange(8)
    q = np.linalg.qr(basis)[0]

    def fitted(rates):
        problem = jaxph.Problem(
            cost=lambda x, s: (s[0] @ x - s[1]) ** 2, variables=Variable(8), scenarios=(basis, rates)
        )
        solution = jaxph.solve(problem)
        return basis[20] @ solution.x, solution

    slopes, solution = jax.grad(fitted, has_aux=True)(jnp.asarray(rates))
    assert_optimal(solution, np.mean((rates - q @ (q.T @ rates)) ** 2))
    np.testing.assert_allclose(slopes, q @ q[20], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 8, 12])
def test_penalties_do_not_run_away_after_a_jammed_step(seed):
    """Bonds cover liabilities that differ little, so a risk constraint's first penalty is far too stiff."""
    years = np.arange(1, 21)[:, None]
    rng = np.random.default_rng(seed)
    maturity = rng.integers(1, 21, 40)
    paid = (years <= maturity) * rng.uniform(2, 6, 40) + 100 * (years == maturity)
    prices = 0.97 ** years[:, 0] @ paid * rng.uniform(0.99, 1.01, 40)
    owed = 1e6 * np.exp(rng.normal(0.02, 0.02, (400, 20)).cumsum(1))
    short = jaxph.RiskConstraint(risk.CVaR(0.95), lambda x, own: jnp.cumsum(own - paid @ x).max(), 0.0)
    problem = jaxph.Problem(
        cost=lambda x, own: prices @ x,
        variables=Variable(40, domain=sets.NonNegative()),
        scenarios=owed,
        risk_constraints={"short": short},
    )
    x, worst = cp.Variable(40, nonneg=True), cp.Variable((400, 1))
    rows = [worst >= owed.cumsum(1) - (paid.cumsum(0) @ x)[None], cp.sum_largest(worst, 20) <= 0]
    expected = cp.Problem(cp.Minimize(prices @ x), rows).solve("HIGHS")
    assert_optimal(jaxph.solve(problem, max_iterations=40), expected)
