"""The continuous problems without semidefinite cones that cvxpy ships for testing solvers."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

import jaxph
from jaxph import Status

NAMES = [name for name in vars(helpers) if name.startswith(("lp_", "qp_", "socp_", "expcone_", "pcp_"))]
CASES = [(name, given) for name in NAMES for given in ([(0,), (1,)] if name == "socp_3" else [()])]


@pytest.mark.parametrize("name, given", CASES)
def test_it_is_solved(name, given, precision):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = getattr(helpers, name)(*given).prob
        expected = model.solve("CLARABEL")
    problem, sign = (
        jaxph.from_cvxpy(model, scenarios={}),
        -1 if isinstance(model.objective, cp.Maximize) else 1,
    )
    if np.isfinite(expected):
        # Rounded to float32, the redundant rows of lp_5 disagree, so the default solver hands it over.
        rounded = name == "lp_5" and precision == 1e-4
        solution = jaxph.solve(problem, jaxph.ProgressiveHedging() if rounded else jaxph.InteriorPoint())
        assert solution.converged and solution.value == pytest.approx(expected, rel=10 * precision, abs=1e-7)
    else:
        with pytest.warns(jaxph.SolveWarning):
            status = jaxph.solve(problem, jaxph.InteriorPoint()).status
        assert status == (Status.INFEASIBLE if sign * expected > 0 else Status.UNBOUNDED)
