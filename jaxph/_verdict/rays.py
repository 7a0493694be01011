"""Evidence that a problem is infeasible or unbounded, sought when the error stops falling."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.struct import epsilon
from jaxph._lagrangian.augmented import Multipliers, Penalties, evaluate
from jaxph._lagrangian.scaling import Scaling, squared_norm
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._verdict.certificate import projected_gradient, violation_norm

# "A vast distance", in powers of the precision: as far as a gradient, or a value, can still be trusted.
_GRADIENT_REACH, _VALUE_REACH = -0.33, -0.75
_LEAST_REACH = 1e7  # in float32, optima that far away are real
_RAY_MARGIN = 0.45  # the power of the precision under which a slope or a violation along a ray is noise


def proves_infeasible(
    instance: Instance, scaling: Scaling, x: Policy, centre: Multipliers, penalties: Penalties
) -> tuple[Array, dict[str, Array]]:
    """Whether some sum of the constraints stays positive, out to a vast distance from `x` (Farkas).

    Two sets of weights are tried: the violations at `x`, and the multipliers, which grow without end.
    The set that proves it is returned too.
    """
    metric = scaling.metric(instance.nodes)
    reach = jnp.maximum(jnp.sqrt(squared_norm(x, metric)), scaling.length) * epsilon() ** _GRADIENT_REACH

    def proves(with_multipliers: Array) -> tuple[Array, dict[str, Array]]:
        rows = optax.tree.scale(with_multipliers, centre.rows)
        size = jnp.where(with_multipliers > 0, epsilon(), 1 / jnp.max(penalties.constraint))
        steps = penalties._replace(constraint=size * penalties.constraint)
        found = evaluate(instance, scaling, instance.nodes.spread(x), centre._replace(rows=rows), steps, 0.0)
        stride = reach / scaling.multiplier_norm(found.multipliers.rows)
        gradient = instance.nodes.collect(found.gradient)
        near, residuals = projected_gradient(instance, scaling, x, gradient, stride)
        return near + jnp.linalg.norm(residuals) * reach < found.value / 2, found.multipliers.rows

    proofs, tried = lax.map(proves, jnp.arange(2.0))
    return jnp.any(proofs), jax.tree.map(lambda pair: jnp.where(proofs[0], pair[0], pair[1]), tried)


def proves_unbounded(
    instance: Instance, scaling: Scaling, x: Policy, direction: Policy
) -> tuple[Array, Policy]:
    """Whether the value keeps falling along `direction` for a vast distance, within the constraints.

    The step that goes so far is returned too.
    """
    metric = scaling.metric(instance.nodes)
    known = [jnp.sqrt(squared_norm(x, metric)), scaling.length]
    for domain, column in zip(instance.domains, scaling.columns, strict=True):
        least = jnp.min(column, initial=jnp.inf)
        known += [_largest_finite(leaf) / least for leaf in jax.tree.leaves(domain.set)]
    if (affine := instance.affine) is not None:
        known += [_largest_finite(affine.offsets(k) * scaling.rows[k]) for k in affine.pattern.groups]
    distance = jnp.max(jnp.stack(known)) * max(_LEAST_REACH, epsilon() ** _VALUE_REACH)
    length = jnp.sqrt(squared_norm(direction, metric))
    far = instance.project(optax.tree.add_scale(x, distance / length, direction))
    there = instance.exact(far)
    drop = (instance.exact(x).value - there.value) / scaling.slope
    margin = epsilon() ** _RAY_MARGIN
    within = violation_norm(instance, scaling, there.residuals) < margin * drop
    return (drop > margin * distance) & within, optax.tree.sub(far, x)


def _largest_finite(values: Array) -> Array:
    return jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0), initial=0)
