"""Read chosen entries of a sparse Jacobian with few directional derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Probes(NamedTuple):
    """Entry `k` is at `positions[k]` of the derivative along the seeds of colour `entry_colours[k]`."""

    forward: bool
    seed_colours: np.ndarray
    entry_colours: np.ndarray
    positions: np.ndarray


def plan_probes(pattern: Any, rows: np.ndarray, columns: np.ndarray) -> Probes:
    """Colour columns, or rows, so that no two of a colour meet where an entry is wanted.

    This is the method of Curtis, Powell and Reid (1974). `pattern` marks all non-zeros.
    """
    by_row, by_column = pattern.tocsr(), pattern.tocsc()
    forward = np.diff(by_row.indptr)[rows].max() <= np.diff(by_column.indptr)[columns].max()
    lines, seeds, positions = (by_column, columns, rows) if forward else (by_row, rows, columns)
    wanted = set(positions.tolist())
    taken = dict.fromkeys(wanted, 0)  # the colours present at each position, as bits
    colours = np.full(len(lines.indptr) - 1, -1, np.int32)
    for seed in np.unique(seeds):
        met = wanted.intersection(lines.indices[lines.indptr[seed] : lines.indptr[seed + 1]].tolist())
        used = 0
        for position in met:
            used |= taken[position]
        lowest_free = ~used & (used + 1)
        colours[seed] = lowest_free.bit_length() - 1
        for position in met:
            taken[position] |= lowest_free
    return Probes(bool(forward), colours, colours[seeds], positions)


def read_entries(function: Callable[[Array], Array], size: int, probes: Probes) -> Array:
    """The entries that `probes` was planned for, of an affine function of `size` numbers."""
    origin = jnp.zeros(size)

    def read_colour(entries: Array, colour: Array) -> tuple[Array, None]:
        seeds = jnp.asarray(probes.seed_colours == colour, float)
        if probes.forward:
            derivative = jax.jvp(function, (origin,), (seeds,))[1]
        else:
            derivative = jax.vjp(function, origin)[1](seeds)[0]
        return jnp.where(probes.entry_colours == colour, derivative[probes.positions], entries), None

    colours = jnp.arange(probes.entry_colours.max() + 1, dtype=jnp.int32)
    return lax.scan(read_colour, jnp.zeros(len(probes.positions)), colours)[0]
