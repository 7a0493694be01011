"""The interior-point method in a plain call. It runs on NumPy, so nothing is compiled."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxph._base.process import release_freed_memory
from jaxph._form.scaling import Scales
from jaxph._form.standard import Standard
from jaxph._interior.method import Method, Phase, State
from jaxph._interior.multipliers import with_least_multipliers
from jaxph._interior.posed import Outcome, Posed, from_scaled, outcome_of, scaled, to_scaled
from jaxph._interior.residuals import Point, residuals
from jaxph._interior.verdict import judged
from jaxph._kkt.system import System
from jaxph._statement.progress import Progress
from jaxph._statement.solution import on_device, with_sign
from jaxph._statement.status import Cause
from jaxph._verdict.rule import MET

# The names under which a solution keeps its primal-dual point, for a warm start.
_UNFINISHED, _FINISHED = tuple(f"interior/{name}" for name in Point._fields), Point._fields

_ENOUGH = 1e-6  # an error that the verdict takes
_LONGEST_KEPT = 0.2  # seconds of a step, from which on a problem counts as large
_LONG_STEP = 0.02  # seconds, from which on a second run is not made only to be more exact than that


class _Shifted(NamedTuple):
    """A second run, with the origin at the first one's best point. That helps where large terms cancel."""

    method: Method
    scales: Scales
    origin: np.ndarray
    state: State


