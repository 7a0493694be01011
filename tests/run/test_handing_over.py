"""Progressive hedging that the default chose keeps to a budget of work."""

import importlib

import everyday
import numpy as np
import pytest
from reference import HEDGING, assert_optimal

import jaxph
from jaxph import Method
from jaxph._run import by_interior_point, choice

pytestmark = pytest.mark.hands_over


@pytest.fixture
def wind(monkeypatch):
    """A model that goes to progressive hedging first, with a budget far under what it needs."""
    monkeypatch.setattr(by_interior_point, "is_large", lambda _: True)
    monkeypatch.setattr(choice, "_LEAST_BUDGET", 1)
    monkeypatch.setattr(choice, "_STEPS", 0)
    twins = everyday.wind_bidding(60, np.random.default_rng(0))
    return twins.problem, twins.reference().solve(solver="HIGHS")


def test_it_hands_over_when_the_budget_is_spent(wind):
    solution = jaxph.solve(wind[0])
    assert solution.method == Method.INTERIOR_POINT
    assert_optimal(solution, wind[1])


def test_a_method_that_was_asked_for_has_no_budget(wind):
    solution = jaxph.solve(wind[0], HEDGING)
    assert solution.method == Method.PROGRESSIVE_HEDGING
    assert_optimal(solution, wind[1])


def test_it_goes_on_if_the_other_method_fails(wind, monkeypatch):
    calls = []
    monkeypatch.setattr(
        importlib.import_module("jaxph._run.solve"),
        "if_suitable",
        lambda *_, choosing: calls.append(choosing),
    )
    solution = jaxph.solve(wind[0])
    assert calls == [True, False]
    assert solution.method == Method.PROGRESSIVE_HEDGING
    assert_optimal(solution, wind[1])
