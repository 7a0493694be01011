"""The lines of a text file, however it was saved, and within the limits."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxph._base import limits
from jaxph._statement.display import printable

_CHUNK, _HEAD = 2**20, 2**16  # bytes
_MARKS = {
    **dict.fromkeys([codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE], "utf-32"),
    **dict.fromkeys([codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE], "utf-16"),
}


def read_lines(path: Path, longest: limits.Ceiling = limits.LINE_BYTES) -> Iterator[str]:
    """The file is measured first, so that one past a limit is refused with none of it held."""
    with _opened(path) as stream:
        _measure(stream, printable(str(path)), longest)
        stream.seek(0)
        yield from _decoded(stream, "strict")


def first_lines(path: Path) -> list[str]:
    with _opened(path) as stream:
        return list(_decoded(io.BytesIO(stream.read(_HEAD)), "replace"))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with open(path, "rb") as file:
            stream: Any = file if file.seekable() else io.BytesIO(file.read(limits.FILE_BYTES.value + 1))
            is_packed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield gzip.GzipFile(fileobj=stream) if is_packed else stream  # type: ignore[misc]
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise ValueError(
            printable(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}")
        ) from None


def _measure(stream: IO[bytes], name: str, longest: limits.Ceiling) -> None:
    total, run, most, widest = 0, 0, limits.FILE_BYTES.value, longest.value
    while chunk := stream.read(max(min(_CHUNK, widest), 1)):
        total += len(chunk)
        if total > most:
            raise limits.FILE_BYTES.error(f"{name} is too long")
        end = re.search(rb"[\r\n]", chunk)
        if run + (end.start() if end else len(chunk)) > widest:
            raise longest.error(f"{name} has a line that is too long")
        run = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + (0 if end else run)


def _decoded(stream: IO[bytes], errors: str) -> Iterator[str]:
    head = stream.read(400)
    stream.seek(len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8))
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 3:  # UTF-16 with no mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    with io.TextIOWrapper(stream, encoding or "latin-1", errors) as text:
        for line in text:
            # Line by line, so that a Latin-1 comment does not change how UTF-8 names are read.
            if not (encoding or line.isascii()):
                with contextlib.suppress(UnicodeDecodeError):
                    line = line.encode("latin-1").decode()
            yield line
