"""What `solve` hands to either method, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._hedging.state import Limits
from jaxph._lowering.traced import TracedProblem
from jaxph._run.monitor import Watch
from jaxph._run.warm_start import IterateStart
from jaxph._statement.evidence import Evidence
from jaxph._statement.solution import Solution
from jaxph._statement.status import Cause


class Request(NamedTuple):
    """The checked arguments. `resume` is the solver's state that the warm start has kept."""

    limits: Limits
    watch: Watch
    mesh: jax.sharding.Mesh | None
    warm_start: Solution | IterateStart | None
    resume: dict[str, Any]
    started: float
    traced: TracedProblem | None = None  # if that has been done


class Answer(NamedTuple):
    """A solution, with what it takes to say why it is not optimal."""

    solution: Solution
    traced: TracedProblem
    evidence: Evidence
    culprit: Callable[[], str] = str  # names the condition that an infeasible solve blames most

    def with_cause(self, cause: Cause) -> Answer:
        return self._replace(solution=self.solution._with(_cause=jax.device_put(np.int32(cause))))
