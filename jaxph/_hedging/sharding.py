"""Spread the scenarios over devices. XLA then turns each segment-sum into an all-reduce."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxph._base.struct import is_traced
from jaxph._model.model import Model


def checked_mesh(mesh: Any) -> Mesh:
    """The same devices, with the partitioning left to the compiler."""
    if not isinstance(mesh, Mesh) or len(mesh.axis_names) != 1:
        raise ValueError(f"mesh must be a jax.sharding.Mesh with one axis; got {mesh!r}")
    return Mesh(mesh.devices, mesh.axis_names)


def place(model: Model, mesh: Mesh) -> Model:
    count = len(model.probabilities)

    def put(before: int, leaf: Any) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*[None] * before, *mesh.axis_names))
        if isinstance(leaf, np.ndarray):
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)
        move = jax.lax.with_sharding_constraint if is_traced(leaf) else jax.device_put
        return move(leaf, sharding)

    scenarios, probabilities = jax.tree.map(partial(put, 0), (model.scenarios, model.probabilities))
    affine, functions = jax.tree.map(
        lambda leaf: put(1, leaf) if leaf.shape[1:] == (count,) and leaf.size else leaf,
        (model.affine, model.affine_functions),
    )
    return model._with(
        scenarios=scenarios, probabilities=probabilities, affine=affine, affine_functions=functions
    )
