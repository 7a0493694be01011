"""Rows that agree only to the rounding of their data, such as all the balances of a network in float32.

No point meets them exactly, so their multipliers diverge. Once those do, each stated row may be missed by its
rounding, at a price that draws its multiplier back towards zero. Rows that truly conflict still do.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import possibly, xp
from jaxph._form.standard import Standard
from jaxph._interior.residuals import Residuals
from jaxph._verdict.rule import MET, resolution

_OUT_OF_PROPORTION = 1e3  # the priced terms of the rows, over those of the objective
_GROWTH = 3.0  # of the priced terms in one step
_CONFLICT = 1e-4  # rows whose priced violation is this share of their terms do not nearly agree
_CHEAP = 1e-3  # the share of the objective's terms that all the leeway may be worth
_STIFFNESS = 10.0  # a row with this many times the usual price uses half of its leeway


class Softness(NamedTuple):
    """A step aims each row at `pull`, plus `compliance` times the change of its multiplier."""

    compliance: Any
    pull: Any


def leeway(problem: Standard, now: Residuals) -> Any:
    """By how much each row may be missed. Bounds, curved rows and those that define a column may not."""
    stated = np.append(problem.form.owners[problem.rows] < 0, np.zeros(len(problem.bounded), bool))
    return resolution(problem.eps) * now.row_sizes * (stated & ~problem.is_curved)


def _objective_size(now: Residuals) -> Any:
    """The size of the objective's terms, plus the complementarity."""
    x, z, s = now.point
    return abs(now.at.objective) + xp.sum(abs(x * now.at.gradient)) + xp.dot(s, z) + 1e-100


def diverges(before: Residuals, now: Residuals) -> Any:
    """Whether the multipliers grow fast, and beyond what the objective can account for."""
    old, new = (xp.dot(abs(own.point.z), now.row_sizes) for own in (before, now))
    return (new > _GROWTH * old) & (new > _OUT_OF_PROPORTION * _objective_size(now))


def needs_leeway(problem: Standard, before: Residuals, now: Residuals) -> Any:
    """Whether the multipliers diverge, or a violation that is only rounding stays and holds the gap open.

    Where large terms cancel anyway, the leeway would change the objective, and is not given.
    """
    old, new, rounding = before.errors.primal, now.errors.primal, resolution(problem.eps)
    lingers = (new > MET / 10) & (new <= rounding) & (new > old / 2)
    if possibly(lingers):
        lingers &= now.errors.gap > 2 * xp.dot(now.point.s, now.point.z)
    if not possibly(strained := lingers | diverges(before, now)):
        return strained
    z = now.point.z
    strained &= xp.dot(z, now.at.rows) <= _CONFLICT * xp.dot(abs(z), now.row_sizes)
    priced = xp.dot(abs(before.point.z), before.row_sizes)
    return strained & (rounding * priced <= _CHEAP * _objective_size(before))


def softness(problem: Standard, now: Residuals, missed: Any, soft: Any) -> Softness:
    """The dual regularisation of a step; zero unless `soft`. `now` omits what the rows are `missed` by."""
    z, sizes = now.point.z, now.row_sizes
    usual = _STIFFNESS * _objective_size(now) / max(problem.shape[0], 1)
    compliance = xp.where(soft, leeway(problem, now) * sizes / (abs(z) * sizes + usual), 0.0)
    return Softness(compliance, compliance * z - missed)


def misses(problem: Standard, now: Residuals) -> Any:
    """The part of each row's residual that is within its leeway."""
    most = leeway(problem, now)
    return xp.clip(now.at.rows + now.point.s, -most * ~problem.is_less, most)


def relaxed(problem: Standard, missed: Any) -> Standard:
    """The problem whose rows are met where these are `missed` by so much."""
    return problem.with_numbers(problem.numbers._replace(offset=problem.numbers.offset - missed))
