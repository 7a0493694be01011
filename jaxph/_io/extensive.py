"""A piecewise-linear problem as one linear program, with names for its rows and columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxph._base import limits
from jaxph._form.form import Form, Kind, NotCoveredError
from jaxph._lowering.affine import Affine
from jaxph._lowering.lower import Lowered, lower
from jaxph._lowering.traced import trace_problem
from jaxph._statement.labels import Labels
from jaxph._statement.problem import Problem

_ROUNDING = 1e-14  # of the largest weight in a row: weights that should cancel may leave this much


class ExtensiveForm(NamedTuple):
    """Minimise row 0 of `matrix @ z + offset`, with the other rows at most zero or, where `equal`, zero.

    The first `decisions` columns are the user's variables, in order. The others stand for kinks, for
    shared terms, and for the variables of measures.
    """

    matrix: sparse.csc_array
    offset: np.ndarray
    equal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: list[str]
    columns: list[str]
    decisions: int


@np.errstate(all="ignore")
def extensive_form(problem: Problem) -> ExtensiveForm:
    """Of a problem with each variable at one stage; a `ValueError` unless it is a linear program."""
    try:
        lowered = lower(trace_problem(problem).in_float64(), limits.DECISIONS.value, ranges=False)
        _check_functions(lowered)
        _check_measures(problem, lowered)
    except NotCoveredError as error:
        raise ValueError(
            f"problem must be linear or piecewise linear to be written as MPS, but {error}"
        ) from None
    form = lowered.form
    matrix = sparse.csc_array((form.values, (form.pattern.rows, form.pattern.columns)), form.pattern.shape)
    matrix.eliminate_zeros()
    decisions = int(np.sum(form.columns.slot < sum(x.size for x in lowered.variables.values())))
    columns = _used_columns(form, matrix, decisions)
    rows = (form.owners < 0) | columns[form.owners]
    marks = [mark.slots[0] for part in (lowered.cost, *lowered.losses.values()) for mark in part.marks]
    columns &= ~np.isin(form.columns.slot, marks)
    row_names, column_names = _names(lowered, problem._labels)
    return ExtensiveForm(
        matrix[:, columns][rows],
        form.offset[rows],
        form.kinds[rows] == Kind.EQUAL,
        form.lower[columns],
        form.upper[columns],
        list(itertools.compress(row_names, rows)),
        list(itertools.compress(column_names, columns)),
        decisions,
    )


def _reached(size: int, tails: np.ndarray, heads: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """For each vertex of a directed graph, whether a path leads to it from one of the `sources`."""
    tails, heads = np.append(tails, np.full(len(sources), size)), np.append(heads, sources)
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (size + 1, size + 1))
    return np.isin(np.arange(size), csgraph.breadth_first_order(graph, size, return_predecessors=False))


def _used_columns(form: Form, matrix: sparse.csc_array, decisions: int) -> np.ndarray:
    """The user's variables, the columns in the problem's own rows, and those that define them."""
    rows, columns = matrix.nonzero()
    owners = form.owners[rows]
    sources = np.append(np.arange(decisions), columns[owners < 0])
    return _reached(matrix.shape[1], owners[owners >= 0], columns[owners >= 0], sources)


def _signs(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of coefficients, with 0 for those that are only rounding."""
    largest = np.zeros((rows.max(initial=0) + 1, *values.shape[1:]))
    np.maximum.at(largest, rows, abs(values))
    return np.sign(values) * (abs(values) >= _ROUNDING * largest[rows])


