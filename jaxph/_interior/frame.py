"""One scenario's columns, rows and entries, each with the level of the tree that holds a copy per node.

Unknowns are numbered in arrays of shape `(count, 1)`. A frame that is `flat` holds all of its scenarios
at the root, and there the unknowns of the leaves have shape `(count, S)`. Where scenarios stand for
nodes, a function's unknowns have shape `(count, T)`, with a copy at each stage, and its values come by node.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.numerics import divide
from jaxph._model.instance import Instance
from jaxph.risk._pathwise import Pathwise

BOUNDED, FREE, INEQUALITY, EQUALITY = range(4)


class Numbers(NamedTuple):
    """What the values in a frame are worked out from. The tables have a row for each level."""

    instance: Instance
    nodes: Array  # of each scenario
    chances: Array  # the probability of each scenario's node
    masses: Array  # and its weight in the norms
    read: dict[str, Any]  # each function's `Reading`
    pins: dict[str, Any]  # and its `Pins`
    value: Any = None  # as in `Solved`, at the point of a tangent

    @property
    def risk(self) -> Any:
        own = self.instance.risk
        return own.measure if isinstance(own, Pathwise) else own

    def given(self, child: int, parent: int) -> Array:
        """The probability of each scenario's node at one level, given that at another."""
        return divide(self.chances[child], self.chances[parent], self.masses[child] / self.masses[parent])

    def total(self, values: Array, level: Any) -> Array:
        """For each scenario, the sum over its node."""
        return jnp.zeros_like(values).at[self.nodes[level]].add(values)[self.nodes[level]]

    def mean(self, values: Array, child: int, parent: int) -> Array:
        """For each scenario, the mean over the children of its node at `parent`."""
        return self.total(values * self.given(child, parent) * self.share(child), parent)

    def share(self, levels: Any) -> Array:
        """Each scenario's share of what its nodes hold."""
        return self.masses[-1] / self.masses[levels]


#: Gives values that broadcast to `(count, S)`.
Values = Callable[[Numbers], Any]


class Piece(NamedTuple):
    unknowns: np.ndarray
    values: Values


class Solved(NamedTuple):
    numbers: Numbers
    value: Callable[[np.ndarray], Array]  # of some columns, or the multipliers of rows, by scenario
    price: Callable[[np.ndarray], Array]  # the multipliers of their lower bounds
    firsts: Callable[[int], Any]  # picks the first scenario of each node at a level

    def slope(self, rows: np.ndarray, excess: np.ndarray) -> Array:
        """How much of an excess's cost its row bears, and not its bound: a slope between 0 and 1."""
        row = jnp.abs(self.value(rows))
        return divide(row, row + self.price(excess))


class Frame:
    """Minimise `objective` subject to `entries . x + offsets <= 0`, or `== 0`, and the bounds."""

    def __init__(self, counts: tuple[int, ...], flat: bool, stages: int) -> None:
        self.counts, self.flat = counts, flat  # of the nodes at each level
        self.stages = stages  # 1 unless scenarios stand for nodes
        self.levels, self.kinds = np.zeros(0, int), np.zeros(0, int)
        self.entries: list[tuple[np.ndarray, Piece]] = []  # their rows, and their columns with the values
        self.bends: list[tuple[np.ndarray, Piece]] = []  # pairs of rows that depend on the multipliers
        self.objective: list[Piece] = []  # added up over the scenarios
        #: Later pieces overrule earlier ones. A column's default is its kind's, and so is a row's equality.
        self.offsets: list[Piece] = []
        self.lower: list[Piece] = []
        self.upper: list[Piece] = []
        self.equal: list[Piece] = []
        self.idle: list[Piece] = []  # rows that are dropped

    @property
    def leaves(self) -> int:
        return len(self.counts) - 1

    def number(self, levels: np.ndarray, kinds: Any) -> np.ndarray:
        """New unknowns, as a vector."""
        start = len(self.levels)
        self.levels = np.append(self.levels, levels * (not self.flat))
        self.kinds = np.append(self.kinds, np.broadcast_to(kinds, len(levels)))
        return np.arange(start, len(self.levels))

    def stated(self, levels: np.ndarray, kinds: Any) -> np.ndarray:
        """New unknowns of a variable or a function."""
        if self.stages > 1:
            kinds = np.broadcast_to(kinds, len(levels)).repeat(self.stages)
            levels = np.tile(np.arange(self.stages), len(levels))
        return self.number(levels, kinds).reshape(-1, self.stages)

    def new(self, level: int, kind: int, count: int = 1) -> np.ndarray:
        copies = self.counts[level] if self.flat else 1
        return self.number(np.full(count * copies, level), kind).reshape(count, copies)

    def enter(self, rows: np.ndarray, columns: np.ndarray, values: Values | float) -> None:
        rows, columns = np.broadcast_arrays(rows, columns)
        self.entries.append((rows, Piece(columns, values if callable(values) else lambda _: values)))
