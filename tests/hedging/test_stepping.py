"""Stepping through progressive hedging: iterates and bounds against a loop in cvxpy, and derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from paper import Paper
from reference import assert_optimal, regret

import jaxph
from jaxph import (
    Problem,
    ProgressiveHedging,
    ScenarioTree,
    SolveWarning,
    Status,
    Variable,
    examples,
    risk,
    sets,
)
from jaxph._hedging.textbook import method_of_multipliers

textbook, slow = ProgressiveHedging.textbook, pytest.mark.slow
MIXTURE = 0.5 * risk.Expectation() + 0.2 * risk.CVaR(0.5) + 0.3 * risk.CVaR(0.8)
BY_ENTRY = {"order": np.array([0.5, 2.0]), "reorder": 0.7, "rush": 3.0}
UNLIKELY = np.array([0.3, 0, 0.2, 0.4, 0.1])
FARMER, SHARED = examples.farmer(), textbook(1.0, proximal="shared")

#: A case, `r`, the bundles' size and the proximal term.
CASES = {
    "ragged bundles on a tree": (problems.inventory(risk=risk.CVaR(0.6)), BY_ENTRY, 3, "shared"),
    "kinks": (problems.newsvendor(), 0.03, 2, "all"),
    "raw units": (problems.farmer(), 1.0, 1, "shared"),
    "raw units under CVaR": (problems.farmer(risk=risk.CVaR(0.6)), 0.01, 2, "all"),
    "mixture": (problems.inventory(risk=MIXTURE), 0.7, 2, "all"),
    "large bundles": (problems.inventory(ScenarioTree.from_branching([4, 5])), 0.7, 12, "all"),
    "one bundle": (problems.inventory(risk=risk.CVaR(0.6)), 0.7, 100, "all"),
    "ball": (problems.tracking(risk=risk.CVaR(0.6)), {"a": 1, "b": [0.5, 2], "c": 1}, 3, "shared"),
    "simplex": (problems.portfolio(9, 3), np.array([0.5, 1, 2]), 1, "shared"),
    "spectrum": (problems.portfolio(9, 3, risk=risk.Spectral.power(2, levels=4)), 0.7, 4, "all"),
    "worst case": (problems.newsvendor(risk=risk.WorstCase()), 0.03, 2, "shared"),
    "probability zero": (problems.newsvendor(probabilities=UNLIKELY, risk=risk.CVaR(0.5)), 0.03, 2, "all"),
    "curved": (problems.curved(), 1.0, 1, "shared"),
    "entropic": (problems.curved(risk=risk.Entropic(0.5)), 1.0, 2, "all"),
    "regret": (problems.inventory(risk=regret(lambda t, ops: ops.maximum(0.5 * t, 3 * t))), 1.0, 2, "all"),
}
NAMES = [name if k < 3 else pytest.param(name, marks=slow) for k, name in enumerate(CASES)]


def walk(solver, problem, state, count, r=None):
    """The last state, and all of them stacked."""
    return jax.lax.scan(lambda old, _: (solver.step(problem, old, r),) * 2, state, length=count)


def follow_the_paper(name, tol):
    case, r, size, proximal = CASES[name]
    problem, paper = case.problem(), Paper(case, size, proximal)
    solver = textbook(r, bundle_size=size, proximal=proximal)
    state, expected = solver.init(problem, hindsight=True), paper.step(paper.zeros(), r, hindsight=True)
    for k in range(4):
        found = paper.read(state)
        if k or not len(state.y):  # the own optimum of a bundle need not be unique in y
            for field, wanted in paper.determined(expected).items():
                size = np.abs(wanted).max(initial=1)
                np.testing.assert_allclose(
                    paper.determined(found)[field], wanted, atol=tol * size, err_msg=field
                )
        assert state.iteration == k
        state, expected = solver.step(problem, state), paper.step(found, r)


@pytest.mark.parametrize("name", NAMES)
def test_iterates_are_those_of_a_loop_in_cvxpy(name):
    follow_the_paper(name, 3e-4)


@slow
@pytest.mark.parametrize("name", ["kinks", "raw units", "raw units under CVaR", "simplex", "curved"])
def test_iterates_in_float32(name, float32):
    follow_the_paper(name, 5e-3)


@slow
@pytest.mark.parametrize("name", ["kinks", "raw units", "ball", "simplex"])
def test_large_subproblems_take_gradient_steps(name, monkeypatch):
    monkeypatch.setattr(method_of_multipliers, "_MOST_UNKNOWNS", 0)
    jax.clear_caches()
    follow_the_paper(name, 1e-4)
    jax.clear_caches()


@pytest.mark.parametrize("name", [NAMES[0], *(pytest.param(name, marks=slow) for name in list(CASES)[1:])])
def test_the_bound_never_passes_the_optimum(name):
    case, r, size, proximal = CASES[name]
    problem, optimum = case.problem(), case.reference().value
    solver = textbook(r, bundle_size=size, proximal=proximal)
    state, bounds = solver.init(problem, hindsight=True), []
    for _ in range(150):
        bounds.append(float(solver.bound(problem, state)))
        state = solver.step(problem, state)
    assert max(bounds) <= optimum + 1e-7 * abs(optimum) and np.isfinite(bounds[-1])
    if max(state.primal_residual, state.dual_residual) < 1e-6:
        assert bounds[-1] == pytest.approx(optimum, rel=1e-5)


def test_the_farmer_closes_in_from_both_sides():
    paper, state = Paper(problems.farmer(), 1, "shared"), SHARED.init(FARMER, hindsight=True)
    assert SHARED.bound(FARMER, SHARED.init(FARMER)) == pytest.approx(-115405.5556)  # wait and see
    for k in range(250):
        if k < 3:
            assert SHARED.bound(FARMER, state) == pytest.approx(paper.bound(paper.read(state)), rel=1e-8)
        state = SHARED.step(FARMER, state)
    np.testing.assert_allclose(state.x["acres"], [170, 80, 250], rtol=1e-8)
    assert -108390 * (1 + 1e-8) <= SHARED.bound(FARMER, state) <= -108390


@slow
def test_the_bound_under_cvar_meets_the_optimum():
    case = problems.inventory(risk=risk.CVaR(0.6))
    problem, solver = case.problem(), textbook(0.7, bundle_size=2, proximal="shared")
    state = walk(solver, problem, solver.init(problem), 1500)[0]
    assert solver.bound(problem, state) == pytest.approx(case.reference().value, rel=1e-7)


@slow
def test_a_reward_is_bounded_from_above():
    problem = FARMER.replace(cost=lambda x, xi: -FARMER.cost(x, xi), maximize=True)
    assert SHARED.bound(problem, SHARED.init(problem)) == pytest.approx(115405.5556)


def test_a_new_r_compiles_nothing_and_holds_for_one_step(compilations):
    state = SHARED.step(FARMER, SHARED.init(FARMER))
    before = len(compilations)
    by_entry = {"acres": [3, 3, 3], "buy": 1, "sell": np.float32(2)}
    steps = [SHARED.step(FARMER, state, r) for r in (3, 3.0, by_entry)]
    steps.append(textbook(3, proximal="shared").step(FARMER, state))
    assert len(compilations) == before
    for other in steps[1:]:
        np.testing.assert_allclose(other.w["acres"], steps[0].w["acres"])


def test_a_step_reads_what_the_functions_close_over():
    target = [1.0]
    problem = Problem(
        cost=lambda x, xi: (x - xi * target[0]) ** 2, variables=Variable(), scenarios=[1.0, 2.0]
    )
    solver = textbook(2.0)
    for target[0] in (3.0, 5.0):
        np.testing.assert_allclose(
            solver.step(problem, solver.init(problem)).x_hat, [target[0] / 2, target[0]]
        )


def test_a_replaced_state_is_projected_and_stepped():
    paper, state = Paper(problems.farmer(), 1, "shared"), SHARED.init(FARMER)
    w = state.w | {"acres": [[-10, 0, 5], [0, 0, 0], [10, 0, -5]]}
    state = state.replace(x=state.x | {"acres": [100, 100, 300]}, w=w)
    expected = paper.step(paper.read(state), 1.0)
    shifted = state.replace(w=jax.tree.map(lambda price: price + 1000, state.w))
    for own in (state, shifted):
        np.testing.assert_allclose(SHARED.step(FARMER, own).w["acres"], expected.w["acres"], atol=1e-4)
    assert SHARED.bound(FARMER, shifted) == pytest.approx(paper.bound(paper.read(state)), rel=1e-8)


def test_a_sweep_over_r_is_one_call():
    start, rs = SHARED.init(FARMER), jnp.geomspace(0.1, 10, 100)
    swept = jax.jit(jax.vmap(lambda r: walk(SHARED, FARMER, start, 3, r)[0]))(rs)
    paper = Paper(problems.farmer(), 1, "shared")
    for k in (0, 99):
        expected = paper.zeros()
        for _ in range(3):
            expected = paper.step(expected, float(rs[k]))
        np.testing.assert_allclose(swept.x["acres"][k], expected.x["acres"][0], atol=1e-3)


def assert_derivative(function, at, step=1e-4):
    function, way = jax.jit(function), np.random.default_rng(0).uniform(0.5, 1, np.shape(at))
    difference = (function(at + step * way) - function(at - step * way)) / (2 * step)
    assert abs(difference) > 1e-6
    assert np.sum(jax.grad(function)(at) * way) == pytest.approx(float(difference), rel=1e-3)


def test_a_rule_for_r_can_be_learnt():
    def error(r):
        state = walk(SHARED, FARMER, SHARED.init(FARMER), 4, {"acres": r, "buy": 1, "sell": 1})[0]
        return jnp.sum((state.x["acres"] - np.array([170, 80, 250])) ** 2) + state.primal_residual

    assert_derivative(error, np.array([0.9, 1.3, 0.6]))


@slow
@pytest.mark.parametrize("name", ["ragged bundles on a tree", "kinks", "ball", "simplex", "entropic"])
def test_derivatives_in_r_the_data_and_the_probabilities(name):
    case, _, size, proximal = CASES[name]
    stated = case.problem()

    def outcome(theta):
        data = jax.tree.map(lambda leaf: leaf * theta[1], stated.scenarios)
        chances = stated.probabilities ** theta[2]
        problem = stated.replace(scenarios=data, probabilities=chances / chances.sum())
        solver = textbook(theta[0], bundle_size=size, proximal=proximal)
        state = walk(solver, problem, solver.init(problem), 6)[0]
        parts = jax.tree.leaves((state.w, state.y, state.u, state.dual_residual))
        return sum(jnp.sum(jnp.sin(part)) for part in parts) + solver.bound(problem, state)

    assert_derivative(outcome, np.array([0.7, 1.1, 0.9]))


@slow
def test_forward_and_second_derivatives():
    """Each scenario's solution is `2 xi / (2 + r)`."""
    problem = Problem(cost=lambda x, xi: (x - xi) ** 2, variables=Variable(), scenarios=[1.0, 2.0])

    def x(r):
        return textbook(r).step(problem, textbook(r).init(problem)).x

    assert jax.jacfwd(x)(1.0) == pytest.approx(-3 / 9)
    assert jax.hessian(x)(1.0) == pytest.approx(6 / 27)


