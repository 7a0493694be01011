"""The time file: the stage of each row and column."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from jaxph._io.core import Core, Element
from jaxph._io.lines import Line, Section, is_number, read_sections


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).upper()


def _serial(name: str) -> str | None:
    """The number at its end."""
    digits = name[len(name.rstrip("0123456789")) :]
    return digits.lstrip("0") if digits else None


class Periods:
    def __init__(self, path: Path, core: Core) -> None:
        self.stages: dict[str, int] = {}
        self.of_row = np.full(len(core.senses), -1)
        self.of_column = np.full(len(core.columns), -1)
        sections = read_sections(path, [*core.rows, *core.columns])
        if not sections or sections[0].name != "PERIODS" or not sections[0].lines:
            raise (sections[0].header if sections else Line(path, 1, [])).error(
                "PERIODS must come first, with at least one period"
            )
        periods, *others = sections
        if others or periods.header.fields[-1].upper() == "EXPLICIT":
            self._read_explicit(periods, others, core)
        else:
            self._read_implicit(periods, core)
        self._guessed: set[str] = set()
        self._phrases = sorted((name.split() for name in self.stages if " " in name), key=len, reverse=True)

    def of(self, element: Element) -> int:
        """The stage that an element belongs to."""
        row = self.of_row[element.row] if element.row >= 0 else 0
        return int(max(row, self.of_column[element.column] if element.column >= 0 else 0))

    def joined(self, line: Line) -> Line:
        """With the words of a period's name as one field."""
        for words in self._phrases:
            for k in range(2, len(line.fields)):
                if line.fields[k : k + len(words)] == words:
                    return line._replace(
                        fields=[*line.fields[:k], " ".join(words), *line.fields[k + len(words) :]]
                    )
        return line

    def stage_of(self, line: Line, name: str) -> int:
        """Stoch files often spell a period in their own way. That is taken where it can mean only one."""
        if name in self.stages or (len(self.stages) <= 2 and (name.isdigit() or not is_number(name))):
            return self.stages.get(name, 1)
        for spelling in (_letters, _serial):
            found = {spelling(period): stage for period, stage in self.stages.items()}
            if len(found) == len(self.stages) and None not in found and spelling(name) in found:
                if spelling is _serial and name not in self._guessed:
                    line.warn(f"period {name[:40]!r} is not in the time file, and is matched by its number")
                self._guessed.add(name)
                return found[spelling(name)]
        raise line.error(f"unknown period {name[:40]!r}: the time file has {list(self.stages)[:12]}")

    def _add(self, line: Line, name: str) -> int:
        if name in self.stages:
            raise line.error(f"period {name!r} is defined twice")
        self.stages[name] = len(self.stages)
        return self.stages[name]

    def _read_implicit(self, section: Section, core: Core) -> None:
        """Each line gives a period's first column and row, in the core's order."""
        # An N row stands for the first constraint after it.
        constraints = np.array([number >= 0 for number in core.rows.values()])
        position = dict(zip(core.rows, np.cumsum(constraints) - constraints, strict=True))
        previous = (0, 0)
        for line in section.lines:
            if len(line.fields) < 3:
                raise line.malformed("a column, a row and a period name")
            column = line.look_up(core.columns, line.fields[0], "column")
            row = line.look_up(position, line.fields[1], "row")
            stage = self._add(line, " ".join(line.fields[2:]))
            if stage == 0:
                column = row = 0
            if column < previous[0] or row < previous[1]:
                raise line.error("periods must follow the order of the core's columns and rows")
            self.of_column[column:], self.of_row[row:], previous = stage, stage, (column, row)

    def _read_explicit(self, periods: Section, others: list[Section], core: Core) -> None:
        for line in periods.lines:
            if len(line.fields) not in (1, 3):
                raise line.malformed("a period name")
            self._add(line, line.fields[-1])
        targets = {
            "ROWS": ("row", core.rows, self.of_row),
            "COLUMNS": ("column", core.columns, self.of_column),
        }
        for section in others:
            if section.name not in targets:
                raise section.unsupported()
            kind, numbers, stages = targets[section.name]
            for line in section.lines:
                if len(line.fields) != 2:
                    raise line.malformed(f"a {kind} and a period name")
                number = line.look_up(numbers, line.fields[0], kind)
                stage = line.look_up(self.stages, line.fields[1], "period")
                if number >= 0:
                    if stages[number] not in (-1, stage):
                        raise line.error(f"{kind} {line.fields[0]!r} is given two periods")
                    stages[number] = stage
        for column in core.only_bounded:
            if self.of_column[column] < 0:
                self.of_column[column] = len(self.stages) - 1
        for kind, numbers, stages in targets.values():
            for name, number in numbers.items():
                if number >= 0 and stages[number] < 0:
                    raise periods.header.error(f"{kind} {name!r} is given no period")
