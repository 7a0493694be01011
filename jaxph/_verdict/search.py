"""Look for lower values of a smooth convex function near a policy, with no assumption on scale.

Each round measures the curvature where it stands, finds a Newton direction on the current face of the
sets by conjugate gradients, and searches along it. A direction with slope and no curvature is followed
until it has gained enough, or meets a bound or a kink. A slope within rounding is not followed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.bracket import Trial, next_length
from jaxph._base.loops import until_done
from jaxph._base.numerics import divide, dot, linearise, norm
from jaxph._base.struct import epsilon
from jaxph._model.domains import Domain
from jaxph._model.layout import Policy
from jaxph._verdict.rounding import Rounding

_GROWTH = 30  # a round may aim at this many times what has been gained so far
_NEGLIGIBLE = 0.01  # of the gain that matters: Newton's steps on a logarithm gain 40 times the first
_QUIET, _FRUITLESS = 2, 5  # rounds without gain that end a search: if they saw no slope, and in any case
_FIRST_PROBES, _PROBES = 5, 2  # of the curvature; each halves the logarithm of the error in its scales
_DIMINISHED = 0.5  # of their mean gain per step, at which conjugate gradients give way to a new round
_TRIALS = 6  # of a line search, which is exact for one kink by the third
_LEVEL = 0.5  # the share of the slope that may be left after it
_NUDGE = 1e-3  # of a policy's length: a step this short stays on the face of a set, and is above rounding

Objective = Callable[[Policy], tuple[Array, Policy]]


def _vdot(a: Policy, b: Policy) -> Array:
    return functools.reduce(jnp.add, map(dot, a, b))


class Targets(NamedTuple):
    scale: Array  # the gain that matters
    enough: Array  # a fall to this value ends the search
    wanted: Array  # and so does a bound this high
    budget: Array  # of gradients and products with the Hessian


class SearchResult(NamedTuple):
    point: Policy
    slope: Policy  # where the search began
    lowest: Array  # the value at `point`, with what rounding may have taken off added back
    gained: Array
    bound: Array  # the best that was met on the way
    settled: Array  # whether the search ended for lack of any slope
    exhausted: Array  # or for lack of budget


class _SearchState(NamedTuple):
    found: SearchResult
    scales: Policy  # roots of the Hessian's diagonal, roughly
    held: Policy  # -1 or 1 where the last directions ran into a lower or an upper bound
    quiet: Array
    fruitless: Array
    spent: Array
    done: Array


def search(
    function: Objective,
    bound: Callable[[Policy, Array, Policy], Array],
    domains: list[Domain],
    x: Policy,
    scales: Policy,
    noise: Rounding,
    targets: Targets,
) -> SearchResult:
    """Minimise `function` over the sets from `x`, until one of the `targets` is met or no slope is left.

    `function` gives a value and a gradient, and `bound` what they prove. `scales` is a first guess.
    """

    def once(state: _SearchState) -> _SearchState:
        found, first = state.found, state.spent == 0
        (value, gradient), linear = jax.linearize(function, found.point)
        found = found._replace(
            slope=optax.tree.where(first, gradient, found.slope),
            lowest=jnp.where(first, value, found.lowest),
            bound=jnp.maximum(found.bound, bound(found.point, value, gradient)),
            settled=state.quiet >= _QUIET,
            exhausted=state.spent >= targets.budget,
        )
        done = found.settled | found.exhausted | (state.fruitless >= _FRUITLESS)
        done |= (found.lowest <= targets.enough) | (found.bound >= targets.wanted)

        def hessian_product(direction: Policy) -> Policy:
            """A curvature that overflows counts as none, which leaves the step to the line search."""
            return [jnp.where(jnp.isfinite(part), part, 0) for part in linear(direction)[1]]

        # No variable's own step may promise more than the round's aim.
        aim = jnp.maximum(targets.scale, _GROWTH * found.gained)
        floors = [(jnp.abs(g) + n) / jnp.sqrt(aim) for g, n in zip(gradient, noise.gradient, strict=True)]
        probes = jnp.where(done, 0, jnp.where(first, _FIRST_PROBES, _PROBES))
        measured = _equilibrate(hessian_product, domains, state.scales, floors, state.spent, probes)
        moves, faces = zip(*map(_face, domains, found.point, gradient, measured, state.held), strict=True)

        def precondition(slopes: Policy) -> Policy:
            return [
                face(part / scale) / scale for face, part, scale in zip(faces, slopes, measured, strict=True)
            ]

        most = jnp.where(done, 0, jnp.maximum(targets.budget - state.spent, 2 * _FIRST_PROBES))
        direction, products, level = _newton(
            hessian_product, precondition, gradient, list(moves), noise, (targets.scale, aim), most
        )
        trials = jnp.where(done, 0, _TRIALS)
        point, gain, tried = _line_search(
            function, domains, found.point, value, gradient, direction, noise, trials
        )

        futile = gain <= _NEGLIGIBLE * targets.scale
        promise = -_vdot(direction, gradient)
        level &= promise <= 2 * _NEGLIGIBLE * targets.scale
        blocked = map(_blocked, domains, found.point, direction, state.held)
        held = [jnp.where(futile, side, 0) for side in blocked]
        return _SearchState(
            found=found._replace(point=point, lowest=found.lowest - gain, gained=found.gained + gain),
            scales=measured,
            held=held,
            quiet=jnp.where(futile & level, state.quiet + jnp.where(promise == 0, _QUIET, 1), 0),
            fruitless=jnp.where(futile, state.fruitless + 1, 0),
            spent=state.spent + 1 + probes + products + tried,
            done=done,
        )

    zero, no = jnp.int32(0), jnp.asarray(False)
    start = SearchResult(x, x, jnp.zeros(()), jnp.zeros(()), jnp.full((), -jnp.inf, float), no, no)
    first = _SearchState(start, scales, optax.tree.zeros_like(x), zero, zero, zero, no)
    return lax.while_loop(lambda state: ~state.done, once, first).found


def _equilibrate(
    hessian_product: Callable[[Policy], Policy],
    domains: list[Domain],
    scales: Policy,
    floors: Policy,
    seed: Array,
    count: Array,
) -> Policy:
    """Scales that give the Hessian's rows unit length, from random products (Bradley and Murray, 2011)."""

    def probe(k: Array, carry: tuple[Policy, Policy]) -> tuple[Policy, Policy]:
        scales, earlier = carry
        images = hessian_product(
            [_signs(scale.shape, (seed + k) * len(scales) + n) / scale for n, scale in enumerate(scales)]
        )
        seen = jax.tree.map(lambda scale, image: jnp.sqrt(scale) * jnp.sqrt(jnp.abs(image)), scales, images)
        following = []
        for domain, scale, new, old, floor in zip(domains, scales, seen, earlier, floors, strict=True):
            largest = jnp.maximum(jnp.maximum(new, old), floor)  # one product may cancel by chance
            if not domain.is_box:  # its projection needs one scale for all entries
                largest = jnp.broadcast_to(jnp.mean(largest, axis=0), largest.shape)
            following.append(jnp.where((largest > 0) & (largest < jnp.inf), largest, scale))
        return following, seen

    return lax.fori_loop(0, count, probe, (scales, optax.tree.zeros_like(scales)))[0]