@slow
def test_a_solution_that_is_not_unique_has_no_derivative():
    def own(price):
        box = Variable(domain=sets.Box(0, 1))
        problem = Problem(cost=lambda x, xi: price * xi * x, variables=box, scenarios=[1.0, 2.0])
        return SHARED.init(problem, hindsight=True).x

    assert np.isnan(jax.grad(own)(0.0)) and jax.grad(own)(1.0) == 0


def at_least(demands, upper=5.0, **changes):
    return Problem(
        cost=lambda x, xi: x,
        constraints=lambda x, xi: {"demand": jaxph.geq(x, xi)},
        variables=Variable(domain=sets.Box(None, upper)),
        scenarios=np.array(demands),
        **changes,
    )


def test_an_infeasible_or_unbounded_subproblem_is_never_silent():
    with pytest.warns(SolveWarning, match="subproblem in scenario 1 was not solved"):
        state = SHARED.step(problem := at_least([1.0, 6.0]), SHARED.init(problem))
    assert (
        state.x_hat[0] == pytest.approx(1)
        and np.isnan([state.x_hat[1], state.x, state.primal_residual]).all()
    )
    problem = at_least([-np.inf, 2.0])
    with pytest.warns(SolveWarning, match="scenario 0"):
        assert np.isnan(SHARED.init(problem, hindsight=True).x)
    assert SHARED.bound(problem, SHARED.init(problem)) == -np.inf
    assert SHARED.bound(problem, SHARED.init(problem).replace(w=[-1, 1])) == pytest.approx(2)


