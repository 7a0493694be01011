"""Policies out of sample, against the same loop written with cvxpy."""

import sys

import numpy as np
import pytest
from staged import reservoir, warehouse

import jaxph
from jaxph import Stage, Variable, risk, sets, trees
from jaxph._stages.windows import nearest_nodes

MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.6)


def by_cvxpy(case, path, lookahead):
    """The stages are independent, so all nodes of one have the same future."""
    data, state, decisions, total = case.data, case.initial_state, [], 0
    for t, seen in enumerate([case.first_outcome, *path]):
        ahead = range(t, min(t + lookahead, len(path)))
        found = [np.unique(data.scenarios[:, k], return_inverse=True) for k in ahead]
        window = trees.TreeData(np.zeros((1, 0)), np.ones(1), jaxph.ScenarioTree([[0]]))
        if found:
            chances = [np.bincount(index, data.probabilities) for _, index in found]
            window = trees.from_outcomes([values for values, _ in found], chances)
        own = case.replace(data=window, initial_state=state, first_outcome=seen).case(start=t)
        decisions.append(float(own.reference().x["order0"]))
        ops = type("ops", (), {"relu": lambda v: max(v, 0)})
        cost, state, _ = case.stage({"order": decisions[-1]}, state, seen, t, ops)
        total += cost
    return decisions, total + case.terminal(state, ops)


@pytest.mark.slow
@pytest.mark.parametrize("few_solves", [100, 0], ids=["loop", "batch"])
def test_a_rolling_horizon(few_solves, capsys, compilations, monkeypatch):
    monkeypatch.setattr(sys.modules["jaxph._analysis.simulate"], "_FEW_SOLVES", few_solves)
    case = warehouse(2, 2, 2, 2, curved=0.2).replace(risk=risk.Nested(MIX))
    paths = np.random.default_rng(3).uniform(1, 10, (3, 4))
    paths[1, :2] = paths[0, :2]
    found = jaxph.simulate(case.problem(), paths, lookahead=1, tol=1e-8, progress=True)
    assert found.converged.tolist() == [True] * 3 and "15/15" in capsys.readouterr().err
    for k, path in enumerate(paths):
        decisions, total = by_cvxpy(case, path, 1)
        np.testing.assert_allclose(found.x["order"][k], decisions, atol=2e-3)
        np.testing.assert_allclose(found.costs[k], total, rtol=1e-3)
    np.testing.assert_array_equal(found.x["order"][0, :3], found.x["order"][1, :3])  # no path sees ahead
    before = len(compilations)
    assert jaxph.simulate(case.problem(), paths + 1, lookahead=1).converged.all()
    assert len(compilations) == before


@pytest.mark.slow
def test_the_trees_own_paths_cost_the_optimum_and_an_infeasible_one_is_marked():
    case = reservoir(2, 2)
    paths = np.vstack([case.data.scenarios, [[-50, 5]]])
    with pytest.warns(jaxph.SolveWarning, match="1 of 5 paths.*path 4"):
        found = jaxph.simulate(case.problem(), paths)
    assert found.converged.tolist() == [True] * 4 + [False]
    np.testing.assert_allclose(case.data.probabilities @ found.costs[:4], case.optimum(), rtol=1e-4)
    assert np.isnan(found.costs[4]) and np.isnan(found.x["stored"][4]).tolist() == [False, True, True]


def tracking():
    tree = jaxph.ScenarioTree([[0, 0, 0], [0, 0, 1], [0, 1, 2], [0, 2, 3]])
    return jaxph.multistage(
        lambda x, last, xi, t: Stage((last - xi) ** 2, x),
        variables=Variable(domain=sets.Box(-99, 99)),
        initial_state=0,
        scenarios=np.array([[0.0, 0], [0, 2], [10, 30], [7, 50]]),
        probabilities=[0.25, 0.25, 0.5, 0],
        tree=tree,
    )


def test_the_nearest_node_goes_by_the_whole_history():
    seen = np.array([[0.0, 4, 29], [0, 7, 3]])
    assert nearest_nodes(tracking(), seen).T.tolist() == [[0, 1, 6], [0, 2, 5]]


@pytest.mark.slow
def test_each_path_expects_the_future_of_its_nearest_node():
    found = jaxph.simulate(tracking(), np.array([[4.0, 29], [7, 3]]))
    np.testing.assert_allclose(found.x[:, :2], [[5, 1], [5, 30]], atol=1e-2)


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        (np.ones((3, 3)), {}, r"paths must have shape \(paths, 2"),
        (np.ones((3, 2, 1)), {}, "shaped like scenarios"),
        (np.full((3, 2), np.nan), {}, "paths must not hold NaN"),
        (np.ones((3, 2)), {"lookahead": -1}, "lookahead"),
        (np.ones((3, 2)), {"history": True}, "cannot take history"),
    ],
)
def test_bad_input(paths, options, message):
    with pytest.raises(ValueError, match=message):
        jaxph.simulate(tracking(), paths, **options)


def test_a_plain_problem_has_no_policy_to_run():
    with pytest.raises(ValueError, match="multistage"):
        jaxph.simulate(jaxph.examples.farmer(), np.ones((2, 3)))
