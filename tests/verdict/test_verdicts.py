"""Small problems with closed forms, on which sizes taken from the start or from the policy mislead."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_optimal

import jaxph
from jaxph import Problem, Status, Variable, eq, examples, geq, leq, risk, sets

DEMAND = np.array([5e3, 9e3, 1.3e4])


def lot_size(setup, least):
    """A pole beside the domain's edge."""
    variable = Variable(domain=sets.Box(least, np.inf))
    return Problem(cost=lambda q, d: setup * d / q + q, variables=variable, scenarios=DEMAND)


def unpaid_price():
    rows = lambda x, d: {"meet": geq(x["own"] / 3 + x["lost"], d)}  # noqa: E731
    variables = {
        "own": Variable(domain=sets.NonNegative()),
        "lost": Variable(stage=1, domain=sets.NonNegative()),
    }
    cost = lambda x, d: 7 * x["own"] + 1e14 * x["lost"]  # noqa: E731
    return Problem(cost=cost, constraints=rows, variables=variables, scenarios=DEMAND), 21 * DEMAND.max()


def flat_valley():
    cost = lambda x, xi: (x[0] + x[1] - xi) ** 2 + (1e-5 * (x[0] - x[1]) - 0.3) ** 2  # noqa: E731
    return Problem(cost=cost, variables=Variable(2), scenarios=[0.0, 2.0]), 1.0


def small_violation():
    """Breaking the row by a tiny share of its size would save most of the cost."""
    variable, rows = Variable(domain=sets.Box(1e5, np.inf)), lambda x, xi: {"least": geq(x, 1e5 + xi)}
    return Problem(
        cost=lambda x, xi: x - 1e5 + 1, constraints=rows, variables=variable, scenarios=[2.0, 4.0]
    ), 5.0


def solve_quietly(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxph.SolveWarning)
        return jaxph.solve(problem, **options)


def test_a_pole_does_not_make_the_value_look_like_zero(precision):
    for setup, least in ((50.0, 1.0), (2e4, 1e-6), (3e6, 1e-3)):
        assert_optimal(jaxph.solve(lot_size(setup, least)), 2 * np.sqrt(setup * DEMAND.mean()), precision)


@pytest.mark.slow
def test_the_verdict_holds_under_jit_and_vmap(float32):
    setups = jnp.array([50.0, 2e4, 3e6])
    found = jax.jit(jax.vmap(lambda setup: jaxph.solve(lot_size(setup, 1e-3))))(setups)
    assert found.converged.all()
    np.testing.assert_allclose(found.value, 2 * np.sqrt(setups * DEMAND.mean()), rtol=1e-3)


@pytest.mark.parametrize("make", [unpaid_price, flat_valley, small_violation])
def test_optimal_is_said_of_the_optimum_only(make, precision):
    problem, optimum = make()
    solution = solve_quietly(problem, max_iterations=20_000)
    assert solution.bound <= optimum * (1 + 1e-9)
    if solution.converged or (make is flat_valley and jax.config.jax_enable_x64):
        assert_optimal(solution, optimum, precision)


def test_a_value_that_is_mostly_rounding_is_not_confirmed(float32):
    box = Variable(domain=sets.Box(0, 1))
    problem = Problem(cost=lambda x, xi: (x + 3e5) + xi - 3e5, variables=box, scenarios=[1.01, 1.02])
    with pytest.warns(jaxph.SolveWarning, match="large terms cancel"):
        assert jaxph.solve(problem).status == Status.ITERATION_LIMIT


FEATURES = np.random.default_rng(0).normal(size=(12, 3))
ZEROS = {
    "exact fit": {"cost": lambda x, a: (a @ x - a @ np.array([1.3, -2, 0.7])) ** 2, "risk": risk.CVaR(0.5)},
    "origin": {"cost": lambda x, a: (a @ x) ** 2 + x[0] ** 4},
    "no shortage": {
        "cost": lambda x, a: x[0],
        "constraints": lambda x, a: {"cover": geq(x[0] + x[1], a[0]), "tie": eq(x[1], 3 * x[2] + 0.1)},
        "variables": Variable(3, domain=sets.NonNegative()),
    },
}


@pytest.mark.parametrize("name", ZEROS)
def test_an_optimum_of_zero_is_optimal(name, precision):
    solution = jaxph.solve(Problem(**{"variables": Variable(3), "scenarios": FEATURES} | ZEROS[name]))
    assert solution.converged and abs(solution.value) <= precision**2.5 and solution.bound <= 0
    assert "zero within rounding" in str(solution)


def test_the_farmers_rows_give_a_bound():
    solution = jaxph.solve(examples.farmer())
    assert -108390 * (1 + 1e-5) <= solution.bound <= -108390
    size = max(abs(solution.value), solution.probabilities @ abs(solution.costs))
    assert solution.gap == pytest.approx(abs(solution.value - solution.bound) / size)
    assert "(proved)" in str(solution)


@pytest.mark.slow
def test_rows_bound_a_free_variable_and_curvature_does_not():
    rows = lambda x, xi: {"sum": leq(x.sum(), 1), "sign": geq(x, 0)}  # noqa: E731
    free = Problem(cost=lambda x, xi: jnp.sum((x - xi) ** 2), variables=Variable(2), scenarios=[1.0, 3.0])
    bounded, open_ended = jaxph.solve(free.replace(constraints=rows)), jaxph.solve(free)
    assert_optimal(bounded, 6.5)
    assert_optimal(open_ended, 2.0)
    assert np.isfinite(bounded.bound) and "(proved)" in str(bounded)
    assert ("(estimated)" in str(open_ended)) == (open_ended.bound == -np.inf)
