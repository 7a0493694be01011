"""Which method the default solver takes. docs/method.md gives the rule in words."""

from __future__ import annotations

import math

import jax
import numpy as np

from jaxph._form.levels import levels_of
from jaxph._lowering.traced import TracedProblem
from jaxph._run.posing import Posed
from jaxph._stages.problem import Staged
from jaxph._statement.problem import Problem
from jaxph._statement.solution import EVERY_STAGE

# Progressive hedging compiles for 4 to 10 seconds. From these counts of numbers on, interior-point steps on a
# problem of one stage or of two take longer than that and the iterations together.
_MANY_DATA, _MANY_DECISIONS = 1_500_000, 600_000
_STEPS = 50  # of a typical interior-point solve
_FEW = 600  # unknowns
_DEEP, _DEEP_ON_HOST = 4, 16  # stages
_LONG = 30.0  # seconds, beyond which progressive hedging goes first wherever it does well


def suits_hedging(problem: Problem) -> bool:
    """Whether prices cross only one stage, and the measure's own step is a proximal one.

    Elsewhere progressive hedging needs thousands of iterations on a large problem.
    """
    shallow = levels_of(problem.tree).last <= 1 and not isinstance(problem, Staged)
    return shallow and (not _recourse(problem) or (problem.risk._proximal and not problem.risk_constraints))


def _recourse(problem: Problem) -> int:
    return sum(math.prod(variable.shape) for variable in problem._variables.values() if variable.stage)


def is_large(problem: Problem) -> bool:
    """From the sizes alone, so that a large problem is not lowered in vain."""
    data = sum(np.size(leaf) for leaf in jax.tree.leaves(problem.scenarios))
    decisions = problem.num_scenarios * _recourse(problem)
    return suits_hedging(problem) and (
        data > _MANY_DATA or (decisions > 0 and data + decisions > _MANY_DECISIONS)
    )


def is_long(posed: Posed) -> bool:
    """Whether interior-point steps would take so long that progressive hedging, where it suits, is faster."""
    return _STEPS * posed.structure.seconds > _LONG


def compiles_long(problem: TracedProblem) -> bool:
    """Whether a traced interior-point solve makes a large program.

    Its lowering unrolls each stage and each loop, and so do its steps unless they run on the host.
    """
    looped = any(op.name == "loop" for function in problem.functions.values() for op in function.program.ops)
    return looped or problem.tree.num_stages > (_DEEP_ON_HOST if jax.default_backend() == "cpu" else _DEEP)


def is_small(problem: Problem) -> bool:
    """Whether its matrices may as well be dense, so that zeros and repeats in the data need not be known."""
    levels = levels_of(problem.tree)
    nodes = levels.counts[levels.of_stage[: problem.tree.num_stages]]
    sizes = [(stage, math.prod(problem._variables[name].shape)) for name, stage in problem._stages]
    return (
        sum(size * (nodes.sum() if stage == EVERY_STAGE else nodes[stage]) for stage, size in sizes) <= _FEW
    )
