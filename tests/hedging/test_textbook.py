"""Algorithms 1, 2, 1' and 2' against subproblems solved by cvxpy, and the paper's theorems."""

import jax
import numpy as np
import problems
import pytest
from paper import Paper
from reference import assert_optimal

import jaxph
from jaxph import ProgressiveHedging, Variable, risk, sets

R = 0.7


def ridge_portfolio(**changes):
    variables = {"x": Variable(3, domain=sets.Simplex())}
    return problems.portfolio(
        7,
        3,
        cost=lambda x, r, ops: -(r @ x["x"]) + 0.5 * ops.sum(x["x"] ** 2),
        variables=variables,
        **changes,
    )


CASES = {
    "algorithm 1": problems.tracking(),
    "algorithm 2": problems.tracking(risk=risk.CVaR(0.6)),
    "algorithm 1'": ridge_portfolio(risk=risk.Expectation()),
    "algorithm 2'": ridge_portfolio(risk=risk.CVaR(0.6)),
    "mixture with constraints": problems.inventory(
        risk=0.5 * risk.Expectation() + 0.2 * risk.CVaR(0.5) + 0.3 * risk.CVaR(0.8)
    ),
}


def iterates(case, count):
    problem, solver = case.problem(), ProgressiveHedging.textbook(R)
    state, step = solver.init(problem), jax.jit(lambda state: solver.step(problem, state))
    for _ in range(count):
        found = Paper(case).read(state)
        yield found.x, found.w, found.y, found.u
        state = step(state)


@pytest.mark.parametrize("name", CASES)
def test_iterates_are_the_papers(name):
    case, paper = CASES[name], Paper(CASES[name])
    expected = paper.zeros()
    for x, w, y, u in iterates(case, 5):
        wanted = (expected.x, expected.w, expected.y, expected.u)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-4), (x, w, y, u), wanted)
        for n, variable in case.variables.items():  # x is in N, and w in M
            np.testing.assert_allclose(paper.means(x[n], variable.stage), x[n], atol=1e-13)
            np.testing.assert_allclose(paper.means(w[n], variable.stage), 0, atol=1e-12)
        np.testing.assert_allclose(case.probabilities @ u, 0, atol=1e-12)
        expected = paper.step(expected, R)


@pytest.mark.parametrize("name", list(CASES)[:4])
@pytest.mark.slow
def test_the_distance_to_the_solution_never_rises(name):
    case = CASES[name]
    *path, last = iterates(case, 1500)

    def distance(x, w, y, u):
        """(3.15), which is (2.18) where there is no y."""
        squares = sum(np.sum((x[n] - last[0][n]) ** 2 + ((w[n] - last[1][n]) / R) ** 2, axis=1) for n in x)
        return case.probabilities @ (squares + np.sum(((u - last[3]) / R) ** 2, axis=1)) + np.sum(
            (y - last[2]) ** 2
        )

    distances = np.array([distance(*state) for state in path[:200]])
    assert np.all(np.diff(distances) <= 1e-10)
    expected = case.reference()
    np.testing.assert_allclose(last[0][min(last[0])][0], expected.x[min(last[0])], atol=1e-3)
    if len(last[2]):
        assert last[2][0] == pytest.approx(
            float(risk.value_at_risk(expected.costs, 0.6, case.probabilities)), abs=1e-3
        )


def test_solve_runs_the_textbook_solver():
    case = CASES["algorithm 2'"]
    assert_optimal(jaxph.solve(case.problem(), ProgressiveHedging.textbook(R)), case.reference().value)


def test_the_textbook_solver_refuses_what_the_paper_leaves_out():
    with pytest.raises(ValueError, match="textbook"):
        ProgressiveHedging.textbook(1).init(problems.portfolio(risk=risk.EVaR(0.5)).problem())
