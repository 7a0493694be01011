"""A piecewise-linear problem as one linear program, with names for its rows and columns."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxph._base import limits
from jaxph._form.form import Form, Kind, NotCoveredError
from jaxph._lowering.linear import by_column, reached, require_linear, whole_below
from jaxph._lowering.lower import Lowered, lower
from jaxph._lowering.traced import trace_problem
from jaxph._statement.labels import Labels
from jaxph._statement.problem import Problem


class ExtensiveForm(NamedTuple):
    """Minimise row 0 of `matrix @ z + offset`, with the other rows at most zero or, where `equal`, zero.

    The first `decisions` columns are the user's variables, in order. The others stand for kinks, for
    shared terms, and for the variables of measures. The bounds of `integer` columns are whole numbers.
    """

    matrix: sparse.csc_array
    offset: np.ndarray
    equal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    rows: list[str]
    columns: list[str]
    decisions: int


@np.errstate(all="ignore")
def extensive_form(problem: Problem) -> ExtensiveForm:
    """Of a problem with each variable at one stage; a `ValueError` unless it is a linear program."""
    try:
        lowered = lower(trace_problem(problem).in_float64(), limits.DECISIONS.value, ranges=False)
        require_linear(problem.risk, lowered)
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
    masks = {name: np.broadcast_to(own.integer, own.shape) for name, own in problem._variables.items()}
    integer = by_column(lowered, {key: masks[key[0]][None] for key in lowered.variables}, False)
    return ExtensiveForm(
        matrix[:, columns][rows],
        form.offset[rows],
        form.kinds[rows] == Kind.EQUAL,
        np.where(integer, -whole_below(-form.lower), form.lower)[columns],
        np.where(integer, whole_below(form.upper), form.upper)[columns],
        integer[columns],
        list(itertools.compress(row_names, rows)),
        list(itertools.compress(column_names, columns)),
        decisions,
    )


def _used_columns(form: Form, matrix: sparse.csc_array, decisions: int) -> np.ndarray:
    """The user's variables, the columns in the problem's own rows, and those that define them."""
    rows, columns = matrix.nonzero()
    owners = form.owners[rows]
    sources = np.append(np.arange(decisions), columns[owners < 0])
    return reached(matrix.shape[1], owners[owners >= 0], columns[owners >= 0], sources)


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
