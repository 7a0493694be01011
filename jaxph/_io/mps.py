"""Write a problem's extensive form as a free-format MPS file."""

from __future__ import annotations

import gzip
import itertools
import os
import re
from collections.abc import Iterator

import numpy as np

from jaxph._io.extensive import extensive_form
from jaxph._io.files import replacing
from jaxph._statement.problem import Problem, check_problem

# Readers take these for the start of a section or for the name of a vector, wherever they stand.
_KEYWORDS = re.compile(
    "NAME|OBJ(ECT|NAME|SENSE?)|(MAX|MIN)(IMI[SZ]E)?|ROWS|COLUMNS|RHS|RANGES|BOUNDS?|ENDATA|MARKER|SOS|SETS|"
    "[CQ]SECTION|QC?MATRIX|QUADOBJ|INDICATORS|(DELAYED|LAZY|MODEL|USER)(ROWS|CONS|CUTS)|GENCONS|PWL(OBJ|NAM|CON)",
    re.IGNORECASE,
)


def write_mps(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write the extensive form of a piecewise-linear problem, gzipped if `path` ends in ".gz".

    Its optimum is the problem's, in the problem's sense. A name ends in "@" and the number of its
    node or scenario, if there are several, and a keyword of the format gets a leading "_".
    The problem's variables come first. A `maximum`, `abs` or other kink adds a column and the rows of its
    epigraph. Functions and measures that are curved or not convex are refused. Integer columns stand
    between markers, and both their bounds are written.

    Args:
        problem: A linear or piecewise-linear problem.
        path: Of the file, which is replaced.

    Examples:
        >>> import tempfile
        >>> import jaxph
        >>> from jaxph import examples
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxph.write_mps(examples.farmer(), f"{folder}/farmer.mps")
    """
    check_problem(problem)
    data = "".join(_lines(problem._unrolled())).encode()
    with replacing(path) as file:
        file.write(gzip.compress(data) if os.fspath(path).endswith(".gz") else data)


def _distinct(names: list[str]) -> list[str]:
    """Names that hold no white space, are no keywords, and differ."""
    taken: dict[str, None] = {}
    for number, name in enumerate(names):
        name = re.sub(r"[^!-~]|^[*$']", "_", name) or "_"
        name = f"_{name}" if _KEYWORDS.fullmatch(name) else name
        while name in taken:
            name += f"#{number}"
        taken[name] = None
    return list(taken)


def _lines(problem: Problem) -> Iterator[str]:
    form, maximize = extensive_form(problem), problem.maximize
    signs = np.where(np.arange(len(form.offset)) == 0, -1.0 if maximize else 1.0, 1.0)
    matrix, rows, columns = form.matrix, _distinct(form.rows), _distinct(form.columns)
    values = signs[matrix.indices] * matrix.data
    senses = ["N", *("E" if equal else "L" for equal in form.equal[1:])]

    def entries(column: int) -> Iterator[tuple[str, float]]:
        span = slice(matrix.indptr[column], matrix.indptr[column + 1])
        return zip((rows[i] for i in matrix.indices[span]), values[span].tolist(), strict=True)

    yield "NAME jaxph\n" + ("OBJSENSE\n    MAX\n" if maximize else "") + "ROWS\n"
    yield from (f" {sense} {row}\n" for sense, row in zip(senses, rows, strict=True))
    yield "COLUMNS\n"
    for integer, run in itertools.groupby(range(len(columns)), form.integer.__getitem__):
        if integer:
            yield "    MARKER 'MARKER' 'INTORG'\n"
        for column in run:
            for row, value in list(entries(column)) or [(rows[0], 0.0)]:
                yield f"    {columns[column]} {row} {value!r}\n"
        if integer:
            yield "    MARKER 'MARKER' 'INTEND'\n"
    yield "RHS\n"
    yield from (
        f"    RHS {row} {min(-value, 1e30)!r}\n"
        for row, value in zip(rows, (signs * form.offset).tolist(), strict=True)
        if value
    )
    yield "BOUNDS\n"
    bounds = zip(columns, form.lower.tolist(), form.upper.tolist(), form.integer, strict=True)
    for name, lower, upper, integer in bounds:
        if lower == -np.inf:
            yield f" {'FR' if upper == np.inf else 'MI'} BOUND {name}\n"
        elif lower != 0 or upper < 0 or integer:
            yield f" LO BOUND {name} {lower!r}\n"
        if upper < np.inf:
            yield f" UP BOUND {name} {upper!r}\n"
        elif integer and lower > -np.inf:  # or else a reader may take it for a binary
            yield f" PL BOUND {name}\n"
    yield "ENDATA\n"
