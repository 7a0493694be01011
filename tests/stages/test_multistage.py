"""Staged problems against their extensive forms in cvxpy, and with everything else that takes a problem."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import HEDGING, assert_optimal, read_with_highs
from staged import grid, outcomes, reservoir, warehouse

import jaxph
from jaxph import ScenarioTree, Stage, Variable, risk, sets, trees

MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.6)
slow = pytest.mark.slow


def financial_plan(**changes):
    def stage(x, held, xi, t):
        wealth = xi @ held
        reward = jnp.where(t == 3, 1.0, 0.0) * jnp.minimum(wealth - 80, 4 * (wealth - 80))
        return Stage(cost=reward, state=x, constraints={"invest": jaxph.eq(x.sum(), wealth)})

    arguments = {
        "stage": stage,
        "variables": Variable(2, domain=sets.NonNegative()),
        "initial_state": np.array([55.0, 0.0]),
        "first_outcome": np.ones(2),
        "maximize": True,
        **trees.from_outcomes([np.array([[1.25, 1.14], [1.06, 1.12]])] * 3)._asdict(),
    }
    return jaxph.multistage(**arguments | changes)


def test_the_financial_plan_of_birge_and_louveaux(tmp_path):
    solution = jaxph.solve(financial_plan())
    np.testing.assert_allclose(solution.value, -1.514, atol=5e-4)
    np.testing.assert_allclose(solution.x[0, 0], [41.5, 13.5], atol=0.05)
    np.testing.assert_allclose(solution.policy(1)[1], [36.7, 22.4], atol=0.05)
    assert (solution.x.shape, solution.w.shape, solution.duals["invest"].shape) == ((8, 4, 2),) * 2 + (
        (8, 4),
    )
    assert list(solution.to_frame())[3:6] == ["x.0[0]", "x.0[1]", "x.1[0]"] and "41.4" in str(solution)
    assert len(jaxph.plot.fan(solution).lines[0].get_xdata()) == 4
    assert len(jaxph.plot.tree(solution, entry=1).collections) == 4

    jaxph.save(tmp_path / "plan.npz", solution)
    for path in (tmp_path / "plan.npz", Path(__file__).parents[1] / "data" / "solution-v2.npz"):
        loaded = jaxph.load(path)
        np.testing.assert_allclose(loaded.x[:, :3], solution.x[:, :3], atol=1e-3)
        assert loaded.policy(2).keys() == {0, 1, 2, 3}
        again = jaxph.solve(financial_plan(), warm_start=loaded)
        np.testing.assert_allclose(again.value, solution.value, rtol=1e-5)
        own = jaxph.InteriorPoint() if loaded.method == jaxph.Method.INTERIOR_POINT else HEDGING
        warm, cold = (jaxph.solve(financial_plan(), own, warm_start=start) for start in (loaded, None))
        assert warm.iterations < cold.iterations


def uneven():
    nodes = [[0, 0, 0, 0], [0, 1, 1, 1], [0, 0, 2, 2], [0, 0, 2, 3], [0, 1, 1, 4], [0, 1, 1, 4], [0, 0, 2, 5]]
    values = np.random.default_rng(1).uniform(2, 9, (3, 6))[np.arange(3), np.array(nodes)[:, 1:]]
    return trees.TreeData(values, np.array([0.2, 0.1, 0.3, 0.1, 0.1, 0.2, 0.0]), ScenarioTree(nodes))


DISTANCES = np.abs(np.subtract.outer(*[outcomes(3, 2).scenarios.sum(1)] * 2))
SMALL = {
    "linear": reservoir(3, 2, 2).replace(risk=MIX),
    "kinked": warehouse(2, 2, 2).replace(risk=MIX),
    "curved": warehouse(2, 3, curved=0.2).replace(risk=risk.Entropic(0.2)),
    "nested, with stages that do not branch": reservoir(1, 2, 1, 1, 3, 1).replace(
        risk=risk.Nested(1.1 * MIX)
    ),
    "uneven": reservoir(1).replace(data=uneven(), risk=risk.MeanSemideviation(0.5)),
    "chi-squared, nested": warehouse(3, 2).replace(risk=risk.Nested(risk.ChiSquared(0.3))),
    "wasserstein": reservoir(3, 2).replace(risk=risk.Wasserstein(0.4, DISTANCES)),
    "one stage": warehouse(1).replace(data=trees.TreeData(np.zeros((1, 0)), np.ones(1), ScenarioTree([[0]]))),
}


@pytest.mark.parametrize("name", [pytest.param(k, marks=[slow] * (k != "kinked")) for k in SMALL])
def test_small_trees(name):
    case = SMALL[name]
    solution = jaxph.solve(case.problem())
    assert_optimal(solution, case.optimum())
    exact = case.risk(solution.costs, case.data.probabilities, tree=case.data.tree)
    np.testing.assert_allclose(solution.value, exact, rtol=1e-12)
    assert set(solution.x) == set(solution.w) == set(case.variables)


LARGE = {
    "linear": reservoir(3, 3, 2, 2, 3),
    "kinked": warehouse(3, 3, 2, 2, 3).replace(risk=MIX),
    "curved": warehouse(3, 3, 2, 2, 3, curved=0.2).replace(risk=MIX),
    "nested": reservoir(3, 1, 3, 1, 2, 2, 3, 1).replace(risk=risk.Nested(MIX)),
}


@slow
@pytest.mark.filterwarnings("ignore:Constraint .* too many subexpressions")  # in the reference
@pytest.mark.parametrize("name", LARGE)
def test_trees_that_take_interior_steps(name):
    assert_optimal(jaxph.solve(LARGE[name].problem()), LARGE[name].optimum())


@slow
def test_risk_adds_few_steps_where_prices_differ_widely(tmp_path):
    problem = grid(*[2] * 7).replace(risk=MIX).problem()
    jaxph.write_mps(problem, tmp_path / "all.mps")
    assert_optimal(jaxph.solve(problem, max_iterations=100), read_with_highs(tmp_path / "all.mps"))


@slow
@pytest.mark.filterwarnings("ignore:Constraint .* too many subexpressions")
def test_a_nested_divergence_where_prices_differ_widely():
    case = grid(3, 3, 3).replace(risk=risk.Nested(risk.ChiSquared(0.3)))
    assert_optimal(jaxph.solve(case.problem(), max_iterations=100), case.optimum())


@slow
def test_float32(float32):
    case = reservoir(3, 3, 2, 2).replace(risk=MIX)
    assert_optimal(jaxph.solve(case.problem()), case.optimum(), 1e-4)


@slow
@pytest.mark.parametrize(
    "case", [reservoir(2, 3), warehouse(2, 3, curved=0.2)], ids=["rows", "carried state"]
)
def test_under_its_prices_each_scenario_would_do_the_same(case):
    """So the scenarios' own optima add up to the value, which is (2.15)."""
    solution, total = jaxph.solve(case.problem(), tol=1e-8), 0
    for s, p in enumerate(case.data.probabilities):
        own = case.replace(data=trees.from_outcomes(case.data.scenarios[s, :, None])).case()

        def priced(x, xi, ops, s=s, cost=own.cost):
            charges = (
                ops.times(np.asarray(w[s, t]), x[f"{k}{t}"]) for k, w in solution.w.items() for t in range(3)
            )
            return cost(x, xi, ops) + sum(map(ops.sum, charges))

        total += p * own.replace(cost=priced).reference().value
    np.testing.assert_allclose(total, solution.value, rtol=1e-5)
    for w in solution.w.values():
        np.testing.assert_allclose(case.data.probabilities @ w[:, 0], 0, atol=1e-9)