def _signs(shape: tuple[int, ...], seed: Array) -> Array:
    """Signs from a multiplicative hash, which compiles in a fraction of a random generator's time."""
    bits = seed.astype(jnp.uint32)
    for axis in range(len(shape)):
        bits = bits * jnp.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, shape, axis)
        bits *= jnp.uint32(0x85EBCA6B)
        bits ^= bits >> 15
    return jnp.where(bits * jnp.uint32(0xC2B2AE35) >> 31, 1.0, -1.0)


def _face(
    domain: Domain, x: Array, slope: Array, scale: Array, held: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """A move to the bounds that are within a gradient step, and the projection on what is left free."""
    if domain.is_box:
        lower, upper = domain.bounds()
        way = jnp.where(slope > 0, lower, upper) - x
        binding = (slope != 0) & (jnp.abs(way) * scale <= jnp.abs(slope) / scale)
        return jnp.where(binding, way, 0), lambda v: jnp.where(binding | (held != 0), 0, v)
    length = norm(x, 0)
    length = jnp.where(length > 0, length, norm(slope / scale, 0) / scale[0])
    target = x + length * (held - _NUDGE * divide(slope, norm(slope, 0)))
    return jnp.zeros_like(x), linearise(domain.project, target)[1]


def _blocked(domain: Domain, x: Array, direction: Array, held: Array) -> Array:
    lower, upper = domain.bounds()
    return jnp.where(x + direction < lower, -1, jnp.where(x + direction > upper, 1, held))


def _newton(
    hessian_product: Callable[[Policy], Policy],
    precondition: Callable[[Policy], Policy],
    gradient: Policy,
    move: Policy,
    noise: Rounding,
    gains: tuple[Array, Array],
    most: Array,
) -> tuple[Policy, Array, Array]:
    """The step from `move` and then conjugate gradients, their number, and whether no slope is left.

    They end at the second of `gains`, or past the first once they gain little (Nash and Sofer, 1990).
    """
    matters, aim = gains

    def iterate(search: tuple[Any, ...], count: Array) -> tuple[tuple[Any, ...], Array]:
        total, residual, direction, previous, gain, _ = search
        image, slope = hessian_product(direction), _vdot(residual, direction)
        level = ~(slope > _vdot(noise.gradient, jax.tree.map(jnp.abs, direction)))
        longest = jnp.where(count == 0, 1, divide(aim - gain, slope))
        length = jnp.where(level, 0, jnp.minimum(divide(slope, _vdot(direction, image), jnp.inf), longest))
        total = optax.tree.add_scale(total, length, direction)
        residual = optax.tree.add_scale(residual, -length, image)
        scaled = precondition(residual)
        square = _vdot(residual, scaled)
        direction = optax.tree.add_scale(scaled, divide(square, previous), direction)
        gain, later = gain + (count > 0) * length * slope, count > 0
        enough = (length == longest) | ((gain > matters) & (count * length * slope < _DIMINISHED * gain))
        return (total, residual, direction, square, gain, later & level), later & (level | enough)

    zero, no = jnp.zeros(()), jnp.asarray(False)
    first = (optax.tree.zeros_like(move), optax.tree.scale(-1, gradient), move, zero, zero, no)
    (total, _, _, square, _, level), _, products = until_done(iterate, first, most)
    return total, products, level & jnp.isfinite(square)


def _line_search(
    function: Objective,
    domains: list[Domain],
    x: Policy,
    value: Array,
    gradient: Policy,
    direction: Policy,
    noise: Rounding,
    most: Array,
) -> tuple[Policy, Array, Array]:
    """The best point found on the projected ray, its gain beyond rounding, and the number of trials."""
    blur = 2 * noise.value + 4 * epsilon() * jnp.abs(value)

    def at(length: Array) -> Policy:
        return [d.project(part + length * way) for d, part, way in zip(domains, x, direction, strict=True)]

    def attempt(search: tuple[Any, ...], count: Array) -> tuple[tuple[Any, ...], Array]:
        length, low, high, best, gain = search
        point = at(length)
        (found, slopes), move = function(point), optax.tree.sub(point, x)
        before, after = _vdot(gradient, move), _vdot(slopes, move)
        # By convexity the change lies between the slopes, which still show it where values cannot.
        change = jnp.clip((before + after) / 2, found - value - blur, found - value + blur)
        change = jnp.clip(change, before, after)
        net = -change - _vdot(noise.gradient, jax.tree.map(jnp.abs, move))
        sound = jnp.isfinite(found + after)
        best, gain = optax.tree.where(sound & (net > gain), (length, net), (best, gain))
        level = (after <= -_LEVEL * before) & ((count == 0) | (after >= _LEVEL * before))
        done = sound & (change <= 0) & level

        trial = Trial(length, change, jnp.where(sound & (before < 0), after / length, jnp.nan))
        short = (trial.slope < 0) & (change < 0)
        low, high = optax.tree.where(short, (trial, high), (low, trial))
        return (next_length(low, high, count), low, high, best, gain), done

    zero, one = jnp.zeros(()), jnp.ones(())
    low = Trial(zero, zero, jnp.asarray(_vdot(gradient, direction)))
    first = (one, low, Trial(one, zero, zero), zero, zero)
    (*_, best, gain), _, count = until_done(attempt, first, most, done=~(low.slope < 0))
    return optax.tree.where(best > 0, at(best), x), gain, count
