"""Run a staged problem's policy along paths that need not be in its tree."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._analysis.allowances import allowances_of, losses_of
from jaxph._analysis.remaining import Plan, Present, can_join, remaining_problem
from jaxph._base.axes import Axes
from jaxph._base.features import divisors, features_of
from jaxph._base.struct import as_count, float_dtype, in_working_precision, is_traced
from jaxph._run.jointly import most_joined, solve_jointly, within_tolerance
from jaxph._run.monitor import progress_bar
from jaxph._run.solve import solve
from jaxph._stages.law import Law
from jaxph._stages.problem import Staged, check_paths
from jaxph._stages.windows import nearest_nodes, window_below
from jaxph._statement.data import as_scenarios
from jaxph._statement.labels import Labels, frame_of
from jaxph._statement.problem import Problem, context_of
from jaxph._statement.status import SolveWarning, Status
from jaxph._tracing.compile import default_promotion

_MOST_NUMBERS = 150_000  # in the decisions of one batch of solves
_PARTS = 8  # into which a batch that fails is split


class _Paths(NamedTuple):
    x: Any
    costs: np.ndarray
    converged: np.ndarray


class Simulation(_Paths):
    """What `simulate` gives. It unpacks as `x, costs, converged`."""

    losses: dict[str, np.ndarray]
    _stage_costs: np.ndarray
    _labels: Labels
    _maximize: bool

    def to_frame(self) -> Any:
        """A pandas frame with a row per path and stage: its cost, and each entry of its decisions."""
        (count, stages), index = self._stage_costs.shape, self._labels.scenarios
        leading = {
            "path": (np.arange(count) if index is None else index.to_flat_index()).repeat(stages),
            "stage": np.tile(np.arange(stages), count),
            "reward" if self._maximize else "cost": self._stage_costs.ravel(),
        }
        x = self.x if isinstance(self.x, dict) else {"x": self.x}
        rows = {name: part.reshape(count * stages, *part.shape[2:]) for name, part in x.items()}
        return frame_of(leading, self._labels.table(rows, staged=True))


@default_promotion()
def simulate(
    problem: Problem, paths: Any, *, lookahead: int | None = None, scale: Any = None, **options: Any
) -> Simulation:
    """Run the policy of a `multistage` problem on new paths.

    At each stage of each path the problem is solved again, from the state reached and the outcome seen, on
    the tree below the node whose history is nearest to the path's. No decision sees the path's future.

    Under a risk constraint the whole tree is solved first. Each later solve then keeps the risk below its
    node within what that plan allows there, or as near to it as it can. docs/multistage.md has the rule.

    Args:
        problem: From `multistage`.
        paths: Shaped like its `scenarios`, with any number of paths.
        lookahead: How many stages after the present one each solve covers; all if omitted. `terminal`
            applies to the state after the last of them.
        scale: What each feature of an outcome is divided by to find the nearest node, as in
            `trees.from_paths`. `"spread"` is its standard deviation in the tree.
        options: For `solve`. `progress=True` shows a bar.

    Returns:
        A named tuple. `x` has the decisions, of shape `(paths, T, ...)`, `costs` each path's total, and
        `converged` whether all of its solves were `OPTIMAL`. It also has `losses`, with each path's loss
        under each risk constraint, and `to_frame()`. A path holds NaN from its first stage that has no
        feasible decision.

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
    if is_traced((problem, paths)):
        raise ValueError("simulate needs the host, so it cannot be used under jit, vmap or grad")
    for name in options.keys() & {"warm_start", "history", "callback", "time_limit", "checkpoint"}:
        raise ValueError(f"simulate solves in batches, and so cannot take {name}")
    stages = problem.tree.num_stages
    depth = stages if lookahead is None else as_count(lookahead, "lookahead", 0)
    problem._axes.columns().joined(Axes.of(paths=paths).columns())
    paths, count, labels = as_scenarios(paths, "paths")
    seen = _seen(problem, paths, count)
    units = divisors(problem.scenarios, np.asarray(problem.probabilities), scale, "scenarios", stacklevel=4)
    nearest = nearest_nodes(problem, seen, np.pad(units, ((1, 0), (0, 0)), constant_values=1))

    inspect.signature(solve).bind(problem, **options)  # a batch does not pass them to `solve` itself

    with progress_bar(options.pop("progress", False), total=count * stages, unit="solve") as show:
        walk = _Walk(problem, seen, nearest, depth, options)
        for t in range(stages):
            for done in walk.decide(t):
                show(count * t + done)
            walk.advance(t)
            show(count * (t + 1))
    if failed := np.flatnonzero(~walk.converged).tolist():
        warnings.warn(
            f"{len(failed)} of {count} paths have a solve that was not OPTIMAL, such as path {failed[0]}, "
            f"and {np.sum(~walk.alive)} of them could not go on. `converged` marks them.",
            SolveWarning,
            stacklevel=3,
        )
    found = Simulation(problem._like_variables(walk.x), walk.costs.sum(1), walk.converged)
    losses = losses_of(problem, found.x, paths)
    found.losses = {name: np.where(walk.alive, own.reshape(count), np.nan) for name, own in losses.items()}
    found._stage_costs, found._maximize = walk.costs, problem.maximize
    found._labels = replace(context_of(problem).labels, scenarios=labels.scenarios)
    return found


