"""The outer loop: iterate, check and restart.

On a linear model all but `iterate` also runs on NumPy's arrays.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import optax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import cond, select, while_loop, xp
from jaxph._base.struct import float_dtype
from jaxph._hedging import polish
from jaxph._hedging.halpern import fixed_point_residual, is_restart_due
from jaxph._hedging.iteration import Advanced, agreed_point, iterate
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import Epoch, HedgingState, Iterates, Limits, Schedule
from jaxph._hedging.step_sizes import adapted_sizes
from jaxph._hedging.stopping import decide
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import Candidate, certify
from jaxph._verdict.linear import certify_linear
from jaxph._verdict.rule import reachable

_PERIOD_DIVISOR = 20  # the iterations between checks are a share of the run, so that little is overshot
_GENTLE = 0.01  # multipliers that belong to other points are judged under this share of the penalties
_STRICTER = 0.1  # after a rejection the penalties aim at this share of the tolerance


def advance(
    hedging: Hedging, state: HedgingState, limits: Limits, iterations: Callable[..., Advanced] | None = None
) -> HedgingState:
    """Iterate until a verdict or a confirmation is due, or until the pause that `limits` asks for.

    Any `iterations` take the place of `iterate` on this problem.
    """
    iterations = iterations or partial(iterate, hedging)
    variant, tol = hedging.variant, reachable(limits.tol)

    def once(before: HedgingState) -> HedgingState:
        period = xp.clip(before.iterations // _PERIOD_DIVISOR, *variant.period)
        if variant.linear:
            period = polish.round_length(before, period)
        count = xp.minimum(period, limits.iterations - before.iterations)
        schedule = Schedule(count, before.epoch.length, before.work, before.objective_weight)
        penalties = polish.lopsided(before) if variant.linear else before.iterates.penalties
        point, previous, inner, work = iterations(before.iterates._replace(penalties=penalties), schedule)
        iterates = before.iterates._replace(point=point, previous=previous, inner=inner)
        state = decide(hedging, check(hedging, before, iterates, count, work, tol), limits)
        return hedging.shard(_restart(hedging, state, before, iterates, tol))

    return while_loop(
        lambda state: (state.cause == np.int32(Cause.RUNNING)) & (state.checks < limits.checks), once, state
    )


def check(
    hedging: Hedging, before: HedgingState, iterates: Iterates, count: AnyArray, work: AnyArray, tol: AnyArray
) -> HedgingState:
    """Measure the errors after `count` iterations, which costs about as much as a few gradients."""
    instance, scaling, variant = hedging.instance, hedging.scaling, hedging.variant
    point = polish.kept(before.polish, iterates) if variant.linear else iterates.point
    x, centre = agreed_point(hedging, point)
    penalties = optax.tree.scale(_GENTLE if variant.proximal else 1.0, iterates.penalties)
    if variant.linear:
        latest, multipliers = certify_linear(instance, scaling, x, centre, penalties, tol), centre
    else:
        latest, multipliers = certify(instance, scaling, x, centre, penalties, tol)
    drift = optax.tree.sub(x, agreed_point(hedging, before.iterates.point)[0])

    # The best policy and the best bound may come from different checks.
    kept = before.best.certificate
    better = (latest.error < kept.error) | (before.checks == 0) | (latest.strict_error <= tol)
    better |= before.objective_weight == 0  # only a feasible policy is sought
    if variant.linear:
        better |= (before.polish.side != polish.NEITHER) | latest.is_polished(tol)
    best = select(better, Candidate(x, centre, iterates.penalties, multipliers, latest), before.best)
    certificate = best.certificate._replace(bound=xp.maximum(kept.bound, latest.bound))
    point = point if variant.proximal else point._replace(multipliers=multipliers)
    return before._replace(
        iterates=iterates._replace(point=point),
        epoch=before.epoch._replace(length=before.epoch.length + count),
        latest=latest,
        best=best._replace(certificate=certificate),
        drift=select(before.objective_weight > 0, drift, before.drift),  # keep a ray once found
        iterations=before.iterations + count,
        work=before.work + work,
        checks=before.checks + 1,
    )


def _restart(
    hedging: Hedging, state: HedgingState, before: HedgingState, iterates: Iterates, tol: AnyArray
) -> HedgingState:
    """Start an epoch with new penalties and step sizes, if one is due. `iterates` precede the check."""
    variant, epoch = hedging.variant, state.epoch
    if variant.adapt is None:
        return state
    aim = reachable(tol * _STRICTER ** xp.asarray(state.rejections.number, float))
    if variant.reflection is None:
        penalties = variant.adapt(hedging, iterates, state.latest, before.latest, aim)
        return state._replace(iterates=state.iterates._replace(penalties=penalties))
    polishing = (before.polish.side != polish.NEITHER) | (state.polish.side != polish.NEITHER)

    def renew() -> tuple[Iterates, Epoch]:
        sized = iterates._replace(sizes=adapted_sizes(hedging, iterates)) if variant.linear else iterates
        penalties = cond(
            polishing,
            lambda: iterates.penalties,
            lambda: variant.adapt(hedging, sized, state.latest),  # type: ignore[misc]
        )
        residual = _residual_unless(polishing, hedging, sized._replace(penalties=penalties))
        renewed = state.iterates._replace(anchor=state.iterates.point, penalties=penalties, sizes=sized.sizes)
        return renewed, Epoch(np.int32(0), residual, residual)

    overdue = polishing | (epoch.length >= variant.longest_epoch * state.iterations)
    residual = _residual_unless(overdue, hedging, iterates)
    due = (overdue | is_restart_due(epoch, residual)) & (state.cause >= np.int32(Cause.RUNNING))
    renewed, epoch = cond(due, renew, lambda: (state.iterates, epoch._replace(last_residual=residual)))
    return state._replace(iterates=renewed, epoch=epoch)


def _residual_unless(needless: AnyArray, hedging: Hedging, iterates: Iterates) -> AnyArray:
    """The fixed-point residual, or infinity."""
    return cond(
        needless, lambda: np.asarray(np.inf, float_dtype()), lambda: fixed_point_residual(hedging, iterates)
    )