@slow
def test_duals_and_gradients():
    case, step = reservoir(3, 2).replace(risk=MIX), 1e-4
    problem = case.problem()

    def slope(change):
        return (change(step).optimum() - change(-step).optimum()) / (2 * step)

    def value(first, scale, probabilities):
        changes = {"scenarios": scale * problem.scenarios, "probabilities": probabilities}
        return jaxph.solve(problem.replace(initial_state=first, **changes), tol=1e-8).value

    shift, data = np.array([1.0, 0, 0, 0, -1, 0]), case.data
    by_state = slope(lambda d: case.replace(initial_state=5 + d))
    by_scale = slope(lambda d: case.replace(data=data._replace(scenarios=(1 + d) * data.scenarios)))
    by_shift = slope(lambda d: case.replace(data=data._replace(probabilities=data.probabilities + d * shift)))
    found = jax.jit(jax.grad(value, (0, 1, 2)))(5.0, 1.0, data.probabilities)
    np.testing.assert_allclose([*found[:2], found[2] @ shift], [by_state, by_scale, by_shift], rtol=1e-3)
    np.testing.assert_allclose(jaxph.solve(problem).duals["water"][:, 0].sum(), -by_state, rtol=1e-3)


@slow
def test_the_derivative_of_a_decision_in_params():
    def order(weight):
        problem = jaxph.multistage(
            lambda x, level, xi, t, weight: Stage(weight * x**2, level + x + xi),
            variables=Variable(),
            initial_state=0,
            terminal=lambda level, weight: (level - 5) ** 2,
            params=weight,
            **trees.from_outcomes([[0.0, 2.0]] * 2)._asdict(),
        )
        return jaxph.solve(problem).x[0, 0]

    # With certainty equivalence, each of three stages closes its share of the expected shortfall of 3.
    np.testing.assert_allclose(jax.value_and_grad(order)(2.0), [3 / 5, -3 / 25], rtol=1e-3)


