"""What a measure is given besides costs: their distribution, and how hard to smooth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import in_jax, stop_gradient, xp
from jaxph._base.grouping import Grouping
from jaxph._base.numerics import divide, sum_together
from jaxph._base.struct import Struct


@dataclass(frozen=True, repr=False)
class Outcomes(Struct):
    """Distributions side by side, one per group: all scenarios, or the children of each node."""

    _static = ("sharded",)
    probabilities: Array
    groups: Grouping
    sharded: bool = False

    @staticmethod
    def of(probabilities: Array, sharded: bool = False) -> Outcomes:
        return Outcomes(probabilities / xp.sum(probabilities), Grouping.whole(len(probabilities)), sharded)

    def mean(self, values: Array) -> Array:
        return self.groups.sum(self.probabilities * values)

    def means(self, *values: Array) -> Sequence[Array]:
        """Several means at once, which is faster.

        They stay apart in float32, to be summed pairwise, and on a mesh, where XLA would gather them.
        """
        apart = self.groups.count > 1 or self.sharded or self.probabilities.dtype == np.float32
        if apart or not in_jax(*values):
            return [self.mean(array) for array in values]
        return [total[None] for total in sum_together(tuple(self.probabilities * array for array in values))]

    def max(self, values: Array) -> Array:
        """The largest value of positive probability."""
        return self.groups.max(xp.where(self.probabilities > 0, values, -np.inf))

    def min(self, values: Array) -> Array:
        return -self.max(-values)

    def excess(self, values: Array, level: Array) -> Array:
        """`values` less their group's `level`; 0 where the probability is, so nothing overflows."""
        return xp.where(self.probabilities > 0, values - self.groups.spread(level), 0)


@dataclass(frozen=True, repr=False)
class Penalty(Struct):
    """The step `size` on a measure's multipliers, one number or one per outcome.

    `frozen` holds the thresholds still, as (3.13) does, which makes scenarios independent.
    """

    _static = ("frozen",)
    size: Array
    frozen: bool = False

    def share(self, total: Array) -> Penalty:
        """The penalty for a term in a sum whose weights add up to `total`."""
        return self._with(size=divide(self.size, total, 1.0))

    def even(self, outcomes: Outcomes) -> Penalty:
        """Equally fast for all risk weights, where an unlikely outcome may be the one that matters most."""
        members = outcomes.groups.spread(outcomes.groups.sum(jnp.ones_like(outcomes.probabilities)))
        return self._with(size=divide(self.size, stop_gradient(outcomes.probabilities) * members, self.size))

    def joint(self) -> Penalty:
        """One size for all, for a measure that ties the scenarios together."""
        return Penalty(jnp.mean(self.size))
