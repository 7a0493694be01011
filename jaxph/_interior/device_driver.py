"""The interior-point method in a plain call, with its steps on an accelerator.

The lowering and the verdict stay on the host, so only the steps are compiled.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from jaxph._interior.compiled.tasks import Tasks
from jaxph._interior.posed import Outcome, Posed
from jaxph._interior.verdict import judged
from jaxph._statement.solution import on_device, with_sign
from jaxph._tracing.compile import make_room


class _Shape:
    """A form's structure. Forms that differ only in their numbers share a compilation."""

    def __init__(self, posed: Posed) -> None:
        self._key, self.posed = posed.standard.key(), [posed]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Shape) and self._key == other._key


@functools.partial(jax.jit, static_argnums=0)
def _solved(shape: _Shape, data: Any, most: jax.Array) -> Outcome:
    make_room()
    # JAX keeps `shape` with the compilation, so it must let go of the numbers.
    return Tasks(shape.posed.pop()).solve(data, False, most)[0]


def solve_on_device(posed: Posed, tol: Any, most: int, sign: int) -> dict[str, Any]:
    """The fields of the solution, from a cold start and at most so many steps. It cannot be interrupted."""
    with jax.enable_x64(True):
        outcome = jax.device_get(_solved(_Shape(posed), posed.standard.data, np.int32(most)))
    fields = judged(posed, jax.tree.map(lambda leaf: np.array(leaf)[()], outcome), float(tol))
    return on_device(with_sign(fields, sign) | {"_resume": {}})
