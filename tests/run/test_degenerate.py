"""Derivatives and prices where rows are dependent, meet with no room between them, or carry no weight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_derivatives
from random_derivatives import Shape
from reference import HEDGING
from staged import StagedCase

import jaxph
from jaxph import InteriorPoint, Problem, Variable, eq, geq, leq, risk, sets, trees

METHODS = pytest.mark.parametrize(
    "solver", [InteriorPoint(), pytest.param(HEDGING, marks=pytest.mark.slow)], ids=["interior", "hedging"]
)


def warehouse(stock):
    def stage(x, old, inflow, t, ops):
        left, bought = x["x"][0], x["x"][1]
        price = (np if isinstance(t, int) else jnp).asarray([2, 3.1, 4.3])[t]
        cost = price * bought + 0.1 * bought**2 + 0.05 * left**2
        return cost, left, {"balance": ops.leq(left + 7 - bought, old + inflow)}

    measure = risk.Nested(0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.41))
    data = trees.from_outcomes([np.array([2.0, 9]), np.array([1, 5, 8.3])])
    return StagedCase(stage, {"x": Variable(2, domain=sets.Box(0, 50))}, stock, data, risk=measure)


def test_nested_risk_with_quadratic_costs():
    def first(stock):
        return jaxph.solve(warehouse(stock).problem()).x["x"][0, 0]

    slopes = jax.jit(jax.jacrev(first))
    above, below = (warehouse(stock).case().reference().x["x0"] for stock in (2.05, 1.95))
    np.testing.assert_allclose(slopes(2.0), (above - below) / 0.1, atol=2e-3)
    for stock in np.linspace(0.1, 6, 6):
        np.testing.assert_allclose(
            slopes(stock), (first(stock + 1e-3) - first(stock - 1e-3)) / 2e-3, atol=1e-3
        )


def pinched(caps):
    """Copies of one newsvendor, each with another way to hold the order between 0 and its cap.

    The last two may also order from a dearer source.
    """

    def cost(x, demand):
        orders = jnp.stack([x["box"], x["rows"], x["both"], x["budget"].sum(), x["balance"].sum()])
        dearer = 0.5 * (x["budget"][1] + x["balance"][1])
        return jnp.sum(orders + 3 * jnp.maximum(demand - orders, 0)) + dearer + 5 * x["unwanted"]

    def constraints(x, demand):
        return {
            "floor": geq(2 * x["rows"], 0),
            "ceiling": leq(x["rows"], caps[1]),
            "both": leq(x["both"], caps[2]),
            "budget": leq(x["budget"].sum(), caps[3]),
            "balance": eq(x["balance"].sum(), caps[4]),
        }

    variables = {
        "box": Variable(domain=sets.Box(0, caps[0])),
        "rows": Variable(),
        "both": Variable(domain=sets.NonNegative()),
        "budget": Variable(2, domain=sets.NonNegative()),
        "balance": Variable(2, domain=sets.NonNegative()),
        "unwanted": Variable(domain=sets.Box(0, caps[5])),
    }
    return Problem(cost=cost, constraints=constraints, variables=variables, scenarios=[4.0, 6, 9])


@METHODS
def test_constraints_with_no_room_between_them_give_the_one_sided_derivative(solver, float32):
    def outputs(caps):
        found = jaxph.solve(pinched(caps), solver)
        x = found.x
        return jnp.stack(
            [found.value, x["box"], x["rows"], x["both"], x["budget"][0], x["balance"][0], x["unwanted"]]
        )

    expected = np.vstack([[-2] * 5 + [0], np.diag([1] * 5 + [0])])
    jacobians = jax.jit(lambda caps: (jax.jacrev(outputs)(caps), jax.jacfwd(outputs)(caps)))
    for caps in (np.zeros(6), np.arange(6) % 2, np.ones(6)):
        np.testing.assert_allclose(jacobians(1.0 * caps), [expected] * 2, atol=3e-3)


def test_a_change_that_pulls_equal_rows_apart_has_no_derivative():
    def order(caps):
        problem = Problem(
            cost=lambda x, _: (x - 3) ** 2,
            constraints=lambda x, _: {"caps": leq(x, caps)},
            variables=Variable(),
            scenarios=[0.0],
        )
        return jaxph.solve(problem).x

    along = jax.jit(lambda way: jax.jvp(order, (jnp.ones(2),), (way,))[1])
    assert along(jnp.ones(2)) == pytest.approx(1)
    assert np.isnan(along(jnp.array([1.0, 0])))


@METHODS
def test_the_price_of_a_row_that_binds_in_an_impossible_scenario_is_in_its_dual(solver):
    problem = Problem(
        cost=lambda x, cap: -x,
        constraints=lambda x, cap: {"cap": leq(x, cap)},
        variables=Variable(domain=sets.Box(0, 10)),
        scenarios=[5.0, 7, 2],
        probabilities=[0.5, 0.5, 0],
    )
    found = jaxph.solve(problem, solver)
    np.testing.assert_allclose(found.x, 2, atol=1e-5)
    np.testing.assert_allclose(found.duals["cap"], [0, 0, 1], atol=1e-5)
    np.testing.assert_allclose(found.w, [1, 1, 0], atol=1e-5)


@pytest.mark.parametrize(
    "shape",
    [
        Shape("cvar", nested=True, curvature="square", multistage=False, branching=(2, 2)),
        pytest.param(
            Shape("evar", False, "linear", True, float32=True, batched=True), marks=pytest.mark.slow
        ),
    ],
    ids=lambda shape: shape.measure,
)
def test_random_trees_against_differences(shape):
    counts, lines = random_derivatives.trial(shape, range(4))
    assert not lines and counts["right"] >= 24


def at_zero(change):
    """The derivatives of the value and of the decision, in a number that is zero."""

    def solved(a):
        problem = jaxph.Problem(
            cost=lambda x, d: (x - d) ** 2, variables=jaxph.Variable(), scenarios=np.array([4.0, 6, 9])
        )
        solution = jaxph.solve(problem.replace(**change(a)), jaxph.InteriorPoint())
        return jnp.stack([solution.value, solution.x])

    return jax.jit(jax.jacrev(solved))(0.0)


def test_a_kink_of_weight_zero():
    """At the mean, 19 / 3, only the third demand is short, by 8 / 3."""
    found = at_zero(lambda a: {"cost": lambda x, d: (x - d) ** 2 + a * jax.nn.relu(d - x)})
    np.testing.assert_allclose(found, [8 / 9, 1 / 6], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda a: {"risk": (1 - a) * jaxph.risk.Expectation() + a * jaxph.risk.CVaR(0.5)},
        lambda a: {"probabilities": jnp.array([0.3 - a, 0.7, a])},
        lambda a: {"cost": lambda x, d: (x - d) ** 2 + a * jnp.hypot(x, 1.0)},
    ],
)
def test_other_weights_of_zero_give_nan(change):
    assert np.isnan(at_zero(change)).all()
