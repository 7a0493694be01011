"""Step sizes for linearised subproblems that follow how far each unknown has lately moved.

For any positive `d` on the columns and `e` on the rows, the steps `d / (|A|' e)` and `e / (|A| d)`
are stable, by Schur's test. They give the best bound on the error when `d` and `e` are the distances
still to go, and the last epoch's movement stands in for those. So a variable at rest on a bound, or a
slack row, stops holding its neighbours' steps back.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxph._base.numerics import divide
from jaxph._hedging.equations import Point
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.instance import Instance

_FLOOR = 0.1  # what an unknown at rest keeps, as a share of the mean movement
_LEAST_SUM = 2e-4  # a column in no row would get an endless step


class Reach(NamedTuple):
    """`d` and `e`, relative to the fixed scaling. The risk weights count as one more block of rows."""

    columns: list[Array]
    rows: dict[str, Array]


def _row_sides(point: Point) -> dict[str, Array]:
    multipliers = point.multipliers
    return multipliers.rows | (
        {"risk": multipliers.weights[None]} if jax.tree.leaves(multipliers.risk) else {}
    )


def _row_units(scaling: Scaling, rows: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """The mass and the scale of each block's rows."""
    masses = {k: scaling.levels.gather(scaling.mass, block.shape[1]) for k, block in rows.items()}
    return masses, {k: scaling.rows.get(k, scaling.cost) for k in rows}


def even_reach(point: Point) -> Reach:
    return jax.tree.map(jnp.ones_like, Reach(point.x, _row_sides(point)))


def _towards(old: Array, new: Array) -> Array:
    """Three eighths of the way, in logarithms. Square roots are much faster than a power."""
    half = jnp.sqrt(new / old)
    return old * jnp.sqrt(half * jnp.sqrt(half))


def update_reach(instance: Instance, scaling: Scaling, reach: Reach, change: Point) -> Reach:
    """Move part of the way to the sizes of the entries of `change`."""

    def blend(old: list[Array], moves: list[Array], masses: list[Array]) -> list[Array]:
        def mean(parts: list[Array]) -> Any:
            total = sum(
                jnp.sum(jnp.broadcast_to(m, part.shape)) for m, part in zip(masses, parts, strict=True)
            )
            return sum(jnp.sum(m * part) for m, part in zip(masses, parts, strict=True)) / total

        typical = mean(moves) if moves else None
        return [
            _towards(length, divide(move, typical, length) + _FLOOR)
            for length, move in zip(old, moves, strict=True)
        ]

    sides = _row_sides(change)
    moves = [jnp.abs(move) / column for move, column in zip(change.x, scaling.columns, strict=True)]
    for k, domain in enumerate(instance.domains):
        if not domain.is_box:
            moves[k] = jnp.mean(moves[k], axis=0) * jnp.ones_like(moves[k])
    columns = blend(reach.columns, moves, instance.nodes.totals(scaling.mass))
    masses, scales = _row_units(scaling, sides)
    moves = [jnp.abs(move) / (masses[k] * scales[k]) for k, move in sides.items()]
    rows = blend([reach.rows[k] for k in sides], moves, list(masses.values()))
    return Reach(columns, dict(zip(sides, rows, strict=True)))


def widened(scaling: Scaling, reach: Reach) -> Scaling:
    """The fixed scaling, in the shapes that `scaling_for` gives."""
    return scaling._with(
        columns=[length * column for length, column in zip(reach.columns, scaling.columns, strict=True)],
        rows={k: reach.rows[k] * row for k, row in scaling.rows.items()},
        cost=scaling.cost * reach.rows["risk"][0] if "risk" in reach.rows else scaling.cost,
    )


def scaling_for(instance: Instance, scaling: Scaling, reach: Reach) -> Scaling:
    """Scales under which unit steps are the stable ones, with an entry for each slot and scenario."""
    layout = instance.nodes
    masses, scales = _row_units(scaling, reach.rows)
    d = [length * column for length, column in zip(reach.columns, scaling.columns, strict=True)]
    e = {k: length * masses[k] * scales[k] for k, length in reach.rows.items()}
    spread = layout.spread(d)
    row_sums, column_sums = {}, [jnp.zeros_like(part) for part in spread]
    if instance.affine is not None:
        sizes = instance.affine.absolute()
        row_sums, column_sums = sizes.multiply(spread), sizes.pull_back(e, spread)
    if "risk" in e:
        cost = instance.functions["cost"]
        wide = [jnp.broadcast_to(part, (len(part), instance.count)) for part in layout.widen(d)]
        slopes = jax.grad(lambda x: jnp.sum(jnp.where(instance.outcomes.probabilities > 0, cost(x), 0)))(wide)
        row_sums["risk"] = sum(
            (jnp.sum(jnp.abs(c) * part, axis=0) for c, part in zip(slopes, wide, strict=True)),
            jnp.zeros((1, 1)),
        )
        for k, c in enumerate(slopes):
            column_sums[k] += layout.levels.gather(jnp.abs(c) * e["risk"], spread[k].shape[1])

    rows = {k: jnp.sqrt(divide(reach.rows[k] * scales[k], row_sums[k], scales[k] ** 2)) for k in e}
    parts = zip(d, layout.collect(column_sums), layout.totals(scaling.mass), scaling.columns, strict=True)
    columns = [
        jnp.sqrt(length / (total / mass + _LEAST_SUM / column)) for length, total, mass, column in parts
    ]
    # A projection other than a box's needs one step for all of its entries.
    for k, domain in enumerate(instance.domains):
        if not domain.is_box:
            columns[k] = jnp.broadcast_to(jnp.min(columns[k], axis=0), columns[k].shape)
    cost_scale = rows.pop("risk")[0] if "risk" in rows else scaling.cost
    return scaling._with(columns=columns, rows=rows, cost=cost_scale)
