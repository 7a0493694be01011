"""The core file: one scenario's linear program, in MPS format."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxph._io.lines import SENSES, Line, Section, is_number, read_sections

OBJECTIVE, FREE = -1, -2
_BARE_BOUNDS = {
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
}
BOUND_SIDES = {"UP": ["upper"], "UI": ["upper"], "LO": ["lower"], "LI": ["lower"], "FX": ["lower", "upper"]}


class Element(NamedTuple):
    """A number of the program: an "entry", "rhs", "range", "lower" or "upper"."""

    kind: str
    row: int = FREE
    column: int = FREE


class LinearProgram:
    """`rows` numbers the constraints; the objective and other N rows have the numbers above."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: dict[str, int] = {}
        self.senses: list[str] = []
        self.columns: dict[str, int] = {}
        self.values: dict[Element, float] = {}
        self.integers: set[int] = set()
        self.maximize = False

    def value(self, element: Element) -> float:
        return self.values.get(element, math.inf if element.kind == "upper" else 0.0)


class Core(LinearProgram):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.set_names: dict[str, str] = {}  # the name of a right-hand side or range: its kind
        self.only_bounded: dict[int, Line] = {}  # the columns that only BOUNDS names, which come last
        self._objective: str | None = None
        readers = {
            "OBJSENSE": self._read_sense,
            "OBJSENS": self._read_sense,
            "OBJNAME": self._read_objective_name,
            "ROWS": self._read_rows,
            "COLUMNS": self._read_columns,
            "RHS": self._read_sides,
            "RANGES": self._read_sides,
            "BOUNDS": self._read_bounds,
        }
        sections = read_sections(path)
        for section in sorted(sections, key=lambda section: section.name == "BOUNDS"):
            if section.name not in readers:
                raise section.unsupported()
            readers[section.name](section)
        where = sections[-1].header if sections else Line(path, 1, [])
        if not self.columns:
            raise where.error("a core file needs at least one column")
        if self._objective and OBJECTIVE not in self.rows.values():
            raise where.error(f"OBJNAME gives {self._objective!r}, which is not an N row")
        for column in self.integers:  # with no bound given, an integer column is binary
            if not any(Element(side, column=column) in self.values for side in ("lower", "upper")):
                self.values[Element("upper", column=column)] = 1.0

    def _read_sense(self, section: Section) -> None:
        words = _words(section)
        if len(words) != 1 or words[0].upper() not in SENSES:
            raise (section.lines or [section.header])[-1].malformed("MAX or MIN")
        self.maximize = SENSES[words[0].upper()]

    def _read_objective_name(self, section: Section) -> None:
        if len(_words(section)) != 1 or self.rows:
            raise section.header.malformed("one row name, before ROWS")
        self._objective = _words(section)[0]

    def _read_rows(self, section: Section) -> None:
        for line in section.lines:
            if len(line.fields) != 2 or line.keyword not in ("N", "L", "G", "E"):
                raise line.malformed("N, L, G or E and a row name with no spaces")
            name = line.fields[1]
            if name in self.rows:
                raise line.error(f"row {name!r} is defined twice")
            if line.keyword == "N":
                self._objective = self._objective or name
                self.rows[name] = OBJECTIVE if name == self._objective else FREE
            else:
                self.rows[name] = len(self.senses)
                self.senses.append(line.keyword)

    def _read_columns(self, section: Section) -> None:
        integer = False
        for line in section.lines:
            words = [field.strip("'\"").upper() for field in line.fields]
            if len(words) == 3 and words[1] == "MARKER" and not is_number(words[2]):
                if words[2] not in ("INTORG", "INTEND"):
                    raise line.malformed("'INTORG' or 'INTEND'")
                integer = words[2] == "INTORG"
                continue
            if len(words) not in (3, 5):
                raise line.malformed("a column, then one or two pairs of row and value")
            column = self.columns.setdefault(line.fields[0], len(self.columns))
            if integer:
                self.integers.add(column)
            for row, text in self.pairs(line, line.fields[1:]):
                if self.values.get(entry := Element("entry", row, column)) == 0:  # a zero is no entry
                    del self.values[entry]
                self._store(line, entry, line.value(text))

    def _read_sides(self, section: Section) -> None:
        kind = "rhs" if section.name == "RHS" else "range"
        for line in section.lines:
            if not 2 <= len(line.fields) <= 5:
                raise line.malformed("a set name, then one or two pairs of row and value")
            named = len(line.fields) % 2
            if named:
                self.set_names.setdefault(line.fields[0], kind)
            for row, text in self.pairs(line, line.fields[named:]):
                self._store(line, Element(kind, row), line.value(text, finite=row == OBJECTIVE))

    def _read_bounds(self, section: Section) -> None:
        for line in section.lines:
            kind, fields = line.keyword, line.fields[1:]
            if kind in BOUND_SIDES and len(fields) in (2, 3):
                names, bounds = fields[:-1], dict.fromkeys(BOUND_SIDES[kind], line.value(fields[-1], False))
            elif kind in _BARE_BOUNDS and 1 <= len(fields) <= 3:
                # Some writers add a value that has no meaning.
                padded = fields[0] in self.columns and fields[-1] not in self.columns
                names, bounds = fields[: 1 if padded and len(fields) == 2 else 2], _BARE_BOUNDS[kind]
            elif kind in ("SC", "SI"):
                raise line.error("this column is semi-continuous, and only linear programs are read")
            else:
                raise line.malformed("UP, LO, FX, FR, MI, PL, BV, LI or UI, a set, a column and a value")
            # With no set's name before it, an unknown name may be that of the set.
            if (name := names[-1]) not in self.columns and len(names) == 2:
                self.only_bounded[self.columns.setdefault(name, len(self.columns))] = line
            column = line.look_up(self.columns, name, "column")
            for side, bound in bounds.items():
                if bound == (math.inf if side == "lower" else -math.inf):
                    raise line.error(f"the {side} bound of {name!r} cannot be {bound}")
            given = {Element(side, column=column): bound for side, bound in bounds.items()}
            if any(self.values.get(element, bound) != bound for element, bound in given.items()):
                line.warn(f"{name!r} was given another bound before; this line is ignored, as HiGHS does")
                continue
            self.values |= given
            if kind in ("BV", "LI", "UI"):
                self.integers.add(column)

    def pairs(self, line: Line, fields: list[str]) -> Iterator[tuple[int, str]]:
        """Rows and their values' text. Free rows have no effect on the program and are left out."""
        for name, text in zip(fields[::2], fields[1::2], strict=True):
            row = line.look_up(self.rows, name, "row")
            line.value(text, finite=False)
            if row != FREE:
                yield row, text

    def _store(self, line: Line, element: Element, value: float) -> None:
        if self.values.setdefault(element, value) != value:
            line.warn(f"this {element.kind} was given before; the first value is kept, as HiGHS does")


def _words(section: Section) -> list[str]:
    return section.header.fields[1:] + [field for line in section.lines for field in line.fields]
