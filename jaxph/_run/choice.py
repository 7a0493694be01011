"""Which method the default solver takes first. docs/method.md has it in words."""

from __future__ import annotations

import math

import jax
import numpy as np

from jaxph._form.levels import levels_of
from jaxph._lowering.traced import TracedProblem
from jaxph._stages.problem import Staged
from jaxph._statement.problem import Problem

_STEPS = 50  # of a typical interior-point solve
_HEDGING = 30.0  # seconds that progressive hedging takes where it does well, compilation included
# The least seconds of a step: per number of a single stage's data, and per number or decision of two stages.
_PER_NUMBER, _PER_DECISION = 4e-7, 1e-6
_DEEP, _DEEP_ON_HOST = 4, 16  # stages


def longest_step(problem: Problem) -> float:
    """The seconds of an interior-point step, beyond which progressive hedging is expected to answer first.

    It does well if prices cross only one stage, and the measure's own step is a proximal one. Elsewhere it
    needs thousands of iterations on a large problem.
    """
    shallow = levels_of(problem.tree).last <= 1 and not isinstance(problem, Staged)
    suits = shallow and (not _recourse(problem) or (problem.risk._proximal and not problem.risk_constraints))
    return _HEDGING / _STEPS if suits else math.inf


def shortest_step(problem: Problem) -> float:
    """The least seconds of such a step, from sizes alone: a large problem is then not lowered in vain."""
    data = sum(np.size(leaf) for leaf in jax.tree.leaves(problem.scenarios))
    decisions = problem.num_scenarios * _recourse(problem)
    return _PER_DECISION * (data + decisions) if decisions else _PER_NUMBER * data


def compiles_long(problem: TracedProblem) -> bool:
    """Whether a traced interior-point solve makes a large program.

    Its lowering unrolls each stage and each loop, and so do its steps unless they run on the host.
    """
    looped = any(op.name == "loop" for function in problem.functions.values() for op in function.program.ops)
    return looped or problem.tree.num_stages > (_DEEP_ON_HOST if jax.default_backend() == "cpu" else _DEEP)


def _recourse(problem: Problem) -> int:
    return sum(math.prod(variable.shape) for variable in problem._variables.values() if variable.stage)
