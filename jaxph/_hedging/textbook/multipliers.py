"""The proximal method of multipliers (Rockafellar, 1976), on all subproblems at once.

A pass minimises the augmented Lagrangian plus a slight pull towards the last pass's point, and then moves
the multipliers. The pull makes a linear program strongly convex, and is gone at the solution. Small
subproblems take projected Newton steps, and large ones the projected-gradient loop.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxph._base.grouping import Grouping
from jaxph._base.loops import until_done
from jaxph._base.numerics import divide, find_root
from jaxph._base.struct import epsilon
from jaxph._hedging.descent import Goal, Space, minimise
from jaxph._hedging.quadratic import projected_step
from jaxph._hedging.textbook.dense import blocks_of, solve_definite
from jaxph._hedging.textbook.subproblem import Duals, Subproblems
from jaxph._lagrangian.curvature import footprint
from jaxph._model.domains import Domain

T = TypeVar("T")

_MOST_UNKNOWNS, _MOST_HELD = 600, 2**24  # for Newton's steps: in a subproblem, and numbers in all Hessians
_ROUNDINGS = 16  # the error that is aimed at
_ACCEPTED = 0.5  # a power of the precision: the error that is accepted if it has stopped falling
_RESTING, _STUCK = 3, 50  # passes in which the error has not halved, after which it is accepted or given up
_LEAST_TURNS, _TURNS_PER_UNKNOWN = 500, 5
_GROWTH, _SLOW_GROWTH, _BRISK = 10.0, 3.0, 4  # of the stiffness, after a pass of fewer and of more turns
_CRAWLING = (
    8  # turns of a pass, after which the penalty falls: a stiff and curved row allows only short steps
)
_ROUGHLY = 0.5  # a pass ends when its gradient is this share of its move (Solodov and Svaiter, 1999)
_LEVEL = 0.1  # the share of its slope that a Newton step may leave
_GRADIENT_GOAL = Goal(0.01, 500, least_curvature=1e-3, patient=True)
_SHORTEST, _LONGEST = 1e-3, 1e6  # that a point counts as, beside a typical policy


class Minimiser(NamedTuple):
    """The subproblems' solutions, and for each whether it was `solved`."""

    z: Array
    duals: Duals
    risk_weights: Array
    solved: Array
    turns: Array


class Stiffness(NamedTuple):
    """The range of the penalty over the natural one, and of the natural one over the pull."""

    first: float
    usual: float  # where the penalty ends, since it magnifies the rounding of the multipliers
    most: float


class Passes(NamedTuple):
    z: Array
    start: Array  # of the pass
    duals: Duals
    risk_weights: Array
    stiffness: Array  # the penalty over the natural one
    freedom: Array  # the natural penalty over the pull
    curvature: Array  # that the projected-gradient loop has seen
    record: Array  # the least error so far
    age: Array  # turns in this pass
    idle: Array  # passes since it last halved
    solved: Array
    done: Array


class Sizes(NamedTuple):
    """Of each subproblem's point and of the forces on it, and the penalty that suits those."""

    length: Array
    force: Array
    penalty: Array


def sizes_at(problems: Subproblems, z: Array) -> Sizes:
    scaling, r = problems.scaling, problems.r
    length = problems.norm(z) + _SHORTEST * scaling.length
    force = scaling.slope + problems.force_norm(problems.prices + r * (z - problems.agreed))
    return Sizes(length, force, force / jnp.minimum(length, _LONGEST * scaling.length))


