"""Exact answers with no compilation, in both precisions, and the choice of the method."""

import cvxpy as cp
import everyday
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from reference import HEDGING, assert_optimal

import jaxph
from jaxph import (
    InteriorPoint,
    Method,
    Problem,
    ProgressiveHedging,
    Status,
    Variable,
    eq,
    examples,
    geq,
    leq,
    risk,
    sets,
)
from jaxph._cli import main

PRICES = np.array([3.0, 5])


def workshop():
    def rows(x, xi):
        return {"one": leq(x[0], 4), "two": leq(2 * x[1], 12), "three": leq(3 * x[0] + 2 * x[1], 18)}

    variables = Variable(2, domain=sets.NonNegative())
    return Problem(
        cost=lambda x, xi: PRICES @ x, constraints=rows, variables=variables, scenarios=[0.0], maximize=True
    )


def test_a_vertex_to_rounding(precision):
    solution = jaxph.solve(workshop())
    np.testing.assert_allclose([*solution.x, solution.value], [2, 6, 36], rtol=1e-14)
    np.testing.assert_allclose(
        [solution.duals[name][0] for name in ("one", "two", "three")], [0, 1.5, 1], rtol=1e-12
    )
    assert solution.method == Method.INTERIOR_POINT and 36 <= solution.bound < 36 * (1 + precision)


def test_the_farmer_to_ten_digits_with_nothing_compiled(precision, compilations):
    before, setting = len(compilations), jax.config.jax_enable_x64
    solution = jaxph.solve(examples.farmer())
    leaves = jax.tree.leaves(solution)
    assert len(compilations) == before and jax.config.jax_enable_x64 == setting
    assert {leaf.dtype for leaf in leaves} == {jnp.result_type(float), np.dtype(np.int32)}
    assert float(solution.value) == pytest.approx(-108390, rel=1e-12 if setting else 1e-7)
    assert solution.violation <= (1e-11 if setting else 1e-3) and -np.inf < solution.bound <= solution.value
    assert np.sum(np.asarray(solution.x["buy"]) == 0) >= 5 and solution.x["sell"][2, 2] == 6000


def test_many_assets_and_few_days_give_exact_zeros(precision):
    returns = 0.02 * np.random.default_rng(0).standard_t(4, (30, 400))
    problem = Problem(
        cost=lambda x, r: 5e-4 * jnp.abs(x).sum() - r @ x,
        constraints=lambda x, r: {"gross": leq(jnp.abs(x).sum(), 3)},
        variables=Variable(400, domain=sets.Budget(-0.05, 0.05, 0)),
        scenarios=returns,
        risk=risk.CVaR(0.9),
    )
    x = cp.Variable(400)
    objective = 5e-4 * cp.norm1(x) + cp.sum_largest(-returns @ x, 3) / 3
    expected = cp.Problem(
        cp.Minimize(objective), [cp.abs(x) <= 0.05, cp.sum(x) == 0, cp.norm1(x) <= 3]
    ).solve("HIGHS")
    solution = jaxph.solve(problem)
    assert_optimal(solution, expected, precision / 100)
    assert np.sum(np.asarray(solution.x) == 0) == np.sum(np.abs(x.value) < 1e-12) > 300


