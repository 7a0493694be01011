"""Small inputs on which other solvers have failed. Those about files are in test_smps.py."""

import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from reference import Case, agree, assert_optimal

import jaxph
from jaxph import Problem, ProgressiveHedging, ScenarioTree, Status, Variable, examples, risk, sets

AVERSE = risk.Expectation() + 2 * risk.CVaR(0.8)
BUNDLES = ["auto", pytest.param(1, marks=pytest.mark.slow)]


def squared_error(x, target):
    return (x - target) ** 2


def solve_quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxph.SolveWarning)
        return jaxph.solve(*args, **options)


@pytest.mark.parametrize("probabilities", [[0.1] * 10, np.full(100_000, 1e-5, np.float32)])
def test_probabilities_that_sum_to_one_within_rounding(probabilities, float32):
    targets = np.linspace(0, 2, len(probabilities))
    problem = Problem(
        cost=squared_error, variables=Variable(), scenarios=targets, probabilities=probabilities
    )
    assert_optimal(jaxph.solve(problem), targets.var(), 1e-4)


@pytest.mark.parametrize("bundle_size", BUNDLES)
@pytest.mark.parametrize("measure", [risk.CVaR(0.9), pytest.param(risk.WorstCase(), marks=pytest.mark.slow)])
def test_tiny_and_zero_probabilities(measure, bundle_size):
    problem = Problem(
        cost=squared_error,
        variables=Variable(),
        scenarios=[1.0, 3.0, 1e6],
        probabilities=[1 - 1e-9, 1e-9, 0],
        risk=measure,
    )
    problem = problem.replace(cost=lambda x, target: 1 + (x - target) ** 2)
    solution = jaxph.solve(problem, ProgressiveHedging(bundle_size=bundle_size))
    assert_optimal(solution, 2.0 if isinstance(measure, risk.WorstCase) else 1 + 4e-8)
    chex.assert_tree_all_finite((solution.x, solution.w, solution.u, solution.risk_weights))


@pytest.mark.parametrize("bundle_size", BUNDLES)
def test_a_whole_node_of_probability_zero(bundle_size):
    case = problems.inventory(risk=AVERSE)
    probabilities = np.where(case.tree.nodes[:, 1] == 9, 0, case.probabilities)
    solution = agree(case.replace(probabilities=probabilities / probabilities.sum()), bundle_size=bundle_size)
    chex.assert_tree_all_finite((solution.x, solution.w, solution.u))


def test_the_risk_neutral_farmer(precision):
    farmer = examples.farmer()
    solution = jaxph.solve(farmer)
    assert_optimal(solution, -108390, precision)
    np.testing.assert_allclose(solution.x["acres"], [170, 80, 250], rtol=100 * precision)
    assert jaxph.evpi(farmer) == pytest.approx(7015.56, abs=2e6 * precision)
    assert jaxph.vss(farmer) == pytest.approx(1150, abs=2e6 * precision)


@pytest.mark.parametrize("bundle_size", BUNDLES)
def test_the_averse_farmer_in_any_unit_of_money(precision, bundle_size):
    farmer = examples.farmer()
    for factor in (1, 1e-6, 1e6):
        problem = farmer.replace(cost=lambda x, xi, k=float(factor): k * farmer.cost(x, xi), risk=AVERSE)
        solution = jaxph.solve(problem, ProgressiveHedging(bundle_size=bundle_size))
        assert_optimal(solution, -220700 * factor, precision)
        np.testing.assert_allclose(solution.x["acres"], [100, 100, 300], rtol=100 * precision)


@pytest.mark.parametrize(
    "solver", [lambda r: ProgressiveHedging(r=r, bundle_size=1), ProgressiveHedging.textbook]
)
def test_agreement_is_not_convergence(solver):
    """Equal scenarios agree from the first step, and under a huge `r` they hardly move."""
    problem = Problem(
        cost=lambda x, target: 1 + (x - target) ** 2, variables=Variable(), scenarios=[100.0, 100.0]
    )
    assert_optimal(jaxph.solve(problem, solver(1.0), max_iterations=200), 1.0)
    stuck = solve_quietly(problem, solver(1e6), max_iterations=200)
    assert stuck.status == Status.ITERATION_LIMIT and stuck.x < 1


@pytest.mark.parametrize("bundle_size", ["auto", 1])
def test_a_scenario_that_is_unbounded_alone(bundle_size):
    problem = Problem(
        cost=lambda x, k: jnp.where(k == 0, -x, 2 * jnp.abs(x)), variables=Variable(), scenarios=[0, 1]
    )
    solution = jaxph.solve(problem, ProgressiveHedging(bundle_size=bundle_size))
    assert solution.converged
    assert abs(solution.x) <= 1e-6 and abs(solution.value) <= 1e-6


