"""Write a file so that nothing is lost: neither its old content in a crash, nor what the path stood for."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes `path`'s place once it is whole, with the old one's mode and owners.

    A link is followed. A pipe or a device is written to, in one piece, and stays what it is.
    """
    try:
        old = _status(path)
        if old is not None and not stat.S_ISREG(old.st_mode):
            yield (buffer := io.BytesIO())
            with open(path, "wb") as stream:
                stream.write(buffer.getbuffer())
            return
        target = Path(os.path.realpath(path))
        with _beside(target, old) as (file, temporary):
            yield file
            file.flush()
            os.fsync(file.fileno())
            file.close()
            os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def why_unwritable(path: str | os.PathLike[str]) -> str | None:
    """What would keep `replacing` from writing to `path`, if anything. This leaves no file behind."""
    try:
        old = _status(path)
        if old is None or stat.S_ISREG(old.st_mode):
            with _beside(Path(os.path.realpath(path)), old):
                pass
    except (OSError, ValueError) as error:
        return getattr(error, "strerror", None) or str(error)
    return None


def _status(path: str | os.PathLike[str]) -> os.stat_result | None:
    """Of what is at `path`, if that may be replaced or written to."""
    if os.path.isdir(path) or not os.path.basename(path):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    try:
        found = os.stat(path)
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(found.st_mode) and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    return found


@contextlib.contextmanager
def _beside(target: Path, old: os.stat_result | None) -> Iterator[tuple[IO[bytes], Path]]:
    """A new file in `target`'s folder, never more open to others than the old one."""
    temporary = target.with_name(f".jaxph-{uuid.uuid4().hex[:12]}.tmp")
    mode = 0o666 if old is None else 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                for owners in ((-1, old.st_gid), (old.st_uid, -1)):
                    with contextlib.suppress(OSError, AttributeError):  # not everyone may give a file away
                        os.chown(temporary, *owners)
                with contextlib.suppress(PermissionError):  # some file systems have no modes
                    os.chmod(temporary, stat.S_IMODE(old.st_mode))
            yield file, temporary
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
