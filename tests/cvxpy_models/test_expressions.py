"""Seeded random expressions, whose values and optima must be cvxpy's own."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
from reference import assert_optimal
from scipy import sparse

import jaxph


def affine(rng, x, grid, p):
    """A vector of four entries."""
    matrix = rng.normal(size=(4, 4))
    forms = [
        lambda: matrix @ x + p,
        lambda: x[::-1] - cp.multiply(p, x) / 2,
        lambda: sparse.random(4, 40, 0.08, "csr", random_state=rng) @ cp.hstack([x] * 10) + x[[0, 0, 3, 1]],
        lambda: cp.hstack([x[:2], grid[0, 1:]]) @ sparse.csc_matrix(matrix),
        lambda: cp.vec(grid, order="F")[1:5] + cp.cumsum(x),
        lambda: cp.diag(cp.diag(x)) + cp.sum(grid) * p[0],
        lambda: cp.reshape(grid.T[1:], (4,), order="C") + cp.mean(x),
        lambda: cp.concatenate([cp.sum(grid, axis=0), x[None][0, :1]]) - p,
        lambda: cp.convolve(np.array([1, -2.0]), cp.diff(x)) + cp.trace(grid[:, :2]),
        lambda: cp.sum(cp.vstack([x, p]) + cp.kron(np.ones((1, 2)), grid[:, 1:]), axis=0),
    ]
    return forms[rng.integers(len(forms))]()


SQUARE = np.array([[2, 1, 0, 0], [1, 2, 1, 0], [0, 1, 2, 1], [0, 0, 1, 2.0]])
CONVEX = [
    lambda u: cp.sum(cp.abs(u)),
    lambda u: cp.sum(cp.pos(u) + 2 * cp.neg(u - 1)),
    lambda u: cp.sum(cp.maximum(u, 0.5 * u + 1, -u)),
    lambda u: cp.max(u) - cp.min(u) - cp.sum(cp.minimum(u, 1)),
    lambda u: cp.norm(u) + cp.norm(u, 1) + cp.norm(u, "inf"),
    lambda u: (
        cp.norm(u + np.array([9, 0, 0, 0]), 3) + cp.sum(cp.norm(cp.reshape(u, (2, 2), order="F"), axis=0))
    ),
    lambda u: cp.sum_squares(u) + cp.quad_form(u, SQUARE) + cp.quad_form(u, sparse.eye(4, format="csc")),
    lambda u: cp.sum(cp.huber(u, 0.7)),
    lambda u: cp.sum_largest(u, 2) + cp.cvar(u, 0.6) - cp.sum_smallest(u, 1),
    lambda u: cp.dotsort(u, np.array([1.0, 3.0])) + cp.sum(cp.cummax(u)),
    lambda u: cp.sum(cp.exp(u / 4)) + cp.log_sum_exp(u),
    lambda u: cp.sum(cp.logistic(u)),
    lambda u: cp.sum((u / 2) ** 4 + cp.power(cp.abs(u), 1.5) + cp.square(cp.pos(u))),
    lambda u: -cp.sum(cp.log(u + 30) + cp.log1p(u / 40)),
    lambda u: -cp.sum(cp.entr(u + 30)) / 9 + cp.sum(cp.kl_div(u + 30, 31)),
    lambda u: -cp.sum(cp.sqrt(u + 30) + cp.power(u + 30, 0.3)) - cp.geo_mean(u + 30),
    lambda u: cp.sum(9 * cp.inv_pos(u + 30) + cp.power(u / 30 + 1, 3) + cp.power(u / 30 + 1, -1.5)),
    lambda u: cp.quad_over_lin(u[1:], u[0] + 30),
]


def random_model(seed):
    rng = np.random.default_rng(seed)
    x, grid = cp.Variable(4, name="x", bounds=[-1, 1]), cp.Variable((2, 3), name="grid", nonneg=True)
    p = cp.Parameter(4, name="p")
    picks = [seed % len(CONVEX), *rng.integers(len(CONVEX), size=2)]
    terms = [CONVEX[k](affine(rng, x, grid, p)) for k in picks]
    values = rng.normal(size=(3, 4))
    x.value, grid.value = rng.uniform(-1, 1, 4), rng.uniform(0, 1, (2, 3))
    level = max(setattr(p, "value", own) or terms[2].value for own in values)
    objective = cp.Minimize(terms[0] + terms[1] + 3 + p @ x)
    return cp.Problem(objective, [grid <= 1, terms[2] <= level + 0.1]), p, values


@pytest.mark.parametrize("seed", range(len(CONVEX)))
def test_values(seed):
    model, p, values = random_model(seed)
    problem = jaxph.from_cvxpy(model, scenarios={p: values})
    point = {own.name(): own.value for own in model.variables()}, {"p": p.value}, {}
    cost, rows = jax.jit(lambda *own: (problem.cost(*own), problem.constraints(*own)["c1"].residual))(*point)
    np.testing.assert_allclose(
        [cost, rows], [model.objective.value, model.constraints[1].expr.value], rtol=1e-10
    )


def optimum(model, p, values):
    def at(expression, value):
        return expression.tree_copy({id(p): cp.Constant(value)})

    objective = sum(at(model.objective.args[0], own) for own in values) / len(values)
    rows = [at(row.expr, own) <= 0 for row in model.constraints for own in values]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(cp.Minimize(objective), rows).solve("CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(CONVEX)))
def test_optima(seed):
    model, p, values = random_model(seed)
    assert_optimal(jaxph.solve(jaxph.from_cvxpy(model, scenarios={p: values})), optimum(model, p, values))
