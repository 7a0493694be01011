"""The proximal method of multipliers (Rockafellar, 1976), on all subproblems at once.

A pass minimises the augmented Lagrangian plus a slight pull towards the last pass's point, and then moves
the multipliers. The pull makes a linear program strongly convex, and is gone at the solution. A pass takes
one or more turns, each of which is a Newton step or a run of the projected-gradient loop.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.grouping import Grouping
from jaxph._base.loops import NEVER, until_done
from jaxph._base.struct import epsilon
from jaxph._hedging.textbook.inner_steps import Augmented, gradient_steps, newton_step
from jaxph._hedging.textbook.subproblem import Duals, Subproblems
from jaxph._model.domains import Domain

T = TypeVar("T")

_MOST_UNKNOWNS, _MOST_HELD = 600, 2**24  # for Newton's steps: in a subproblem, and numbers in all Hessians
_FEW, _FEW_HELD = 32, 2**18  # the same, for Hessians that are small
_GRADIENTS_FIRST = 40  # turns
_ROUNDINGS = 16  # the error that is aimed at
_ACCEPTED = 0.5  # a power of the precision: the error that is accepted if it has stopped falling
_RESTING, _STUCK = 3, 50  # passes in which the error has not halved, after which it is accepted or given up
_LEAST_TURNS, _TURNS_PER_UNKNOWN = 500, 5
_ROUGHLY = 0.5  # a pass ends when its gradient is this share of its move (Solodov and Svaiter, 1999)
_SHORTEST, _LONGEST = 1e-3, 1e6  # that a point counts as, beside a typical policy
# The stiffness is the penalty over the natural one. Gradient steps keep the first. For Newton's it rises to
# a power of the precision, and to a higher one while rows are broken: it magnifies the multipliers' rounding.
_FIRST_STIFFNESS, _USUAL, _STIFFEST = 10.0, -0.3, -0.5
_GROWTH, _SLOW_GROWTH, _SHORT_PASS = (
    10.0,
    3.0,
    4,
)  # after a pass of fewer turns than this, and after a longer one
_LONG_PASS = 8  # turns of a pass, after which it falls: a stiff and curved row allows only short steps


class Minimiser(NamedTuple):
    """The subproblems' solutions, and for each whether it was `solved`."""

    z: Array
    duals: Duals
    risk_weights: Array
    solved: Array


class Passes(NamedTuple):
    z: Array
    start: Array  # of the pass
    duals: Duals
    risk_weights: Array
    stiffness: Array  # the penalty over the natural one
    proximal_step: Array  # the natural penalty over the pull
    curvature: Array  # that the projected-gradient loop has seen
    record: Array  # the least error so far
    age: Array  # turns in this pass
    idle: Array  # passes since the error last halved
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


class Residuals(NamedTuple):
    """What a point and its next multipliers leave of the optimality conditions, each beside its own size."""

    violation: Array  # of the rows, kinks and regrets
    dual_residual: Array  # the force of the pull
    slope: Array  # of the augmented Lagrangian
    ended: Array  # whether that is small enough to end the pass


def minimise_all(problems: Subproblems, z: Array, duals: Duals) -> Minimiser:
    """Solve from a guess. A subproblem is solved if it meets its optimality conditions."""
    bundles, eps, (size, count) = problems.bundles, epsilon(), z.shape
    by_gradients = _gradient_turns(problems, duals)

    def turn(old: Passes, number: Array) -> tuple[Passes, Array]:
        is_newton = number >= by_gradients
        length, force, natural = sizes_at(problems, old.start)
        # Until the first pass has ended, a guess near zero says nothing about the solution's length.
        natural = jnp.where(
            old.record < jnp.inf, natural, force / jnp.maximum(length, problems.scaling.length)
        )
        pull = jnp.where(is_newton | ~problems.is_strongly_convex, natural / old.proximal_step, 0)
        function = Augmented(problems, old.duals, natural * old.stiffness, pull, old.start)

        def by_newton() -> tuple[Array, Duals, Array]:
            return newton_step(function, old.z), old.duals, old.curvature

        def by_gradient() -> tuple[Array, Duals, Array]:
            return gradient_steps(function, old.z, old.curvature, natural, old.done)

        if isinstance(by_gradients, jax.Array):
            z, centre, curvature = lax.cond(is_newton, by_newton, by_gradient)
        else:
            z, centre, curvature = by_gradient() if by_gradients else by_newton()
        found = problems.expand(z, centre, function.penalty)
        is_still = is_newton & (problems.norm(z - old.z) <= _ROUNDINGS * eps * length)
        errors = _errors(function._replace(duals=centre), z, found.gradient, found.duals, is_still)
        error, ended = jnp.maximum(errors.violation, errors.dual_residual), errors.ended
        # One long variable can hide a broken row in a norm.
        solved = jnp.maximum(jnp.maximum(error, errors.slope), problems.worst_row(z)) <= eps**_ACCEPTED
        halved = ended & (error < old.record / 2)
        idle = jnp.where(halved, 0, old.idle + (ended | solved))
        done = solved & ((ended & (error <= _ROUNDINGS * eps)) | (idle >= _RESTING))
        done |= (idle >= _STUCK) | ~jnp.isfinite(error + errors.slope)
        stiffness, proximal_step = _adapted(old, errors, problems.instance.outline.linear)
        new = Passes(
            z=z,
            start=jnp.where(ended, z, old.start),
            duals=_choose(bundles, ended | done, found.duals, centre),
            risk_weights=found.risk_weights,
            stiffness=jnp.where(is_newton, stiffness, old.stiffness),
            proximal_step=proximal_step,
            curvature=curvature,
            record=jnp.where(halved, error, old.record),
            age=jnp.where(ended, 0, old.age + 1),
            idle=idle,
            solved=solved,
            done=done,
        )
        new = _choose(bundles, old.done, old, new)
        return new, jnp.all(new.done)

    z, ones, zeros = problems.project(z), jnp.ones(count), jnp.zeros(count, jnp.int32)
    first = Passes(
        z=z,
        start=z,
        duals=duals,
        risk_weights=problems.instance.outcomes.probabilities,
        stiffness=_FIRST_STIFFNESS * ones,
        proximal_step=_FIRST_STIFFNESS * ones,
        curvature=ones,
        record=jnp.inf * ones,
        age=zeros,
        idle=zeros,
        solved=zeros > 0,
        done=zeros > 0,
    )
    last = until_done(turn, first, _LEAST_TURNS + _TURNS_PER_UNKNOWN * min(size, _MOST_UNKNOWNS)).state
    solved = last.solved & ~problems.map(_is_empty, z)
    return Minimiser(last.z, last.duals, last.risk_weights, solved)


