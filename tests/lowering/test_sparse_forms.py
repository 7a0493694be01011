"""A model's form is sparse however the model is typed, and gives the same answers."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import assert_optimal

import jaxph
from jaxph import Problem, Variable, geq, leq, risk, sets
from jaxph._form.form import Kind
from jaxph._interior.posed import lowered_form
from jaxph._lowering.traced import trace_problem

INTERIOR, MIX = jaxph.InteriorPoint(), 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.5)


def by_scan(steps):
    return lax.scan(lambda total, step: (total + step,) * 2, 0.0, steps)[1]


def by_loop(steps):
    totals = [0.0]
    for step in steps:
        totals.append(totals[-1] + step)
    return jnp.stack(totals[1:])


def by_matrix(steps):
    """A dense triangle, which gets no chain."""
    return np.tri(len(steps)) @ steps


SUMS = {
    "cumsum": jnp.cumsum,
    "reversed": lambda steps: lax.cumsum(steps[::-1], reverse=True)[::-1],
    "scan": by_scan,
    "loop": by_loop,
}
each_way = pytest.mark.parametrize("sums", SUMS.values(), ids=SUMS)


def form_of(problem):
    with np.errstate(all="ignore"):
        return lowered_form(trace_problem(problem).in_float64()).form


def weather(periods, count=4):
    rng = np.random.default_rng(0)
    return {"inflow": rng.uniform(0, 2, (count, periods)), "price": rng.uniform(1, 5, (count, periods))}


def reservoir(sums, data, room=4.0, ridge=0.0):
    """Water is sold ahead or on the day. The level is limited from both sides, and a low one is fined."""
    periods = data["price"].shape[1]

    def level(x, s):
        return 2 + sums(s["inflow"] - x["ahead"] - x["spot"])

    def cost(x, s):
        squares = ridge * (x["ahead"] @ x["ahead"] + x["spot"] @ x["spot"]) if ridge else 0.0
        fine = 0.7 * jnp.maximum(1 - level(x, s), 0).sum()
        return fine + squares - 4 * x["ahead"].sum() - s["price"] @ x["spot"]

    return Problem(
        cost=cost,
        constraints=lambda x, s: {"empty": geq(level(x, s), 0), "full": leq(level(x, s), room)},
        variables={
            "ahead": Variable(periods, domain=sets.Box(0, 1)),
            "spot": Variable(periods, stage=1, domain=sets.Box(0, 2)),
        },
        scenarios=data,
        risk=MIX,
    )


def reservoir_optimum(data):
    count, periods = data["price"].shape
    ahead, spot = cp.Variable((1, periods), bounds=[0, 1]), cp.Variable((count, periods), bounds=[0, 2])
    level = 2 + (data["inflow"] - np.ones((count, 1)) @ ahead - spot) @ np.tri(periods).T
    costs = cp.sum(0.7 * cp.pos(1 - level) - cp.multiply(data["price"], spot), 1) - 4 * cp.sum(ahead)
    value = (cp.sum(costs) / 2 + cp.sum_largest(costs, count // 2)) / count
    return cp.Problem(cp.Minimize(value), [level >= 0, level <= 4]).solve("HIGHS")


def staged_stock(stages):
    def stage(x, stock, demand, t):
        stock = stock + x - demand
        return jaxph.Stage((1 + t % 3) * x + 0.2 * stock, stock, {"served": geq(stock, 0)})

    return jaxph.multistage(
        stage,
        variables=Variable(domain=sets.Box(0, 3)),
        initial_state=0.0,
        first_outcome=1.0,
        **jaxph.trees.from_outcomes([[0.5, 2.0], *[[1.0]] * (stages - 2)])._asdict(),
    )


@each_way
def test_entries_grow_linearly_with_the_horizon(sums):
    short, long = (len(form_of(reservoir(sums, weather(periods))).values) for periods in (15, 30))
    assert long < 2.2 * short
    assert long < len(form_of(reservoir(by_matrix, weather(30))).values) / 4


def test_a_state_over_stages_grows_linearly():
    short, long = (len(form_of(staged_stock(stages)).values) for stages in (15, 30))
    assert long < 2.2 * short
    orders = cp.Variable((2, 30), bounds=[0, 3])
    stock = (orders - np.c_[[1, 1], [0.5, 2], np.ones((2, 28))]) @ np.tri(30).T
    cost = cp.sum(orders @ (1 + np.arange(30) % 3) + 0.2 * cp.sum(stock, 1)) / 2
    optimum = cp.Problem(cp.Minimize(cost), [stock >= 0, orders[0, 0] == orders[1, 0]]).solve("HIGHS")
    assert_optimal(jaxph.solve(staged_stock(30), INTERIOR), optimum)


@each_way
def test_the_cost_and_the_constraints_share_a_chain(sums):
    assert np.sum(form_of(reservoir(sums, weather(20))).kinds == Kind.EQUAL) <= 4 * 20


@each_way
def test_scenarios_share_a_chain_of_early_decisions(sums):
    problem = Problem(
        cost=lambda x, demand: jnp.maximum(sums(demand - x), 0).sum(),
        variables=Variable(20),
        scenarios=weather(20)["inflow"],
    )
    form = form_of(problem)
    assert set(form.rows.level[form.kinds == Kind.EQUAL]) == {0}


@each_way
def test_sums_that_are_only_added_up_get_no_chain(sums):
    problem = reservoir(sums, weather(20)).replace(cost=lambda x, s: sums(x["spot"]).sum(), constraints=None)
    assert not np.any(form_of(problem).kinds == Kind.EQUAL)


@each_way
@pytest.mark.parametrize("periods, count", [(20, 4), (40, 60)], ids=["small", "presolved"])
def test_the_optimum(sums, periods, count, precision):
    data = weather(periods, count)
    assert_optimal(jaxph.solve(reservoir(sums, data), INTERIOR), reservoir_optimum(data), precision)


@each_way
def test_duals_and_prices_are_those_of_the_triangle(sums):
    """The ridge makes the policy unique."""
    found, dense = (
        jaxph.solve(reservoir(way, weather(20), ridge=1.0), INTERIOR) for way in (sums, by_matrix)
    )
    assert found.converged and dense.converged
    assert min(abs(dense.duals["empty"]).max(), abs(dense.w["ahead"]).max()) > 0.01
    for name in ("x", "duals", "w"):
        pairs = zip(*(jax.tree.leaves(getattr(solution, name)) for solution in (found, dense)), strict=True)
        for ours, theirs in pairs:
            np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_a_sum_across_the_levels_of_a_tree():
    def solved(sums):
        def cost(x, demand):
            orders = jnp.stack([x[str(t)] for t in range(8)])
            stock = sums(orders - demand)
            return jnp.sum(0.1 * orders**2 + 0.2 * jnp.maximum(stock, 0) + 3 * jnp.maximum(-stock, 0))

        problem = Problem(
            cost=cost,
            variables={str(t): Variable(stage=t, domain=sets.Box(0, 3)) for t in range(8)},
            **jaxph.trees.from_outcomes([[1 + t / 7, 2.3 - t / 9] for t in range(8)])._asdict(),
        )
        return jaxph.solve(problem, INTERIOR), form_of(problem)

    (found, form), (dense, _) = solved(jnp.cumsum), solved(by_matrix)
    assert np.sum(form.kinds == Kind.EQUAL) == 2**8 - 1
    assert_optimal(found, float(dense.value))
    for name in dense.w:
        np.testing.assert_allclose(found.w[name], dense.w[name], atol=1e-4)


@pytest.mark.parametrize("sums", [jnp.cumsum, by_scan])
def test_derivatives_through_a_chain(sums):
    data = weather(12)
    way = jax.tree.map(lambda leaf: np.random.default_rng(1).normal(size=leaf.shape), data)

    def outputs(t):
        moved = jax.tree.map(lambda leaf, step: leaf + t * step, data, way)
        solution = jaxph.solve(reservoir(sums, moved, 4 + t, ridge=1.0), INTERIOR)
        return jnp.concatenate([solution.value[None], solution.x["ahead"], solution.w["ahead"][0]])

    expected = (outputs(1e-5) - outputs(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outputs))(0.0), expected, rtol=1e-3, atol=1e-3)


@each_way
def test_a_conflict_is_told_in_the_stated_rows(sums):
    data = weather(20)
    data["inflow"][2, 15] = 8.0  # more than the room, with all that can be sold in a period
    with pytest.warns(jaxph.SolveWarning, match="in scenario 2"):
        assert jaxph.solve(reservoir(sums, data), INTERIOR).status == jaxph.Status.INFEASIBLE
    members = jaxph.conflicts(reservoir(sums, data))
    assert {member.name for member in members} == {"ahead", "spot", "empty", "full"}


KINKS = {
    "two slopes": (lambda u: jnp.maximum(3 * u, -0.5 * u), lambda u: cp.maximum(3 * u, -0.5 * u)),
    "minimum": (lambda u: -jnp.minimum(u, -2 * u + 1), lambda u: -cp.minimum(u, -2 * u + 1)),
    "abs": (jnp.abs, cp.abs),
    "two hinges": (lambda u: jnp.maximum(2 * u, 0) + jnp.maximum(-u, 0), lambda u: cp.pos(2 * u) + cp.neg(u)),
    "a far piece": (lambda u: jnp.maximum(u - 1e15, -2 * u) + jnp.abs(u), lambda u: cp.abs(u) - 2 * u),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_on_one_argument_has_one_row(name):
    rng, (ours, theirs), x = np.random.default_rng(0), KINKS[name], cp.Variable(5, bounds=[-9, 9])
    a, b = rng.normal(size=(30, 5)), rng.normal(size=30)
    problem = Problem(
        cost=lambda x, s: ours(s[0] @ x - s[1]),
        variables=Variable(5, domain=sets.Box(-9, 9)),
        scenarios=(a, b),
    )
    solution = jaxph.solve(problem, INTERIOR)
    assert_optimal(solution, cp.Problem(cp.Minimize(cp.sum(theirs(a @ x - b)) / 30)).solve("HIGHS"))
    form = form_of(problem)
    in_cost = form.pattern.columns[(form.pattern.rows == 0) & (form.values != 0)]
    assert np.isin(form.owners, in_cost).sum() == 30


def test_a_kink_that_is_read_again_keeps_its_sign():
    """A cube is convex only where its argument is known not to be negative."""
    problem = Problem(cost=lambda x, d: jnp.abs(x - d) ** 3, variables=Variable(), scenarios=[-1.0, 3.0])
    assert_optimal(jaxph.solve(problem, INTERIOR), 8.0)


def ramping(demand, down=-4.0, up=6.0):
    """A plant follows demand, as fast as it may. The squares make the policy unique."""
    return Problem(
        cost=lambda x, d: jnp.sum((x["base"] + x["extra"] - d) ** 2 + 0.1 * x["extra"] ** 2),
        constraints=lambda x, d: {
            "up": leq(jnp.diff(x["base"] + x["extra"]), up),
            "down": geq(jnp.diff(x["base"] + x["extra"]), down),
        },
        variables={
            "base": Variable(12, domain=sets.Box(0, 50)),
            "extra": Variable(12, stage=1, domain=sets.Box(-99, 99)),
        },
        scenarios=demand,
    )


DEMAND = np.random.default_rng(0).uniform(10, 40, (50, 12))


@pytest.mark.parametrize("down", [-4.0, -1e15, np.array([-np.inf] * 5 + [-4.0] * 6)])
def test_limits_from_both_sides_share_a_row(down, monkeypatch):
    problem = ramping(DEMAND, down)
    assert np.sum(np.isin(form_of(problem).kinds, [Kind.EQUAL, Kind.LESS])) == 50 * 11
    found = jaxph.solve(problem, INTERIOR)
    monkeypatch.setattr("jaxph._lowering.stand_ins._MANY_ROWS", np.inf)
    apart = jaxph.solve(problem, INTERIOR)
    assert apart.converged and apart.duals["up"].max() > 0.01
    assert_optimal(found, float(apart.value))
    for name in ("x", "duals", "w"):
        jax.tree.map(
            partial(np.testing.assert_allclose, atol=1e-5), getattr(found, name), getattr(apart, name)
        )


def test_derivatives_of_the_duals_of_a_shared_row():
    def outputs(scale):
        solution = jaxph.solve(ramping(scale * DEMAND), INTERIOR)
        return jnp.stack([solution.value, solution.duals["up"].sum(), solution.duals["down"].sum()])

    expected = (outputs(1 + 1e-6) - outputs(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outputs))(1.0), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "down, up, name", [(30.0, 31.0, "down"), (-31.0, -30.0, "up"), (1.0, 0.5, "(up|down)")]
)
def test_limits_from_both_sides_that_cannot_be_met(down, up, name, monkeypatch):
    monkeypatch.setattr("jaxph._run.conflicts._WARNING_NUMBERS", 0)  # so that the certificate names the row
    with pytest.warns(jaxph.SolveWarning, match=f"'{name}'"):
        assert jaxph.solve(ramping(DEMAND, down, up), INTERIOR).status == jaxph.Status.INFEASIBLE


@pytest.mark.parametrize("first", [False, True])
def test_three_hinges_of_which_one_has_no_kink_in_a_scenario(first):
    def cost(u, price):
        slopes = (price, 1, 2) if first else (1, 2, price)
        return sum(jnp.maximum(slope * u, 0) for slope in slopes) - 3.5 * u

    variable = jaxph.Variable(stage=1, domain=jaxph.sets.Box(-1, 1))
    problem = jaxph.Problem(cost=cost, variables=variable, scenarios=[0.0, 1.0])
    solution = jaxph.solve(problem, jaxph.InteriorPoint())
    assert solution.converged and float(solution.value) == pytest.approx(-0.25)
    np.testing.assert_allclose(solution.x, [1, 0], atol=1e-9)


def test_a_steep_piece_that_differs_by_scenario_is_solved_in_float32(float32):
    def cost(x, steep):
        return jnp.maximum(jnp.where(steep, 1e5, -1) * (x - 1), jnp.where(steep, -1, 1e5) * (x - 1)) + 0.3 * x

    problem = jaxph.Problem(cost=cost, variables=jaxph.Variable(stage=1), scenarios=np.array([True, False]))
    solution = jaxph.solve(problem, jaxph.InteriorPoint())
    assert solution.converged and float(solution.value) == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize("limit", [1e9, 1e20])
def test_a_far_limit_on_a_running_sum_changes_nothing(limit):
    targets = np.random.default_rng(0).normal(size=(4, 30))
    problem = jaxph.Problem(
        cost=lambda x, target: jnp.sum((x - target) ** 2),
        constraints=lambda x, target: {"far": jaxph.leq(jnp.cumsum(x) - target, limit)},
        variables=jaxph.Variable(30),
        scenarios=targets,
    )
    solution = jaxph.solve(problem, jaxph.InteriorPoint())
    assert solution.converged and float(solution.value) == pytest.approx(targets.var(axis=0).sum())


def test_a_range_is_worked_out_through_a_long_line_of_definitions():
    """The bounds keep the last state above zero, so its hinge needs no kink."""

    def rows(hinge):
        def constraints(x, _):
            states = by_scan(x)
            return {"each": leq(states, 1e4), "last": leq(hinge(states[-1]), 1e3)}

        variables = Variable(1100, domain=sets.Box(0.1, 1))
        problem = Problem(
            cost=lambda x, _: -x.sum(), constraints=constraints, variables=variables, scenarios=[0]
        )
        return len(form_of(problem).kinds)

    assert rows(lambda last: jnp.maximum(last, 0)) == rows(lambda last: last)