@pytest.mark.parametrize("bundle_size", BUNDLES)
def test_scenarios_that_contradict_each_other(bundle_size, precision):
    problem = Problem(
        cost=lambda x, xi: x,
        constraints=lambda x, xi: {"side": jaxph.leq(xi[0] * x, xi[1])},
        variables=Variable(),
        scenarios=[[1.0, 0.0], [-1.0, -1.0]],
    )
    with pytest.warns(jaxph.SolveWarning, match="constraint 'side' in scenario [01]"):
        assert jaxph.solve(problem, ProgressiveHedging(bundle_size=bundle_size)).status == Status.INFEASIBLE


def test_boxes_that_contradict_each_other():
    variable = Variable(domain=lambda xi: sets.Box(xi[0], xi[1]))
    problem = Problem(cost=lambda x, xi: x, variables=variable, scenarios=[[-np.inf, 0], [1, np.inf]])
    with pytest.warns(jaxph.SolveWarning, match="variable 'x' in scenario 1"):
        solution = jaxph.solve(problem)
    assert solution.status == Status.INFEASIBLE
    assert solution.violation == 1


@pytest.mark.parametrize("bundle_size", BUNDLES)
def test_a_cost_that_falls_for_ever(bundle_size, precision):
    problem = Problem(
        cost=lambda x, xi: -x, variables=Variable(domain=sets.NonNegative()), scenarios=[1.0, 2.0]
    )
    with pytest.warns(jaxph.SolveWarning, match="UNBOUNDED.*variable 'x'"):
        solution = jaxph.solve(problem, ProgressiveHedging(bundle_size=bundle_size))
    assert solution.status == Status.UNBOUNDED
    assert solution.bound == -np.inf


def test_a_solve_cut_short_is_honest_and_resumes():
    problem = Problem(
        cost=lambda x, d: x,
        constraints=lambda x, d: {"cover": jaxph.geq(x, d)},
        variables=Variable(),
        scenarios=[1.0, 2.0],
    )
    with pytest.warns(jaxph.SolveWarning, match="max_iterations"):
        early = jaxph.solve(problem, max_iterations=3)
    assert early.status == Status.ITERATION_LIMIT
    assert early.iterations == 3
    assert early.violation == pytest.approx(max(2 - float(early.x), 0))
    assert early.bound <= 2
    assert_optimal(jaxph.solve(problem, warm_start=early), 2)


def test_a_warm_start_after_new_probabilities(compilations):
    case = problems.portfolio()
    first, changed = jaxph.solve(case.problem()), case.replace(probabilities=problems.chances(30, seed=9))
    before = len(compilations)
    second = jaxph.solve(changed.problem(), warm_start=first)
    assert len(compilations) == before
    assert_optimal(second, changed.reference().value)


