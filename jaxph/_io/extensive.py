"""A linear problem's form as one linear program, with names for its rows and columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxph._base import limits
from jaxph._form.form import Kind, NotCoveredError
from jaxph._lowering.lower import Lowered, lower
from jaxph._lowering.traced import TracedProblem, trace_problem
from jaxph._model.affinity import curved_values, is_affine
from jaxph._model.rewriting import expose_kinks
from jaxph._statement.problem import Problem
from jaxph.sets import Set


class ExtensiveForm(NamedTuple):
    """Minimise row 0 of `matrix @ x + offset`, with the others at most zero or, where `equality`, zero."""

    matrix: sparse.csc_array
    offset: np.ndarray
    equality: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_names: list[str]
    column_names: list[str]


@np.errstate(all="ignore")
def extensive_form(problem: Problem) -> ExtensiveForm:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxph.Problem; got {type(problem).__name__}")
    problem = problem._unrolled()
    try:
        traced = trace_problem(problem).in_float64()
        _refuse_curves(traced)
        lowered = lower(traced, limits.DECISIONS.value, ranges=False)
        if lowered.form.layers:
            raise NotCoveredError(f"the risk measure {_curved_measure(problem, traced)} is not")
    except NotCoveredError as error:
        raise ValueError(f"problem must be linear to be written as MPS, but {error}") from None
    form, marks = (
        lowered.form,
        [mark for part in (lowered.cost, *lowered.losses.values()) for mark in part.marks],
    )
    kept = ~np.isin(form.columns.slot, [mark.slots[0] for mark in marks])
    matrix = sparse.csc_array((form.values, (form.pattern.rows, form.pattern.columns)), form.pattern.shape)[
        :, kept
    ]
    matrix.eliminate_zeros()
    rows, columns = _slot_names(problem, lowered)
    counts = form.levels.counts
    row_names = [
        f"{rows.get(slot, f'risk{slot}')}@{node}"
        for slot, _, node in zip(*(table.tolist() for table in form.rows), strict=True)
    ]
    column_names = [
        columns.get(slot, f"risk{slot}") + f"@{node}" * bool(counts[level] > 1)
        for slot, level, node in zip(*(table[kept].tolist() for table in form.columns), strict=True)
    ]
    return ExtensiveForm(
        matrix,
        form.offset,
        form.kinds == Kind.EQUAL,
        form.lower[kept],
        form.upper[kept],
        ["objective", *row_names[1:]],
        column_names,
    )


def _refuse_curves(problem: TracedProblem) -> None:
    """Kinks are refused too: their rows are exact only if the model is convex, which no solve has checked."""
    if "constraints" in problem.functions:
        program = expose_kinks(problem.functions["constraints"].program)
        for name, value in zip(program.result_types(), program.outputs, strict=True):
            if value in curved_values(program):
                raise NotCoveredError(f"constraint {name!r} is not affine in x")
    if not all(
        is_affine(expose_kinks(function.program))
        for function in (problem.functions["cost"], *problem.losses.values())
    ):
        raise NotCoveredError("the cost or a loss is not affine in x")
    for name, rows in problem.set_rows.items():
        if not is_affine(rows.program):
            domain = problem.domains[name]
            kind = type(domain if isinstance(domain, Set) else domain.program.result_types())
            raise NotCoveredError(f"variable {name!r} is in a {kind.__name__}")


def _curved_measure(problem: Problem, traced: TracedProblem) -> str:
    alone = lower(traced._with(losses={}, limits={}), limits.DECISIONS.value).form.layers
    return repr(problem.risk) if alone else "of a risk constraint"


def _slot_names(problem: Problem, lowered: Lowered) -> tuple[dict[int, str], dict[int, str]]:
    """Of the rows and the columns that the user has named."""
    labels, slots = problem._labels, lowered.form.rows.slot
    columns = {
        slot: label
        for (name, _), variable in lowered.variables.items()
        for slot, label in zip(variable.slots.tolist(), labels.of(name, variable.shape), strict=True)
    }
    blocks = [
        (labels.of(name, block.expression.shape), block) for (name, _), block in lowered.constraints.items()
    ]
    blocks += [([f"{name}.domain"], block) for ((name, _), _), block in lowered.set_rows.items()]
    blocks += [([name], block) for name, block in lowered.limits.items()]
    rows = {
        slot: name
        for names, block in blocks
        for slot, name in zip(slots[block.firsts].tolist(), names, strict=True)
    }
    return rows, columns
