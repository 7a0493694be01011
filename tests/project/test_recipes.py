"""The code in docs/recipes.md finds the optima of the models that its text describes."""

import itertools
import re
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"


@pytest.fixture(scope="module")
def page():
    """The names that the page's code defines. Any status but OPTIMAL warns, and a warning fails."""
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE))
    names = {"__name__": "page"}
    exec(compile(code, str(PAGE), "exec"), names)
    return SimpleNamespace(**names)


def minimum(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


def tail_mean(losses):
    """The mean of the worst 5% of equally likely losses."""
    count = losses.size // 20
    return cp.sum_largest(losses, count) / count


def by_history(outcomes, stages):
    """Every path of outcomes, and a variable for each history that one of the first `stages` can see."""
    paths = list(itertools.product(*outcomes))
    return paths, {path[:t]: cp.Variable(nonneg=True) for path in paths for t in range(stages)}


def test_a_cvar_limit_meets_the_chance_constraint_conservatively(page):
    weights = cp.Variable(4, nonneg=True)
    losses = -page.returns @ weights
    best = minimum(cp.mean(losses), [cp.sum(weights) == 1, tail_mean(losses) <= 0.06])
    assert_allclose(page.chance.value, best, rtol=1e-6)
    assert_allclose(page.chance.x, weights.value, atol=1e-5)
    bolder = 0.9 * page.chance.x + 0.1 * np.eye(4)[3]
    assert np.mean(-page.returns @ page.chance.x > 0.06) <= np.mean(-page.returns @ bolder > 0.06) <= 0.05
    assert np.mean(-page.returns @ bolder) < best


def test_one_solve_finds_the_best_ratio_of_mean_to_cvar(page):
    """With no change of variables: the best ratio is the r at which min(r * CVaR - mean) is zero."""
    weights = cp.Variable(4, nonneg=True)
    mean, cvar = cp.mean(page.returns @ weights), tail_mean(-page.returns @ weights)
    best = brentq(lambda r: minimum(r * cvar - mean, [cp.sum(weights) == 1]), 0, 10, xtol=1e-8)
    assert_allclose(page.best_ratio, best, rtol=1e-5)
    weights.value = np.asarray(page.best_weights)
    assert_allclose([weights.value.sum(), mean.value / cvar.value], [1, best], rtol=1e-5)


def test_tracking_error_is_at_its_limit(page):
    weights = cp.Variable(4, nonneg=True)
    error = cp.norm(page.returns @ (weights - 0.25)) / np.sqrt(len(page.returns))
    best = minimum(-cp.mean(page.returns @ weights), [cp.sum(weights) == 1, error <= 0.01])
    assert_allclose(page.tracking.value, best, rtol=1e-6)
    weights.value = np.asarray(page.tracking.x)
    assert_allclose(error.value, 0.01, rtol=1e-6)


def test_an_order_arrives_two_stages_later(page):
    paths, orders = by_history([[2, 6]] * 4, stages=5)
    total = 0
    for path, t in itertools.product(paths, range(5)):
        stock = 5 + sum(orders[path[:placed]] for placed in range(t - 1)) - sum(path[:t])
        total += orders[path[:t]] + 0.5 * cp.pos(stock) + 4 * cp.neg(stock)
    assert_allclose(page.lead_time.value, minimum(total / len(paths), []), rtol=1e-6)


def test_a_cyclic_store_ends_at_the_level_that_it_chose(page):
    paths, levels = by_history([[25, 35], [10, 20], [30, 40]], stages=3)
    total = 0
    for path in paths:
        cycle = [levels[path[: t % 3]] for t in range(4)]
        for price, (before, after) in zip(path, itertools.pairwise(cycle), strict=True):
            total += price * (after - before) + cp.square(after - before)
    best = minimum(total / len(paths), [level <= 10 for level in levels.values()])
    assert_allclose(page.cyclic.value, best, rtol=1e-6)
    assert_allclose(page.cyclic.x[:, 0], page.cyclic.x[:, -1], atol=1e-6)
    assert 1 < page.cyclic.x[0, 0] < 9  # neither bound would do as a fixed level


def test_the_baker_does_not_see_the_demand(page):
    """Each of four days is a newsvendor, who bakes the 3/5 quantile of a demand of 2 or 6."""
    assert_allclose(page.decide_first.x, np.tile([6, 6, 6, 6, 0], (16, 1)), atol=1e-6)
    assert_allclose(page.decide_first.value, 4 * (2 * 6 - 5 * (2 + 6) / 2), rtol=1e-6)
