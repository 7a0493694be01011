"""Run a staged problem's policy along paths that need not be in its tree."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.nodes import nodes_of
from jaxph._base.struct import as_count, float_dtype, in_working_precision, is_traced
from jaxph._base.tree import ScenarioTree
from jaxph._run.resume import Hint
from jaxph._run.solve import solve
from jaxph._stages.by_node import outcomes
from jaxph._stages.law import Law
from jaxph._stages.problem import Staged, check_paths
from jaxph._stages.windows import Window, nearest_nodes, window_below
from jaxph._statement.data import as_scenarios
from jaxph._statement.problem import Problem
from jaxph._statement.status import SolveWarning, Status
from jaxph._tracing.compile import default_promotion

_MOST_NUMBERS = 500_000  # in the decisions of one batch of solves
_MOST_BATCHED = 256  # solves, each of which waits for the slowest
_BY_NODE = ("x/", "multipliers/rows/each", "multipliers/rows/curved", "multipliers/kinks/")


class Simulation(NamedTuple):
    """Each array has the path axis first. From a stage with no feasible decision on, a path holds NaN."""

    x: Any  # structured like `variables`, of shape `(paths, T, ...)`
    costs: np.ndarray  # each path's total, with the terminal cost
    converged: np.ndarray  # whether all of its solves were `OPTIMAL`


class _Plan(NamedTuple):
    """What a path keeps of its last solve."""

    window: Window
    arrays: dict[str, np.ndarray]


@default_promotion()
def simulate(problem: Problem, paths: Any, *, lookahead: int | None = None, **options: Any) -> Simulation:
    """Run the policy of a `multistage` problem on new paths.

    At each stage of each path the problem is solved again, from the state reached and the outcome seen, on
    the tree below the node whose history is nearest to the path's. No decision sees the path's future.

    Args:
        problem: From `multistage`.
        paths: Shaped like its `scenarios`, with any number of paths.
        lookahead: How many stages after the present one each solve covers; all if omitted. `terminal`
            applies to the state after the last of them.
        options: For `solve`, which runs under `vmap`. `progress=True` shows a bar.
    """
    if not isinstance(problem, Staged):
        raise ValueError("problem must come from jaxph.multistage; for a two-stage Problem use evaluate")
    if problem.risk_constraints:
        raise ValueError("simulate cannot share risk_constraints out among its solves: replace them with {}")
    if is_traced((problem, paths)):
        raise ValueError("simulate needs the host, so it cannot be used under jit, vmap or grad")
    for name in options.keys() & {"warm_start", "history", "callback", "time_limit", "checkpoint"}:
        raise ValueError(f"simulate solves in batches, and so cannot take {name}")
    stages = problem.tree.num_stages
    depth = stages if lookahead is None else as_count(lookahead, "lookahead", 0)
    seen, count = _seen(problem, paths)

    with _bar(options.pop("progress", False), count * stages) as show:
        walk = _Walk(problem, count, options)
        for t, nearest in enumerate(nearest_nodes(problem, seen)):
            xi = jax.tree.map(lambda leaf, t=t: leaf[:, t], seen)
            groups: dict[ScenarioTree, list[tuple[int, Window]]] = {}
            below = functools.cache(functools.partial(window_below, problem, depth=depth))
            # All paths share the first solve.
            for path in np.flatnonzero(walk.alive)[: None if t else 1]:
                window = below(int(nearest[path]))
                groups.setdefault(window.tree, []).append((path, window))
            done = count * t
            for members in groups.values():
                size = walk.batch_size(members[0][1]) if t else 1
                for start in range(0, len(members), size):
                    walk.decide(t, xi, members[start : start + size], size)
                    show(done := done + len(members[start : start + size]))
            walk.advance(t, xi)
            show(count * (t + 1))
    if failed := np.flatnonzero(~walk.converged).tolist():
        warnings.warn(
            f"{len(failed)} of {count} paths have a solve that was not OPTIMAL, such as path {failed[0]}, "
            f"and {np.sum(~walk.alive)} of them could not go on. `converged` marks them.",
            SolveWarning,
            stacklevel=3,
        )
    return Simulation(
        walk.x if isinstance(problem.variables, dict) else walk.x["x"], walk.costs, walk.converged
    )


@contextlib.contextmanager
def _bar(wanted: bool, total: int) -> Iterator[Callable[[int], Any]]:
    if not wanted:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="jaxph", unit="solve") as bar:
        yield lambda done: bar.update(done - bar.n)


def _seen(problem: Staged, paths: Any) -> tuple[Any, int]:
    """What each path sees at each stage, the first too."""
    paths, count, _ = as_scenarios(paths, "paths")
    check_paths(paths, problem.tree.num_stages, "paths")
    found, wanted = jax.tree.map(lambda leaf: str(leaf.shape[1:]), (paths, problem.scenarios))
    if found != wanted:
        raise ValueError(f"paths must be shaped like scenarios, with {wanted} for each path; got {found}")

    def joined(first: Any, leaf: Any) -> np.ndarray:
        if not np.array_equal(np.asarray(leaf).astype(first.dtype), leaf) and first.dtype.kind != "f":
            raise ValueError("paths must hold whole numbers where scenarios do")
        start = np.broadcast_to(first, (count, 1, *first.shape))
        return np.concatenate([start, leaf], axis=1).astype(first.dtype)

    return jax.tree.map(joined, in_working_precision(problem.first_outcome), paths), count


class _Walk:
    """All paths, up to some stage."""

    def __init__(self, problem: Staged, count: int, options: dict[str, Any]) -> None:
        self._problem, self._options, self._law = problem, options, Law(problem)
        first = jax.tree.leaves(in_working_precision(problem.initial_state))
        self._state = [np.broadcast_to(leaf, (count, *leaf.shape)) for leaf in first]
        self._outcomes, self._plans = outcomes(problem), dict[int, _Plan]()
        shape = (count, problem.tree.num_stages)
        self.x = {k: np.full(shape + v.shape, np.nan, float_dtype()) for k, v in problem._variables.items()}
        self.costs = np.zeros(count, float_dtype())
        self.alive, self.converged = np.ones(count, bool), np.ones(count, bool)

    def batch_size(self, window: Window) -> int:
        """It depends on the window's shape alone, so that each shape compiles once."""
        numbers = len(window.nodes) * sum(own[0, 0].size for own in self.x.values())
        most = int(np.clip(_MOST_NUMBERS // max(numbers, 1), 1, _MOST_BATCHED))
        return -(-len(self.costs) // -(-len(self.costs) // most))

    def decide(self, t: int, xi: Any, members: list[tuple[int, Window]], size: int) -> None:
        """Solve for some paths, whose windows have one shape."""
        problem, (paths, windows) = self._problem, zip(*members, strict=True)
        batch = np.minimum(np.arange(size), len(paths) - 1)
        at, tree = np.array(paths)[batch], windows[0].tree
        later = np.stack([own.nodes[nodes_of(tree).paths[1:].T] for own in windows])[batch]
        state = self._law.layout.unflatten([own[at] for own in self._state])
        changes = {
            "initial_state": state,
            "first_outcome": jax.tree.map(lambda leaf: leaf[at], xi),
            "scenarios": jax.tree.map(lambda leaf: leaf[later], self._outcomes),
            "probabilities": np.stack([own.probabilities for own in windows])[batch],
        }
        # A user's measure may need its numbers untraced, so only one that differs by window is batched.
        problem, stated = (
            problem._with(risk=windows[0].risk),
            {id(own) for own in jax.tree.leaves(problem.risk)},
        )
        if not stated.issuperset(map(id, jax.tree.leaves(problem.risk))):
            changes["risk"] = _stacked([own.risk for own in windows], batch)
        hints = _stacked([self._hint(*own) for own in members], batch) if t else {}

        def one(changes: dict[str, Any], hints: dict[str, Array]) -> Any:
            own = problem._with(**changes, tree=tree, _start=np.int32(t))
            solution = solve(own, **self._options, warm_start=Hint(hints, size))  # type: ignore[arg-type]
            kept = {k: v for k, v in solution._resume.items() if k.startswith((*_BY_NODE, "stiffness/"))}
            return jax.tree.map(lambda leaf: leaf[0, 0], solution._named(solution.x)), solution.status, kept

        x, status, kept = jax.device_get(jax.vmap(one)(changes, hints))
        for k, (path, window) in enumerate(members):
            for own in [path] if t else range(len(self.costs)):
                self.converged[own] &= status[k] == Status.OPTIMAL
                self.alive[own] = status[k] in (Status.OPTIMAL, Status.ITERATION_LIMIT)
                self._plans[own] = _Plan(window, {name: array[k] for name, array in kept.items()})
                for name, decision in x.items():
                    self.x[name][own, t] = decision[k] if self.alive[own] else np.nan

    def _hint(self, path: int, window: Window) -> dict[str, np.ndarray]:
        """The last plan, moved on by a stage."""
        old, arrays = self._plans[path]
        source = window.counterparts(old)
        mass = window.masses / np.where(old.masses > 0, old.masses, np.inf)[source]
        return {
            name: own[..., source] * (mass if "/rows/" in name else 1)
            if name.startswith(_BY_NODE) and own.shape[-1] == len(old.nodes)
            else own
            for name, own in arrays.items()
        }

    def advance(self, t: int, xi: Any) -> None:
        """Pay for the decisions of stage `t`, and move the states on."""
        law, params = self._law, in_working_precision(self._problem._last_arguments)
        x = {name: own[:, t] for name, own in self.x.items()}
        costs, self._state, _ = jax.device_get(
            jax.vmap(lambda *own: law.stage(*own, jnp.int32(t), params)._replace(constraints=None))(
                x, self._state, xi
            )
        )
        if law.terminal and t == self._problem.tree.num_stages - 1:
            costs = costs + np.asarray(jax.vmap(lambda state: law.terminal(state, params))(self._state))
        self.costs = np.where(self.alive, self.costs + costs, np.nan)


def _stacked(trees: list[Any], batch: np.ndarray) -> Any:
    return in_working_precision(jax.tree.map(lambda *own: np.stack(own)[batch], *trees))
