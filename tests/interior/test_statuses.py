"""The right status by the interior-point method alone, where steps alone do not reach it."""

import itertools

import cvxpy as cp
import everyday
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from funds import pension_fund
from reference import assert_optimal
from scipy.optimize import linprog

import jaxph
from jaxph import InteriorPoint, Problem, Status, Variable, eq, geq, leq, risk, sets
from jaxph._cli import main


def solved(problem, **options):
    return jaxph.solve(problem, InteriorPoint(), **options)


def value_and_gradient(build, at):
    return jax.jit(jax.value_and_grad(lambda given: solved(build(given)).value))(at)


def test_the_command_calls_a_maximised_cost_unbounded(request, capsys):
    depot = request.config.rootpath / "tests" / "data" / "depot"
    assert main(["solve", str(depot), "--maximize", "--method", "interior"]) == 1
    assert "status      unbounded" in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(12))
def test_a_planted_ray_is_found(seed):
    rng = np.random.default_rng(seed)
    ray = np.r_[np.zeros(2), rng.uniform(0.2, 3, 7) * (rng.random(7) < 0.4), 1]
    rows, prices, units = rng.normal(size=(4, 10)), rng.normal(size=10), 10 ** rng.uniform(-3, 3, 10)
    rows[:, -1] -= rows @ ray + [0, 0, 0, 1]
    prices[-1] -= prices @ ray + 10 ** rng.uniform(-2, 1)
    sides = np.c_[np.ones((6, 5)), rng.uniform(0, 2, (6, 5))] @ rows.T
    term = [jnp.negative, jnp.abs, jnp.square, jnp.exp][seed % 4]

    def joined(x):
        return jnp.concatenate([x["now"], x["later"]]) / units

    def constraints(x, side):
        residual = rows @ joined(x) - side
        return {"level": eq(residual[:2], 0), "under": leq(residual[2:], 1)}

    problem = Problem(
        cost=lambda x, _: prices @ joined(x) + term(joined(x)[:2] - 1).sum(),
        constraints=constraints,
        variables={
            name: Variable(5, stage=t, domain=sets.NonNegative()) for t, name in enumerate(["now", "later"])
        },
        scenarios=sides,
        risk=risk.CVaR(seed % 3 / 3),
    )
    with pytest.warns(jaxph.SolveWarning, match="without end"):
        assert solved(problem).status == Status.UNBOUNDED


def flows(matrix, sides, prices, relation=eq):
    return Problem(
        cost=lambda x, _, prices: prices @ x,
        constraints=lambda x, side, _: {"balance": relation(matrix @ x, side)},
        variables=Variable(matrix.shape[1], stage=int(len(sides) > 1), domain=sets.NonNegative()),
        scenarios=sides,
        params=prices,
    )


def test_all_balances_of_a_path_under_jit(float32):
    matrix, injections = np.array([[1.0, 0], [-1, 1], [0, -1]]), np.array([[0.3, -0.1, -0.2]])
    assert_optimal(solved(flows(matrix, injections, np.ones(2))), 0.5, 1e-6)
    value, gradient = value_and_gradient(lambda prices: flows(matrix, injections, prices), jnp.ones(2))
    np.testing.assert_allclose([value, *gradient], [0.5, 0.3, 0.2], rtol=1e-5)


def dependent_rows(kind, size, count, rng):
    """A matrix without full rank, and right-hand sides in its range."""
    if kind == "network":
        arcs = [(k, (k + 1) % size) for k in range(size)] + [rng.choice(size, 2, False) for _ in range(size)]
        matrix = np.subtract(*np.eye(size)[np.transpose(arcs)]).T
    elif kind == "chain":  # how often a Markov chain is in each state, and takes each of two actions
        balances = np.kron(np.eye(size), np.ones(2)) - rng.dirichlet(np.ones(size), 2 * size).T
        return np.r_[balances, np.ones((1, 2 * size))], np.outer(np.ones(count), np.eye(size + 1)[-1])
    else:
        matrix = np.r_[np.kron(np.eye(size), np.ones(size)), -np.kron(np.ones(size), np.eye(size))]
    return matrix, rng.random((count, matrix.shape[1])) @ matrix.T