@slow
def test_bad_numbers_under_jit_give_nan():
    assert np.isnan(jax.jit(lambda r: SHARED.step(FARMER, SHARED.init(FARMER), r))(-1.0).x["acres"]).all()
    crossed = Variable(domain=lambda xi: sets.Box(xi, xi + 1))
    problem, solver = (
        Problem(cost=lambda x, xi: x, variables=crossed, scenarios=[0.0, 2.0]),
        textbook(1, bundle_size=2),
    )
    assert np.isnan(jax.jit(solver.step)(problem, solver.init(problem)).x)


@slow
@pytest.mark.parametrize("proximal", ["all", "shared"])
def test_solve_tells_infeasible_from_unbounded(proximal):
    free = Problem(cost=lambda x, xi: xi * x, variables=Variable(stage=1), scenarios=[1.0, 2.0])
    for problem, status in ((at_least([1.0, 6.0]), Status.INFEASIBLE), (free, Status.UNBOUNDED)):
        with pytest.warns(SolveWarning):
            assert jaxph.solve(problem, textbook(1.0, proximal=proximal)).status == status


@pytest.mark.parametrize(
    "name", [NAMES[0], *(pytest.param(name, marks=slow) for name in ("raw units", "simplex"))]
)
def test_solve_goes_on_with_the_same_iteration(name):
    case, r, size, proximal = CASES[name]
    problem, solver = case.problem(), textbook(r, bundle_size=size, proximal=proximal)
    state = solver.step(problem, solver.init(problem, hindsight=True))
    with pytest.warns(SolveWarning):
        following = jaxph.solve(problem, solver, warm_start=state, max_iterations=1)
    first = (jax.tree.leaves(own.x)[0] for own in (following, solver.step(problem, state)))  # at stage 0
    np.testing.assert_allclose(*first, atol=1e-8)
    assert_optimal(jaxph.solve(problem, solver, warm_start=state), case.reference().value)


