"""After each check: stop, go on, or have the point polished, audited or searched for a ray."""

from __future__ import annotations

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import select, xp
from jaxph._hedging import polish
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import HedgingState, Limits, Record, Rejections
from jaxph._statement.status import Cause
from jaxph._verdict.rule import first, reachable

_PROGRESS = 0.9  # an error must fall to this share of the record to set a new one
# A solve has stalled when its work is this many times that at its record, after a head start.
_PATIENCE, _HEAD_START = 16, 2000
_MOST_WORK = 2**30  # the counter has 32 bits
_SUSPICION = 12  # checks without a record between searches for a ray, in a solve that is mostly idle
_SETTLING = 6  # checks without a record, after which a value that looks like zero is audited
_BACK_OFF = 4  # after a rejection the work must grow by one part in this many


def decide(hedging: Hedging, state: HedgingState, limits: Limits) -> HedgingState:
    """The state with the `Cause` that follows from its latest check.

    A policy within the tolerance is `SOLVED` if a bound proves it. Without one it is polished on a linear
    model, and otherwise `CLAIMED`, for the audit. An error that has long stopped falling is `SUSPECT`.
    """
    latest, best, tol = state.latest, state.best.certificate, reachable(limits.tol)
    polishing = state.polish.side != polish.NEITHER
    record = state.record._replace(checks=state.record.checks + polishing)
    now = Record(latest.error, state.work, state.checks)
    record = select((latest.error < _PROGRESS * record.error) & ~polishing, now, record)
    idle = state.checks - record.checks
    stuck = (idle >= _SUSPICION - 1) & (2 * idle > state.checks) & ~polishing
    suspect = stuck & (idle % _SUSPICION == _SUSPICION - 1)
    searching, last = state.objective_weight == 0, state.iterations >= limits.iterations
    passes = latest.strict_error <= tol
    resting = ((best.error <= tol) & (idle >= _SETTLING)) | (stuck & ~suspect & (best.mismatch <= tol))
    claimed = passes | resting
    claimed &= ~searching & ((state.work > state.rejections.work + state.rejections.work // _BACK_OFF) | last)
    solved = ~searching & passes & best.is_proof(tol)
    if hedging.variant.linear:
        due = polishing | (claimed & ~best.vanished)
        solved, claimed = (due | (passes & ~searching)) & latest.is_polished(tol), claimed & ~due
        due = due & ~solved & ~last
        following = select(due, polish.following(state.polish, latest, tol), polish.NOT_POLISHING)
        state = reject(state._replace(polish=following), due & (following.side == polish.NEITHER))
    stalled = (state.work // _PATIENCE > record.work + _HEAD_START) | (state.work > _MOST_WORK)
    cause = first(
        (solved, Cause.SOLVED),
        (claimed, Cause.CLAIMED),
        (searching & (latest.primal_residual <= tol), Cause.UNBOUNDED),
        (~xp.isfinite(latest.value + latest.dual_residual), Cause.NOT_FINITE),
        (last, Cause.ITERATION_LIMIT),
        (stalled & (state.rejections.number > 0), Cause.UNCONFIRMED),
        (stalled, Cause.STALLED),
        (suspect, Cause.SUSPECT),
        otherwise=Cause.RUNNING,
    )
    return state._replace(cause=cause, record=record)


def reject(state: HedgingState, failed: AnyArray) -> HedgingState:
    """Note that the best policy was claimed in vain, and let the next take its place."""
    certificate = state.best.certificate
    noted = Rejections(state.rejections.number + 1, state.work, certificate.estimate)
    certificate = certificate._replace(error=xp.where(failed, np.inf, certificate.error))
    return state._replace(
        best=state.best._replace(certificate=certificate), rejections=select(failed, noted, state.rejections)
    )
