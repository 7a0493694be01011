"""A summary and a list of decisions, as text and as HTML."""

from __future__ import annotations

from html import escape

Rows = list[tuple[str, str]]


def printable(text: str) -> str:
    """With escapes for control characters, so that a name from a file cannot drive a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def largest(decisions: dict[str, float], most: int | None) -> Rows:
    """The `most` largest decisions, in their own order."""
    shown = set(sorted(decisions, key=lambda name: -abs(decisions[name]))[:most])
    rows = [(printable(name), f"{value + 0.0:.6g}") for name, value in decisions.items() if name in shown]
    if len(rows) < len(decisions):
        rows.append(("...", f"{len(decisions) - len(rows)} smaller ones"))
    return rows


def text(summary: Rows, decisions: Rows) -> str:
    lines = [f"{name:<12}{value}" for name, value in summary]
    if decisions:
        width = max(len(name) for name, _ in decisions) + 2
        lines += ["first stage", *(f"  {name:<{width}}{value}" for name, value in decisions)]
    return "\n".join(lines)


def columns(rows: list[tuple[str, ...]]) -> str:
    """A table whose columns are aligned on the left."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html(summary: Rows, decisions: Rows) -> str:
    def table(title: str, rows: Rows) -> str:
        body = "".join(f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in rows)
        return f"<table><caption>{title}</caption>{body}</table>"

    tables = table("Solution", summary) + (table("First stage", decisions) if decisions else "")
    return f'<div style="display: flex; gap: 2em; align-items: start">{tables}</div>'