OTHERS = [ProgressiveHedging(bundle_size=1), ProgressiveHedging(bundle_size=100)]


@pytest.mark.parametrize(
    "solver", [jaxph.InteriorPoint(), *(pytest.param(own, marks=slow) for own in OTHERS)]
)
def test_any_solver_goes_on_from_a_state(solver):
    state = SHARED.init(FARMER, hindsight=True)
    assert_optimal(jaxph.solve(FARMER, solver, warm_start=state), -108390)
    averse = problems.farmer(risk=risk.MeanSemideviation(0.5))
    assert_optimal(jaxph.solve(averse.problem(), solver, warm_start=state), averse.reference().value)


@slow
def test_a_multistage_problem_is_unrolled():
    def stage(x, stock, demand, t):
        left = stock + x["order"] - demand
        return jaxph.Stage((1 + t) * x["order"] + 0.1 * left, left, {"stock": jaxph.geq(left, 0)})

    variables, data = {"order": Variable(domain=sets.Box(0, 9))}, jaxph.trees.from_outcomes([[1.0, 3.0]] * 2)
    problem = jaxph.multistage(stage, variables=variables, initial_state=0.0, **data._asdict())
    optimum = float(jaxph.solve(problem, jaxph.InteriorPoint()).value)
    solver = textbook({"order": [1.0, 2.0, 3.0]}, proximal="shared")
    state = solver.step(problem, solver.init(problem, hindsight=True))
    again = solver.step(problem, state, r={f"order.{t}": 1.0 + t for t in range(3)})
    assert again.dual_residual == solver.step(problem, state).dual_residual
    assert solver.bound(problem, state) <= optimum
    for other in (solver, jaxph.InteriorPoint(), ProgressiveHedging()):
        assert_optimal(jaxph.solve(problem, other, warm_start=state), optimum)


