"""An SMPS file as sections of lines, however it was saved."""

from __future__ import annotations

import codecs
import gzip
import math
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")

#: Section keywords, with the most fields that the header line may have.
_HEADERS = {
    **dict.fromkeys(["ROWS", "COLUMNS", "ENDATA"], 1),
    **dict.fromkeys(["RHS", "RANGES", "BOUNDS"], 2),
    **dict.fromkeys(["OBJSENSE", "OBJSENS", "OBJNAME", "PERIODS"], 2),
    **dict.fromkeys(["INDEP", "BLOCKS", "SCENARIOS"], 3),
}
_TITLES = {"NAME", "TIME", "STOCH"}
_UNSUPPORTED = {"CHANCE", "CSECTION", "DISTRIB", "ICC", "INDICATORS", "LINQUAD", "NODES", "PLINQUAD"}
_UNSUPPORTED |= {"QCMATRIX", "QMATRIX", "QSECTION", "QUADOBJ", "ROBUST", "SIMPLE", "SOS"}
SENSES = {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True, "MIN": False, "MINIMIZE": False, "MINIMISE": False}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_INFINITY = 1e20


class Line(NamedTuple):
    path: Path
    number: int
    fields: list[str]

    @property
    def keyword(self) -> str:
        return self.fields[0].upper()

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {message}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path}, line {self.number}: {message}", stacklevel=2)

    def malformed(self, expected: str) -> ValueError:
        return self.error(f"expected {expected}; got {' '.join(self.fields)[:80]!r}")

    def value(self, text: str, finite: bool = True) -> float:
        """A number. Unless it must be `finite`, 1e20 and more stand for infinity, as in HiGHS."""
        if not is_number(text):
            hint = " (write decimals with a point)" if "," in text else ""
            raise self.error(f"{text[:40]!r} is not a number{hint}")
        number = float(text.lower().replace("d", "e"))
        if abs(number) < _INFINITY:
            return number
        if finite:
            raise self.error(f"{text[:40]} counts as infinite, which is not allowed here")
        return math.copysign(math.inf, number)

    def look_up(self, table: Mapping[str, T], name: str, kind: str) -> T:
        if name not in table:
            raise self.error(f"unknown {kind} {name[:40]!r}")
        return table[name]


class Section(NamedTuple):
    header: Line
    lines: list[Line]

    @property
    def name(self) -> str:
        return self.header.keyword

    def unsupported(self) -> ValueError:
        return self.header.error(f"the section {self.header.fields[0][:40]!r} is not supported here")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
        if data[:2] == b"\x1f\x8b":
            data = gzip.decompress(data)
        marks = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"))
        for mark, encoding in (*marks, (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")):
            if data.startswith(mark):
                return data.decode(encoding)
        if data[:400].count(0) > len(data[:400]) // 3:  # UTF-16 with no mark
            return data.decode("utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be")
    except (OSError, EOFError, zlib.error, UnicodeDecodeError) as error:
        raise ValueError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}") from None
    data = data.removeprefix(codecs.BOM_UTF8)
    # Line by line, so that a Latin-1 comment does not change how UTF-8 names are read.
    return "\n".join(_decode(line) for line in data.splitlines())


def _decode(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1")


def _lines(path: Path) -> Iterator[tuple[Line, bool]]:
    """Each line that is not blank or a comment, and whether it is indented."""
    for number, text in enumerate(re.split(r"\r\n|\r|\n", read_text(path)), 1):
        fields = text.replace("\x1a", " ").replace("\ufeff", "").split()
        is_comment = bool(fields) and (text[0] == "*" or fields[0].strip("*") == "")
        if fields and not is_comment:
            yield Line(path, number, fields), text[0].isspace()


def read_sections(path: Path) -> list[Section]:
    """The sections between the title and ENDATA. Headers may be indented, and data need not be."""
    sections: list[Section] = []
    last, ended = None, False
    for line, indented in _lines(path):
        word, count = line.keyword, len(line.fields)
        is_title, last = last is None and word in _TITLES, line
        has_numbers = any(map(is_number, line.fields))
        if ended:
            raise line.error("there is more after ENDATA")
        if is_title:
            continue
        if word in _HEADERS and count <= _HEADERS[word] and not (indented and has_numbers):
            ended = word == "ENDATA"
            sections.append(Section(line, []))
        elif not indented and (word in _UNSUPPORTED or (count == 1 and word not in SENSES)):
            raise Section(line, []).unsupported()
        elif not sections:
            raise line.malformed("a section header")
        else:
            sections[-1].lines.append(line)
    if last is None:
        raise ValueError(f"{path}, line 1: the file is empty")
    if not ended:
        raise last.error("the file ends here with no ENDATA: it may be cut short")
    return sections[:-1]


def guess_role(path: Path) -> str | None:
    """ "core", "time" or "stoch", by the first section that tells."""
    roles = {"ROWS": "core", "PERIODS": "time", "TIME": "time"}
    roles |= dict.fromkeys(["STOCH", "INDEP", "BLOCKS", "SCENARIOS"], "stoch")
    try:
        for (line, _), _ in zip(_lines(path), range(6), strict=False):
            if line.keyword in roles and len(line.fields) <= 3:
                return roles[line.keyword]
    except ValueError:
        return None
    return None
