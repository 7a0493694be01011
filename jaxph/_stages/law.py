"""One trace of a stage function, and what it shows about the state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.struct import float_dtype, in_working_precision
from jaxph._model.affinity import culprit, curved_among
from jaxph._model.calls import checked_constraints, checked_scalar, invoke, with_params
from jaxph._statement.data import is_number_list
from jaxph._tracing.program import Traced
from jaxph._tracing.trace import record, trace


class Stage(NamedTuple):
    """What a stage function returns.

    Attributes:
        cost: This stage's, convex in the decision and the old state.
        state: The new state, affine in those.
        constraints: A dict of `leq`, `geq` and `eq`, or `None`.

    Examples:
        >>> import jaxph
        >>> def stage(release, stored, inflow, t):
        ...     left = stored + inflow - release
        ...     return jaxph.Stage(cost=-release, state=left, constraints={"water": jaxph.geq(left, 0)})
        >>> stage(3.0, 10.0, 1.0, 0).state
        8.0
    """

    cost: Any
    state: Any
    constraints: Mapping[str, Any] | None = None


class Law:
    """A problem's `stage` and `terminal`, traced, and how its state follows from its decisions.

    Here `x` is a dict by name, a state is the list of its leaves, and `params` is a tuple of one or none.
    A leaf of the state is `decided` if a decision ever bears on it, and `carried` if its old state does too.
    """

    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self.layout: Any = jax.tree.structure(problem.initial_state)
        x = {name: jax.ShapeDtypeStruct(v.shape, float_dtype()) for name, v in problem._variables.items()}
        given = in_working_precision((problem._first_state, problem.first_outcome, problem._last_arguments))
        state, xi, params = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), given)
        like = self.types = (x, state, xi, jax.ShapeDtypeStruct((), np.int32), params)
        self.stage: Callable[..., Stage] = record(self._stage, *like)
        self.terminal = problem.terminal and record(self._terminal, state, params)
        self.dynamics = trace(lambda *args: self.stage(*args).state, *like)

        program = self.dynamics.program
        decisions, old = program.arguments[:2]
        curved = curved_among(program.opened, program.reach([*decisions, *old]), program.types)
        paths = [path for path, _ in jax.tree.leaves_with_path(problem.initial_state)]
        for path, value in zip(paths, program.outputs, strict=True):
            if value in curved:
                raise ValueError(
                    f"the new state{jax.tree_util.keystr(path)} must be affine in x and the old state, "
                    f"but it uses {culprit(program, value, curved)}: make it a decision with a constraint"
                )

        def following(sources: Any) -> list[int]:
            reached = program.reach(sources)
            return [k for k, value in enumerate(program.outputs) if value in reached]

        self.decided: list[int] = []
        while self.decided != (found := following([*decisions, *(old[k] for k in self.decided)])):
            self.decided = found
        self.carried = following(old[k] for k in self.decided)
        #: The variables that the other decided leaves are worked out from.
        self.read = [name for k, name in enumerate(x) if {*following([decisions[k]])} - {*self.carried}]

    def _invoke(self, title: str, arguments: dict[str, Any], params: tuple[Any, ...]) -> Any:
        arguments["state"] = self.layout.unflatten(arguments["state"])
        return invoke(getattr(self._problem, title), title, with_params(arguments, params))

    def _stage(self, x: dict[str, Array], state: list[Array], xi: Any, t: Array, params: Any) -> Stage:
        decisions = self._problem._like_variables(x)
        result = self._invoke("stage", {"x": decisions, "state": state, "xi": xi, "t": t}, params)
        if not isinstance(result, Stage):
            raise ValueError(f"stage must return a jaxph.Stage(cost, state); got {type(result).__name__}")
        new = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), result.state, is_leaf=is_number_list)
        found, wanted = jax.tree.map(lambda leaf: str(leaf.shape), (new, self.layout.unflatten(state)))
        if found != wanted:
            raise ValueError(
                f"the new state must have the structure and shapes of initial_state, {wanted}; got {found}"
            )
        rows = checked_constraints({} if result.constraints is None else result.constraints)
        return Stage(checked_scalar(result.cost, "stage, as its cost,"), jax.tree.leaves(new), rows)

    def _terminal(self, state: list[Array], params: Any) -> Array:
        return checked_scalar(self._invoke("terminal", {"state": state}, params), "terminal")


def roll_out(dynamics: Traced, x: Any, first: list[Array], xi: Any, t: Array, params: Any) -> list[Array]:
    """The state before each stage of one path, and after the last. `x`, `xi` and `t` have a stage axis."""

    def advance(state: list[Array], now: Any) -> tuple[list[Array], list[Array]]:
        return (dynamics(now[0], state, *now[1:], params),) * 2

    later = lax.scan(advance, first, (x, xi, t))[1]
    return [jnp.concatenate([start[None], rest]) for start, rest in zip(first, later, strict=True)]
