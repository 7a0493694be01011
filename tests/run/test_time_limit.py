"""`time_limit` covers the whole call. The clock here moves only when a test moves it."""

import types

import jax.numpy as jnp
import numpy as np
import pytest
from funds import pension_fund
from reference import HEDGING

import jaxph
from jaxph import InteriorPoint, Problem, Status, Variable, geq, leq, risk, sets
from jaxph._interior.method import Method
from jaxph._interior.numpy_driver import Uncompiled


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


def test_a_round_of_merging_is_cut_short(clock):
    problem = Problem(
        cost=lambda x, r: -r @ x,
        variables=Variable(4, domain=sets.Simplex()),
        scenarios=np.random.default_rng(0).normal(size=(6000, 4)),
        risk=risk.CVaR(0.9),
    )
    first, second = jaxph.solve(problem, history=True).history["iteration"][:2]
    clock.steps = 0
    with pytest.warns(jaxph.SolveWarning, match="time_limit"):
        jaxph.solve(problem, time_limit=(first + 2) / 1000)
    assert clock.steps == first + 2 < second


@pytest.fixture
def reports(clock, monkeypatch):
    """A list that grows with each run of the interior-point method, whose verdict takes a second."""
    reports, report = [], Uncompiled.report

    def timed(self):
        clock.steps += 1000
        reports.append(report(self))
        return reports[-1]

    monkeypatch.setattr(Uncompiled, "report", timed)
    return reports


def test_no_method_takes_over_once_the_time_is_up(reports):
    problem = Problem(
        cost=lambda x, _: -jnp.abs(x - 0.3), variables=Variable(domain=sets.Box(-1, 1)), scenarios=[0.0]
    )
    with pytest.warns(jaxph.SolveWarning, match="time_limit"):
        assert jaxph.solve(problem, time_limit=1).method == jaxph.Method.INTERIOR_POINT


def test_a_solve_is_not_repeated_without_presolve_once_the_time_is_up(reports, monkeypatch):
    monkeypatch.setattr("jaxph._form.reduction._MANY_ENTRIES", 0)
    problem = Problem(
        cost=lambda x, _: x.sum(),
        constraints=lambda x, cap: {"cap": leq(x, cap), "need": geq(x.sum(), 9), "most": leq(x.sum(), 8)},
        variables=Variable(3, domain=sets.NonNegative()),
        scenarios=np.random.default_rng(0).uniform(5, 6, (50, 3)),
    )
    with pytest.warns(jaxph.SolveWarning, match="time_limit"):
        jaxph.solve(problem, InteriorPoint(), time_limit=1)
    assert len(reports) == 1
