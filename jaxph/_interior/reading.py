"""The sparse derivatives of one lifted function: where their entries are, and their values at a point."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxph._interior.lifting import Lifted
from jaxph._model.affinity import is_affine
from jaxph._model.coefficients import Probes, plan_probes, read_entries
from jaxph._model.sparsity import SHARED, Form, analyse
from jaxph._tracing.program import Traced


class Reader:
    """A level is a partition of the scenarios: 0 is the root, and the last has a node for each.

    Every row, variable and coefficient is given the first level at whose nodes it is known.
    """

    def __init__(self, lifted: Lifted, constants: Sequence[Any], data: list[Form], levels: list[np.ndarray]) -> None:
        """`data` describes a scenario's data, and `levels` holds those of the user's variables' entries."""
        program = self.program = lifted.program
        self.lifts, self.places, self.curved = lifted.lifts, lifted.places, not is_affine(program)
        sizes, heights = ([program.types[v].size for v in own] for own in (program.arguments[0], program.outputs))
        columns = iter(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])[len(levels) :])
        #: Each lift's excess, free variable and rows.
        self.parts = [
            (next(columns) if own.excess else None, None if own.free is None else next(columns), rows)
            for own, rows in zip(self.lifts, np.split(np.arange(sum(heights)), np.cumsum(heights)[:-1])[len(heights) - len(self.lifts) :], strict=True)
        ]
        self.outputs = sum(heights[: len(heights) - len(self.lifts)])
        self.columns = np.zeros(sum(sizes), np.int8)
        self.columns[: sum(map(len, levels))] = np.concatenate(levels)

        found = analyse(program, constants, data, np.full_like(self.columns, SHARED * self.curved))
        self._find_levels(found.jacobian, found.offsets)
        if self.curved:  # a coefficient is then known no sooner than the variables that it depends on
            found = analyse(program, constants, data, self.columns + SHARED)
        entries = found.jacobian.tocoo()
        order = np.argsort(entries.data > SHARED, kind="stable")
        self.row, self.column, self.known = entries.row[order], entries.col[order], entries.data[order] - SHARED
        self.shared = int(np.sum(self.known == 0))
        halves = (slice(self.shared), slice(self.shared, None))
        self._probes = [_plan(found.jacobian, self.row[half], self.column[half]) for half in halves]
        self.pairs = sparse.tril(found.hessian).nonzero()
        self._second = _plan(found.hessian, *self.pairs)
        self.random_offsets = np.flatnonzero(found.offsets > SHARED)
        self.passes = sum(int(own.entry_colours.max()) + 1 for own in (self._probes[1], self._second) if own)

    def _find_levels(self, jacobian: Any, offsets: np.ndarray) -> None:
        """A row is as late as all that is in it, and a new variable as the rows that define it."""
        entries, (height, width) = jacobian.tocoo(), jacobian.shape
        own = np.concatenate([np.maximum(offsets.astype(int) - SHARED, 0), self.columns, [0]])
        np.maximum.at(own, entries.row, entries.data - SHARED)
        sources, targets = [height + entries.col], [entries.row]
        for excess, free, rows in self.parts:
            defined = np.concatenate([part for part in (excess, free) if part is not None])
            inside = jacobian[rows][:, defined].tocoo()
            kept = self._defines(inside, rows, excess, free)
            sources.append(rows[inside.row[kept]])
            targets.append(height + defined[inside.col[kept]])
        for level in range(1, own.max() + 1):
            starts = np.flatnonzero(own >= level)
            edges = (np.concatenate([*sources, np.full(len(starts), height + width)]), np.concatenate([*targets, starts]))
            graph = sparse.csr_matrix((np.ones(len(edges[0])), edges), shape=(len(own), len(own)))
            reached = csgraph.breadth_first_order(graph, height + width, return_predecessors=False)[1:]
            own[reached] = np.maximum(own[reached], level)
        self.rows, self.columns = own[:height], own[height:-1].astype(np.int8)

    def _defines(self, inside: Any, rows: np.ndarray, excess: Any, free: Any) -> np.ndarray:
        """Of a lift's own variables in its rows, all but those of other steps of a loop."""
        own = next(own for own, part in zip(self.lifts, self.parts, strict=True) if part[2] is rows)
        return inside.row == inside.col if own.kink is None else np.ones(inside.nnz, bool)

    def read(self, constants: Any, scenarios: Any, params: Any, at: Array | None) -> tuple[list[Array], list[Array]]:
        """The coefficients and the offsets of the tangent, each as the shared ones and the others by scenario.

        `at` has a column for each scenario. An affine function needs none.
        """
        size = len(self.columns)
        outputs = functools.partial(self._outputs, constants, params)

        def coefficients(half: int, xi: Any, x: Array | None) -> Array:
            probes = self._probes[half]
            return read_entries(functools.partial(outputs, xi), size, probes, x) if probes else jnp.zeros(0)

        def offsets(xi: Any, x: Array | None) -> Array:
            if x is None:
                return outputs(xi, jnp.zeros(size))
            return jnp.subtract(*jax.jvp(functools.partial(outputs, xi), (x,), (x,)))

        first = (jax.tree.map(lambda leaf: leaf[0], scenarios), None if at is None else at[:, 0])
        random = jax.vmap(lambda xi, x: (coefficients(1, xi, x), offsets(xi, x)[self.random_offsets]), (0, 1), 1)(scenarios, at)
        return [coefficients(0, *first)[:, None], random[0]], [offsets(*first)[:, None], random[1]]

    def bend(self, constants: Any, scenarios: Any, params: Any, at: Array, weights: Array) -> Array:
        """Each scenario's Hessian of the weighted rows, at `pairs`."""

        def one(xi: Any, x: Array, weights: Array) -> Array:
            def slope(x: Array) -> Array:
                return jax.vjp(functools.partial(self._outputs, constants, params, xi), x)[1](weights)[0]

            return read_entries(slope, len(x), self._second, x) if self._second else jnp.zeros(0)

        return jax.vmap(one, (0, 1, 1), 1)(scenarios, at, weights)

    def _outputs(self, constants: Any, params: Any, xi: Any, flat: Array) -> Array:
        types = [self.program.types[value] for value in self.program.arguments[0]]
        x = [own.reshape(t.shape) for own, t in zip(lax.split(flat, [t.size for t in types]), types, strict=True)]
        return jnp.concatenate([own.ravel() for own in Traced(self.program, constants)(x, xi, params)])


def _plan(pattern: Any, rows: np.ndarray, columns: np.ndarray) -> Probes | None:
    return plan_probes(pattern, rows, columns) if len(rows) else None
