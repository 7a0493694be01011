"""The stoch file, as independent sources of randomness."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxph._base import limits
from jaxph._io.core import BOUND_SIDES, OBJECTIVE, Core, Element
from jaxph._io.lines import Line, Section, is_number, read_sections
from jaxph._io.periods import Periods

_ROUNDING, _MOST_MISSING = 5e-4, 0.05


@dataclass
class Source:
    """An `INDEP` element, a block, or the `SCENARIOS` tree.

    Outcome `k` gives the elements `outcomes[k]`, takes the others from outcome `parents[k]` (the
    core's, if -1), and can be told apart from that outcome from stage `stages[k]` on. A continuous
    source has two outcomes: its element's values at the draws 0 and 1 of the standard distribution.
    """

    line: Line
    distribution: str = "DISCRETE"
    outcomes: list[dict[Element, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    parents: list[int] = field(default_factory=list)
    stages: list[int] = field(default_factory=list)

    def add(self, probability: float, parent: int, stage: int) -> dict[Element, float]:
        self.outcomes.append({})
        self.probabilities.append(probability)
        self.parents.append(parent)
        self.stages.append(stage)
        return self.outcomes[-1]

    def elements(self) -> list[Element]:
        return list({element: None for outcome in self.outcomes for element in outcome})

    def table(self, core: Core) -> np.ndarray:
        """Every outcome's values, of shape `(outcomes, elements)`."""
        place = {element: k for k, element in enumerate(self.elements())}
        limits.ENTRIES.check(len(self.outcomes) * len(place), f"{self.line.path} has outcomes with")
        rows = np.tile([core.value(element) for element in place], (len(self.outcomes) + 1, 1))
        for k, outcome in enumerate(self.outcomes):
            rows[k] = rows[self.parents[k]]
            rows[k, [place[element] for element in outcome]] = list(outcome.values())
        return rows[:-1]

    def nodes(self, stages: int) -> np.ndarray:
        """Labels that tell the outcomes apart at each stage. All are alike at stage 0."""
        limits.ENTRIES.check(len(self.outcomes) * stages, f"{self.line.path} has a tree with")
        labels = np.zeros((len(self.outcomes) + 1, stages), np.int64)
        for k, stage in enumerate(self.stages):
            labels[k] = labels[self.parents[k]]
            labels[k, max(stage, 1) :] = k + 1
        return labels[:-1]


def read_sources(path: Path, core: Core, periods: Periods, relax_integers: bool) -> list[Source]:
    reader = _Reader(core, periods)
    for section in read_sections(path, [*core.rows, *core.columns, *core.set_names, *periods.stages]):
        reader.read(section)
    unmarked = [column for column in reader.integer_bounds if column not in core.integers]
    if unmarked and not relax_integers:
        reader.integer_bounds[unmarked[0]].warn(
            f"column {list(core.columns)[unmarked[0]]!r} has an integer bound here, but stays continuous: "
            "only the core file can make a column integer"
        )
    owners: dict[Element, Source] = {}
    for source in reader.sources.values():
        for element in source.elements():
            if owners.setdefault(element, source) is not source:
                raise source.line.error(
                    f"this makes an element random that line {owners[element].line.number} already does"
                )
        if -1 in source.stages:  # no period was written
            first = min((periods.of(element) for element in source.elements()), default=1)
            source.stages = [max(source.stages) if max(source.stages) >= 0 else first] * len(source.stages)
        _rescale(source)
    return list(reader.sources.values())


def _rescale(source: Source) -> None:
    total = sum(source.probabilities)
    if abs(total - 1) > _MOST_MISSING + 1e-12:
        raise source.line.error(f"the probabilities that start here sum to {total:.6g}, not to 1")
    if abs(total - 1) > _ROUNDING:
        source.line.warn(f"the probabilities that start here sum to {total:.6g}, and are rescaled to 1")
    source.probabilities = [probability / total for probability in source.probabilities]


class _Reader:
    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self.sources: dict[object, Source] = {}
        self.scenarios: dict[str, int] = {}
        self.integer_bounds: dict[int, Line] = {}  # by column, its first LI or UI
        self.mode = "REPLACE"
        self.kinds = {"RHS": "rhs", "RANGES": "range"} | {k.upper(): v for k, v in core.set_names.items()}

    def read(self, section: Section) -> None:
        if section.name not in ("INDEP", "BLOCKS", "SCENARIOS"):
            raise section.unsupported()
        distribution, self.mode = "DISCRETE", "REPLACE"
        for word in map(str.upper, section.header.fields[1:]):
            if word in ("REPLACE", "ADD", "MULTIPLY"):
                self.mode = word
            elif word == "DISCRETE" or (word in ("UNIFORM", "NORMAL") and section.name == "INDEP"):
                distribution = word
            else:
                raise section.header.error(f"{section.name} {word[:40]} is not supported")
        opener = {"BLOCKS": "BL", "SCENARIOS": "SC"}.get(section.name)
        outcome = None
        for line in map(self.periods.joined, section.lines):
            if opener is None:
                self._independent(line, distribution)
            elif line.keyword == opener and not self._is_entry(line):
                outcome = self._block(line) if opener == "BL" else self._scenario(line)
            elif outcome is None:
                raise line.malformed(f"a line that starts with {opener}")
            else:
                for element, value in self._values(line, line.fields):
                    if outcome.setdefault(element, value) != value:
                        raise line.error("this outcome has a value for that element already")

    def _is_entry(self, line: Line) -> bool:
        """Whether a line is about a column that happens to be named like a keyword."""
        fields = line.fields
        return len(fields) in (3, 5) and fields[0] in self.core.columns and fields[1] in self.core.rows

    def _is_bound(self, fields: list[str]) -> bool:
        is_column = fields[0] in self.core.columns and len(fields) > 1 and fields[1] in self.core.rows
        return fields[0].upper() in BOUND_SIDES and not is_column

    def _values(self, line: Line, fields: list[str]) -> Iterator[tuple[Element, float]]:
        for element, text in self._elements(line, fields):
            finite = element.kind == "entry" or element.row == OBJECTIVE
            yield element, self._apply(line, element, line.value(text, finite))

    def _apply(self, line: Line, element: Element, value: float) -> float:
        if self.mode != "REPLACE":
            base = self.core.value(element)
            value = base + value if self.mode == "ADD" else base * value
        if np.isnan(value) or value == {"lower": np.inf, "upper": -np.inf}.get(element.kind):
            raise line.error(f"this gives the {element.kind} the value {value}")
        return value

    def _elements(self, line: Line, fields: list[str]) -> Iterator[tuple[Element, str]]:
        core = self.core
        if self._is_bound(fields):
            if len(fields) not in (3, 4):
                raise line.malformed("a bound type, a set, a column and a value")
            column = line.look_up(core.columns, fields[-2], "column")
            if fields[0].upper() in ("LI", "UI"):
                self.integer_bounds.setdefault(column, line)
            yield from ((Element(side, column=column), fields[-1]) for side in BOUND_SIDES[fields[0].upper()])
            return
        if len(fields) not in (3, 5):
            raise line.malformed("a column or set, then one or two pairs of row and value")
        name = fields[0]
        kind = "entry" if name in core.columns else self.kinds.get(name.upper())
        if kind is None:
            raise line.error(f"unknown column or right-hand side {name[:40]!r}")
        for row, text in core.pairs(line, fields[1:]):
            yield Element(kind, row, core.columns[name]) if kind == "entry" else Element(kind, row), text

    def _probability(self, line: Line, text: str) -> float:
        if not 0 <= line.value(text) <= 1 + _MOST_MISSING:
            raise line.error(f"a probability must lie in [0, 1]; got {text}")
        return line.value(text)

    def _stage(self, line: Line, written: list[str]) -> int:
        return self.periods.stage_of(line, written[0]) if written else -1

    def _source(self, key: object, line: Line, stage: int, distribution: str = "DISCRETE") -> Source:
        source = self.sources.setdefault(key, Source(line, distribution))
        if source.outcomes and (distribution, source.distribution) != ("DISCRETE", "DISCRETE"):
            raise line.error(f"this element has a distribution already, from line {source.line.number}")
        if source.stages and -1 not in (stage, source.stages[0]) and stage != source.stages[0]:
            raise line.error(f"the period differs from that of the same entry at line {source.line.number}")
        return source

    def _independent(self, line: Line, distribution: str) -> None:
        fields = line.fields
        named_set = self._is_bound(fields) and len(fields) > 4 and fields[2] in self.core.columns
        size = 4 if named_set and is_number(fields[3]) else 3
        if len(fields) - size not in (1, 2):
            raise line.malformed("a column or set, a row, a value, a period (or none) and a probability")
        stage, first = self._stage(line, fields[size:-1]), dict(self._values(line, fields[:size]))
        if not first:
            return
        source = self._source(tuple(first), line, stage, distribution)
        if distribution == "DISCRETE":
            source.add(self._probability(line, fields[-1]), -1, stage).update(first)
            return
        a, b = line.value(fields[size - 1]), line.value(fields[-1])
        if b < (a if distribution == "UNIFORM" else 0):
            raise line.malformed(
                "lower <= upper" if distribution == "UNIFORM" else "a variance of at least 0"
            )
        for point in (a, b if distribution == "UNIFORM" else a + np.sqrt(b)):
            source.add(0.5, -1, stage).update({e: self._apply(line, e, point) for e in first})
        if not np.isfinite(list(source.outcomes[0].values())).all():
            raise line.error("a continuous distribution cannot change an infinite value")

    def _block(self, line: Line) -> dict[Element, float]:
        if len(line.fields) not in (3, 4):
            raise line.malformed("BL, a block name, a period and a probability")
        stage = self._stage(line, line.fields[2:-1])
        source = self._source(line.fields[1], line, stage)
        return source.add(self._probability(line, line.fields[-1]), 0 if source.outcomes else -1, stage)

    def _scenario(self, line: Line) -> dict[Element, float]:
        if len(line.fields) != 5:
            raise line.malformed("SC, a name, a parent, a probability and a period")
        name, parent = (text.strip("'\"") for text in line.fields[1:3])
        if name in self.scenarios:
            raise line.error(f"scenario {name!r} is defined twice")
        is_root = parent.upper() == "ROOT" and parent not in self.scenarios
        number = -1 if is_root else line.look_up(self.scenarios, parent, "parent scenario")
        self.scenarios[name] = len(self.scenarios)
        source = self.sources.setdefault(None, Source(line))
        return source.add(self._probability(line, line.fields[3]), number, self._stage(line, line.fields[4:]))
