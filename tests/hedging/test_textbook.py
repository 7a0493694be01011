"""Algorithms 1, 2, 1' and 2' against subproblems solved by cvxpy, and the paper's theorems."""

import cvxpy as cp
import jax
import numpy as np
import problems
import pytest
from reference import assert_optimal, optimise

import jaxph
from jaxph import ProgressiveHedging, ScenarioTree, Variable, risk, sets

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


def nodes_of(case):
    return (case.tree or ScenarioTree.from_branching([len(case.probabilities)])).nodes


def node_means(case, values, stage):
    same = nodes_of(case)[:, stage, None] == nodes_of(case)[:, stage]
    return (same * case.probabilities) @ values / (same @ case.probabilities)[:, None]


def by_scenario(case, x):
    return {n: np.broadcast_to(x[n], (len(case.probabilities), *v.shape)) for n, v in case.variables.items()}


def paper_step(case, x, w, y, u):
    """(3.13) in cvxpy, then (3.14)."""
    terms = list(
        zip(getattr(case.risk, "weights", [1]), getattr(case.risk, "measures", [case.risk]), strict=True)
    )
    tails = [(float(weight), float(m.alpha)) for weight, m in terms if isinstance(m, risk.CVaR)]
    mean_weight = sum(float(weight) for weight, m in terms if isinstance(m, risk.Expectation))
    hats, levels = [], []
    for s in range(len(case.probabilities)):
        own, level = (
            {n: cp.Variable(v.shape) for n, v in case.variables.items()},
            [cp.Variable() for _ in tails],
        )
        cost, rows, named = case.alone(s, own)
        objective = mean_weight * cost + sum(
            w[n][s] @ z + R / 2 * cp.sum_squares(z - x[n][s]) for n, z in own.items()
        )
        for k, (weight, alpha) in enumerate(tails):
            objective += weight * (level[k] + cp.pos(cost - level[k]) / (1 - alpha))
            objective += u[s, k] * level[k] + R / 2 * (level[k] - y[k]) ** 2
        optimise(objective, rows + list(named.values()))
        hats.append({n: z.value for n, z in own.items()})
        levels.append([z.value for z in level])
    hat, levels = {n: np.array([own[n] for own in hats]) for n in x}, np.array(levels)
    x, y = (
        {n: node_means(case, hat[n], v.stage) for n, v in case.variables.items()},
        case.probabilities @ levels,
    )
    return x, {n: w[n] + R * (hat[n] - x[n]) for n in x}, y, u + R * (levels - y)


def iterates(case, count):
    problem, solver = case.problem(), ProgressiveHedging.textbook(R)
    state = solver.init(problem)
    for _ in range(count):
        yield (by_scenario(case, state.x), *jax.device_get((state.w, state.y, state.u)))
        state = solver.step(problem, state)


@pytest.mark.parametrize("name", CASES)
def test_iterates_are_the_papers(name):
    case = CASES[name]
    expected = None
    for found in iterates(case, 5):
        expected = jax.tree.map(np.zeros_like, found) if expected is None else paper_step(case, *expected)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-4), found, expected)
        for n, variable in case.variables.items():  # x is in N, and w in M
            np.testing.assert_allclose(node_means(case, found[0][n], variable.stage), found[0][n], atol=1e-13)
            np.testing.assert_allclose(node_means(case, found[1][n], variable.stage), 0, atol=1e-12)
        np.testing.assert_allclose(case.probabilities @ found[3], 0, atol=1e-12)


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
