"""How far a primal-dual point is from the optimality conditions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import select, xp
from jaxph._form.standard import Linearisation, Standard

ROUNDING = 2e-15  # of a sum in float64, as a share of the sizes of its terms
NEGLIGIBLE = 1e-30  # an objective, in scaled units, that counts as zero
_SMALLEST_ROW = 1e-2  # in scaled units, so that a row whose terms all vanish can be met


class Point(NamedTuple):
    """Variables, multipliers and slacks, with `g(x) + s = 0` at a solution. An equality's slack is zero."""

    x: Any
    z: Any
    s: Any


class Errors(NamedTuple):
    """Each leaves out what is only rounding.

    Attributes:
        primal: The largest violation of a row, as a share of its terms.
        dual: The sum of each dual residual times its variable's size, in the objective's units.
        gap: The sum of each multiplier times its row's distance from zero, in the same units.
        bound: The Lagrangian, less `dual` and its own rounding.
    """

    objective: Any
    primal: Any
    dual: Any
    gap: Any
    bound: Any

    def relative(self, objective: Any = None) -> Any:
        """The largest of them, relative to its own objective or to another."""
        size = abs(self.objective if objective is None else objective)
        error = xp.maximum(self.primal, (self.dual + self.gap) / (size + NEGLIGIBLE))
        return select(error == error, error, np.inf)


class Residuals(NamedTuple):
    """A point with all that is worked out from it. The sizes are sums of the sizes of terms."""

    point: Point
    at: Linearisation
    dual: Any
    row_sizes: Any
    dual_sizes: Any
    errors: Errors


def residuals(problem: Standard, point: Point) -> Residuals:
    x, z, _ = point
    at, pattern = problem.linearise(x, z), problem.jacobian
    dual = at.gradient + pattern.times(at.jacobian, z, True)
    (objective_size, row_sizes), sizes, prices = problem.sizes(x, at.atoms), abs(x), abs(z)
    dual_sizes = abs(at.gradient) + pattern.times(problem.mapped(abs, at.jacobian), prices, True)
    if not problem.is_linear:
        dual_sizes = dual_sizes + problem.curve(abs(at.hessian), sizes)
    shares, first = at.rows / (row_sizes + _SMALLEST_ROW), problem.equalities
    primal = xp.maximum(xp.max(shares, initial=0.0), xp.max(-shares[:first], initial=0.0))
    unbalanced = xp.dot(xp.maximum(abs(dual) - 8 * ROUNDING * dual_sizes, 0.0), sizes + 1)
    gap = xp.dot(prices, xp.maximum(abs(at.rows) - ROUNDING * row_sizes, 0.0))
    rounding = ROUNDING / 8 * (objective_size + xp.dot(prices, row_sizes))
    bound = at.objective + xp.dot(z, at.rows) - unbalanced - rounding
    return Residuals(
        point, at, dual, row_sizes, dual_sizes, Errors(at.objective, primal, unbalanced, gap, bound)
    )
