"""The default solver: real data, bundles, prices, multipliers and statuses."""

from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import problems
import pytest
from reference import Case, agree, assert_optimal, optimise

import jaxph
from jaxph import Problem, ProgressiveHedging, Status, Variable, examples, risk, sets


@pytest.fixture(scope="module")
def sp500():
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna()


def test_the_sp500_portfolio(sp500, precision):
    problem = examples.portfolio(2, 20).replace(scenarios=sp500)
    solution = jaxph.solve(problem)
    assert len(solution.costs) == 8312
    assert_optimal(solution, 0.0225343258, precision)
    assert solution.gap <= precision and solution.value - solution.bound <= 2 * precision * solution.value
    assert solution.y[0] == risk.value_at_risk(solution.costs, 0.95)
    assert "x[AAPL]" in str(solution)


@pytest.mark.slow
@pytest.mark.parametrize("bundle_size", [1, 1000])
def test_the_sp500_portfolio_in_bundles(sp500, bundle_size):
    problem = examples.portfolio(2, 20).replace(scenarios=sp500)
    assert_optimal(
        jaxph.solve(problem, ProgressiveHedging(bundle_size=bundle_size), tol=1e-4), 0.0225343258, 1e-4
    )


def boxed_by_scenario():
    variable = Variable(2, domain=lambda xi: sets.Box(-xi[1], xi[1]))
    scenarios = np.random.default_rng(0).uniform(0.2, 1, (6, 2, 2)) * [[[3, -3], [1, 1]]]
    return Case(
        lambda x, xi, ops: ops.sum((x["a"] - xi[0]) ** 2), {"a": variable}, scenarios, problems.chances(6)
    )


@pytest.mark.parametrize(
    "make, bundle_size",
    [
        (problems.tracking, "auto"),
        (problems.tracking, 3),
        (problems.tracking, 1),
        (problems.inventory, 3),
        (boxed_by_scenario, "auto"),
    ],
)
def test_w_and_u_form_a_saddle_point(make, bundle_size):
    """With these prices, no scenario gains by leaving the policy: (3.12)."""
    case = make().replace(risk=0.5 * risk.Expectation() + 2 * risk.CVaR(0.6))
    solution = jax.device_get(agree(case, bundle_size=bundle_size))
    p, dual = case.probabilities, 0.0
    for name, variable in case.variables.items():
        labels = case.tree.nodes[:, variable.stage] if case.tree else np.zeros(len(p))
        for label in np.unique(labels):
            np.testing.assert_allclose(p[labels == label] @ solution.w[name][labels == label], 0, atol=1e-9)
    assert p @ solution.u == pytest.approx(0, abs=1e-9)
    for s in range(len(p)):
        x, y = {n: cp.Variable(v.shape) for n, v in case.variables.items()}, cp.Variable()
        cost, rows, named = case.alone(s, x)
        rows += [*named.values(), cp.abs(y) <= 100, *(cp.abs(z) <= 20 for z in x.values())]
        priced = sum(solution.w[n][s] @ z for n, z in x.items()) + solution.u[s, 0] * y
        dual += p[s] * optimise(0.5 * cost + 2 * (y + cp.pos(cost - y) / 0.4) + priced, rows)
    assert dual == pytest.approx(solution.value, rel=1e-4)


DOMAINS = {
    "budget": sets.Budget(-0.1, [0.3, 0.4, 0.5, 0.6], 1),
    "open budget": sets.Budget(-np.inf, 0.5, 1),
    "ball": sets.Ball(0.5, 0.2),
    "halfspace": sets.Halfspace([1, 2, 0, -1], -0.5),
    "cone": sets.SecondOrderCone(),
    "ball by scenario": lambda r: sets.Ball(2.5, 0.4 * r),
    "halfspace by scenario": lambda r: sets.Halfspace(-r, 0.1),
}


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize(
    "stage, bundle_size",
    [(0, "auto"), pytest.param(0, 1, marks=pytest.mark.slow), pytest.param(1, 7, marks=pytest.mark.slow)],
)
def test_sets(name, stage, bundle_size):
    variable = Variable(4, stage=stage, domain=DOMAINS[name])
    case = problems.portfolio(
        cost=lambda x, r, ops: -(r @ x) + 0.2 * ops.sum((x - 3) ** 2), variables=variable
    )
    assert agree(case, bundle_size=bundle_size).violation <= 1e-4


def test_a_projection_params_and_a_matrix_variable():
    def cost(x, target, params):
        return params["scale"] * jnp.sum((x - target) ** 2)

    targets = np.random.default_rng(0).normal(size=(5, 2, 2))
    domain = lambda xi, params: sets.Projection(lambda x: jnp.maximum((x + x.T) / 2, params["floor"]))  # noqa: E731
    problem = Problem(
        cost=cost,
        variables=Variable((2, 2), domain=domain),
        scenarios=targets,
        params={"scale": 3, "floor": -0.1},
    )
    mean = targets.mean(axis=0)
    np.testing.assert_allclose(jaxph.solve(problem).x, np.maximum((mean + mean.T) / 2, -0.1), atol=1e-5)


