"""Entry-by-entry arithmetic on long vectors, a part at a time, so that its temporaries stay in the cache."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxph._base.arrays import xp

_PART = 16_384  # entries


def _is_long(vectors: Sequence[Any]) -> bool:
    is_long = len(vectors[0]) > 2 * _PART
    return is_long and all(type(vector) is np.ndarray or np.isscalar(vector) for vector in vectors)


def _parts(vectors: Sequence[Any]) -> Iterator[tuple[slice, list[Any]]]:
    for start in range(0, len(vectors[0]), _PART):
        where = slice(start, start + _PART)
        yield where, [vector[where] if type(vector) is np.ndarray else vector for vector in vectors]


def mapped(function: Callable[..., Sequence[Any]], *vectors: Any, after: Sequence[Any] = ()) -> Sequence[Any]:
    """The vectors that `function` gives entry by entry, each joined to the end of the one in `after`."""
    if not _is_long(vectors):
        found = function(*vectors)
        return [xp.concatenate(pair) for pair in zip(after, found, strict=True)] if after else found
    results: list[np.ndarray] = []
    count = len(vectors[0])
    for where, parts in _parts(vectors):
        found = function(*parts)
        if not results:
            heads = after or [part[:0] for part in found]
            results = [np.empty(len(head) + count, head.dtype) for head in heads]
            for result, head in zip(results, heads, strict=True):
                result[:-count] = head
        for result, part in zip(results, found, strict=True):
            result[-count:][where] = part
    return results


def reduced(function: Callable[..., tuple[Sequence[Any], Sequence[Any]]], *vectors: Any) -> tuple[Any, Any]:
    """`function(*vectors)`, which gives some maxima and some sums over the entries."""
    if not _is_long(vectors):
        return function(*vectors)
    maxima, sums = zip(*(function(*parts) for _, parts in _parts(vectors)), strict=True)
    return np.max(maxima, axis=0), np.sum(sums, axis=0)
