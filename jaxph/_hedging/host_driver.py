"""A plain call on a large linear model. Only the iterations are compiled; all around them runs on NumPy.

The scaling, the checks and the report would take three times as long to compile as the iterations do.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxph._base.struct import in_working_precision
from jaxph._hedging.driver import HedgingRun
from jaxph._hedging.iteration import Advanced, iterate
from jaxph._hedging.settings import Hedging, Settings
from jaxph._hedging.start import Setup, prepare, with_scaling
from jaxph._hedging.state import Iterates, Schedule, State
from jaxph._model.model import Model
from jaxph._statement.solution import on_device
from jaxph._statement.status import Cause
from jaxph._tracing.compile import compiled, make_room
from jaxph._tracing.program import Traced
from jaxph.sets import Box

_LEAST_SIZE = 100_000  # numbers: on fewer, NumPy's overhead would take far longer than the iterations


def suits_host(model: Model, settings: Settings) -> bool:
    """Other sets and measures have no rules for NumPy."""
    sets = (d.program.result_types() if isinstance(d, Traced) else d for d in model.domains)
    plain = model.risk._tails is not None and all(isinstance(domain, Box) for domain in sets)
    on_cpu = settings.mesh is None and jax.default_backend() == "cpu"
    return settings.variant.linear and plain and on_cpu and model.size >= _LEAST_SIZE


class HostRun(HedgingRun):
    def _set_up(self, settings: Settings) -> Setup:
        setup = compiled(_set_up_unscaled, self._model.size)(self._model, settings)
        scaling = self._callable(with_scaling)(setup.hedging).scaling
        return setup._replace(hedging=setup.hedging._with(scaling=jax.device_put(scaling)))

    def _stage(self, cause: Cause, stage: Callable[..., State]) -> Callable[..., State]:
        if cause == Cause.RUNNING:
            return self._callable(partial(stage, iterate=partial(_iterate, self.hedging, self._model.size)))
        return self._callable(super()._stage(cause, stage))

    def _callable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @np.errstate(all="ignore")
        def call(*args: Any) -> Any:
            return in_working_precision(_in_numpy(function(*_in_numpy(args))))

        return call

    def report(self) -> dict[str, Any]:
        return on_device(self._brief_report())


def _iterate(hedging: Hedging, size: int, _: Hedging, iterates: Iterates, schedule: Schedule) -> Advanced:
    """`hedging` is JAX's copy of what the loop passes, which would be sent again at each call."""
    given = in_working_precision((iterates, schedule._replace(count=np.int32(schedule.count))))
    return _in_numpy(compiled(iterate, size, loops=True, in_place=True)(hedging, *given))


def _in_numpy(tree: Any) -> Any:
    """On a CPU the two libraries share their arrays, so nothing is copied."""
    return jax.tree.map(np.asarray, tree)


def _set_up_unscaled(model: Model, settings: Settings) -> Setup:
    make_room()  # this runs only while tracing, so once per compilation
    return prepare(model, settings, scaled=False)
