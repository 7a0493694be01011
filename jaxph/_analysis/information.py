"""What knowing the future, and what modelling it, are worth."""

from __future__ import annotations

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._analysis.evaluate import evaluate
from jaxph._base.aliases import AnyArray
from jaxph._base.tree import ScenarioTree, with_leaves
from jaxph._run.solve import solve
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Solution
from jaxph._statement.status import SolveWarning, Status
from jaxph.risk import Expectation


def evpi(problem: Problem, **options: Any) -> Array:
    """The expected value of perfect information: the gain if all decisions could wait for the scenario.

    It is infinite if that gain is unbounded, and NaN if a solve fails.

    Args:
        problem: Any problem.
        options: For `solve`.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> round(float(jaxph.evpi(examples.farmer())))
        7016
    """
    here_and_now = solve(problem, **options)
    problem = problem._unrolled()
    tree = with_leaves(problem.tree)
    late = {name: v._with(stage=tree.num_stages - 1) for name, v in problem._variables.items()}
    informed = problem._with(variables=problem._like_variables(late), tree=tree)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*status UNBOUNDED", SolveWarning)
        wait_and_see = solve(informed, **options)
    endless = here_and_now.converged & (wait_and_see.status == Status.UNBOUNDED)
    return _advantage(problem, wait_and_see, here_and_now, endless)


def vss(problem: Problem, **options: Any) -> Array:
    """The value of the stochastic solution: the loss from taking the first stage of the mean scenario.

    It is infinite if that first stage is infeasible, and NaN if a solve fails.

    Args:
        problem: Any problem.
        options: For `solve`.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> round(float(jaxph.vss(examples.farmer())), -1)
        1150.0
    """
    probabilities = jnp.asarray(problem.probabilities, float)

    def mean(leaf: Any) -> Array:
        weights = (probabilities / probabilities.sum()).reshape(-1, *[1] * (leaf.ndim - 1))
        return jnp.sum(weights * jnp.where(weights > 0, leaf, 0), axis=0, keepdims=True)

    average = problem._with(
        scenarios=jax.tree.map(mean, problem.scenarios),
        probabilities=np.ones(1),
        tree=ScenarioTree(np.zeros((1, problem.tree.num_stages), int)),
        risk=Expectation(),
        risk_constraints={
            name: limit._with(measure=limit.measure._restricted(np.zeros(1, int), problem.num_scenarios))
            for name, limit in problem.risk_constraints.items()
        },
    )
    stochastic, planned = solve(problem, **options), solve(average, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*status INFEASIBLE", SolveWarning)
        naive = evaluate(problem, planned.x, **options)
    loss = _advantage(problem, stochastic, naive, stochastic.converged & (naive.status == Status.INFEASIBLE))
    return jnp.where(planned.converged, loss, jnp.nan)


def _advantage(problem: Problem, better: Solution, worse: Solution, infinite: AnyArray) -> Array:
    difference = (better.value - worse.value) * (1 if problem.maximize else -1)
    known = jnp.where(better.converged & worse.converged, jnp.maximum(difference, 0), jnp.nan)
    return jnp.where(infinite, jnp.inf, known)