REFUSED = {
    "proximal must be": lambda _: textbook(1, proximal="some"),
    "bundle_size must be an integer": lambda _: textbook(1, bundle_size="auto"),
    r"r\['buy'\] must be positive": lambda _: textbook({"acres": 1, "buy": [1, 0], "sell": 1}),
    "keys .'acres', 'buy', 'sell'": lambda state: SHARED.step(FARMER, state, {"acres": 1}),
    "a dict with the keys": lambda state: SHARED.step(FARMER, state, [1, 2, 3]),
    "does not broadcast": lambda state: SHARED.step(FARMER, state, {"acres": [1, 2], "buy": 1, "sell": 1}),
    "only x, w, y and u": lambda state: state.replace(iteration=3),
    "y does not fit": lambda state: state.replace(y=[1.0]),
    "state does not fit": lambda state: SHARED.step(FARMER.replace(risk=risk.CVaR(0.5)), state),
    "state must come from": lambda _: SHARED.bound(FARMER, None),
    "warm_start does not fit": lambda state: jaxph.solve(at_least([1.0, 2.0]), warm_start=state),
    "belong to": lambda state: ProgressiveHedging().bound(FARMER, state),
    "EVaR.*does not split": lambda _: SHARED.init(FARMER.replace(risk=risk.EVaR(0.5))),
    "risk_constraints: each ties": lambda _: SHARED.init(
        FARMER.replace(risk_constraints={"cap": jaxph.RiskConstraint(risk.CVaR(0.5), FARMER.cost, 0)})
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_the_reason(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](SHARED.init(FARMER))


@pytest.mark.parametrize("price", [1e-3, 10.0])
def test_a_cheap_variable_hides_no_broken_row(price, precision):
    """Scaled by its cost, the store would dwarf the other variables in every norm."""

    def rows(x, inflow):
        water = x["store"] + x["release"] - jnp.array([80, x["store"][0] + inflow])
        return {"water": jaxph.leq(water, 0), "need": jaxph.geq(x["release"] + x["buy"], 100)}

    problem = jaxph.Problem(
        cost=lambda x, _: 40 * x["buy"].sum() + price * abs(jnp.diff(x["store"], prepend=80)).sum(),
        constraints=rows,
        variables=dict.fromkeys(
            ("store", "release", "buy"), jaxph.Variable(2, domain=jaxph.sets.NonNegative())
        ),
        scenarios=[20.0, 110.0],
    )
    solver = jaxph.ProgressiveHedging.textbook(1.0)
    state = solver.step(problem, solver.init(problem))
    for s, inflow in enumerate((20, 110)):
        z = cp.Variable((3, 2), nonneg=True)
        store, release, buy = z[0], z[1], z[2]
        before = cp.hstack([80, store[0]])
        cost = 40 * cp.sum(buy) + price * cp.norm1(store - before) + cp.sum_squares(z) / 2
        cp.Problem(
            cp.Minimize(cost), [store + release <= before + np.array([0, inflow]), release + buy >= 100]
        ).solve("CLARABEL")
        np.testing.assert_allclose(state.x_hat["release"][s], release.value, atol=1e-2)
