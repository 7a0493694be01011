"""A program of two stages, split into its first stage and each scenario's recourse."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxph._integer import highs
from jaxph._integer.highs import UndecidedError
from jaxph._integer.program import Program, Scaled

_BUNDLE = 3000  # nonzeros and columns of the scenarios that share one linear program
_VANISHING = 1e-9  # of the largest entry of a ray
_LINEAR = {"threads": 1, "presolve": "off"}
_INTEGER = {"threads": 1, "mip_rel_gap": 0.0, "mip_heuristic_run_feasibility_jump": False}


class Places(NamedTuple):
    """Where the parts of a split program lie in the form."""

    first_columns: np.ndarray
    first_rows: np.ndarray
    second_columns: np.ndarray
    second_rows: np.ndarray
    cost_rows: np.ndarray


class Split(NamedTuple):
    """Of a form under `WorstCase`, whose last rows are the scenarios' costs less its last column.

    Attributes:
        first: The first stage, with the costs that all scenarios share.
        second: The recourse of one scenario after another, where the first stage is zero.
        technology: What the first stage adds to the rows of `second`.
        shared: The rows of scenarios that hold only the first stage.
        costs: What the first stage adds to each scenario's cost, and last a constant.
        linking: Which columns of the first stage any scenario reads.
    """

    first: Program
    second: Program
    technology: sparse.csr_array
    shared: Program
    costs: sparse.csr_array
    linking: np.ndarray
    places: Places


def split(scaled: Scaled) -> Split:
    form, program = scaled.lowered.form, scaled.program
    count = int(form.levels.counts[1])
    early, late = (np.flatnonzero(form.columns.level[:-1] == level) for level in (0, 1))
    early_rows, late_rows = (np.flatnonzero(form.rows.level[:-count] == level) for level in (0, 1))
    late, of_costs = late.reshape(-1, count).T.ravel(), np.arange(len(form.offset) - count, len(form.offset))
    held = abs(program.matrix) @ (1.0 * (form.columns.level == 1))
    has_recourse = held[late_rows].reshape(-1, count).any(axis=1).repeat(count)
    own, shared = late_rows[has_recourse].reshape(-1, count).T.ravel(), late_rows[~has_recourse]
    factor = scaled.rows[-1] / scaled.unit  # from the units of those rows to the objective's
    costs, sides = factor * program.matrix[of_costs], program.row_upper[of_costs]
    constants = np.where(sides < np.inf, -factor * sides, 0.0)  # infinite where the probability is zero
    rows = program.matrix[own]
    second = Program(
        costs.sum(axis=0)[late],
        rows[:, late],
        *(side[own] for side in (program.row_lower, program.row_upper)),
        *(part[late] for part in (program.lower, program.upper, program.integer)),
    )
    technology, common, costs = rows[:, early], program.part(shared, early), costs[:, early]
    linking = np.isin(
        np.arange(len(early)), np.concatenate([m.indices for m in (technology, common.matrix, costs)])
    )
    costs = sparse.hstack([costs, constants[:, None]], format="csr")
    places = Places(early, early_rows, late, own, of_costs)
    return Split(program.part(early_rows, early), second, technology, common, costs, linking, places)


class Relaxed(NamedTuple):
    """The solutions of the scenarios' linear programs. `y` and `duals` have a row for each."""

    costs: np.ndarray
    y: np.ndarray
    duals: np.ndarray


