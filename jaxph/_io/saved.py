"""Solutions on disk: one `.npz` file of plain arrays, with a JSON header. See docs/long-runs.md."""

from __future__ import annotations

import json
import math
import os
import tokenize
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from jaxph._base import limits
from jaxph._base.tree import ScenarioTree
from jaxph._io.files import replacing
from jaxph._io.indexes import fetch_index, store_index
from jaxph._statement.labels import Labels
from jaxph._statement.solution import Context, Solution
from jaxph._statement.status import Cause, Method

VERSION = 2  # which adds variables with a stage axis. A file that has none is of version 1.
_FORMAT = "jaxph solution"
_FIELDS = [name for name in Solution.__dataclass_fields__ if name not in ("_context", "_static")]
# The errors that a damaged file gives.
_OF_ARCHIVES = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_OF_CONTENTS = (ValueError, KeyError, TypeError, AttributeError, SyntaxError, tokenize.TokenError)


def save(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write `solution` to exactly `path`, atomically. With several processes, all must call this.

    Args:
        path: Of the file, to which no extension is added.
        solution: From `solve` or `load`.

    Examples:
        >>> import tempfile
        >>> import jaxph
        >>> from jaxph import examples
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxph.save(f"{folder}/farmer.npz", jaxph.solve(examples.farmer()))
        ...     round(float(jaxph.load(f"{folder}/farmer.npz").value))
        -108390
    """
    if not isinstance(solution, Solution) or not isinstance(path, str | os.PathLike):
        raise ValueError(
            f"save takes a path and a Solution; got {type(path).__name__} and {type(solution).__name__}"
        )
    context = solution._context
    arrays: dict[str, Any] = {"nodes": context.tree.nodes}

    def store(value: Any) -> Any:
        """A structure like `value`, with the name of a stored array in place of each array."""
        if value is None or isinstance(value, dict):
            return value and {key: store(item) for key, item in value.items()}
        name = f"array_{len(arrays)}"
        arrays[name] = _on_host(value)
        return name

    header = {
        "format": _FORMAT,
        "version": VERSION if context.staged else 1,
        "fields": {name: store(getattr(solution, name)) for name in _FIELDS},
        "stages": context.stages,
        "maximize": context.maximize,
        "entries": context.labels.entries,
        "columns": [label if isinstance(label, int) else str(label) for label in context.labels.columns],
        "indexes": context.labels.indexes,
        "index": store_index(context.labels.scenarios, store),
    }
    if jax.process_index() == 0:
        with replacing(path) as file:
            np.savez(file, header=np.array(json.dumps(header)), **arrays)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read what `save` wrote. The arrays come back in NumPy, at the precision that they had.

    Args:
        path: Of a file from this release or an earlier one.

    Examples:
        >>> import tempfile
        >>> import jaxph
        >>> from jaxph import examples
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxph.save(f"{folder}/farmer.npz", jaxph.solve(examples.farmer()))
        ...     round(float(jaxph.load(f"{folder}/farmer.npz").value))
        -108390
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a path; got {path!r}")
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = _declared_size(archive)
                # `save` does not compress, so what it wrote is never larger than its file.
                too_large = size > max(os.fstat(file.fileno()).st_size, limits.SAVED_BYTES.value)
                if not too_large and archive.testzip() is not None:
                    raise ValueError("a checksum is wrong")
            if too_large:
                raise limits.SAVED_BYTES.error(f"its arrays would expand to {size:,} bytes")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(str(arrays["header"]))
            if header["format"] != _FORMAT:
                raise ValueError("its format has another name")
            if header["version"] <= VERSION:
                return _assemble(header, arrays)
        except (*_OF_ARCHIVES, *_OF_CONTENTS) as error:
            raise ValueError(f"{path} is damaged, or is not a saved jaxph solution ({error!r})") from None
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this jaxph reads "
        f"(up to {VERSION}): upgrade jaxph"
    )


def _declared_size(archive: zipfile.ZipFile) -> int:
    """Of all entries, by their own headers and by the archive's."""
    total = 0
    for entry in archive.infolist():
        with archive.open(entry) as stream:
            is_first = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(stream)
        total += max(entry.file_size, abs(math.prod(shape)) * max(dtype.itemsize, 1))
    return total


def _assemble(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Solution:
    def fetch(name: Any) -> Any:
        if name is None or isinstance(name, dict):
            return name and {key: fetch(item) for key, item in name.items()}
        return arrays[name]

    stored = {"method": None, "_optimum": None} | header["fields"]
    fields = {name: fetch(stored[name]) for name in _FIELDS}
    if fields["method"] is None:
        fields["method"] = np.full_like(fields["_cause"], Method.PROGRESSIVE_HEDGING)
    for method in fields["method"].ravel():
        Method(method)
    for cause in fields["_cause"].ravel():
        Cause(cause)
    entries = {name: tuple(labels) for name, labels in header["entries"].items()}
    indexes = {name: tuple(labels) for name, labels in header.get("indexes", {}).items()}
    labels = Labels(fetch_index(header["index"], fetch), entries, tuple(header["columns"]), indexes)
    stages = tuple((name, stage) for name, stage in header["stages"])
    return Solution(
        **fields, _context=Context(ScenarioTree(arrays["nodes"]), stages, header["maximize"], labels)
    )


def _on_host(value: Any) -> np.ndarray:
    if isinstance(value, jax.Array) and not (value.is_fully_addressable or value.is_fully_replicated):
        from jax.experimental import multihost_utils

        value = multihost_utils.process_allgather(value, tiled=True)
    return np.asarray(value)
