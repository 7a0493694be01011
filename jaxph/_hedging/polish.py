"""Feasibility polishing for a linear model, after that of PDLP (Applegate and others, 2025).

A small residual proves nothing: where rows are nearly parallel it hides a large error in the value. But
either side alone is soon made feasible to rounding. Each round is the usual iteration with a lopsided `r`,
from which only one side is kept: the policy after a large `r`, and the multipliers after a small one.
"""

from __future__ import annotations

import numpy as np
import optax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import select, xp
from jaxph._base.struct import epsilon
from jaxph._hedging.state import HedgingPoint, HedgingState, Iterates, Polish
from jaxph._lagrangian.augmented import Penalties
from jaxph._verdict.certificate import Certificate
from jaxph._verdict.rule import GAP, feasibility_tolerance

NEITHER, PRIMAL, DUAL = np.int32(0), np.int32(1), np.int32(2)
NOT_POLISHING = Polish(NEITHER, np.inf, np.int32(0))

# `r` is lopsided by these over the side's error. More would buy dear variables, or price slack rows.
_PRIMAL_FORCE, _DUAL_FORCE = 10.0, 0.5
_ROUND = 30  # iterations
_PROGRESS, _PATIENCE = 0.7, 3  # it fails if the error has not fallen to this share in so many rounds


def round_length(state: HedgingState, usual: AnyArray) -> AnyArray:
    """The iterations up to the next check. A polish that has failed before gets longer rounds."""
    length = xp.minimum(_ROUND * (1 + state.rejections.number), usual)
    return xp.where(state.polish.side == NEITHER, usual, length)


def lopsided(state: HedgingState) -> Penalties:
    """The penalties for the next round; the usual ones if it is no polish."""
    side, latest, usual = state.polish.side, state.latest, state.iterates.penalties
    primal = xp.maximum(_PRIMAL_FORCE / xp.maximum(latest.primal_residual, epsilon()), 1.0)
    dual = xp.minimum(xp.maximum(latest.dual_residual, epsilon()) / _DUAL_FORCE, 1.0)
    factor = xp.where(side == PRIMAL, primal, xp.where(side == DUAL, dual, 1.0))
    # Long steps would throw the risk weights from one extreme to another.
    return optax.tree.scale(factor, usual)._replace(measure=usual.measure * xp.minimum(factor, 1.0))


def kept(polish: Polish, iterates: Iterates) -> HedgingPoint:
    """The point after a round, with the side that is not being polished put back."""
    point, anchor = iterates.point, iterates.anchor
    x = select(polish.side == DUAL, anchor.x, point.x)
    return HedgingPoint(x, [], select(polish.side == PRIMAL, anchor.multipliers, point.multipliers))


def following(polish: Polish, latest: Certificate, tol: AnyArray) -> Polish:
    """The side to polish next, for a point that is not yet proved optimal; `NEITHER` if that is in vain."""
    side = xp.where(latest.primal_residual > feasibility_tolerance(tol), PRIMAL, DUAL)
    error = xp.where(side == PRIMAL, latest.primal_residual, latest.dual_residual)
    fallen = (side != polish.side) | (error < _PROGRESS * polish.error)
    idle = xp.where(fallen, np.int32(0), polish.idle + 1)
    hopeful = (idle < _PATIENCE) & (error > 0) & (latest.estimate <= GAP * tol)
    return Polish(xp.where(hopeful, side, NEITHER), xp.where(fallen, error, polish.error), idle)
