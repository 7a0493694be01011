"""The benchmark's ordinary models, made small, and the specialists' methods that it compares with."""

import cvxpy as cp
import everyday
import instances
import numpy as np
import pytest
import specialists
from reference import assert_optimal

import jaxph

SIZES = {everyday.pension: 4, everyday.deep_inventory: 7, everyday.power_system: 3, everyday.supply_chain: 20}
SIZES |= {everyday.tail_classifier: 300, everyday.option_hedge: 500, everyday.wind_bidding: 20}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value encountered in matmul")  # in cvxpy's own bounds
@pytest.mark.parametrize("model", SIZES, ids=lambda model: model.__name__)
def test_as_typed(model):
    expected = everyday.reference_of(model, SIZES[model], 7).solve(
        "CLARABEL" if model in everyday.CURVED else "HIGHS"
    )
    assert_optimal(jaxph.solve(everyday.problem_of(model, SIZES[model], 7), max_iterations=3000), expected)


def test_the_level_method_is_right():
    returns = instances.returns(300, 5)
    weights = cp.Variable(5, nonneg=True)
    tail = cp.sum_largest(-returns @ weights, 15) / 15
    expected = cp.Problem(cp.Minimize(tail), [sum(weights) == 1]).solve("HIGHS")
    np.testing.assert_allclose(specialists.minimise_cvar(returns, 1e-7), expected, rtol=1e-6)