@pytest.mark.parametrize("size, count", [(4, 1), (12, 5), (30, 1)])
@pytest.mark.parametrize("kind", ["network", "chain", "transport", "supply meets demand"])
def test_rows_that_agree_to_rounding_are_consistent_and_no_others(kind, size, count, float32, monkeypatch):
    monkeypatch.setattr("jaxph._run.conflicts._WARNING_SECONDS", 0)
    rng, relation = np.random.default_rng(size), leq if kind == "supply meets demand" else eq
    matrix, sides = dependent_rows(kind, size, count, rng)
    prices = rng.uniform(1, 3, matrix.shape[1])
    expected = np.mean([linprog(prices, A_eq=matrix, b_eq=side).fun for side in sides])
    assert_optimal(solved(flows(matrix, sides, prices, relation)), expected, 1e-5)
    sides[-1, 0] -= 1e-3 * abs(sides[-1]).sum()
    with pytest.warns(jaxph.SolveWarning, match="No policy"):
        assert solved(flows(matrix, sides, prices, relation)).status == Status.INFEASIBLE


def penalised(weight):
    return Problem(
        cost=lambda w, z, weight: jax.nn.softplus(-z @ w) + weight * jnp.linalg.norm(w),
        variables=Variable(2),
        scenarios=np.array([[1.0, 2], [1, -1]]),
        params=weight,
    )


def test_an_optimum_at_the_apex_of_a_norm_under_jit():
    for weight in (0.6, 2.0, 100.0):
        solution = solved(penalised(weight))
        assert_optimal(solution, np.log(2))
        np.testing.assert_allclose(solution.x, 0, atol=1e-7)
    np.testing.assert_allclose(value_and_gradient(penalised, 2.0), [np.log(2), 0], atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_group_lasso(seed, precision):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(40, 12))
    targets, weight = features[:, :3] @ rng.normal(size=3) + rng.normal(0, 0.5, 40), rng.uniform(0.2, 1)
    loss, stated = [(jnp.abs, cp.abs), (jnp.square, cp.square), (jax.nn.softplus, cp.logistic)][seed % 3]
    problem = Problem(
        cost=lambda w, row: loss(row[0] @ w.ravel() - row[1]) + weight * jnp.linalg.norm(w, axis=1).sum(),
        variables=Variable((4, 3)),
        scenarios=(features, targets),
    )
    w = cp.Variable((4, 3))
    goal = cp.mean(stated(features @ cp.vec(w, "C") - targets)) + weight * cp.sum(cp.norm(w, axis=1))
    assert_optimal(solved(problem), cp.Problem(cp.Minimize(goal)).solve("CLARABEL"), precision)
    assert np.linalg.norm(w.value, axis=1).min() < 1e-6


def regulator(start, growth=2.0, stages=25):
    def stage(x, state, _, t):
        state = growth * state + x["push"]
        cost = state**2 + 0.1 * x["push"] ** 2 + 100 * x["excess"] ** 2
        return jaxph.Stage(cost, state, {"corridor": leq(jnp.abs(state), 2 + x["excess"])})

    return jaxph.multistage(
        stage,
        variables={"push": Variable(domain=sets.Box(-1, 1)), "excess": Variable(domain=sets.NonNegative())},
        initial_state=start,
        **jaxph.trees.from_outcomes([[0.0]] * (stages - 1))._asdict(),
    )


def riccati(growth, stages):
    """The least cost from a state of 1, where no limit binds."""
    ahead = 0.0
    for _ in range(stages):
        ahead = growth**2 * 0.1 * (1 + ahead) / (1.1 + ahead)
    return ahead


@pytest.mark.parametrize("start, growth, stages", [(0.5, 2.0, 25), (-0.3, -2.0, 30)])
def test_an_unstable_state_in_float32(start, growth, stages, float32):
    solution, expected = solved(regulator(start, growth, stages)), riccati(growth, stages) * start**2
    assert_optimal(solution, expected, 1e-4)
    pushes = np.asarray(solution.x["push"][0])
    states = list(itertools.accumulate(pushes, lambda s, u: growth * s + u, initial=np.float32(start)))[1:]
    assert np.sum(np.square(states) + 0.1 * pushes**2) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_an_unstable_state_in_float32_under_jit(float32):
    value, slope = value_and_gradient(regulator, 0.5)
    np.testing.assert_allclose([value, slope], riccati(2.0, 25) * np.array([0.25, 1]), rtol=1e-3)


