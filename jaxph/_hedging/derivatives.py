"""Derivatives of a solution, from its optimality conditions and not from the iterations.

At a solution, one projected gradient step and one multiplier step change nothing. Differentiating
that fixed point gives a linear system, which is solved matrix-free by least squares, so that a
degenerate point gets a finite answer too. Where the solver used the Hessian, so does this. The value needs
no system: by the envelope theorem its derivative is the Lagrangian's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.arrays import matmul, stop_gradient
from jaxph._base.loops import until_done
from jaxph._base.numerics import divide, with_tangent
from jaxph._base.struct import epsilon
from jaxph._lagrangian.augmented import Evaluation, Multipliers, Penalties, evaluate
from jaxph._lagrangian.curvature import flatten, footprint, matrix_of, unflatten
from jaxph._lagrangian.least_multipliers import least_multipliers
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._tracing.compile import default_promotion
from jaxph.risk._regret import RegretState

# Powers of the precision, for squared norms: the residual that is aimed at, and the singular values
# that count as zero, which are those under about its root.
_GOAL, _SINGULAR = 1.4, 1.1
_FLAT = 4  # roundings per unknown, under which a dense Hessian's curvature counts as none
# Rounding delays conjugate gradients far beyond one step per unknown.
_LEAST_STEPS, _STEPS_PER_UNKNOWN, _MOST_STEPS = 1000, 50, 200_000


class FixedPoint(NamedTuple):
    """A solution, with the step sizes under which the solver found it to be one."""

    x: Policy
    centre: Multipliers
    penalties: Penalties
    scaling: Scaling
    metric: Policy  # the reciprocal of the step on `x`
    trusted: Array
    lift: Policy | None = None  # takes the gradient step off the bounds that are not to count

    def evaluate(self, instance: Instance) -> Evaluation:
        return evaluate(instance, self.scaling, instance.nodes.spread(self.x), self.centre, self.penalties)

    def target(self, instance: Instance, evaluation: Evaluation) -> Policy:
        """The gradient step, before its projection."""
        step = optax.tree.div(instance.nodes.collect(evaluation.gradient), self.metric)
        return optax.tree.sub(self.x, step if self.lift is None else optax.tree.sub(step, self.lift))


@jax.custom_jvp
def _for_derivatives(instance: Instance, point: FixedPoint) -> FixedPoint:
    """`point`. Under differentiation only, its multipliers are replaced by the least that are optimal."""
    return point


@_for_derivatives.defjvp
@default_promotion()
def _for_derivatives_jvp(primals: Any, tangents: Any) -> tuple[FixedPoint, Any]:
    instance, point = stop_gradient(primals)
    evaluation = point.evaluate(instance)
    target = point.target(instance, evaluation)
    x = instance.project(target)  # exactly on its bounds, which an average of iterates may not be
    forces = optax.tree.mul(point.metric, optax.tree.sub(target, x))
    changes, away = least_multipliers(instance, point.scaling, x, evaluation.multipliers.rows, forces)
    rows = point.centre.rows | {k: point.centre.rows[k] + change for k, change in changes.items()}
    parts = zip(away, point.metric, point.x, strict=True)
    lift = [force / metric + 8 * epsilon() * jnp.sign(force) * abs(part) for force, metric, part in parts]
    return point._replace(centre=point.centre._replace(rows=rows), lift=lift), tangents[1]


def _is_state(node: Any) -> bool:
    return isinstance(node, RegretState)


def _unknowns(multipliers: Multipliers) -> Multipliers:
    """The multipliers without the parts that follow from the others."""
    strip = lambda node: node._replace(threshold=None) if _is_state(node) else node  # noqa: E731
    return jax.tree.map(strip, multipliers._replace(weights=None), is_leaf=_is_state)  # type: ignore[arg-type]


def _with_unknowns(multipliers: Multipliers, unknowns: Multipliers) -> Multipliers:
    return jax.tree.map(
        lambda new, old: old if new is None else new, unknowns, multipliers, is_leaf=lambda n: n is None
    )


def _units(point: FixedPoint) -> Any:
    """Factors that make the solver's own steps unit steps, and so condition the linear system."""
    scaling, unknowns = point.scaling, _unknowns(point.centre)
    smoothing = jnp.mean(point.penalties.measure) * scaling.cost**2
    weights = jax.tree.map(lambda leaf: 1 / (leaf.shape[-1] * smoothing), unknowns)
    rows = {
        k: 1 / scaling.row_weights(k, v.shape[1], point.penalties.constraint)
        for k, v in unknowns.rows.items()
    }
    return jax.tree.map(jnp.sqrt, (point.metric, weights._replace(rows=rows)))


