"""On a large tree, a plain problem's rows are held once per node."""

import jax
import numpy as np
import pytest
from reference import assert_optimal
from staged import reservoir, warehouse

import jaxph
from jaxph import ScenarioTree, risk, trees
from jaxph._model import model

MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.6)


def test_the_rows_grow_with_the_nodes():
    problem = reservoir(*[2] * 11).case().problem()
    pattern = model.build_model(problem, whole=True).outline.pattern
    held = sum(len(rows) * pattern.width(group, 2048) for group, rows in pattern.groups.items())
    assert 2 * 4095 <= held <= 1.2 * 2 * 4095


def shuffled(case):
    order = np.random.default_rng(0).permutation(case.data.tree.num_scenarios)[2:]
    scenarios, probabilities, tree = case.data
    chances = probabilities[order] / probabilities[order].sum()
    return case.replace(data=trees.TreeData(scenarios[order], chances, ScenarioTree(tree.nodes[order])))


CASES = {
    "linearised": shuffled(reservoir(2, 3, 3)).replace(risk=MIX),
    "interior": shuffled(reservoir(4, 4, 3, 3)).replace(risk=risk.Nested(MIX)),
    "kinked": warehouse(2, 3, 2).replace(risk=MIX),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_answers_are_the_same(name, monkeypatch):
    monkeypatch.setattr(model, "_MANY_COPIES", 1)
    case = CASES[name].case()
    solution, expected = jaxph.solve(case.problem(), tol=1e-8), case.reference()
    assert_optimal(solution, expected.value)
    for row in expected.duals.keys() & {"water0", "water1", "demand2"}:
        assert solution.duals[row].shape == expected.duals[row].shape
        np.testing.assert_allclose(solution.duals[row].sum(), expected.duals[row].sum(), atol=1e-3)
    for w in solution.w.values():
        np.testing.assert_allclose(case.probabilities @ w, 0, atol=1e-8)


@pytest.mark.slow
def test_so_are_the_gradients(monkeypatch):
    monkeypatch.setattr(model, "_MANY_COPIES", 1)
    case = reservoir(2, 3, 2)
    found = jax.grad(lambda s: jaxph.solve(case.replace(initial_state=s).case().problem()).value)(5.0)
    above, below = (case.replace(initial_state=5 + d).optimum() for d in (1e-4, -1e-4))
    np.testing.assert_allclose(found, (above - below) / 2e-4, rtol=1e-3)
