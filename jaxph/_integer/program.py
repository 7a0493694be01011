"""A problem's form as a mixed-integer linear program, in units that suit HiGHS's absolute tolerances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from jaxph._base import limits
from jaxph._base.struct import epsilon
from jaxph._form.form import Form, Kind
from jaxph._lowering.linear import by_column, require_linear, whole_below
from jaxph._lowering.lower import Lowered, lower
from jaxph._lowering.traced import TracedProblem

_SAMPLED = 4  # nodes of each level, whose numbers set the units
_STEPS, _RIDGE = 200, 1e-6  # of the conjugate gradients that find the units
# Numbers are left in the user's units as far as they lie between these powers of two.
_PLAIN, _TYPICAL_COST, _LARGEST_COST = (-6, 16), (-8, 12), (4, 40)
_HUGE, _INFINITE = 1e15, 1e20  # HiGHS takes a bound of the second size for none
_EXACT = 256  # a multiple of one over this was not rounded when it was typed


class Program(NamedTuple):
    """Minimise `cost @ z + constant`, with `matrix @ z` and `z` between their lower and upper bounds."""

    cost: np.ndarray
    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    constant: float = 0.0

    def part(self, rows: np.ndarray, columns: np.ndarray) -> Program:
        by_column = self.lower[columns], self.upper[columns], self.integer[columns]
        sides = self.row_lower[rows], self.row_upper[rows]
        return Program(self.cost[columns], self.matrix[rows][:, columns], *sides, *by_column, self.constant)

    def fixed(self, among: np.ndarray, values: np.ndarray) -> Program:
        """The linear program that is left when the columns `among` have these values."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[among] = upper[among] = values
        return self._replace(lower=lower, upper=upper, integer=np.zeros(len(lower), bool))


class Scaled(NamedTuple):
    """A program with the form's rows and columns, of which row 0 is empty.

    `columns`, `rows` and `unit` take its columns, its rows and its objective to the form's units.
    """

    lowered: Lowered
    program: Program
    columns: np.ndarray
    rows: np.ndarray
    unit: float

    def relaxed(self) -> Program:
        """Without integers, and so with the bounds as they were given."""
        form, integer = self.lowered.form, np.zeros(len(self.columns), bool)
        return self.program._replace(
            lower=form.lower / self.columns, upper=form.upper / self.columns, integer=integer
        )


class Point(NamedTuple):
    """A solution of a program with its integers fixed. `duals` have HiGHS's signs."""

    scaled: Scaled
    z: np.ndarray
    duals: np.ndarray
    risk_weights: list[np.ndarray] | None = None  # by term, if the form does not have the problem's measure


def scaled_program(problem: TracedProblem, masks: dict[str, np.ndarray]) -> Scaled:
    """Raises `NotCoveredError` unless the problem is piecewise linear. `masks` mark the integer entries."""
    lowered = lower(problem, limits.DECISIONS.value, ranges=False)
    require_linear(problem.risk, lowered)
    form, integer = (
        lowered.form,
        by_column(lowered, {key: masks[key[0]][None] for key in lowered.variables}, False),
    )
    (rows, columns), by_row, by_place = _units(form, integer), form.pattern.rows, form.pattern.columns
    values = form.values * columns[by_place] / rows[by_row]
    cost = np.bincount(by_place[by_row == 0], values[by_row == 0], len(columns))
    unit, kept = _unit_of(cost), (values != 0) & (by_row > 0) & (form.offset > -np.inf)[by_row]
    matrix = sparse.csr_array((values[kept], (by_row[kept], by_place[kept])), form.pattern.shape)
    leeway = _leeway(form, integer)
    row_lower = np.where(form.kinds == Kind.EQUAL, -form.offset - leeway, -np.inf)
    row_upper = np.where(np.isin(form.kinds, (Kind.EQUAL, Kind.LESS)), leeway - form.offset, np.inf)
    low = np.where(integer, -whole_below(-form.lower), form.lower / columns)
    high = np.where(integer, whole_below(form.upper), form.upper / columns)
    sides = (
        np.where(abs(own) < _INFINITE, own, np.copysign(np.inf, own))
        for own in (row_lower / rows, row_upper / rows, low, high)
    )
    row_lower, row_upper, low, high = sides
    program = Program(cost / unit, matrix, row_lower, row_upper, low, high, integer, form.offset[0] / unit)
    return Scaled(lowered, program, columns, rows, unit)


