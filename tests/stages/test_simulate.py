"""Policies out of sample, against the same loop written with cvxpy."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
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


def test_a_rolling_horizon(capsys, compilations):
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
    assert nearest_nodes(tracking(), seen, np.ones((3, 1))).T.tolist() == [[0, 1, 6], [0, 2, 5]]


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
        (np.ones((3, 2)), {"lookahead": 0, "solver": "fast"}, "solver must be"),
        (np.ones((3, 2)), {"history": True}, "cannot take history"),
    ],
)
def test_bad_input(paths, options, message):
    with pytest.raises(ValueError, match=message):
        jaxph.simulate(tracking(), paths, **options)


def test_a_plain_problem_has_no_policy_to_run():
    with pytest.raises(ValueError, match="multistage"):
        jaxph.simulate(jaxph.examples.farmer(), np.ones((2, 3)))


@pytest.mark.parametrize(
    "measure",
    [MIX, risk.WorstCase(), risk.Nested(MIX), risk.Nested([MIX, risk.CVaR(0.3)]) + MIX, risk.Entropic(0.1)],
    ids=repr,
)
def test_a_path_in_a_batch_decides_as_it_does_alone(measure):
    problem = warehouse(3, 2, curved=0.2).replace(risk=measure).problem()
    paths = np.random.default_rng(0).uniform(1, 10, (4, 2))
    together = jaxph.simulate(problem, paths)
    alone = [jaxph.simulate(problem, path[None]).x["order"][0] for path in paths[:2]]
    np.testing.assert_allclose(together.x["order"][:2], alone, atol=1e-4)


def test_a_measure_that_cannot_be_nested_is_solved_path_by_path():
    problem = tracking().replace(risk=risk.Wasserstein(0.0, 1 - np.eye(4)))  # which is the mean
    found = jaxph.simulate(problem, np.array([[4.0, 29], [7, 3]]))
    np.testing.assert_allclose(found.x[:, :2], [[5, 1], [5, 30]], atol=1e-2)


@pytest.mark.slow
def test_a_solver_that_unrolls_the_stages_knows_which_they_are():
    problem = jaxph.multistage(
        lambda x, state, xi, t: Stage((x - xi - 10 * t) ** 2, state),
        variables=Variable(),
        initial_state=0,
        **trees.from_outcomes([[1, 2], [3, 4]])._asdict(),
    )
    found = jaxph.simulate(problem, [[1.5, 5.0]], solver=jaxph.ProgressiveHedging(bundle_size=1))
    np.testing.assert_allclose(found.x, [[0, 11.5, 25]], atol=1e-3)


def test_scale_decides_which_node_is_nearest():
    problem = jaxph.multistage(
        lambda x, last, xi, t: Stage((last - xi["return"]) ** 2, x),
        variables=Variable(),
        initial_state=0,
        scenarios={"return": [[-0.2, -1.0], [0.2, 1.0]], "payout": [[1e6, 0], [2e6, 0]]},
        tree=jaxph.ScenarioTree.from_branching([2, 1]),
    )
    path = {"return": [[0.2, 0.0]], "payout": [[1.4e6, 0.0]]}
    with pytest.warns(UserWarning, match=r"feature \['return'\] has a spread of 0.2"):
        assert jaxph.simulate(problem, path).x[0, 1] == pytest.approx(-1, abs=1e-3)
    for scale in ("spread", {"return": 0.2, "payout": 5e5}):
        assert jaxph.simulate(problem, path, scale=scale).x[0, 1] == pytest.approx(1, abs=1e-3)


def saver(maximize=False, **changes):
    """Pay in, and split the savings between cash and equity, towards a goal of 130."""

    def stage(x, held, growth, t):
        rows = {"budget": jaxph.eq(x["hold"].sum(), held[0] + growth * held[1] + x["paid"])}
        return Stage((-1 if maximize else 1) * x["paid"], x["hold"], rows)

    return jaxph.multistage(
        stage,
        variables={"hold": Variable(2, domain=sets.NonNegative()), "paid": Variable(domain=sets.Box(0, 8))},
        initial_state=pd.Series({"cash": 100.0, "equity": 0.0}),
        terminal=lambda held: (0.5 if maximize else -0.5) * held.sum(),
        maximize=maximize,
        **trees.from_outcomes([[0.8, 1.1, 1.4]] * 3, [[0.3, 0.4, 0.3]] * 3)._asdict(),
        **changes,
    )


def shortfall(x, growth):
    return 130 - x["hold"][-1].sum()


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    "limited", [risk.CVaR(0.7), MIX, risk.Entropic(0.1), risk.WorstCase(), risk.Nested(MIX)], ids=repr
)
def test_a_risk_constraint_holds_on_the_trees_own_paths(limited, maximize):
    problem = saver(maximize).replace(risk_constraints={"goal": jaxph.RiskConstraint(limited, shortfall, 0)})
    plan, found = jaxph.solve(problem), jaxph.simulate(problem, problem.scenarios)
    assert found.converged.all() and abs(plan.duals["goal"]) > 0.01
    assert problem.probabilities @ found.costs == pytest.approx(float(plan.value), rel=1e-5)
    assert limited(found.losses["goal"], problem.probabilities, tree=problem.tree) == pytest.approx(
        0, abs=1e-3
    )


@pytest.mark.parametrize("lookahead", [None, 1])
def test_a_path_that_cannot_keep_the_limit_pays_all_it_can_and_goes_on(lookahead, precision):
    def behind(x, growth):
        return 130 - jnp.sum(x["hold"][-1]) + 0 * growth[0]

    limits = {"goal": jaxph.RiskConstraint(risk.CVaR(0.7), behind, 0)}
    limits["none"] = jaxph.RiskConstraint(
        risk.Expectation(), lambda x, growth: growth @ x["paid"][1:], np.inf
    )
    paths = np.array([[0.1, 0.1, 0.1], [2.0, 2.0, 2.0]])
    found = jaxph.simulate(saver().replace(risk_constraints=limits), paths, lookahead=lookahead)
    assert found.converged.all()
    np.testing.assert_allclose(found.x["paid"][:, -1], [8, 0], atol=1e-3)
    np.testing.assert_allclose(found.losses["goal"], 130 - found.x["hold"][:, -1].sum(1), rtol=1e-5)
    np.testing.assert_allclose(found.losses["none"], (paths * found.x["paid"][:, 1:]).sum(1), atol=1e-4)
    np.testing.assert_allclose(
        found.costs, found.x["paid"].sum(1) - found.x["hold"][:, -1].sum(1) / 2, rtol=1e-5
    )


def test_a_limit_that_the_tree_cannot_meet_stops_every_path():
    problem = saver().replace(
        risk_constraints={"goal": jaxph.RiskConstraint(risk.WorstCase(), shortfall, -99)}
    )
    with pytest.warns(jaxph.SolveWarning) as caught:
        found = jaxph.simulate(problem, np.ones((2, 3)))
    assert "INFEASIBLE" in str(caught[0].message)
    assert np.isnan([found.costs, found.losses["goal"]]).all() and not found.converged.any()


def test_the_table_has_a_row_for_each_path_and_stage():
    found = jaxph.simulate(saver(), pd.DataFrame([[0.9, 1, 1.2], [1.3, 1, 1]], index=["slump", "boom"]))
    x, costs, _ = found
    frame = pickle.loads(pickle.dumps(found)).to_frame()
    assert list(frame) == ["path", "stage", "cost", "hold[cash]", "hold[equity]", "paid"]
    assert frame.set_index(["path", "stage"]).loc[("boom", 2), "hold[equity]"] == x["hold"][1, 2, 1]
    np.testing.assert_allclose(frame.groupby("path", sort=False)["cost"].sum(), costs)


def test_a_huge_path_does_not_blur_the_others(precision):
    def stage(x, state, xi, t):
        return Stage((x - xi) ** 4 + xi**4, state, {"floor": jaxph.geq(x, 1.5 * xi - 1)})

    problem = jaxph.multistage(
        stage, variables=Variable(), initial_state=0, **trees.from_outcomes([[3, 4]])._asdict()
    )
    found = jaxph.simulate(problem, np.array([[3.0], [5.0], [1e5]]))
    assert found.converged.all()
    np.testing.assert_allclose(found.x[:2, 1], [3.5, 6.5], rtol=1e-3)


def test_paths_with_their_columns_in_another_order_are_refused():
    problem = tracking().replace(scenarios=pd.DataFrame(tracking().scenarios, columns=["jan", "feb"]))
    with pytest.raises(ValueError, match="different orders"):
        jaxph.simulate(problem, pd.DataFrame(np.ones((3, 2)), columns=["feb", "jan"]))
