"""Units for a standard form's variables, rows and objective, in which its numbers are near 1."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import Pattern, possibly, segment_max, stop_gradient, while_loop, xp
from jaxph._form.standard import Standard

_BORDER = 0.1  # the weight of a cost or a right-hand side, beside an entry of the matrix
_SETTLED, _MOST_PASSES = 0.1, 40  # a change of the logarithms that no longer matters; a cap on the passes
_OUTLIER = np.log(1e5)  # an entry this far from 1 after scaling, like a rounded zero, says nothing of units
_LARGEST = np.log(1e3)  # that an entry may remain


class Scales(NamedTuple):
    """As `Standard.scaled` takes them."""

    columns: Any
    rows: Any
    objective: Any


def equilibrate(problem: Standard) -> Scales:
    """Least squares on the logarithms of the entries (Curtis and Reid, 1972).

    The matrix is bordered by the objective's gradient and the right-hand sides.
    """
    (count, size), pattern = problem.shape, problem.jacobian
    gradient, jacobian = stop_gradient(problem.coefficients())
    rows = np.concatenate([pattern.rows, np.full(size, count), np.arange(count)])
    columns = np.concatenate([pattern.columns, np.arange(size), np.full(count, size)])
    sizes = abs(xp.concatenate([jacobian, gradient, stop_gradient(problem.numbers.offset)]))
    usable = (sizes > 0) & (sizes < np.inf)
    logarithms = xp.log(xp.where(usable, sizes, 1.0))
    weights = usable * np.repeat([1.0, _BORDER], [len(pattern.rows), size + count])
    bordered = Pattern(rows, columns, (count + 1, size + 1))
    by_row, by_column = _balance(bordered, weights, logarithms, np.zeros(count + 1), np.zeros(size + 1))
    misfit = logarithms + by_row[rows] + by_column[columns]
    if possibly(xp.any(outlying := usable & (abs(misfit) > _OUTLIER))):
        weights = weights * xp.where(outlying, 1e-3, 1.0)
        by_row, by_column = _balance(bordered, weights, logarithms, by_row, by_column)
        misfit = logarithms + by_row[rows] + by_column[columns]
    # A huge entry is a penalty, whose variable will be tiny.
    huge = usable & (misfit > _LARGEST) & (rows < count - len(problem.bounded)) & (columns < size)
    if possibly(xp.any(huge)):
        excess = segment_max(xp.where(huge, misfit - _LARGEST, 0.0), columns, size + 1)
        by_column = by_column - xp.maximum(excess, 0.0)
    # Powers of two scale without rounding.
    by_row, by_column = (
        xp.exp2(xp.round(exponent / np.log(2)))
        for exponent in (by_row + by_column[-1], by_column - by_column[-1])
    )
    bounds = 1 / by_column[problem.bounded]
    return Scales(by_column[:-1], xp.concatenate([by_row[: count - len(bounds)], bounds]), by_row[-1])


def _balance(pattern: Pattern, weights: Any, logarithms: Any, rows: Any, columns: Any) -> tuple[Any, Any]:
    """Alternate between the best factors for the rows and for the columns."""
    ones = [np.ones(size) for size in pattern.shape]
    masses = [pattern.times(weights, ones[1]) + 1e-30, pattern.times(weights, ones[0], True) + 1e-30]
    weighted = weights * logarithms
    totals = [pattern.times(weighted, ones[1]), pattern.times(weighted, ones[0], True)]

    def once(carry: Any) -> Any:
        _, old, _, passes = carry
        rows = -(totals[0] + pattern.times(weights, old)) / masses[0]
        columns = -(totals[1] + pattern.times(weights, rows, True)) / masses[1]
        return rows, columns, xp.max(abs(columns - old)), passes + 1

    first = (rows, columns, np.inf + 0 * xp.sum(totals[0]), np.int64(0))
    return while_loop(lambda carry: (carry[2] > _SETTLED) & (carry[3] < _MOST_PASSES), once, first)[:2]
