"""`time_limit` covers the whole call. The clock here moves only when a test moves it."""

import types

import pytest
from funds import pension_fund
from reference import HEDGING

import jaxph
from jaxph import InteriorPoint, Problem, Status, Variable, geq, risk, sets
from jaxph._interior.method import Method


@pytest.fixture
def clock(monkeypatch):
    """Each step of the interior-point method takes a millisecond, and nothing else any time."""
    clock, step = types.SimpleNamespace(steps=0), Method.step

    def timed(self, state):
        clock.steps += 1
        return step(self, state)

    monkeypatch.setattr(Method, "step", timed)
    clock.monotonic = lambda: clock.steps / 1000
    for module in ("_run.solve", "_run.monitor", "_run.conflicts", "_interior.irreducible"):
        monkeypatch.setattr(f"jaxph.{module}.time", clock)
    return clock


def test_the_search_for_a_conflict_ends_with_the_time(clock):
    fund = pension_fund((3, 3), risk.Expectation(), risk.CVaR(0.9), -5e8)
    with pytest.warns(jaxph.SolveWarning, match="Most at fault: risk constraint 'funding'"):
        solution = jaxph.solve(fund, InteriorPoint(), time_limit=0.06)
    assert solution.status == Status.INFEASIBLE and solution.iterations < clock.steps <= 60


def test_so_it_does_after_progressive_hedging(clock):
    problem = Problem(
        cost=lambda order, demand: order,
        constraints=lambda order, demand: {"cover": geq(order, demand)},
        variables=Variable(domain=sets.Box(0, 10)),
        scenarios=[4.0, 12.0, 7.0],
    )
    with pytest.warns(jaxph.SolveWarning, match="Most at fault"):
        assert jaxph.solve(problem, HEDGING, time_limit=0.002).status == Status.INFEASIBLE
    assert 0 < clock.steps <= 2
