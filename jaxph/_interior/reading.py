"""The sparse derivatives of one lifted function: where their entries are, and their values at a point."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxph._interior.lifting import Lift, Lifted
from jaxph._model.affinity import is_affine
from jaxph._model.coefficients import Probes, plan_probes, read_entries
from jaxph._model.sparsity import SHARED, Form, analyse
from jaxph._tracing.program import Traced


class Part(NamedTuple):
    """Where a lift's variables and rows are among the function's."""

    lift: Lift
    excess: np.ndarray
    free: np.ndarray
    rows: np.ndarray


class Data(NamedTuple):
    """What a function reads besides the decisions."""

    constants: Any
    scenarios: Any
    params: Any


class Reading(NamedTuple):
    """A tangent. Each list holds what all scenarios share, and then the rest, by scenario."""

    coefficients: list[Array]
    offsets: list[Array]


class Reader:
    """A level is a partition of the scenarios: 0 is the root, and the last has a node for each.

    `rows`, `columns` and `known` give the first level at whose nodes each row, variable and entry is known.
    The entries are at `row` and `column`, the `shared` ones first, and the Hessian's are at `pairs`.
    """

    def __init__(
        self, lifted: Lifted, constants: Sequence[Any], data: list[Form], levels: list[np.ndarray]
    ) -> None:
        """`data` describes a scenario's data, and `levels` holds those of the user's variables' entries."""
        program = self._program = lifted.program
        self._places, self.curved = lifted.places, not is_affine(program)
        self.outputs = sum(own.size for own in lifted.places)
        given = np.concatenate(levels).astype(np.int8)
        columns = iter(self._ranges(program.arguments[0])[len(levels) :])
        none = np.zeros(0, int)
        self.parts = [
            Part(
                own, next(columns) if own.excess else none, none if own.free is None else next(columns), rows
            )
            for own, rows in zip(
                lifted.lifts, self._ranges(program.outputs)[len(lifted.places) :], strict=True
            )
        ]
        self.columns = np.pad(given, (0, sum(len(own.excess) + len(own.free) for own in self.parts)))

        found = analyse(program, constants, data, np.full_like(self.columns, SHARED * self.curved))
        self._find_levels(found.jacobian, found.offsets)
        if self.curved:  # a coefficient is then known no sooner than the variables that it depends on
            found = analyse(program, constants, data, self.columns + SHARED)
        entries = found.jacobian.tocoo()
        order = np.argsort(entries.data > SHARED, kind="stable")
        self.row, self.column, self.known = (
            entries.row[order],
            entries.col[order],
            entries.data[order] - SHARED,
        )
        self.shared = int(np.sum(self.known == 0))
        halves = (slice(self.shared), slice(self.shared, None))
        self._probes = [_plan(found.jacobian, self.row[half], self.column[half]) for half in halves]
        self.pairs = sparse.tril(found.hessian).nonzero()
        self._second = _plan(found.hessian, *self.pairs)
        self.random_offsets = np.flatnonzero(found.offsets > SHARED)

    def places_of(self, mask: np.ndarray) -> list[np.ndarray]:
        """For each stated output, the rows of its entries that are in `mask`, as in `Lifted.places`."""
        masks = np.split(mask, np.cumsum([len(own) for own in self._places])[:-1])
        return [own[kept] for own, kept in zip(self._places, masks, strict=True) if kept.any()]

    def _ranges(self, values: Sequence[int]) -> list[np.ndarray]:
        ends = np.cumsum([self._program.types[value].size for value in values])
        return np.split(np.arange(ends[-1]), ends[:-1])

    def _find_levels(self, jacobian: Any, offsets: np.ndarray) -> None:
        """A row is as late as all that is in it, and a new variable as the rows that define it."""
        entries, (height, width) = jacobian.tocoo(), jacobian.shape
        levels = np.concatenate([np.maximum(offsets.astype(int) - SHARED, 0), self.columns, [0]])
        np.maximum.at(levels, entries.row, entries.data - SHARED)
        edges = [np.stack([height + entries.col, entries.row])]
        for own in self.parts:
            defined = np.append(own.excess, own.free)
            inside = jacobian[own.rows][:, defined].tocoo()
            # A step of a loop defines its own variable, and not the one that it starts from.
            kept = (inside.row == inside.col) | (own.lift.kink is not None)
            edges.append(np.stack([own.rows[inside.row[kept]], height + defined[inside.col[kept]]]))
        for level in range(1, levels.max() + 1):
            starts = np.stack(np.broadcast_arrays(height + width, np.flatnonzero(levels >= level)))
            ends = np.concatenate([*edges, starts], axis=1)
            graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(len(levels),) * 2)
            reached = csgraph.breadth_first_order(graph, height + width, return_predecessors=False)[1:]
            levels[reached] = np.maximum(levels[reached], level)
        self.rows, self.columns = levels[:height], levels[height:-1].astype(np.int8)

    def read(self, data: Data, at: Array | None) -> Reading:
        """The tangent. `at` has a column for each scenario; an affine function needs none."""
        size, outputs = len(self.columns), partial(self._outputs, data)

        def coefficients(half: int, xi: Any, x: Array | None) -> Array:
            probes = self._probes[half]
            return read_entries(partial(outputs, xi), size, probes, x) if probes else jnp.zeros(0)

        def offsets(xi: Any, x: Array | None) -> Array:
            if x is None:
                return outputs(xi, jnp.zeros(size))
            return jnp.subtract(*jax.jvp(partial(outputs, xi), (x,), (x,)))

        def own(xi: Any, x: Array | None) -> tuple[Array, Array]:
            return coefficients(1, xi, x), offsets(xi, x)[self.random_offsets]

        first = (jax.tree.map(lambda leaf: leaf[0], data.scenarios), None if at is None else at[:, 0])
        random = jax.vmap(own, (0, 1), 1)(data.scenarios, at)
        return Reading([coefficients(0, *first)[:, None], random[0]], [offsets(*first)[:, None], random[1]])

    def bend(self, data: Data, at: Array, weights: Array) -> Array:
        """Each scenario's Hessian of the weighted rows, at `pairs`."""

        def one(xi: Any, x: Array, weights: Array) -> Array:
            def slope(x: Array) -> Array:
                return jax.vjp(partial(self._outputs, data, xi), x)[1](weights)[0]

            return read_entries(slope, len(x), self._second, x) if self._second else jnp.zeros(0)

        return jax.vmap(one, (0, 1, 1), 1)(data.scenarios, at, weights)

    def _outputs(self, data: Data, xi: Any, flat: Array) -> Array:
        types = [self._program.types[value] for value in self._program.arguments[0]]
        pieces = lax.split(flat, [like.size for like in types])
        x = [own.reshape(like.shape) for own, like in zip(pieces, types, strict=True)]
        return jnp.concatenate(
            [own.ravel() for own in Traced(self._program, data.constants)(x, xi, data.params)]
        )


def _plan(pattern: Any, rows: np.ndarray, columns: np.ndarray) -> Probes | None:
    return plan_probes(pattern, rows, columns) if len(rows) else None