@pytest.mark.parametrize(
    "bundle_size", ["auto", pytest.param(1, marks=pytest.mark.slow), pytest.param(4, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "tree", [ScenarioTree.from_branching([2, 3]), ScenarioTree.from_branching([3, 2]), problems.UNBALANCED]
)
def test_trees_of_any_shape(tree, bundle_size):
    solution = agree(problems.tracking(tree, risk=AVERSE), bundle_size=bundle_size)
    for label in np.unique(tree.nodes[:, 1]):
        assert np.ptp(solution.x["b"][tree.nodes[:, 1] == label], axis=0).max() == 0


def test_maximising_is_the_mirror_of_minimising():
    case = problems.portfolio()
    low = case.problem()
    high = low.replace(cost=lambda x, r: r @ x, maximize=True)
    a, b = jaxph.solve(low), jaxph.solve(high)
    chex.assert_trees_all_close(
        (b.value, b.bound, b.costs, b.x), (-a.value, -a.bound, -a.costs, a.x), atol=1e-6
    )
    assert b.value == pytest.approx(float(-risk.CVaR(0.8)(-b.costs, case.probabilities)))
    assert b.bound >= b.value


@pytest.mark.slow
def test_maximising_mirrors_the_analysis():
    low = examples.farmer().replace(risk=AVERSE)
    high = low.replace(cost=lambda x, xi: -low.cost(x, xi), maximize=True)
    assert jaxph.evpi(high) == pytest.approx(float(jaxph.evpi(low)), rel=1e-4)
    assert jaxph.vss(high) == pytest.approx(float(jaxph.vss(low)), rel=1e-4)

    def interval(problem):
        plan = {"acres": [170, 80, 250]}
        return jaxph.gap_interval(
            problem, plan, lambda rng: rng.uniform(0.8, 1.2, (3, 1)) * [2.5, 3, 20], replications=3
        )

    assert interval(high).upper == pytest.approx(interval(low).upper, rel=1e-3)


ODDITIES = {
    "unused variable": {"variables": {"x": Variable(2), "idle": Variable(3, stage=1)}},
    "zero cost": {"cost": lambda x, xi: 0.0},
    "infinite bounds": {
        "variables": {"x": Variable(2, domain=sets.Box(-np.inf, [np.inf, 5]))},
        "constraints": lambda x, xi: {"open": jaxph.leq(x["x"], jnp.array([jnp.inf, 9]))},
    },
    "empty constraint": {"constraints": lambda x, xi: {"none": jaxph.leq(x["x"][:0], 1)}},
    "no constraints": {"constraints": lambda x, xi: {}},
    "zero row": {
        "constraints": lambda x, xi: {
            "zero": jaxph.eq(np.zeros((1, 2)) @ x["x"], 0),
            "void": jaxph.leq(0 * xi * x["x"], 1),
        }
    },
    "one scenario": {"scenarios": np.array([[1.0, 2.0]])},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ODDITIES)
def test_oddities_give_finite_values_and_gradients(name):
    defaults = {
        "cost": lambda x, xi: 1 + jnp.sum((x["x"] - xi) ** 2),
        "variables": {"x": Variable(2)},
        "scenarios": np.array([[1.0, 2], [3, 0]]),
    }
    problem = Problem(**defaults | ODDITIES[name], risk=AVERSE)

    def outcome(scenarios):
        solution = jaxph.solve(problem.replace(scenarios=scenarios))
        return solution.value + solution.x["x"].sum(), solution

    gradient, solution = jax.grad(outcome, has_aux=True)(problem.scenarios)
    assert_optimal(solution, {"zero cost": 0, "one scenario": 3}.get(name, 9))
    chex.assert_tree_all_finite((gradient, solution.x, solution.w, solution.duals, solution.gap))


def test_ten_solves_compile_once(compilations):
    def cost(x, r):
        return -(r @ x)

    counts = []
    for seed in range(10):
        case = problems.portfolio(seed=seed, risk=risk.CVaR(0.5 + 0.04 * seed))
        problem = Problem(
            cost=cost,
            variables=Variable(4, domain=sets.Simplex()),
            scenarios=case.scenarios,
            probabilities=case.probabilities,
            risk=case.risk,
        )
        solution = jaxph.solve(
            problem, ProgressiveHedging(), tol=1e-6 / (1 + seed), max_iterations=10_000 + seed
        )
        assert_optimal(solution, case.reference().value)
        counts.append(len(compilations))
    assert counts[-1] == counts[0]


@pytest.mark.slow
def test_entropy_over_the_simplex_gives_the_softmax(precision):
    def choice(scores):
        problem = Problem(
            cost=lambda x, s: x @ (jnp.log(x) - s),
            variables=Variable(5, domain=sets.Simplex()),
            scenarios=scores[None],
        )
        return jaxph.solve(problem).x

    scores = jnp.array([1.0, -2.0, 0.3, 2.5, 0.0])
    np.testing.assert_allclose(choice(scores), jax.nn.softmax(scores), atol=10 * precision)
    np.testing.assert_allclose(
        jax.jacrev(choice)(scores), jax.jacrev(jax.nn.softmax)(scores), atol=10 * precision
    )


@pytest.mark.slow
def test_float32_cannot_promise_nine_digits(float32):
    case = problems.portfolio()
    with pytest.warns(jaxph.SolveWarning, match="float64"):
        solution = jaxph.solve(case.problem(), tol=1e-9)
    assert solution.status == Status.ITERATION_LIMIT
    assert solution.value == pytest.approx(case.reference().value, rel=1e-4)


SCALES = {
    "far optimum on a gentle slope": (
        lambda x, d, ops: 1 + (x[0] - d) ** 2 + 1e-8 * (x[1] - 1e6) ** 2,
        1 + 2 / 3,
    ),
    "huge constant": (lambda x, d, ops: 1e7 + (x[0] - d) ** 2 + x[1] ** 2, 1e7 + 2 / 3),
    "tiny variables": (lambda x, d, ops: ops.sum((1e6 * x - d) ** 2), 4 / 3),
    "narrow valley": (lambda x, d, ops: (x[0] + x[1] - d) ** 2 + 1e-4 * (x[0] - x[1] - 200) ** 2, 2 / 3),
    "large offset": (lambda x, d, ops: ops.sum((x - 100 - d) ** 2), 4 / 3),
    "steep penalty": (lambda x, d, ops: ops.sum(x + 1e3 * ops.relu(d - x)), 6),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxph.SolveWarning")
def test_a_penalty_so_steep_that_rounding_shows(precision):
    """In float32 the last bit of `x` changes the value by more than `tol`, so the gap may stay open."""
    case = Case(lambda x, d, ops: ops.sum(x + 1e4 * ops.relu(d - x)), Variable(2), np.array([1.0, 2.0, 3.0]))
    solution = jaxph.solve(case.problem())
    assert solution.value == pytest.approx(6, rel=10 * precision)
    assert solution.converged or (solution.status == Status.ITERATION_LIMIT and not jax.config.jax_enable_x64)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCALES)
def test_awkward_scales(name, precision):
    cost, optimum = SCALES[name]
    assert_optimal(
        jaxph.solve(Case(cost, Variable(2), np.array([1.0, 2.0, 3.0])).problem()), optimum, precision
    )
