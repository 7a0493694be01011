"""Each measure's optimum against an independent cvxpy formulation."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from reference import Case, agree, assert_optimal, regret

import jaxph
from jaxph import Variable, risk, sets
from jaxph.risk import CVaR, Entropic, EVaR, Expectation, MeanSemideviation, Nested, Spectral, WorstCase

MEASURES = {
    "expectation": Expectation,
    "cvar": lambda: CVaR(0.7),
    "smoothed": lambda: CVaR(0.7, smoothing=0.2),
    "mixture": lambda: 0.3 * Expectation() + CVaR(0.5) + 2 * CVaR(0.85),
    "kinked regret": lambda: regret(lambda t, ops: 0.4 * t + 2 * ops.relu(t) + 3 * ops.relu(t - 0.3)),
    "smooth regret": lambda: regret(lambda t, ops: ops.relu(1 + t) ** 2 / 2 - 0.5),
    "spectral": lambda: Spectral.exponential(4, levels=5),
    "entropic": lambda: Entropic(1.5),
    "evar": lambda: EVaR(0.6),
    "evar at the worst case": lambda: EVaR(0.995),
    "worst": WorstCase,
    "semideviation": lambda: MeanSemideviation(0.7),
}
NESTED = {
    "cvar": lambda: Nested(CVaR(0.5)),
    "mean-cvar": lambda: Nested(0.5 * Expectation() + 0.5 * CVaR(0.7)),
    "entropic": lambda: Nested(Entropic(0.8)),
    "worst": lambda: Nested(WorstCase()),
    "per stage": lambda: Nested([EVaR(0.3), MeanSemideviation(0.5)]),
    "in a sum": lambda: Expectation() + Nested([CVaR(0.4), Entropic(0.5)]),
}


def quick(names, *chosen):
    """The parameters, with all but the chosen ones marked slow."""
    return [name if name in chosen else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", MEASURES)
def test_single_stage(name):
    case = problems.portfolio(risk=MEASURES[name]())
    solution = agree(case)
    assert solution.value == pytest.approx(float(case.risk(solution.costs, case.probabilities)), rel=1e-12)
    assert 0 <= solution.value - solution.bound <= 1e-5


@pytest.mark.parametrize("name", quick(MEASURES, "mixture", "evar", "entropic"))
def test_unbalanced_tree_with_constraints(name):
    agree(problems.inventory(risk=MEASURES[name]()))


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("bundle_size, x64", [("auto", False), (1, True), (3, False)])
def test_bundles_and_precisions(name, bundle_size, x64):
    """A Latin square: each measure meets each problem, and each problem each setting."""
    turn = list(MEASURES).index(name) + ["auto", 1, 3].index(bundle_size)
    make = (problems.portfolio, problems.inventory, problems.tracking)[turn % 3]
    with jax.enable_x64(x64):
        agree(make(risk=MEASURES[name]()), 1e-6 if x64 else 1e-4, bundle_size=bundle_size)


@pytest.mark.parametrize("name", quick(NESTED, "mean-cvar"))
def test_nested(name):
    case = problems.inventory(risk=NESTED[name]())
    solution = agree(case)
    assert solution.value == pytest.approx(
        float(case.risk(solution.costs, case.probabilities, tree=case.tree))
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", NESTED)
@pytest.mark.parametrize("make, bundle_size", [(problems.inventory, 1), (problems.tracking, 3)])
def test_nested_in_bundles(name, make, bundle_size):
    x64 = (list(NESTED).index(name) + bundle_size // 2) % 2 == 0
    with jax.enable_x64(x64):
        agree(make(risk=NESTED[name]()), 1e-6 if x64 else 1e-4, bundle_size=bundle_size)


@pytest.mark.parametrize("bundle_size", quick(["auto", 1, 7], "auto"))
def test_best_return_under_two_cvar_limits(bundle_size, precision):
    def loss(x, r, ops):
        return -(r @ x)

    case = problems.portfolio(60, 5, seed=3, risk=Expectation())
    safest = case.replace(risk=CVaR(0.6) + CVaR(0.9)).reference().costs
    limits = {
        f"cvar {a}": (CVaR(a), loss, 0.02 + float(CVaR(a)(safest, case.probabilities))) for a in (0.6, 0.9)
    }
    case = case.replace(limits=limits)
    solution, expected = agree(case, precision, bundle_size=bundle_size), case.reference()
    assert max(expected.duals.values()) > 0.05
    for name, multiplier in expected.duals.items():
        assert solution.duals[name] == pytest.approx(multiplier, abs=300 * precision)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [EVaR(0.5), Nested(CVaR(0.4)), WorstCase()])
def test_limit_on_a_kinked_loss_in_a_tree(measure):
    limits = {
        "late": (measure, lambda x, xi, ops: ops.sum(ops.relu(x["reorder"] - 1)), 2.0),
        "rush": (Expectation(), lambda x, xi, ops: ops.sum(x["rush"]), 4.0),
    }
    assert agree(problems.inventory().replace(limits=limits)).duals["late"] > 0.01


def test_a_risk_limit_that_cannot_be_met_is_named():
    case = problems.portfolio(
        risk=Expectation(), limits={"tail": (CVaR(0.9), lambda x, r, ops: -(r @ x), -2.0)}
    )
    with pytest.warns(jaxph.SolveWarning, match="INFEASIBLE.*risk constraint 'tail'"):
        assert jaxph.solve(case.problem()).status == jaxph.Status.INFEASIBLE


@pytest.mark.slow
def test_a_users_own_measures():
    class MeanNorm(risk.Measure):
        def __init__(self, shift):
            self.shift = shift

        def value(self, costs, probabilities):
            return jnp.sqrt(probabilities @ (costs + self.shift) ** 2) - self.shift

    class Expectile(risk.RegretMeasure):
        def __init__(self, low, high):
            self.low, self.high = low, high

        def regret(self, excess):
            return jnp.maximum(self.low * excess, self.high * excess)

    case = problems.portfolio()
    same = 0.5 * Expectation() + 0.5 * CVaR(0.8)
    assert_optimal(
        jaxph.solve(case.replace(risk=Expectile(0.5, 3)).problem()), case.replace(risk=same).reference().value
    )
    squares = Case(lambda x, r, ops: (10 - r @ x) ** 2, case.variables, case.scenarios, case.probabilities)
    assert_optimal(
        jaxph.solve(case.replace(risk=MeanNorm(10.0)).problem()), np.sqrt(squares.reference().value) - 10
    )


def test_entropic_does_not_overflow(precision):
    case = Case(
        lambda x, r, ops: -1e4 * (r @ x), Variable(4, domain=sets.Simplex()), problems.portfolio().scenarios
    )
    worst = case.replace(risk=WorstCase()).reference().value
    solution = jaxph.solve(case.replace(risk=Entropic(50)).problem())
    assert solution.converged
    assert (
        worst - np.log(30) / 50 - 10 * precision * abs(worst)
        <= solution.value
        <= worst + 10 * precision * abs(worst)
    )
