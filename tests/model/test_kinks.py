"""Costs and constraints with kinks, as users write them."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from reference import Case, agree, assert_optimal

import jaxph
from jaxph import Variable, risk, sets

RNG = np.random.default_rng(1)
DEMAND = RNG.uniform(20, 120, (25, 3))
PRICE, HELD = np.array([3.0, 8.0, 50.0]), np.array([0.4, 0.1, 0.3, 0.2])
ORDERS = Variable(3, domain=sets.NonNegative())
FEATURES = RNG.normal(size=(25, 4))


def newsvendor(x, d, ops):
    return 0.6 * PRICE @ x - PRICE @ ops.minimum(x, d)


CASES = {
    "minimum": Case(newsvendor, ORDERS, DEMAND, risk=risk.CVaR(0.6)),
    "maximum": Case(lambda x, d, ops: ops.sum(ops.maximum(2 * (x - d), 5 * (d - x))), Variable(3), DEMAND),
    "clip": Case(lambda x, d, ops: 0.7 * PRICE @ x - PRICE @ ops.clip(x, d), ORDERS, DEMAND),
    "relu": Case(
        lambda x, d, ops: ops.sum(x) + PRICE @ ops.relu(d - x), ORDERS, DEMAND, risk=risk.Entropic(0.02)
    ),
    "transaction costs": problems.portfolio(
        cost=lambda x, r, ops: -(r @ x) + 0.2 * ops.sum(ops.abs(x - HELD))
    ),
    "max": Case(lambda x, d, ops: ops.max(d - x) + 0.34 * ops.sum(x), ORDERS, DEMAND),
    "min": Case(
        lambda x, d, ops: 0.1 * ops.sum(x) - ops.min(x - d), Variable(3, domain=sets.Box(0, 90)), DEMAND
    ),
    "median point": Case(lambda x, d, ops: ops.norm(x - d), Variable(3), DEMAND),
    "norm at its tip": Case(lambda x, r, ops: 1 + r @ x + 3 * ops.norm(x), Variable(4), FEATURES),
    "other norms": Case(
        lambda x, d, ops: ops.norm(x - d, np.inf) + 0.1 * ops.norm(x - 60, 1), Variable(3), DEMAND
    ),
    "lasso": Case(
        lambda x, r, ops: (r @ x - r[0] - 0.1 * r[1]) ** 2 + 0.5 * ops.norm(x, 1), Variable(4), FEATURES
    ),
    "powers": Case(
        lambda x, r, ops: ops.relu(1 - r @ x) ** 2 + ops.sum(ops.abs(x) ** 1.5), Variable(4), FEATURES
    ),
    "kink in a kink": Case(lambda x, d, ops: ops.maximum(ops.sum(ops.abs(x - d)), 70), Variable(3), DEMAND),
    "in constraints": problems.portfolio(
        constraints=lambda x, r, ops: {
            "turnover": ops.leq(ops.sum(ops.abs(x - HELD)), 0.2),
            "shortfall": ops.leq(ops.relu(-(r @ x)) + 0.1 * ops.norm(x), 3.0),
        }
    ),
    "on a tree": problems.tracking(
        cost=lambda x, xi, ops: (
            ops.norm(x["a"] - xi[0], 1)
            + ops.max(x["b"] - xi[1])
            + ops.norm(x["c"] + x["b"] - xi[2])
            + 0.6 * ops.sum(ops.abs(x["c"]))
        ),
        risk=0.5 * risk.Expectation() + risk.CVaR(0.6),
    ),
}
QUICK = {
    "minimum",
    "clip",
    "transaction costs",
    "norm at its tip",
    "other norms",
    "in constraints",
    "on a tree",
}


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_full_accuracy(name):
    agree(CASES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("bundle_size, x64", [("auto", False), (1, True)])
def test_bundles_and_precisions(name, bundle_size, x64):
    with jax.enable_x64(x64):
        agree(CASES[name], 1e-6 if x64 else 1e-4, bundle_size=bundle_size)


def test_kinks_that_cancel_in_part_and_kinks_in_a_scan():
    def cost(orders, demands):
        def period(stock, flows):
            stock = stock + flows[0] - flows[1]
            return stock, jnp.maximum(stock, 0) - 4 * jnp.minimum(stock, 0)

        trade = 3 * jax.nn.relu(orders - 70) - 2.5 * jax.nn.relu(70 - orders)
        return jax.lax.scan(period, 0.0, (orders, demands))[1].sum() + trade.sum()

    def convex_form(x, d, ops):
        stock = ops.cumsum(x - d)
        return ops.sum(ops.maximum(stock, -4 * stock)) + ops.sum(ops.maximum(3 * (x - 70), 2.5 * (x - 70)))

    solution = jaxph.solve(jaxph.Problem(cost=cost, variables=ORDERS, scenarios=DEMAND))
    assert_optimal(solution, Case(convex_form, ORDERS, DEMAND).reference().value)


NOT_CONVEX = {
    "concave": lambda x, d: -jnp.sum((x - d / 200) ** 2),
    "stationary start": lambda x, d: -jnp.sum(jnp.abs(x)),
    "wavy": lambda x, d: jnp.sum(jnp.sin(9 * x) + 0.1 * x**2),
    "capped": lambda x, d: jnp.minimum(jnp.sum((x - 0.5) ** 2), 0.3) + 1,
    "bilinear": lambda x, d: x[0] * x[1] + x[2] ** 2,
}


@pytest.mark.parametrize(
    "name", [n if n in ("concave", "wavy") else pytest.param(n, marks=pytest.mark.slow) for n in NOT_CONVEX]
)
def test_a_cost_that_is_not_convex_is_reported(name):
    problem = jaxph.Problem(
        cost=NOT_CONVEX[name], variables=Variable(3, domain=sets.Box(-1, 2)), scenarios=DEMAND
    )
    with pytest.warns(jaxph.SolveWarning, match="not convex"):
        solution = jaxph.solve(problem)
    assert not solution.converged
    assert solution.bound == -np.inf
