"""Kinks, smooth terms, sets and measures in the form, solved by the interior-point method alone."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from jax import lax
from reference import Case, assert_optimal, optimise, risk_of

import jaxph
from jaxph import ScenarioTree, Variable, risk, sets

MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.8)
POSITIVE, RNG = sets.NonNegative(), np.random.default_rng(0)
TREE = ScenarioTree.from_branching([3, 2, 3])
DEMAND = np.stack([RNG.uniform(20, 90, (n, 2))[TREE.nodes[:, t + 1]] for t, n in enumerate((3, 6, 18))], 1)
ORDERS = {f"order{t}": Variable(2, stage=t, domain=sets.Box(0, 70)) for t in range(3)}


def interior(problem):
    return jaxph.solve(problem, jaxph.InteriorPoint(), max_iterations=64)


def stocked(holding):
    def cost(x, demand, ops):
        total, stock = 0, 0
        for t in range(3):
            stock = stock + x[f"order{t}"] - demand[t]
            total = total + ops.sum(x[f"order{t}"]) + holding(stock, ops)
        return total

    return Case(cost, ORDERS, DEMAND, tree=TREE, risk=MIX)


HINGES = stocked(lambda stock, ops: ops.sum(ops.maximum(0.2 * stock, -4 * stock)))
EVERY_MEASURE = risk.WorstCase() + risk.Spectral.power(2, levels=3) + risk.MeanSemideviation(0.5)
SETS = {"a": Variable(3, domain=sets.Simplex(90)), "b": Variable(3, stage=1, domain=sets.Budget(5, 50, 80))}
SETS["c"] = Variable(3, stage=2, domain=sets.Halfspace([1.0, 2, 1], 60))
LIFTED = {
    "nested hinges": HINGES.replace(risk=risk.Nested(MIX)),
    "rows on an uneven tree": problems.inventory(risk=EVERY_MEASURE),
    "the mean": problems.inventory(risk=risk.Expectation()),
    "other kinks": stocked(lambda stock, ops: ops.norm(stock, 1) - 3 * ops.min(stock) + ops.max(stock)),
    "squares": stocked(lambda stock, ops: 0.1 * ops.sum(stock**2) + ops.sum(ops.relu(-stock))),
    "exponentials": stocked(lambda stock, ops: 9 * ops.sum(ops.softplus(-stock / 2) + ops.exp(stock / 50))),
    "norms": stocked(lambda stock, ops: 3 * ops.norm(stock) + 0.1 * ops.sum(stock**2)).replace(
        variables={name: Variable(2, stage=own.stage, domain=sets.Box(0, 19)) for name, own in ORDERS.items()}
    ),
    "divergences, summed": problems.inventory(
        risk=risk.EVaR(0.6) + risk.ChiSquared(0.4) + risk.Entropic(0.5)
    ),
    "divergences, nested": HINGES.replace(
        risk=risk.Nested([risk.ChiSquared(0.3), risk.Entropic(0.02), risk.EVaR(0.2)])
    ),
    "balls that hold the worst case": HINGES.replace(risk=risk.ChiSquared(50) + risk.EVaR(0.99)),
    "a divergence, and scenarios that cannot occur": HINGES.replace(
        risk=risk.Nested(risk.EVaR(0.3)), probabilities=(np.arange(18) % 7 > 2) / 9
    ),
    "sets": Case(
        lambda x, d, ops: (
            ops.norm(x["a"] - d[0, 0], 1) + ops.norm(x["b"] - x["a"], 1) + ops.norm(x["c"] - d[:, 1], 1)
        ),
        SETS,
        DEMAND,
        tree=TREE,
    ),
    "a clip, and a kinked row": HINGES.replace(
        cost=lambda x, d, ops: sum(
            ops.sum(x[f"order{t}"] - 3 * ops.clip(x[f"order{t}"], d[t])) for t in range(3)
        ),
        constraints=lambda x, d, ops: {"smooth": ops.leq(ops.norm(x["order2"] - x["order1"], 1), 9)},
    ),
}


@pytest.mark.parametrize("name", LIFTED)
def test_interior_steps_arrive(name):
    assert_optimal(interior(LIFTED[name].problem()), LIFTED[name].reference().value)


def test_a_logarithm_far_from_the_start():
    """With a log utility the saver eats an equal share of what is left, whatever the returns."""
    growth = np.array([0.9, 1.3])
    problem = jaxph.multistage(
        lambda x, held, r, t: jaxph.Stage(jnp.log(x[0]), x[1], {"budget": jaxph.leq(x.sum(), r * held)}),
        variables=Variable(2, domain=POSITIVE),
        initial_state=4e5,
        first_outcome=1.0,
        maximize=True,
        **jaxph.trees.from_outcomes([growth] * 3)._asdict(),
    )
    solution = interior(problem)
    assert solution.converged
    np.testing.assert_allclose(solution.value, 4 * np.log(1e5) + 6 * np.log(growth).mean(), rtol=1e-5)


@pytest.mark.parametrize("measure", [risk.CVaR(0.7), risk.ChiSquared(0.4)], ids=repr)
def test_a_risk_constraint_and_its_price(measure):
    limit = (measure, lambda x, d, ops: ops.sum(ops.relu(d[0] - x["order0"])), 25.0)
    case = HINGES.replace(
        limits={"early": limit}, cost=lambda x, d, ops: HINGES.cost(x, d, ops) + 9 * ops.sum(x["order0"])
    )
    solution, expected = interior(case.problem()), case.reference()
    assert_optimal(solution, expected.value)
    assert (
        solution.duals["early"] == pytest.approx(expected.duals["early"], rel=1e-4)
        and expected.duals["early"] > 0
    )


@pytest.mark.parametrize("loop", ["scan", "fori_loop", "cumsum"])
def test_loops_are_lifted(loop):
    demand = np.random.default_rng(1).uniform(0, 9, (7, 12))

    def cost(x, d):
        def day(stock, flow):
            return stock + flow, jnp.maximum(stock + flow, -5 * (stock + flow))

        flows = x["plan"] + x["extra"] - d
        if loop == "scan":
            paid = lax.scan(day, 0.0, flows)[1].sum()
        elif loop == "cumsum":
            paid = day(0, jnp.cumsum(flows))[1].sum()
        else:
            paid = lax.fori_loop(
                0, 12, lambda t, c: (c[0] + flows[t], c[1] + day(c[0], flows[t])[1]), (0.0, 0.0)
            )[1]
        return paid + 2 * x["extra"].sum()

    def twin(x, d, ops):
        stock = ops.cumsum(x["plan"] + x["extra"] - d)
        return ops.sum(ops.maximum(stock, -5 * stock)) + 2 * ops.sum(x["extra"])

    variables = {"plan": Variable(12, domain=POSITIVE), "extra": Variable(12, stage=1, domain=POSITIVE)}
    case = Case(twin, variables, demand, risk=MIX)
    assert_optimal(interior(case.problem().replace(cost=cost)), case.reference().value)


@pytest.mark.parametrize("measure", [risk.CVaR(0.9), risk.ChiSquared(2)], ids=repr)
def test_scenarios_that_are_indices(measure):
    """Each day picks its own peak, so the days are factored together."""
    growth = np.random.default_rng(2).normal(0.1, 1, (150, 4)).cumsum(0)
    problem = jaxph.Problem(
        cost=lambda x, t: x["peak"][t] - jnp.asarray(growth)[t] @ x["w"],
        constraints=lambda x, t: {
            "above": jaxph.geq(x["peak"], growth @ x["w"]),
            "rising": jaxph.geq(jnp.diff(x["peak"]), 0),
        },
        variables={"w": Variable(4, domain=sets.Simplex()), "peak": Variable(150)},
        scenarios=np.arange(150),
        risk=measure,
    )
    w, peak = cp.Variable(4, nonneg=True), cp.Variable(150)
    rows = [cp.sum(w) == 1, peak >= growth @ w, cp.diff(peak) >= 0]
    solution = jaxph.solve(problem)
    assert_optimal(solution, optimise(risk_of(measure, peak - growth @ w, np.full(150, 1 / 150), rows), rows))
    assert solution.iterations <= 40


def test_a_long_series_that_each_scenario_indexes(monkeypatch):
    """Each day's entry gets a variable, in place of a coefficient for every other day."""
    growth = np.random.default_rng(2).normal(0.1, 1, (400, 4)).cumsum(0)
    problem = jaxph.Problem(
        cost=lambda w, t: (lax.cummax(growth @ w) - growth @ w + np.arange(400) / 400)[t],
        variables=Variable(4, domain=sets.Simplex()),
        scenarios=np.arange(400),
        risk=MIX,
    )
    monkeypatch.setattr("jaxph._lowering.stand_ins._MANY", np.inf)
    dense = interior(problem)
    monkeypatch.setattr("jaxph._lowering.stand_ins._MANY", 0)
    w, peak = cp.Variable(4, nonneg=True), cp.Variable(400)
    rows, costs = (
        [cp.sum(w) == 1, peak >= growth @ w, cp.diff(peak) >= 0],
        peak - growth @ w + np.arange(400) / 400,
    )
    solution = interior(problem)
    assert_optimal(solution, optimise(risk_of(MIX, costs, np.full(400, 1 / 400), rows), rows))
    np.testing.assert_allclose(np.asarray(solution.w), np.asarray(dense.w), atol=1e-5)


