"""The projected step in a dense metric: the least of a quadratic model over the sets. It reads no data.

This is Newton's method on the forward-backward envelope (Patrinos, Stella and Bemporad, 2014), which needs
only the sets' projections and their derivatives. Its first steps are taken whole.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._base.loops import until_done
from jaxph._base.numerics import clip, find_root, linearise
from jaxph._base.struct import epsilon
from jaxph._lagrangian.curvature import flatten, unflatten
from jaxph._model.domains import Domain
from jaxph._model.layout import Policy

_BOLD, _MOST_STEPS = 6, 40
_SOLVED = 1e-6  # of the first residual: the last step stayed on its face
_ENOUGH = 1e-3  # of the gain so far, under which a further step is not worth taking

LinearSolve = Callable[[Array, Array], Array]  # with a positive definite matrix


def _by_cholesky(matrix: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), rhs)


def projected_step(
    domains: list[Domain],
    x: Policy,
    gradient: Array,
    metric: Array,
    solve: LinearSolve = _by_cholesky,
    rounding: float = 0.0,
) -> Array:
    """The move from `x`, within the sets, that minimises `gradient . move + move' metric move / 2`.

    A projection on a set that is no box is taken to be off by the share `rounding` of `x`. Allowing for
    that lets a move be shorter than the root of the precision, where the model's values are all noise.
    """
    diagonals = unflatten(jnp.diag(metric), x)
    diagonals = [
        diagonal if d.is_box else jnp.max(diagonal, axis=0)
        for d, diagonal in zip(domains, diagonals, strict=True)
    ]
    units = lax.rsqrt(flatten(diagonals, x))
    matrix = units[:, None] * metric * units
    bound = 1.05 * jnp.max(jnp.sum(jnp.abs(matrix), axis=1))  # so that a unit gradient step is stable
    matrix, slope, boxed = matrix / bound, units * gradient / bound, all(d.is_box for d in domains)
    blur = rounding * flatten([abs(p) * (not d.is_box) for d, p in zip(domains, x, strict=True)], x) / units
    noise = jnp.sum(blur * jnp.abs(slope))

    def confine(move: Array) -> Array:
        # A box is shifted to `x`, so that a short move keeps its digits.
        parts = zip(domains, x, unflatten(units * move, x), strict=True)
        moves = [
            clip(way, *(side - part for side in d.bounds())) if d.is_box else d.project(part + way) - part
            for d, part, way in parts
        ]
        return flatten(moves, x) / units

    def times(vector: Array) -> Array:
        return jnp.sum(matrix * vector, axis=1)

    def iterate(search: tuple[Any, ...], count: Array) -> tuple[tuple[Any, ...], Array]:
        move, best, least, first = search
        move = jnp.where(count == _BOLD, best, move)
        target = move - slope - times(move)
        landing, face = linearise(confine, target)
        residual = landing - move
        value = jnp.sum(landing * (slope + times(landing) / 2))
        best, least = jnp.where(value < least + noise, landing, best), jnp.fmin(value, least)
        size = jnp.max(jnp.abs(residual))
        first = jnp.where(count == 0, size, first)

        def onward() -> tuple[Array, Array]:
            way = residual + _on_face(face, matrix, residual - times(residual), boxed, solve)
            eased = way - times(way)

            def derivative(length: Array) -> tuple[Array, Array]:
                there, change = linearise(confine, target + length * eased)
                return jnp.sum(eased * (move + length * way - there)), jnp.sum(eased * (way - change(eased)))

            gain, one = jnp.sum(eased * residual), jnp.ones(())
            length = find_root(derivative, jnp.where(count < _BOLD, one, 0), one, one, _ENOUGH * gain)
            return move + length * way, (count >= _BOLD) & ~(gain > -_ENOUGH * least)

        move, done = lax.cond(
            size > _SOLVED * first + jnp.max(blur), onward, lambda: (move, jnp.asarray(True))
        )
        return (move, best, least, first), done

    zeros, zero = jnp.zeros_like(gradient), jnp.zeros(())
    _, best, *_ = until_done(iterate, (zeros, zeros, zero, zero), _MOST_STEPS).state
    return units * best


def _on_face(
    face: Callable[[Array], Array], matrix: Array, rhs: Array, boxed: bool, solve: LinearSolve
) -> Array:
    """`J u`, where `(J - J J + J matrix J) u = J rhs` and `J` is the projection's derivative, `face`."""
    eye = jnp.eye(len(rhs))
    if boxed:
        free = face(jnp.ones_like(rhs))
        system = free[:, None] * matrix * free + (1 - free) * eye
    else:
        jacobian = jax.vmap(face)(eye)
        outside = eye - jacobian
        bent = jax.vmap(face)(jax.vmap(face)(matrix).T + outside)
        system = bent + len(rhs) * epsilon() * (eye + 8 * outside)
    return face(solve(system, face(rhs)))
