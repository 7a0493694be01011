"""Presolve leaves the optimum as it is, and the way back gives multipliers that prove it."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxph
from jaxph._form import reduction

FIRST, LATER, COUNT = 5, 12, 3
SIZE = FIRST + LATER


@pytest.fixture
def reductions(monkeypatch):
    found, presolve = [], reduction.presolve
    monkeypatch.setattr(reduction, "_MANY_ENTRIES", 0)
    monkeypatch.setattr(reduction, "presolve", lambda *args: found.append(presolve(*args)) or found[-1])
    return found


def random_rows(rng, x, lower, equal):
    """Short rows, multiples of them, and one that only the bounds meet. `x` meets all, by scenario."""
    rows = np.zeros((6, SIZE))
    for row in rows:
        used = rng.choice(np.arange(FIRST * equal, SIZE), rng.choice([1, 2, 2, 2, 4]), replace=False)
        row[used] = rng.choice([-2.0, -1, 0.5, 1, 3], len(used))
        row[rng.integers(FIRST)] += equal and len(used) == 1 and rng.random() < 0.7
    rows = np.vstack([rows, 2 * rows[:2], (x == lower).all(axis=0) * (rng.random(SIZE) < 0.5)])
    room = rng.integers(0, 3, (COUNT, len(rows))) * (np.arange(len(rows)) < 8) * (not equal)
    return rows, x @ rows.T + room


def random_case(seed):
    rng = np.random.default_rng(seed)
    lower, upper = -rng.integers(0, 3, SIZE) * 1.0, rng.integers(3, 6, SIZE) * 1.0
    x = np.where(rng.random(SIZE) < 0.25, lower, rng.integers(0, 4, (COUNT, SIZE)))
    x[:, :FIRST] = x[0, :FIRST]
    (a, b), (g, h) = (random_rows(rng, x, lower, equal) for equal in (True, False))
    return rng.normal(size=SIZE), a, b, g, h, lower, upper


def problem_of(c, a, b, g, h, lower, upper):
    def times(matrix, x):
        return matrix[..., :FIRST] @ x["first"] + matrix[..., FIRST:] @ x["later"]

    return jaxph.Problem(
        cost=lambda x, s: times(c, x),
        constraints=lambda x, s: {"a": jaxph.eq(times(a, x), s[0]), "g": jaxph.leq(times(g, x), s[1])},
        variables={
            "first": jaxph.Variable(FIRST, domain=jaxph.sets.Box(lower[:FIRST], upper[:FIRST])),
            "later": jaxph.Variable(LATER, stage=1, domain=jaxph.sets.Box(lower[FIRST:], upper[FIRST:])),
        },
        scenarios=(b, h),
    )


def extensive(matrix):
    return np.hstack([np.tile(matrix[:, :FIRST], (COUNT, 1)), np.kron(np.eye(COUNT), matrix[:, FIRST:])])


@pytest.mark.parametrize("seed", range(40))
def test_the_solution_and_its_multipliers_come_back(seed, reductions):
    c, a, b, g, h, lower, upper = case = random_case(seed)
    solution = jaxph.solve(problem_of(*case), jaxph.InteriorPoint())
    assert solution.converged and len(reductions) == 1 and reductions[0] is not None
    c, a, g = extensive(c[None]).mean(axis=0), extensive(a), extensive(g)
    lower, upper = (np.append(side[:FIRST], np.tile(side[FIRST:], COUNT)) for side in (lower, upper))
    optimum = linprog(c, g, h.ravel(), a, b.ravel(), np.c_[lower, upper]).fun
    assert solution.value == pytest.approx(optimum, abs=1e-9) and solution.violation < 1e-12
    y, z = (np.ravel(solution.duals[name]) for name in "ag")
    reduced = c + y @ a + z @ g
    dual_value = np.minimum(reduced * lower, reduced * upper).sum() - y @ b.ravel() - z @ h.ravel()
    assert z.min() >= 0 and dual_value == pytest.approx(optimum, abs=1e-8)


def test_a_conflict_is_told_in_the_users_rows(reductions):
    c, a, b, g, h, lower, upper = random_case(0)
    with pytest.warns(jaxph.SolveWarning, match="INFEASIBLE"):
        solution = jaxph.solve(problem_of(c, a, b, g, h - 20, lower, upper))
    assert solution.status == jaxph.Status.INFEASIBLE