def test_a_lift_that_is_not_the_model_hands_back():
    """The two hinges are convex only together, so their lift has a false optimum on the kink."""

    def cost(x, d):
        trade = 3 * jax.nn.relu(x - 55) - 2.5 * jax.nn.relu(55 - x)
        return jnp.sum(trade + 7 * jnp.maximum(d - x, 0))

    case = Case(
        lambda x, d, ops: ops.sum(ops.maximum(3 * (x - 55), 2.5 * (x - 55)) + 7 * ops.relu(d - x)),
        Variable(2, domain=POSITIVE),
        DEMAND[:, 2],
    )
    assert_optimal(jaxph.solve(case.problem().replace(cost=cost)), case.reference().value)


def test_an_infeasible_model_is_still_told():
    case = HINGES.replace(constraints=lambda x, d, ops: {"too much": ops.geq(x["order1"], d[0] + 30)})
    with pytest.warns(jaxph.SolveWarning, match="too much"):
        assert jaxph.solve(case.problem()).status == jaxph.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("measure", [MIX, risk.ChiSquared(0.5)], ids=["mix", "chi-squared"])
def test_interior_steps_under_jit_vmap_and_grad(measure):
    def value(price):
        problem = HINGES.replace(risk=measure).problem()
        return interior(
            problem.replace(cost=lambda x, d: problem.cost(x, d) + price * x["order0"].sum())
        ).value

    def expected(price):
        case = HINGES.replace(cost=lambda x, d, ops: HINGES.cost(x, d, ops) + price * ops.sum(x["order0"]))
        return (found := case.replace(risk=measure).reference()).value, found.x["order0"].sum()

    prices = np.array([0.37, 1.93])
    found = jax.jit(jax.vmap(jax.value_and_grad(value)))(prices)
    np.testing.assert_allclose(np.transpose(found), [expected(price) for price in prices], rtol=1e-5)
