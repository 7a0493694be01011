"""What a traced solve asks of the interior-point method. Each task is one call, to the host if it can be."""

from __future__ import annotations

import functools
import threading
from typing import Any

import jax
import numpy as np

from jaxph._base.arrays import possibly, select, stop_gradient, xp
from jaxph._base.batch import Batch, members_of, rows_of
from jaxph._form.scaling import Scales
from jaxph._interior.batches import member, run_batch
from jaxph._interior.implicit import solve_newton
from jaxph._interior.method import Method
from jaxph._interior.multipliers import shows_slater_point, with_least_multipliers
from jaxph._interior.posed import Outcome, Posed, from_scaled, outcome_of, scaled, to_scaled
from jaxph._interior.residuals import Errors, Point
from jaxph._kkt.system import System
from jaxph._tracing.host import host_call


class Tasks:
    """All points are in the units of the standard form. Nothing here has a derivative."""

    def __init__(self, posed: Posed, warm: bool) -> None:
        standard = posed.standard
        if standard.is_quadratic and not warm:  # the start is not read, and need not be worked out
            standard = standard.with_data((*standard.data[:-1], np.zeros(standard.shape[1])))
        self._data, self._warm, self._worker = standard.data, warm, _Worker(posed)
        # All tasks share the worker's factorisers and work arrays.
        self._call = functools.partial(host_call, together=posed.structure.together, lock=threading.Lock())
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

    def solve(self, most: Any) -> tuple[Outcome, Any]:
        """The outcome, and whether the last iterate shows that Slater's condition holds."""
        task = functools.partial(self._worker.solve, self._warm)
        return self._call(task, (self._outcome, np.False_), self._data, most)

    def point_for_derivatives(self, scales: Scales, point: Point, wanted: Any) -> Point:
        """With the least multipliers, if those are `wanted`. A program without derivatives makes no call."""
        call = functools.partial(self._call, self._worker.least_multipliers, self._point)

        @jax.custom_jvp
        def chosen(data: Any, scales: Scales, point: Point, wanted: Any) -> Point:
            return point

        chosen.defjvp(lambda primals, tangents: (call(*primals), tangents[2]))
        return stop_gradient(chosen(self._data, scales, point, wanted))

    def central_point(self, scales: Scales, gap: Any) -> Point:
        """Where the slacks times the multipliers add up to `gap`. No step is taken if that is NaN."""
        task = self._worker.central_point
        return self._call(task, self._point, self._data, scales, gap)

    def solve_newton(
        self, scales: Scales, point: Point, trusted: Any, central: bool, transposed: bool, rhs: Any
    ) -> Any:
        """As `implicit.solve_newton`."""
        task = functools.partial(self._worker.solve_newton, transposed=transposed, central=central)
        return self._call(task, rhs, self._data, scales, point, trusted, rhs)


class _Worker:
    """It outlives the trace, and so holds the structure alone."""

    def __init__(self, posed: Posed) -> None:
        self._blank, self._structure = posed.standard.blank(), posed.structure

    def solve(self, warm: bool, data: Any, most: Any) -> tuple[Outcome, Any]:
        with self._structure.threads():
            return self._solve(warm, data, most)

    def _solve(self, warm: bool, data: Any, most: Any) -> tuple[Outcome, Any]:
        problem, scales = scaled(self._blank.with_data(data))
        method = self._method(problem)
        if not members_of(most):
            state = method.run(method.begin(method.guess() if warm else None), most)
            return outcome_of(problem, state, scales), shows_slater_point(problem, state.now)

        def alone(k: int) -> Method:
            return self._method(problem.with_data(member(problem.data, k)))

        state, finished = run_batch(method, alone, warm, most)
        outcome = outcome_of(problem, state, scales)
        for k, last in finished.items():
            is_member = Batch.of(np.arange(most.members) == k)
            outcome = select(is_member, outcome_of(alone(k).problem, last, member(scales, k)), outcome)
        return outcome, shows_slater_point(problem, state.now)

    def least_multipliers(self, data: Any, scales: Scales, point: Point, wanted: Any) -> Point:
        if not possibly(wanted):
            return point
        problem = self._blank.with_data(data).scaled(*scales)
        found = with_least_multipliers(problem, System(problem, self._structure), to_scaled(point, scales))
        return select(wanted, from_scaled(found, scales), point)

    def central_point(self, data: Any, scales: Scales, gap: Any) -> Point:
        method = self._method(self._blank.with_data(data).scaled(*scales))
        return from_scaled(method.central_point(gap * scales.objective), scales)

    def solve_newton(
        self, data: Any, scales: Scales, point: Point, trusted: Any, rhs: Any, **options: Any
    ) -> Any:
        problem = self._blank.with_data(data).scaled(*scales)
        units = xp.concatenate([scales.columns * scales.objective, scales.rows])
        system, given = System(problem, self._structure), (to_scaled(point, scales), trusted, units * rhs)
        solution, count = solve_newton(problem, system, *given, **options), max(members_of(rhs), 1)
        failed = trusted & xp.any(xp.isnan(solution))
        for k in np.flatnonzero(rows_of(failed, count)).tolist() if system.condensed.has_blind_order else ():
            alone = problem.with_data(member(problem.data, k))
            if (by_level := System(alone, self._structure)).condensed.fall_back():
                is_member = Batch.of(np.arange(count) == k) if count > 1 else True
                second = solve_newton(alone, by_level, *member(given, k), **options)
                solution = select(is_member, second, solution)
        return solution * units / scales.objective

    def _method(self, problem: Any) -> Method:
        return Method(problem, System(problem, self._structure))
