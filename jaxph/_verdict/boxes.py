"""The bounds on each entry of a policy that its set and the affine rows imply."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.loops import until_done
from jaxph._base.struct import epsilon
from jaxph._model.affine import AffineRows
from jaxph._model.domains import Domain
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy

_MOST_PASSES = 100  # a bound moves one row along a chain in each
_MARGIN = 8  # roundings of a row's terms, by which each bound is widened

Boxes = list[tuple[Array, Array]]


def implied_boxes(instance: Instance) -> Boxes:
    """Boxes that hold every feasible policy."""
    boxes = [domain.bounds() for domain in instance.domains]
    if instance.affine is None or not instance.affine.ranges:
        return boxes
    read = instance.nodes.as_read(boxes)
    lower = jnp.concatenate([jnp.min(low, axis=1) for low, _ in read])
    upper = jnp.concatenate([jnp.max(high, axis=1) for _, high in read])
    cuts = np.cumsum([len(low) for low, _ in read])[:-1]
    lows, highs = (jnp.split(side[:, None], cuts) for side in _propagate(instance.affine, lower, upper))
    return [
        (jnp.maximum(box[0], low), jnp.minimum(box[1], high))
        for box, low, high in zip(boxes, lows, highs, strict=False)
    ]


def largest_descent(domains: list[Domain], boxes: Boxes, x: Policy, gradient: Policy) -> Array:
    """The most that a tangent falls from `x` to a feasible policy."""
    total = jnp.zeros(())
    for domain, (lower, upper), part, slope in zip(domains, boxes, x, gradient, strict=True):
        corner = jnp.where(slope > 0, lower, jnp.where(slope < 0, upper, part))
        fall = jnp.sum(jnp.maximum(slope * (part - corner), 0))
        total += fall if domain.is_box else jnp.minimum(fall, jnp.maximum(domain.gap(part, slope), 0))
    return total


def _propagate(affine: AffineRows, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Interval arithmetic, with each coefficient anywhere in its range over the scenarios."""
    pattern, (height, width) = affine.pattern, affine.pattern.shape
    row, column = (np.concatenate([at[k] for at in pattern.places.values()]) for k in (0, 1))
    least, most = (jnp.concatenate([affine.ranges[kind][k] for kind in pattern.places]) for k in (0, 1))
    order = np.argsort(np.concatenate(list(pattern.groups.values())))
    offsets = [
        jnp.concatenate([extreme(affine.offsets(group), axis=1) for group in pattern.groups])[order]
        for extreme in (jnp.min, jnp.max)
    ]
    # An equality is two rows of the form `a . x + offset <= 0`.
    twice = np.flatnonzero(pattern.equality[row])
    row, column = np.append(row, height + row[twice]), np.append(column, column[twice])
    least, most = jnp.append(least, -most[twice]), jnp.append(most, -least[twice])
    offset = jnp.append(offsets[0], -offsets[1])[row]

    def narrow(box: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        low, high = box
        ends = [jnp.where(a == 0, 0, a * side[column]) for a in (least, most) for side in (low, high)]
        smallest = jnp.min(jnp.stack(ends), axis=0)
        endless = ~jnp.isfinite(smallest)
        finite = jnp.where(endless, 0, smallest)
        parts = jnp.stack([finite, jnp.abs(finite), endless.astype(float)], axis=1)
        total, terms, unbounded = jax.ops.segment_sum(parts, row, 2 * height)[row].T
        room = finite - total - offset + _MARGIN * epsilon() * (terms + jnp.abs(offset))
        usable = (unbounded == endless) & jnp.isfinite(room)
        above = jnp.where(usable & (least > 0), jnp.maximum(room / least, room / most), jnp.inf)
        below = jnp.where(usable & (most < 0), jnp.minimum(room / least, room / most), -jnp.inf)
        new_low = jnp.maximum(low, jax.ops.segment_max(below, column, width))
        new_high = jnp.minimum(high, jax.ops.segment_min(above, column, width))
        closed = jnp.any((jnp.isinf(low) & (new_low > low)) | (jnp.isinf(high) & (new_high < high)))
        return (new_low, new_high), ~closed

    return until_done(narrow, (lower, upper), _MOST_PASSES).state
