"""Executables on disk, in the folder of JAX's persistent cache.

JAX finds an executable by its lowered program, so it still traces and lowers, which is half of a
first call. These entries are found by the structure of the arguments, and skip that too. An entry
that is missing, damaged or cannot be written only costs a compilation.
"""

from __future__ import annotations

import contextlib
import contextvars
import enum
import functools
import hashlib
import io
import os
import pickle
import platform
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
from jax.experimental import serialize_executable
from jax.extend import core

_MOST_BYTES = 2**30  # beyond this the entries that were used longest ago are removed
_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, slice)
_KNOWN_PACKAGES = ("builtins", "jax", "jaxlib", "jaxph", "numpy")
_DIGEST = 32  # bytes of a checksum
_fallback: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder", default=None)


@contextlib.contextmanager
def falling_back_on(folder: Path) -> Iterator[None]:
    """Keep executables under `folder` meanwhile, unless JAX has been given one."""
    token = _fallback.set(folder)
    try:
        yield
    finally:
        _fallback.reset(token)


class _UnknownError(Exception):
    """Some part of a structure cannot be recognised in another process."""


class Entry:
    def __init__(self, path: Path, shapes: Any, keyed: list[Any]) -> None:
        self._path, self._shapes, self._keyed = path, shapes, keyed

    def read(self) -> tuple[Any, Any] | None:
        """The executable and the shapes of its results."""
        try:
            data = self._path.read_bytes()
            if data[:_DIGEST] != self._checksum(data[_DIGEST:]):
                return None
            unpickler = _Unpickler(io.BytesIO(zlib.decompress(data[_DIGEST:])))
            unpickler.keyed = self._keyed
            payload, structure, leaves = unpickler.load()
            inputs, devices = jax.tree.structure((self._shapes, {})), jax.local_devices()[:1]
            loaded = serialize_executable.deserialize_and_load(
                payload, inputs, structure, execution_devices=devices
            )
        except Exception:  # whatever went wrong, compiling still works
            return None
        with contextlib.suppress(OSError):
            self._path.touch()
        return loaded, structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)

    def write(self, executable: Any, results: Any) -> None:
        temporary = self._path.with_name(f"{uuid.uuid4().hex}.tmp")
        with contextlib.suppress(Exception):
            leaves, structure = jax.tree.flatten(results)
            pickler = _Pickler(buffer := io.BytesIO())
            pickler.numbers = {id(own): k for k, own in enumerate(self._keyed)}
            payload = serialize_executable.serialize(executable)[0]
            pickler.dump((payload, structure, [(leaf.shape, leaf.dtype) for leaf in leaves]))
            data = zlib.compress(buffer.getvalue(), 1)
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            temporary.write_bytes(self._checksum(data) + data)
            temporary.replace(self._path)
            _prune(self._path.parent)
        with contextlib.suppress(OSError):
            temporary.unlink()

    def _checksum(self, data: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + data).digest()


class _Pickler(pickle.Pickler):
    """Programs and patterns are not saved: the arguments bring them."""

    numbers: dict[int, int]

    def persistent_id(self, item: Any) -> int | None:
        return self.numbers.get(id(item))


class _Unpickler(pickle.Unpickler):
    keyed: list[Any]

    def persistent_load(self, number: int) -> Any:
        return self.keyed[number]


def entry_for(function: Callable[..., Any], effort: Any, shapes: Any) -> Entry | None:
    """`None` if the cache is off or remote, or the arguments hold code that has no content to go by."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and (
        settings["jax_compilation_cache_dir"] or _fallback.get()
    )
    if not folder or "://" in str(folder) or settings["jax_default_device"] or jax.process_count() > 1:
        return None
    relevant = sorted((name, repr(value)) for name, value in settings.items() if "cache" not in name)
    leaves, structure = jax.tree.flatten(shapes)
    keyed: list[Any] = []
    try:
        own = (
            function.__module__,
            function.__name__,
            effort,
            structure,
            [(a.shape, a.dtype) for a in leaves],
        )
        text = repr((_installation(), relevant, _describe(own, keyed)))
    except _UnknownError:
        return None
    return Entry(Path(folder) / "jaxph" / hashlib.sha256(text.encode()).hexdigest(), shapes, keyed)


def _describe(item: Any, keyed: list[Any]) -> Any:
    """Plain values that are equal in two processes only if `item` is. Adds to `keyed` what has a `_key`."""
    kind = item if isinstance(item, type) else type(item)
    if kind.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
        raise _UnknownError
    if isinstance(item, type):
        return f"{item.__module__}.{item.__qualname__}"
    if isinstance(item, _PLAIN):
        return repr(item)
    if isinstance(item, tuple | list):
        return [kind.__name__, *(_describe(part, keyed) for part in item)]
    if isinstance(item, jax.tree_util.PyTreeDef):
        return _describe((item.node_data(), item.children()), keyed)
    if isinstance(item, core.Primitive):
        return item.name
    if kind.__module__.startswith("jaxph.") and hasattr(item, "_key"):
        keyed.append(item)
        return _describe(item._key, keyed)
    if callable(item) or not kind.__module__.startswith(("jax.", "jaxlib.")) or " at 0x" in repr(item):
        raise _UnknownError
    return repr(item)  # a type, or a primitive's parameter


@functools.cache
def _installation() -> str:
    """All else that an executable depends on: this code, its libraries, and the machine."""
    device, digest = jax.local_devices()[0], hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [own.__version__ for own in (jax, jaxlib, np, optax)]
    backend = (device.client.platform_version, device.device_kind, os.environ.get("XLA_FLAGS"))
    return repr((digest.hexdigest(), versions, backend, platform.python_version(), processor))


def _prune(folder: Path) -> None:
    total = 0
    for status, file in sorted(((f.stat(), f) for f in folder.iterdir()), key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            file.unlink(missing_ok=True)