def test_a_backtest_compiles_nothing(compilations):
    returns, before = np.asarray(examples.portfolio(500, 12).scenarios), len(compilations)
    for month in range(0, 12, 3):
        window = returns[: 250 + 21 * month, : 9 + month // 3]
        w = cp.Variable(window.shape[1], nonneg=True)
        expected = cp.Problem(cp.Minimize(cp.cvar(-window @ w, 0.95)), [cp.sum(w) == 1]).solve("HIGHS")
        variables = Variable(window.shape[1], domain=sets.Simplex())
        problem = Problem(
            cost=lambda w, r: -r @ w, variables=variables, scenarios=window, risk=risk.CVaR(0.95)
        )
        assert float(jaxph.solve(problem).value) == pytest.approx(expected, rel=1e-10)
    assert len(compilations) == before


SIZES = {model: sizes[0] for model, sizes in everyday.SIZES.items()}
SIZES |= {
    everyday.pension: 4,
    everyday.deep_inventory: 7,
    everyday.power_system: 3,
    everyday.supply_chain: 20,
}
SIZES |= {everyday.tail_classifier: 300, everyday.option_hedge: 500, everyday.tail_regression: 500}


@pytest.mark.filterwarnings("ignore:invalid value encountered in matmul")  # in cvxpy's own bounds
@pytest.mark.parametrize("model", SIZES, ids=lambda model: model.__name__)
def test_ordinary_models_as_typed(model, precision):
    expected = everyday.reference_of(model, SIZES[model], 7).solve(
        "CLARABEL" if model in everyday.CURVED else "HIGHS"
    )
    problem = everyday.problem_of(model, SIZES[model], 7)
    solution = jaxph.solve(problem, InteriorPoint())
    assert_optimal(solution, expected, precision)
    assert np.isfinite(solution.bound) and "(proved)" in str(solution)


@pytest.mark.parametrize("solver", [InteriorPoint(), HEDGING], ids=["interior", "hedging"])
@pytest.mark.parametrize("maximize", [False, True])
def test_the_sign_of_duals_is_cvxpys(maximize, solver):
    sign, x = -1 if maximize else 1, cp.Variable(3)
    rows = {"under": x[0] <= 1, "over": x[1] >= 5, "level": x[2] == 2}
    goal = cp.sum_squares(x - 3)
    cp.Problem(cp.Maximize(-goal) if maximize else cp.Minimize(goal), list(rows.values())).solve("CLARABEL")
    problem = Problem(
        cost=lambda x, xi: sign * jnp.sum((x - xi) ** 2),
        constraints=lambda x, xi: {"under": leq(x[0], 1), "over": geq(x[1], 5), "level": eq(x[2], 2)},
        variables=Variable(3),
        scenarios=[3.0],
        maximize=maximize,
    )
    found = jaxph.solve(problem, solver).duals
    np.testing.assert_allclose(
        [found[name][0] for name in rows], [own.dual_value for own in rows.values()], rtol=1e-4
    )


class Variance(risk.Measure):
    def value(self, costs, probabilities):
        return jax.nn.logsumexp(costs, b=probabilities)


UNCOVERED = {
    "known only by its projection": {
        "variables": Variable(4, domain=sets.Projection(lambda x: jnp.clip(x, 0, 1)))
    },
    "Variance.* is known only by its values": {"risk": Variance()},
    "lgamma is applied": {"cost": lambda x, r: jax.lax.lgamma(x + 1).sum() - r @ x},
}


@pytest.mark.parametrize("message", UNCOVERED)
def test_what_the_form_cannot_hold_is_named_or_goes_to_hedging(message):
    problem = problems.portfolio().problem().replace(**UNCOVERED[message])
    with pytest.raises(ValueError, match=message):
        jaxph.solve(problem, InteriorPoint())
    solution = jaxph.solve(problem)
    assert solution.converged and solution.method == Method.PROGRESSIVE_HEDGING


def test_a_problem_too_large_to_factor_goes_to_hedging(monkeypatch):
    case = problems.portfolio()
    monkeypatch.setenv("JAXPH_MAX_FACTOR_NUMBERS", "1000")
    with pytest.raises(ValueError, match=r"too large for InteriorPoint.*JAXPH_MAX_FACTOR_NUMBERS"):
        jaxph.solve(case.problem(), InteriorPoint())
    solution = jaxph.solve(case.problem())
    assert_optimal(solution, case.reference().value)
    assert solution.method == Method.PROGRESSIVE_HEDGING


def test_either_method_goes_on_from_the_other_and_is_saved(tmp_path):
    case = problems.portfolio()
    first = jaxph.solve(case.problem(), ProgressiveHedging(r=1.0))
    second = jaxph.solve(case.problem(), InteriorPoint(), warm_start=first)
    third = jaxph.solve(case.problem(), HEDGING, warm_start=second)
    assert second.iterations < jaxph.solve(case.problem(), InteriorPoint()).iterations / 2
    for solution, method in zip((first, second, third), (0, 1, 0), strict=True):
        assert_optimal(solution, case.reference().value)
        jaxph.save(tmp_path / "plan", solution)
        assert jaxph.load(tmp_path / "plan").method == solution.method == Method(method)
        assert Method(method).name.lower().replace("_", " ") in str(solution)


@pytest.mark.parametrize("error", [1e-9, 1e-7, 1e-6])
@pytest.mark.parametrize("make", [problems.portfolio, problems.inventory])
def test_a_policy_that_is_nearly_optimal_is_a_warm_start(make, error):
    for seed in range(4):
        problem, rng = make(seed=seed, risk=risk.CVaR(0.8)).problem(), np.random.default_rng(seed)
        cold = jaxph.solve(problem, InteriorPoint())
        x = jax.tree.map(lambda own, rng=rng: np.asarray(own) + error * rng.normal(size=own.shape), cold.x)
        warm = jaxph.solve(problem, InteriorPoint(), warm_start=cold._with(x=x, _optimum=None))
        assert warm.iterations < cold.iterations / 2
        assert_optimal(warm, float(cold.value))


def test_short_solves_in_turn_reach_the_optimum():
    case, solution = problems.inventory(risk=risk.CVaR(0.7)), None
    with pytest.warns(jaxph.SolveWarning, match="max_iterations"):
        for _ in range(12):
            solution = jaxph.solve(case.problem(), InteriorPoint(), max_iterations=2, warm_start=solution)
            if solution.converged:
                break
    assert_optimal(solution, case.reference().value)


@pytest.mark.parametrize(
    "method, printed", [("auto", "interior"), ("interior", "interior"), ("hedging", "progressive")]
)
def test_the_command_takes_a_method(method, printed, capsys):
    assert main(["example", "farmer", "--method", method]) == 0
    assert f"method      {printed}" in capsys.readouterr().out


def test_a_domain_that_only_one_branch_has_is_not_imposed():
    """A logarithm that is continued by its tangent: the optimum lies where the logarithm has no value."""

    def cost(x, target):
        return (x - target) ** 2 - jnp.where(x > 1, jnp.log(jnp.where(x > 1, x, 1)), x - 1)

    assert_optimal(jaxph.solve(Problem(cost=cost, variables=Variable(), scenarios=[-3.0])), 3.75)


@pytest.mark.parametrize("seed", range(30))
def test_certificates_agree_with_highs(seed, precision):
    rng = np.random.default_rng(seed)
    rows, cost = rng.integers(-4, 5, (3, 3, 5)).astype(float), rng.integers(-3, 4, 5).astype(float)
    sides, units = rng.integers(-6, 4, (3, 3)).astype(float), 2.0 ** rng.integers(-10, 10, 5)
    problem = Problem(
        cost=lambda x, xi: cost @ (x / units),
        constraints=lambda x, xi: {"rows": leq(xi[0] @ (x / units), xi[1])},
        variables=Variable(5),
        scenarios=(rows, sides),
    )
    x = cp.Variable(5)
    stated = [rows.reshape(9, 5) @ x <= sides.ravel()]
    feasible, expected = (
        cp.Problem(cp.Minimize(0), stated).solve("HIGHS") == 0,
        cp.Problem(cp.Minimize(cost @ x), stated),
    )
    if feasible and np.isfinite(expected.solve("CLARABEL")):
        assert_optimal(jaxph.solve(problem, InteriorPoint()), expected.solve("HIGHS"), precision)
    else:
        with pytest.warns(jaxph.SolveWarning):
            assert jaxph.solve(problem, InteriorPoint()).status == (
                Status.UNBOUNDED if feasible else Status.INFEASIBLE
            )


@pytest.mark.parametrize("size", [3, 40])
def test_a_saddle_among_many_convex_terms_is_not_optimal(size):
    problem = Problem(
        cost=lambda x, xi: x[0] * x[1] + x[2:] @ x[2:],
        variables=Variable(size, domain=sets.Box(-1, 2)),
        scenarios=[0.0],
    )
    with pytest.warns(jaxph.SolveWarning, match="not convex"):
        assert not jaxph.solve(problem, jaxph.InteriorPoint()).converged
