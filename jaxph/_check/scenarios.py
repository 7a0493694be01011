"""A problem's sets and functions in each of its scenarios, at a policy and at others near it.

A policy has an array for each variable. Its first axis is the scenarios, or of length 1 at stage 0. In a
staged problem the stages come next, and in a sample after the points.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxph._base.arrays import in_jax, segment_max, xp
from jaxph._base.nodes import nodes_of
from jaxph._check.programs import of_data, sample
from jaxph._lowering.traced import TracedProblem
from jaxph._tracing.program import Traced
from jaxph.sets import Set

Policy = dict[str, Any]


class Functions(NamedTuple):
    """Samples. `rows` has the constraints' residuals by name, and those of the sets by variable and kind."""

    cost: Any
    rows: dict[Any, Any]
    equalities: set[Any]
    losses: dict[str, Any]


class Scenarios:
    """Evaluates a problem's sets and functions in all its scenarios.

    Attributes:
        stages: The stage of each variable; 0 if it is decided at every stage.
    """

    def __init__(self, problem: TracedProblem, share: Any) -> None:
        """`share` is passed on to `sample`."""
        self._sample = partial(sample, share=share)
        self._problem, self._params = problem, _shared(problem.data["params"])
        self._shapes = {name: shape for (name, _), shape in problem.variables}
        self.stages = {name: stage * (not problem.staged) for (name, stage), _ in problem.variables}
        self._seen: tuple[Any, ...] = (problem.data["scenarios"],)
        if problem.staged:
            paths = nodes_of(problem.tree).paths.T
            t = problem.data["start"] + np.arange(paths.shape[1], dtype=np.int32)
            self._seen = (jax.tree.map(lambda leaf: leaf[paths], problem.data["outcomes"]), t[None])
        self._sets = {name: self._set_of(domain) for name, domain in problem.domains.items()}

    def _set_of(self, domain: Set | Traced) -> Set:
        """With numbers by scenario, and in a staged problem by stage."""
        if isinstance(domain, Set):
            return _shared(_shared(domain)) if self._problem.staged else _shared(domain)
        return self._at_each_stage(lambda *seen: of_data(domain, *seen, self._params), *self._seen)

    def _at_each_stage(self, function: Callable[..., Any], *args: Any) -> Any:
        """Apply a function that needs no state at all stages at once, as if they were more scenarios."""
        if not self._problem.staged:
            return function(*args)
        grid = self._problem.tree.nodes.shape

        def merged(leaf: Any) -> Any:
            if leaf.shape[:2] == (1, 1):
                return leaf[0]
            return xp.broadcast_to(leaf, (*grid, *leaf.shape[2:])).reshape(grid[0] * grid[1], *leaf.shape[2:])

        found = function(*jax.tree.map(merged, args))
        return jax.tree.map(lambda a: a.reshape(*grid, *a.shape[1:]) if len(a) > 1 else a[None], found)

    def box(self, name: str) -> tuple[Any, Any]:
        """A variable's bounds. Where scenarios share it, the tightest of theirs."""
        shape, leading = self._shapes[name], 1 + self._problem.staged
        index = self._problem.tree._index[self.stages[name]]

        def tightest(lower: Any) -> Any:
            if not np.ndim(lower):
                return lower
            lower = xp.expand_dims(lower, tuple(range(leading, 2 * leading + len(shape) - lower.ndim)))
            if self._problem.staged or len(lower) == 1 or index.max() == len(index) - 1:
                return lower
            if not self.stages[name]:
                return lower.max(axis=0, keepdims=True)
            return segment_max(lower, index, index.max() + 1)[index]

        lower, upper = self._sets[name]._box()
        return tightest(lower), -tightest(-upper)

    def copies(self, name: str) -> Any:
        """For each number of a variable's array, how many scenarios hold a copy of it."""
        tree, staged = self._problem.tree, self._problem.staged
        index = nodes_of(tree).paths.T if staged else tree._index[self.stages[name]]
        counts = np.bincount(index.ravel()) if staged or self.stages[name] else np.ones(1)
        if counts.max() == 1:
            return 1
        return counts[index].astype(np.float32).reshape(*index.shape, *[1] * len(self._shapes[name]))

    def functions(self, samples: Policy) -> Functions:
        problem, x = self._problem, [samples[name] for name in self._shapes]
        given = (x, problem.data["scenarios"], self._params)
        if problem.staged:
            cost, stated = self._along_stages(x)
        else:
            cost = self._sample(problem.functions["cost"], *given)
            function = problem.functions.get("constraints")
            stated = {} if function is None else self._sample(function, *given)
        rows: dict[Any, Any] = {name: row.residual for name, row in stated.items()}
        equalities: set[Any] = {name for name, row in stated.items() if row.equality}
        swap = _stages_first if problem.staged else lambda tree: tree
        for name, function in problem.set_rows.items():
            found = self._at_each_stage(
                partial(self._sample, function), swap(samples[name]), self._sets[name]
            )
            rows |= {(name, kind): residual for kind, residual in swap(found).items()}
            equalities.add((name, "equal"))
        losses = {name: self._sample(loss, *given) for name, loss in problem.losses.items()}
        return Functions(cost, rows, equalities, losses)

    def _along_stages(self, x: list[Any]) -> tuple[Any, dict[str, Any]]:
        """Each path's total cost, and its constraints."""
        problem, (count, size) = self._problem, x[0].shape[:2]

        def stage(state: list[Any], now: Any) -> tuple[list[Any], Any]:
            cost, new, rows = self._sample(problem.functions["stage"], (now[0], state), *now[1], self._params)
            return [xp.broadcast_to(a, b.shape) for a, b in zip(new, state, strict=True)], (cost, rows)

        first = [
            xp.broadcast_to(xp.stack([abs(leaf), *[leaf] * (size - 1)]), (count, size, *leaf.shape))
            for leaf in problem.data["state"]
        ]
        last, found = _scan(stage, first, (_stages_first(x), self._seen), problem.tree.num_stages)
        costs, rows = _stages_first(found)
        if "terminal" not in problem.functions:
            return costs.sum(axis=2), rows
        # A state that is empty has no array to tell the number of points.
        terminal = problem.functions["terminal"]
        end = (
            self._sample(terminal, last, self._params)
            if last
            else of_data(terminal, last, self._params)[:, None]
        )
        return costs.sum(axis=2) + end, rows


def _stages_first(samples: Any) -> Any:
    """With the axes of the points and of the stages swapped."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(1, 2), samples)


def _shared(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _scan(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, inputs: Any, length: int
) -> tuple[Any, Any]:
    """`lax.scan` along the second axis; in Python if nothing is JAX's."""
    if in_jax(*jax.tree.leaves((carry, inputs))):
        carry, found = lax.scan(step, carry, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), inputs), length)
        return carry, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found)
    outputs = []
    for t in range(length):
        carry, found = step(carry, jax.tree.map(lambda leaf, t=t: leaf[:, t], inputs))
        outputs.append(found)
    return carry, jax.tree.map(lambda *parts: np.stack(np.broadcast_arrays(*parts), axis=1), *outputs)
