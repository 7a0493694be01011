"""What a traced solve asks of the interior-point method. Each task is one call, to the host if it can be."""

from __future__ import annotations

import functools
import threading
from typing import Any

import jax
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import possibly, select, stop_gradient, xp
from jaxph._base.batch import Batch, members_of, rows_of
from jaxph._form.scaling import Scales
from jaxph._interior.batches import member, run_batch
from jaxph._interior.implicit import Solve, solve_newton
from jaxph._interior.method import Method
from jaxph._interior.multipliers import shows_slater_point, with_least_multipliers
from jaxph._interior.posed import Outcome, Posed, from_scaled, outcome_of, scaled, to_scaled
from jaxph._interior.residuals import Errors, Point
from jaxph._kkt.system import System
from jaxph._tracing.host import host_call


class Tasks:
    """All points are in the units of the standard form. Nothing here has a derivative.

    The tasks outlive the trace, so this holds the structure alone, and each is given the form's `data`.
    """

    def __init__(self, posed: Posed) -> None:
        self._blank, self._structure = posed.standard.blank(), posed.structure
        # All tasks share the structure's factorisers and work arrays.
        self._call = functools.partial(host_call, together=posed.structure.together, lock=threading.Lock())
        count, size = posed.standard.shape
        self._point = Point(np.empty(size), np.empty(count), np.empty(count))

    def solve(self, data: Any, warm: bool, most: AnyArray) -> tuple[Outcome, AnyArray]:
        """The outcome, and whether the last iterate shows that Slater's condition holds."""

        def task(data: Any, most: AnyArray) -> tuple[Outcome, AnyArray]:
            with self._structure.threads():
                return self._run(data, warm, most)

        (x, z, _), number, whole = self._point, np.float64(0), np.int64(0)
        errors, scales = Errors(*[number] * len(Errors._fields)), Scales(x, z, number)
        like = Outcome(self._point, np.empty(len(z), bool), errors, (number, z), whole, number, whole, scales)
        return self._call(task, (like, np.False_), data, most)

    def _run(self, data: Any, warm: bool, most: AnyArray) -> tuple[Outcome, AnyArray]:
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
            own = outcome_of(problem.with_data(member(problem.data, k)), last, member(scales, k))
            outcome = select(Batch.of(np.arange(most.members) == k), own, outcome)
        return outcome, shows_slater_point(problem, state.now)

    def point_for_derivatives(self, data: Any, scales: Scales, point: Point, wanted: AnyArray) -> Point:
        """With the least multipliers, if those are `wanted`. A program without derivatives makes no call."""

        def task(data: Any, scales: Scales, point: Point, wanted: AnyArray) -> Point:
            if not possibly(wanted):
                return point
            problem = self._blank.with_data(data).scaled(*scales)
            system = System(problem, self._structure)
            found = with_least_multipliers(problem, system, to_scaled(point, scales))
            return select(wanted, from_scaled(found, scales), point)

        chosen = jax.custom_jvp(lambda data, scales, point, wanted: point)
        chosen.defjvp(lambda primals, tangents: (self._call(task, self._point, *primals), tangents[2]))
        return stop_gradient(chosen(data, scales, point, wanted))

    def central_point(self, data: Any, scales: Scales, gap: AnyArray) -> Point:
        """Where the slacks times the multipliers add up to `gap`. No step is taken if that is NaN."""

        def task(data: Any, scales: Scales, gap: AnyArray) -> Point:
            method = self._method(self._blank.with_data(data).scaled(*scales))
            return from_scaled(method.central_point(gap * scales.objective), scales)

        return self._call(task, self._point, data, scales, gap)

    def newton_solver(
        self, data: Any, scales: Scales, point: Point, trusted: AnyArray, central: bool
    ) -> Solve:
        """`implicit.solve_newton` at this point."""

        def solve(transposed: bool, rhs: AnyArray) -> AnyArray:
            task = functools.partial(self._solve_newton, transposed=transposed, central=central)
            return self._call(task, rhs, data, scales, point, trusted, rhs)

        return solve

    def _solve_newton(
        self, data: Any, scales: Scales, point: Point, trusted: AnyArray, rhs: AnyArray, **options: Any
    ) -> AnyArray:
        """A member whose solve fails in QDLDL's order is solved again by level."""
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