@pytest.mark.slow
def test_the_derivative_in_a_random_shock_to_an_unstable_state():
    def stage(push, state, shock, t, size):
        state = 2 * state + push + size * shock
        return jaxph.Stage(state**2 + 0.1 * push**2, state)

    def shocked(size):
        data = jaxph.trees.from_outcomes([[1.0, 2.0]] + [[0.0]] * 23)._asdict()
        return jaxph.multistage(stage, variables=Variable(), initial_state=0.0, params=size, **data)

    # A shock acts as a state of half its size, with mean 3/4 and variance 1/16. The first push sees neither.
    ahead = riccati(2.0, 24)
    expected = (ahead / 16 + 1.1 * ahead / (1.1 + ahead) * 9 / 16) * np.array([0.25, 1])
    np.testing.assert_allclose(value_and_gradient(shocked, 0.5), expected, rtol=1e-5)


@pytest.mark.slow
def test_cancelling_terms_in_float32_under_jit(float32):
    problem = everyday.problem_of(everyday.yield_curve, 500, 0)
    solution = jax.jit(lambda data: solved(problem.replace(scenarios=data)))(problem.scenarios)
    assert_optimal(solution, everyday.reference_of(everyday.yield_curve, 500, 0).solve("CLARABEL"), 1e-4)


def test_terms_that_cancel_beyond_the_precision_are_not_optimal(float32):
    years = np.linspace(0, 1, 200) + 3
    rates = np.sin(9 * years) + np.random.default_rng(0).normal(0, 1e-3, 200)
    problem = Problem(
        cost=lambda x, row: (row[0] @ x - row[1]) ** 2,
        variables=Variable(6),
        scenarios=(years[:, None] ** np.arange(6), rates),
    )
    with pytest.warns(jaxph.SolveWarning, match="large terms cancel"):
        assert not solved(problem).converged


NESTED = risk.Nested(risk.CVaR(0.8))


@pytest.mark.parametrize("measure, limited", [(NESTED, risk.CVaR(0.95)), (risk.Expectation(), NESTED)])
def test_a_funding_limit_that_cannot_be_met_is_blamed(measure, limited, monkeypatch):
    monkeypatch.setattr("jaxph._run.conflicts._WARNING_SECONDS", 0)
    with pytest.warns(jaxph.SolveWarning, match="Most at fault: risk constraint 'funding'"):
        assert solved(pension_fund((6, 4, 3, 3), measure, limited, 1e6)).status == Status.INFEASIBLE


def test_a_funding_limit_is_named_only_if_it_takes_part(monkeypatch):
    monkeypatch.setattr("jaxph._run.conflicts._WARNING_SECONDS", 1000)
    with pytest.warns(jaxph.SolveWarning, match="cannot hold together: risk constraint 'funding'"):
        solved(pension_fund((2,), risk.Expectation(), risk.CVaR(0.5), -5e8))
    monkeypatch.setattr("jaxph._run.conflicts._WARNING_SECONDS", 0)
    fund = pension_fund((3, 3), risk.Expectation(), risk.CVaR(0.5), 9e8)
    rows = fund.constraints
    with pytest.warns(jaxph.SolveWarning, match="Most at fault: constraint 'floor'"):
        solved(fund.replace(constraints=lambda x, xi: rows(x, xi) | {"floor": geq(x["paid1"], 1e8)}))


@pytest.mark.parametrize("tiny", [1e-20, 1e-60, 1e-130, 1e-200, 1e-300])
def test_a_tiny_coefficient_does_not_make_the_cost_negligible(tiny):
    problem = Problem(
        cost=lambda x, d: x[:2].sum() + 20 * x[2],
        constraints=lambda x, d: {"least": geq(d @ x[:2] + x[2], 1), "most": leq(d @ x[:2], 3)},
        variables=Variable(3, domain=sets.NonNegative()),
        scenarios=np.array([[tiny, 0.25]]),
    )
    assert float(solved(problem).value) == pytest.approx(4, rel=1e-9)


@pytest.mark.parametrize("limit", [1e6, 1e9, np.inf])
def test_a_concave_reward_within_far_bounds(limit):
    weights = np.array([1.0, 2, 3])
    problem = Problem(
        cost=lambda x, w: -w @ x**0.25,
        constraints=lambda x, w: {"budget": leq(x.sum(), 1)},
        variables=Variable(3, domain=sets.Box(0, limit)),
        scenarios=weights[None],
    )
    assert float(solved(problem).value) == pytest.approx(-np.linalg.norm(weights, 4 / 3), rel=1e-8)
