"""A pandas index as plain arrays, level by level. Numbers and times keep their type; the rest is text."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxph._base.optional import optional_module


def store_index(index: Any, store: Callable[[Any], Any]) -> Any:
    if index is None:
        return None
    levels = []
    for level in map(index.get_level_values, range(index.nlevels)):
        zone = getattr(level, "tz", None)
        values = np.asarray(level if zone is None else level.tz_convert(None))
        values = np.array([str(v) for v in values]) if values.dtype == object else values
        name = None if level.name is None else str(level.name)
        levels.append({"values": store(values), "name": name, "zone": zone and _name_of(zone)})
    return levels


def fetch_index(levels: Any, fetch: Callable[[Any], Any]) -> Any:
    if levels is None:
        return None
    try:
        pandas = optional_module("pandas", "pandas")
    except ImportError:
        return fetch(levels[0]["values"])
    indexes = []
    for level in levels:
        index = pandas.Index(fetch(level["values"]), name=level["name"])
        if level["zone"]:
            index = index.tz_localize("UTC")
            # A zone that this machine does not know leaves the same instants, in UTC.
            with contextlib.suppress(LookupError, ValueError, TypeError, OSError):
                index = index.tz_convert(_zone_from(level["zone"]) or "UTC")
        indexes.append(index)
    return indexes[0] if len(indexes) == 1 else pandas.MultiIndex.from_arrays(indexes)


def _name_of(zone: datetime.tzinfo) -> str:
    """A fixed offset may carry any name, which says nothing of it."""
    return str(datetime.timezone(zone.utcoffset(None)) if isinstance(zone, datetime.timezone) else zone)


def _zone_from(name: str) -> Any:
    """Zones of `zoneinfo` and `pytz` print as their names, and those of `dateutil` as calls."""
    from dateutil import tz  # pandas depends on it

    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", name):
        return tz.gettz(match[1])
    if match := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", name):
        return tz.tzoffset(match[1], int(match[2]))
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    if match := re.fullmatch(r"tzstr\('(.*)'\)", name):
        return tz.tzstr(match[1])
    return {"tzutc()": tz.tzutc(), "tzlocal()": tz.tzlocal()}.get(name, name)
