"""How far from optimal a candidate may be, for the distribution behind the sample."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._analysis.evaluate import evaluate
from jaxph._base.struct import as_count, as_scalar, in_working_precision, require
from jaxph._run.solve import solve
from jaxph._statement.data import expect
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Solution
from jaxph.risk import Expectation, Measure, RegretMeasure, WorstCase
from jaxph.risk._outcomes import Outcomes


class GapInterval(NamedTuple):
    """The candidate's optimality gap lies in `[0, upper]`, with at least about the confidence asked.

    Attributes:
        estimate: The mean of `gaps`.
        upper: The end of the one-sided interval.
        gaps: The candidate's gap in each replication.

    Examples:
        >>> import numpy as np
        >>> import jaxph
        >>> jaxph.GapInterval(estimate=0.2, upper=0.3, gaps=np.array([0.1, 0.3])).upper
        0.3
    """

    estimate: float
    upper: float
    gaps: np.ndarray  # of each replication


def gap_interval(
    problem: Problem,
    first_stage: Any,
    sampler: Callable[[np.random.Generator], Any],
    *,
    replications: int = 30,
    confidence: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> GapInterval:
    """The multiple replications procedure of Mak, Morton and Wood (1999), for up to two stages.

    A sample's risk tends to be below the true one, which would hide part of the candidate's gap. So
    the thresholds of (5.6) are fixed from a sample of their own; the candidate's estimate is then a
    plain mean that errs upwards. That needs an expectation, CVaR, entropic, spectral or regret measure.

    Args:
        problem: Its scenarios are not used.
        first_stage: The candidate, as for `evaluate`.
        sampler: Given a NumPy generator, draws equally likely scenarios for one replication.
        replications: How many samples to solve.
        confidence: Of the one-sided interval.
        seed: For the generator.
        options: For `solve`.

    Examples:
        >>> import jaxph
        >>> problem = jaxph.Problem(
        ...     cost=lambda x, xi: (x - xi) ** 2, variables=jaxph.Variable(), scenarios=[0.0]
        ... )
        >>> found = jaxph.gap_interval(problem, 1.0, lambda rng: rng.normal(size=2000), replications=5)
        >>> round(found.estimate)  # the optimum is 0, so the true gap is 1
        1
    """
    from scipy.special import stdtrit

    count, level = as_count(replications, "replications", 2), as_scalar(confidence, "confidence")
    require((level > 0) & (level < 1), "confidence must lie in (0, 1), like 0.95", level)
    if problem.tree.num_stages > 2 or problem.risk_constraints:
        raise ValueError("gap_interval needs a problem with at most two stages and no risk_constraints")
    expect(callable(sampler), "sampler", "a function of a NumPy generator", sampler)
    terms = [(weight, term) for weight, term, _ in problem.risk._fit(problem.tree)._mixture()]
    for _, term in terms:
        if not isinstance(term, Expectation | RegretMeasure) or isinstance(term, WorstCase):
            raise ValueError(f"gap_interval needs a risk measure of the form (5.6); got {term!r}")
    rng, sign = np.random.default_rng(as_count(seed, "seed", 0)), -1 if problem.maximize else 1

    def draw() -> tuple[Problem, Array]:
        """A sample, and the candidate's least cost in each of its scenarios."""
        sample = problem.replace(scenarios=sampler(rng), probabilities=None, tree=None)
        fixed = evaluate(sample._with(risk=Expectation()), first_stage, **options)
        return sample, sign * _solved(fixed).costs

    pilot = jnp.concatenate([draw()[1] for _ in range(5)])
    gaps = np.zeros(count)
    for k in range(count):
        sample, costs = draw()
        estimate = _upper_estimate(in_working_precision(terms), pilot, costs)
        gaps[k] = max(estimate - sign * _solved(solve(sample, **options)).value, 0)
    margin = stdtrit(count - 1, level) * gaps.std(ddof=1) / np.sqrt(count)
    return GapInterval(float(gaps.mean()), float(gaps.mean() + margin), gaps)


def _solved(solution: Solution) -> Solution:
    if not solution.converged:
        raise ValueError(f"a replication ended with status {solution.status.name}, so there is no interval")
    return solution


@jax.jit
def _upper_estimate(terms: list[tuple[Any, Measure]], pilot: Array, costs: Array) -> Array:
    total = jnp.zeros(())
    for weight, term in terms:
        if isinstance(term, RegretMeasure):
            level = term._threshold(pilot, Outcomes.of(jnp.ones_like(pilot)))[0]
            total += weight * (level + jnp.mean(jax.vmap(term.regret)(costs - level)))
        else:
            total += weight * jnp.mean(costs)
    return total
