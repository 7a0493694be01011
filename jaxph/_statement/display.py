"""A solution as text, as HTML and as a pandas frame."""

from __future__ import annotations

import importlib
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxph._statement.solution import Solution

_MOST_ROWS = 30


def optional_module(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}: install it, or jaxph with its [{extra}] extra") from error


def _rows(solution: Solution, most: int | None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The summary, and the `most` largest first-stage decisions in their own order."""
    bound, tree = float(solution.bound), solution._context.tree
    summary = [
        ("status", solution.status.name.lower()),
        ("value", f"{float(solution.value):.10g}"),
        ("bound", f"{bound:.10g}" if np.isfinite(bound) else "none known"),
        ("gap", f"{float(solution.gap):.1e}" + ("" if np.isfinite(bound) else " (estimated)")),
        ("violation", f"{float(solution.violation):.1e}"),
        ("iterations", str(int(solution.iterations))),
        ("scenarios", str(tree.num_scenarios)),
    ]
    decisions = solution._first_stage()
    shown = set(sorted(decisions, key=lambda name: -abs(decisions[name]))[:most])
    rows = [(name, f"{value + 0.0:.6g}") for name, value in decisions.items() if name in shown]
    if len(rows) < len(decisions):
        rows.append(("...", f"{len(decisions) - len(rows)} smaller ones"))
    return summary, rows


def text(solution: Solution, most: int | None = _MOST_ROWS) -> str:
    summary, decisions = _rows(solution, most)
    lines = [f"{name:<12}{value}" for name, value in summary]
    if decisions:
        width = max(len(name) for name, _ in decisions) + 2
        lines += ["first stage", *(f"  {name:<{width}}{value}" for name, value in decisions)]
    return "\n".join(lines)


def html(solution: Solution) -> str:
    def table(title: str, rows: list[tuple[str, str]]) -> str:
        body = "".join(f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in rows)
        return f"<table><caption>{title}</caption>{body}</table>"

    summary, decisions = _rows(solution, _MOST_ROWS)
    tables = table("Solution", summary) + (table("First stage", decisions) if decisions else "")
    return f'<div style="display: flex; gap: 2em; align-items: start">{tables}</div>'


def frame(solution: Solution) -> Any:
    pandas, context = optional_module("pandas", "pandas"), solution._context
    count = context.tree.num_scenarios
    names = ["probability", "reward" if context.maximize else "cost", "risk_weight"]
    blocks = [np.stack([solution.probabilities, solution.costs, solution.risk_weights], axis=1)]
    for name, stage in sorted(context.stages, key=lambda pair: pair[1]):
        part = np.asarray(solution._named(solution.x)[name])
        part = np.broadcast_to(part, (count, *part.shape)) if stage == 0 else part
        names += context.labels.of(name, part.shape[1:])
        blocks.append(part.reshape(count, -1))
    index = (
        pandas.RangeIndex(count, name="scenario")
        if context.labels.scenarios is None
        else context.labels.scenarios
    )
    return pandas.DataFrame(np.concatenate(blocks, axis=1), index=index, columns=names)
