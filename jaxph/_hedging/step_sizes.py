"""Step sizes for a linear model, which follow how far each unknown has lately moved.

For any positive `d` on the columns and `e` on the rows, the steps `d / (|A|' e)` and `e / (|A| d)`
are stable, by Schur's test. They give the best bound on the error when `d` and `e` are the distances
still to go, and the last epoch's movement stands in for those. So a variable at rest on a bound, or a
slack row, stops holding its neighbours' steps back. The risk weights count as one more block of rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

from jaxph._base.arrays import xp
from jaxph._base.grouping import sum_to
from jaxph._base.numerics import divide
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import HedgingPoint, Iterates, StepSizes
from jaxph._lagrangian.scaling import Scaling

_FLOOR = 0.1  # what an unknown at rest keeps, as a share of the mean movement
_LEAST_SUM = 2e-4  # a column in no row would get an endless step


def first_sizes(scaling: Scaling, point: HedgingPoint) -> StepSizes:
    """The fixed scaling, in the shapes that `adapted_sizes` gives."""
    columns, rows = jax.tree.map(xp.ones_like, (point.x, _by_block(point)))
    widened = scaling._with(
        columns=optax.tree.mul(columns, scaling.columns),
        rows={k: rows[k] * row for k, row in scaling.rows.items()},
        cost=scaling.cost * rows["risk"][0] if "risk" in rows else scaling.cost,
    )
    return StepSizes(columns, rows, widened)


def adapted_sizes(hedging: Hedging, iterates: Iterates) -> StepSizes:
    """The step sizes after `d` and `e`, held relative to the fixed scaling, follow the epoch's change."""
    instance, scaling, sizes = hedging.instance, hedging.scaling, iterates.sizes
    nodes, change = instance.nodes, optax.tree.sub(iterates.point, iterates.anchor)
    changes, totals = _by_block(change), nodes.totals(scaling.mass)
    masses = {k: sum_to(scaling.mass, block.shape[1]) for k, block in changes.items()}
    scales = {k: scaling.rows.get(k, scaling.cost) for k in changes}

    moves = [abs(move) / column for move, column in zip(change.x, scaling.columns, strict=True)]
    columns = _towards(sizes.columns, _tied(hedging, moves, xp.mean), totals)
    moves = [abs(move) / scales[k] / masses[k] for k, move in changes.items()]
    lengths = _towards([sizes.rows[k] for k in changes], moves, [*masses.values()])
    rows = dict(zip(changes, lengths, strict=True))

    d, scaled = optax.tree.mul(columns, scaling.columns), optax.tree.mul(rows, scales)
    row_sums, column_sums = _absolute_products(hedging, d, optax.tree.mul(scaled, masses))
    row_steps = {k: xp.sqrt(divide(scaled[k], row_sums[k], scales[k] ** 2)) for k in rows}
    parts = zip(d, column_sums, totals, scaling.columns, strict=True)
    steps = [xp.sqrt(length / (total / mass + _LEAST_SUM / column)) for length, total, mass, column in parts]
    cost = row_steps.pop("risk")[0] if "risk" in rows else scaling.cost
    stable = scaling._with(columns=_tied(hedging, steps, xp.min), rows=row_steps, cost=cost)
    return StepSizes(columns, rows, stable)


def _by_block(point: HedgingPoint) -> dict[str, Array]:
    rows, weights = point.multipliers.rows, point.multipliers.weights
    return rows | {"risk": weights[None]} if jax.tree.leaves(point.multipliers.risk) else rows


def _tied(hedging: Hedging, parts: list[Array], reduce: Callable[..., Array]) -> list[Array]:
    """A projection other than a box's needs one step for all of its entries."""
    return [
        part if domain.is_box else xp.broadcast_to(reduce(part, axis=0), part.shape)
        for domain, part in zip(hedging.instance.domains, parts, strict=True)
    ]


def _towards(lengths: list[Array], moves: list[Array], masses: list[Array]) -> list[Array]:
    """Three eighths of the way to the moves over their mean, in logarithms."""
    if not moves:
        return []
    total: Any = sum(xp.sum(mass * xp.sum(move, axis=0)) for mass, move in zip(masses, moves, strict=True))
    scale = divide(sum(xp.sum(mass) * len(move) for mass, move in zip(masses, moves, strict=True)), total)
    found = []
    for length, move in zip(lengths, moves, strict=True):
        half = xp.sqrt((move * scale + _FLOOR) / length)  # square roots are much faster than a power
        found.append(length * xp.sqrt(half * xp.sqrt(half)))
    return found


def _absolute_products(
    hedging: Hedging, d: list[Array], e: dict[str, Array]
) -> tuple[dict[str, Array], list[Array]]:
    """`|A| d` and `|A|' e`."""
    instance, nodes = hedging.instance, hedging.instance.nodes
    spread, row_sums, column_sums = nodes.spread(d), {}, []
    if instance.affine is not None:
        sizes = instance.affine.absolute()
        row_sums, column_sums = sizes.multiply(spread), [sizes.pull_back(e, spread)]
    if "risk" in e:
        cost = instance.functions["cost"].absolute()
        row_sums["risk"] = cost._with(offset=xp.zeros_like(cost.offset))(spread)
        column_sums.append(cost.pull_back(e["risk"], spread))
    if not column_sums:
        return row_sums, [xp.zeros_like(part) for part in d]
    return row_sums, nodes.collect([sum(parts[1:], parts[0]) for parts in zip(*column_sums, strict=True)])
