"""`multistage`, and the kind of problem that it gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base import limits
from jaxph._base.aliases import AnyArray
from jaxph._base.axes import Axes
from jaxph._base.nodes import nodes_of
from jaxph._base.struct import epsilon, in_working_precision, is_float, is_traced, without_derivatives
from jaxph._base.tree import SAMPLING_ADVICE, ScenarioTree
from jaxph._stages.law import Law
from jaxph._stages.unrolled import unroll, walk
from jaxph._statement.data import as_array, as_numbers_only, expect, is_number_list
from jaxph._statement.problem import EXPECTATION, Problem, Variable
from jaxph._statement.solution import EVERY_STAGE
from jaxph.risk import Measure

_ROUNDINGS = 16  # by which a node's outcomes may differ


def multistage(
    stage: Callable[..., Any],
    *,
    variables: Variable | Mapping[str, Variable],
    initial_state: Any,
    scenarios: Any,
    tree: ScenarioTree,
    probabilities: Any = None,
    first_outcome: Any = None,
    terminal: Callable[..., Any] | None = None,
    risk: Measure = EXPECTATION,
    params: Any = None,
    maximize: bool = False,
) -> Problem:
    """A problem stated one stage at a time. Its solution's `x`, `w` and `duals` have the shape `(S, T, ...)`.

    Args:
        stage: `stage(x, state, xi, t)` gives a `Stage`. `t` is a traced integer from 0 to `T - 1`.
        variables: One stage's `Variable`, or a dict of them. A domain is a set, or a function of `(xi, t)`.
        initial_state: A pytree of arrays.
        scenarios: Arrays of shape `(S, T - 1, ...)`, of which `[:, t - 1]` is `xi` at stage `t`.
        tree: With `T` stages.
        probabilities: One per scenario; equal if omitted.
        first_outcome: `xi` at stage 0; zeros if omitted.
        terminal: `terminal(state)` is a convex cost of the last state.
        risk: A measure of the sum of a scenario's costs.
        params: A pytree that all of these functions get as a last argument.
        maximize: The costs are concave rewards.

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
        >>> np.asarray(jaxph.solve(problem).x).round(3).tolist()
        [[2.0, 0.0], [2.0, 0.0], [2.0, 1.0]]
    """
    return Staged(**locals())


class Staged(Problem):
    """Its `cost` and `constraints`, and the losses of risk constraints, take `x` with a stage axis."""

    stage: Callable[..., Any]
    terminal: Callable[..., Any] | None
    initial_state: Any
    first_outcome: Any

    def __init__(
        self, *, stage: Any, terminal: Any, initial_state: Any, first_outcome: Any, **rest: Any
    ) -> None:
        expect(callable(stage), "stage", "a function of (x, state, xi, t)", stage)
        expect(terminal is None or callable(terminal), "terminal", "a function of the state", terminal)
        super().__init__(cost=stage, **rest)
        attributes = vars(self)
        del attributes["cost"], attributes["constraints"]
        for name, variable in self._variables.items():
            if variable.stage:
                raise ValueError(f"variable {name!r} is decided at every stage, so it must be given no stage")
        check_paths(self.scenarios, self.tree.num_stages, "scenarios")
        _check_nodes(self.scenarios, self.tree)
        size = nodes_of(self.tree).count * sum(int(np.prod(v.shape)) for v in self._variables.values())
        limits.DECISIONS.check(size, "the nodes of the tree have", SAMPLING_ADVICE)

        attributes["_axes"] = self._axes.joined(
            Axes.of(initial_state=initial_state, first_outcome=first_outcome)
        )
        self._all_axes()
        state = jax.tree.map(
            lambda leaf: _floats(leaf, "initial_state"), initial_state, is_leaf=is_number_list
        )
        attributes.update(stage=stage, terminal=terminal, initial_state=state)
        attributes["first_outcome"] = _first_outcome(first_outcome, self.scenarios)
        Law(self)

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments of `multistage` changed, or with `risk_constraints`."""
        return self._replaced(Staged, changes)

    def cost(self, x: Any, xi: Any, *params: Any) -> Any:  # type: ignore[override]
        return walk(self, self._by_name(x), xi, params)[0]

    def constraints(self, x: Any, xi: Any, *params: Any) -> Any:  # type: ignore[override]
        rows = walk(self, self._by_name(x), xi, params)[1]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *rows)

    def __repr__(self) -> str:
        return super().__repr__().replace(" at stage 0", " at every stage")

    @property
    def _first_state(self) -> list[AnyArray]:
        return jax.tree.leaves(in_working_precision(self.initial_state))

    @property
    def _last_arguments(self) -> tuple[Any, ...]:
        return () if self.params is None else (as_numbers_only(self.params),)

    @property
    def _stages(self) -> tuple[tuple[str, int], ...]:
        return tuple((name, EVERY_STAGE) for name in self._variables)

    def _unrolled(self) -> Problem:
        return unroll(self)


def check_paths(paths: Any, stages: int, name: str) -> None:
    for place, leaf in jax.tree.leaves_with_path(paths):
        if leaf.shape[1:2] != (stages - 1,):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(place)} must have shape (paths, {stages - 1}, ...), with an "
                f"outcome for each of the tree's {stages} stages but the first; got {leaf.shape}"
            )


def _check_nodes(scenarios: Any, tree: ScenarioTree) -> None:
    nodes = nodes_of(tree)
    for place, leaf in jax.tree.leaves_with_path(without_derivatives(scenarios)):
        for stage in () if is_traced(leaf) else range(1, tree.num_stages):
            outcomes, firsts = np.asarray(leaf)[:, stage - 1], nodes.firsts[nodes.paths[stage]]
            apart = ~np.isclose(outcomes, outcomes[firsts], _ROUNDINGS * epsilon(), 0)
            if apart.any():
                s = int(np.argwhere(apart)[0, 0])
                raise ValueError(
                    f"scenarios{jax.tree_util.keystr(place)} must hold one outcome per node, but scenarios "
                    f"{firsts[s]} and {s} share node {tree.nodes[s, stage]} at stage {stage} and differ "
                    f"at [:, {stage - 1}], which is what that stage sees"
                )


def _floats(leaf: Any, name: str) -> Any:
    leaf = as_array(leaf, name)
    return leaf if is_float(leaf) else in_working_precision(1.0 * leaf)


def _first_outcome(given: Any, scenarios: Any) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(scenarios)
    zeros = [np.zeros((), leaf.dtype) for leaf in leaves]
    try:
        parts = zeros if given is None else structure.flatten_up_to(given)
    except ValueError:
        raise ValueError(f"first_outcome must be structured like scenarios, as {structure}") from None

    def fitted(part: Any, leaf: Any) -> Any:
        part, shape = as_array(part, "first_outcome"), leaf.shape[2:]
        if part.shape not in ((), shape):
            raise ValueError(f"first_outcome must have the shape {shape} of one outcome; got {part.shape}")
        part = (jnp if is_traced(part) else np).broadcast_to(part, shape)
        exact = not is_float(part) if is_traced(part) else np.array_equal(part, part.astype(leaf.dtype))
        return in_working_precision(part.astype(leaf.dtype if exact else float))

    return structure.unflatten([fitted(*pair) for pair in zip(parts, leaves, strict=True)])
