"""Piecewise-linear models as linear programs: values, bounds, prices and derivatives in the user's terms."""

import cvxpy as cp
import everyday
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import assert_optimal

import jaxph
from jaxph import Problem, ProgressiveHedging, Variable, geq, leq, risk, sets

RNG = np.random.default_rng(0)
DAYS, COUNT = 10, 64  # more unknowns than Newton's steps take
DEMAND = RNG.uniform(2, 9, (COUNT, DAYS))
MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.75)
VARIABLES = {
    "plan": Variable(DAYS, domain=sets.Box(0, 8)),
    "spot": Variable(DAYS, stage=1, domain=sets.Box(0, 2)),
}


def by_scan(steps):
    return lax.scan(lambda held, step: (held + step,) * 2, 0.0, steps)[1]


#: Ways to write the cost of a stock that follows from its changes.
HOLDING = {
    "maximum": lambda steps: jnp.maximum(0.2 * jnp.cumsum(steps), -3 * jnp.cumsum(steps)),
    "where": lambda steps: jnp.where((stock := jnp.cumsum(steps)) > 0, 0.2 * stock, -3 * stock),
    "chosen price": lambda steps: jnp.where((stock := jnp.cumsum(steps)) > 0, 0.2, -3) * stock,
    "scan": lambda steps: 1.6 * abs(stock := by_scan(steps)) - 1.4 * stock,
    "opposed hinges": lambda steps: (
        3.5 * jax.nn.relu(-(s := jnp.cumsum(steps))) + 0.5 * s - 0.3 * jax.nn.relu(s)
    ),
}


def stocking(demand=DEMAND, holding="maximum", measure=MIX, ramp=0.3):
    """The plan's own kinks and running sum are the same in all scenarios."""

    def cost(x, d):
        own = ramp * abs(jnp.diff(x["plan"])).sum() + 0.1 * jnp.max(abs(jnp.cumsum(x["plan"] - 5)))
        return own + jnp.sum(x["plan"] + 2 * x["spot"] + HOLDING[holding](x["plan"] + x["spot"] - d))

    def constraints(x, d):
        return {
            "peaks": leq(lax.top_k(x["plan"], 3)[0].sum(), 19),
            "late": geq(jnp.cumsum(x["plan"] + x["spot"] - d), -9),
        }

    return Problem(cost=cost, constraints=constraints, variables=VARIABLES, scenarios=demand, risk=measure)


def scenario_cost(plan, spot, d):
    stock = cp.cumsum(plan + spot - d)
    own = 0.3 * cp.norm1(cp.diff(plan)) + 0.1 * cp.norm_inf(cp.cumsum(plan - 5))
    return own + cp.sum(plan + 2 * spot + cp.maximum(0.2 * stock, -3 * stock)), [
        cp.sum_largest(plan, 3) <= 19,
        stock >= -9,
    ]


def optimum(demand=DEMAND, mean=0.5, limited=True):
    plan, level = cp.Variable(DAYS, bounds=[0, 8]), cp.Variable()
    costs, rows = zip(
        *(scenario_cost(plan, cp.Variable(DAYS, bounds=[0, 2]), d) for d in demand), strict=True
    )
    costs = cp.hstack(costs)
    value = mean * cp.mean(costs) + (1 - mean) * (level + 4 * cp.mean(cp.pos(costs - level)))
    return cp.Problem(cp.Minimize(value), [row for own in rows for row in own if limited]).solve(
        solver="HIGHS"
    )


def is_lifted(solution):
    return any("auxiliary" in name for name in solution._resume)