def _leeway(form: Form, integer: np.ndarray) -> np.ndarray:
    """By how much a row may be off in float32, so that three items of 10.1 still fit into 30.3.

    A row of exact numbers needs none. Nor does an equality with a continuous column, which can take it up.
    """
    count, (rows, columns) = len(form.offset), (form.pattern.rows, form.pattern.columns)
    if epsilon() == np.finfo(np.float64).eps:
        return np.zeros(count)
    is_rounded = (form.offset * _EXACT % 1 != 0) | (
        np.bincount(rows, form.values * _EXACT % 1 != 0, count) > 0
    )
    is_rigid = (form.kinds == Kind.LESS) | (np.bincount(rows, ~integer[columns], count) == 0)
    wanted = is_rounded & is_rigid & (form.owners < 0) & np.isfinite(form.offset)
    return np.where(wanted, 2 * epsilon() * form.terms, 0.0)


def _units(form: Form, integer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two for the rows and the continuous columns, which are the same in all nodes.

    They bring the coefficients, right-hand sides and bounds near 1, by least squares on their logarithms
    (Curtis and Reid, 1972). Each number `a` in row `i` and column `j` asks for `log(a) = row[i] - column[j]`.
    """
    (rows, columns), height = (form.pattern.rows, form.pattern.columns), form.rows.slot.max() + 1
    is_free = np.bincount(form.columns.slot, integer) == 0
    # One more unknown is held at zero. It stands for the integers' units, and for that of a constant.
    one = height + len(is_free)
    of_row, of_column = (
        form.rows.slot,
        np.where(is_free, height + np.arange(len(is_free)), one)[form.columns.slot],
    )
    taken, bounded = (form.rows.node < _SAMPLED)[rows] & (rows > 0), form.columns.node < _SAMPLED
    sided = (form.rows.node < _SAMPLED) & (form.kinds != Kind.OBJECTIVE)
    equations = [
        (of_row[rows[taken]], of_column[columns[taken]], form.values[taken]),
        (of_row[sided], one, _if_moderate(form.offset[sided])),
        *((of_column[bounded], one, _if_moderate(ends[bounded])) for ends in (form.lower, form.upper)),
    ]
    plus, minus, numbers = map(
        np.concatenate, zip(*(np.broadcast_arrays(*own) for own in equations), strict=True)
    )
    kept = (numbers != 0) & np.isfinite(numbers)
    identity = sparse.eye_array(one + 1, one, format="csr")
    design = identity[plus[kept]] - identity[minus[kept]]
    normal = design.T @ design + _RIDGE * sparse.eye_array(one)
    jacobi = sparse.diags_array(1 / normal.diagonal())
    logs = np.append(
        cg(normal, design.T @ np.log2(abs(numbers[kept])), rtol=1e-6, maxiter=_STEPS, M=jacobi)[0], 0
    )
    units = 2.0 ** np.round(logs - np.clip(logs, *_PLAIN))
    return units[of_row], units[of_column]


def _if_moderate(bounds: np.ndarray) -> np.ndarray:
    """A huge one is taken to stand for none."""
    return np.where(abs(bounds) < _HUGE, bounds, 0.0)


def _unit_of(cost: np.ndarray) -> float:
    logs = np.log2(abs(cost[(cost != 0) & np.isfinite(cost)]))
    if not len(logs):
        return 1.0
    typical = logs.mean() - np.clip(logs.mean(), *_TYPICAL_COST)
    return 2.0 ** np.round(logs.max() - np.clip(logs.max() - typical, *_LARGEST_COST))