def follow(instance: Instance, point: FixedPoint, dense: bool) -> FixedPoint:
    """`point`, which holds constants, with the derivatives that it has as a function of `instance`.

    With `dense`, the decisions are few enough for their Hessian to be held.
    """
    if instance.affine is not None:
        point = stop_gradient(_for_derivatives(instance, point._replace(lift=optax.tree.scale(0, point.x))))
    units = _units(point)
    found = (point.x, _unknowns(point.centre))

    def moved(scaled: Any) -> FixedPoint:
        x, unknowns = optax.tree.add(found, optax.tree.div(scaled, units))
        return point._replace(x=x, centre=_with_unknowns(point.centre, unknowns))

    def residual(scaled: Any) -> Any:
        here = moved(scaled)
        evaluation = here.evaluate(instance)
        image = (instance.project(here.target(instance, evaluation)), _unknowns(evaluation.multipliers))
        return optax.tree.mul(optax.tree.sub((here.x, _unknowns(here.centre)), image), units)

    def tangent_solve(jacobian: Callable[[Any], Any], rhs: Any) -> Any:
        def solve(operator: Callable[[Any], Any], rhs: Any) -> Any:
            if dense:
                return _eliminating(operator, rhs, point.trusted, footprint(instance))
            return _least_squares(operator, rhs, point.trusted)

        # JAX transposes a linear solve only if every leaf of its right-hand side is linear in the input.
        nothing = 0 * optax.tree.sum(rhs)
        return lax.custom_linear_solve(jacobian, jax.tree.map(lambda b: b + nothing, rhs), solve, solve)

    # Under vmap the root must be batched whenever its derivative is, so this zero depends on the solve.
    start = jax.tree.map(lambda leaf: jnp.zeros_like(leaf) * point.trusted.astype(leaf.dtype), found)
    return moved(lax.custom_root(residual, start, lambda _, zero: zero, tangent_solve))


def _eliminating(operator: Callable[[Any], Any], rhs: Any, trusted: Array, footprint: int) -> Any:
    """Solve for the decisions with their own block, which is the Hessian on the face of the sets.

    What is left for the multipliers is the outer loop's contraction, and takes as few steps as that did.
    """
    x, multipliers = rhs
    no_x, no_multipliers = optax.tree.zeros_like(rhs)
    size = optax.tree.size(x)

    def own_block(flat: Array) -> Array:
        return flatten(operator((unflatten(flat, x), no_multipliers))[0], x)

    hessian = jnp.nan_to_num(matrix_of(own_block, size, footprint))
    inverse = jnp.linalg.pinv(hessian, rtol=_FLAT * size * epsilon())

    def decisions(force: Policy) -> Policy:
        return unflatten(matmul(inverse, flatten(force, x)), x)

    def reduced(given: Any) -> Any:
        force, image = operator((no_x, given))
        return optax.tree.sub(image, operator((decisions(force), no_multipliers))[1])

    if jax.tree.leaves(multipliers):
        rest = optax.tree.sub(multipliers, operator((decisions(x), no_multipliers))[1])
        multipliers = _least_squares(reduced, rest, trusted)
    found = decisions(optax.tree.sub(x, operator((no_x, multipliers))[0])), multipliers
    failed = ~trusted & (optax.tree.vdot(rhs, rhs) != 0)
    return jax.tree.map(lambda part: jnp.where(failed, jnp.nan, jnp.where(trusted, part, 0)), found)


def _least_squares(operator: Callable[[Any], Any], rhs: Any, trusted: Array) -> Any:
    """The shortest least-squares solution, by conjugate gradients on the normal equations.

    A failure gives NaN, unless `rhs` is zero: that lets a caller mask out failed members of a batch.
    """
    transpose = jax.linear_transpose(operator, rhs)

    def square(tree: Any) -> Array:
        return jnp.asarray(optax.tree.vdot(tree, tree))

    scale = jnp.max(jnp.array([jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(rhs)]))
    rhs = optax.tree.scale(divide(1.0, scale), rhs)
    goal = square(rhs) * epsilon() ** _GOAL
    most = min(_LEAST_STEPS + _STEPS_PER_UNKNOWN * optax.tree.size(rhs), _MOST_STEPS)

    def iterate(search: tuple[Any, ...], _: Array) -> tuple[tuple[Any, ...], Array]:
        solution, residual, direction, previous, _ = search
        gradient = transpose(residual)[0]
        size = square(gradient)
        solved = (square(residual) <= goal) | (size <= epsilon() ** _SINGULAR * square(residual))
        direction = optax.tree.add_scale(gradient, divide(size, previous), direction)
        image = operator(direction)
        length = jnp.where(solved, 0, divide(size, square(image)))
        solution = optax.tree.add_scale(solution, length, direction)
        residual = optax.tree.add_scale(residual, -length, image)
        return (solution, residual, direction, size, solved), solved | ~jnp.isfinite(size)

    zero = optax.tree.zeros_like(rhs)
    first = (zero, rhs, zero, jnp.zeros(()), scale == 0)
    solution, *_, solved = until_done(iterate, first, most, done=~trusted | (scale == 0)).state
    return optax.tree.scale(jnp.where(solved, scale, jnp.nan), solution)


def follow_multipliers(instance: Instance, point: FixedPoint, multipliers: Multipliers) -> Multipliers:
    """The solver's `multipliers`, with the derivatives of those at `point`, a result of `follow`."""
    return jax.tree.map(with_tangent, multipliers, point.evaluate(instance).multipliers)


@jax.custom_jvp
def optimal_value(value: Array, instance: Instance, point: FixedPoint) -> Array:
    """`value`, differentiated as the optimum of `instance`. `point` moves in second derivatives only."""
    return value


@optimal_value.defjvp
@default_promotion()
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, instance, point = primals
    target = point.target(instance, point.evaluate(instance))
    # Where a set moves, the value changes by the force with which the solution presses on it.
    force = optax.tree.mul(point.metric, optax.tree.sub(instance.project(target), target))

    def lagrangian(instance: Instance) -> Array:
        return point.evaluate(instance).value + optax.tree.vdot(force, instance.project(target))

    change = jax.jvp(lagrangian, (instance,), (tangents[1],))[1]

    def guard(_: Any, change: Array) -> Array:
        return jnp.where(point.trusted | (change == 0), change, jnp.nan)

    # The identity, in a form whose transpose can be stated: a failed solve gives NaN both ways.
    return optimal_value(*primals), lax.custom_linear_solve(lambda same: same, change, guard, guard)
