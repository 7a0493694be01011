"""Derivatives in a weight that is exactly zero.

A kink of weight zero costs nothing, so its variable may end anywhere above it. The derivative in the weight
is then read from the wrong point, unless the variable is first lowered onto the kink.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxph._base.arrays import in_jax, put, segment_max, segment_sum
from jaxph._base.numerics import divide, nan_where, with_tangent
from jaxph._base.struct import is_float
from jaxph._form.standard import Standard
from jaxph._interior.residuals import Point


def onto_kinks(problem: Standard, point: Point, function_slots: int) -> tuple[Point, Any]:
    """The point with its weightless kinks' variables lowered, and whether that gave each its least value.

    It does not for a norm, or a kink of kinks. The user's functions have the first `function_slots` slots.
    """
    count, size = problem.shape
    form, pattern, bounds = problem.form, problem.jacobian.pattern, problem.bounds
    places = put(np.full(len(form.columns.slot) + 1, size), problem.columns, np.arange(size))
    owners = np.where(problem.is_less[: len(problem.rows)], places[form.owners[problem.rows]], size)
    is_kink = np.isin(np.arange(size), owners) & (form.columns.slot[problem.columns] < function_slots)
    if not is_kink.any():
        return point, True
    owners = np.append(owners, np.where(bounds.sides < 0, bounds.variables, size))
    rows = np.append(np.arange(len(problem.rows), count), pattern.rows)
    columns = np.append(bounds.variables, pattern.columns)
    is_own, is_plain = owners[rows] == columns, put(problem.is_decision.copy(), problem.definitions[1], True)
    is_curved = np.arange(len(rows)) >= bounds.count + len(problem.numbers.linear)
    is_nested = np.isin(np.arange(size), owners[rows[np.where(is_own, is_curved, ~is_plain[columns])]])

    at = problem.linearise(point.x, point.z)
    entries = jnp.concatenate([at.jacobian.bounds, at.jacobian.rows])
    weights = abs(at.gradient) + segment_sum(abs(entries) * ~is_own, columns, size)
    room = divide(-at.rows, segment_sum(-entries * is_own, rows, count), np.inf)
    least = -segment_max(-room, owners, size + 1)[:size]
    loose = is_kink & (weights == 0) & (least > 0) & (least < np.inf)
    fall = jnp.append(jnp.where(loose, least, 0.0), 0.0)
    moved = (fall[owners] > 0) & (room < np.inf)
    z, s = jnp.where(moved, 0.0, point.z), jnp.where(moved, room - fall[owners], point.s)
    return Point(point.x - fall[:size], z, s), ~jnp.any(loose & is_nested)


def without_derivative_at_zero(number: Any) -> Any:
    """A probability or a measure's parameter, with a derivative that is NaN where the number is zero.

    A weight of zero frees variables that `onto_kinks` does not lower.
    """
    if not in_jax(number) or number.ndim > 1 or not is_float(number):
        return number
    value = lax.stop_gradient(number)
    return with_tangent(number, nan_where(value == 0, number - value))
