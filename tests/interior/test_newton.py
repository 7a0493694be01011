"""The Newton system against a dense solve, and the arithmetic of long vectors against HiGHS."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import jaxph
from jaxph import InteriorPoint, Problem, Variable, eq, leq, risk, sets
from jaxph._base import blockwise
from jaxph._base.arrays import Pattern, distinct
from jaxph._form.atoms import SQUARE
from jaxph._form.smooth import Chain
from jaxph._interior import step
from jaxph._interior.posed import pose
from jaxph._kkt.system import System
from jaxph._lowering.traced import trace_problem

LOWER, UPPER = np.array([0, -np.inf, -1, -np.inf, 0, 0]), np.array([np.inf, 2, 1, np.inf, 3, np.inf])


def mixed_bounds(seed, count=70, curved=False):
    """Recourse that is free, or bounded on either side or on both. Gives the problem and its optimum."""
    rng = np.random.default_rng(seed)
    matrix, demand = rng.uniform(0.5, 2, (3, 6)), rng.uniform(1, 3, (count, 2))
    prices = np.array([3, -1, 0.5, 0, 1, 2])

    def rows(x, d):
        return {"balance": eq(matrix[:2] @ x["y"] + x["x"], d), "cap": leq(abs(x["y"][3]), 9)}

    problem = Problem(
        cost=lambda x, d: prices @ x["y"] + jnp.abs(x["x"]).sum() + curved * (x["y"][0] - x["x"][1]) ** 2,
        constraints=rows,
        variables={"x": Variable(2), "y": Variable(6, stage=1, domain=sets.Box(LOWER, UPPER))},
        scenarios=demand,
        risk=0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.8),
    )
    x, level = cp.Variable((1, 2)), cp.Variable()
    y = cp.Variable((count, 6))
    box = [y[:, k] >= end for k, end in enumerate(LOWER) if end > -np.inf]
    box += [y[:, k] <= end for k, end in enumerate(UPPER) if end < np.inf]
    costs = y @ prices + cp.norm1(x)
    value = (cp.sum(costs) / count + level + 5 * cp.sum(cp.pos(costs - level)) / count) / 2
    return problem, cp.Problem(
        cp.Minimize(value), [y @ matrix[:2].T + x == demand, cp.abs(y[:, 3]) <= 9, *box]
    )


@pytest.mark.parametrize("by_level", [False, True])
@pytest.mark.parametrize("curved", [False, True])
def test_the_condensed_system_agrees_with_a_dense_solve(curved, by_level):
    posed = pose(trace_problem(mixed_bounds(0, curved=curved)[0]), on_host=not by_level)
    problem, rng = posed.standard, np.random.default_rng(0)
    (count, size), system = problem.shape, System(problem, posed.structure)
    assert 0 < len(system.condensed.kept) < size / 2
    at = problem.linearise(rng.normal(size=size), rng.uniform(size=count))
    diagonal, ridge = rng.uniform(0.1, 10, count), rng.uniform(0.1, 1, size)
    jacobian = np.stack(
        [problem.evaluate(unit)[1] - problem.evaluate(0 * unit)[1] for unit in np.eye(size)], 1
    )
    if curved:
        jacobian = np.stack([problem.jacobian.times(at.jacobian, unit) for unit in np.eye(size)], 1)
    hessian = np.stack([problem.curve(at.hessian, unit) + ridge * unit for unit in np.eye(size)])
    dense, rhs = (
        np.block([[hessian, jacobian.T], [jacobian, -np.diag(diagonal)]]),
        rng.normal(size=size + count),
    )
    factors = system.factor(at, diagonal, ridge, np.zeros(len(problem.rows)))
    np.testing.assert_allclose(system.approximate(factors, rhs), np.linalg.solve(dense, rhs), atol=1e-8)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:cvxpy")
@pytest.mark.parametrize("seed", range(3))
def test_steps_that_work_a_part_at_a_time_reach_the_vertex(seed, monkeypatch):
    monkeypatch.setattr(blockwise, "_PART", 37)
    problem, reference = mixed_bounds(seed)
    solution = jaxph.solve(problem, InteriorPoint())
    assert solution.converged
    assert float(solution.value) == pytest.approx(reference.solve(solver="HIGHS"), rel=1e-10)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:cvxpy")
def test_projected_steps_reach_the_vertex_sooner_than_the_ratio_test(monkeypatch):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(1500, 8))
    b, x, level = a.sum(axis=1) + rng.standard_t(3, 1500), cp.Variable(8), cp.Variable()
    optimum = cp.Problem(cp.Minimize(level + cp.sum(cp.pos(cp.abs(a @ x - b) - level)) / 150)).solve("HIGHS")
    problem = Problem(
        cost=lambda x, s: abs(s[0] @ x - s[1]), variables=Variable(8), scenarios=(a, b), risk=risk.CVaR(0.9)
    )
    projected, project = jaxph.solve(problem, InteriorPoint()), step._projected
    monkeypatch.setattr(step, "_projected", lambda *given: project(*given[:-1], allowed=0.0))
    plain = jaxph.solve(problem, InteriorPoint())
    assert [float(projected.value), float(plain.value)] == pytest.approx([optimum] * 2, rel=1e-9)
    assert projected.iterations < plain.iterations


@pytest.mark.parametrize("top", [50, 10**6, 2**62])
def test_distinct_keys_are_those_of_numpy(top):
    keys = np.tile(np.random.default_rng(0).integers(top, size=300), 2)
    np.testing.assert_equal(distinct(keys), np.unique(keys, return_inverse=True))


def test_blas_gets_its_threads_back():
    before, during = threadpool_info(), []
    jaxph.solve(mixed_bounds(0)[0], InteriorPoint(), callback=lambda _: during.append(threadpool_info()))
    assert during and all(info == before for info in (*during, threadpool_info()))


def test_the_derivatives_of_many_atoms_keep_their_places():
    size = 50_000  # whose square is beyond int32
    places = np.arange(size, dtype=np.int32)
    chain = Chain(size, [SQUARE], [[Pattern(places, places, (size, size))]], 10**7)
    np.testing.assert_array_equal(chain.hessian.rows, places)
    np.testing.assert_array_equal(chain.hessian.columns, places)


def test_hinges_on_one_argument_leave_a_convex_piece_convex():
    def cost(x, target):
        bowl = (x[0] - target) ** 2
        return jnp.maximum(x[1] + bowl, bowl - x[1]) + jnp.maximum(x[1], -x[1]) + x[1]

    problem = Problem(cost=cost, variables=Variable(2), scenarios=[1.0, 3.0])
    assert pose(trace_problem(problem)).standard.is_plainly_convex
    assert float(jaxph.solve(problem, InteriorPoint()).value) == pytest.approx(1, rel=1e-6)
