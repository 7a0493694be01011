"""A linear program in CPLEX's LP format, which HiGHS reads. It solves nothing here."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxph._base import limits
from jaxph._base.optional import optional_module
from jaxph._io.core import OBJECTIVE, Element, LinearProgram
from jaxph._io.lines import Line
from jaxph._io.text import read_lines
from jaxph._statement.display import printable

_SENSE = re.compile(r"(min|max)(imi[sz]e|imum)?\b", re.IGNORECASE)
_ROWS = re.compile(
    r"^(?:s\.t\.|st\.?|subject\s+to|such\s+that)\s(.*?)^(?:bounds?|gen\w*|bin\w*|end)$", re.I | re.M | re.S
)
_SIDE = re.compile(r"[<>=]\s*[-+]?\s*[\w.]+(?:(?<=[eE])[-+]\d+)?")
_CONSTANT = re.compile(r"(?<![^\s:+-])(?<![\d.][eE][-+])\.?\d[\d.]*(?:[eE][-+]?\d+)?\s*[-+;]")
# What HiGHS would misread in a name: a subscript, as in Gurobi's `x[a,b]`, and a start like that of a number.
_AWKWARD = re.compile(
    r"_hex|(?<=[^\s:+\-<>=*^/\[])\[[^\s\[\]]*\]"
    r"|(?<![^\s:+\-<>=\d.])(?!inf(?:inity)?(?![^\s<>=]))(?:inf|nan)",
    re.IGNORECASE,
)
_ESCAPE = re.compile(r"_hex([0-9a-f]+)_")


def _escaped(text: str) -> str:
    """With the awkward parts of names in hexadecimal."""

    def escape(found: re.Match[str]) -> str:
        return f"_hex{found[0].encode(errors='replace').hex()}_"

    return _AWKWARD.sub(escape, text)


def _unescaped(names: list[str]) -> list[str]:
    return [_ESCAPE.sub(lambda found: bytes.fromhex(found[1]).decode(), name) for name in names]


def read_lp(path: Path) -> LinearProgram:
    model, program = _load(path), LinearProgram(path)
    lp, kinds = model.lp_, [int(kind) for kind in model.lp_.integrality_]
    if model.hessian_.dim_ or max(kinds, default=0) > 1:
        what = "a quadratic objective" if model.hessian_.dim_ else "semi-continuous columns"
        raise ValueError(printable(f"{path} has {what}, and only linear programs are read"))
    program.columns = {name: k for k, name in enumerate(_unescaped(lp.col_names_))}
    program.maximize = int(lp.sense_) < 0
    program.integers = {k for k, kind in enumerate(kinds) if kind}
    values = program.values = {Element("rhs", OBJECTIVE): -lp.offset_}
    sides = zip(_unescaped(lp.row_names_), lp.row_lower_, lp.row_upper_, strict=True)
    for row, (name, low, high) in enumerate(sides):
        program.rows[name if name not in program.rows else f"{name} {row}"] = row
        program.senses.append("E" if low == high else "L" if low == -np.inf else "G")
        values[Element("rhs", row)] = high if low == -np.inf else low
        if -np.inf < low < high < np.inf:
            values[Element("range", row)] = high - low
    starts, rows, entries = lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_
    for column, (cost, low, high) in enumerate(zip(lp.col_cost_, lp.col_lower_, lp.col_upper_, strict=True)):
        values |= {Element("lower", column=column): low, Element("upper", column=column): high}
        values[Element("entry", OBJECTIVE, column)] = float(cost)
        values |= {Element("entry", rows[k], column): entries[k] for k in range(*starts[column : column + 2])}
    if not np.isfinite([value for element, value in values.items() if element.kind == "entry"]).all():
        raise ValueError(printable(f"{path} has a coefficient that is not finite"))
    return program


def _load(path: Path) -> Any:
    """HiGHS takes almost any text for a program, and drops a constant on the left. Both are checked here."""
    highspy = optional_module("highspy", "lp")
    lines = [
        line.partition("\\")[0].replace("\x1a", "").replace("\ufeff", "").strip() for line in read_lines(path)
    ]
    numbered = [(Line(path, number, []), line) for number, line in enumerate(lines, 1) if line]
    if not numbered or not _SENSE.match(numbered[0][1]):
        raise (numbered or [(Line(path, 1, []), "")])[0][0].error("an LP file must start with min or max")
    if numbered[-1][1].lower() != "end":
        raise numbered[-1][0].error(
            "the file ends here with no end: it may be cut short. If it is whole, add the line end"
        )
    longest = max(len(field) for _, line in numbered for field in line.split())
    limits.DIGITS.check(longest, printable(f"{path} has a name or a number of"))
    rows = _ROWS.search(text := _escaped("\n".join(lines) + "\n"))
    if rows and (constant := _CONSTANT.search(_SIDE.sub(";", re.sub(r"[<>=]+", "=", rows[1])))):
        raise ValueError(
            f"{path} has the constant {constant[0][:-1].strip()} on the left of a row: move it to the right"
        )
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder) / "plain.lp").write_text(text, "utf-8", "replace")
        highs = highspy.Highs()
        for option, value in {"output_flag": False, "small_matrix_value": 1e-12}.items():
            highs.setOptionValue(option, value)
        if highs.readModel(str(plain)) == highspy.HighsStatus.kError or not highs.getNumCol():
            raise ValueError(printable(f"{path} is not a linear program in LP format that HiGHS can read"))
    return highs.getModel()
