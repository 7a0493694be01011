"""An affine cost or loss as its coefficients, so that a linear model's iterations hold no user's code."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import matmul, put, take, xp
from jaxph._base.grouping import sum_to
from jaxph._base.struct import Struct
from jaxph._model.affine import AffinePattern, read_coefficients
from jaxph._model.kinks import Kink
from jaxph._model.products import places_among, take_rows_or_zero
from jaxph._model.sparsity import RANDOM, SHARED
from jaxph._tracing.program import Traced


@dataclass(frozen=True, repr=False)
class AffineFunction(Struct):
    """`c . x + offset` in each scenario. It takes and gives the arrays that a `ScenarioFunction` does.

    Attributes:
        shared: For each variable, the coefficients that all scenarios have in common, and 0 for the others.
        random: Those others, with a column for each scenario.
    """

    _static = ("pattern", "count")
    kinks: ClassVar[list[Kink]] = []
    large: ClassVar[dict[int, Array]] = {}

    pattern: AffinePattern
    count: int
    shared: list[Array]
    random: list[Array]
    offset: Array

    @staticmethod
    def extract(
        traced: Traced, pattern: AffinePattern, count: int, scenarios: Any, params: Any
    ) -> AffineFunction:
        values, offset, random_offset = read_coefficients(traced, pattern, scenarios, params)
        shared, cuts = jnp.zeros(pattern.shape[1]), np.cumsum(pattern.sizes)[:-1]
        if SHARED in values:
            shared = shared.at[pattern.places[SHARED][1]].set(values[SHARED][:, 0])
        splits = np.searchsorted(pattern.places[RANDOM][1] if RANDOM in values else [], cuts)
        random = jnp.split(values.get(RANDOM, jnp.zeros((0, count))), splits)
        offset = random_offset if len(random_offset) else offset[:, None]
        return AffineFunction(pattern, count, jnp.split(shared, cuts), random, offset)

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
        """For each variable, the entries whose coefficients differ between scenarios."""
        pattern = self.pattern
        columns, ends = pattern.places.get(RANDOM, [np.zeros(0, int)] * 2)[1], np.cumsum(pattern.sizes)
        parts = np.split(columns, np.searchsorted(columns, ends[:-1]))
        return [part - start for part, start in zip(parts, ends - pattern.sizes, strict=True)]
