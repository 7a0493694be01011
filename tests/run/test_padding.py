"""Neighbouring numbers of scenarios share a compilation, and the copies that allow it leave no trace."""

import chex
import jax
import numpy as np
import pytest

import jaxph
from jaxph import examples, risk
from jaxph._run.padding import reusable_count


def farmer(count):
    yields = np.random.default_rng(0).uniform(0.8, 1.2, (count, 3)) * [2.5, 3, 20]
    return examples.farmer().replace(scenarios=yields, risk=0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.8))


def test_sizes_are_few_and_close():
    sizes = {count: reusable_count(farmer(count)) for count in range(1000, 2000, 7)}
    assert len(set(sizes.values())) <= 6 and all(count <= size < 1.2 * count for count, size in sizes.items())


@pytest.mark.slow
def test_a_growing_problem_compiles_once_and_is_solved_as_stated(compilations, monkeypatch):
    jaxph.solve(farmer(65))
    before, problem = len(compilations), farmer(66)
    padded = jaxph.solve(problem, tol=1e-9)
    assert len(compilations) == before and reusable_count(problem) > 67
    assert jaxph.solve(problem, warm_start=padded).iterations <= 40

    monkeypatch.setattr("jaxph._run.padding._FEWEST", 100)
    plain = jaxph.solve(problem, tol=1e-9)
    chex.assert_trees_all_equal_shapes_and_dtypes(padded, plain)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(padded))
    for name in ("value", "costs", "probabilities", "risk_weights", "duals", "x"):
        chex.assert_trees_all_close(getattr(padded, name), getattr(plain, name), rtol=1e-4, atol=1e-4)
    assert padded.risk_weights.sum() == pytest.approx(1)
