"""Find the three files of an SMPS problem."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from jaxph._io.lines import guess_role

_EXTENSIONS = {
    "core": {"cor", "core", "mps"},
    "time": {"tim", "time"},
    "stoch": {"sto", "stoc", "stoch"},
}
_LARGEST_GUESSED = 200_000_000


def locate(given: Any) -> tuple[Path, Path, Path]:
    """From a folder, one of the files, their common stem, or all three in order."""
    if isinstance(given, tuple | list) and len(given) == 3:
        core, time, stoch = map(_as_path, given)
        return core, time, stoch
    path = _as_path(given)
    folder = path if path.is_dir() else path.parent
    try:
        files = sorted(file for file in folder.iterdir() if file.is_file() and file.name[0] != ".")
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from None
    stem = None if path.is_dir() else _stem(path) if path.is_file() else path.name.lower()
    if stem is not None and not any(file.name.lower().startswith(stem) for file in files):
        raise ValueError(f"{path}: there is no such file or folder, and no file has that stem")

    roles = {file: _role_by_name(file) for file in files}
    related = [file for file in files if stem is None or _stem(file) == stem]
    if not set(_EXTENSIONS) <= {roles[file] for file in related} or (path in roles and not roles[path]):
        for file in files:
            if roles[file] is None and file.stat().st_size < _LARGEST_GUESSED:
                roles[file] = guess_role(file)
    if path.is_file() and roles.get(path) is None:
        raise ValueError(f"{path} is not an SMPS core, time or stoch file")
    core, time, stoch = (_choose(role, path, stem, roles) for role in _EXTENSIONS)
    return core, time, stoch


def _as_path(given: Any) -> Path:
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


def _choose(role: str, path: Path, stem: str | None, roles: dict[Path, str | None]) -> Path:
    found = [file for file, own in roles.items() if own == role]
    if path in found:
        return path
    if stem is not None:
        same = [file for file in found if _stem(file) == stem]
        alike = [f for f in found if _stem(f).startswith(stem) or stem.startswith(_stem(f))]
        one_problem = list(roles.values()).count("core") == 1
        found = same or alike or (found if one_problem else [])
    if len(found) > 1:  # an extensive form written beside the core is no core
        found = [file for file in found if ".mps" not in file.name.lower()] or found
    if not found:
        raise ValueError(f"{path}: no {role} file was found (.{', .'.join(sorted(_EXTENSIONS[role]))})")
    if len(found) > 1:
        raise ValueError(
            f"{path}: there are several {role} files ({', '.join(file.name for file in found)}). "
            "Name the one to use, or all three files"
        )
    return found[0]
