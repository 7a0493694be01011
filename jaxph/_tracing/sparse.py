"""A product by one of JAX's sparse matrices, as a gather and a scatter, whose pattern can be followed."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array


def is_plain_product(eqn: Any) -> bool:
    """Whether the matrix has two axes, both sparse, and one of them is summed over."""
    (summed, _), (batch, _) = eqn.params["dimension_numbers"]
    entries = eqn.invars[0].aval
    return len(eqn.params["lhs_spinfo"].shape) == 2 and entries.ndim == len(summed) == 1 and not batch


def sparse_product(eqn: Any, entries: Array, *operands: Array) -> list[Array]:
    ((summed,), (axis,)), shape = eqn.params["dimension_numbers"][0], eqn.params["lhs_spinfo"].shape
    if len(operands) == 2:
        places = [operands[0][:, 0], operands[0][:, 1]]
    else:  # by rows
        starts = jnp.zeros_like(operands[0]).at[operands[1][1:]].add(1, mode="drop")
        places = [jnp.cumsum(starts), operands[0]]
    other, like = jnp.moveaxis(operands[-1], axis, 0), eqn.outvars[0].aval
    picked = other.at[places[summed]].get(mode="fill", fill_value=0)
    terms = entries.reshape(-1, *[1] * (other.ndim - 1)) * picked
    total = jnp.zeros((shape[1 - summed], *other.shape[1:]), like.dtype)
    return [total.at[places[1 - summed]].add(terms.astype(like.dtype), mode="drop")]
