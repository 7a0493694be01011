"""The units of a blueprint's columns, and the factors on its rows."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._interior.blueprint import Blueprint
from jaxph._lagrangian.equilibrate import balance


def find_scales(blueprint: Blueprint, sizes: Array) -> tuple[Array, Array]:
    """Balance the constraints, and then give each account the unit of its largest term.

    If prices bore on the scales, a dear column would get so small a unit that it could hardly meet a
    constraint. And balancing would not carry an account's unit down a long chain of rows.
    """
    (rows, columns), count = blueprint.entries, len(blueprint.frame.levels)
    booked = np.isin(rows, [row for own in blueprint.accounts.values() for row in own])
    influence = ~booked | ~np.isin(columns, columns[~booked])
    by_row, by_column = balance(rows, columns, sizes, (count, count), None, influence)
    for account in map(np.array, blueprint.accounts.values()):
        terms = np.flatnonzero(np.isin(rows, account) & ~np.isin(columns, account))
        unit = jnp.max(sizes[terms] * by_column[columns[terms]], initial=0)
        unit = jnp.where(unit > 0, unit, 1)
        by_row, by_column = by_row.at[account].set(1 / unit), by_column.at[account].set(unit)
    return by_row, by_column
