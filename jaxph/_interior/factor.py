"""The factors `L D L'` of a quasi-definite matrix on a tree, and its solves, by a `Schedule`.

The program is the same few loops whatever the model and however deep the tree.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxph._base.struct import Struct
from jaxph._interior.schedule import Schedule, Sweep

_SAFE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: Array, index: Any) -> Array:
    return array.at[index].get(**_SAFE)


def add(array: Array, index: Any, values: Array) -> Array:
    return array.at[index].add(values, **_SAFE)


class ByNode(NamedTuple):
    """For scenarios that stand for nodes."""

    numbers: Array  # for each tile and lane, its node among those of all stages
    stages: Array  # of each node
    ranks: Array  # of each node within its stage, and of its parent


class Factors(NamedTuple):
    matrix: Array  # which holds `L D` below its diagonal
    inverse: Array  # of `D`


@dataclass(frozen=True, repr=False)
class Lanes(Struct):
    """A schedule on one tree."""

    _static = ("columns", "height")
    schedule: Schedule
    columns: int  # rows of a vector that are columns of the frame
    height: int  # of the matrix
    nodes: Array  # each scenario's, at each level
    firsts: Array  # for each tile and lane, the first scenario of its node
    live: Array  # and whether it has one
    by_node: ByNode | None

    @property
    def size(self) -> int:
        """The rows of a vector, without its border."""
        return len(self.schedule.unknowns.items)

    def places(self, owners: Array) -> Array:
        """The flat position of the ancestor's lane, for each lane of some border rows."""
        base, level, tile = (owners[..., k, :, None] for k in range(3))
        ancestor = take(self.nodes, (level, take(self.firsts, tile[..., 0])))
        return jnp.where(base < 0, 0, base * self.firsts.shape[1] + ancestor)

    def with_border(self, vector: Array, places: Array) -> Array:
        return jnp.concatenate([vector, take(vector.ravel(), places)])

    def multiply(self, entries: Array, vector: Array, places: Array) -> Array:
        """`A' y` and `A x`, from `x` and `y`. `places` are those of the vector's border."""
        rows, columns, _ = self.schedule.ends
        vector = self.with_border(vector, places)
        product = add(jnp.zeros_like(vector), rows, entries * take(vector, columns))
        product = add(product, columns, entries * take(vector, rows))
        return add(product[: self.size].ravel(), places, product[self.size :]).reshape(self.size, -1)

    def factor(self, matrix: Array, floors: tuple[Array, Array], places: Array) -> Factors:
        """No pivot is nearer to zero than its floor: the first for a column, the second for a row."""

        def inverse(pivots: Array, rows: Array) -> Array:
            floor = jnp.where(rows < self.columns, floors[0], -floors[1])[:, None]
            return jnp.sign(floor) / jnp.maximum(jnp.abs(pivots), jnp.abs(floor))

        def update(matrix: Array, batch: Array) -> Array:
            target, left, right, pivot = batch
            return add(
                matrix,
                target,
                -take(matrix, left) * take(matrix, right) * inverse(take(matrix, pivot), pivot),
            )

        matrix = _upwards(self.schedule.factor, matrix, update, places)
        return Factors(matrix, inverse(matrix[: self.size], jnp.arange(self.size)))

    def solve(self, factors: Factors, rhs: Array, places: Array) -> Array:
        sweep, spare = self.schedule.solve, ((0, self.schedule.border.shape[1] + 1), (0, 0))

        def lower(entry: Array, pivot: Array) -> Array:
            return take(factors.matrix, entry) * take(factors.inverse, pivot)

        def forward(vector: Array, batch: Array) -> Array:
            return add(vector, batch[0], -lower(batch[1], batch[2]) * take(vector, batch[2]))

        def backward(number: Array, vector: Array) -> Array:
            other, entry, pivot = take(sweep.updates, -number)
            target = jnp.where(other == len(vector) - 1, other, pivot)
            return add(vector, target, -lower(entry, pivot) * take(vector, other))

        def fetch(number: Array, vector: Array) -> Array:
            return add(vector, take(sweep.crossing, -number), take(vector.ravel(), take(places, -number)))

        def level(number: Array, vector: Array) -> Array:
            for marks, body in ((sweep.crossing_marks, fetch), (sweep.update_marks, backward)):
                vector = lax.fori_loop(1 - marks[-number + 1], 1 - marks[-number], body, vector)
            return vector

        vector = _upwards(sweep, jnp.pad(rhs, spare), forward, places)
        vector = jnp.pad(vector[: self.size] * factors.inverse, spare)
        return lax.fori_loop(2 - len(sweep.update_marks), 1, level, vector)[: self.size]


def _upwards(sweep: Sweep, array: Array, update: Callable[[Array, Array], Array], places: Array) -> Array:
    def eliminate(number: Array, array: Array) -> Array:
        return update(array, take(sweep.updates, number))

    def cross(number: Array, array: Array) -> Array:
        rows = take(sweep.crossing, number)
        border = jnp.where(rows[:, None] == len(array) - 1, 0, take(array, rows))
        return add(array.ravel(), take(places, number), border).reshape(array.shape)

    def level(number: Array, array: Array) -> Array:
        for marks, body in ((sweep.update_marks, eliminate), (sweep.crossing_marks, cross)):
            array = lax.fori_loop(marks[number], marks[number + 1], body, array)
        return array

    return lax.fori_loop(0, len(sweep.update_marks) - 1, level, array)
