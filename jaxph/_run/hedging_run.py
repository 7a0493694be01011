"""A plain call: the same functions as under `jit`, compiled apart so that the host can watch the loop."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxph._base.struct import in_working_precision
from jaxph._hedging.iteration import Advanced, iterate
from jaxph._hedging.loop import advance
from jaxph._hedging.settings import Hedging, Settings
from jaxph._hedging.stages import proceed, stages_for
from jaxph._hedging.start import Setup, begin, prepare, with_scaling
from jaxph._hedging.state import Iterates, Limits, Schedule, State
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._run.monitor import Progress
from jaxph._run.report import report, report_duals, report_prices
from jaxph._run.resume import adopt
from jaxph._statement.solution import Deferred, on_device
from jaxph._statement.status import Cause
from jaxph._tracing.compile import compiled, make_room
from jaxph._tracing.program import Traced
from jaxph.sets import Box

_LONG_REPORT = 250_000  # numbers in `w` and `duals`, from which on they could take longer than the solve
_ON_HOST = 100_000  # numbers in a model, from which on NumPy's overhead is small beside the iterations


class HedgingRun:
    """One solve by progressive hedging, as the monitor drives it."""

    def __init__(self, model: Model, settings: Settings, limits: Limits, warm: dict[str, Any]) -> None:
        self._model, self.limits, size = model, limits, model.size
        self._on_host = _checks_on_host(model, settings)
        if self._on_host:
            setup = compiled(_set_up_unscaled, size)(model, settings)
            scaling = jax.device_put(_on_numpy(lambda h: with_scaling(h).scaling)(setup.hedging))
            setup = setup._replace(hedging=setup.hedging._with(scaling=scaling))
        else:
            setup = _borrowing(compiled(_set_up, size)(model, settings), model)
        self.hedging, start = setup.hedging, adopt(model.outline, setup.cold, warm)
        self._brief = self._on_host or (model.reported >= _LONG_REPORT and settings.mesh is None)
        in_place = settings.variant.reflection is not None
        self._stages = {
            cause: compiled(stage, size, loops=True, in_place=in_place and cause == Cause.RUNNING)
            for cause, stage in stages_for(bool(limits.working_set)).items()
        }
        if self._on_host:
            iterations = partial(_from_host, compiled(iterate, size, loops=True, in_place=True), self.hedging)
            self._stages[Cause.RUNNING] = partial(advance, iterate=iterations)
            self._stages = {cause: _on_numpy(stage) for cause, stage in self._stages.items()}
        self.state: State = self._callable(begin)(setup, start, limits)

    def _callable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _on_numpy(function) if self._on_host else compiled(function, self._model.size)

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
        instance, scaling, best = self.hedging.instance, self.hedging.scaling, self.state.best
        reporting, size = self._callable(_report_briefly if self._brief else report), self._model.reported
        fields = dict(reporting(self.hedging, self.state, self.limits.tol))
        fields = on_device(fields) if self._on_host else fields
        if self._brief:
            fields["w"] = Deferred(lambda: compiled(report_prices, size)(instance, scaling, best))
            fields["duals"] = Deferred(lambda: compiled(report_duals, size)(instance, best.multipliers))
        return fields


def _checks_on_host(model: Model, settings: Settings) -> bool:
    """Whether only the iterations are compiled. The rest would take four times as long to compile."""
    sets = (d.program.result_types() if isinstance(d, Traced) else d for d in model.domains)
    plain = model.risk._tails is not None and all(isinstance(domain, Box) for domain in sets)
    on_cpu = settings.mesh is None and jax.default_backend() == "cpu"
    return settings.variant.linear and plain and on_cpu and model.size >= _ON_HOST


def _on_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU the two libraries share their arrays, so nothing is copied."""

    @np.errstate(all="ignore")
    def call(*args: Any) -> Any:
        return in_working_precision(jax.tree.map(np.asarray, function(*jax.tree.map(np.asarray, args))))

    return call


def _from_host(
    compiled_iterate: Callable[..., Advanced],
    hedging: Hedging,
    _: Hedging,
    iterates: Iterates,
    schedule: Schedule,
) -> Advanced:
    schedule = schedule._replace(count=np.int32(schedule.count))
    return jax.tree.map(np.asarray, compiled_iterate(hedging, *in_working_precision((iterates, schedule))))


def _set_up(model: Model, settings: Settings) -> Setup:
    make_room()  # this runs only while tracing, so once per compilation
    instance = Instance.of(model)
    if not model.outline.coefficients and instance.functions["cost"].large:
        model = model._with(scenarios=())  # the problem has checked its data, which need not be read again
    return _borrowing(prepare(model, settings, instance), None)


def _set_up_unscaled(model: Model, settings: Settings) -> Setup:
    make_room()
    return prepare(model, settings, scaled=False)


def _borrowing(setup: Setup, model: Model | None) -> Setup:
    return setup._replace(hedging=setup.hedging._with(instance=setup.hedging.instance.borrowing(model)))


def _report_briefly(hedging: Hedging, state: State, tol: Any) -> dict[str, Any]:
    return report(hedging, state, tol, brief=True)
