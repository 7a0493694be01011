"""Concatenates many arrays into a few and sums them in one pass, since XLA is slow to compile each sum."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxph._base.arrays import in_jax, xp
from jaxph._base.numerics import sum_together

Record = TypeVar("Record", bound=tuple[Any, ...])
_LARGE = 5000  # numbers


def joined(records: Sequence[Record]) -> list[Record]:
    """Records side by side, with one result for those that all scenarios share and one for the others.

    A record's first field has the shape `(nodes, points, ...)`, and the others broadcast to that with one
    point. Records with the most nodes keep that axis. In the others it is flattened with the remaining axes.
    On NumPy a large record stays by itself, since joining it would only copy it.
    """
    most = max((len(record[0]) for record in records), default=1)

    def is_apart(first: Any) -> bool:
        return not in_jax(first) and first.size > _LARGE

    def flat(field: Any, first: Any) -> Any:
        shape = (len(first), first.shape[1] if field is first else 1)
        if np.shape(field) != shape + first.shape[2:]:
            field = xp.broadcast_to(field, shape + first.shape[2:])
        field = field.reshape(*shape, math.prod(first.shape[2:]))
        if len(first) in (1, most) or is_apart(first):
            return field
        return field.swapaxes(0, 1).reshape(1, shape[1], field.size // shape[1])

    def side_by_side(group: list[Record]) -> Record:
        columns = zip(*([flat(field, record[0]) for field in record] for record in group), strict=True)
        fields = (xp.concatenate(parts, axis=2) if parts[1:] else parts[0] for parts in columns)
        return type(group[0])(*fields)

    groups: dict[tuple[int | None, bool], list[Record]] = {}
    for number, record in enumerate(records):
        key = number if is_apart(record[0]) else None, len(record[0]) == most
        groups.setdefault(key, []).append(record)
    return list(map(side_by_side, groups.values()))


def sums(tables: Sequence[Any], **summands: Callable[[Any], Any]) -> Callable[[str], Any]:
    """By name, a summand's total over all scenarios and entries of the tables, at each point.

    A summand has the shape `(1 or S, 1 or points, entries)`. NumPy works one out only when it is asked for.
    """
    if not in_jax(*tables):
        return functools.cache(lambda name: sum((summands[name](t).sum((0, 2)) for t in tables), np.zeros(1)))

    def together(table: Any) -> Any:
        parts = jnp.broadcast_arrays(*(jnp.asarray(summand(table), float) for summand in summands.values()))
        return jnp.stack(sum_together(tuple(parts))).sum(axis=1)

    totals: Any = sum(map(together, tables))
    return dict(zip(summands, totals, strict=True)).__getitem__
