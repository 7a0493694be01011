"""A form's numbers as a program of one scenario's data, and their values in all scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, xp
from jaxph._base.struct import float_dtype, is_traced
from jaxph._base.tree import two_stage_tree
from jaxph._form.levels import levels_of
from jaxph._lowering.interpreter import Interpreter
from jaxph._lowering.kinds import kinds_in
from jaxph._model.affine import RANDOM
from jaxph._tracing.evaluation import is_key, widened
from jaxph._tracing.program import Traced

_DENSE = 16  # an intermediate this many times a scenario's data and results is a dense matrix
_BATCH = 2**22  # numbers of one intermediate that are held at once


class Inputs(NamedTuple):
    """The leaves of the scenarios, and the `params` and constants that all scenarios share."""

    scenarios: list[AnyArray]
    shared: list[AnyArray]


class NumbersProgram:
    """The vectors that `function((), xi, shared)` gives, one after another.

    Attributes:
        kinds: Of each entry, if the leaves of `xi` and of `shared` have the `given` kinds.
    """

    def __init__(self, function: Traced, given: Sequence[np.ndarray | int]) -> None:
        program = function.program
        inputs = dict(zip(program.arguments[1] + program.arguments[2], given, strict=True))
        found = kinds_in(program, inputs, dict(zip(program.constants, function.constants, strict=True)))
        self.kinds = np.concatenate([np.zeros(0, np.int8), *(found[value] for value in program.outputs)])
        random = [value for value in program.outputs if (found[value] == RANDOM).any()]
        self._all, self._random = function, function._with(program=program.select(random))
        self._entries = [np.flatnonzero(found[value] == RANDOM) for value in random]
        self._places = np.cumsum(self.kinds == RANDOM) - 1

    def random_index(self, entries: np.ndarray) -> np.ndarray:
        """Where these random entries lie in the second result of `read`."""
        return self._places[entries]

    def read(self, inputs: Inputs) -> tuple[AnyArray, AnyArray]:
        """All entries in the first scenario, and a row for each random one with a column for each scenario.

        NumPy's arrays give NumPy's, and nothing is compiled.
        """
        (scenarios, shared), program = inputs, self._random.program
        count = len(scenarios[0])
        first = xp.concatenate(_evaluate(self._all, [leaf[:1] for leaf in scenarios], shared), axis=1)[0]
        if not self._entries:
            return first, np.zeros((0, count), float_dtype())
        largest = max(program.types[value].size for value in program.reach(program.arguments[1]))
        batch = max(2, _BATCH // largest)

        def random(part: list[AnyArray]) -> AnyArray:
            results = zip(_evaluate(self._random, part, shared), self._entries, strict=True)
            return xp.concatenate([array.T[at] for array, at in results])

        if not in_jax(scenarios, shared):
            parts = ([leaf[start : start + batch] for leaf in scenarios] for start in range(0, count, batch))
            return first, np.concatenate(list(map(random, parts)), axis=1)
        if largest <= _DENSE * (sum(map(len, self._entries)) + sum(leaf[0].size for leaf in scenarios)):
            return first, random(scenarios)
        return first, lax.map(
            lambda xi: random([leaf[None] for leaf in xi])[:, 0], scenarios, batch_size=batch
        ).T


def is_concrete(leaf: AnyArray) -> bool:
    """Whether this process can read its numbers."""
    return not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)


def to_numpy(leaf: AnyArray) -> np.ndarray:
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _evaluate(function: Traced, scenarios: list[AnyArray], shared: list[AnyArray]) -> list[AnyArray]:
    """The results with a first axis of scenarios."""
    if in_jax(scenarios, shared):
        return jax.vmap(lambda xi: function((), xi, shared))(scenarios)
    data: Any = list(map(widened, scenarios)), [widened(leaf)[None] for leaf in shared]
    with np.errstate(all="ignore"):
        results = Interpreter(levels_of(two_stage_tree(1)))(function, (), *data)
        count = len(scenarios[0])
        return [np.broadcast_to(r.astype(float_dtype(), copy=False), (count, r.shape[1])) for r in results]
