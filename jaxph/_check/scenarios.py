"""A problem's sets and functions in each of its scenarios, at a policy and at others near it.

A variable's array has the nodes of its stage on its first axis. In a staged problem it has all nodes there,
as do the rows. Costs and losses are by scenario.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxph._base.arrays import in_jax, segment_max, segment_sum, xp
from jaxph._base.nodes import nodes_of
from jaxph._check.programs import of_data, sample
from jaxph._lowering.traced import TracedProblem, everywhere
from jaxph.sets import Set

Policy = dict[str, Any]


class Functions(NamedTuple):
    """Samples. `rows` has the constraints' residuals by name, and those of the sets by variable and kind."""

    cost: Any
    rows: dict[Any, Any]
    equalities: set[Any]
    losses: dict[str, Any]


class Scenarios:
    """Evaluates a problem's sets and functions in all its scenarios."""

    def __init__(self, problem: TracedProblem, share: Any) -> None:
        """`share` is passed on to `sample`."""
        self._sample = partial(sample, share=share)
        self._problem, self._params = problem, everywhere(problem.data["params"])
        self._shapes = {name: shape for (name, _), shape in problem.variables}
        self._stages = {name: stage for (name, stage), _ in problem.variables}
        self._nodes, self._seen = nodes_of(problem.tree), problem.seen
        self._sets = {
            name: everywhere(own) if isinstance(own, Set) else of_data(own, *self._seen, self._params)
            for name, own in problem.domains.items()
        }

    def _index(self, name: str) -> np.ndarray | None:
        """Each scenario's node for a variable; `None` if each has its own."""
        if self._problem.staged:
            return self._nodes.paths.T
        index = self._problem.tree._index[self._stages[name]]
        return None if index.max() == len(index) - 1 else index

    def by_node(self, name: str, array: Any) -> Any:
        """An array that is laid out like a variable in a solution, as each node's first scenario has it."""
        nodes, stage = self._nodes, self._stages[name]
        if self._problem.staged:
            return array[nodes.firsts, nodes.stages]
        if not stage:
            return array[None]
        is_by_node = len(array) == 1 or self._index(name) is None
        return array if is_by_node else array[nodes.firsts[nodes.stages == stage]]

    def by_scenario(self, name: str, array: Any) -> Any:
        """An array by node, repeated for each node's scenarios. One of stage 0 keeps an axis of length 1."""
        index = self._index(name) if self._stages[name] or self._problem.staged else None
        return array if index is None else array[index]

    def alike_in_nodes(self, name: str, draw: Callable[[tuple[int, ...]], np.ndarray]) -> np.ndarray:
        """For a variable, numbers that differ only by stage and entry. `draw` gives them in any shape."""
        if self._problem.staged:
            return draw((self._problem.tree.num_stages, *self._shapes[name]))[self._nodes.stages]
        return draw((1, *self._shapes[name]))

    def for_rows(self, duals: Any, shape: tuple[int, ...]) -> Any:
        """The multipliers of rows of this shape, with a first axis. A node's copies are added up."""
        if not self._problem.staged:
            return xp.reshape(duals, (-1, *shape))
        return segment_sum(duals.reshape(-1, *shape), self._nodes.paths.T.ravel(), self._nodes.count)

    def box(self, name: str) -> tuple[Any, Any]:
        """A variable's bounds. Where scenarios share it, the tightest of theirs."""
        shape, index = self._shapes[name], None if self._problem.staged else self._index(name)

        def tightest(lower: Any) -> Any:
            if not np.ndim(lower):
                return lower
            lower = xp.expand_dims(lower, tuple(range(1, 2 + len(shape) - lower.ndim)))
            if index is None or len(lower) == 1:
                return lower
            if not self._stages[name]:
                return lower.max(axis=0, keepdims=True)
            return segment_max(lower, index, index.max() + 1)

        lower, upper = self._sets[name]._box()
        return tightest(lower), -tightest(-upper)

    def functions(self, samples: Policy) -> Functions:
        problem = self._problem
        read = self._shapes if problem.losses or not problem.staged else ()
        wide = {name: self.by_scenario(name, samples[name]) for name in read}
        x = [part.swapaxes(1, 2) if problem.staged else part for part in wide.values()]
        given = (x, problem.data["scenarios"], self._params)
        if problem.staged:
            cost, stated = self._along_stages([samples[name] for name in self._shapes])
        else:
            cost = self._sample(problem.functions["cost"], *given)
            function = problem.functions.get("constraints")
            stated = {} if function is None else self._sample(function, *given)
        rows: dict[Any, Any] = {name: row.residual for name, row in stated.items()}
        equalities: set[Any] = {name for name, row in stated.items() if row.equality}
        for name, function in problem.set_rows.items():
            found = self._sample(function, (samples if problem.staged else wide)[name], self._sets[name])
            rows |= {(name, kind): residual for kind, residual in found.items()}
            equalities.add((name, "equal"))
        losses = {name: self._sample(loss, *given) for name, loss in problem.losses.items()}
        return Functions(cost, rows, equalities, losses)

    def _along_stages(self, x: list[Any]) -> tuple[Any, dict[str, Any]]:
        """Each path's total cost, and each node's constraints."""
        problem, nodes, size = self._problem, self._nodes, x[0].shape[1]
        given = (x, *self._seen)

        def stage(state: list[Any], at: Any) -> tuple[list[Any], Any]:
            now, *seen = jax.tree.map(lambda leaf: leaf[at], given)
            cost, new, rows = self._sample(problem.functions["stage"], (now, state), *seen, self._params)
            results = list(new), (cost, rows)
            return jax.tree.map(lambda a: xp.broadcast_to(a, (len(at), *a.shape[1:])), results)

        state = [xp.stack([abs(leaf), *[leaf] * (size - 1)])[None] for leaf in problem.data["state"]]
        if in_jax(*jax.tree.leaves((given, state))):  # a scan needs stages of one size: the scenarios
            given = jax.tree.map(jnp.asarray, given)
            first = [jnp.broadcast_to(leaf, (nodes.paths.shape[1], *leaf.shape[1:])) for leaf in state]
            state, (costs, rows) = lax.scan(stage, first, nodes.paths)
            rows = jax.tree.map(lambda leaf: leaf[nodes.stages, nodes.firsts], rows)
        else:
            found, places = [], np.zeros(nodes.count, np.int64)  # of each node within its stage
            for t in range(problem.tree.num_stages):
                at = np.flatnonzero(nodes.stages == t)
                places[at] = np.arange(len(at))
                state, results = stage([leaf[places[nodes.parents[at]]] for leaf in state], at)
                found.append(results)
            costs, rows = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
            costs, state = costs[nodes.paths], [leaf[places[nodes.paths[-1]]] for leaf in state]
        total, terminal = costs.sum(axis=0), problem.functions.get("terminal")
        if terminal is None:
            return total, rows
        if not state:  # which then has no array to tell the number of points
            return total + of_data(terminal, state, self._params)[:, None], rows
        return total + self._sample(terminal, state, self._params), rows