@pytest.mark.parametrize(
    "holding", ["maximum", *(pytest.param(k, marks=pytest.mark.slow) for k in list(HOLDING)[1:])]
)
def test_the_gap_is_proved_however_it_is_typed(holding, precision):
    solution, expected = jaxph.solve(stocking(holding=holding)), optimum()
    assert is_lifted(solution)
    assert_optimal(solution, expected, precision)
    assert expected * (1 - 10 * precision) <= solution.bound <= expected * (1 + precision / 10)
    assert solution.x.keys() == solution.w.keys() == VARIABLES.keys()
    assert {name: dual.shape for name, dual in solution.duals.items()} == {
        "peaks": (COUNT,),
        "late": (COUNT, DAYS),
    }


def test_costs_are_exact_where_the_measure_gives_them_no_weight():
    problem = stocking(measure=risk.CVaR(0.75))
    solution = jaxph.solve(problem)
    assert_optimal(solution, optimum(mean=0))
    costs = jax.vmap(problem.cost, ({"plan": None, "spot": 0}, 0))(solution.x, DEMAND)
    np.testing.assert_allclose(solution.costs, costs, rtol=1e-12)


def test_under_its_prices_each_scenario_would_choose_the_policy():
    solution = jaxph.solve(stocking(), tol=1e-8)
    np.testing.assert_allclose(solution.w["plan"].mean(axis=0), 0, atol=1e-7)
    for s, d in enumerate(DEMAND[:12]):
        plan, w = cp.Variable(DAYS, bounds=[0, 8]), np.asarray(solution.w["plan"][s])
        cost, rows = scenario_cost(plan, cp.Variable(DAYS, bounds=[0, 2]), d)
        density = COUNT * float(solution.risk_weights[s])
        alone = cp.Problem(cp.Minimize(density * cost + w @ plan), rows).solve(solver="HIGHS")
        assert alone == pytest.approx(float(density * solution.costs[s] + w @ solution.x["plan"]), abs=1e-4)


def test_new_numbers_compile_nothing(compilations):
    """Not even where they would settle a kink, or make the scenarios alike."""
    jaxph.solve(stocking(ramp=0.4))
    before = len(compilations)
    for demand in (DEMAND[::-1], 0 * DEMAND, 0 * DEMAND + 5):
        assert_optimal(jaxph.solve(stocking(demand)), optimum(demand))
    assert len(compilations) == before


@pytest.mark.parametrize("how", ["plain", "traced"])
def test_a_rewarded_kink_is_left_whole(how):
    """`clip(x, 0, d)` is concave on `x >= 0`, but a variable above `max(x, 0)` would always reach `d`."""

    def solved(price):
        problem = Problem(
            cost=lambda x, d: jnp.sum(x - price * jnp.clip(x, 0, d)),
            variables=Variable(DAYS, domain=sets.NonNegative()),
            scenarios=DEMAND,
        )
        return jaxph.solve(problem, ProgressiveHedging(bundle_size=4))

    solution, orders = (jax.jit(solved) if how == "traced" else solved)(2.5), DEMAND[:, None]
    assert not is_lifted(solution)
    assert_optimal(solution, (orders - 2.5 * np.minimum(orders, DEMAND)).mean(axis=1).min(axis=0).sum())


@pytest.mark.slow
def test_derivatives_under_jit():
    def value(demand):
        solution = jaxph.solve(stocking(demand).replace(constraints=None), tol=1e-9)
        return solution.value, solution

    way = RNG.normal(size=DEMAND.shape)
    slope, solution = jax.jit(jax.grad(value, has_aux=True))(DEMAND)
    assert is_lifted(solution)
    expected = (
        optimum(DEMAND + 1e-5 * way, limited=False) - optimum(DEMAND - 1e-5 * way, limited=False)
    ) / 2e-5
    assert np.sum(slope * way) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_on_a_mesh():
    solution = jaxph.solve(stocking(DEMAND[:-2]), mesh=jax.sharding.Mesh(jax.devices()[:3], ("scenarios",)))
    assert is_lifted(solution)
    assert_optimal(solution, optimum(DEMAND[:-2]))