def minimise_all(problems: Subproblems, z: Array, duals: Duals) -> Minimiser:
    """Solve from a guess. A subproblem is solved if it meets its optimality conditions."""
    bundles, eps, (size, count) = problems.bundles, epsilon(), z.shape
    dense = size <= _MOST_UNKNOWNS and size**2 * count <= _MOST_HELD
    range_ = Stiffness(10.0, eps**-0.3, eps**-0.5) if dense else Stiffness(10.0, 10.0, 100.0)
    may_crawl = dense and not problems.instance.outline.linear

    def turn(old: Passes, _: Array) -> tuple[Passes, Array]:
        natural = jnp.where(old.record < jnp.inf, sizes_at(problems, old.start).penalty, first_penalty)
        penalty, pull = natural * old.stiffness, natural / old.freedom

        def gradient(z: Array) -> Array:
            return problems.expand(z, old.duals, penalty).gradient + pull * problems.metric * (z - old.start)

        if dense:
            z, curvature = _newton_step(problems, gradient, old.z), old.curvature
        else:
            z, curvature = _gradient_steps(problems, gradient, old.z, old.curvature, natural)
        found, (length, force, _) = problems.expand(z, old.duals, penalty), sizes_at(problems, z)
        force += problems.dual_norm(found.duals._replace(densities=0 * duals.densities, kinks=no_kinks))

        # The rows' violation and the pull's force are what the pass leaves of the optimality conditions.
        violation = problems.dual_norm(optax.tree.sub(found.duals, old.duals)) / penalty
        drift = pull * problems.norm(z - old.start)
        pulled = found.gradient + pull * problems.metric * (z - old.start)
        left = jnp.abs(projected_gradient(problems, z, pulled, force / length))
        cancelled = jnp.abs(problems.prices) + problems.r * jnp.abs(z)
        slope = problems.force_norm(jnp.maximum(left - _ROUNDINGS * eps * cancelled, 0))
        noise = _ROUNDINGS * eps * (force + penalty * length)
        ended = slope <= _ROUGHLY * jnp.sqrt(drift**2 + pull * penalty * violation**2) + noise
        error = jnp.maximum(violation / length, drift / force)
        solved = jnp.maximum(error, slope / force) <= eps**_ACCEPTED
        halved = ended & (error < old.record / 2)
        idle = jnp.where(halved, 0, old.idle + (ended | solved))
        done = solved & ((ended & (error <= _ROUNDINGS * eps)) | (idle >= _RESTING))
        done |= (idle >= _STUCK) | ~jnp.isfinite(error + slope)

        wanted = jnp.clip(violation / length / (_ROUNDINGS * eps), range_.usual, range_.most)
        wanted = jnp.where(error <= eps**_ACCEPTED, range_.usual, wanted)
        growth = jnp.where(old.age < _BRISK, _GROWTH, _SLOW_GROWTH)
        crawls = (old.age % _CRAWLING == _CRAWLING - 1) & may_crawl
        softer = jnp.where(crawls, jnp.maximum(old.stiffness / _GROWTH, 1), old.stiffness)
        new = Passes(
            z=z,
            start=jnp.where(ended, z, old.start),
            duals=_choose(bundles, ended | done, found.duals, old.duals),
            risk_weights=found.risk_weights,
            stiffness=jnp.where(ended, jnp.minimum(growth * old.stiffness, wanted), softer),
            freedom=jnp.where(ended, jnp.minimum(growth * old.freedom, range_.most), old.freedom),
            curvature=curvature,
            record=jnp.where(halved, error, old.record),
            age=jnp.where(ended, 0, old.age + 1),
            idle=idle,
            solved=solved,
            done=done,
        )
        new = _choose(bundles, old.done, old, new)
        return new, jnp.all(new.done)

    z, ones, no = problems.project(z), jnp.ones(count), jnp.zeros(count, bool)
    zeros = jnp.zeros(count, jnp.int32)
    no_kinks = optax.tree.zeros_like(duals.kinks)
    first_sizes = sizes_at(problems, z)
    first_penalty = first_sizes.force / jnp.maximum(first_sizes.length, problems.scaling.length)
    chances = problems.instance.outcomes.probabilities
    first = Passes(
        z,
        z,
        duals,
        chances,
        range_.first * ones,
        range_.first * ones,
        ones,
        jnp.inf * ones,
        zeros,
        zeros,
        no,
        no,
    )
    last, _, turns = until_done(turn, first, _LEAST_TURNS + _TURNS_PER_UNKNOWN * min(size, _MOST_UNKNOWNS))
    solved = last.solved & last.done & ~problems.map(_is_empty, z)
    return Minimiser(last.z, last.duals, last.risk_weights, solved, turns)


def projected_gradient(problems: Subproblems, z: Array, gradient: Array, penalty: Array) -> Array:
    """The part of the gradient that the sets do not hold, judged by a step of length `1 / penalty`."""
    metric = penalty * problems.metric
    return metric * (z - problems.project(z - gradient / metric))


def _is_empty(domains: list[Domain], _: Array) -> Array:
    return jnp.any(jnp.array([jnp.any(jnp.greater(*d.bounds())) for d in domains if d.is_box], bool))


def _choose(bundles: Grouping, mask: Array, chosen: T, other: T) -> T:
    """By bundle, in arrays whose last axis is the bundles or the scenarios."""
    masks = {bundles.size: bundles.fill(mask), bundles.count: mask}
    return jax.tree.map(lambda a, b: jnp.where(masks[a.shape[-1]], a, b), chosen, other)


def _newton_step(problems: Subproblems, gradient: Callable[[Array], Array], z: Array) -> Array:
    """Towards the least of the quadratic model over the sets, as far as the function falls."""
    slope, linear = jax.linearize(gradient, z)
    rounding = 4 * epsilon()
    hessians = blocks_of(linear, z, footprint(problems.instance) + z.size)

    def direction(domains: list[Domain], z: Array, slope: Array, hessian: Array, metric: Array) -> Array:
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)  # at a pole
        diagonal = jnp.diag(hessian)
        ridge = jnp.where(diagonal > 0, rounding * diagonal, metric - diagonal)
        metric = hessian + jnp.diag(ridge)
        return projected_step(domains, problems.split(z), slope, metric, solve_definite, rounding)

    way = problems.map(direction, z, slope, hessians, problems.metric)
    way = jnp.where(jnp.isfinite(way), way, 0)

    def along(length: Array) -> tuple[Array, Array]:
        there, change = jax.jvp(gradient, (problems.project(z + length * way),), (way,))
        return jnp.sum(there * way, axis=0), jnp.sum(change * way, axis=0)

    level = _LEVEL * jnp.abs(jnp.sum(slope * way, axis=0)) + rounding * jnp.sum(jnp.abs(slope * z), axis=0)
    one = jnp.ones(z.shape[1])
    length = find_root(along, 0 * one, one, one, level, divide(problems.norm(z), problems.norm(way), 1.0))
    return problems.project(z + length * way)


def _gradient_steps(
    problems: Subproblems, gradient: Callable[[Array], Array], z: Array, curvature: Array, natural: Array
) -> tuple[Array, Array]:
    count = z.shape[1]
    space = Space([natural * problems.metric], [Grouping(None, count, count)])
    goal = _GRADIENT_GOAL._replace(resolution=epsilon())
    found = minimise(
        lambda z: [gradient(*z)], lambda z: [problems.project(*z)], space, [z], curvature, goal, None
    )
    return found.point[0], found.curvature