def _check_functions(lowered: Lowered) -> None:
    """Refuse a function that is curved, or whose epigraph's rows would only relax it.

    The rows are exact if no kink gains by lying above its pieces: its weight must not be negative, through
    any chain of definitions. The graph's vertices are the slots with a positive weight, and then with a
    negative one. An edge leads from a slot to one whose definition holds it.
    """
    form, count = lowered.form, lowered.builder.slot_count
    rows, columns, values = form.pattern.rows, form.pattern.columns, form.values
    owners, slot = form.owners[rows], form.columns.slot
    inside = (owners >= 0) & (owners != columns) & (slot[owners] < lowered.function_slots)
    signs = _signs(rows[inside], values[inside])
    inside[inside], negative = signs != 0, signs[signs != 0] < 0
    inner, outer, equal = slot[columns[inside]], slot[owners[inside]], form.kinds[rows[inside]] == Kind.EQUAL
    # A definition is `expression - slot`. An equality passes on both signs, and an epigraph only its own.
    tails = np.append(inner + count * negative, inner + count * (negative != equal))
    heads = np.append(outer, outer + count)
    every = lowered.builder.expression(np.arange(count), (count,))
    atoms, kinks = (
        np.flatnonzero(lowered.builder.is_atom(every)),
        np.flatnonzero(lowered.builder.is_kink(every)),
    )
    faults = {
        "is curved, or jumps": np.append(atoms, atoms + count),
        "is not convex as written: a maximum or abs has a negative weight, or a minimum a positive one "
        "(in a profit, or on the larger side of an inequality, the reverse)": kinks + count,
    }
    for fault, sources in faults.items():
        faulty = _reached(2 * count, tails, heads, sources).reshape(2, count)
        for title, function in _functions(lowered):
            signs = _signs(function.rows, function.values)
            if np.any(faulty[:, function.slots] & [(signs > 0).any(axis=1), (signs < 0).any(axis=1)]):
                raise NotCoveredError(f"{title} {fault}")


def _functions(lowered: Lowered) -> Iterator[tuple[str, Affine]]:
    yield "the cost", lowered.cost.function
    for (name, _), block in lowered.constraints.items():
        yield f"constraint {name!r}", block.expression
    for name, loss in lowered.losses.items():
        yield f"the loss of risk constraint {name!r}", loss.function
    for (key, _), block in lowered.set_rows.items():
        yield f"the {type(lowered.sets[key]).__name__} of variable {key[0]!r}", block.expression


def _check_measures(problem: Problem, lowered: Lowered) -> None:
    """Refuse a curved measure. Each takes the slots from its first mark up to the next measure's."""
    titles = {f"of risk constraint {name!r}": loss for name, loss in lowered.losses.items()}
    last = max(
        (lowered.form.columns.slot[layer.columns].max(initial=0) for layer in lowered.form.layers), default=0
    )
    for title, measured in reversed((titles | {str(problem.risk): lowered.cost}).items()):
        if last > measured.marks[0].slots[0]:
            raise NotCoveredError(f"the risk measure {title} is curved")


def _names(lowered: Lowered, labels: Labels) -> tuple[list[str], list[str]]:
    """Of the form's rows and columns. A row that defines a column is named after it."""
    form, builder = lowered.form, lowered.builder
    columns = [
        label
        for (name, _), variable in lowered.variables.items()
        for label in labels.of(name, variable.shape)
    ]
    added = np.arange(len(columns), lowered.function_slots)
    kinks = builder.is_kink(builder.expression(added, added.shape))
    columns += [f"{'max' if kink else 'term'}{slot}" for slot, kink in zip(added, kinks, strict=True)]
    columns += [f"risk{slot}" for slot in range(len(columns), builder.slot_count)]
    blocks = [
        (labels.of(name, block.expression.shape), block) for (name, _), block in lowered.constraints.items()
    ]
    blocks += [([f"{name}.domain"], block) for ((name, _), _), block in lowered.set_rows.items()]
    blocks += [([name], block) for name, block in lowered.limits.items()]
    pieces = {slot: itertools.count() for slot in added.tolist()}
    blocks += [
        ([f"{columns[slot]}.{next(pieces[slot])}" for slot in block.owners.tolist()], block)
        for block in lowered.definitions
        if block.owners is not None
    ]
    rows = {
        slot: name
        for names, block in blocks
        for slot, name in zip(form.rows.slot[block.firsts].tolist(), names, strict=True)
    }
    row_names = [
        f"{rows.get(slot, f'risk{slot}')}@{node}"
        for slot, _, node in zip(*(table.tolist() for table in form.rows), strict=True)
    ]
    return ["objective", *row_names[1:]], [
        columns[slot] + f"@{node}" * bool(form.levels.counts[level] > 1)
        for slot, level, node in zip(*(table.tolist() for table in form.columns), strict=True)
    ]
