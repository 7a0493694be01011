"""Models whose meaning a restatement could change: each is solved as it was typed."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import xlogy
from reference import HEDGING, assert_optimal, optimise

import jaxph
from jaxph import Problem, Variable, risk, sets

WIND, FIRST = np.array([10.0, 30, 50, 70, 90]), np.array([True, False])
INTERIOR, INF = jaxph.InteriorPoint(), np.inf


def model(cost, shape=(), low=-5.0, high=5.0, data=(0.0,), **more):
    """Gives the data, and a function from them to the problem."""
    variables = Variable(shape, domain=sets.Box(low, high))
    data = jax.tree.map(np.asarray, data) if isinstance(data, dict) else np.asarray(data)
    return data, lambda data: Problem(cost=cost, variables=variables, scenarios=data, **more)


def halves(data):
    def stage(x, state, xi, t):
        return jaxph.Stage(x + xi, state, {"a": jaxph.leq(x, 10 + t // 2), "b": jaxph.leq(x, t / 2)})

    tree = jaxph.ScenarioTree.from_branching([1, 1, 1])
    return jaxph.multistage(
        stage,
        variables=Variable(),
        initial_state=0.0,
        scenarios=data,
        tree=tree,
        first_outcome=0.0,
        maximize=True,
    )


def counted(x, d):
    where = np.array([0, 1, 1])
    counts, sums = jnp.zeros(2, int).at[where].add(1), jnp.zeros(2).at[where].add(d)
    return jnp.sum(counts * (x - sums) ** 2 + x)


def curve(**ends):
    return lambda x, d: x / 2 - jnp.interp(x, np.array([0.0, 1, 2]), np.array([0.0, 2, 3]), **ends)


def tilted(function):
    return lambda x, d: function(x, d) + x[0] + 4 * x[1]


def bid(settlement, **more):
    return model(
        lambda b, w: 60 * b + settlement(w - b, b - w), (), 0, 100, WIND, maximize=True, **more
    ), 2400


def noise(seed):
    return jax.random.normal(jax.random.key(seed))


CAPS = {"cap": np.array([4.0, 1.0]), "on": FIRST}
#: Each with its optimum.
MODELS = {
    "t // 2 and t / 2": ((np.zeros((1, 3)), halves), 3),
    "zeros of two types": (model(counted, 2, data=[[0.5, 0.25, 0.5]]), 1.25 - 0.375),
    "zeros of two signs": (
        model(lambda x, d: x * (jnp.sign(1 / (0.0 * d)) - jnp.sign(1 / (0.0 * -d))), data=[1.0]),
        -10,
    ),
    "extrapolated to the right": (model(curve(right="extrapolate"), (), 0, 10), -6),
    "extrapolated both ways": (
        model(lambda x, d: 2 * x + curve(left="extrapolate", right="extrapolate")(x, d), (), -4, 10),
        -2,
    ),
    "a curve that ends": (model(curve(right=-INF), (), 0, 10), -2),
    "a masked logarithm": (model(tilted(lambda x, d: jnp.where(FIRST, -jnp.log(x), x**2).sum()), 2), -3),
    "a logarithm masked by data": (
        model(tilted(lambda x, d: jnp.where(d > 0, -jnp.log(x), x**2).sum()), 2, data=[[1.0, 0], [2.0, -1]]),
        -3,
    ),
    "a count of zero": (
        model(tilted(lambda x, d: x[1] ** 2 - xlogy(d, x).sum()), 2, data=[[2.0, 0], [0.0, 0]]),
        -3,
    ),
    "an unread root": (model(tilted(lambda x, d: (x**2)[1] - 2 * jnp.sqrt(x)[0]), 2), -5),
    "an unread entropy": (
        model(tilted(lambda x, d: (x * jnp.log(x))[0] + (x * (x + 0))[1]), 2),
        -np.exp(-2) - 4,
    ),
    "a masked limit": (
        model(lambda x, d: jnp.where(d["on"], jnp.where(x > d["cap"], INF, -x), -x), data=CAPS),
        -4,
    ),
    "a limit and a mask": (model(lambda x, d: jnp.where((x > d["cap"]) & d["on"], INF, -x), data=CAPS), -4),
    "an unread limit": (model(lambda x, d: jnp.where(x > np.array([4, 1]), INF, -x)[0], ()), -4),
    "limits on two sides": (model(lambda x, d: jnp.where((x < -1) | (x > 2), INF, -x)), -2),
    "a maximum over some": (model(lambda x, d: jnp.max(x, where=x > 0, initial=0.0) + 0.1 * x.sum(), 2), -1),
    "a minimum over some": (model(lambda x, d: -jnp.min(x, where=x < 1, initial=1.0) - 0.1 * x.sum(), 2), -2),
    "a floor": (
        model(
            lambda x, d: -x,
            (),
            0,
            9,
            [0.7],
            constraints=lambda x, d: {"cap": jaxph.leq(x, jnp.floor(10 * d))},
        ),
        -7,
    ),
    "an index": (model(lambda x, d: x - jnp.arange(9.0)[(10 * d).astype(int)], (), 0, 9, [0.7]), -7),
    "a function applied in place": (
        model(lambda x, d: x @ d.at[0].apply(jnp.negative), 2, 1, 2, [[3.0, 1]]),
        -5,
    ),
    "two hinges": bid(lambda up, down: 40 * jnp.maximum(up, 0) - 90 * jnp.maximum(down, 0)),
    "proportional hinges": bid(lambda up, down: 20 * jax.nn.relu(2 * up) + 270 * jnp.minimum(up / 3, 0)),
    "a hinge and abs": bid(lambda up, down: 130 * jnp.maximum(up, 0) - 90 * jnp.abs(down)),
    "a hinge and where": bid(lambda up, down: jnp.where(up > 0, 40 * up, 0) - 90 * jnp.maximum(down, 0)),
    "random keys": (
        model(lambda x, seed: (x - noise(seed)) ** 2, data=np.arange(4)),
        lambda: np.var([noise(seed) for seed in range(4)]),
    ),
    "hypot of a vector and a matrix": (
        model(
            lambda x, d: jnp.hypot(x, d).sum() + jnp.hypot(d[0], d).sum(), 3, 4, 5, np.full((2, 2, 3), 3.0)
        ),
        30 + 18 * np.sqrt(2),
    ),
    "xlogy of a vector and a matrix": (
        model(
            lambda x, d: 4 * x.sum() - xlogy(d, x).sum() + xlogy(d[0], d).sum(),
            3,
            0.1,
            5,
            np.full((2, 2, 3), 2.0),
        ),
        12 + 12 * np.log(2),
    ),
}


def solved(name, solver, traced=False):
    (data, build), optimum = MODELS[name]

    def solve(data):
        return jaxph.solve(build(data), solver)

    solution = (jax.jit(solve) if traced else solve)(data)
    sign = -1 if build(data).maximize else 1
    optimum = optimum() if callable(optimum) else optimum
    assert solution.status == jaxph.Status.OPTIMAL
    assert ("interior" in str(solution.method).lower()) == (solver is INTERIOR)
    size = max(abs(optimum), np.mean(np.abs(solution.costs)))
    assert abs(solution.value - optimum) <= (1e-5 if jax.config.jax_enable_x64 else 1e-3) * size
    assert not sign * (solution.bound - optimum) > 1e-6 * size


@pytest.mark.parametrize("name", MODELS)
def test_by_the_interior_point_method(name, precision):
    solved(name, INTERIOR)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_under_jit(name, float32):
    solved(name, INTERIOR, traced=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_by_progressive_hedging(name, float32):
    solved(name, HEDGING)
