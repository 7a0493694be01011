"""`write_mps` of kinks. HiGHS solves the file, and cvxpy the same model."""

import cvxpy as cp
import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import optimise
from test_smps import by_highs

import jaxph
from jaxph import RiskConstraint, Variable, leq, risk, sets

DATA = np.random.default_rng(0).normal(size=(5, 6))
PRICES = np.linspace(-0.4, 0.5, 6)


def carried(u):
    return jax.lax.scan(lambda stock, step: (jnp.maximum(stock + step, 0),) * 2, 0.0, u)[1].sum()


TERMS = {
    "abs": (lambda u: abs(u).sum(), cp.norm1),
    "maximum": (lambda u: jnp.maximum(2 * u, -u).sum(), lambda u: cp.sum(cp.maximum(2 * u, -u))),
    "minimum": (lambda u: -jnp.minimum(u, 0.1).sum(), lambda u: -cp.sum(cp.minimum(u, 0.1))),
    "max": (jnp.max, cp.max),
    "nested": (lambda u: jax.nn.relu(abs(u).sum() - 3), lambda u: cp.pos(cp.norm1(u) - 3)),
    "norm": (lambda u: jnp.linalg.norm(u, jnp.inf), cp.norm_inf),
    "top_k": (lambda u: jax.lax.top_k(u, 2)[0].sum(), lambda u: cp.sum_largest(u, 2)),
    "sort": (
        lambda u: jnp.sort(u) @ np.array([0, 0, 0.1, 0.1, 0.1, 0.3]),
        lambda u: 0.1 * cp.sum_largest(u, 4) + 0.2 * cp.max(u),
    ),
    "cummax": (lambda u: jax.lax.cummax(u).sum(), lambda u: sum(cp.max(u[: k + 1]) for k in range(6))),
    "cumsum": (lambda u: jnp.cumsum(abs(u)).max(), cp.norm1),
    "where": (lambda u: jnp.where(u > 0, 2 * u, -u).sum(), lambda u: cp.sum(cp.maximum(2 * u, -u))),
    "netted": (
        lambda u: (3 * jnp.maximum(u, 0) - jnp.maximum(-u, 0)).sum(),
        lambda u: cp.sum(cp.maximum(3 * u, u)),
    ),
    "interp": (
        lambda u: jnp.interp(
            u, np.array([-1.0, 0, 1]), np.array([1.0, 0, 2]), "extrapolate", "extrapolate"
        ).sum(),
        lambda u: cp.sum(cp.maximum(2 * u, -u)),
    ),
    "scan": (carried, lambda u: sum(cp.pos(cp.max(cp.cumsum(u[k::-1]))) for k in range(6))),
}


def stated(term, place, **others):
    parts = {"cost": lambda x, xi: PRICES @ x + (term(x - xi) if place == "cost" else 0)}
    if place == "constraint":
        parts["constraints"] = lambda x, xi: {"cap": leq(term(x - xi), others["bound"])}
    if place == "loss":
        limit = RiskConstraint(risk.Expectation(), lambda x, xi: term(x - xi), others["bound"])
        parts["risk_constraints"] = {"cap": limit}
    return jaxph.Problem(variables=Variable(6, domain=sets.Box(-3, 3)), scenarios=DATA, **parts)


