"""Derivatives against closed forms, and against finite differences of cvxpy's solutions."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from reference import Case, regret

import jaxph
from jaxph import Problem, ProgressiveHedging, Variable, risk, sets

RNG = np.random.default_rng(0)


def ridged(x, r, ops):
    return -(r @ x) + 0.8 * ops.sum(x**2)


def outputs(result, case):
    first = result.x if not isinstance(result.x, dict) else result.x[min(result.x)]
    duals = [jnp.sum(jnp.asarray(result.duals[name]))[None] for name in sorted(result.duals)]
    return jnp.concatenate([jnp.asarray(result.value)[None], jnp.ravel(first), result.costs, *duals])


def compare(make, size, solver=None, step=1e-3, idle=()):
    """`make(theta)` is a case. Compares reverse mode at `theta = 0` with central differences."""

    def solved(theta):
        case = make(theta)
        return outputs(jaxph.solve(case.problem(), solver or ProgressiveHedging(), tol=1e-8), case)

    found = jax.jacrev(solved)(jnp.zeros(size))
    for k, nudge in enumerate(step * np.eye(size)):
        above, below = (outputs(make(theta).reference(precise=True), None) for theta in (nudge, -nudge))
        np.testing.assert_allclose(
            found[:, k],
            (above - below) / (2 * step),
            atol=1e-4 * max(1, np.abs(found[:, k]).max()),
            err_msg=f"input {k}",
        )
    assert np.delete(np.abs(found[0]), list(idle)).min() > 1e-3  # every other input matters


DATA, TILT = RNG.normal(size=(12, 3)), RNG.normal(size=12)


def single_stage(theta, measure):
    """Scenario data, probabilities, a closed-over number and a set's bound all depend on `theta`."""
    case = problems.portfolio(12, 3)
    xp = np if isinstance(theta, np.ndarray) else jnp
    weights = case.probabilities * xp.exp(theta[1] * TILT)
    return case.replace(
        cost=lambda x, r, ops: -(r @ x) + (0.8 + theta[2]) * ops.sum(x**2),
        variables=Variable(3, domain=sets.Budget(0, 0.42 + theta[3], 1 + theta[3])),
        scenarios=case.scenarios + theta[0] * DATA,
        probabilities=weights / weights.sum(),
        risk=measure(theta[4]),
    )


MEASURES = {
    "cvar": lambda t: (0.5 + t) * risk.Expectation() + risk.CVaR(0.7 + t),
    "entropic": lambda t: risk.Entropic(1.2 + t),
    "evar": lambda t: risk.EVaR(0.4 + t),
    "smoothed": lambda t: risk.CVaR(0.7, smoothing=0.3 + t),
    "spectral": lambda t: risk.Spectral.power(2.5 + t, levels=3),
    "semideviation": lambda t: risk.MeanSemideviation(0.6 + t),
    "worst": lambda t: (1 + t) * risk.WorstCase(),
    "regret": lambda t: regret(lambda s, ops: 0.3 * s + (2 + t) * ops.relu(s)),
}


@pytest.mark.parametrize(
    "name", [n if n == "cvar" else pytest.param(n, marks=pytest.mark.slow) for n in MEASURES]
)
def test_every_kind_of_input(name):
    idle = [1] if name == "worst" else []  # the worst case ignores the probabilities
    compare(lambda theta: single_stage(theta, MEASURES[name]), 5, idle=idle)


@pytest.mark.slow
@pytest.mark.parametrize("bundle_size", [1, 5])
def test_in_bundles(bundle_size):
    compare(
        lambda theta: single_stage(theta, MEASURES["cvar"]), 5, ProgressiveHedging(bundle_size=bundle_size)
    )


@pytest.mark.slow
def test_a_tree_with_nested_risk_kinks_and_constraints():
    def make(theta):
        case = problems.tracking(
            risk=risk.Nested(0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.35 + theta[0]))
        )

        def constraints(x, xi, ops):
            return {
                "total": ops.leq((1 + theta[1]) * x["a"][0] + x["a"][1], 0.1),
                "size": ops.leq(ops.sum(x["c"] ** 2), 0.3 + theta[2]),
            }

        return case.replace(
            cost=lambda x, xi, ops: case.cost(x, xi, ops) + (0.7 + theta[3]) * ops.norm(x["c"], 1),
            constraints=constraints,
        )

    compare(make, 4)


@pytest.mark.slow
@pytest.mark.parametrize("bundle_size", ["auto", 1])
def test_a_linear_program(bundle_size):
    def make(theta):
        case = problems.inventory(risk=risk.Expectation() + risk.CVaR(0.7))
        data = case.scenarios | {
            "second": case.scenarios["second"] * (1 + theta[0]),
            "price": case.scenarios["price"] + theta[1],
        }
        return case.replace(
            scenarios=data,
            variables=case.variables | {"reorder": Variable(2, stage=1, domain=sets.Box(0, 2.5 + theta[2]))},
        )

    compare(make, 3, ProgressiveHedging(bundle_size=bundle_size))


@pytest.mark.slow
def test_a_risk_constraint():
    def make(theta):
        limit = (risk.CVaR(0.7 + theta[0]), lambda x, r, ops: r[0] * x[0] + 2 * x[1], 0.6 + theta[1])
        return problems.portfolio(12, 3, cost=ridged, risk=risk.Expectation(), limits={"tail": limit})

    compare(make, 2)