def test_multipliers_are_those_of_the_extensive_form():
    def constraints(x, xi, ops):
        return {
            "total": ops.leq(ops.sum(x["a"]), 0.1),
            "link": ops.eq(x["c"][0] + xi[0, 0] * x["c"][1], x["b"][0]),
            "size": ops.leq(ops.sum(x["c"] ** 2), 0.3),
        }

    case = problems.tracking(constraints=constraints)
    found, expected = agree(case).duals, case.reference().duals
    assert found["total"].sum() == pytest.approx(expected["total"].sum(), abs=1e-4)
    for name in ("link", "size"):
        np.testing.assert_allclose(found[name], expected[name].ravel(), atol=1e-4)
        assert np.abs(expected[name]).max() > 0.01


@pytest.mark.parametrize(
    "optimizer", [optax.adam(1e-2), pytest.param(optax.sgd(1.0, momentum=0.9), marks=pytest.mark.slow)]
)
def test_an_optax_optimiser_as_the_inner_step(optimizer):
    agree(problems.portfolio(), optimizer=optimizer)


def test_the_hydro_example():
    problem = examples.hydro((2, 2))

    def cost(x, inflows, ops):
        return sum(np.array([20, 50, 300]) @ x[f"thermal{t}"] for t in range(3)) - 25 * x["stored2"]

    def constraints(x, inflows, ops):
        water = [120, x["stored0"] + inflows[0], x["stored1"] + inflows[1]]
        rows = {f"water{t}": x[f"stored{t}"] + x[f"release{t}"] <= water[t] for t in range(3)}
        return rows | {f"demand{t}": x[f"release{t}"] + ops.sum(x[f"thermal{t}"]) == 150 for t in range(3)}

    case = Case(cost, problem.variables, problem.scenarios, None, problem.tree, constraints, problem.risk)
    assert_optimal(jaxph.solve(problem), case.reference().value)


def test_the_warning_names_the_constraint_and_scenario_at_fault(precision):
    case = problems.inventory()
    case.scenarios["first"][3, 1] = 12  # more than the space and the largest reorder together
    with pytest.warns(
        jaxph.SolveWarning, match=r"INFEASIBLE.*constraint 'first' \(entry first\[1\]\) in scenario 3"
    ):
        solution = jaxph.solve(case.problem())
    assert solution.violation > 0.1


@pytest.mark.parametrize("quadratic", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_ray_means_unbounded_only_if_there_is_a_policy(quadratic, precision):
    def cost(x, xi):
        return x["a"][0] - 2 * x["b"] + (x["a"][2] ** 2 if quadratic else x["a"][2])

    def constraints(x, xi):
        return {
            "pace": jaxph.leq(x["b"], x["a"][0] + xi[0]),
            "gate": jaxph.leq(jnp.array([1, -1]) * x["a"][1], xi[1:]),
        }

    variables = {"a": Variable(3, domain=sets.NonNegative()), "b": Variable(stage=1)}
    problem = Problem(
        cost=cost, constraints=constraints, variables=variables, scenarios=[[1.0, 5, -2], [2, 4, -3]]
    )
    with pytest.warns(jaxph.SolveWarning, match="UNBOUNDED"):
        assert jaxph.solve(problem).status == Status.UNBOUNDED
    with pytest.warns(jaxph.SolveWarning, match="INFEASIBLE.*'gate'"):
        assert (
            jaxph.solve(problem.replace(scenarios=[[1.0, 5, -4.5], [2, 4, -3]])).status == Status.INFEASIBLE
        )


def test_a_distant_bound_is_not_unbounded():
    problem = Problem(
        cost=lambda x, cap: -x,
        constraints=lambda x, cap: {"cap": jaxph.leq(x, cap)},
        variables=Variable(),
        scenarios=[1e12, 2e12],
    )
    assert_optimal(jaxph.solve(problem), -1e12)


def test_a_cost_that_is_never_finite():
    problem = Problem(
        cost=lambda x, xi: -jnp.log(x - xi), variables=Variable(domain=sets.Box(0, 1)), scenarios=[2.0]
    )
    with pytest.warns(jaxph.SolveWarning, match="NaN or infinite"):
        assert jaxph.solve(problem).status == Status.NUMERICAL_ERROR


def test_what_a_function_refers_to_may_change_between_solves(compilations):
    shift, weights = 1.5, np.array([1.0, 2.0])

    def cost(x, xi):
        return 1 + weights @ (x - shift - xi) ** 2

    problem = Problem(cost=cost, variables=Variable(2), scenarios=[-1.0, 1.0])
    assert_optimal(jaxph.solve(problem), 4)
    before = len(compilations)
    shift, weights[0] = 7.5, 5.0
    solution = jaxph.solve(problem)
    assert len(compilations) == before
    assert_optimal(solution, 8)
    np.testing.assert_allclose(solution.x, 7.5, rtol=1e-5)


def test_strict_settings_are_no_obstacle():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jaxph.solve(examples.farmer().replace(risk=risk.CVaR(0.5)), tol=1e-5).converged


@pytest.mark.slow
def test_old_programs_are_dropped_before_memory_maps_run_out(monkeypatch, compilations):
    first, second = problems.portfolio(7, 2), problems.portfolio(9, 2)
    problem = first.problem()
    jaxph.solve(problem)
    with monkeypatch.context() as patch:
        patch.setattr("jaxph._tracing.compile._map_limit", lambda: 1)
        agree(second)
    before = len(compilations)
    assert_optimal(jaxph.solve(problem), first.reference().value)
    assert len(compilations) > before or not Path("/proc/self/maps").exists()
