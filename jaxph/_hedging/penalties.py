"""How the penalties adapt at a restart, given the last two checks."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._hedging.halpern import movement
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import Iterates
from jaxph._lagrangian.augmented import Penalties
from jaxph._verdict.certificate import Certificate

# With a proximal term.
_QUIET_DUAL = 0.03  # a scenario whose multipliers rest keeps this share of the mean movement
_WAITING = 10.0  # the rise of `r` when decisions did not move at all: they wait for the multipliers
_LARGEST_RATIO = 100.0  # one epoch is too little evidence for more
# A side whose steps rounding swallows looks settled, and would be slowed further. Its error shows it:
# past these ratios of the gradient's error to the multipliers', `r` must move by the factor given.
_DUAL_LAGS, _PRIMAL_LAGS, _RESCUE = 1e-3, 1e2, 1.5

# Without one, a penalty rises if its error is comparable with the gradient's, the others' and the tolerance.
_BESIDE_GRADIENT, _BESIDE_OTHERS, _BESIDE_TOL = 0.5, 0.1, 0.3
_IDLE = 0.1  # a penalty whose error is this small beside the gradient's only slows the inner loop
_SLOW, _NEWTON_SLOW = 0.5, 0.1  # an error that falls to this share by itself needs no stiffer penalty
_BOLD, _TIMID, _SOFTER = 4.0, 1.5, 0.4  # factors; a rise is timid if the inner loop ran out of steps
_EASY, _NEWTON_RISES, _NEWTON_SOFTER = 30.0, (3.0, 10.0), 0.1  # a rise is the first over Newton's steps
_SOFTEST, _STIFFEST = 1e-6, -0.75  # relative to the natural penalty: a factor, and a power of the precision


def tied_to(hedging: Hedging, r: Array) -> Penalties:
    """The penalties that go with the proximal weight `r`."""
    dual = hedging.variant.dual_ratio * r  # type: ignore[operator]
    return Penalties(dual, dual, dual, r)


def balance(
    hedging: Hedging, iterates: Iterates, latest: Certificate, *_: Any, agility: float, leaning: float = 0.0
) -> Penalties:
    """Move `r` towards the ratio of the distances that multipliers and decisions went in the epoch.

    In logarithms it goes the share `agility` of the way, and by `leaning` favours the larger error.
    """
    r, mass = iterates.penalties.proximal, hedging.scaling.mass
    if hedging.settings.r is not None:
        return iterates.penalties
    primal, dual = movement(hedging, iterates, optax.tree.sub(iterates.point, iterates.anchor))
    shares = mass / xp.sum(mass)
    mean_primal, mean_dual = xp.sum(shares * primal), xp.sum(shares * dual)
    if len(r) > 1:
        primal, dual = primal + mean_primal, dual + _QUIET_DUAL * mean_dual
    else:
        primal, dual = mean_primal, mean_dual
    wanted = xp.sqrt(divide(dual, primal, (xp.where(mean_dual > 0, _WAITING, 1.0) * r) ** 2))
    change = xp.clip(wanted / r, 1 / _LARGEST_RATIO, _LARGEST_RATIO) ** agility
    lag = latest.stationarity / (latest.constraint + latest.smoothing)
    change *= xp.clip(xp.nan_to_num(lag, nan=1.0), 1 / _LARGEST_RATIO, _LARGEST_RATIO) ** -leaning
    least = xp.where(lag < _DUAL_LAGS, _RESCUE, 0)
    change = xp.clip(change, least, xp.where(lag > _PRIMAL_LAGS, 1 / _RESCUE, jnp.inf))
    natural, span = hedging.scaling.natural_penalty, epsilon() ** -0.5  # beyond it one side has no digits
    return tied_to(hedging, xp.clip(r * change, natural / span, natural * span))


def stiffen(
    hedging: Hedging, iterates: Iterates, latest: Certificate, earlier: Certificate, tol: Array
) -> Penalties:
    """Raise the penalty that holds the error up, and lower one that only slows the inner loop."""
    natural, penalties, solved = hedging.scaling.natural_penalty, iterates.penalties, iterates.inner.solved

    def adjusted(size: Array, error: Array, other: Array, slow: AnyArray) -> Array:
        matters = slow & (error > _BESIDE_GRADIENT * latest.stationarity)
        matters &= (error > _BESIDE_OTHERS * other) & (error > _BESIDE_TOL * tol)
        idle = (error < _IDLE * latest.stationarity) & ~solved
        factor = jnp.where(matters, jnp.where(solved, _BOLD, _TIMID), jnp.where(idle, _SOFTER, 1))
        return jnp.clip(size * factor, natural * _SOFTEST, natural * epsilon() ** _STIFFEST)

    slow = latest.constraint > _SLOW * earlier.constraint
    smoothing = adjusted(penalties.smoothing, latest.smoothing, latest.constraint, True)
    constraint = adjusted(penalties.constraint, latest.constraint, latest.smoothing, slow)
    return Penalties(smoothing, smoothing, constraint, penalties.proximal)


def stiffen_for_newton(
    hedging: Hedging, iterates: Iterates, latest: Certificate, earlier: Certificate, tol: Array
) -> Penalties:
    """Newton's steps bear stiff penalties, so each rises for as long as its own error matters.

    The scales come from the start, which may cost any multiple of the optimum. So the penalties' range
    follows the fall since then, and the measure's leaps to what the value's present size calls for.
    """
    scaling, inner, sizes = hedging.scaling, iterates.inner, jnp.stack(iterates.penalties[:3])
    errors, before = (jnp.stack([c.measure, c.kinks, c.constraint])[:, None] for c in (latest, earlier))
    # Rounding may jam a subproblem that is solved. In one that is not, stiffness did.
    solved = inner.solved & ~(inner.jammed & (latest.stationarity > jnp.max(errors)))
    matters = solved & (errors > _BESIDE_OTHERS * jnp.max(errors)) & (errors > _BESIDE_TOL * tol)
    matters &= (errors > _NEWTON_SLOW * before) | (before == jnp.inf)
    idle = ~solved & (errors < _IDLE * latest.stationarity)
    rise = jnp.clip(_EASY / jnp.maximum(inner.steps, 1).astype(float), *_NEWTON_RISES)
    sizes *= jnp.where(matters, rise, jnp.where(idle, _NEWTON_SOFTER, 1))

    start = scaling.slope * scaling.length
    fall = jnp.clip(divide(start, latest.size, 1.0), epsilon() ** 2, epsilon() ** -2)
    span = jnp.maximum(fall, 1 / fall) * epsilon() ** _STIFFEST
    sizes = jnp.clip(sizes, scaling.natural_penalty / span, scaling.natural_penalty * span)
    measure = jnp.maximum(sizes[0], jnp.where(matters[0], fall / start / scaling.cost**2, 0))
    penalties = Penalties(measure, sizes[1], sizes[2], iterates.penalties.proximal)
    if not hedging.settings.hessian.delay:
        return penalties
    return optax.tree.where(inner.steps > 0, penalties, stiffen(hedging, iterates, latest, earlier, tol))
