"""Whether the kinks through which the data pass leave each function convex in them.

Each such kink is taken for an unknown convex function. So the answer depends only on the coefficients of
the kinks, and not on the data, the bounds, or whether a kink's argument still holds a decision.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxph._aggregation.relaxation import random_kinks
from jaxph._base import limits
from jaxph._base.tree import two_stage_tree
from jaxph._form.form import NotCoveredError, TooLargeError
from jaxph._form.levels import levels_of
from jaxph._lowering.affine import Affine
from jaxph._lowering.epigraphs import Epigraphs
from jaxph._lowering.interpreter import Interpreter, for_lowering
from jaxph._lowering.operations import Operations
from jaxph._lowering.traced import TracedProblem
from jaxph._tracing.evaluation import widened
from jaxph._tracing.program import Op, Traced

#: The signs that a kink may have in the argument of each other kink.
_SIGNS = {"max": (1,), "reduce_max": (1,), "min": (-1,), "reduce_min": (-1,), "abs": (1, -1)}


def are_kinks_convex(problem: TracedProblem) -> bool:
    """Whether costs, losses and inequalities only rise with convex kinks, and equalities hold none."""
    # Two scenarios, or the interpreter would take operands with equal values for one.
    x = [np.ones((2, *shape)) for _, shape in problem.variables]
    data = [widened(leaf[:2]) for leaf in problem.data["scenarios"]]
    for function in (*problem.functions.values(), *problem.losses.values()):
        if not (kinks := random_kinks(for_lowering(function).program)):
            continue
        run = _Curvature(kinks)
        try:
            with np.errstate(all="ignore"):
                found = run(function, x, data, problem._params)
        except (NotCoveredError, TooLargeError):
            return False
        rows = found.values() if isinstance(found, dict) else ()
        uses = [(row.residual, (1, -1) if row.equality else (1,)) for row in rows] or [(found, (1,))]
        if run.form.blocks or not all(_has_signs(*use) for use in (*uses, *run.arguments)):
            return False
    return True


def _has_signs(value: Any, signs: tuple[int, ...]) -> bool:
    return not isinstance(value, Affine) or all(np.all(sign * value.values >= 0) for sign in signs)


class _Unshortened(Epigraphs):
    def shortened(self, expression: Affine) -> Affine:
        return expression


class _Curvature(Interpreter):
    """Gives values as affine in one column for each entry of the `kinks`, which stands for a convex function.

    Attributes:
        arguments: The kinks' arguments, each with the signs that its coefficients must have.
    """

    def __init__(self, kinks: set[int]) -> None:
        levels = levels_of(two_stage_tree(2))
        self.form = _Unshortened(levels, limits.FACTOR_NUMBERS.value)
        super().__init__(levels, Operations(self.form))
        self.arguments: list[tuple[Any, tuple[int, ...]]] = []
        self._kinks, self._depth = kinks, 0

    def __call__(self, function: Traced, *args: Any, **_: Any) -> Any:
        self._depth += 1  # a program inside this one numbers its values anew
        found = super().__call__(function, *args)
        self._depth -= 1
        return found

    def _apply(self, op: Op, args: list[Any]) -> list[Any]:
        if self._depth > 1 or op.outputs[0] not in self._kinks:
            return super()._apply(op, args)
        self.arguments += [(arg, _SIGNS[op.name]) for arg in args]
        return [self.form.columns(self._types[op.outputs[0]].shape, 0, 0.0) * float(_SIGNS[op.name][0])]
