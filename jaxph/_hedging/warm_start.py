"""What a solution keeps for a warm start: a flat dict, whose names are part of the file format."""

from __future__ import annotations

from collections import OrderedDict

import jax
import jax.numpy as jnp

from jaxph._base.aliases import AnyArray
from jaxph._base.struct import is_traced
from jaxph._hedging.state import Start
from jaxph._model.model import Outline


def name_leaves(outline: Outline, start: Start) -> dict[str, AnyArray]:
    """A start as a flat dict. A later solve takes the entries whose names and shapes it has too."""
    names = [item.name for item in outline.variables]  # which a plain dict would sort
    named = start._replace(x=OrderedDict(zip(names, start.x, strict=True)))  # type: ignore[arg-type]
    return {
        jax.tree_util.keystr(k, simple=True, separator="/"): v for k, v in jax.tree.leaves_with_path(named)
    }


def adopt(outline: Outline, cold: Start, warm: dict[str, AnyArray]) -> Start:
    """`cold`, with each array for which `warm` has one of the same name and shape replaced by it."""

    def choose(name: str, cold_array: AnyArray) -> AnyArray:
        if name not in warm or warm[name].shape != cold_array.shape:
            return cold_array
        if is_traced(cold_array) or getattr(warm[name], "sharding", None) == cold_array.sharding:
            return warm[name]
        sharding = cold_array.sharding
        if len(sharding.device_set) == 1 and (array := jnp.asarray(warm[name])).sharding == sharding:
            return array
        return jax.device_put(warm[name], sharding)

    leaves = [choose(*pair) for pair in name_leaves(outline, cold).items()]
    return jax.tree.unflatten(jax.tree.structure(cold), leaves)
