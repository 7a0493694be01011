"""Trace each user function once, and again when something that it refers to has changed.

`jit` would keep using a global's old value. In a notebook that means the optimum of last minute's
problem, so the cache here also looks at what the function can see.
"""

from __future__ import annotations

import functools
import types
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxph._program import Traced, trace
from jaxph._struct import float_dtype, is_traced

_CAPACITY = 64
_LIBRARIES = ("jax", "jaxph", "numpy", "scipy", "optax", "chex", "builtins")
_cache: OrderedDict[Any, tuple[Traced, list[Any], list[Any]]] = OrderedDict()


def trace_once(adapter: Callable[..., Any], function: Any, setting: Any, *args: Any) -> Traced:
    """`trace` of `adapter(function, setting, *args)`, where `setting` is hashable."""
    leaves, structure = jax.tree.flatten(args)
    owner = getattr(function, "__self__", None)
    identity = id(function) if owner is None else (id(owner), function.__name__)
    key = (adapter, identity, setting, structure, tuple(leaves), float_dtype())
    if key in _cache and _cache[key][1] == _fingerprint(function)[0]:
        _cache.move_to_end(key)
        return _cache[key][0]
    traced = trace(functools.partial(adapter, function, setting), *args)
    if not is_traced(traced):
        _cache[key] = (traced, *_fingerprint(function))
        if len(_cache) > _CAPACITY:
            _cache.popitem(last=False)
    return traced


def _fingerprint(function: Any) -> tuple[list[Any], list[Any]]:
    """A summary of all that `function` refers to, and those objects, so that their ids stay theirs."""
    summary: list[Any] = []
    seen: dict[int, Any] = {}
    pending = [function]
    while pending:
        item = pending.pop()
        if item is None or isinstance(item, int | float | complex | str | np.generic):
            summary.append(repr(item))
        elif id(item) not in seen:
            seen[id(item)] = item
            if isinstance(item, np.ndarray) or hasattr(type(item), "to_numpy"):
                array = np.ascontiguousarray(item)
                summary.append((array.shape, zlib.crc32(array.tobytes())))
            else:
                summary.append(0 if isinstance(item, types.MethodType) else id(item))
                pending.extend(_references(item))
        if len(summary) > 100_000:
            return [object()], []  # too much to compare: never equal, so traced anew
    return summary, list(seen.values())


def _references(item: Any) -> Iterator[Any]:
    if isinstance(item, types.FunctionType):
        for cell in item.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:
                yield None
        yield from item.__defaults__ or ()
        yield from (item.__kwdefaults__ or {}).values()
        if (item.__module__ or "").partition(".")[0] not in _LIBRARIES:
            names = sorted(_names(item.__code__))
            for value in (item.__globals__[name] for name in names if name in item.__globals__):
                yield value
                if isinstance(value, types.ModuleType):
                    yield from (vars(value).get(name) for name in names if _is_users(value))
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, functools.partial):
        yield from (item.func, *item.args, *item.keywords.values())
    elif isinstance(item, dict):
        yield from item.values()
    elif isinstance(item, list | tuple):
        yield from item
    elif isinstance(item, type):
        if _is_users(item):
            yield from (v for k, v in vars(item).items() if k == "__call__" or k[:2] != "__")
    elif not isinstance(item, types.ModuleType | jax.Array):
        yield type(item)
        yield from getattr(item, "__dict__", {}).values()


def _is_users(item: Any) -> bool:
    name = item.__name__ if isinstance(item, types.ModuleType) else item.__module__
    return name.partition(".")[0] not in _LIBRARIES


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*nested)
