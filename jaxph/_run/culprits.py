"""Name the condition that an infeasible solve blames most, for when no conflict is at hand."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._form.form import Kind
from jaxph._interior.posed import Outcome, Posed
from jaxph._model.model import Model
from jaxph._run.conflicts import member_of, sources_of
from jaxph._statement.labels import Labels
from jaxph._statement.problem import Problem, place_of
from jaxph._statement.status import Cause

_RESTS = 0.1  # a risk constraint is named if its weighted terms exceed this share of the certificate's sum
_INVOLVED = 1e-3  # of the largest weight in a certificate


def most_violated(
    model: Model, labels: Labels, violations: dict[str, AnyArray], place: Callable[[int], str]
) -> str:
    """The row with the largest of the `violations`, which are by block. `place` names a scenario."""
    if (pattern := model.outline.pattern) is not None:  # rows that only define a variable are not the user's
        stated = {
            k: violations[k] * (pattern.owners[at, None] < 0)
            for k, at in pattern.groups.items()
            if k in violations
        }
        violations = violations | stated
    outline, block = model.outline, max(violations, key=lambda k: float(xp.max(violations[k], initial=0.0)))
    width = violations[block].shape[1]
    row, scenario = divmod(int(xp.argmax(violations[block])), width)
    if block == "limits":
        return f"risk constraint {outline.limits[row]!r}"
    if block == "curved":
        kind, items = "constraint", outline.curved
    elif outline.pattern is not None and block in outline.pattern.groups:
        kind, items, row = "constraint", outline.affine, int(outline.pattern.groups[block][row])
    else:
        kind, items = "the domain of variable", outline.members[int(block.split()[1])]
    entries = [(item, entry) for item in items for entry in range(item.size)]
    if row >= len(entries):
        return ""
    item, entry = entries[row]
    return f"{labels.entry(kind, item.name, item.shape, entry)} {place(scenario if width > 1 else -1)}"


def most_at_fault(problem: Problem, posed: Posed, outcome: Outcome, cause: Cause) -> str | None:
    """By the interior-point method's certificate; `None` if only the domain of some function is at fault."""
    if cause == Cause.EMPTY_BOX:
        return _crossed_bounds(problem, posed)
    standard, lowered, form = posed.standard, posed.lowered, posed.lowered.form
    weights, prices = np.zeros((2, len(form.kinds)))
    offsets = standard.empty_offset
    excess = np.where(form.kinds[standard.empty] == Kind.EQUAL, abs(offsets), np.maximum(offsets, 0))
    weights[standard.empty] = np.nan_to_num(excess / standard.empty_terms, nan=0.0) + (excess == np.inf)
    if outcome.cause == Cause.INFEASIBLE and weights.max() < 1e-6:
        prices[standard.rows] = (outcome.point.z / outcome.scales.rows)[: len(standard.rows)]
        weights[standard.rows] = abs(prices[standard.rows])
        if (name := _risk_constraint(posed, outcome)) is not None:
            return f"risk constraint {name!r}"
    # One that holds in few scenarios tells most, and a constraint more than a set.
    ranks = weights / (weights.max() + 1e-300)
    ranks = np.where(ranks > _INVOLVED, ranks + form.rows.level, ranks)
    highest, found = 1e-9, None
    for source in sources_of(lowered):
        # A row that is shared with the opposite limit counts only for the side that has the multiplier.
        own = np.where(source.block.side * prices[source.rows] >= 0, ranks[source.rows], 0.0)
        if (rank := own.max(initial=0.0) * (_INVOLVED if "variable" in source.kind else 1)) > highest:
            _, what, where = member_of(problem, lowered, source, source.rows[np.argmax(own)], np.nan)
            highest, found = rank, what if source.kind == "risk constraint" else f"{what} {where}"
    return found


def _risk_constraint(posed: Posed, outcome: Outcome) -> str | None:
    """The name of the risk constraint with the most weight in the certificate, if it has much."""
    rows, priced = posed.standard.rows, abs(outcome.point.z) * outcome.sizes[1]
    shares = np.zeros(len(posed.lowered.form.kinds))
    shares[rows] = priced[: len(rows)] / (outcome.evidence * priced.sum())
    found = {name: shares[block.firsts[0]] for name, block in posed.lowered.limits.items()}
    return max(found, key=found.__getitem__) if max(found.values(), default=0) > _RESTS else None


def _crossed_bounds(problem: Problem, posed: Posed) -> str | None:
    lowered, levels = posed.lowered, posed.lowered.form.levels
    for (name, stage), (lower, _) in lowered.bounds.items():
        variable, level = lowered.variables[name, stage], max(levels.of(lower), int(levels.of_stage[stage]))
        excess = levels.at(lower, level) - lowered.form.upper[lowered.builder.places(variable.slots, level)]
        if np.any(excess > 0):
            entry, node = divmod(int(np.nanargmax(excess)), excess.shape[1])
            scenario = int(levels.ancestors(level)[-1][node]) if level else -1
            what = problem._labels.entry("the domain of variable", name, variable.shape, entry)
            return f"{what} {place_of(problem, scenario, stage if posed.problem.staged else None)}"
    return None
