"""The master problem: the first stage's linear program, with one more column for the risk of the recourse."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxph._integer import highs
from jaxph._integer.program import Program

_SPARE = 30  # cuts, beyond two for each column, from which on the slack ones are dropped
_SLACK, _ROUNDING = 1e-6, 1e-10


class Optimum(NamedTuple):
    """Until there is an optimality cut, `value` and `risk` are `-inf`."""

    value: float
    x: np.ndarray
    risk: float
    reduced_costs: np.ndarray


class Master:
    def __init__(self, first: Program) -> None:
        self._highs = highs.load(first._replace(integer=0 * first.integer), presolve="off")
        self._size, self._kept, self._has_risk = len(first.cost), first.matrix.shape[0], False
        self._highs.addCol(1.0, 0.0, 0.0, 0, [], [])
        self._columns, self._sides = np.arange(self._size + 1, dtype=np.int32), list[float]()
        self._lower, self._upper = first.lower, first.upper
        self._nonzeros, self.solves, self.numbers_read = first.matrix.nnz, 0, 0

    def restrict(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(self._size, self._columns[:-1], lower, upper)
        self._lower, self._upper = lower, upper

    def add(self, cut: np.ndarray, of_risk: bool) -> None:
        """`cut <= risk`, or else `cut <= 0`."""
        if of_risk and not self._has_risk:
            self._has_risk = True
            self._highs.changeColBounds(self._size, -np.inf, np.inf)
        row = np.append(cut[:-1], -1.0 * of_risk)
        if self._highs.addRow(-np.inf, -cut[-1], len(row), self._columns, row).name == "kError":
            raise highs.UndecidedError
        self._sides.append(-cut[-1])

    def solve(self) -> Optimum | str:
        """Gives the optimum, or HiGHS's status if there is none."""
        self.solves += 1
        self.numbers_read += self._nonzeros + self._size * len(self._sides)
        if (status := highs.solve_lp(self._highs)) != highs.OPTIMAL:
            return status
        solution = self._highs.getSolution()
        z, reduced = np.array(solution.col_value), np.array(solution.col_dual[:-1])
        x = np.minimum(np.maximum(z[:-1], self._lower), self._upper)
        if not self._has_risk:
            return Optimum(-np.inf, x, -np.inf, 0 * reduced)
        # A reduced cost of the wrong sign is within HiGHS's tolerance, but may gain much over a long way.
        value, counts = self._highs.getObjectiveValue(), abs(reduced) > _ROUNDING
        gain = reduced[counts] @ (x - np.where(reduced > 0, self._lower, self._upper))[counts]
        if gain > _SLACK * (1 + abs(value)):
            raise highs.UndecidedError
        return Optimum(value, x, z[-1], reduced)

    def drop_slack_cuts(self, for_good: bool = False) -> None:
        """At the last optimum, if there are many. With `for_good`, the others will never be dropped."""
        if len(self._sides) > 2 * self._size + _SPARE or for_good:
            sides = np.array(self._sides)
            is_slack = sides - self._highs.getSolution().row_value[self._kept :] > _SLACK * (1 + abs(sides))
            self._highs.deleteRows(int(is_slack.sum()), self._kept + np.flatnonzero(is_slack))
            self._sides = sides[~is_slack].tolist()
        if for_good:
            self._nonzeros += self._size * len(self._sides)
            self._kept, self._sides = self._kept + len(self._sides), []
