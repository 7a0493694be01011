"""Find the three files of an SMPS problem."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path
from typing import Any

from jaxph._io.lines import guess_role

_EXTENSIONS = {
    "core": {"cor", "core", "mps"},
    "time": {"tim", "time"},
    "stoch": {"sto", "stoc", "stoch", "sce"},
}
_BACKUP = re.compile(r"^[#~]|[~#]$|\.(bak|backup|old|orig|save|swp|tmp)$", re.IGNORECASE)
_MOST_LISTED = 5


def locate(given: Any) -> tuple[list[Path], Path, Path]:
    """From a folder, one of the files, their common stem, or all three in order. There may be two cores."""
    if isinstance(given, tuple | list) and len(given) == 3:
        core, time, stoch = map(as_path, given)
        return [core], time, stoch
    path = as_path(given)
    folder = path if path.is_dir() else path.parent
    try:
        files = sorted(file for file in folder.iterdir() if file.is_file() and file.name[0] != ".")
        files = [file for file in files if file == path or not _BACKUP.search(file.name)] or files
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from None
    stem = None if path.is_dir() else _stem(path) if path.is_file() else path.name.lower()
    if stem is not None and not any(file.name.lower().startswith(stem) for file in files):
        raise ValueError(f"{path}: there is no such file or folder, and no file has that stem")

    roles = {file: _role_by_name(file) for file in files}
    related = [file for file in files if stem is None or _stem(file) == stem]
    if not set(_EXTENSIONS) <= {roles[file] for file in related} or (path in roles and not roles[path]):
        for file in files:
            if roles[file] is None:
                roles[file] = guess_role(file)
    if path.is_file() and roles.get(path) is None:
        raise ValueError(f"{path} is not an SMPS core, time or stoch file")
    core, time, stoch = (_choose(role, path, stem, roles) for role in _EXTENSIONS)
    proper = {file: role for file, role in roles.items() if ".mps" not in file.name.lower()}
    if core not in proper and core != path:
        with contextlib.suppress(ValueError):
            return [core, _choose("core", path, stem, proper)], time, stoch
    return [core], time, stoch


def as_path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"path must be a path or a (core, time, stoch) tuple; got {given!r}")
    return Path(given).expanduser()


def _role_by_name(file: Path) -> str | None:
    extensions = set(file.name.lower().split(".")[1:])
    return next((role for role, known in _EXTENSIONS.items() if extensions & known), None)


def _stem(file: Path) -> str:
    parts = file.name.lower().removesuffix(".gz").split(".")
    known = set().union(*_EXTENSIONS.values())
    end = next((k for k in range(1, len(parts)) if parts[k] in known), max(len(parts) - 1, 1))
    return ".".join(parts[:end])


def _belongs_elsewhere(file: Path, stem: str, roles: dict[Path, str | None]) -> bool:
    """Whether a file's name gives another number than `stem`, or fits another core file better."""
    file_stem = _stem(file)
    numbers = zip(*(re.findall(r"\d+", name) for name in (file_stem, stem)), strict=False)
    cores = {
        _stem(other) for other, role in roles.items() if role == "core" and ".mps" not in other.name.lower()
    }
    rivals = [
        core
        for core in cores - {stem}
        if file_stem == core or (file_stem.startswith(core) and len(core) > len(stem))
    ]
    has_core = stem in cores and roles[file] == "stoch"
    return any(int(a) != int(b) for a, b in numbers) or (has_core and bool(rivals))


def _choose(role: str, path: Path, stem: str | None, roles: dict[Path, str | None]) -> Path:
    """The file for `role`. One known by its extension outranks any that is guessed from its contents."""
    if roles.get(path) == role:
        return path
    named = {file: kind for file, kind in roles.items() if kind != role or _role_by_name(file)}
    with contextlib.suppress(_NotFoundError):
        return _choose_among(role, path, stem, named)
    return _choose_among(role, path, stem, roles)


class _NotFoundError(ValueError):
    """No file has the role and a fitting name."""


def _choose_among(role: str, path: Path, stem: str | None, roles: dict[Path, str | None]) -> Path:
    found = [file for file, kind in roles.items() if kind == role]
    if stem is not None:
        same = [file for file in found if _stem(file) == stem]
        alike = [f for f in found if _stem(f).startswith(stem) or stem.startswith(_stem(f))]
        one_problem = list(roles.values()).count("core") == 1
        guessed = alike or (found if one_problem else [])
        if role != "time":  # instances of a family may share that file, but not their data
            guessed = [file for file in guessed if not _belongs_elsewhere(file, stem, roles)]
        if not same and not guessed and found:
            raise _NotFoundError(
                f"{path}: no {role} file was found with the stem {stem!r}. To use one with another name "
                f"({', '.join(file.name for file in found[:_MOST_LISTED])}), name all three files"
            )
        found = same or guessed
    if len(found) > 1:  # an extensive form written beside the core is no core
        found = [file for file in found if ".mps" not in file.name.lower()] or found
    if not found:
        raise _NotFoundError(f"{path}: no {role} file was found (.{', .'.join(sorted(_EXTENSIONS[role]))})")
    if len(found) > 1:
        raise ValueError(
            f"{path}: there are several {role} files ({', '.join(file.name for file in found)}). "
            "Name the one to use, or all three files"
        )
    return found[0]