@slow
def test_a_mesh_bundles_and_a_risk_constraint():
    case = reservoir(3, 2).replace(risk=MIX)
    problem, expected = case.problem(), case.optimum()
    on_mesh = jaxph.solve(problem, mesh=jax.make_mesh((4,), ("scenarios",)))
    bundled = jaxph.solve(problem, jaxph.ProgressiveHedging(bundle_size=1))
    for solution in (on_mesh, bundled):
        assert_optimal(solution, expected)
        assert solution.x["thermal"].shape == solution.w["thermal"].shape == (6, 3, 2)
        assert solution.duals["water"].shape == (6, 3) and solution.costs.shape == (6,)

    limit = jaxph.RiskConstraint(risk.Expectation(), lambda x, xi: -x["stored"][-1], -3.0)
    limits = {"left": (risk.Expectation(), lambda x, xi, ops: -x["stored2"], -3.0)}
    solution = jaxph.solve(problem.replace(risk_constraints={"left": limit}))
    assert_optimal(solution, case.case().replace(limits=limits).reference().value)
    assert solution.duals["left"] > 0


@slow
def test_evpi_vss_and_the_extensive_form(tmp_path):
    case = reservoir(3, 2)
    problem, plain, expected = case.problem(), case.case(), case.optimum()
    alone = [case.replace(data=trees.from_outcomes(own[:, None])).optimum() for own in case.data.scenarios]
    np.testing.assert_allclose(jaxph.evpi(problem), expected - case.data.probabilities @ alone, atol=1e-4)

    mean = trees.from_outcomes((case.data.probabilities @ case.data.scenarios)[:, None])
    first = case.replace(data=mean).case().reference().x
    fixed = {
        k: Variable(first[k].shape, domain=sets.Box(first[k] - 1e-8, first[k] + 1e-8))
        for k in first
        if "0" in k
    }
    naive = plain.replace(variables=plain.variables | fixed).reference().value
    np.testing.assert_allclose(jaxph.vss(problem), naive - expected, atol=1e-3)

    jaxph.write_mps(problem, tmp_path / "all.mps")
    np.testing.assert_allclose(read_with_highs(tmp_path / "all.mps"), expected, rtol=1e-8)


