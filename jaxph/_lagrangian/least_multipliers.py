"""The least multipliers of affine rows and bounds that leave no room between them, without a matrix.

At `0 <= x <= 0` both multipliers can grow together without limit, and the iterations end anywhere on that
ray. The data can then only move so as to make room, and the derivative that way is given by the ray's origin.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.loops import until_done
from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.affine import AffineRows
from jaxph._model.domains import Domain
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph.sets import Box, Budget, Simplex

_MOST_STEPS = 3000
_BALANCED = 100  # roundings of the largest force, by which the new multipliers may differ in their sum

Rows = dict[str, Any]


class _ByConstraint(NamedTuple):
    """Something for each affine row, each lower bound and each upper bound."""

    rows: Rows
    lower: Policy
    upper: Policy


def _times(instance: Instance, matrix: AffineRows, x: Policy) -> Rows:
    return matrix.multiply(instance.nodes.spread(x))


def _pull_back(instance: Instance, matrix: AffineRows, rows: Rows, like: Policy) -> Policy:
    return instance.nodes.collect(matrix.pull_back(rows, instance.nodes.spread(like)))


def _of_bounds(domain: Domain, x: Array, force: Array) -> tuple[Array, Array]:
    """The multipliers of the lower and the upper bounds in the `force` that a set takes up."""
    if not isinstance(domain.set, Box | Budget | Simplex):
        return 0 * force, 0 * force
    lower, upper = domain.bounds()
    if not domain.is_box:  # the entries off their bounds show the multiplier of the sum
        free = ((x > lower) & (x < upper)).astype(x.dtype)
        force = force - divide(jnp.sum(free * force, axis=0), jnp.sum(free, axis=0), force)
    return jnp.where(x <= lower, jnp.maximum(-force, 0), 0), jnp.where(x >= upper, jnp.maximum(force, 0), 0)


def _opposed(instance: Instance, affine: AffineRows, binding: _ByConstraint, equality: Rows) -> _ByConstraint:
    """Those whose gradients may cancel. A row is dropped if, in some column, no other row opposes it."""
    like = binding.lower

    def signs(test: Any) -> AffineRows:
        return jax.tree.map(lambda a: test(a).astype(a.dtype), affine)

    rising, falling, either = signs(lambda a: a > 0), signs(lambda a: a < 0), signs(lambda a: a != 0)

    def peel(kept: _ByConstraint, _: Array) -> tuple[_ByConstraint, Array]:
        rows = kept.rows
        balances = optax.tree.mul(rows, equality)
        limits = optax.tree.sub(rows, balances)
        pairs = ((rising, limits), (falling, limits), (either, balances))
        ups, downs, both = (_pull_back(instance, *pair, like) for pair in pairs)
        alone = [
            (jnp.minimum(up + upper, 1) + jnp.minimum(down + lower, 1) + free < 2).astype(up.dtype)
            for up, down, free, lower, upper in zip(ups, downs, both, like, binding.upper, strict=True)
        ]
        touched = _times(instance, either, alone)
        left = {k: jnp.where(touched[k] > 0, 0, rows[k]) for k in rows}
        bounds = (jax.tree.map(lambda side, gone: side * (1 - gone), side, alone) for side in binding[1:])
        return _ByConstraint(left, *bounds), ~(optax.tree.sum(optax.tree.sub(rows, left)) > 0)

    return until_done(peel, binding).state


def least_multipliers(
    instance: Instance, scaling: Scaling, x: Policy, rows: Rows, forces: Policy
) -> tuple[Rows, Policy]:
    """The change to the affine `rows`' multipliers, and a slight force away from each bound that is let go.

    `forces` are those that the sets take up. A row that loses its multiplier gets a negative one.
    This minimises their sum plus their squared norm, by accelerated gradient steps on the dual problem.
    """
    affine, tree = instance.affine, jax.tree.map
    assert affine is not None
    pattern, dtype = affine.pattern, x[0].dtype
    equality = {k: pattern.equality[at, None].astype(dtype) for k, at in pattern.groups.items()}
    sides = zip(*map(_of_bounds, instance.domains, x, forces), strict=True)
    old = _ByConstraint({k: rows[k] for k in equality}, *map(list, sides))
    free = _ByConstraint(equality, *[optax.tree.zeros_like(x)] * 2)
    binding = tree(lambda z, free: jnp.maximum((z > 0).astype(dtype), free), old, free)
    opposed = _opposed(instance, affine, binding, equality)
    weights = {k: scaling.row_weights(k, z.shape[1]) for k, z in old.rows.items()}
    metric = scaling.metric(instance.nodes)
    columns = [c + 0 * part for c, part in zip(scaling.columns, x, strict=True)]
    masses = _ByConstraint(weights, metric, metric)
    units = _ByConstraint({k: 1 / scaling.rows[k] for k in equality}, columns, columns)

    def largest(parts: Any) -> Array:
        return jnp.max(jnp.stack([jnp.max(abs(part), initial=0) for part in jax.tree.leaves(parts)]))

    level = largest(
        tree(lambda z, m, u, on, free: on * (1 - free) * z / (m * u), old, masses, units, opposed, free)
    )

    def changes(y: Policy, floor: AnyArray = 0.0) -> _ByConstraint:
        def one(image: Array, z: Array, m: Array, u: Array, on: Array, free: Array) -> Array:
            return on * jnp.where(free > 0, m * image, jnp.maximum(m * (image - level * u), floor) - z)

        images = _ByConstraint(_times(instance, affine, y), optax.tree.scale(-1, y), y)
        return tree(one, images, old, masses, units, opposed, free)

    absolute = affine.absolute()
    reach = tree(lambda a, m, on: a * m * on, _times(instance, absolute, columns), weights, opposed.rows)
    curvatures = tree(lambda a, c, m: a / c + m, _pull_back(instance, absolute, reach, x), columns, metric)
    allowed = tree(lambda a, c: _BALANCED * epsilon() * level * a * c, curvatures, columns)

    def step(search: tuple[Policy, Policy, Array], _: Array) -> tuple[tuple[Policy, Policy, Array], Array]:
        y, momentum, age = search  # `age` counts the steps since the momentum was last dropped
        ahead = optax.tree.add_scale(y, age / (age + 3), momentum)
        change = changes(ahead)
        missed = tree(lambda a, b, c: a - b + c, _pull_back(instance, affine, change.rows, x), *change[1:])
        done = largest(optax.tree.div(missed, allowed)) <= 1
        following = optax.tree.where(done, ahead, optax.tree.sub(ahead, optax.tree.div(missed, curvatures)))
        momentum = optax.tree.sub(following, y)
        age = jnp.where(optax.tree.vdot(missed, momentum) > 0, 0, age + 1)
        return (following, momentum, age), done

    zero = optax.tree.zeros_like(x)
    (y, *_), done, _ = until_done(step, (zero, zero, jnp.zeros((), dtype)), _MOST_STEPS, done=~(level > 0))
    change = changes(y, -jnp.inf)
    lost = tree(lambda z, dz, on: on * (z + dz <= 0).astype(dtype), old, change, opposed)
    away = tree(lambda lower, upper, size: 4 * (lower - upper) * size, lost.lower, lost.upper, allowed)
    return tree(lambda part: jnp.where(done & (level > 0), part, 0), (change.rows, away))