def _seen(problem: Staged, paths: Any, count: int) -> Any:
    """What each path sees at each stage, the first too."""
    check_paths(paths, problem.tree.num_stages, "paths")
    found, wanted = jax.tree.map(lambda leaf: str(leaf.shape[1:]), (paths, problem.scenarios))
    if found != wanted:
        raise ValueError(f"paths must be shaped like scenarios, with {wanted} for each path; got {found}")

    def joined(first: Any, leaf: Any) -> np.ndarray:
        if not np.array_equal(np.asarray(leaf).astype(first.dtype), leaf) and first.dtype.kind != "f":
            raise ValueError("paths must hold whole numbers where scenarios do")
        start = np.broadcast_to(first, (count, 1, *first.shape))
        return np.concatenate([start, leaf], axis=1).astype(first.dtype)

    return jax.tree.map(joined, in_working_precision(problem.first_outcome), paths)


class _Walk:
    """All paths, up to some stage."""

    def __init__(
        self, problem: Staged, seen: Any, nearest: np.ndarray, depth: int, options: dict[str, Any]
    ) -> None:
        self._problem, self._seen, self._nearest, self._options = problem, seen, nearest, options
        self._windows = {node: window_below(problem, node, depth) for node in np.unique(nearest).tolist()}
        self._law, (stages, count) = Law(problem), nearest.shape
        self._state = [np.broadcast_to(leaf, (count, *leaf.shape)) for leaf in problem._first_state]
        self._joins = can_join(problem.risk)
        self._plan = Plan({}, {}, np.zeros(0))
        shape = (count, stages)
        self.x = {k: np.full(shape + v.shape, np.nan, float_dtype()) for k, v in problem._variables.items()}
        self.costs = np.zeros(shape, float_dtype())
        self.alive, self.converged = np.ones(count, bool), np.ones(count, bool)

    def decide(self, t: int) -> Iterator[int]:
        """Yields how many solves are done. Paths with one history share theirs."""
        if t == 0 and self._solve_whole_tree():
            return
        histories = features_of(self._seen)[:, : t + 1].reshape(len(self.alive), -1)
        _, first, same = np.unique(histories, axis=0, return_index=True, return_inverse=True)
        paths = first[self.alive[first]]
        width = sum(decision[0, 0].size for decision in self.x.values())
        numbers = width * sum(len(self._windows[node].scenarios) for node in self._nearest[t, paths])
        most = most_joined(self._problem, self._options.get("tol"))
        parts = math.ceil(max(numbers / _MOST_NUMBERS, len(paths) / most))
        waiting, done = _split(paths, parts), 0
        while waiting:
            left = self._solve(t, batch := waiting.pop())
            waiting += _split(left, 1 if len(left) < len(batch) else _PARTS if self._joins else len(batch))
            yield (done := done + len(batch) - len(left))
        for own in (self.alive, self.converged, *self.x.values()):
            own[:] = own[first[same.ravel()]]

    def _solve_whole_tree(self) -> bool:
        """If the first window covers it, or there are risk constraints. Gives whether stage 0 is decided."""
        problem, is_first_window = self._problem, self._windows[0].stages.stop == len(self._nearest)
        if not (is_first_window or problem.risk_constraints):
            return False
        solution = solve(problem, **self._options)
        x = jax.device_get(solution._named(solution.x))
        if self._record(slice(None), solution.status) and problem.risk_constraints:
            self._plan = Plan(x, allowances_of(problem, solution), np.asarray(solution.risk_weights))
        for name, decisions in x.items():
            self.x[name][self.alive, 0] = decisions[0, 0]
        return is_first_window

    def _solve(self, t: int, paths: np.ndarray) -> np.ndarray:
        """Solve stage `t` for these paths together. Gives those that must be solved again."""
        if len(paths) > 1 and not self._joins:
            return paths
        state = self._law.layout.unflatten([leaf[paths] for leaf in self._state])
        seen, decided = jax.tree.map(lambda leaf: leaf[paths, : t + 1], (self._seen, self.x))
        now = Present(t, state, seen, decided, [self._windows[node] for node in self._nearest[t, paths]])
        problem, places = remaining_problem(self._problem, now, self._plan)
        solution = solve_jointly(problem, len(paths), self._options) if self._joins else None
        self._joins = solution is not None
        if solution is None or solution.status not in (Status.OPTIMAL, Status.INTERRUPTED):
            if len(paths) > 1:
                return paths
            with warnings.catch_warnings(action="ignore", category=SolveWarning):
                solution = solve(problem, **self._options)
        going = self._record(paths, solution.status)
        for name, decisions in self.x.items():
            decisions[paths, t] = np.asarray(solution.x[name])[places, 1] if going else np.nan
        return paths[~within_tolerance(solution, places, self._options.get("tol")) & (len(paths) > 1)]

    def _record(self, paths: Any, status: Status) -> bool:
        """Gives whether the paths can go on."""
        if status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        self.converged[paths] &= status == Status.OPTIMAL
        self.alive[paths] = going = status in (Status.OPTIMAL, Status.ITERATION_LIMIT)
        return going

    def advance(self, t: int) -> None:
        """Pay for the decisions of stage `t`, and move the states on."""
        law, params = self._law, in_working_precision(self._problem._last_arguments)
        x, xi = jax.tree.map(lambda leaf: leaf[:, t], (self.x, self._seen))
        stage = jax.vmap(lambda *args: law.stage(*args, jnp.int32(t), params)._replace(constraints=None))
        costs, self._state, _ = jax.device_get(stage(x, self._state, xi))
        if law.terminal and t == self._problem.tree.num_stages - 1:
            costs = costs + np.asarray(jax.vmap(lambda state: law.terminal(state, params))(self._state))
        self.costs[:, t] = np.where(self.alive, costs, np.nan)


def _split(paths: np.ndarray, parts: int) -> list[np.ndarray]:
    return [part for part in np.array_split(paths, max(parts, 1)) if len(part)]
