"""Tell the user why a solve did not end with `OPTIMAL`."""

from __future__ import annotations

import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxph._base.struct import check_all, float_dtype, is_traced
from jaxph._model.instance import bind_domain
from jaxph._model.model import Model, Outline
from jaxph._model.packing import Item
from jaxph._model.rewriting import hidden_kinks
from jaxph._statement.display import printable
from jaxph._statement.labels import Labels
from jaxph._statement.solution import Solution
from jaxph._statement.status import ADVICE, Cause, SolveWarning, Status
from jaxph._tracing.program import Traced


def explain(
    solution: Solution,
    model: Model,
    worst: dict[str, Any],
    place: Callable[[int], str],
    conflict: Callable[[], str] = str,
) -> None:
    """Warn, or raise for bad input, unless the status is traced or optimal. `place` names a scenario."""
    if is_traced(solution._cause) or solution.converged:
        return
    cause = Cause(int(solution._cause))
    if cause == Cause.BAD_INPUT:
        _raise_cause(model, place)
    labels, detail = solution._context.labels, ""
    detail += hidden_kink(solution, model.functions.values())
    if solution.status == Status.NUMERICAL_ERROR:
        detail += infinite_data(model.scenarios, labels, place)
    if solution.status == Status.INFEASIBLE:
        detail += infeasible(conflict(), _culprit(model.outline, labels, worst, place, cause))
    if solution.status == Status.UNBOUNDED:
        detail += f" Growing fastest: {_runaway(model.outline, labels, worst, place)}."
    warn(solution, detail)


def infeasible(conflict: str, culprit: str) -> str:
    """The conflict, or where that is not at hand the condition that the solve blames most."""
    return f" {conflict}" if conflict else f" Most at fault: {culprit}. jaxph.conflicts may tell more."


def hidden_kink(solution: Solution, functions: Iterable[Traced]) -> str:
    """The operations that may have stalled a solve."""
    stalled = (
        solution.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT) or solution._cause == Cause.NOT_CONVEX
    )
    if stalled and (hidden := sorted({k for function in functions for k in hidden_kinks(function.program)})):
        return f" A kink in {', '.join(hidden)} is not recognised: write it with jnp.maximum or jnp.max."
    return ""


def warn(solution: Solution, detail: str) -> None:
    """Give the status and its advice, with whatever more the method can tell."""
    message = f"jaxph stopped with status {solution.status.name} after {int(solution.iterations)} iterations"
    if solution.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED):
        message += f" (gap {float(solution.gap):.1e}, violation {float(solution.violation):.1e})"
    message += f". {ADVICE[Cause(int(solution._cause))]}{detail}"
    if solution.status == Status.ITERATION_LIMIT and float_dtype() == np.float32:
        message += ' This was float32; for float64 call jax.config.update("jax_enable_x64", True) first.'
    warnings.warn(printable(message), SolveWarning, stacklevel=_caller_depth())


def infinite_data(scenarios: Any, labels: Labels, place: Callable[[int], str]) -> str:
    for path, leaf in jax.tree.leaves_with_path(scenarios):
        if getattr(leaf, "is_fully_addressable", True) and (endless := np.isinf(np.asarray(leaf))).any():
            scenario, *entry = map(int, np.argwhere(endless)[0])
            column = labels.columns[entry[0]] if leaf.shape[1:] == (len(labels.columns),) else entry
            return (
                f" scenarios{jax.tree_util.keystr(path)} holds inf{f' in column {column!r}' * bool(entry)} "
                f"{place(scenario)}: drop that scenario, or put a finite number there."
            )
    return ""


def _caller_depth() -> int:
    """The `stacklevel` of the first frame outside jaxph, seen from `warn`."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    return next((k for k, name in enumerate(packages, 1) if name not in ("jaxph", "contextlib")), 1)


def _raise_cause(model: Model, place: Callable[[int], str]) -> None:
    """Repeat outside `jit` the checks that failed inside, to get their message."""

    check_all(model._with(domains=()))
    for k, item in enumerate(model.outline.variables):
        domain = bind_domain(model, k)
        for scenario in range(len(model.probabilities) if domain.stacked else 1):
            if is_traced(domain):
                break
            try:
                check_all(
                    jax.tree.map(lambda a, s=scenario: np.asarray(a)[..., s], domain.set)
                    if domain.stacked
                    else domain.set
                )
            except ValueError as error:
                where = f" {place(scenario)}" if domain.stacked else ""
                raise ValueError(f"the domain of variable {item.name!r}{where}: {error}") from None


def entry_of(kind: str, name: str, shape: tuple[int, ...], entry: int, labels: Labels) -> str:
    label = labels.of(name, shape)[entry]
    return f"{kind} {name!r}" + ("" if label == name else f" (entry {label})")


def _entry(kind: str, items: tuple[Item, ...], row: int, labels: Labels) -> str:
    for item in items:
        if row < item.size:
            return entry_of(kind, *item, row, labels)
        row -= item.size
    raise AssertionError("a row outside all constraints")


def _culprit(
    outline: Outline, labels: Labels, worst: dict[str, Any], place: Callable[[int], str], cause: Cause
) -> str:
    blocks = [
        k for k in worst if k.startswith("box") == (cause == Cause.EMPTY_BOX) and not k.startswith("drift")
    ]
    block = max(blocks, key=lambda name: float(worst[name][0]))
    row, scenario = int(worst[block][1]), int(worst[block][2])
    if block == "limits":
        return f"risk constraint {outline.limits[row]!r}"
    if block == "curved":
        what = _entry("constraint", outline.curved, row, labels)
    elif outline.pattern is not None and block in outline.pattern.groups:
        what = _entry("constraint", outline.affine, int(outline.pattern.groups[block][row]), labels)
    else:
        what = _entry("the domain of variable", outline.members[int(block.split()[1])], row, labels)
    return f"{what} {place(scenario)}"


def _runaway(outline: Outline, labels: Labels, worst: dict[str, Any], place: Callable[[int], str]) -> str:
    block = max((k for k in worst if k.startswith("drift")), key=lambda name: float(worst[name][0]))
    what = _entry("variable", outline.members[int(block.split()[1])], int(worst[block][1]), labels)
    return f"{what} {place(int(worst[block][2]))}"
