"""Staged models written once for both jaxph and cvxpy, as in `reference.py`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from reference import JAX, Case

import jaxph
from jaxph import Variable, risk, sets, trees


@dataclasses.dataclass
class StagedCase:
    """`stage(x, state, xi, t, ops)` gives a cost, a state and constraints."""

    stage: Callable
    variables: dict
    initial_state: Any
    data: trees.TreeData
    first_outcome: Any = 0.0
    terminal: Callable | None = None
    risk: Any = dataclasses.field(default_factory=risk.Expectation)

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def problem(self, **options):
        return jaxph.multistage(
            lambda x, state, xi, t: jaxph.Stage(*self.stage(x, state, xi, t, JAX)),
            variables=self.variables,
            initial_state=self.initial_state,
            first_outcome=self.first_outcome,
            terminal=self.terminal and (lambda state: self.terminal(state, JAX)),
            risk=self.risk,
            **self.data._asdict(),
            **options,
        )

    def case(self, start=0):
        """With variables for each stage, made by a Python loop that knows nothing of `multistage`."""
        stages = range(self.data.tree.num_stages)

        def seen(xi, t):
            return xi[t - 1] if t else self.first_outcome

        def walk(x, xi, ops):
            total, state, rows = 0, self.initial_state, {}
            for t in stages:
                now = {name: x[f"{name}{t}"] for name in self.variables}
                cost, state, own = self.stage(now, state, seen(xi, t), start + t, ops)
                total, rows = total + cost, rows | {f"{name}{t}": row for name, row in (own or {}).items()}
            return total + (self.terminal(state, ops) if self.terminal else 0), rows

        def domain(own, t):
            return (lambda xi: own(seen(xi, t), start + t)) if callable(own) else own

        return Case(
            cost=lambda *given: walk(*given)[0],
            constraints=lambda *given: walk(*given)[1],
            variables={
                f"{name}{t}": Variable(own.shape, stage=t, domain=domain(own.domain, t))
                for name, own in self.variables.items()
                for t in stages
            },
            risk=self.risk,
            **self.data._asdict(),
        )

    def optimum(self):
        return self.case().reference().value


def outcomes(*counts, low=2, high=9):
    rng = np.random.default_rng(0)
    return trees.from_outcomes(
        [rng.uniform(low, high, count) for count in counts], [rng.dirichlet([5] * count) for count in counts]
    )


def reservoir(*counts):
    """Linear, with a state that is a decision, and bounds that depend on the stage."""

    def stage(x, stored, inflow, t, ops):
        rows = {
            "water": ops.leq(x["stored"] + x["release"], stored + inflow),
            "demand": ops.eq(x["release"] + ops.sum(x["thermal"]), 8 + 2 * (t % 2)),
        }
        return 0.9**t * (np.array([1.0, 6.0]) @ x["thermal"]), x["stored"], rows

    variables = {
        "stored": Variable(domain=sets.Box(0, 7)),
        "release": Variable(domain=sets.Box(0, 8)),
        "thermal": Variable(2, domain=lambda inflow, t: sets.Box(0, np.array([2.0, 20.0]) + 0.1 * t)),
    }
    return StagedCase(stage, variables, 5.0, outcomes(*counts), 1.3, lambda stored, ops: -0.5 * stored)


def warehouse(*counts, curved=0.0):
    """Kinked, with a state that builds on itself, one that is the last decision, and one that just drifts."""

    def stage(x, state, demand, t, ops):
        price = 0.5 * state["price"] + 0.3 * demand
        stock = state["stock"] + x["order"] - demand
        cost = price * x["order"] + 0.4 * ops.relu(stock) + 6 * ops.relu(-stock)
        change = x["order"] - state["last"]
        cost += curved * change**2 if curved else 0.3 * ops.abs(change)
        return cost, {"stock": stock, "last": x["order"], "price": price}, None

    first = {"stock": 1, "last": 4.0, "price": 3.0}
    variables = {"order": Variable(domain=sets.Box(0, 8))}
    return StagedCase(
        stage, variables, first, outcomes(*counts), 3.0, lambda s, ops: ops.relu(2 - s["stock"])
    )


def grid(*counts):
    """In raw units: many small plants, and a shortage that is hundreds of times as dear as the cheapest."""
    rng = np.random.default_rng(1)
    prices = np.append(rng.uniform(10, 900, 40), [1100, 2500, 5800])
    limits = np.append(10 ** rng.uniform(0, 3, 40), [2e3, 4e3, 4e4])

    def stage(x, stored, inflow, t, ops):
        rows = {
            "water": ops.eq(x["stored"] + x["release"] + x["spill"], stored + inflow),
            "demand": ops.eq(x["release"] + ops.sum(x["thermal"]), 4.5e4),
        }
        return prices @ x["thermal"] + 1e-3 * x["spill"], x["stored"], rows

    variables = {
        "stored": Variable(domain=sets.Box(0, 2e5)),
        "release": Variable(domain=sets.Box(0, 4.4e4)),
        "spill": Variable(domain=sets.NonNegative()),
        "thermal": Variable(43, domain=sets.Box(0, limits)),
    }
    return StagedCase(stage, variables, 4e4, outcomes(*counts, low=1e4, high=6e4), 4e4)