def _gradient_turns(problems: Subproblems, duals: Duals) -> AnyArray:
    """How many turns take gradient steps before Newton's take over.

    Gradient steps are the quicker if every unknown has a proximal term, unless the Hessians are small and
    there are multipliers to find. They are slow on a linear program, and get one only if it is too large.
    """
    size, count = problems.r.shape
    if size > _MOST_UNKNOWNS or size**2 * count > _MOST_HELD:
        return NEVER
    shares_y = len(duals.densities) and count < problems.instance.count
    is_small = size <= _FEW or size**2 * count <= _FEW_HELD
    if is_small and (shares_y or jax.tree.leaves((duals.rows, duals.kinks))):
        return 0
    return jnp.where(problems.is_strongly_convex, _GRADIENTS_FIRST, 0)


def _errors(function: Augmented, z: Array, gradient: Array, following: Duals, is_still: Array) -> Residuals:
    """`gradient` leaves out the pull. `is_still` says that Newton's step was lost in rounding."""
    problems, duals, penalty, pull, start = function
    length, force, _ = sizes_at(problems, z)
    force += problems.dual_norm(optax.tree.zeros_like(following)._replace(rows=following.rows))
    violation = problems.dual_norm(optax.tree.sub(following, duals)) / penalty
    dual_residual, rounding = pull * problems.norm(z - start), _ROUNDINGS * epsilon()
    left = projected_gradient(problems, z, gradient + pull * problems.metric * (z - start), force / length)
    cancelled = jnp.abs(problems.prices) + problems.r * jnp.abs(z)
    slope = problems.force_norm(jnp.maximum(jnp.abs(left) - rounding * cancelled, 0))
    # A curved row can be far stiffer than its penalty, and magnify the rounding of `z` as much.
    slope = jnp.where(is_still & (slope <= _ROUNDINGS * rounding * penalty * length), 0, slope)
    # Without a pull it is the proximal term that makes the function strongly convex.
    convexity = jnp.where(pull > 0, pull, force / length)
    move = jnp.sqrt(dual_residual**2 + convexity * penalty * violation**2)
    ended = slope <= _ROUGHLY * move + rounding * (force + penalty * length)
    return Residuals(violation / length, dual_residual / force, slope / force, ended)


def _adapted(old: Passes, errors: Residuals, is_linear: bool) -> tuple[Array, Array]:
    """The stiffness and the proximal step after a Newton step."""
    eps = epsilon()
    wanted = jnp.clip(errors.violation / (_ROUNDINGS * eps), eps**_USUAL, eps**_STIFFEST)
    wanted = jnp.where(errors.violation <= eps**_ACCEPTED, eps**_USUAL, wanted)
    growth = jnp.where(old.age < _SHORT_PASS, _GROWTH, _SLOW_GROWTH)
    is_long = (old.age % _LONG_PASS == _LONG_PASS - 1) & (not is_linear)
    within = jnp.where(is_long, jnp.maximum(old.stiffness / _GROWTH, 1), old.stiffness)
    after = (
        jnp.minimum(growth * old.stiffness, wanted),
        jnp.minimum(growth * old.proximal_step, eps**_STIFFEST),
    )
    return optax.tree.where(errors.ended, after, (within, old.proximal_step))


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