class Uncompiled:
    """One solve, as the monitor drives it. Each step is a check."""

    def __init__(
        self, posed: Posed, tol: Any, max_iterations: int, sign: int, resume: dict[str, Any] | None
    ) -> None:
        """`resume` is what a warm start has kept, or `None` for a cold one."""
        self._posed, self._tol, self._most, self._sign = posed, float(tol), max_iterations, sign
        self._method, self._scales = self._method_for(posed.standard)
        self._again: _Shifted | None = None
        self._final: Outcome | None = None
        with posed.structure.threads():
            self._state = self._method.begin() if resume is None else self._warm(resume)
        self._stopped: int | None = None
        self._inside: list[Point] = []  # the first iterate that is within the tolerance

    def _method_for(self, standard: Standard, textbook: bool = False) -> tuple[Method, Scales]:
        problem, scales = scaled(standard)
        enough = min(self._tol, _ENOUGH if self._posed.structure.seconds > _LONG_STEP else MET)
        return Method(problem, System(problem, self._posed.structure), enough, textbook), scales

    def _warm(self, resume: dict[str, Any]) -> State:
        first, unfinished = self._posed.standard.equalities, self._kept(resume, _UNFINISHED)
        if unfinished is not None and np.all(np.minimum(unfinished.z, unfinished.s)[first:] > 0):
            return self._method.begin(resumed=unfinished)
        return self._method.begin(self._kept(resume, _FINISHED) or self._method.guess())

    def _kept(self, resume: dict[str, Any], names: tuple[str, ...]) -> Point | None:
        """The point with these names, if it fits the problem."""
        standard, (count, size) = self._posed.standard, self._posed.standard.shape
        point = Point(*(np.asarray(resume.get(name, ()), np.float64) for name in names))
        fits = [part.shape for part in point] == [(size,), (count,), (count,)]
        return to_scaled(point, self._scales) if fits and np.isfinite(standard.evaluate(point.x)[0]) else None

    @property
    def cause(self) -> int:
        if self._state.phase == Phase.ENDED and self._again is None:
            return Cause.SOLVED
        if self._stopped is not None:
            return self._stopped
        if self._again is not None:
            return Cause.RUNNING
        return (
            Cause.RUNNING if self._state.due or self._state.iterations < self._most else Cause.ITERATION_LIMIT
        )

    def advance(self, checks: int) -> None:
        with self._posed.structure.threads():
            if self._again is None:
                self._advance()
            else:
                self._advance_shifted(self._again)
        if self.cause == Cause.SOLVED:
            self._final = self.outcome()
            del self._method  # whose factors and matrices would add to the memory that the report takes
            release_freed_memory(sum(self._posed.standard.shape))

    def _advance(self) -> None:
        if not self._state.due:
            self._state = self._method.step(self._state)
        if self._state.due:
            release_freed_memory(sum(self._posed.standard.shape))
            self._state = self._method.conclude(self._state)
        state = self._state
        # A large problem keeps no iterate before the one that is polished, to save memory.
        is_cheap = self._posed.structure.seconds < _LONGEST_KEPT or state.phase != Phase.ROUGH
        if not self._inside and is_cheap and state.now.errors.relative() <= self._tol:
            self._inside = [state.now.point]
        if state.phase == Phase.ENDED and not self._method.is_settled(state):
            origin = from_scaled(state.best.point, self._scales).x
            origin[np.concatenate(self._posed.standard.perspectives)] = 0.0
            method, scales = self._method_for(self._posed.standard.shifted(origin), textbook=True)
            self._again = _Shifted(
                method, scales, origin, method.begin()._replace(iterations=state.iterations)
            )

    def _advance_shifted(self, again: _Shifted) -> None:
        """When that run ends, its point is taken if it is better in the problem's own variables."""
        state = again.method.run(again.state, min(again.state.iterations + 1, self._most))
        self._again, self._state = (
            again._replace(state=state),
            self._state._replace(iterations=state.iterations),
        )
        if state.phase == Phase.ENDED or state.iterations >= self._most:
            x, z, s = from_scaled(state.best.point, again.scales)
            found = residuals(self._method.problem, to_scaled(Point(x + again.origin, z, s), self._scales))
            if found.errors.relative() < self._state.best.errors.relative():
                self._state = self._method.rounded(self._state._replace(best=found, active=state.active))
            self._again = None

    def stop(self, cause: int) -> None:
        self._stopped = cause

    def progress(self, seconds: float) -> Progress:
        state, unit = self._state, self._scales.objective
        errors = (state.best if state.phase in (Phase.ENDED, Phase.FEASIBILITY) else state.now).errors
        size = abs(errors.objective) + 1e-300
        bound = errors.bound if errors.dual <= 1e-7 * size else -np.inf
        numbers = (
            self._sign * errors.objective / unit,
            self._sign * bound / unit,
            errors.gap / size,
            errors.primal,
            errors.dual / size,
        )
        return Progress(int(state.iterations), seconds, *map(float, numbers))

    def outcome(self) -> Outcome:
        outcome = self._final or outcome_of(self._method.problem, self._state, self._scales)
        return outcome if self.cause == Cause.SOLVED else outcome._replace(cause=np.int64(self.cause))

    def _other_outcomes(self, cause: int) -> Iterator[Outcome]:
        """Those that may pass where the best point has failed with this `cause`."""
        if cause not in (Cause.PRECISION, Cause.NOT_FINITE, Cause.NOT_CONVEX, Cause.UNCONFIRMED):
            return
        problem, state = self._posed.standard.scaled(*self._scales), self._state
        if cause == Cause.PRECISION:  # multipliers that cancel each other overstate the effect of rounding
            points = [
                with_least_multipliers(problem, System(problem, self._posed.structure), state.best.point)
            ]
        else:  # at a domain's edge or a huge penalty, rounding may put the polished point on the wrong side
            points, state = [state.now.point, *self._inside], state._replace(rounding=0 * state.rounding)
        for point in points:
            yield outcome_of(problem, state._replace(best=residuals(problem, point)), self._scales)

    def report(self) -> dict[str, Any]:
        judge = functools.partial(judged, self._posed, tol=self._tol)
        fields = judge(self.outcome())
        for other in map(judge, self._other_outcomes(fields["_cause"])):
            if other["_cause"] == Cause.SOLVED or fields["_cause"] == Cause.NOT_FINITE:
                fields = other
            if fields["_cause"] == Cause.SOLVED:
                break
        fields = with_sign(fields, self._sign)
        unfinished = self._state.phase in (Phase.ROUGH, Phase.FINE)
        names, last = (_UNFINISHED, self._state.now) if unfinished else (_FINISHED, self._state.best)
        kept = dict(zip(names, from_scaled(last.point, self._scales), strict=True))
        fields["_resume"] = kept if unfinished else {}
        return on_device(fields) | {"_optimum": None if unfinished else kept}