@pytest.mark.slow
def test_infeasible_rows_are_named():
    with pytest.warns(jaxph.SolveWarning, match="'late'"):
        assert jaxph.solve(stocking(3 * DEMAND)).status == jaxph.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("periods", [24, 96])
def test_wind_bidding(periods):
    twins = everyday.wind_bidding(60, np.random.default_rng(1), periods)
    solution, expected = jaxph.solve(twins.problem, tol=1e-4), twins.reference().solve(solver="HIGHS")
    assert_optimal(solution, expected, 1e-4)
    assert expected * (1 + 1e-3) <= solution.bound <= expected


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_stages():
    def size(stages):
        def stage(order, stock, demand, t):
            left = stock + order - demand
            return jaxph.Stage(order + jnp.maximum(0.2 * left, -3 * left), left)

        data = jaxph.trees.from_outcomes([np.array([3.0, 6.0])] * stages)
        problem = jaxph.multistage(
            stage=stage,
            variables=Variable(domain=sets.Box(0, 5)),
            initial_state=0.0,
            risk=MIX,
            **data._asdict(),
        )
        assert is_lifted(jax.eval_shape(jaxph.solve, problem))
        return str(jax.make_jaxpr(jaxph.solve)(problem)).count("\n")

    assert size(12) <= 1.05 * size(9)


@pytest.mark.slow
def test_a_scan_carries_a_warm_start_that_had_auxiliary_variables():
    """The traced weight keeps the kinks whole in the later solves."""

    def again(earlier, ramp):
        return jaxph.solve(stocking(ramp=ramp), tol=1e-3, warm_start=earlier), None

    first = jaxph.solve(stocking())
    assert is_lifted(first)
    assert_optimal(lax.scan(again, first, jnp.array([0.3]))[0], optimum(), 1e-3)


@pytest.mark.slow
def test_the_derivative_in_a_weight_of_zero():
    """Nothing then presses the auxiliary variables onto their kinks."""

    def value(mean):
        measure = mean * risk.Expectation() + (1 - mean) * risk.CVaR(0.75)
        solution = jaxph.solve(stocking(measure=measure).replace(constraints=None), tol=1e-8)
        return solution.value, solution

    slope, solution = jax.grad(value, has_aux=True)(0.0)
    assert is_lifted(solution)
    assert float(slope) == pytest.approx(float(solution.costs.mean() - solution.value), rel=1e-4)


@pytest.mark.slow
def test_a_masked_kink_may_be_infinite():
    demand = np.where(RNG.random(DEMAND.shape) < 0.1, np.inf, DEMAND)
    problem = Problem(
        cost=lambda x, d: jnp.sum(x + jnp.where(jnp.isfinite(d), 2.5 * jnp.maximum(d - x, 0), 0)),
        variables=Variable(DAYS, domain=sets.NonNegative()),
        scenarios=demand,
    )
    solution, known = jaxph.solve(problem, ProgressiveHedging(bundle_size=4)), np.nan_to_num(demand, posinf=0)
    assert is_lifted(solution)
    costs = known[:, None] + 2.5 * np.maximum(known - known[:, None], 0)
    assert_optimal(solution, costs.mean(axis=1).min(axis=0).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [lambda u: jnp.where(u > 0, 3.0, 0.5) * u * u, lambda u: (0.5 * u + 2.5 * jnp.maximum(u, 0)) * u],
    ids=["where", "maximum"],
)
def test_a_kink_times_its_argument_is_smooth(loss):
    problem = Problem(cost=lambda x, d: jnp.sum(loss(d - x)), variables=Variable(DAYS), scenarios=DEMAND)
    misses = DEMAND - cp.Variable((1, DAYS))
    squares = 3 * cp.sum_squares(cp.pos(misses)) + 0.5 * cp.sum_squares(cp.neg(misses))
    assert_optimal(jaxph.solve(problem), cp.Problem(cp.Minimize(squares / COUNT)).solve(solver="CLARABEL"))
