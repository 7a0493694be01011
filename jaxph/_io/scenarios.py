"""`read_scenarios`: a linear program for each scenario, made into one with random numbers."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxph._base import limits
from jaxph._io.core import OBJECTIVE, Core, Element, LinearProgram
from jaxph._io.linear import Builder, Realisations, row_bounds
from jaxph._io.locate import as_path
from jaxph._io.lp import read_lp
from jaxph._io.nonants import SUFFIX, Nonants, read_nonants, tree_of
from jaxph._statement.display import printable
from jaxph._statement.problem import Problem

_EXTENSIONS = (".lp", ".lp.gz", ".mps", ".mps.gz")  # in mpi-sppy's order of choice
#: The sense of each relation, and a right-hand side under which an empty row of it holds.
_RELATIONS = {"equal": ("E", 0.0), "at_least": ("G", -math.inf), "at_most": ("L", math.inf)}


def read_scenarios(folder: Any, *, relax_integers: bool = False) -> Problem:
    """Read mpi-sppy's files: `NAME.mps` or `NAME.lp`, and `NAME_nonants.json`, for each scenario.

    Scenarios are in the order of their names, with numbers by value. Variables and constraints are named as
    by `read_smps`, and a node's variables keep the order of its list. An LP file needs the extra `lp`.

    Args:
        folder: Where they are.
        relax_integers: Treat integer columns as continuous, within the same bounds.

    Examples:
        >>> import jaxph
        >>> jaxph.read_scenarios("tests/data/bakery").tree.num_stages  # in a clone of the repository
        2
    """
    pairs = _pairs(as_path(folder))
    nonants = [read_nonants(path) for path, _ in pairs]
    probabilities, nodes = tree_of(nonants)
    programs = []
    for _, path in pairs:
        programs.append(program := read_lp(path) if ".lp" in path.suffixes[-2:] else Core(path))
        if relax_integers:
            program.integers.clear()
        if program.maximize != programs[0].maximize:
            raise ValueError(printable(f"{path} and {programs[0].path.name} differ on whether to maximise"))

    merged = LinearProgram(as_path(folder))
    merged.maximize = programs[0].maximize
    columns, stages = _match_columns(merged, programs, nonants)
    merged.integers = _integers(programs, columns)
    rows = _match_rows(merged, programs)
    random = _merge(merged, [dict(_values(*parts)) for parts in zip(programs, rows, columns, strict=True)])
    return Builder(merged, stages, Realisations(random, probabilities, nodes)).problem()


def holds_scenarios(folder: str) -> bool:
    return any(as_path(folder).glob(f"*{SUFFIX}"))


def _pairs(folder: Path) -> list[tuple[Path, Path]]:
    try:
        files = {file.name for file in folder.iterdir() if file.name[0] != "."}
    except OSError as error:
        raise ValueError(printable(f"{folder} cannot be read as a folder: {error.strerror}")) from None
    names = {file.removesuffix(end) for file in files for end in (SUFFIX, *_EXTENSIONS) if file.endswith(end)}
    if not names:
        raise ValueError(printable(f"{folder} has no file NAME{SUFFIX}"))
    pairs = []
    for name in sorted(
        names, key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(30), name), name)
    ):
        models = [name + end for end in _EXTENSIONS if name + end in files]
        if not models or name + SUFFIX not in files:
            missing = f"{name}{SUFFIX}" if models else f"{name}.mps or {name}.lp"
            raise ValueError(
                printable(f"{folder}: {missing} is missing, for {(models or [name + SUFFIX])[0]}")
            )
        pairs.append((folder / (name + SUFFIX), folder / models[0]))
    return pairs


def _keys(names: Sequence[Sequence[tuple[Any, str]]]) -> Iterator[list[tuple[Any, Any]]]:
    """Match each scenario's names within their kinds. Those that few have are matched by position."""
    seen = Counter(itertools.chain(*names))
    for name in names:
        spare = {kind: itertools.count() for kind, _ in name}
        yield [key if 2 * seen[key] > len(names) else (key[0], next(spare[key[0]])) for key in name]


def _number(
    names: list[list[tuple[Any, str]]], keys: list[list[tuple[Any, Any]]]
) -> tuple[dict[str, int], list[Any], list[list[int]]]:
    """A distinct name and a kind for each key, and each scenario's numbers."""
    first: dict[Any, str] = {}
    for key, (_, name) in zip(itertools.chain(*keys), itertools.chain(*names), strict=True):
        first.setdefault(key, name)
    labels: dict[str, int] = {}
    for k, name in enumerate(first.values()):
        labels[f"{name} {k}" if name in labels else name] = k
    numbers = dict(zip(first, itertools.count()))
    return labels, [kind for kind, _ in first], [[numbers[key] for key in listed] for listed in keys]


