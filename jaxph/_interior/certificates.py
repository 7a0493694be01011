"""Evidence that a standard form has no solution. The iterates supply it as they diverge."""

from __future__ import annotations

from typing import Any

from jaxph._base.arrays import possibly, xp
from jaxph._form.standard import Standard
from jaxph._interior.residuals import Residuals

_REACH = 1e8  # a certificate holds out to this many times the size of the point
_STRAIGHT = 1e-11  # the share of its length by which a ray may leave a row


def infeasibility(now: Residuals) -> Any:
    """Farkas' lemma: the rows, weighted by the multipliers, add up to a function that is flat and positive.

    Gives that sum as a share of its terms, or zero if it proves nothing.
    """
    x, z, _ = now.point
    total = xp.dot(z, now.at.rows)
    if not possibly(total > 0):
        return 0 * total
    slope = xp.dot(xp.maximum(abs(now.dual - now.at.gradient) - 1e-14 * now.dual_sizes, 0.0), abs(x) + 1)
    return xp.where(total > _REACH * slope, total / (xp.dot(abs(z), now.row_sizes) + 1e-300), 0.0)


def descent_ray(problem: Standard, now: Residuals, way: Any) -> tuple[Any, Any]:
    """A long step along `way`, and whether the objective falls steadily along it while no row rises."""
    x, z, _ = now.point
    longest, length = xp.max(abs(way), initial=0.0), _REACH * (1 + xp.max(abs(x), initial=0.0))
    ray = xp.where(abs(way) > _STRAIGHT / 10 * longest, way / longest, 0.0)
    objective, rows = problem.evaluate(x + length * ray)
    rises = xp.where(problem.is_less, rows - now.at.rows, abs(rows - now.at.rows)) / length
    fall, slope = (now.at.objective - objective) / length, -xp.dot(now.at.gradient, ray)
    steep = (fall > slope / 2) & (fall > 1e-9 * xp.sum(abs(now.at.gradient * ray)))
    priced = xp.sum(xp.maximum(rises, 0.0) * xp.minimum(1 + abs(z), 1e3)) < 1e-6 * fall
    return ray, steep & priced & (xp.max(rises, initial=0.0) <= _STRAIGHT)
