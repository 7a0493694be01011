"""Whole cvxpy models: their sets, stages and gradients, and what is refused."""

import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from reference import assert_optimal

import jaxph
from jaxph import risk, sets

YIELDS = np.array([[3, 3.6, 24], [2.5, 3, 20], [2, 2.4, 16]])


def farmer():
    acres, buy, sell = (
        cp.Variable(n, nonneg=True, name=k) for k, n in (("acres", 3), ("buy", 2), ("sell", 4))
    )
    harvest, land = cp.Parameter(3, nonneg=True, name="yield"), cp.Parameter(name="land", value=500)
    crop = cp.multiply(harvest, acres)
    rows = [
        cp.sum(acres) <= land,
        crop[:2] + buy - sell[:2] >= [200, 240],
        sell[2] + sell[3] <= crop[2],
        sell[2] <= 6000,
    ]
    profit = (
        np.array([170, 150, 36, 10]) @ sell - np.array([238, 210]) @ buy - np.array([150, 230, 260]) @ acres
    )
    return jaxph.from_cvxpy(
        cp.Problem(cp.Maximize(profit), rows), scenarios={harvest: YIELDS}, stages={buy: 1, sell: 1}
    )


def test_the_farmer_of_birge_and_louveaux():
    solution = jaxph.solve(farmer())
    np.testing.assert_allclose(solution.value, 108390, rtol=1e-5)
    np.testing.assert_allclose(solution.x["acres"], [170, 80, 250], atol=0.1)
    assert solution.x["sell"].shape == (3, 4) and set(solution.duals) == {"c0", "c1", "c2"}


@pytest.mark.slow
def test_parameters_can_be_differentiated():
    slope = jax.grad(lambda params: jaxph.solve(farmer().replace(params=params)).value)({"land": 500.0})
    np.testing.assert_allclose(slope["land"], 275, rtol=1e-3)  # an acre more of wheat, at its mean yield


X, P, Q = cp.Variable(3, name="x"), cp.Parameter(3, name="p"), cp.Parameter(name="q", value=2.0, nonneg=True)
POINTS = np.array([[1.0, 2, 3], [3, 2, 2]])


def convert(*rows, objective=None, **options):
    model = cp.Problem(objective or cp.Minimize(cp.sum_squares(X - P)), list(rows))
    return jaxph.from_cvxpy(model, **{"scenarios": {P: POINTS}} | options)


SETS = [
    ([X >= 0, cp.sum(X) == 1], sets.Simplex(1), []),
    ([cp.sum(X) == 2, X >= 0, X <= 1], sets.Budget([0] * 3, [1] * 3, 2), []),
    ([X[1:] >= [1, 2], 2 * X[0] + 1 <= 4, -X >= -7], sets.Box([-np.inf, 1, 2], [1.5, 7, 7]), []),
    ([cp.norm(X) <= 2], sets.Ball(2), []),
    ([X >= 0, cp.sum(X) == Q], sets.Simplex(2), []),
    ([X <= P / 2, X <= 0.5 * Q], sets.Box([-np.inf] * 3, [0.5, 1, 1]), []),
    ([X >= 0, X <= 1, cp.sum(X) == 4], sets.Box([0] * 3, [1] * 3), ["c2"]),
    ([X >= 0, cp.norm(X) <= 2, X[0] <= X[1]], sets.Box([0] * 3, [np.inf] * 3), ["c1", "c2"]),
]


