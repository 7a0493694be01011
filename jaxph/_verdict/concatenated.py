"""A policy with all its box-bounded entries in one array, so that a program is as short for many stages."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._model.domains import Domain
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph.sets import Box

_MOST_ENTRIES = 50_000  # beyond this the copying costs more than the compilation saved


class Concatenated:
    def __init__(self, instance: Instance, x: Policy) -> None:
        self._shapes = [part.shape for part in x]
        boxed = [k for k, domain in enumerate(instance.domains) if domain.is_box]
        worthwhile = len(boxed) > 1 and sum(x[k].size for k in boxed) <= _MOST_ENTRIES
        self._merged = boxed if worthwhile and not instance.outline.sharded else []
        self._apart = [k for k in range(len(x)) if k not in self._merged]
        self.domains = [instance.domains[k] for k in self._apart]
        if self._merged:
            sides = zip(*(domain.bounds() for domain in instance.domains), strict=True)
            lower, upper = (self.join(side)[-1][:, 0] for side in sides)
            self.domains.append(Domain(Box(0, 0)._with(lower=lower, upper=upper), lower.shape, False))

    def join(self, parts: Sequence[Array]) -> Policy:
        """`parts` broadcast to the policy's shapes."""
        full = [jnp.broadcast_to(part, shape) for part, shape in zip(parts, self._shapes, strict=True)]
        together = [jnp.concatenate([full[k].reshape(-1, 1) for k in self._merged])] if self._merged else []
        return [full[k] for k in self._apart] + together

    def part(self, joined: Policy) -> Policy:
        parts, start = dict(zip(self._apart, joined, strict=False)), 0
        for k in self._merged:
            end = start + int(np.prod(self._shapes[k]))
            parts[k], start = joined[-1][start:end].reshape(self._shapes[k]), end
        return [parts[k] for k in range(len(parts))]
