"""The measures that distrust the probabilities, against their definitions in cvxpy."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from reference import Case, agree, optimise
from staged import reservoir

import jaxph
from jaxph import Variable, risk, sets

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(0.05, 0.2, (36, 4))
DISTANCES = np.abs(RETURNS[:, None] - RETURNS).sum(axis=2)
PORTFOLIO = Case(
    lambda x, day, ops: -day @ x, Variable(4, domain=sets.Simplex()), RETURNS, RNG.dirichlet([4] * 36)
)
MEASURES = {
    "chi-squared": lambda r: risk.ChiSquared(4 * r),
    "wasserstein": lambda r: risk.Wasserstein(r, DISTANCES),
}


@pytest.mark.parametrize("seed", range(12))
def test_values_are_the_largest_means(seed):
    rng = np.random.default_rng(seed)
    costs = rng.normal(size=9).round(seed % 3) * 10.0 ** (seed % 4) + 5
    p = rng.dirichlet(np.ones(9)) * (np.arange(9) != seed)
    p, radius = p / p.sum(), [0, 0.01, 0.4, 2, 8, 1e4][seed % 6]

    q, kept = cp.Variable(int(np.sum(p > 0)), nonneg=True), p > 0
    ball = cp.norm((q - p[kept]) / np.sqrt(p[kept])) <= np.sqrt(radius) if radius else q == p[kept]
    expected = -optimise(-costs[kept] @ q, [cp.sum(q) == 1, ball])
    np.testing.assert_allclose(risk.ChiSquared(radius)(costs, p), expected, rtol=1e-7)

    distances = rng.uniform(0, 3, (9, 9)).round(1) * (1 - np.eye(9))
    plan, closed = cp.Variable((9, 9), nonneg=True), (rng.random((9, 9)) < 0.2) & (distances > 0)
    rows = [cp.sum(plan, axis=1) == p, cp.sum(cp.multiply(distances, plan)) <= radius, plan[closed] == 0]
    expected = -cp.Problem(cp.Minimize(-cp.sum(plan @ costs)), rows).solve("HIGHS")
    measure = risk.Wasserstein(radius, np.where(closed, np.inf, distances))
    np.testing.assert_allclose(measure(costs, p), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
def test_solved_alone_in_a_sum_and_as_a_limit(name):
    measure = MEASURES[name](0.1)
    least = float(agree(PORTFOLIO.replace(risk=measure)).value)
    agree(PORTFOLIO.replace(risk=MEASURES[name](50.0)))
    agree(PORTFOLIO.replace(risk=0.5 * measure + 0.5 * risk.CVaR(0.8)))
    agree(PORTFOLIO.replace(limits={"robust": (measure, PORTFOLIO.cost, least + 0.002)}))


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
def test_float32(name, float32):
    agree(PORTFOLIO.replace(risk=MEASURES[name](0.1)), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
def test_gradients_in_the_radius(name):
    def case(radius):
        return PORTFOLIO.replace(
            risk=MEASURES[name](radius), cost=lambda x, day, ops: -day @ x + 0.1 * ops.sum(x**2)
        )

    above, below = (case(0.1 + d).reference(precise=True) for d in (1e-4, -1e-4))
    value, x = jax.jacrev(lambda r: (lambda s: (s.value, s.x))(jaxph.solve(case(r).problem(), tol=1e-9)))(0.1)
    np.testing.assert_allclose(value, (above.value - below.value) / 2e-4, rtol=1e-3)
    np.testing.assert_allclose(x, (above.x - below.x) / 2e-4, atol=2e-3)


@pytest.mark.slow
def test_recourse_and_nesting():
    agree(reservoir(6, 5).case().replace(risk=risk.ChiSquared(0.5)))
    agree(reservoir(3, 4).case().replace(risk=risk.Nested(risk.ChiSquared(0.5))))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: risk.ChiSquared(-1), "radius"),
        (lambda: risk.Wasserstein(np.inf, DISTANCES), "radius"),
        (lambda: risk.Wasserstein(1, np.ones((2, 3))), "square"),
        (lambda: risk.Wasserstein(1, np.ones((2, 2))), "zero from each scenario to itself"),
        (lambda: risk.Wasserstein(1, -DISTANCES), "non-negative"),
        (lambda: risk.Wasserstein(1, DISTANCES)([1, 2]), "each of the 2 scenarios"),
        (
            lambda: jaxph.solve(PORTFOLIO.problem().replace(risk=risk.Wasserstein(1, 1 - np.eye(50)))),
            "36 scen",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