@pytest.mark.parametrize("place", ["cost", "constraint", "loss"])
@pytest.mark.parametrize("name", TERMS)
def test_a_kink_is_written_with_its_epigraph(name, place, tmp_path):
    x, (ours, theirs) = cp.Variable(6), TERMS[name]
    terms, bound = cp.hstack([theirs(x - xi) for xi in DATA]), max(float(ours(-xi)) for xi in DATA)
    rows = {"cost": [], "constraint": [terms <= bound], "loss": [cp.mean(terms) <= bound]}[place]
    expected = optimise(PRICES @ x + (place == "cost") * cp.mean(terms), [cp.abs(x) <= 3, *rows])
    assert by_highs(stated(ours, place, bound=bound), tmp_path) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_kink_under_a_measure_that_subtracts_the_mean(maximize, tmp_path):
    x, sign = cp.Variable(6), -1 if maximize else 1
    costs = cp.Variable(5)
    expected = optimise(
        cp.mean(costs) + 0.5 * cp.mean(cp.pos(costs - cp.mean(costs))),
        [cp.norm1(x - xi) <= costs[k] for k, xi in enumerate(DATA)],
    )
    problem = jaxph.Problem(
        cost=lambda x, xi: sign * abs(x - xi).sum(),
        variables=Variable(6),
        scenarios=DATA,
        risk=risk.MeanSemideviation(0.5),
        maximize=maximize,
    )
    assert by_highs(problem, tmp_path) == pytest.approx(sign * expected)


def test_the_variables_come_first_and_keep_their_names(tmp_path):
    problem = jaxph.Problem(
        cost=lambda x, xi: x["max2"] + 3 * jnp.maximum(xi - x["max2"] - x["rush"], 0) + 2 * x["rush"],
        variables={"max2": Variable(domain=sets.Box(0, 9)), "rush": Variable(stage=1, domain=sets.Box(0, 1))},
        scenarios=[2.0, 5.0],
    )
    assert by_highs(problem, tmp_path) == pytest.approx(5)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "extensive.mps"))
    lp = highs.getLp()
    assert lp.col_names_ == ["max2", "rush@0", "rush@1", "max2@0", "max2@1"]
    assert lp.row_names_ == ["max2.0@0", "max2.0@1"]
    assert lp.col_upper_[:3] == [9, 1, 1]


def test_an_infinite_branch_is_a_limit(tmp_path):
    problem = stated(lambda u: jnp.where(u[0] > 0, jnp.inf, 0.0), "cost")
    assert by_highs(problem, tmp_path) == pytest.approx(
        PRICES[0] * DATA[:, 0].min() - 3 * abs(PRICES[1:]).sum()
    )


REFUSED = {
    "square": (lambda u: abs(u).sum() + u @ u, "is curved"),
    "inside a kink": (lambda u: jnp.maximum(jnp.exp(u), 1).sum(), "is curved"),
    "2-norm": (jnp.linalg.norm, "is curved"),
    "jump": (lambda u: jnp.where(u > 0, u + 1, 0).sum(), "is curved, or jumps"),
    "concave": (lambda u: -abs(u).sum(), "is not convex"),
    "clip": (lambda u: jnp.clip(u, 0, 1).sum(), "is not convex"),
    "inside abs": (lambda u: abs(abs(u).sum() - 4), "is not convex"),
    "in a running sum": (lambda u: jax.nn.relu(9 - jnp.cumsum(abs(jnp.tile(u, 20)))).sum(), "is not convex"),
    "the median": (lambda u: jnp.sort(u)[3], "is not convex"),
}
PLACES = {"cost": "the cost", "constraint": "constraint 'cap'", "loss": "the loss of risk constraint 'cap'"}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", REFUSED)
def test_what_rows_cannot_state_is_refused_by_name(name, place, tmp_path):
    term, fault = REFUSED[name]
    with pytest.raises(ValueError, match=f"but {PLACES[place]} {fault}"):
        jaxph.write_mps(stated(term, place, bound=1.0), tmp_path / "no.mps")
    assert not list(tmp_path.iterdir())


def test_a_curved_set_or_measure_is_named(tmp_path):
    problem = stated(jnp.max, "loss", bound=1.0)
    limit = RiskConstraint(risk.Entropic(1.0), problem.cost, 1.0)
    for changes, message in [
        ({"variables": Variable(6, domain=sets.Ball(radius=1.0))}, "the Ball of variable 'x'"),
        ({"risk": risk.Entropic(1.0)}, "the risk measure Entropic"),
        (
            {"risk_constraints": problem.risk_constraints | {"tail": limit}},
            "measure of risk constraint 'tail'",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxph.write_mps(problem.replace(**changes), tmp_path / "no.mps")
