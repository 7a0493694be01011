"""The method on a batch of problems on the host. The members step together, each by its own lengths."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxph._base.arrays import select, xp
from jaxph._base.batch import Batch, rows_of
from jaxph._interior.method import Method, Phase, State

_FEW = 1 / 8  # the share of a batch that is finished sooner one by one
_LATE = 1.5  # a member is left behind at this many times the steps that half of them needed
_REGULARISATION = np.array([1e-8, 1e-8])  # to start with, as a batch cannot leave QDLDL if rounding swamps it


def member(tree: Any, k: int) -> Any:
    """One member of each `Batch` in a pytree."""
    return jax.tree.map(lambda leaf: leaf.stacked[k] if type(leaf) is Batch else leaf, tree)


def run_batch(
    method: Method, alone: Callable[[int], Method], warm: bool, most: Batch
) -> tuple[State, dict[int, State]]:
    """The batch's last state, and that of each member which was finished `alone`.

    Those are the members that are slow, or that end with neither an answer nor a certificate.
    """
    state, count, limit = method.begin(method.guess() if warm else None), most.members, np.inf
    state = state._replace(memory=state.memory._replace(regularisation=_REGULARISATION))

    def flags(condition: Any) -> np.ndarray:
        return rows_of(condition, count)[:, 0]

    while np.mean(flags(going := (state.phase < Phase.ENDED) & (state.iterations < limit))) > _FEW:
        while flags(stepping := going & ~state.due & (state.iterations < xp.minimum(most, limit))).any():
            state = select(stepping, method.step(state), state)
            if limit == np.inf and np.mean(flags(state.due | (state.phase == Phase.ENDED))) >= 0.5:
                limit = _LATE * flags(state.iterations).max() + 5
        if not flags(state.due).any():
            break
        state = select(state.due, method.conclude(state), state)
    finished = {}
    for k in np.flatnonzero(~flags(method.is_settled(state)) & (most.stacked > 0)).tolist():
        single, last = alone(k), member(state, k)
        finished[k] = single.run(single.begin() if last.phase == Phase.ENDED else last, most.stacked[k])
    return state, finished
