"""The labelled axes of pandas input. Arrays are combined by position, so labels must not say otherwise."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax

_SHORT = 100  # entries of a list that are walked in no time
_TIMES = ("datetime64", "datetime", "date", "period")


def is_pandas(value: Any) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "index")


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Axes:
    """Pandas indexes, each with the argument that it came in and a description of its place."""

    found: tuple[tuple[str, str, Any], ...] = ()

    @staticmethod
    def of(**arguments: Any) -> Axes:
        """The axes of every pandas object in these pytrees, checked against each other."""
        found = [
            (name, f"the {side} of {name}{jax.tree_util.keystr(path)}", getattr(leaf, side))
            for name, tree in arguments.items()
            for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_starts_with_number)
            for side in ("index", "columns")
            if is_pandas(leaf) and hasattr(leaf, side)
        ]
        return Axes().joined(Axes(tuple(found)))

    def joined(self, other: Axes, where: str = "") -> Axes:
        """Both together; a `ValueError` if two list the same labels in different orders."""
        new = tuple((name, place + where, index) for name, place, index in other.found)
        pairs = itertools.chain(itertools.product(self.found, new), itertools.combinations(new, 2))
        for (_, first, one), (_, second, two) in pairs:
            if _disagree(one, two):
                raise ValueError(
                    f"{first} and {second} list the same labels in different orders ({_sample(one)} and "
                    f"{_sample(two)}), and would be combined by position. Put them in one order first, "
                    "with reindex or sort_index"
                )
        return Axes(self.found + new)

    def without(self, *arguments: str) -> Axes:
        return Axes(tuple(axis for axis in self.found if axis[0] not in arguments))

    def columns(self) -> Axes:
        return Axes(tuple(axis for axis in self.found if axis[1].startswith("the columns")))

    def __hash__(self) -> int:
        return len(self.found)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Axes) or len(self.found) != len(other.found):
            return False
        return all(a[:2] == b[:2] and a[2].equals(b[2]) for a, b in zip(self.found, other.found, strict=True))


def _starts_with_number(node: Any) -> bool:
    """A list of numbers need not be walked."""
    return isinstance(node, list) and len(node) > _SHORT and isinstance(node[0], int | float)


def aligned(series: Any, index: Any) -> Any:
    """The values of `series` in the order of `index`, if it has the same labels; else `series` itself."""
    if is_pandas(series) and len(series) == len(index):
        for wanted, index_given in _readings(index, series.index):
            if wanted.is_unique and index_given.is_unique and wanted.isin(index_given).all():
                return series.to_numpy()[index_given.get_indexer(wanted)]
    return series


def _disagree(one: Any, two: Any) -> bool:
    """Whether two axes of one length have the labels that they share in different orders."""
    if len(one) != len(two) or one.equals(two):
        return False
    a, b = max(_readings(one, two), key=lambda pair: pair[0].isin(pair[1]).sum())
    a, b = a[a.isin(b)], b[b.isin(a)]
    return not (a.equals(b) if len(a) == len(b) else a.unique().equals(b.unique()))


def _readings(one: Any, two: Any) -> Iterator[tuple[Any, Any]]:
    """Ways to compare labels: as they are, as times if either holds times, and as text."""
    one, two = one.to_flat_index(), two.to_flat_index()
    if one.dtype == two.dtype:
        yield one, two
        if one.dtype != object:
            return
    if one.inferred_type in _TIMES or two.inferred_type in _TIMES:
        for day_first, zone in itertools.product((False, True), ("local", "UTC")):
            with contextlib.suppress(ValueError, TypeError, OverflowError):
                yield _as_times(one, day_first, zone), _as_times(two, day_first, zone)
    if one.dtype.kind in "iuf" and two.dtype.kind in "iuf":
        yield one.astype(float), two.astype(float)
    yield one.map(str), two.map(str)


def _as_times(index: Any, day_first: bool, zone: str) -> Any:
    import pandas

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        given = index.to_timestamp() if isinstance(index, pandas.PeriodIndex) else index
        times = pandas.to_datetime(given, dayfirst=day_first, utc=zone == "UTC")
    return pandas.DatetimeIndex(times).tz_localize(None).as_unit("us")


def _sample(index: Any) -> str:
    return "[" + ", ".join([*map(str, index[:4]), *["..."] * (len(index) > 4)]) + "]"