@pytest.mark.slow
def test_the_program_is_as_long_for_many_stages():
    def traced(stages):
        case, calls = reservoir(2, *[1] * (stages - 3), 200).replace(risk=risk.Nested(MIX)), []
        problem = case.replace(stage=lambda *own: calls.append(0) or case.stage(*own)).problem()
        text = str(
            jax.make_jaxpr(lambda s: jaxph.solve(problem._with(initial_state=s), HEDGING).value)(
                jnp.float64(5)
            )
        )
        return len(calls), text.count(" = ")

    few, many = traced(4), traced(60)
    assert few[0] == many[0] == 3  # to validate it, to solve, and to check the answer
    assert many[1] <= 1.05 * few[1]


@slow
def test_new_numbers_compile_nothing(compilations):
    case = warehouse(2, 2, 2)
    jaxph.solve(case.problem())
    before, other = len(compilations), case.replace(initial_state={"stock": 0, "last": 0, "price": 2})
    solution = jaxph.solve(other.problem().replace(scenarios=1.1 * case.data.scenarios))
    assert len(compilations) == before and solution.converged


@slow
def test_an_infeasible_node_is_named():
    def stage(x, state, xi, t):
        return Stage(x, x, {"cover": jaxph.geq(x, xi)})

    data = trees.from_outcomes([[1, 2], [3, 50]])._asdict()
    problem = jaxph.multistage(stage, variables=Variable(domain=sets.Box(0, 9)), initial_state=0, **data)
    with pytest.warns(jaxph.SolveWarning, match=r"INFEASIBLE.*'cover' at stage 2 in scenario [13]"):
        jaxph.solve(problem)


def returning(cost=None, state=None):
    return {"stage": lambda x, held, xi, t: Stage(cost(t) if cost else 0.0, state(x, held) if state else x)}


DIFFERENT = np.arange(48.0).reshape(8, 3, 2)
BAD = [
    (returning(state=lambda x, held: x * held), r"state must be affine.*mul"),
    (returning(state=lambda x, held: jnp.maximum(held + x, 0)), r"state must be affine.*max"),
    (returning(state=lambda x, held: x[:1]), r"shapes of initial_state, \(2,\); got \(1,\)"),
    (returning(state=lambda x, held: {"held": x}), "structure and shapes"),
    (returning(cost=lambda t: 1.0 if t == 3 else 0.0), r"t is traced.*jnp.where"),
    (returning(cost=lambda t: np.ones(4)[t]), r"jnp.asarray\(table\)\[t\]"),
    (returning(cost=lambda t: jnp.ones(2)), "scalar"),
    ({"stage": lambda x, held, xi, t: (0.0, x)}, "must return a jaxph.Stage"),
    ({"stage": lambda x, xi: 0.0}, r"\(x, state, xi, t\)"),
    ({"terminal": lambda held: held}, "terminal must return a real scalar"),
    ({"scenarios": DIFFERENT}, "scenarios 0 and 1 share node 0 at stage 1"),
    ({"scenarios": DIFFERENT[:, :2]}, r"shape \(paths, 3, \.\.\.\)"),
    ({"first_outcome": np.ones(3)}, r"first_outcome must have the shape \(2,\)"),
    ({"variables": Variable(2, stage=1)}, "every stage"),
]


@pytest.mark.parametrize(("changes", "message"), BAD, ids=range(len(BAD)))
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        financial_plan(**changes)


def test_a_tree_that_is_too_large():
    with pytest.raises(ValueError, match=r"about 1e21 scenarios.*10,000,000.*Sample"):
        trees.from_outcomes([np.ones((82, 4))] * 11)
    with pytest.raises(ValueError, match=r"1,048,576 scenarios would have .* entries.*Sample"):
        ScenarioTree.from_branching([2] * 20 + [1] * 400)
