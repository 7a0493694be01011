"""Run a staged problem's policy along paths that need not be in its tree."""

from __future__ import annotations

import collections
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.nodes import nodes_of
from jaxph._base.struct import as_count, float_dtype, in_working_precision, is_traced
from jaxph._base.tree import ScenarioTree
from jaxph._run.monitor import progress_bar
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
_FEW_SOLVES = 150  # of one shape, which a loop has finished before a batch has compiled


class Simulation(NamedTuple):
    """Each array has the path axis first. From a stage with no feasible decision on, a path holds NaN."""

    x: Any  # structured like `variables`, of shape `(paths, T, ...)`
    costs: np.ndarray  # each path's total, with the terminal cost
    converged: np.ndarray  # whether all of its solves were `OPTIMAL`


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
        options: For `solve`, which may run under `vmap`. `progress=True` shows a bar.

    Returns:
        A named tuple. `x` has the decisions, of shape `(paths, T, ...)`, `costs` each path's total, and
        `converged` whether all of its solves were `OPTIMAL`.

    Examples:
        >>> import numpy as np
        >>> import jaxph
        >>> from jaxph import sets, trees
        >>> def stage(order, stock, demand, t):
        ...     left = stock + order - demand
        ...     return jaxph.Stage((1 + t) * order, left, {"cover": jaxph.geq(left, 0)})
        >>> problem = jaxph.multistage(
        ...     stage,
        ...     variables=jaxph.Variable(domain=sets.NonNegative()),
        ...     initial_state=0.0,
        ...     **trees.from_outcomes([[1.0, 2.0, 3.0]])._asdict(),
        ... )
        >>> jaxph.simulate(problem, np.array([[0.5], [5.0]])).costs.round(3).tolist()
        [2.0, 8.0]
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

    nearest = nearest_nodes(problem, seen)
    windows = {node: window_below(problem, node, depth) for node in np.unique(nearest).tolist()}
    solves = collections.Counter(windows[node].tree for node in nearest[1:].ravel().tolist())

    with progress_bar(options.pop("progress", False), total=count * stages, unit="solve") as show:
        walk = _Walk(problem, count, options)
        for t in range(stages):
            xi = jax.tree.map(lambda leaf, t=t: leaf[:, t], seen)
            groups: dict[ScenarioTree, list[tuple[int, Window]]] = {}
            # All paths share the first solve.
            for path in np.flatnonzero(walk.alive)[: None if t else 1]:
                window = windows[nearest[t, path]]
                groups.setdefault(window.tree, []).append((path, window))
            done = count * t
            for tree, members in groups.items():
                size = walk.batch_size(members[0][1]) if t and solves[tree] > _FEW_SOLVES else 1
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
    return Simulation(problem._like_variables(walk.x), walk.costs, walk.converged)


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
        self._state = [np.broadcast_to(leaf, (count, *leaf.shape)) for leaf in problem._first_state]
        self._outcomes = outcomes(problem)
        shape = (count, problem.tree.num_stages)
        self.x = {k: np.full(shape + v.shape, np.nan, float_dtype()) for k, v in problem._variables.items()}
        self.costs = np.zeros(count, float_dtype())
        self.alive, self.converged = np.ones(count, bool), np.ones(count, bool)

    def batch_size(self, window: Window) -> int:
        """It depends on the window's shape alone, so that each shape compiles once."""
        numbers = len(window.nodes) * sum(decision[0, 0].size for decision in self.x.values())
        most = int(np.clip(_MOST_NUMBERS // max(numbers, 1), 1, _MOST_BATCHED))
        return -(-len(self.costs) // -(-len(self.costs) // most))

    def decide(self, t: int, xi: Any, members: list[tuple[int, Window]], size: int) -> None:
        """Solve for some paths, whose windows have one shape."""
        problem, (paths, windows) = self._problem, zip(*members, strict=True)
        batch = np.minimum(np.arange(size), len(paths) - 1)
        at, tree = np.array(paths)[batch], windows[0].tree
        later = np.stack([window.nodes[nodes_of(tree).paths[1:].T] for window in windows])[batch]
        state = self._law.layout.unflatten([leaf[at] for leaf in self._state])
        changes = {
            "initial_state": state,
            "first_outcome": jax.tree.map(lambda leaf: leaf[at], xi),
            "scenarios": jax.tree.map(lambda leaf: leaf[later], self._outcomes),
            "probabilities": np.stack([window.probabilities for window in windows])[batch],
            "_start": np.full(size, t, np.int32),
        }
        # A user's measure may need its numbers untraced, so only one that differs by window is batched.
        stated = {id(leaf) for leaf in jax.tree.leaves(problem.risk)}
        problem = problem._with(risk=windows[0].risk)
        if not stated.issuperset(map(id, jax.tree.leaves(problem.risk))):
            risks = jax.tree.map(lambda *leaves: np.stack(leaves)[batch], *(own.risk for own in windows))
            changes["risk"] = in_working_precision(risks)

        def one(changes: dict[str, Any]) -> Any:
            solution = solve(problem._with(**changes, tree=tree), **self._options)
            return solution._named(solution.x), solution.status

        with warnings.catch_warnings(action="ignore", category=SolveWarning):
            if size > 1:
                x, status = jax.device_get(jax.vmap(one)(changes))
            else:
                alone = one(jax.tree.map(lambda leaf: leaf[0], changes))
                x, status = jax.tree.map(lambda leaf: np.asarray(leaf)[None], alone)
        for k, path in enumerate(paths):
            affected = path if t else slice(None)
            self.converged[affected] &= status[k] == Status.OPTIMAL
            self.alive[affected] = going = status[k] in (Status.OPTIMAL, Status.ITERATION_LIMIT)
            for name, decision in x.items():
                self.x[name][affected, t] = decision[k, 0, 0] if going else np.nan

    def advance(self, t: int, xi: Any) -> None:
        """Pay for the decisions of stage `t`, and move the states on."""
        law, params = self._law, in_working_precision(self._problem._last_arguments)
        x = {name: decision[:, t] for name, decision in self.x.items()}
        stage = jax.vmap(lambda *args: law.stage(*args, jnp.int32(t), params)._replace(constraints=None))
        costs, self._state, _ = jax.device_get(stage(x, self._state, xi))
        if law.terminal and t == self._problem.tree.num_stages - 1:
            costs = costs + np.asarray(jax.vmap(lambda state: law.terminal(state, params))(self._state))
        self.costs = np.where(self.alive, self.costs + costs, np.nan)
