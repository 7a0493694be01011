"""A variable's set, applied to all of its slots at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import xp
from jaxph._base.grouping import Grouping
from jaxph._base.numerics import clip
from jaxph._base.struct import Struct
from jaxph._model.layout import Slots
from jaxph.sets import Ball, Box, Set, Simplex


@dataclass(frozen=True, repr=False)
class Domain(Struct):
    """Sets for the columns of a `(size, slots)` array: one for all, or `stacked` on a last axis."""

    _static = ("shape", "stacked")
    set: Set
    shape: tuple[int, ...]
    stacked: bool

    @property
    def is_box(self) -> bool:
        return isinstance(self.set, Box)

    @property
    def is_bounded(self) -> bool:
        return isinstance(self.set, Simplex | Ball)

    def project(self, x: Array) -> Array:
        if self.is_box:
            return clip(x, *self.bounds())
        return self._map(lambda domain, column: domain.project(column), x).reshape(x.shape)

    def inside(self, noise: Array) -> Array:
        return self._map(lambda domain, column: domain._inside(column), noise).reshape(noise.shape)

    def gap(self, x: Array, gradient: Array) -> Array:
        return jnp.sum(self._map(lambda domain, *columns: domain._gap(*columns), x, gradient))

    def _map(self, method: Callable[..., Array], *arrays: Array) -> Array:
        axes = (-1 if self.stacked else None, *(-1 for _ in arrays))
        shaped = (array.reshape(*self.shape, array.shape[-1]) for array in arrays)
        return jax.vmap(method, axes, -1)(self.set, *shaped)

    def on_nodes(self, nodes: Grouping) -> Domain | None:
        """From a set per scenario to their intersection per node; `None` if it has no projection."""
        domain: Any = self.set
        if not self.stacked or nodes.is_trivial:
            return self
        if self.is_box:
            return self._with(set=domain._with(lower=nodes.max(domain.lower), upper=nodes.min(domain.upper)))
        return None

    def on_slots(self, slots: Slots) -> Domain:
        """From a set per node to one per slot."""
        return self._with(set=jax.tree.map(slots.nodes.fill, self.set)) if self.stacked else self

    def bounds(self) -> tuple[Array, Array]:
        """The bounds of a box around the set, of shape `(size, 1 or columns)`."""
        if self.is_box:
            sides = (side if self.stacked else side[..., None] for side in self.set._hull())
            lower, upper = (xp.broadcast_to(side, (*self.shape, side.shape[-1])) for side in sides)
            return lower.reshape(-1, lower.shape[-1]), upper.reshape(-1, upper.shape[-1])
        width = jax.tree.leaves(self.set)[0].shape[-1] if self.stacked else 1
        zeros = jnp.zeros((int(np.prod(self.shape)), width))
        hull = self._map(lambda own, x: jnp.stack([side + x for side in own._hull()]).reshape(2, -1), zeros)
        return hull[0], hull[1]
