"""Linear models: the proof by polishing at a size that no search could cover, and the checks on NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import problems
import pytest
from reference import assert_optimal

import jaxph
from jaxph import Problem, Variable, eq, geq, leq, risk, sets

DEMAND = np.random.default_rng(0).uniform(1, 2, 30_000)
VARIABLES = {"u": Variable(), "v": Variable(), "late": Variable(stage=1, domain=sets.NonNegative())}


def nearly_parallel_rows(angle):
    """The two rows on `u` and `v` leave `v >= 1`, and are all but met by `v = 0`, which is cheaper."""

    def constraints(x, demand):
        return {
            "sum": eq(x["u"] + x["v"], 2),
            "tilted": geq(x["u"] + (1 + angle) * x["v"], 2 + angle),
            "floor": geq(x["v"], 0),
            "meet": geq(x["late"], demand),
        }

    return Problem(
        cost=lambda x, demand: x["v"] + x["late"],
        constraints=constraints,
        variables=VARIABLES,
        scenarios=DEMAND,
    ), 1 + DEMAND.mean()


def nearly_parallel_columns(angle):
    """Along `u = -v` the cost falls by 1 in all, at a slope of `angle`."""

    def constraints(x, demand):
        return {"meet": geq(x["late"] + x["u"] + x["v"], demand), "end": leq(x["v"] - x["u"], 2 / angle)}

    def cost(x, demand):
        return x["u"] + x["v"] + angle * (x["u"] - x["v"]) / 2 + 2 * x["late"]

    order = np.median(DEMAND)
    optimum = order + 2 * np.maximum(DEMAND - order, 0).mean() - 1
    return Problem(cost=cost, constraints=constraints, variables=VARIABLES, scenarios=DEMAND), optimum


@pytest.mark.filterwarnings("ignore::jaxph.SolveWarning")
@pytest.mark.parametrize("make", [nearly_parallel_rows, nearly_parallel_columns])
def test_small_residuals_do_not_pass_for_an_optimum(make):
    problem, optimum = make(0.5)
    assert_optimal(jaxph.solve(problem, tol=1e-4), optimum, 1e-4)
    for angle in (1e-4, 1e-6):
        problem, optimum = make(angle)
        solution = jaxph.solve(problem, tol=1e-4, max_iterations=1200)
        assert not solution.converged or abs(solution.value / optimum - 1) <= 1e-3
        assert solution.bound <= optimum + 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxph.SolveWarning")
def test_nor_do_they_in_an_audit_with_the_budget_of_a_large_problem(monkeypatch):
    """These seeds have nearly parallel rows."""
    monkeypatch.setattr("jaxph._verdict.audit._FREE_WORK", 0)
    jax.clear_caches()
    for seed in (50, 105, 115, 128, 135, 260, 277, 385):
        problem, optimum, _ = planted.plant("linear", "evar", seed)
        assert_optimal(jaxph.solve(problem, tol=1e-4, max_iterations=2000), optimum, 1e-4)


@pytest.mark.parametrize(
    "measure", [risk.CVaR(0.7), pytest.param(risk.Spectral.exponential(3, levels=3), marks=pytest.mark.slow)]
)
def test_checks_on_numpy_prove_the_optimum(measure, precision, monkeypatch, compilations):
    monkeypatch.setattr("jaxph._hedging.choice._LEAST_ON_HOST", 0)
    problem = jaxph.examples.farmer().replace(risk=measure)
    with jax.enable_x64(True):
        expected = jaxph.solve(problem, jaxph.InteriorPoint())
    solution = jaxph.solve(problem)
    assert solution.method == jaxph.Method.PROGRESSIVE_HEDGING
    assert_optimal(solution, float(expected.value), precision)
    assert np.isfinite(solution.bound) and solution.value.dtype == jnp.result_type(float)
    np.testing.assert_allclose(solution.probabilities @ solution.w["acres"], 0, atol=1e3 * precision)
    before = len(compilations)
    assert int(jaxph.solve(problem, warm_start=solution).iterations) < int(solution.iterations)
    assert jaxph.solve(problem.replace(probabilities=[0.2, 0.3, 0.5])).converged
    assert len(compilations) == before


@pytest.mark.slow
@pytest.mark.parametrize("status", [jaxph.Status.INFEASIBLE, jaxph.Status.UNBOUNDED], ids=str)
def test_checks_on_numpy_lead_to_certificates(status, monkeypatch):
    monkeypatch.setattr("jaxph._hedging.choice._LEAST_ON_HOST", 0)
    most, price = (0.5, 1) if status == jaxph.Status.INFEASIBLE else (5, -1)
    problem = Problem(
        cost=lambda x, demand: price * x["u"] + x["late"],
        constraints=lambda x, demand: {"meet": geq(x["late"], demand), "cap": leq(x["late"], most)},
        variables=VARIABLES | {"u": Variable(domain=sets.NonNegative())},
        scenarios=DEMAND[:5],
    )
    with pytest.warns(jaxph.SolveWarning, match=status.name):
        assert jaxph.solve(problem).status == status


@pytest.mark.slow
def test_checks_on_numpy_follow_a_tree(monkeypatch):
    monkeypatch.setattr("jaxph._hedging.choice._LEAST_ON_HOST", 0)
    case = problems.inventory(risk=0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.7))
    assert_optimal(jaxph.solve(case.problem()), case.reference().value)


def test_the_loop_holds_no_code_of_a_linear_model():
    """Two ways to write one model share all that is compiled."""

    def rows(x, demand):
        return {"meet": geq(x["late"] + x["u"] + x["v"], demand), "even": eq(x["u"], x["v"])}

    def solved(cost):
        return jaxph.solve(Problem(cost=cost, constraints=rows, variables=VARIABLES, scenarios=DEMAND[:7]))

    first, names = solved(lambda x, demand: x["u"] + x["v"] + 2 * x["late"]), []

    def note(event, _, fun_name=None, **__):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        second = solved(lambda x, demand: jnp.stack([x["late"], x["u"], x["v"]]) @ jnp.array([4.0, 2, 2]) / 2)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert names == []
    assert second.value == pytest.approx(float(first.value), rel=1e-5)