class Recourse:
    """Solves the scenarios on all cores. Each linear program keeps its basis from one call to the next."""

    def __init__(self, parts: Split, stopping: threading.Event) -> None:
        self._parts, self._stopping, second = parts, stopping, parts.second
        self.count = count = parts.costs.shape[0]
        self._height, self._width = (size // count for size in second.matrix.shape)
        self.is_integer = second.integer[: self._width]
        self.size = second.matrix.nnz + len(second.cost)
        self.workers = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        )
        ends = np.linspace(0, count, min(1 + self.size // _BUNDLE, count) + 1).astype(int).tolist()
        self._bundles = [range(*pair) for pair in itertools.pairwise(ends)]
        self._solvers: list[Any] = [None] * len(self._bundles)
        self._locks = [threading.Lock() for _ in self._bundles]  # after Ctrl-C a call may still be running
        # HiGHS fixes its number of threads for each thread that calls it, so these are new ones.
        self._pool = ThreadPoolExecutor(self.workers)
        entries = parts.technology.tocoo()
        self._entries = (
            entries.row,
            entries.data,
            entries.row // max(self._height, 1) * entries.shape[1] + entries.col,
        )
        self._moving = np.diff(parts.technology.indptr) > 0
        self._direct = parts.costs.toarray()

    def _block(self, scenarios: range) -> tuple[slice, slice]:
        """Their rows and columns."""
        rows, columns = (slice(scenarios.start * n, scenarios.stop * n) for n in (self._height, self._width))
        return rows, columns

    def _program(self, scenarios: range, shift: np.ndarray) -> Program:
        second, (rows, columns) = self._parts.second, self._block(scenarios)
        starts = second.matrix.indptr[rows.start : rows.stop + 1]
        held, shape = slice(starts[0], starts[-1]), (len(starts) - 1, columns.stop - columns.start)
        entries = second.matrix.data[held], second.matrix.indices[held] - columns.start, starts - starts[0]
        sides = (side[rows] - shift[rows] for side in (second.row_lower, second.row_upper))
        by_column = (part[columns] for part in (second.lower, second.upper, second.integer))
        return Program(second.cost[columns], sparse.csr_array(entries, shape), *sides, *by_column)

    def _in_parallel(self, work: Callable[[int], None], count: int) -> list[Any]:
        waiting = iter(range(count))

        def drain() -> None:
            for k in waiting:
                work(k)

        return [self._pool.submit(drain) for _ in range(min(self.workers, count))]

    def relaxed(self, x: np.ndarray, integers: np.ndarray | None = None) -> Relaxed | list[np.ndarray]:
        """Solve the linear programs at `x`, with any `integers` fixed. If some are infeasible, gives cuts.

        A cut `c` is met where `c[:-1] @ x + c[-1] <= 0`.
        """
        second, shift = self._parts.second, self._parts.technology @ x
        low, high = second.row_lower - shift, second.row_upper - shift
        y, duals, cuts = np.zeros(len(second.cost)), np.zeros(len(shift)), {}

        def solver_of(k: int) -> Any:
            if integers is not None or self._solvers[k] is None:
                program = self._program(bundle := self._bundles[k], shift)
                if integers is not None:
                    return highs.load(program.fixed(program.integer, integers[bundle].ravel()), threads=1)
                self._solvers[k] = highs.load(program._replace(integer=0 * program.integer), **_LINEAR)
            return self._solvers[k]

        def work(k: int) -> None:
            with self._locks[k]:
                solver, (rows, columns) = solver_of(k), self._block(self._bundles[k])
                moving = np.flatnonzero(self._moving[rows])
                solver.changeRowsBounds(len(moving), moving, low[rows][moving], high[rows][moving])
                if (status := highs.solve_lp(solver)) == highs.OPTIMAL:
                    solution = solver.getSolution()
                    y[columns], duals[rows] = solution.col_value, solution.row_dual
                elif status == highs.INFEASIBLE and integers is None:
                    cuts[k] = self._feasibility_cut(self._bundles[k], solver.getDualRay()[2], x)
                else:
                    raise UndecidedError

        for future in self._in_parallel(work, len(self._bundles)):
            future.result()
        if cuts:
            return [cuts[k] for k in sorted(cuts)]
        costs = (second.cost * y).reshape(self.count, -1).sum(axis=1) + self._direct @ np.append(x, 1)
        return Relaxed(costs, y.reshape(self.count, -1), duals.reshape(self.count, -1))

    def slopes(self, duals: np.ndarray) -> np.ndarray:
        """A subgradient of each scenario's cost in the first stage."""
        (rows, values, places), size = self._entries, self._direct[:, :-1].size
        return self._direct[:, :-1] - np.bincount(places, values * duals.ravel()[rows], size).reshape(
            self.count, -1
        )

    def _feasibility_cut(self, scenarios: range, ray: np.ndarray, x: np.ndarray) -> np.ndarray:
        """By Farkas' lemma: under these multipliers, the rows ask for more than the bounds allow."""
        program = self._program(scenarios, np.zeros(len(self._moving)))
        sides = np.where(ray > 0, program.row_lower, program.row_upper)
        ray = np.where(np.isfinite(sides) & (abs(ray) > _VANISHING * abs(ray).max(initial=0)), ray, 0.0)
        row_sum = ray @ program.matrix
        row_sum[abs(row_sum) <= _VANISHING * (abs(ray) @ abs(program.matrix))] = 0
        most = row_sum[row_sum != 0] @ np.where(row_sum > 0, program.upper, program.lower)[row_sum != 0]
        slope = -ray @ self._parts.technology[self._block(scenarios)[0]]
        cut = np.append(slope, ray[ray != 0] @ sides[ray != 0] - most) / (abs(slope).max(initial=0) or 1)
        if not cut @ np.append(x, 1) > 2 * highs.FEASIBILITY:
            raise UndecidedError
        return cut

    def fractional(self, y: np.ndarray) -> np.ndarray:
        """Which scenarios' solutions are not whole."""
        return (abs(y - np.round(y))[:, self.is_integer] > highs.INTEGRALITY).any(axis=1)

    def exact(
        self, x: np.ndarray, scenarios: np.ndarray, gap: float
    ) -> Generator[None, None, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For some scenarios: a bound, the cost of a recourse within `gap` of it, and its integers.

        Both costs are infinite where there is no recourse.
        """
        shift, direct = self._parts.technology @ x, self._direct[scenarios] @ np.append(x, 1)
        bounds, costs = np.full((2, len(scenarios)), np.inf)
        integers = np.zeros((len(scenarios), self.is_integer.sum()))

        def work(k: int) -> None:
            if self._stopping.is_set():
                return
            program = self._program(range(scenarios[k], scenarios[k] + 1), shift)
            solver = highs.load(program, mip_abs_gap=gap, **_INTEGER)
            highs.watch(solver, lambda _: self._stopping.is_set())
            solver.run()
            if (status := solver.getModelStatus().name) == highs.OPTIMAL:
                bounds[k], costs[k] = solver.getInfoValue("mip_dual_bound")[1], solver.getObjectiveValue()
                integers[k] = np.round(solver.getSolution().col_value)[self.is_integer]
            elif status not in (highs.INFEASIBLE, "kUnboundedOrInfeasible"):  # the relaxation is bounded
                raise UndecidedError

        yield from highs.waiting(futures := self._in_parallel(work, len(scenarios)))
        for future in futures:
            future.result()
        return bounds + direct, costs + direct, integers
