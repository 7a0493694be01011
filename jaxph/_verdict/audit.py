"""Try to prove or to refute a policy that looks optimal. docs/method.md gives the reasoning.

There are three searches on the augmented Lagrangian, whose least value is below the optimum:

1. Tilted, so that every slope points to a finite bound. That can prove the gap.
2. As it is. A fall means that the value may be too high.
3. Without the objective, to repair the violations. If that fails or is dear, the value may be too low.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._lagrangian.augmented import Penalties, evaluate
from jaxph._lagrangian.scaling import Scaling, squared_norm
from jaxph._model.domains import Domain
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._verdict.boxes import Boxes, implied_boxes, largest_descent
from jaxph._verdict.certificate import Candidate, hidden_terms, lower_bound, relative
from jaxph._verdict.rounding import rounding
from jaxph._verdict.rule import GAP
from jaxph._verdict.search import Targets, search

# Multiples of the tolerance. OPTIMAL allows 10, and a search may not find all that there is.
_REFUTED, _TILT = 5, 0.5
_STIFF = 100  # times the allowed error is what the violations cost in the third search
_LEVERAGE = 1e3  # it may move the policy this many times as far as the violations are large
_VISIBLE = 8  # roundings: a smaller gain cannot be aimed at
_UNAVOIDABLE = 2  # roundings of a row's terms, within which a violation cannot be removed
# A search may take a share of the solver's work, what costs too little to be felt, and on a curved
# model enough products for conjugate gradients to end.
_WORK_DIVISOR, _FREE_WORK, _MOST_FREE = 25, 50_000, 300
_PER_UNKNOWN, _MOST_UNKNOWNS = 3, 500
_LEAST_REPAIR = 300  # products, at any size: with fewer, a repair that gets nowhere shows nothing
_RUNAWAY = 10  # a search that fell by this many times the value, and had not ended, may be on a ray
_POSTPONEMENTS = 2  # of a small problem's verdict, for the sake of a bound that is finite but loose
_TILTED, _PLAIN, _REPAIR, _LAST = 0, 1, 2, 4  # the third search is repeated on what violation is left


class _Turn(NamedTuple):
    """The number of a search, and what it differs in from the others."""

    number: Array
    start: Policy
    stiffness: Array  # the factor on the constraints' penalty
    tilt: Policy  # a slope that is added


class _Findings(NamedTuple):
    bound: Array
    lowest: Policy
    fall: Array  # by how much the value may be too high
    settled: Array  # whether that is all that there is to find
    rise: Array  # by how much it is too low


def audit(
    instance: Instance, scaling: Scaling, claim: Candidate, tol: Array, work: Array, rejections: Array
) -> tuple[Array, Candidate, Policy]:
    """Whether the searches confirm `claim`; the claim with their bound and gap; and their best point.

    `work` is what finding the claim took, in gradients, and `rejections` how many have failed before.
    """
    stated = claim.certificate
    if instance.outline.linear and not claim.multipliers.rows and all(d.is_bounded for d in instance.domains):
        # The bound is finite, and closes as the multipliers settle: there is nothing to search for.
        return stated.gap() <= GAP * tol, claim, claim.x

    free = min(_FREE_WORK // optax.tree.size((claim.x, claim.multipliers)), _MOST_FREE)
    unknowns = 0 if instance.outline.linear else min(sum(map(len, claim.x)), _MOST_UNKNOWNS)
    budget = free + work // _WORK_DIVISOR + _PER_UNKNOWN * unknowns
    found = _gather(instance, scaling, claim, tol, free, budget)

    # An estimate that did not pass is overruled only by a search that came to its end.
    overruled = found.settled & (stated.estimate > tol)
    doubt = relative(jnp.maximum(found.fall, found.rise), stated.size)
    estimate = jnp.maximum(doubt, jnp.where(overruled, stated.mismatch, stated.estimate))
    learnt = stated._replace(bound=found.bound, estimate=estimate)
    bounded = found.bound > -jnp.inf
    unrefuted = jnp.maximum(found.fall, found.bound - stated.value) <= _REFUTED * tol * stated.size
    unrefuted &= ((stated.estimate <= tol) | overruled) & (stated.mismatch <= tol)
    postponed = bounded & (free == _MOST_FREE) & (rejections < _POSTPONEMENTS)
    accepted = (bounded & (learnt.gap() <= GAP * tol)) | (unrefuted & ~postponed)
    accepted &= (found.rise == 0) & (stated.primal_residual <= tol)
    lowest = optax.tree.where(found.settled | (doubt < _RUNAWAY), found.lowest, claim.x)
    return accepted, claim._replace(certificate=learnt), lowest


def _gather(
    instance: Instance, scaling: Scaling, claim: Candidate, tol: Array, free: int, budget: Array
) -> _Findings:
    """Run the searches, as turns of one loop so that they compile once."""
    stated, centre, x, domains = claim.certificate, claim.multipliers, claim.x, instance.domains
    unit, noise = tol * stated.size, rounding(instance, claim.x, centre)
    scale = jnp.maximum(_REFUTED * unit, _VISIBLE * noise.value)
    # Where every term is zero, any gain refutes.
    scale = jnp.where(scale > 0, scale, epsilon() ** 2 * scaling.slope * scaling.length)
    metric = jax.tree.map(lambda m, part: jnp.broadcast_to(m, part.shape), scaling.metric(instance.nodes), x)
    boxes = implied_boxes(instance)
    inward, boundable = _tilt(metric, boxes, x, _TILT * unit)
    terms = stated.size + hidden_terms(scaling, centre, claim.penalties)
    wanted = jnp.where(stated.vanished, jnp.inf, stated.value - unit)

    def look(carry: tuple[_Turn, _Findings]) -> tuple[_Turn, _Findings]:
        (turn, start, stiffness, tilt), known = carry
        repairing, penalty = turn >= _REPAIR, claim.penalties.constraint * stiffness
        objective_weight, penalties = 1.0 - repairing, claim.penalties._replace(constraint=penalty)
        around = centre._replace(rows=optax.tree.scale(objective_weight, centre.rows))
        weight = repairing * jnp.mean(penalty) / _LEVERAGE**2

        @jax.jit  # traced once, for the line search and for the curvature
        def function(z: Policy) -> tuple[Array, Policy]:
            found = evaluate(instance, scaling, instance.nodes.spread(z), around, penalties, objective_weight)
            value, gradient = found.value, instance.nodes.collect(found.gradient)
            for k, (part, origin, m, lean) in enumerate(zip(z, start, metric, tilt, strict=True)):
                pull = weight * m * (part - origin)
                value += jnp.sum((pull / 2 + lean) * (part - origin))
                gradient[k] += pull + lean
            return value, gradient

        def bound(z: Policy, value: Array, gradient: Policy) -> Array:
            value -= optax.tree.vdot(tilt, optax.tree.sub(z, start))
            descent = largest_descent(domains, boxes, z, optax.tree.sub(gradient, tilt))
            return jnp.where(repairing, -jnp.inf, lower_bound(value, descent, terms))

        is_open = (stated.value - known.bound > GAP * unit) | stated.vanished
        most = jnp.where(turn == _PLAIN, budget * is_open, jnp.where(turn == _REPAIR, budget, free))
        most = jnp.maximum(most, repairing * _LEAST_REPAIR)
        targets = Targets(scale, jnp.where(repairing, scale, -jnp.inf), wanted, most)
        scales = [jnp.sqrt(weights * jnp.mean(penalty)) for weights in metric]
        found = search(function, bound, domains, start, scales, noise, targets)

        known = known._replace(bound=jnp.maximum(known.bound, found.bound))
        # Rounding can lift the Lagrangian above the value, so the gain counts by itself too.
        fall = jnp.maximum(stated.value - found.lowest, found.gained - unit)
        plain = known._replace(lowest=found.point, fall=fall, settled=found.settled)
        known, level = optax.tree.where(turn == _PLAIN, plain, known), optax.tree.zeros_like(tilt)
        if not centre.rows:
            return _Turn(jnp.where(turn == _TILTED, _PLAIN, _LAST + 1), x, stiffness, level), known

        start = optax.tree.where(repairing, found.point, x)
        value, stiffer = _assess(instance, scaling, start, claim.penalties, _STIFF * scale)
        # Of a repair that ran out of work half of the way is asked.
        excused = found.exhausted & (found.lowest < found.gained)
        failed = (found.lowest > scale) & ~excused
        rise = jnp.where(failed, jnp.maximum(value - stated.value, 2 * scale), value - stated.value)
        too_low = repairing & ~(rise <= jnp.maximum(GAP * unit, scale))
        going = (stiffer > 0) & ~too_low & ~(repairing & (found.lowest > scale))
        pressure = optax.tree.where(repairing, tilt, _pressure(domains, x, found.slope))
        repair = _Turn(jnp.where(going, turn + 1, _LAST + 1), start, stiffer, pressure)
        following = optax.tree.where(turn == _TILTED, _Turn(turn + 1, x, stiffness, level), repair)
        return following, known._replace(rise=jnp.where(too_low, rise, 0))

    def is_due(carry: tuple[_Turn, _Findings]) -> Array:
        turn, _ = carry
        return turn.number <= _LAST

    zero, tilted = jnp.zeros(()), boundable & (stated.bound < wanted) & (free > 0)
    first = _Turn(jnp.where(tilted, _TILTED, _PLAIN), x, zero + 1, optax.tree.scale(-1.0 * tilted, inward))
    nothing = _Findings(stated.bound, x, zero, jnp.asarray(False), zero)
    _, found = lax.while_loop(is_due, look, (first, nothing))
    return found


def _tilt(metric: Policy, boxes: Boxes, x: Policy, cost: Array) -> tuple[Policy, Array]:
    """Slopes towards each entry's only bound that lower the bound by about `cost`; whether all have one."""
    sides = [jnp.isinf(upper).astype(float) - jnp.isinf(lower) for lower, upper in boxes]
    ways = [
        jnp.where(side == 0, 0, jnp.abs(part - jnp.where(side > 0, *box)))
        for side, box, part in zip(sides, boxes, x, strict=True)
    ]
    typical = jnp.sqrt(squared_norm(x, metric) / optax.tree.size(x))
    ways = [way + typical / jnp.sqrt(m) for way, m in zip(ways, metric, strict=True)]
    share = cost / optax.tree.size(x)
    boundable = jnp.all(jnp.array([jnp.all(jnp.isfinite(low) | jnp.isfinite(high)) for low, high in boxes]))
    return [side * divide(share, way) for side, way in zip(sides, ways, strict=True)], boundable


def _pressure(domains: list[Domain], x: Policy, gradient: Policy) -> Policy:
    """The slopes that hold entries on their bounds, so that a repair does not buy a dear one."""
    return [
        jnp.where(part == jnp.where(slope > 0, *domain.bounds()), slope, 0) if domain.is_box else 0 * part
        for domain, part, slope in zip(domains, x, gradient, strict=True)
    ]


def _assess(
    instance: Instance, scaling: Scaling, x: Policy, penalties: Penalties, price: Array
) -> tuple[Array, Array]:
    """The value, and the stiffness under which the violations cost `price`: 0 if they are mostly rounding."""
    exact, terms = instance.exact(x), instance.row_terms(x)
    total = avoidable = jnp.zeros(())
    for block, broken in instance.violations(exact.residuals).items():
        weights = scaling.row_weights(block, broken.shape[1], penalties.constraint)
        total += jnp.sum(weights * broken**2) / 2
        beyond = jnp.maximum(broken - _UNAVOIDABLE * epsilon() * terms.get(block, 0), 0)
        avoidable += jnp.sum(weights * beyond**2) / 2
    return exact.value, jnp.where(avoidable > total / 2, price / total, 0)
