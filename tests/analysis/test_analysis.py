"""Evaluation, frontiers, intervals, trees from data, and how results are shown."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import problems
import pytest
from reference import assert_optimal
from scipy import stats

import jaxph
from jaxph import Problem, Status, Variable, plot, risk, sets, trees

MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.7)


@pytest.mark.slow
def test_evaluate_in_and_out_of_sample():
    case = problems.inventory(risk=MIX)
    best = jaxph.solve(case.problem())
    assert_optimal(jaxph.evaluate(case.problem(), best.x), case.reference().value, 2e-6)
    other, order = problems.inventory(seed=5, risk=MIX), np.array([3.0, 2.0])
    fixed = other.replace(variables=other.variables | {"order": Variable(2, domain=sets.Box(order, order))})
    found = jaxph.evaluate(other.problem(), {"order": order})
    assert_optimal(found, fixed.reference().value)
    np.testing.assert_array_equal(found.x["order"], order)
    for order, fault in (([4.0, 3.1], "constraint 'space'"), ([-0.1, 5.0], "variable 'order'")):
        with pytest.warns(jaxph.SolveWarning, match=fault):
            broken = jaxph.evaluate(case.problem(), {"order": order})
        assert broken.status == Status.INFEASIBLE and broken.violation == pytest.approx(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [MIX, risk.Nested(MIX)])
def test_evpi_and_vss_use_the_problems_measure(measure):
    case = problems.inventory(risk=measure)
    value = case.reference().value
    late = {name: Variable(2, stage=2, domain=v.domain) for name, v in case.variables.items()}
    assert jaxph.evpi(case.problem()) == pytest.approx(
        value - case.replace(variables=late).reference().value, abs=2e-4
    )
    mean = {name: (case.probabilities @ data)[None] for name, data in case.scenarios.items()}
    order = (
        case.replace(
            scenarios=mean, probabilities=None, tree=jaxph.ScenarioTree([[0, 0, 0]]), risk=risk.Expectation()
        )
        .reference()
        .x["order"]
    )
    fixed = case.replace(
        variables=case.variables | {"order": Variable(2, domain=sets.Box(order - 1e-8, order))}
    )
    assert jaxph.vss(case.problem()) == pytest.approx(fixed.reference().value - value, abs=2e-4)


@pytest.mark.slow
def test_vss_is_infinite_when_the_mean_plan_fails():
    problem = Problem(
        cost=lambda x, d: x,
        constraints=lambda x, d: {"cover": jaxph.geq(x, d)},
        variables=Variable(),
        scenarios=[1.0, 3.0],
    )
    assert jaxph.vss(problem) == np.inf


@pytest.fixture(scope="module")
def points():
    return jaxph.frontier(problems.portfolio().problem(), [0.1, 0.3, 0.9])


def test_the_frontier(points):
    for weight, mean, tail in zip(*points[:3], strict=True):
        expected = problems.portfolio(
            risk=(1 - weight) * risk.Expectation() + weight * risk.CVaR(0.8)
        ).reference()
        assert (1 - weight) * mean + weight * tail == pytest.approx(expected.value, abs=1e-5)
    assert np.all(np.diff(points.mean) > 0) and np.all(np.diff(points.risk) < 0)


@pytest.mark.slow
@pytest.mark.parametrize("alpha, trials", [(0.5, 40), (0.0, 100), (0.8, 100)])
def test_the_gap_interval_covers_the_true_gap(alpha, trials):
    """The cost is `(x - xi)**2` with `xi` standard normal, whose CVaR comes from quadrature."""
    grid = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    tail = lambda x: np.sort((x - grid) ** 2)[int(alpha * len(grid)) :].mean()  # noqa: E731
    gap = tail(0.6) - tail(0)
    problem = Problem(
        cost=lambda x, xi: (x - xi) ** 2, variables=Variable(), scenarios=[0.0], risk=risk.CVaR(alpha)
    )
    sampler = lambda rng: rng.normal(size=60)  # noqa: E731
    uppers = np.array(
        [
            jaxph.gap_interval(problem, 0.6, sampler, replications=6, confidence=0.9, seed=k).upper
            for k in range(trials)
        ]
    )
    assert np.mean(uppers >= gap) >= 0.85
    assert np.median(uppers) < 2 * gap


def test_a_tree_from_independent_outcomes():
    data = trees.from_outcomes([[[1, 2], [3, 4]], [[5, 6], [7, 8], [9, 0]]], [[0.2, 0.8], [0.5, 0.3, 0.2]])
    assert data.tree == jaxph.ScenarioTree.from_branching([2, 3])
    assert data.scenarios[4].tolist() == [[3, 4], [7, 8]] and data.probabilities[4] == pytest.approx(0.24)


def test_a_tree_from_paths_finds_the_one_behind_them():
    rng = np.random.default_rng(0)
    truth = np.array([[-10, -15], [-10, -5], [10, 0], [10, 20]])
    paths = truth[rng.choice(4, 4000, p=[0.1, 0.2, 0.3, 0.4])] + 0.1 * rng.normal(size=(4000, 2))
    data = trees.from_paths(paths, [2, 2])
    np.testing.assert_allclose(data.scenarios, truth, atol=0.05)
    np.testing.assert_allclose(data.probabilities, [0.1, 0.2, 0.3, 0.4], atol=0.03)
    np.testing.assert_allclose(data.probabilities @ data.scenarios, paths.mean(axis=0))
    assert data.tree == jaxph.ScenarioTree.from_branching([2, 2])
    assert trees.from_paths(np.ones((5, 2)), [3, 3]).tree.num_scenarios == 1


def test_reduction_reports_the_wasserstein_distance():
    values, p = np.random.default_rng(0).normal(size=40), problems.chances(40)
    reductions = [trees.reduce(values, count, p) for count in (1, 2, 10, 40)]
    for kept in reductions:
        assert kept.distance == pytest.approx(
            stats.wasserstein_distance(values, kept.scenarios, p, kept.probabilities)
        )
    assert reductions[0].distance == pytest.approx(min(p @ abs(values - value) for value in values))
    assert all(a.distance > b.distance for a, b in itertools.pairwise(reductions))


def test_labels_carry_through_and_are_escaped():
    case = problems.portfolio()
    returns = pd.DataFrame(
        case.scenarios, index=pd.date_range("2024-01-01", periods=30), columns=["<b>", "R&D", "c", "d"]
    )
    backwards = pd.Series(case.probabilities, returns.index)[::-1]
    solution = jaxph.solve(case.problem().replace(scenarios=returns, probabilities=backwards))
    frame = solution.to_frame()
    assert frame.index.equals(returns.index)
    np.testing.assert_allclose(frame["probability"], case.probabilities)
    np.testing.assert_allclose(frame["x[R&D]"], solution.x[1])
    assert "x[<b>]" in repr(solution) and "optimal" in repr(solution)
    assert "x[&lt;b&gt;]" in solution._repr_html_() and "<b>" not in solution._repr_html_()


@pytest.fixture(scope="module")
def plan():
    return jaxph.solve(problems.inventory(risk=MIX).problem(), history=True)


def test_the_policy_by_node(plan):
    policy = plan.policy(1)
    assert sorted(policy) == [-2, 4, 9]
    np.testing.assert_array_equal(policy[4]["reorder"], plan.x["reorder"][2])


def test_plots_show_the_solutions_numbers(plan, points):
    figure, axes = plt.subplots(2, 3)
    calls = [
        (plot.convergence, plan),
        (plot.distribution, plan),
        (plot.risk_weights, plan),
        (plot.tree, plan),
        (plot.fan, plan),
        (plot.frontier, points),
    ]
    for (draw, subject), ax in zip(calls, axes.flat, strict=True):
        assert draw(subject, ax=ax) is ax
    figure.canvas.draw()
    plt.close(figure)
    np.testing.assert_array_equal(axes[0, 0].lines[0].get_xdata(), plan.history["iteration"])
    assert axes[0, 1].lines[2].get_xdata()[0] == pytest.approx(
        float(risk.CVaR(0.95)(plan.costs, plan.probabilities))
    )
    np.testing.assert_allclose(
        axes[0, 2].collections[0].get_offsets()[:, 1], plan.risk_weights / plan.probabilities
    )
    assert len(axes[1, 0].lines) == 11 and len(axes[1, 0].texts) == 12
    assert axes[1, 1].lines[0].get_ydata()[0] == plan.x["order"][0]
    np.testing.assert_array_equal(axes[1, 2].lines[0].get_xdata(), points.risk)
