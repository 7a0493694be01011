"""Try to prove or to refute a policy that looks optimal. docs/method.md gives the reasoning.

There are three searches on the augmented Lagrangian, whose least value is below the optimum:

1. Tilted, so that every slope points to a finite bound. That can prove the gap.
2. As it is. A fall means that the value may be too high.
3. With much stiffer constraints. No fall means that the value is too low: it profits from a violation.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._lagrangian.augmented import evaluate
from jaxph._lagrangian.scaling import Scaling, squared_norm
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._statement.status import Cause
from jaxph._verdict.boxes import Boxes, implied_boxes, largest_descent
from jaxph._verdict.certificate import Candidate, hidden_terms, lower_bound, relative
from jaxph._verdict.rounding import rounding
from jaxph._verdict.search import Errand, search
from jaxph._verdict.zero import find_zero

# Multiples of the tolerance. OPTIMAL allows 10, and a search may not find all that there is.
PROVED, _REFUTED, _TILT = 8, 5, 0.5
_STIFF = 100  # times the allowed error is what the violations cost in the third search
_VISIBLE = 8  # roundings: a smaller gain cannot be aimed at
_UNAVOIDABLE = 2  # roundings of a row's terms, within which a violation cannot be removed
# A search may take a share of the solver's work, what costs too little to be felt, and on a curved
# model enough products for conjugate gradients to end.
_WORK_DIVISOR, _FREE_WORK, _MOST_FREE = 12, 50_000, 300
_PER_UNKNOWN, _MOST_UNKNOWNS = 3, 500
_POSTPONEMENTS = 2  # of a small problem's verdict, for the sake of a bound that is finite but loose
_TILTED, _PLAIN, _STIFFENED, _LAST = 0, 1, 2, 4  # the third search is repeated on what violation is left


class Ruling(NamedTuple):
    cause: Array  # SOLVED, ZERO, or RUNNING for a refusal
    claim: Candidate  # with all that the audit has learnt
    lowest: Policy  # the best point that it met


class _Evidence(NamedTuple):
    bound: Array
    lowest: Policy
    fall: Array  # by how much the value may be too high
    settled: Array  # whether that is all that there is to find
    rise: Array  # by how much it is too low


def audit(
    instance: Instance, scaling: Scaling, claim: Candidate, tol: Array, work: Array, refusals: Array
) -> Ruling:
    """`work` is what finding the claim took, in gradients, and `refusals` how many have failed before."""
    stated = claim.certificate
    if instance.outline.linear and not claim.multipliers.rows and all(d.is_bounded for d in instance.domains):
        # The bound is finite, and closes as the multipliers settle: there is nothing to search for.
        return _rule(instance, scaling, claim, claim.x, stated.gap <= PROVED * tol)

    free = min(_FREE_WORK // optax.tree.size((claim.x, claim.multipliers)), _MOST_FREE)
    unknowns = 0 if instance.outline.linear else min(sum(map(len, claim.x)), _MOST_UNKNOWNS)
    found = _gather(
        instance, scaling, claim, tol, free, free + work // _WORK_DIVISOR + _PER_UNKNOWN * unknowns
    )

    # An estimate that did not pass is overruled only by a search that came to its end.
    overruled = found.settled & (stated.estimate > tol)
    doubt = relative(jnp.maximum(found.fall, found.rise), stated.size)
    estimate = jnp.maximum(doubt, jnp.where(overruled, stated.mismatch, stated.estimate))
    learnt = stated._replace(bound=found.bound, estimate=estimate)
    bounded = found.bound > -jnp.inf
    unrefuted = jnp.maximum(found.fall, found.bound - stated.value) <= _REFUTED * tol * stated.size
    unrefuted &= ((stated.estimate <= tol) | overruled) & (stated.mismatch <= tol)
    postponed = bounded & (free == _MOST_FREE) & (refusals < _POSTPONEMENTS)
    accepted = (bounded & (learnt.gap <= PROVED * tol)) | (unrefuted & ~postponed)
    accepted &= (found.rise == 0) & (stated.primal_residual <= tol)
    return _rule(instance, scaling, claim._replace(certificate=learnt), found.lowest, accepted)


def _gather(
    instance: Instance, scaling: Scaling, claim: Candidate, tol: Array, free: int, budget: Array
) -> _Evidence:
    """Run the searches, as turns of one loop so that they compile once."""
    stated, x, centre = claim.certificate, claim.x, claim.multipliers
    unit, boxes, noise = tol * stated.size, implied_boxes(instance), rounding(instance, x, centre)
    scale = jnp.maximum(_REFUTED * unit, _VISIBLE * noise.value)
    # Where every term is zero, any gain refutes.
    scale = jnp.where(scale > 0, scale, epsilon() ** 2 * scaling.slope * scaling.length)
    tilt, boundable = _tilt(instance, scaling, boxes, x, _TILT * unit)
    roots = [jnp.sqrt(own) for own in scaling.metric(instance.nodes, claim.penalties.proximal)]
    terms = stated.size + hidden_terms(scaling, centre, claim.penalties)
    wanted = jnp.where(stated.vanished, jnp.inf, stated.value - unit)

    def look(carry: Any) -> Any:
        turn, start, stiffness, known = carry
        tilted, stiff = (turn == _TILTED).astype(float), turn >= _STIFFENED
        penalties = claim.penalties._replace(constraint=claim.penalties.constraint * stiffness)

        def lean(sign: float, z: Policy, value: Array, gradient: Policy) -> tuple[Array, Policy]:
            value += sign * tilted * optax.tree.vdot(tilt, optax.tree.sub(z, x))
            return value, optax.tree.add_scale(gradient, sign * tilted, tilt)

        def function(z: Policy) -> tuple[Array, Policy]:
            found = evaluate(instance, scaling, instance.nodes.spread(z), centre, penalties)
            return lean(-1, z, found.value, instance.nodes.collect(found.gradient))

        def bound(z: Policy, value: Array, gradient: Policy) -> Array:
            value, gradient = lean(1, z, value, gradient)
            return lower_bound(value, largest_descent(instance, boxes, z, gradient), terms)

        is_open = (stated.value - known.bound > PROVED * unit) | stated.vanished
        most = jnp.where(turn == _PLAIN, budget * is_open, jnp.where(turn == _STIFFENED, budget, free))
        enough = jnp.where(stiff, stated.value + scale, -jnp.inf)
        errand = Errand(scale, enough, jnp.where(stiff, jnp.inf, wanted), most)
        found = search(function, bound, instance, start, roots, noise, errand)

        known = known._replace(bound=jnp.maximum(known.bound, found.bound))
        # Rounding can lift the Lagrangian above the value, so the gain counts by itself too.
        fall = jnp.maximum(stated.value - found.lowest, found.gained - unit)
        plain = known._replace(lowest=found.point, fall=fall, settled=found.settled)
        # A search that ran out of work has only an upper estimate. Half of the way is then asked of it.
        rise = found.lowest - stated.value
        too_low = stiff & ~(rise <= scale) & ~(found.exhausted & (rise < found.gained))
        known = optax.tree.where(turn == _PLAIN, plain, known._replace(rise=jnp.where(too_low, rise, 0)))
        if not centre.rows:
            return jnp.where(turn == _TILTED, _PLAIN, _LAST + 1), start, stiffness, known

        start = optax.tree.where(stiff, found.point, x)
        stiffer = _stiffness(instance, scaling, start, claim.penalties.constraint, _STIFF * scale)
        going = (stiffer > stiffness) & ~(stiff & ((rise > scale) | (free == 0))) & ~too_low
        following = jnp.where((turn == _TILTED) | going, turn + 1, _LAST + 1)
        return following, start, jnp.where(turn == _TILTED, 1, stiffer), known

    zero = jnp.zeros(())
    first = jnp.where(boundable & (stated.bound < wanted) & (free > 0), _TILTED, _PLAIN)
    nothing = _Evidence(stated.bound, x, zero, jnp.asarray(False), zero)
    return lax.while_loop(lambda carry: carry[0] <= _LAST, look, (first, x, zero + 1, nothing))[-1]


def _rule(instance: Instance, scaling: Scaling, claim: Candidate, lowest: Policy, accepted: Array) -> Ruling:
    is_zero, zero = lax.cond(
        claim.certificate.vanished,
        lambda: find_zero(instance, scaling, claim, lowest),
        lambda: (jnp.asarray(False), claim.x),
    )
    cause = jnp.where(is_zero, Cause.ZERO, jnp.where(accepted, Cause.SOLVED, Cause.RUNNING))
    return Ruling(cause, claim._replace(x=optax.tree.where(is_zero, zero, claim.x)), lowest)


def _tilt(instance: Instance, scaling: Scaling, boxes: Boxes, x: Policy, cost: Array) -> tuple[Policy, Array]:
    """Slopes towards each entry's only bound that lower the bound by about `cost`; whether all have one."""
    sides = [jnp.isinf(upper).astype(float) - jnp.isinf(lower) for lower, upper in boxes]
    ways = [
        jnp.where(side == 0, 0, jnp.abs(own - jnp.where(side > 0, *box)))
        for side, box, own in zip(sides, boxes, x, strict=True)
    ]
    metric = scaling.metric(instance.nodes)
    typical = jnp.sqrt(squared_norm(x, metric) / optax.tree.size(x))
    ways = [way + typical / jnp.sqrt(m) for way, m in zip(ways, metric, strict=True)]
    share = cost / optax.tree.size(x)
    boundable = jnp.all(jnp.array([jnp.all(jnp.isfinite(low) | jnp.isfinite(high)) for low, high in boxes]))
    return [side * divide(share, way) for side, way in zip(sides, ways, strict=True)], boundable


def _stiffness(instance: Instance, scaling: Scaling, x: Policy, penalty: Array, price: Array) -> Array:
    """The factor on `penalty` under which the violations cost `price`; 1 if they are mostly rounding."""
    terms: Any = instance.row_terms(x)
    total = avoidable = jnp.zeros(())
    for block, residual in instance.exact(x).residuals.items():
        broken = jnp.abs(instance.outside(block, residual))
        weights = scaling.row_weights(block, broken.shape[1], penalty)
        total += jnp.sum(weights * broken**2) / 2
        beyond = jnp.maximum(broken - _UNAVOIDABLE * epsilon() * terms.get(block, 0), 0)
        avoidable += jnp.sum(weights * beyond**2) / 2
    return jnp.where(avoidable > total / 2, jnp.maximum(price / total, 1), 1)
