"""Kinks inside other operations: each is solved to full accuracy, or is named."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from reference import assert_optimal, optimise

import jaxph
from jaxph import Variable, risk, sets
from jaxph._model.instance import Instance
from jaxph._model.kinks import find_kinks
from jaxph._model.model import build_model
from jaxph._model.rewriting import expose_kinks, hidden_kinks
from jaxph._tracing.trace import trace

RNG = np.random.default_rng(3)
DEMAND, MOVES = RNG.uniform(20, 120, (12, 6)), RNG.normal(0.1, 1, (105, 6))
RANKS, KNOTS, BILL = np.array([0.0, 0.05, 0.1, 0.15, 0.3, 0.4]), [0.0, 40, 80, 200], [0.0, 20, 80, 440]
MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.75)


def huber(r):
    return jnp.where(jnp.abs(r) < 9, r**2, 18 * jnp.abs(r) - 81)


def backlog(x, d):
    def day(stock, flows):
        stock += flows[0] - flows[1]
        return stock, jnp.where(stock >= 0, stock, -4 * stock)

    return lax.scan(day, 0.0, (x, d))[1].sum()


def running_peak(v):
    """The largest of each prefix, for cvxpy."""
    earlier = np.minimum(*np.indices((v.size, v.size)))
    return cp.max(cp.reshape(v[earlier.ravel()], earlier.shape, order="C"), axis=1)


#: A cost as it might be typed, and the same for cvxpy.
COSTS = {
    "where": (
        lambda x, d: jnp.sum(jnp.where(x > d, 2 * (x - d), 5 * (d - x))),
        lambda x, d: cp.sum(cp.maximum(2 * (x - d), 5 * (d - x))),
    ),
    "tiers": (
        lambda x, d: jnp.sum(
            jnp.where(x < 50, x, jnp.where(x < 70, 2 * x - 50, 4 * x - 190)) + 5 * jnp.maximum(d - x, 0)
        ),
        lambda x, d: cp.sum(cp.maximum(x, 2 * x - 50, 4 * x - 190) + 5 * cp.pos(d - x)),
    ),
    "where on a sum": (
        lambda x, d: x.sum() + jnp.where(d.sum() - x.sum() > 0, 3 * (d - x).sum(), 0.0),
        lambda x, d: cp.sum(x) + 3 * cp.pos(cp.sum(d - x)),
    ),
    "a curved piece": (
        lambda x, d: jnp.sum(jnp.where(x <= d, 3 * (d - x), (x - d) + (x - d) ** 2)),
        lambda x, d: cp.sum(3 * cp.pos(d - x) + cp.pos(x - d) + cp.square(cp.pos(x - d))),
    ),
    "mask": (lambda x, d: jnp.sum(x + 3 * ((d > x) * (d - x))), lambda x, d: cp.sum(x + 3 * cp.pos(d - x))),
    "huber": (lambda x, d: huber(x - d).sum(), lambda x, d: cp.sum(cp.huber(x - d, 9))),
    "optax huber": (
        lambda x, d: 2 * optax.huber_loss(x, d, delta=9.0).sum(),
        lambda x, d: cp.sum(cp.huber(x - d, 9)),
    ),
    "dead zone": (
        lambda x, d: jnp.sum(jnp.where(jnp.abs(x - d) < 9, 0.0, jnp.abs(x - d) - 9)),
        lambda x, d: cp.sum(cp.pos(cp.abs(x - d) - 9)),
    ),
    "where in a scan": (backlog, lambda x, d: cp.sum(cp.maximum(cp.cumsum(x - d), -4 * cp.cumsum(x - d)))),
    "clamp": (
        lambda x, d: jnp.sum(x - 3 * lax.clamp(0.0, x, d)),
        lambda x, d: cp.sum(x - 3 * cp.minimum(x, d)),
    ),
    "interp": (
        lambda x, d: jnp.sum(jnp.interp(x, np.array(KNOTS), np.array(BILL)) + 3 * jnp.maximum(d - x, 0)),
        lambda x, d: cp.sum(cp.maximum(x / 2, 1.5 * x - 40, 3 * x - 160) + 3 * cp.pos(d - x)),
    ),
    "hypot": (
        lambda x, d: jnp.sum(jnp.hypot(x[:3] - d[:3], x[3:] - d[3:])),
        lambda x, d: cp.sum(cp.norm(cp.vstack([x[:3] - d[:3], x[3:] - d[3:]]), axis=0)),
    ),
    "top_k": (
        lambda x, d: 0.4 * x.sum() + lax.top_k(d - x, 3)[0].sum() + 0.1 * jnp.abs(x - 70).sum(),
        lambda x, d: 0.4 * cp.sum(x) + cp.sum_largest(d - x, 3) + 0.1 * cp.norm1(x - 70),
    ),
    "the smallest of a sort": (
        lambda x, d: 0.3 * x.sum() - jnp.sort(x - d)[:2].mean(),
        lambda x, d: 0.3 * cp.sum(x) - cp.sum_smallest(x - d, 2) / 2,
    ),
    "ordered weights": (
        lambda x, d: jnp.sort(jnp.abs(x - d)) @ RANKS,
        lambda x, d: cp.dotsort(cp.abs(x - d), RANKS),
    ),
    "cummax": (
        lambda x, d: jnp.sum(lax.cummax(d - x)) + 1.1 * x.sum(),
        lambda x, d: cp.sum(running_peak(d - x)) + 1.1 * cp.sum(x),
    ),
    "a long cummin": (
        lambda x, d: jnp.mean(MOVES @ x - lax.cummin(MOVES @ x, reverse=True)) + jnp.abs(d - x).sum(),
        lambda x, d: cp.sum(MOVES @ x + running_peak(-MOVES[::-1] @ x)) / len(MOVES) + cp.norm1(d - x),
    ),
}
QUICK = {"tiers", "top_k", "cummax"}


def traced(cost):
    return trace(cost, *[jax.ShapeDtypeStruct((6,), float)] * 2)


@pytest.mark.parametrize("name", COSTS)
def test_restating_keeps_the_values_and_leaves_a_kink(name):
    stated = traced(COSTS[name][0])
    restated = stated._with(program=expose_kinks(stated.program))
    points = np.random.default_rng(0).uniform(0, 150, DEMAND.shape)
    np.testing.assert_allclose(
        *jax.jit(jax.vmap(lambda x, d: (restated(x, d), stated(x, d))))(points, DEMAND), rtol=1e-12
    )
    assert find_kinks(restated.program)
    assert hidden_kinks(restated.program) <= {"where (between curved pieces)"}


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in COSTS]
)
def test_full_accuracy(name):
    cost, twin = COSTS[name]
    problem = jaxph.Problem(
        cost=cost, variables=Variable(6, domain=sets.Box(0, 200)), scenarios=DEMAND, risk=MIX
    )
    x = cp.Variable(6, bounds=[0, 200])
    costs = cp.hstack([twin(x, d) for d in DEMAND])
    assert_optimal(jaxph.solve(problem), optimise(cp.sum(costs) / 24 + cp.sum_largest(costs, 3) / 6, []))


@pytest.mark.parametrize(
    "cost, name",
    [
        (lambda x, d: lax.cond(x[0] < d[0], lambda: d[0] - x[0], lambda: 0.0), "where"),
        (lambda x, d: (x - d)[jnp.argmax(x - d)], "an index"),
        (lambda x, d: jnp.sum(jnp.sign(x - d) * (x - d)), "sign"),
        (lambda x, d: jnp.sum(jnp.where((x > d) & (d > 0), x - d, 0)), "where"),
        (
            lambda x, d: lax.reduce_window(x - d, -jnp.inf, lax.max, (2,), (1,), "VALID").sum(),
            "reduce_window_max",
        ),
    ],
)
def test_what_is_not_recognised_is_found(cost, name):
    assert any(found.startswith(name) for found in hidden_kinks(expose_kinks(traced(cost).program)))


def test_the_warning_names_it():
    problem = jaxph.Problem(
        cost=lambda x, d: jnp.sign(x - d) @ (x - d), variables=Variable(6), scenarios=DEMAND[:5]
    )
    with pytest.warns(jaxph.SolveWarning, match="A kink in sign is not recognised"):
        jaxph.solve(problem, max_iterations=1)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, d: jnp.sum(jnp.where(x > d, 1 + 2 * x, x)),  # a jump
        lambda x, d: jnp.where(x[0] > x[1], x[0] ** 2, x[1] ** 2),  # a kink that is steeper further out
    ],
)
def test_a_seam_without_one_jump_in_slope_is_left_as_it_is(cost):
    """Smoothing it as a plain kink would give a function that is not convex, and a false bound."""
    stated = traced(cost)
    problem = jaxph.Problem(cost=cost, variables=Variable(6), scenarios=DEMAND[:1])
    function, x = Instance.of(build_model(problem)).functions["cost"], np.full((6, 1), 60.0)
    centres = [jnp.full((*kink.shape, 1), 0.5) for kink in function.kinks]
    smoothed = function.smooth([x + np.eye(6, 1)], centres, [jnp.ones(())] * len(centres), jnp.full(1, 1e-3))[
        0
    ]
    assert smoothed[0, 0] == pytest.approx(float(stated(x[:, 0] + np.eye(6)[0], DEMAND[0])), rel=1e-12)