@pytest.mark.parametrize(("rows", "expected", "left"), SETS, ids=range(len(SETS)))
def test_simple_constraints_become_sets(rows, expected, left):
    problem, xi = convert(*rows), {"p": POINTS[0]}
    found = problem.variables["x"].domain
    found = found if isinstance(found, sets.Set) else found(xi, problem.params)
    assert type(found) is type(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert list(problem.constraints({"x": np.zeros(3)}, xi, problem.params)) == left


HARD = {
    "a cone": ([cp.SOC(X[0] - 1, X[1:])], None),
    "a start outside a logarithm": ([], cp.sum(X) - cp.log(cp.sum(X) - 20) + cp.norm(X - 9)),
    "the edge of a power": ([], cp.power(X[0] + X[1], 3) + cp.sum_squares(X + 2)),
    "entropy": ([cp.sum(X) == 1], np.arange(3.0) @ X - cp.sum(cp.entr(X))),
    "roots": ([cp.sqrt(X[0] + X[1]) >= 3], cp.sum(X) - cp.sum(cp.sqrt(X))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_cones_and_the_domains_of_atoms(name):
    rows, cost = HARD[name]
    cost = 0 if cost is None else cost
    solution = jaxph.solve(convert(*rows, objective=cp.Minimize(cost + 0.1 * cp.sum_squares(X - P))))
    mean = sum(0.05 * cp.sum_squares(X - own) for own in POINTS)
    expected = cp.Problem(cp.Minimize(cost + mean), rows).solve("CLARABEL")
    assert_optimal(solution, expected)


@pytest.mark.slow
def test_a_root_that_a_bound_holds_at_zero():
    solution = jaxph.solve(convert(X[0] <= 0, objective=cp.Minimize(cp.sum(X - cp.sqrt(X)) + 0 * P[0])))
    assert_optimal(solution, -0.5)


def using(variable):
    return lambda: convert(cp.sum(variable) <= 1)


BAD = [
    (using(cp.Variable(2, name="n", integer=[(2,)])), r"indices of variable 'n' do not fit its shape \(2,\)"),
    (using(cp.Variable((2, 2), name="m", PSD=True)), "'m' is semidefinite"),
    (using(cp.Variable(name="x")), "2 variables .* called 'x'"),
    (lambda: convert(cp.diag(X) >> 0), "semidefinite"),
    (lambda: convert(cp.lambda_max(cp.diag(X)) <= 1), "atom lambda_max is not covered"),
    (lambda: convert(cp.norm(X) >= 1), "not DCP: the constraint"),
    (lambda: convert(objective=cp.Maximize(cp.norm(X - P))), "not DCP: the objective"),
    (lambda: convert(cp.Parameter(name="cap") >= X), "'cap' has no value"),
    (
        lambda: convert(scenarios={P: POINTS.T}),
        r"'p' must have a first axis of scenarios and then the shape \(3,\)",
    ),
    (lambda: convert(scenarios={"p": POINTS}), "no cvxpy Parameter"),
    (lambda: convert(stages={cp.Variable(): 1}), "no cvxpy Variable"),
    (lambda: convert(Q * cp.norm(X) <= 1, scenarios={P: POINTS, Q: [1, -1]}), "'q' was declared nonneg"),
    (lambda: jaxph.from_cvxpy(X, scenarios={}), "must be a cvxpy.Problem"),
]


@pytest.mark.parametrize(("make", "message"), BAD, ids=range(len(BAD)))
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"\[cvxpy\] extra"):
        jaxph.from_cvxpy(None, scenarios={}, risk=risk.CVaR(0.5))


@pytest.mark.skipif(not hasattr(cp.Constraint, "set_label"), reason="this cvxpy has no labels")
@pytest.mark.parametrize("labels", [["c1", None, None], [None, "c0", "c0"], ["domain 0", "c2", "c2"]])
def test_no_name_replaces_another_constraint(labels):
    rows = [X[0] + X[1] <= 1, X[0] - X[1] <= 5, X[1] + X[2] <= 3]
    rows = [row.set_label(label) if label else row for row, label in zip(rows, labels, strict=True)]
    objective = cp.Maximize(X[0] + X[1] + cp.sqrt(X[2] + X[0] + 1) + 0 * P[0])
    solution = jaxph.solve(convert(*rows, X >= 0, X <= 10, objective=objective))
    assert solution.value == pytest.approx(1 + np.sqrt(5), rel=1e-5) and len(solution.duals) == 4


def test_a_power_of_data_has_no_domain():
    x, d = cp.Variable(bounds=[-1, 1]), cp.Parameter()
    for power, optimum in ((3, -7), (-1, -1 / 16)):
        problem = jaxph.from_cvxpy(cp.Problem(cp.Minimize(d**power * x + x**2)), scenarios={d: [-2.0]})
        assert_optimal(jaxph.solve(problem), optimum)


def test_a_high_norm_of_small_entries(precision):
    objective = cp.Minimize(100 * cp.pnorm(X, 10) - 10 * cp.sum(X) + 0 * P[0])
    solution = jaxph.solve(convert(X >= 0.002, X <= 1, objective=objective))
    assert_optimal(solution, 0.2 * 3**0.1 - 0.06, precision)


def test_a_callback_is_refused_unless_its_values_are_given():
    x, d = cp.Variable(name="x"), cp.Parameter(value=1.0)
    q = cp.CallbackParam(lambda: 2 * d.value, name="q")
    model = cp.Problem(cp.Minimize((x - q) ** 2 + d))
    with pytest.raises(ValueError, match="'q' is a CallbackParam"):
        jaxph.from_cvxpy(model, scenarios={d: [5.0]})
    assert jaxph.solve(jaxph.from_cvxpy(model, scenarios={d: [5.0], q: [10.0]})).x["x"] == pytest.approx(10)


X2, D = cp.Variable(2, bounds=[0, 10]), cp.Parameter(nonneg=True)
WEIGHTLESS = {
    "kl_div": (cp.kl_div(D, X2[0] - X2[1] + 1), 4.5),
    "sqrt": (-D * cp.sqrt(X2[0] - X2[1] + 1), 4.5),
    "a reference of zero": (cp.rel_entr(X2[1], D), 25),
}


@pytest.mark.parametrize("name", WEIGHTLESS)
def test_a_domain_holds_where_data_are_zero(name):
    term, optimum = WEIGHTLESS[name]
    model = cp.Problem(cp.Minimize(term + cp.sum_squares(X2 - np.array([1, 5]))))
    assert_optimal(jaxph.solve(jaxph.from_cvxpy(model, scenarios={D: [0.0]})), optimum)
