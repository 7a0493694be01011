"""The affine structure that tracing finds, against dense Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxph
from jaxph._hedging.linear_program import with_rows
from jaxph._model.affine import RANDOM, SHARED
from jaxph._model.instance import Instance
from jaxph._model.model import build_model

RNG = np.random.default_rng(0)
SPARSE = RNG.normal(size=(40, 6)) * (RNG.random((40, 6)) < 0.3)
PICKS = np.array([4, 0, 0, 5])

#: Rows of `(a, b, xi)`, with the number of shared and of random coefficients that they should have.
ROWS = {
    "sparse constant": (lambda a, b, xi: SPARSE @ b - xi["v"][0], np.count_nonzero(SPARSE), 0),
    "from the left": (lambda a, b, xi: a @ SPARSE.T + 1, np.count_nonzero(SPARSE), 0),
    "scaled by data": (lambda a, b, xi: xi["v"] * a - b / 2, 6, 6),
    "one random entry": (lambda a, b, xi: jnp.eye(6).at[1, 3].set(xi["v"][2]) @ b, 6, 1),
    "gather and scatter": (
        lambda a, b, xi: jnp.zeros(3).at[np.array([2, 2, 0, 1])].add(b[PICKS]).at[1].set(a[0]),
        4,
        0,
    ),
    "moves": (lambda a, b, xi: jnp.stack([jnp.roll(a, 2), b[::-1], jnp.pad(jnp.diff(a), (1, 0))]).T, 22, 0),
    "matrix sums": (lambda a, b, xi: b.reshape(2, 3).sum(0) + jnp.cumsum(a)[:3], 12, 0),
    "batched product": (
        lambda a, b, xi: jnp.einsum("ij,ij->i", xi["v"].reshape(2, 3), b.reshape(2, 3)),
        0,
        6,
    ),
    "chosen by data": (lambda a, b, xi: jnp.where(xi["v"] > 0, a, 2 * b), 0, 12),
    "indexed by data": (lambda a, b, xi: b[xi["k"]] + a.at[xi["k"]].add(b[0])[2], 0, 12),
    "dense data": (lambda a, b, xi: jnp.outer(jnp.sin(xi["v"]), xi["v"]) @ a + b, 6, 36),
    "no decisions": (lambda a, b, xi: xi["v"] - 9, 0, 0),
}


@pytest.mark.parametrize("name", ROWS)
def test_products_match_the_jacobian(name):
    rows, shared, random = ROWS[name]
    data = {"v": RNG.normal(size=(5, 6)), "k": np.array([0, 2, 5, 2, 1])}
    problem = jaxph.Problem(
        cost=lambda x, xi: 0.0,
        constraints=lambda x, xi: {
            "rows": jaxph.eq(rows(x["a"], x["b"], xi), 0),
            "root": jaxph.eq(x["a"][0], 1),
        },
        variables={"a": jaxph.Variable(6), "b": jaxph.Variable(6, stage=1)},
        scenarios=data,
    )
    model = with_rows(build_model(problem))
    pattern = model.outline.pattern
    counts = {kind: len(at[0]) for kind, at in pattern.places.items()}
    assert (counts[SHARED] - 1, counts.get(RANDOM, 0)) == (shared, random)

    @jax.jit
    def both_ways(model, x, weights):
        def direct(x):
            own = jax.vmap(lambda b, xi: jnp.append(x[0][0, 0] - 1, rows(x[0][:, 0], b, xi)), (1, 0), 1)(
                x[1], data
            )
            return {k: own[at, : 1 if k == "common" else 5] for k, at in pattern.groups.items()}

        affine, (expected, pull_back) = Instance.of(model).affine, jax.vjp(direct, x)
        weights = {k: weights[: len(v), : v.shape[1]] for k, v in expected.items()}
        return (affine(x), affine.pull_back(weights, x)), (expected, pull_back(weights)[0])

    found, expected = both_ways(
        model, [RNG.normal(size=(6, 1)), RNG.normal(size=(6, 5))], RNG.normal(size=(50, 5))
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


def test_memory_follows_the_non_zeros():
    size, count = 300, 2000

    def constraints(x, xi):
        return {"rows": jaxph.geq(jnp.eye(size).at[0, 1].set(xi) @ x, 1)}

    problem = jaxph.Problem(
        cost=lambda x, xi: x.sum(),
        constraints=constraints,
        variables=jaxph.Variable(size, stage=1),
        scenarios=np.ones(count),
    )
    model = build_model(problem)
    read = jax.jit(lambda scenarios: Instance.of(with_rows(model._with(scenarios=scenarios))))
    usage = read.lower(model.scenarios).compile().memory_analysis()
    assert usage.output_size_in_bytes < 8 * 20 * count
    assert usage.temp_size_in_bytes < 8 * size * size * count / 10


def test_constraints_may_close_over_a_random_key():
    key = jax.random.key(0)
    problem = jaxph.Problem(
        cost=lambda x, xi: (x - xi) ** 2,
        constraints=lambda x, xi: {"cap": jaxph.leq(x, jax.random.uniform(key))},
        variables=jaxph.Variable(),
        scenarios=[1.0, 2.0],
    )
    assert build_model(problem).outline.affine
    for solver in (jaxph.InteriorPoint(), jaxph.ProgressiveHedging(bundle_size=2)):
        assert jaxph.solve(problem, solver).x == pytest.approx(float(jax.random.uniform(key)), rel=1e-4)
