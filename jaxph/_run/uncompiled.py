"""The interior-point method in a plain call. It runs on NumPy, so nothing is compiled."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxph._base.struct import float_dtype, in_working_precision
from jaxph._interior.method import Method, Phase, State
from jaxph._interior.residuals import Point
from jaxph._kkt.system import System
from jaxph._run.judging import judge
from jaxph._run.monitor import Progress
from jaxph._run.posing import Outcome, Posed, from_scaled, outcome_of, scaled, to_scaled
from jaxph._statement.solution import deferring
from jaxph._statement.status import Cause

_RESUME = tuple(f"interior/{name}" for name in Point._fields)


class Uncompiled:
    """One solve, as the monitor drives it. Each step is a check."""

    def __init__(
        self, posed: Posed, tol: Any, max_iterations: int, sign: int, resume: dict[str, Any] | None
    ) -> None:
        """`resume` is what a warm start has kept, or `None` for a cold one."""
        self._posed, self._tol, self._most, self._sign = posed, float(tol), max_iterations, sign
        problem, self._scales = scaled(posed.standard)
        self._method = Method(problem, System(problem, posed.analysis))
        point = self._resumed(resume or {})
        self._state = self._method.begin(resume is not None and point is None, point)
        self._stopped: int | None = None

    def _resumed(self, kept: dict[str, Any]) -> Point | None:
        count, size = self._posed.standard.shape
        point = Point(*(np.asarray(kept.get(name, ()), np.float64) for name in _RESUME))
        if [own.shape for own in point] != [(size,), (count,), (count,)]:
            return None
        inside = np.all(
            (point.z > 0)[self._posed.standard.equalities :]
            & (point.s > 0)[self._posed.standard.equalities :]
        )
        return (
            to_scaled(point, self._scales)
            if inside and np.isfinite(self._posed.standard.evaluate(point.x)[0])
            else None
        )

    @property
    def cause(self) -> int:
        if self._state.phase == Phase.ENDED:
            return Cause.SOLVED
        if self._stopped is not None:
            return self._stopped
        return (
            Cause.RUNNING if self._state.due or self._state.iterations < self._most else Cause.ITERATION_LIMIT
        )

    def advance(self, checks: int) -> None:
        state: State = self._state
        self._state = self._method.run(state, min(state.iterations + (not state.due), self._most))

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
        found = outcome_of(self._state, self._scales)
        return found if self._state.phase == Phase.ENDED else found._replace(cause=np.int64(self.cause))

    def report(self) -> dict[str, Any]:
        verdict, _, fields = judge(self._posed, self.outcome(), self._tol, float_dtype())
        if verdict["_cause"] in (Cause.NOT_FINITE, Cause.NOT_CONVEX):
            # At a domain's edge or a huge penalty, rounding may put the polished point on the wrong side.
            inner = outcome_of(self._state._replace(best=self._state.now), self._scales)
            second = judge(self._posed, inner, self._tol, float_dtype())
            if second[0]["_cause"] == Cause.SOLVED or verdict["_cause"] == Cause.NOT_FINITE:
                verdict, _, fields = second
        fields |= verdict
        fields |= {name: self._sign * fields[name] for name in ("value", "costs", "bound")}
        unfinished = self._state.phase in (Phase.ROUGH, Phase.FINE)
        fields["_resume"] = (
            dict(zip(_RESUME, from_scaled(self._state.now.point, self._scales), strict=True))
            if unfinished
            else {}
        )
        prices = deferring(_on_device, fields.pop("w"))
        return _on_device(fields) | {"w": prices}


def _on_device(tree: Any) -> Any:
    return jax.device_put(in_working_precision(tree))
