"""Tells from their arithmetic alone that two arrays are proportional, as is needed if they are traced.

Each array stands for two random integers, on which sums and products are repeated modulo a prime (polynomial
identity testing). That is exact, so no term is too small to be seen.
"""

from __future__ import annotations

import operator
import random
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxph._base.arrays import in_jax
from jaxph._lowering.affine import Affine
from jaxph._tracing.evaluation import Step

_PRIME = 2**61 - 1
_ARITHMETIC: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": lambda a, b: a * pow(b, -1, _PRIME) if b % _PRIME else 0,
}


class Directions:
    """The integers that stand for each array that the interpreter has worked out."""

    def __init__(self, wanted: bool) -> None:
        """They are not `wanted` if nothing is traced, since the numbers can then be compared."""
        self._wanted = wanted
        self._rng = random.Random(0)
        self._known: dict[int, list[int]] = {}  # by the ids of arrays, for as long as they exist

    def _of(self, array: Any) -> list[int]:
        if isinstance(array, np.ndarray | np.generic | float) and np.size(array) == 1:
            number = float(np.ravel(array)[0])
            if not np.isfinite(number):
                return self._drawn()
            return [_ARITHMETIC["div"](*number.as_integer_ratio())] * 2
        if id(array) not in self._known:
            self._keep(array, self._drawn())
        return self._known[id(array)]

    def _drawn(self) -> list[int]:
        return [self._rng.randrange(1, _PRIME) for _ in range(2)]

    def _keep(self, array: Any, numbers: Iterable[int]) -> None:
        self._known[id(array)] = [number % _PRIME for number in numbers]
        weakref.finalize(array, self._known.pop, id(array), None)

    def note(self, step: Step, args: list[Any], results: list[Any]) -> None:
        """Follow an operation on floats."""
        if not self._wanted or not args or len(results) > 1:
            return
        name, result, given, like = step.name, results[0], step.types[0], step.results[0]
        is_float = given.dtype == like.dtype and like.dtype in (np.float32, np.float64)
        if not is_float or not (isinstance(result, Affine) or in_jax(result)):
            return
        if name in _ARITHMETIC:
            self._keep(result, map(_ARITHMETIC[name], *map(self._of, args)))
        elif name in ("broadcast_in_dim", "convert_element_type", "copy") and given.shape in ((), like.shape):
            self._keep(result, self._of(args[0]))

    def label(self, a: Any, b: Any) -> int:
        """A number for the direction of `a - b`."""
        if not self._wanted:
            return 0
        return _ARITHMETIC["div"](*map(operator.sub, self._of(a), self._of(b))) % _PRIME
