"""Integer and boolean variables. cvxpy solves the same model with HiGHS."""

import cvxpy as cp
import numpy as np
import pytest

import jaxph

TARGETS = np.array([[2.6, -1.3, 0.4], [-3.8, 4.45, 0.7]])
ATTRIBUTES = [
    {"integer": True},
    {"boolean": True},
    {"integer": [(0, 1), (1, 0)]},
    {"boolean": [(0, 0), (1, 2)]},
    {"boolean": [(0, 1), (1, 1)], "integer": [(0, 0), (1, 2)]},
    {"integer": True, "nonneg": True},
    {"boolean": [(0, 0), (1, 2)], "nonpos": True},
    {"integer": True, "bounds": [-2.5, 3.5]},
    {"boolean": True, "bounds": [0.5, 7]},
]


@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=str)
def test_attributes(attributes):
    x = cp.Variable((2, 3), name="x", **attributes)
    model = cp.Problem(cp.Minimize(cp.sum(cp.abs(x - TARGETS))))
    solution = jaxph.solve(jaxph.from_cvxpy(model, scenarios={}))
    assert solution.converged and solution.value == pytest.approx(model.solve("HIGHS"), rel=1e-5)
    np.testing.assert_allclose(solution.x["x"], x.value, atol=1e-5)


def test_two_stages_with_a_scalar_a_sum_and_a_random_bound():
    demands, demand = np.array([1.5, 4.2, 9.7]), cp.Parameter(name="demand")
    pick, hire = cp.Variable(3, boolean=True, name="pick"), cp.Variable(boolean=True, name="hire")

    def scenario(sold, demand):
        rows = [cp.sum(pick) == 2, sold <= demand, sold <= np.array([1.5, 2, 3.3]) @ pick + 3 * hire]
        return 4 * sold - np.array([1, 2, 4]) @ pick - 2 * hire, rows

    sold = cp.Variable(integer=True, name="sold")
    profit, rows = scenario(sold, demand)
    problem = jaxph.from_cvxpy(
        cp.Problem(cp.Maximize(profit), rows), scenarios={demand: demands}, stages={sold: 1}
    )
    profits, rows = zip(*(scenario(cp.Variable(integer=True), own) for own in demands), strict=True)
    expected = cp.Problem(cp.Maximize(sum(profits) / 3), [row for own in rows for row in own]).solve("HIGHS")
    solution = jaxph.solve(problem)
    assert solution.converged and solution.value == pytest.approx(expected, rel=1e-5)


def test_a_curved_model_is_refused_by_the_solve():
    model = cp.Problem(cp.Minimize(cp.square(cp.Variable(integer=True, name="n") - 0.3)))
    with pytest.raises(ValueError, match=r"'n' is an integer.*the cost is curved"):
        jaxph.solve(jaxph.from_cvxpy(model, scenarios={}))