@pytest.mark.slow
def test_the_newsvendors_order_and_threshold_follow_single_demands(precision):
    demands = jnp.array([4.0, 9, 1, 7, 6, 3, 8])

    def solved(demands, price):
        problem = Problem(
            cost=lambda x, d, k: x - k * jnp.minimum(x, d),
            variables=Variable(),
            scenarios=demands,
            params=price,
            risk=risk.CVaR(0.2),
        )
        solution = jaxph.solve(problem)
        return solution.x, solution.y[0]

    # The order is the demand at the level (1 - 0.2) * (1 - 1 / 3), the fourth smallest, and y is -2 x.
    (order, by_price), (threshold, threshold_by_price) = jax.jacrev(solved, (0, 1))(demands, 3.0)
    np.testing.assert_allclose(order, demands == 6, atol=1e-4)
    np.testing.assert_allclose(threshold.sum(), -2, atol=1e-3)
    np.testing.assert_allclose([by_price, threshold_by_price], [0, -6], atol=1e-2)


@pytest.mark.slow
def test_degenerate_points_give_the_shortest_derivative():
    """Tied scenarios, a repeated constraint, and a direction in which the optimum is not unique."""

    def solved(cap):
        def constraints(x, xi):
            return {"once": jaxph.leq(x.sum(), cap), "twice": jaxph.leq(2 * x.sum(), 2 * cap)}

        problem = Problem(
            cost=lambda x, xi: (x.sum() - xi) ** 2,
            constraints=constraints,
            variables=Variable(2),
            scenarios=[3.0] * 4,
            risk=risk.CVaR(0.5),
        )
        solution = jaxph.solve(problem)
        return jnp.array(
            [solution.value, *solution.x, solution.duals["once"].sum() + 2 * solution.duals["twice"].sum()]
        )

    np.testing.assert_allclose(jax.jacrev(solved)(1.0), [-4, 0.5, 0.5, -2], atol=1e-4)


@pytest.mark.slow
def test_a_failed_solve_has_no_gradient():
    case = problems.portfolio(cost=ridged)

    def solved(returns):
        solution = jaxph.solve(case.replace(scenarios=returns).problem(), max_iterations=1)
        return jnp.array([solution.value, solution.x[0]])

    with pytest.warns(jaxph.SolveWarning):
        assert np.isnan(jax.jacrev(solved)(case.scenarios)).any(axis=(1, 2)).all()


@pytest.mark.slow
def test_smoothing_and_a_ridge_revive_a_linear_problems_gradient():
    returns = problems.portfolio().scenarios

    def sensitivity(cost, measure):
        case = Case(cost, Variable(4, domain=sets.Simplex()), returns, risk=measure)

        def choose(bonus):
            shifted = case.replace(cost=lambda x, r, ops: cost(x, r, ops) - bonus @ x)
            return jaxph.solve(shifted.problem(), tol=1e-8).x[0]

        return np.abs(jax.grad(choose)(jnp.zeros(4))).max()

    linear = lambda x, r, ops: -(r @ x)  # noqa: E731
    assert sensitivity(linear, risk.CVaR(0.8)) < 1e-6
    assert sensitivity(linear, risk.CVaR(0.8, smoothing=0.2)) > 0.01


def test_the_gradient_of_the_value_solves_no_system():
    case = problems.portfolio(cost=ridged)

    def solves_on_vectors(pick):
        def walk(jaxpr):
            for eqn in jaxpr.eqns:
                yield eqn.primitive.name == "custom_linear_solve" and any(v.aval.ndim for v in eqn.outvars)
                for inner in jax.extend.core.jaxprs_in_params(eqn.params):
                    yield from walk(inner)

        gradient = jax.grad(lambda returns: pick(jaxph.solve(case.replace(scenarios=returns).problem())))
        return sum(walk(jax.make_jaxpr(gradient)(case.scenarios).jaxpr))

    assert solves_on_vectors(lambda solution: solution.value) == 0
    assert solves_on_vectors(lambda solution: solution.x[0]) == 1


@pytest.mark.slow
def test_many_scenarios_with_few_at_the_threshold():
    """On its face of the simplex, with the tied scenarios kept tied, the decision minimises a quadratic."""
    returns, ridge = np.random.default_rng(1).normal(0.05, 1, (30_000, 30)), 2.0
    problem = Problem(
        cost=lambda x, r, bonus: ridge * x @ x - bonus @ x - r @ x,
        variables=Variable(30, domain=sets.Simplex()),
        scenarios=returns,
        risk=risk.CVaR(0.95),
        params=np.zeros(30),
    )
    x, pull_back = jax.vjp(lambda b: jaxph.solve(problem.replace(params=b), tol=1e-10).x, problem.params)
    losses = -returns @ np.asarray(x)
    tied = returns[np.abs(losses - np.sort(losses)[-1500]) < 1e-8]
    rows = np.vstack([np.ones(30), tied[1:] - tied[0]])
    assert x.min() > 0 and 5 < len(tied) < 28
    expected = (np.eye(30) - np.linalg.pinv(rows) @ rows) @ np.arange(30.0) / (2 * ridge)
    np.testing.assert_allclose(pull_back(np.arange(30.0))[0], expected, atol=1e-7)
