"""An SMPS file as sections of lines, however it was saved."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

from jaxph._base import limits
from jaxph._io.text import first_lines, read_lines
from jaxph._statement.display import printable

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
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_INFINITY = 1e20
_ANY_NUMBER = 30  # characters that are always allowed


class Line(NamedTuple):
    path: Path
    number: int
    fields: list[str]

    @property
    def keyword(self) -> str:
        return self.fields[0].upper()

    def error(self, message: str) -> ValueError:
        return ValueError(printable(f"{self.path}, line {self.number}: {message}"))

    def warn(self, message: str) -> None:
        warnings.warn(str(self.error(message)), stacklevel=2)

    def malformed(self, expected: str) -> ValueError:
        return self.error(f"expected {expected}; got {' '.join(self.fields)[:80]!r}")

    def value(self, text: str, finite: bool = True) -> float:
        """A number. Unless it must be `finite`, 1e20 and more stand for infinity, as in HiGHS."""
        if len(text) > _ANY_NUMBER:
            limits.DIGITS.check(len(text), printable(f"{self.path}, line {self.number}: a number has"))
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


def _lines(path: Path, texts: Iterable[str]) -> Iterator[tuple[Line, bool]]:
    """Each line that is not blank or a comment, and whether it is indented."""
    for number, text in enumerate(texts, 1):
        fields = text.replace("\x1a", " ").replace("\ufeff", "").split()
        if fields and text[0] != "*" and fields[0].strip("*") and fields[0] != "$":
            yield Line(path, number, fields), text[0].isspace()


def _uncommented(line: Line, section: str, names: set[str]) -> Line:
    """From its third field on, a line may end in a comment that starts with `$`. A name may start so too."""
    declared = {"ROWS": 1, "COLUMNS": 0, "PERIODS": 2}.get(section)
    for k, field in enumerate(line.fields):
        if field[0] == "$" and k == declared and field != "$":
            names.add(field)
        elif field[0] == "$" and field not in names and (k > 1 or field == "$"):
            return line._replace(fields=line.fields[:k])
    return line


def read_sections(path: Path, names: Iterable[str] = ()) -> list[Section]:
    """The sections between the title and ENDATA. Headers may be indented, and data need not be.

    `names` are those that other files have declared.
    """
    sections: list[Section] = []
    last, ended, known = None, False, set(names)
    for line, indented in _lines(path, read_lines(path)):
        line = _uncommented(line, sections[-1].name if sections else "", known)
        word, count = line.keyword, len(line.fields)
        # PuLP writes the sense above the title.
        after_sense = word == "NAME" and len(sections) == 1 and sections[0].name == "OBJSENSE"
        is_title, last = after_sense or (last is None and word in _TITLES), line
        if ended:
            raise line.error("there is more after ENDATA")
        if is_title:
            continue
        if (
            word in _HEADERS
            and count <= _HEADERS[word]
            and not (indented and any(map(is_number, line.fields)))
        ):
            ended = word == "ENDATA"
            sections.append(Section(line, []))
        elif not indented and word in _UNSUPPORTED and count == 1:
            sections.append(Section(line, []))  # harmless if it stays empty
        elif sections and sections[-1].name in _UNSUPPORTED:
            raise sections[-1].unsupported()
        elif not indented and (word in _UNSUPPORTED or (count == 1 and word not in SENSES)):
            raise Section(line, []).unsupported()
        elif not sections:
            raise line.malformed("a section header")
        else:
            sections[-1].lines.append(line)
    if last is None:
        raise ValueError(f"{path}, line 1: the file is empty")
    if not ended:
        raise last.error(
            "the file ends here with no ENDATA: it may be cut short. If it is whole, add the line ENDATA"
        )
    return [section for section in sections[:-1] if section.name not in _UNSUPPORTED]


def guess_role(path: Path) -> str | None:
    """ "core", "time" or "stoch", by the first section that tells."""
    roles = {"ROWS": "core", "PERIODS": "time", "TIME": "time"}
    roles |= dict.fromkeys(["STOCH", "INDEP", "BLOCKS", "SCENARIOS"], "stoch")
    try:
        for (line, _), _ in zip(_lines(path, first_lines(path)), range(6), strict=False):
            if line.keyword in roles and len(line.fields) <= 3:
                return roles[line.keyword]
    except ValueError:
        return None
    return None
