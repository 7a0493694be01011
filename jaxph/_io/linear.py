"""A linear program and its scenarios, stated with the same functions that a user would write."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxph._base.tree import ScenarioTree
from jaxph._io.core import OBJECTIVE, Element, LinearProgram
from jaxph._statement.constraints import eq, geq, leq
from jaxph._statement.labels import Labels
from jaxph._statement.problem import Problem, Variable
from jaxph._tracing.trace import Sealed
from jaxph.sets import Box


class Realisations(NamedTuple):
    values: dict[Element, np.ndarray]  # of each random element, by scenario
    probabilities: np.ndarray
    nodes: np.ndarray


def row_bounds(sense: str, rhs: Any, width: Any) -> dict[str, Any]:
    """The right-hand side of each relation that a row is in. `width` is its range, if it has one."""
    if width is None:
        return {{"E": "equal", "G": "at_least", "L": "at_most"}[sense]: rhs}
    width = {"E": width, "G": np.abs(width), "L": -np.abs(width)}[sense]
    with np.errstate(invalid="ignore"):
        return {"at_least": rhs + np.minimum(width, 0), "at_most": rhs + np.maximum(width, 0)}


class Builder:
    """`stages` has each column's."""

    def __init__(self, core: LinearProgram, stages: np.ndarray, scenarios: Realisations) -> None:
        self.core, self.scenarios = core, scenarios
        self.data: dict[str, np.ndarray] = {}
        used = np.unique(stages)
        self.columns = {int(t): np.flatnonzero(stages == t).tolist() for t in used}
        self.labels: dict[str, tuple[str, ...]] = {}

    def value(self, element: Element) -> Any:
        """A number, or one for each scenario."""
        random = self.scenarios.values.get(element)
        return self.core.value(element) if random is None else random

    def vector(self, name: str, entries: list[Any]) -> Callable[[Any], Any]:
        """A function of `xi` that gives `entries`, of which only the random ones are stored per scenario."""
        random = np.array([k for k, entry in enumerate(entries) if np.ndim(entry)], int)
        fixed = np.array([0.0 if np.ndim(entry) else entry for entry in entries])
        if not len(random):
            return lambda xi: fixed
        self.data[name] = np.stack([entries[k] for k in random], axis=1)
        return lambda xi: jnp.asarray(fixed).at[random].set(xi[name])

    def problem(self) -> Problem:
        variables = {f"stage{t}": self._variable(t) for t in self.columns}
        prices = {
            f"stage{t}": self.vector(
                f"stage{t} cost", [self.value(Element("entry", OBJECTIVE, j)) for j in at]
            )
            for t, at in self.columns.items()
        }
        constant = self.vector("objective rhs", [self.value(Element("rhs", OBJECTIVE))])
        sides = self._row_bounds()
        rows = {name: self._rows(name, bounds) for name, bounds in sides.items() if bounds}
        relations, order = {"equal": eq, "at_least": geq, "at_most": leq}, list(variables)

        def cost(x: Any, xi: Any) -> Any:
            return sum(price(xi) @ x[name] for name, price in prices.items()) - constant(xi)[0]

        def constraints(x: Any, xi: Any) -> Any:
            flat = jnp.concatenate([x[name] for name in order])
            return {name: relations[name](*both_sides(flat, xi)) for name, both_sides in rows.items()}

        problem = Problem(
            cost=Sealed(cost),
            constraints=Sealed(constraints),
            variables=variables,
            scenarios=self.data or np.zeros(len(self.scenarios.nodes)),
            probabilities=self.scenarios.probabilities,
            tree=ScenarioTree(self.scenarios.nodes),
            maximize=self.core.maximize,
        )
        return problem._with(_labels=Labels(entries=self.labels))

    def _variable(self, stage: int) -> Variable:
        name, columns, names = f"stage{stage}", self.columns[stage], list(self.core.columns)
        self.labels[name] = tuple(names[j] for j in columns)
        lower, upper = (
            self.vector(f"{name} {side}", [self.value(Element(side, column=j)) for j in columns])
            for side in ("lower", "upper")
        )
        stated = partial(
            Variable, len(columns), stage=stage, integer=[j in self.core.integers for j in columns]
        )
        if not {f"{name} lower", f"{name} upper"} & self.data.keys() and np.all(lower(None) <= upper(None)):
            return stated(domain=Box(lower(None), upper(None)))
        # As traced values, bounds that cross make the problem infeasible rather than malformed.
        return stated(domain=lambda xi: Box(jnp.copy(lower(xi)), jnp.copy(upper(xi))))

    def _row_bounds(self) -> dict[str, dict[int, Any]]:
        """The right-hand sides of each relation. A ranged row is in two."""
        sides: dict[str, dict[int, Any]] = {"equal": {}, "at_least": {}, "at_most": {}}
        for row, sense in enumerate(self.core.senses):
            ranged = Element("range", row)
            width = (
                self.value(ranged) if ranged in self.core.values or ranged in self.scenarios.values else None
            )
            bounds = row_bounds(sense, self.value(Element("rhs", row)), width)
            for name, bound in bounds.items():
                vacuous = bound == {"at_least": -np.inf, "at_most": np.inf}.get(name)
                if not np.all(np.isfinite(bound) | vacuous):
                    label = next(label for label, number in self.core.rows.items() if number == row)
                    raise ValueError(
                        f"{self.core.path}: row {label!r} has an infinite right-hand side that it cannot meet"
                    )
                if not np.all(vacuous):
                    sides[name][row] = bound
        return sides

    def _rows(self, name: str, bounds: dict[int, Any]) -> Callable[[Any, Any], tuple[Any, Any]]:
        names = [label for label, number in self.core.rows.items() if number >= 0]
        self.labels[name] = tuple(names[row] for row in bounds)
        place = {row: k for k, row in enumerate(bounds)}
        position = np.argsort(np.concatenate(list(self.columns.values())))
        every = {**self.core.values, **self.scenarios.values}
        entries = [element for element in every if element.kind == "entry" and element.row in place]
        rows = np.array([place[element.row] for element in entries], int)
        columns = position[np.array([element.column for element in entries], int)]
        coefficients = self.vector(f"{name} entries", [self.value(element) for element in entries])
        rhs, count = self.vector(f"{name} rhs", list(bounds.values())), len(bounds)
        return lambda x, xi: (jnp.zeros(count).at[rows].add(coefficients(xi) * x[columns]), rhs(xi))
