"""Trees from Markov chains and from paths in mixed units, and the table of their nodes."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxph
from jaxph import Problem, Variable, sets, trees

CHAIN = np.array([[0.5, 0.5, 0], [0.1, 0.6, 0.3], [0, 0, 1]])


@pytest.mark.parametrize("transitions", [CHAIN, [CHAIN, np.eye(3)[[1, 2, 0]], CHAIN]], ids=["one", "by step"])
def test_a_chain_has_every_path_of_positive_probability(transitions):
    data = trees.from_markov({"state": [0, 1, 2], "pair": np.eye(3, 2)}, transitions, 3, start=1)
    matrices, expected = np.broadcast_to(transitions, (3, 3, 3)), {}
    for path in itertools.product(range(3), repeat=3):
        if chance := np.prod([own[i, j] for own, i, j in zip(matrices, (1, *path), path, strict=False)]):
            expected[path] = chance
    assert list(map(tuple, data.scenarios["state"])) == list(expected)
    np.testing.assert_allclose(data.probabilities, list(expected.values()))
    assert data.scenarios["pair"].shape == (len(expected), 3, 2)
    for t, labels in enumerate(data.tree.nodes.T):
        assert [[a[:t] == b[:t] for a in expected] for b in expected] == np.equal.outer(
            labels, labels
        ).tolist()


def test_an_array_of_integers_can_serve_as_indices():
    found = trees.from_markov({"regime": np.arange(3), "inflow": [1, 2, 3]}, CHAIN, 1, start=0).scenarios
    assert (found["regime"].dtype.kind, found["inflow"].dtype.kind) == ("i", "f")


def test_a_long_chain_with_few_paths():
    assert trees.from_markov([1, 0], [[0.9, 0.1], [0, 1]], 200, start=0).tree.num_scenarios == 201


def sampled():
    rng = np.random.default_rng(0)
    return np.stack([rng.normal(0.06, 0.18, (2000, 2)), rng.normal(3e7, 1e6, (2000, 2))], axis=2)


def spread(data):
    return np.sqrt(
        np.cov(data.scenarios.reshape(len(data.scenarios), -1)[:, 0], aweights=data.probabilities, bias=True)
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda **scale: trees.from_paths(sampled(), [12, 2], **scale),
        lambda **scale: trees.reduce(sampled()[:, 0], 12, **scale),
    ],
    ids=["from_paths", "reduce"],
)
def test_scale_keeps_a_feature_in_small_units(make):
    with pytest.warns(UserWarning, match=r"feature \[0\] has a spread of 0.18.*scale=") as caught:
        unscaled = make()
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(make(scale=1).scenarios, unscaled.scenarios)
    for scale in ("spread", [0.18, 1e6]):
        assert 0.15 < spread(make(scale=scale)) < 0.19


def test_a_feature_that_does_not_vary_needs_no_scale():
    paths = sampled() * [1, 0] + [0, 1e9 / 3]
    np.testing.assert_allclose(
        *(trees.from_paths(paths, [3, 2], scale=s).scenarios for s in (None, "spread"))
    )


def test_a_dict_of_paths_gives_the_tree_of_their_features():
    paths = sampled()
    named = {"a": pd.DataFrame(paths[..., 0]), "b": paths[..., 1:]}
    found = trees.from_paths(named, [3, 2], scale={"a": 0.2, "b": [1e6]})
    expected = trees.from_paths(paths, [3, 2], scale=[0.2, 1e6])
    assert found.tree == expected.tree
    np.testing.assert_allclose(np.dstack([found.scenarios["a"], found.scenarios["b"]]), expected.scenarios)
    kept = trees.reduce(named, 3, scale="spread")
    assert kept.scenarios["a"].index.tolist() == kept.indices.tolist()


BAD = {
    "each row of transitions must sum to 1; got 0.9 at index 1": lambda: trees.from_markov(
        [1, 2], [[1, 0], [0.4, 0.5]], 2, start=0
    ),
    "may be transposed": lambda: trees.from_markov([1, 2], [[0.9, 0.5], [0.1, 0.5]], 2, start=0),
    "non-negative": lambda: trees.from_markov([1, 2], [[2, -1], [0, 1]], 2, start=0),
    "values has 2 states": lambda: trees.from_markov([1, 2], CHAIN, 2, start=0),
    "or 3 of them": lambda: trees.from_markov([1, 2, 3], [CHAIN] * 2, 3, start=0),
    "start must be the index": lambda: trees.from_markov([1, 2, 3], CHAIN, 2, start=3),
    "after 8 steps the chain has 100,000,000": lambda: trees.from_markov(
        range(10), np.full((10, 10), 0.1), 999, start=0
    ),
    "stages must be": lambda: trees.from_markov([1, 2, 3], CHAIN, 0, start=0),
    "agree in their first two axes": lambda: trees.from_paths(
        {"a": np.ones((4, 2)), "b": np.ones((4, 3))}, [2, 2]
    ),
    "scale must be None": lambda: trees.from_paths(sampled(), [2, 2], scale="std"),
    "scale must be positive": lambda: trees.from_paths(sampled(), [2, 2], scale=[1, 0]),
    "an entry for each feature": lambda: trees.from_paths(sampled(), [2, 2], scale=[1, 2, 3]),
    "structured like paths": lambda: trees.from_paths({"a": sampled()}, [2, 2], scale={"b": 1}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def forecasts(nodes):
    """Each decision is the mean of the outcomes below its node."""
    wide = sets.Box(pd.Series({"low": -99.0, "high": -99.0}), 99)
    return Problem(
        cost=lambda x, xi: (
            (x["first"] - xi) ** 2 + ((x["stage"] - xi) ** 2).sum() + ((x["pair"] - xi) ** 2).sum()
        ),
        variables={
            "first": Variable(),
            "stage": Variable(stage=1),
            "pair": Variable(2, stage=1, domain=wide),
        },
        scenarios=[1.0, 8.0, 4.0],
        probabilities=[0.4, 0.4, 0.2],
        tree=jaxph.ScenarioTree(nodes),
    )


def test_the_table_by_node_has_the_users_labels(tmp_path):
    jaxph.save(tmp_path / "plan", jaxph.solve(forecasts([[0, 7, 1], [0, 3, 5], [0, 7, 2]])))
    frame = jaxph.load(tmp_path / "plan").to_frame(by="node")
    assert list(frame) == [
        "stage",
        "label",
        "parent",
        "probability",
        "first",
        "pair[low]",
        "pair[high]",
        "x.stage",
    ]
    assert frame["parent"].dropna().to_dict() == {7: 0, 3: 0, 1: 7, 2: 7, 5: 3}
    np.testing.assert_allclose(frame.loc[7], [1, 7, 0, 0.6, np.nan, 2, 2, 2], atol=1e-6)
    assert frame.loc[0, "first"] == pytest.approx(4.4)


def test_nodes_are_counted_if_stages_share_labels():
    solution = jaxph.solve(forecasts([[0, 0, 0], [0, 1, 1], [0, 0, 2]]))
    frame = solution.to_frame(by="node")
    assert frame.index.tolist() == list(range(6)) and frame["label"].tolist() == [0, 0, 1, 0, 1, 2]
    np.testing.assert_allclose(frame.groupby("parent")["probability"].sum(), frame["probability"][:3])
    with pytest.raises(ValueError, match="by must be"):
        solution.to_frame(by="stage")