def _match_columns(
    merged: LinearProgram, programs: list[LinearProgram], nonants: list[Nonants]
) -> tuple[list[dict[int, int]], np.ndarray]:
    """For each scenario the number of each of its columns, and the stages."""
    order = sorted(range(len(nonants)), key=lambda k: -len(nonants[k].nodes))  # the longest paths first
    last, lists, names = len(nonants[order[0]].nodes), dict[str, tuple[Path, list[str]]](), []
    keys: list[list[tuple[int, Any]]] = []
    listed_as: dict[str, tuple[int, int]] = {}
    for program, scenario in ((programs[k], nonants[k]) for k in order):
        # mpi-sppy's reader turns parentheses into underscores, so files made for it may have either.
        spelt = {re.sub(r"[][()]", "_", name): name for name in program.columns}
        shared: dict[str, tuple[int, int]] = {}
        for stage, node in enumerate(scenario.nodes):
            path, first = lists.setdefault(node.name, (scenario.path, node.variables))
            if len(first) != len(node.variables):
                raise scenario.error(
                    f"node {node.name!r} has {len(node.variables)} variables, but {len(first)} in {path.name}"
                )
            # As in mpi-sppy they match by position, unless they are the same names.
            for k, name in enumerate(first if {*first} == {*node.variables} else node.variables):
                found = name if name in program.columns else spelt.get(re.sub(r"[][()]", "_", name))
                if found is None:
                    raise scenario.error(
                        f"unknown variable {name[:40]!r}: {program.path.name} has no such column"
                    )
                shared.setdefault(found, (stage, k))
        # Where a path has ended, a column takes the place that it has on the longer ones.
        beyond = {listed_as[name]: name for name in program.columns if name in listed_as}
        shared |= {
            name: key for key, name in beyond.items() if key[0] >= len(scenario.nodes) and name not in shared
        }
        listed_as |= shared
        names.append([(key[0], name) for name, key in shared.items()])
        keys.append(list(shared.values()))
        names[-1] += [(last, name) for name in program.columns if name not in shared]
    later = _keys([listed[len(known) :] for listed, known in zip(names, keys, strict=True)])
    for s, listed, known, others in zip(order, names, keys, later, strict=True):
        # Columns that only share a position stay apart if just one of them is integer.
        known += [
            key if key[1] == name else (last, (key[1], programs[s].columns[name] in programs[s].integers))
            for (_, name), key in zip(listed[len(known) :], others, strict=True)
        ]
    merged.columns, stages, numbers = _number(names, keys)
    places = {
        s: {programs[s].columns[name]: k for (_, name), k in zip(listed, at, strict=True)}
        for s, listed, at in zip(order, names, numbers, strict=True)
    }
    return [places[s] for s in sorted(places)], np.array(stages)


def _integers(programs: list[LinearProgram], columns: list[dict[int, int]]) -> set[int]:
    """The merged columns that are integer. All scenarios that have a column must agree on that."""
    marked = {
        places[column]: program.path
        for program, places in zip(programs, columns, strict=True)
        for column in program.integers
    }
    for program, places in zip(programs, columns, strict=True):
        for name, column in program.columns.items():
            if places[column] in marked and column not in program.integers:
                raise ValueError(
                    printable(
                        f"{program.path}: column {name[:40]!r} is continuous here, but integer in "
                        f"{marked[places[column]].name}. Make them agree, or pass relax_integers=True "
                        "(--relax-integers)"
                    )
                )
    return set(marked)


def _match_rows(
    merged: LinearProgram, programs: list[LinearProgram]
) -> list[dict[int, list[tuple[int, float]]]]:
    """For each scenario and each of its rows, the numbers and the right-hand sides. A ranged row has two."""
    sides = [
        [
            (relation, name, row, float(bound))
            for name, row in program.rows.items()
            if row >= 0
            for relation, bound in row_bounds(
                program.senses[row],
                program.value(Element("rhs", row)),
                program.values.get(Element("range", row)),
            ).items()
        ]
        for program in programs
    ]
    names = [[side[:2] for side in listed] for listed in sides]
    merged.rows, relations, numbers = _number(names, list(_keys(names)))
    merged.senses = [_RELATIONS[relation][0] for relation in relations]
    merged.values = {Element("rhs", row): _RELATIONS[relation][1] for row, relation in enumerate(relations)}
    places: list[dict[int, list[tuple[int, float]]]] = [{} for _ in programs]
    for place, listed, at in zip(places, sides, numbers, strict=True):
        for (_, _, row, bound), number in zip(listed, at, strict=True):
            place.setdefault(row, []).append((number, bound))
    return places


def _values(
    program: LinearProgram, rows: dict[int, list[tuple[int, float]]], columns: dict[int, int]
) -> Iterator[tuple[Element, float]]:
    """A scenario's numbers, in their new places."""
    yield Element("rhs", OBJECTIVE), program.value(Element("rhs", OBJECTIVE))
    yield from ((Element("rhs", row), bound) for sides in rows.values() for row, bound in sides)
    for (old, new), side in itertools.product(columns.items(), ("lower", "upper")):
        yield Element(side, column=new), program.value(Element(side, column=old))
    for (kind, old, column), value in program.values.items():
        if kind == "entry" and value:
            for row, _ in rows.get(old, [(OBJECTIVE, 0)]):
                yield Element(kind, row, columns[column]), value


def _merge(merged: LinearProgram, scenarios: list[dict[Element, float]]) -> dict[Element, np.ndarray]:
    """Store what all have in common, and give the rest. A column that a scenario lacks is zero there."""
    random = {}
    for element in dict.fromkeys(itertools.chain(*scenarios)):
        absent = merged.values.get(element, 0.0)
        values = np.array([scenario.get(element, absent) for scenario in scenarios])
        merged.values[element] = float(values[0])
        if np.any(values != values[0]):
            random[element] = values
            limits.ENTRIES.check(
                len(random) * len(values), printable(f"the scenarios in {merged.path} differ in")
            )
    return random
