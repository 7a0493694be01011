"""Which method the default solver takes, and whether it merges scenarios. docs/method.md has it in words."""

from __future__ import annotations

import math

import jax
import numpy as np

from jaxph._aggregation.averaging import for_averaging, has_random_kinks, merged, on_host
from jaxph._aggregation.rounds import count_unknowns, expected_groups, has_mean
from jaxph._form.levels import levels_of
from jaxph._lowering.traced import TracedProblem
from jaxph._run.posing import Posed, lowered_form
from jaxph._stages.problem import Staged
from jaxph._statement.problem import Problem
from jaxph._statement.solution import EVERY_STAGE

# Progressive hedging compiles for 4 to 10 seconds. From these counts of numbers on, interior-point steps on a
# problem of one stage or of two take longer than that and the iterations together.
_MANY_DATA, _MANY_DECISIONS = 1_500_000, 600_000
_LEAST_SCENARIOS, _LEAST_SAVING = 4000, 20  # and scenarios per group: with fewer, one solve of all is sooner
_MOST_UNKNOWNS, _MOST_RECOURSE = 200, 40  # beyond these, scenarios are seldom alike
_STEPS = 50  # of a typical interior-point solve
_FEW = 600  # unknowns
_DEEP, _DEEP_ON_HOST = 4, 16  # stages
_LONG = 30.0  # seconds, beyond which progressive hedging goes first wherever it does well


def for_aggregation(problem: TracedProblem) -> TracedProblem | None:
    """The problem with data that may be averaged, if merging its scenarios is valid and likely to pay."""
    count, recourse = len(problem.probabilities), count_unknowns(problem, True)
    if count < _LEAST_SCENARIOS or problem.staged or count_unknowns(problem, False) > _MOST_UNKNOWNS:
        return None
    if recourse > _MOST_RECOURSE or (recourse and problem.tree._index[1].max() + 1 < count):
        return None
    if any(stage > 1 for (_, stage), _ in problem.variables):
        return None
    problem = on_host(problem)
    if any(m._tails is None for m in (problem.risk, *(limit.measure for limit in problem.limits.values()))):
        return None
    if recourse and not has_mean(problem.risk):  # outside the tail no basis is optimal, to be shared
        return None
    found = for_averaging(problem) if count >= _LEAST_SAVING * expected_groups(problem) else None
    if found is None or not has_random_kinks(found):
        return found
    few = merged(found, np.arange(count) % 2, np.full(count, 2 / count))
    lowered = lowered_form(few, bounds_as_rows=True)
    functions = (part.function for part in (lowered.cost, *lowered.losses.values()))
    return None if lowered.builder.has_rewarded_kink(*functions) else found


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
