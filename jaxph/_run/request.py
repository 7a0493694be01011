"""What `solve` hands to either method, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxph._hedging.state import Limits
from jaxph._run.monitor import Watch
from jaxph._statement.solution import Solution


class Request(NamedTuple):
    """The checked arguments. `resume` is the solver's state that the warm start has kept."""

    limits: Limits
    watch: Watch
    mesh: jax.sharding.Mesh | None
    warm_start: Solution | None
    resume: dict[str, Any]
    started: float


class Answer(NamedTuple):
    """`explain` warns, or raises for bad input, unless the solution is optimal or traced."""

    solution: Solution
    explain: Callable[[], None]
