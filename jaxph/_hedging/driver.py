"""A plain call: the same functions as under `jit`, compiled apart so that the host can watch the loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxph._hedging.fields import report, report_duals, report_prices
from jaxph._hedging.settings import Hedging, Settings
from jaxph._hedging.stages import proceed, stages_for
from jaxph._hedging.start import Setup, begin, prepare
from jaxph._hedging.state import Limits, State
from jaxph._hedging.warm_start import adopt
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._statement.progress import Progress
from jaxph._statement.solution import Deferred
from jaxph._statement.status import Cause
from jaxph._tracing.compile import compiled, make_room

_LONG_REPORT = 250_000  # numbers in `w` and `duals`, from which on they could take longer than the solve


class HedgingRun:
    """One solve by progressive hedging, as the monitor drives it."""

    def __init__(self, model: Model, settings: Settings, limits: Limits, warm: dict[str, Any]) -> None:
        self._model, self.limits = model, limits
        setup = self._set_up(settings)
        self.hedging, start = setup.hedging, adopt(model.outline, setup.cold, warm)
        self._stages = {
            cause: self._stage(cause, stage) for cause, stage in stages_for(bool(limits.working_set)).items()
        }
        self.state: State = self._callable(begin)(setup, start, limits)

    def _set_up(self, settings: Settings) -> Setup:
        return _borrowing(self._callable(_set_up)(self._model, settings), self._model)

    def _stage(self, cause: Cause, stage: Callable[..., State]) -> Callable[..., State]:
        in_place = cause == Cause.RUNNING and self.hedging.variant.reflection is not None
        return compiled(stage, self._model.size, loops=True, in_place=in_place)

    def _callable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return compiled(function, self._model.size)

    @property
    def cause(self) -> int:
        return int(self.state.cause)

    def stop(self, cause: int) -> None:
        placed = self.state.cause.sharding if getattr(self.state.cause, "committed", False) else None
        self.state = self.state._replace(cause=jax.device_put(np.int32(cause), placed))

    def progress(self, seconds: float) -> Progress:
        latest, sign = jax.device_get(self.state.latest), -1 if self._model.outline.maximize else 1
        numbers = (
            sign * latest.value,
            sign * latest.bound,
            latest.gap(),
            latest.primal_residual,
            latest.dual_residual,
        )
        return Progress(int(self.state.iterations), seconds, *map(float, numbers))

    def advance(self, checks: int) -> None:
        """Go on to a verdict, or for this many checks. The rounds on a working set count as one."""
        limits = self.limits._replace(checks=np.int32(int(self.state.checks) + checks))
        self.state = proceed(self._stages, self.hedging, self.state, limits)

    def report(self) -> dict[str, Any]:
        if self._model.reported >= _LONG_REPORT and self.hedging.settings.mesh is None:
            return self._brief_report()
        return dict(self._callable(report)(self.hedging, self.state, self.limits.tol))

    def _brief_report(self) -> dict[str, Any]:
        """With `w` and `duals` left until they are read."""
        instance, scaling, best, size = (
            self.hedging.instance,
            self.hedging.scaling,
            self.state.best,
            self._model.reported,
        )
        return self._callable(_report_briefly)(self.hedging, self.state, self.limits.tol) | {
            "w": Deferred(lambda: compiled(report_prices, size)(instance, scaling, best)),
            "duals": Deferred(lambda: compiled(report_duals, size)(instance, best.multipliers)),
        }


def _set_up(model: Model, settings: Settings) -> Setup:
    make_room()  # this runs only while tracing, so once per compilation
    instance = Instance.of(model)
    if not model.outline.coefficients and instance.functions["cost"].large:
        model = model._with(scenarios=())  # the problem has checked its data, which need not be read again
    return _borrowing(prepare(model, settings, instance), None)


def _borrowing(setup: Setup, model: Model | None) -> Setup:
    return setup._replace(hedging=setup.hedging._with(instance=setup.hedging.instance.borrowing(model)))


def _report_briefly(hedging: Hedging, state: State, tol: Any) -> dict[str, Any]:
    return report(hedging, state, tol, brief=True)
