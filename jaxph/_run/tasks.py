"""What a traced solve asks of the interior-point method. Each task is one call, to the host if it can be."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from jaxph._base.arrays import select, xp
from jaxph._base.batch import Batch, members_of, rows_of
from jaxph._form.scaling import Scales
from jaxph._interior.batches import member, run_batch
from jaxph._interior.implicit import solve_newton
from jaxph._interior.method import Method
from jaxph._interior.residuals import Errors, Point
from jaxph._kkt.system import System
from jaxph._run.posing import Outcome, Posed, from_scaled, outcome_of, scaled, to_scaled
from jaxph._tracing.host import host_call


class Tasks:
    """All points are in the units of the standard form. Nothing here has a derivative."""

    def __init__(self, posed: Posed, warm: bool) -> None:
        standard = posed.standard
        if standard.is_quadratic and not warm:  # the start is not read, and need not be worked out
            standard = standard.with_data((*standard.data[:-1], np.zeros(standard.shape[1])))
        self._data, self._together, self._warm = standard.data, posed.structure.together, warm
        self._worker = _Worker(posed)
        (count, size), number = posed.standard.shape, np.float64(0)
        self._point = Point(np.empty(size), np.empty(count), np.empty(count))
        scales = Scales(np.empty(size), np.empty(count), number)
        errors, whole = Errors(*[number] * len(Errors._fields)), np.int64(0)
        self._outcome = Outcome(
            self._point,
            np.empty(count, bool),
            errors,
            (number, np.empty(count)),
            whole,
            number,
            whole,
            scales,
        )

    def solve(self, most: Any) -> Outcome:
        task = functools.partial(self._worker.solve, self._warm)
        return host_call(task, self._outcome, self._data, most, together=self._together)

    def central_point(self, scales: Scales, gap: Any) -> Point:
        """Where the slacks times the multipliers add up to `gap`. No step is taken if that is NaN."""
        task = self._worker.central_point
        return host_call(task, self._point, self._data, scales, gap, together=self._together)

    def solve_newton(self, scales: Scales, point: Point, active: Any, trusted: Any, rhs: Any) -> Any:
        """As `implicit.solve_newton`."""
        args = (self._data, scales, point, active, trusted, rhs)
        return host_call(self._worker.solve_newton, rhs, *args, together=self._together)


class _Worker:
    """It outlives the trace, and so holds the structure alone."""

    def __init__(self, posed: Posed) -> None:
        self._blank, self._structure = posed.standard.blank(), posed.structure

    def solve(self, warm: bool, data: Any, most: Any) -> Outcome:
        problem, scales = scaled(self._blank.with_data(data))
        method = self._method(problem)
        if not members_of(most):
            return outcome_of(
                problem, method.run(method.begin(method.guess() if warm else None), most), scales
            )

        def alone(k: int) -> Method:
            return self._method(problem.with_data(member(problem.data, k)))

        state, finished = run_batch(method, alone, warm, most)
        outcome = outcome_of(problem, state, scales)
        for k, last in finished.items():
            is_member = Batch.of(np.arange(most.members) == k)
            outcome = select(is_member, outcome_of(alone(k).problem, last, member(scales, k)), outcome)
        return outcome

    def central_point(self, data: Any, scales: Scales, gap: Any) -> Point:
        method = self._method(self._blank.with_data(data).scaled(*scales))
        return from_scaled(method.central_point(gap * scales.objective), scales)

    def solve_newton(
        self, data: Any, scales: Scales, point: Point, active: Any, trusted: Any, rhs: Any
    ) -> Any:
        problem = self._blank.with_data(data).scaled(*scales)
        units = xp.concatenate([scales.columns * scales.objective, scales.rows])
        system, given = (
            System(problem, self._structure),
            (to_scaled(point, scales), active, trusted, units * rhs),
        )
        solution, is_met = solve_newton(problem, system, *given)
        count = max(members_of(rhs), 1)
        for k in np.flatnonzero(~rows_of(is_met, count)).tolist() if system.has_blind_order else ():
            alone = problem.with_data(member(problem.data, k))
            if (by_level := System(alone, self._structure)).order_by_weight():
                is_member = Batch.of(np.arange(count) == k) if count > 1 else True
                second, is_better = solve_newton(alone, by_level, *member(given, k))
                # A singular system meets neither, and the first has the more regularisation to steady it.
                if is_better or np.isnan(member(solution, k)).any():
                    solution = select(is_member, second, solution)
        return solution * units / scales.objective

    def _method(self, problem: Any) -> Method:
        return Method(problem, System(problem, self._structure))
