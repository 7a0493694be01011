"""A linear problem's form as one linear program, with names for its rows and columns."""

from __future__ import annotations

import numpy as np

from jaxph._base import limits
from jaxph._form.form import NotCoveredError
from jaxph._lowering.lower import Lowered, lower
from jaxph._lowering.traced import TracedProblem, trace_problem
from jaxph._model.affinity import curved_values, is_affine
from jaxph._model.rewriting import expose_kinks
from jaxph._statement.labels import Labels
from jaxph._statement.problem import Problem
from jaxph.sets import Set


@np.errstate(all="ignore")
def linear_form(problem: Problem) -> Lowered:
    """A problem with each variable at one stage, lowered; a `ValueError` unless it is linear."""
    try:
        traced = trace_problem(problem).in_float64()
        _refuse_curves(traced)
        lowered = lower(traced, limits.DECISIONS.value, ranges=False)
        if lowered.form.layers:
            alone = lower(traced._with(losses={}, limits={}), limits.DECISIONS.value).form.layers
            raise NotCoveredError(
                f"the risk measure {problem.risk if alone else 'of a risk constraint'} is not"
            )
    except NotCoveredError as error:
        raise ValueError(f"problem must be linear to be written as MPS, but {error}") from None
    return lowered


def _refuse_curves(problem: TracedProblem) -> None:
    """Kinks are refused too: their rows are exact only if the model is convex, which no solve has checked."""
    if "constraints" in problem.functions:
        program = expose_kinks(problem.functions["constraints"].program)
        for name, value in zip(program.result_types(), program.outputs, strict=True):
            if value in curved_values(program):
                raise NotCoveredError(f"constraint {name!r} is not affine in x")
    scalars = (problem.functions["cost"], *problem.losses.values())
    if not all(is_affine(expose_kinks(function.program)) for function in scalars):
        raise NotCoveredError("the cost or a loss is not affine in x")
    for name, rows in problem.set_rows.items():
        if not is_affine(rows.program):
            domain = problem.domains[name]
            kind = type(domain if isinstance(domain, Set) else domain.program.result_types())
            raise NotCoveredError(f"variable {name!r} is in a {kind.__name__}")


def names_of(lowered: Lowered, labels: Labels) -> tuple[list[str], list[str]]:
    """Of the form's rows and columns. Those that the user has not named belong to a measure."""
    form = lowered.form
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
        for slot, name in zip(form.rows.slot[block.firsts].tolist(), names, strict=True)
    }
    row_names = [
        f"{rows.get(slot, f'risk{slot}')}@{node}"
        for slot, _, node in zip(*(table.tolist() for table in form.rows), strict=True)
    ]
    return ["objective", *row_names[1:]], [
        columns.get(slot, f"risk{slot}") + f"@{node}" * bool(form.levels.counts[level] > 1)
        for slot, level, node in zip(*(table.tolist() for table in form.columns), strict=True)
    ]
