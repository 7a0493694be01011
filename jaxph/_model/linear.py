"""An affine cost or loss as its coefficients, so that a linear model's iterations hold no user's code."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxph._base.arrays import matmul, put, take, xp
from jaxph._base.grouping import sum_to
from jaxph._base.struct import Struct
from jaxph._model.kinks import Kink
from jaxph._model.products import places_among, take_rows_or_zero


@dataclass(frozen=True, repr=False)
class AffineFunction(Struct):
    """`c . x + offset` in each scenario. It takes and gives the arrays that a `ScenarioFunction` does.

    Attributes:
        entries: For each variable, those whose coefficients differ between scenarios.
        shared: The other coefficients, and 0 for these.
        random: These, with a column for each scenario.
    """

    _static = ("entries", "count")
    kinks: ClassVar[list[Kink]] = []
    large: ClassVar[dict[int, Array]] = {}

    entries: tuple[tuple[int, ...], ...]
    count: int
    shared: list[Array]
    random: list[Array]
    offset: Array

    def __call__(self, x: Sequence[Array]) -> Array:
        """The values, of shape `(1, S)`."""
        total = self.offset
        for part, shared, random, at in zip(x, self.shared, self.random, self._entries, strict=True):
            if len(at) < len(part):
                total = total + matmul(shared[None], part)
            if len(at):
                part = part if len(at) == len(part) else take(part, at)
                is_common = part.shape[1] == 1
                total = total + (matmul(part.T, random) if is_common else xp.sum(part * random, axis=0))
        return xp.broadcast_to(total, (1, self.count))

    def pull_back(self, weights: Array, x: Sequence[Array]) -> list[Array]:
        """The gradient of the values' sum under `weights`, shaped like `x`."""
        slopes = []
        for part, shared, random, at in zip(x, self.shared, self.random, self._entries, strict=True):
            size, width = part.shape
            slope = shared[:, None] * sum_to(weights, width)
            if len(at):
                varying = matmul(random, weights.T) if width == 1 else random * weights
                is_whole = len(at) == size
                slope = varying if is_whole else slope + take_rows_or_zero(varying, places_among(at, size))
            slopes.append(slope)
        return slopes

    def linearise(
        self, x: Sequence[Array], *_: Any
    ) -> tuple[Array, Callable[[Array], list[Array]], list[Array]]:
        """As `ScenarioFunction.linearise`. There are no kinks to smooth."""
        return self(x), lambda weights: self.pull_back(weights, x), []

    def shares_work(self) -> bool:
        return False

    def absolute(self) -> AffineFunction:
        """`|c| . x + |offset|`."""
        shared, random = ([abs(part) for part in parts] for parts in (self.shared, self.random))
        return self._with(shared=shared, random=random, offset=abs(self.offset))

    def largest(self, counted: Array) -> Array:
        """The largest size of each coefficient in the `counted` scenarios."""
        sizes = (xp.max(xp.where(counted, abs(random), 0), axis=1) for random in self.random)
        return xp.concatenate(list(map(put, map(abs, self.shared), self._entries, sizes)))

    def subset(self, scenarios: Array) -> AffineFunction:
        offset = self.offset if self.offset.shape[1] == 1 else self.offset[:, scenarios]
        random = [part[:, scenarios] for part in self.random]
        return self._with(count=len(scenarios), random=random, offset=offset)

    @property
    def _entries(self) -> list[np.ndarray]:
        return [np.array(at, int) for at in self.entries]
