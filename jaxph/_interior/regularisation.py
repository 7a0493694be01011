"""What is added to the Newton system's diagonal so that it can be factored in a fixed order.

Too little lets rounding swamp the factors, and too much hides curvature from them. Each step measures both
errors, and moves the regularisation towards their balance.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxph._base.arrays import take, xp
from jaxph._form.standard import Standard
from jaxph._interior.residuals import NEGLIGIBLE, Residuals
from jaxph._kkt.system import Factors, System

#: For the variables and for the multipliers, as shares of the curvature that one of their size usually has.
USUAL = np.array([1e-10, 1e-9])
_LEAST, _MOST = 1e-8 * USUAL, 1e3 * USUAL
_FASTEST = 100.0  # the factor by which it may change at once
_SMALL = 1e-3  # an entry counts as at least this share of the mean
_CANCELLED = 1e-14  # the share of its terms under which a pivot is rounding
_TINY = 1e-100


def regularised_factors(
    problem: Standard, system: System, now: Residuals, diagonal: Any, shares: Any
) -> Factors:
    (x, z, s), count, rows = now.point, problem.shape[0], len(problem.rows)
    worth = (abs(now.at.objective) + xp.dot(s, z)) / max(count, 1) + NEGLIGIBLE**2

    def by_size(values: Any, count: int) -> Any:
        floor = _SMALL * xp.sum(abs(values)) / max(len(values), 1)
        return worth / (values[:count] ** 2 + (floor**2 + _TINY))

    # Where the values are still zero, the size of the forces on them sets a limit.
    primal = xp.minimum(by_size(x, len(x)), now.dual_sizes**2 / worth + _SMALL**2 * worth)
    dual = xp.minimum(by_size(z, rows), (now.row_sizes[:rows] + s[:rows] + _SMALL) ** 2 / worth)
    primal = shares[0] * primal + _TINY
    dual = shares[1] * dual + _TINY
    if problem.has_recourse and problem.is_linear:
        weights = problem.is_less / xp.concatenate([diagonal[:rows] + dual, diagonal[rows:] + _TINY])
        balances = _for_balances(problem, now, weights, primal, shares[1], worth)
        dual = xp.concatenate([balances, dual[problem.equalities :]])
    return system.factor(now.at, diagonal, primal, dual)


def for_exact_solve(system: System, shares: Any) -> Any:
    """The shares for a solve that is refined to rounding, where bias only costs a round."""
    return xp.maximum(shares, _MOST) if system.has_blind_order else shares


def _for_balances(
    problem: Standard, now: Residuals, weights: Any, primal: Any, share: Any, worth: Any
) -> Any:
    """On a tree the multipliers of equalities span many orders of magnitude, so each goes by its own row.

    Dependent rows leave a pivot that is only rounding. It is kept above the rounding of its terms.
    """
    (entries, balances), first = problem.balances, problem.equalities
    z, sizes = abs(now.point.z), now.row_sizes[:first] + _SMALL
    by_row = share * xp.minimum(sizes / (z[:first] + _SMALL * xp.sum(z) / len(z) + _TINY), sizes**2 / worth)
    squares = problem.mapped(xp.square, now.at.jacobian)
    curvatures = primal + problem.jacobian.times(squares, weights, True)
    return by_row + _CANCELLED * balances.times(take(squares, entries), 1 / curvatures) + _TINY


def rebalanced(shares: Any, bias: Any, residual: Any, size: int) -> Any:
    """`bias` is the regularisation's part of a solve's `residual`. Both are relative to what is allowed."""
    noise = xp.max(abs(residual - bias), initial=0.0)
    biases = xp.stack([xp.max(abs(part), initial=0.0) for part in (bias[:size], bias[size:])])
    change = xp.nan_to_num(xp.sqrt(xp.maximum(noise, 1 / _FASTEST) / (biases + _TINY)), nan=_FASTEST)
    change = xp.clip(change, 1 / _FASTEST, xp.where(noise < 1, 1.0, _FASTEST))
    return xp.where((noise <= 1) & (xp.max(biases) <= 1), shares, xp.clip(shares * change, _LEAST, _MOST))
