"""Find what is wrong with a measure or a set that the user has written."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.struct import epsilon, float_dtype, is_traced, without_derivatives
from jaxph._lowering.traced import TracedProblem, set_of
from jaxph._model.kinks import find_kinks
from jaxph._model.rewriting import expose_kinks, hidden_kinks
from jaxph._run.request import Answer
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Solution, on_device
from jaxph._statement.status import Cause
from jaxph._tracing.program import Traced
from jaxph.risk._measure import _Fitted
from jaxph.risk._regret import _GRID, _check_axioms, _FittedRegret, _tabulate
from jaxph.sets import Projection, Set

_RADII = np.logspace(-2, 3, 64)  # at which a projection is tried, relative to the decision's size
_SLIGHT, _GROSS = 1e-5, 1e-2  # relative errors of a projection
#: Causes whose advice is a guess, which a fault in the user's own measure or set replaces.
GUESSES = (Cause.STALLED, Cause.PRECISION, Cause.UNCONFIRMED, Cause.NOT_CONVEX, Cause.REFUTED)
_OPERATIONS = {
    "max": "maximum",
    "min": "minimum",
    "reduce_max": "max",
    "reduce_min": "min",
    "largest": "sort",
}


def downgraded_if_not_convex(problem: Problem, answer: Answer) -> Answer:
    """With `NOT_CONVEX` for `OPTIMAL`, if a user's projection is not that of a convex set."""
    solution = answer.solution
    if is_traced(solution._cause) or not solution.converged or not projections(answer.traced):
        return answer
    if is_traced(traced := without_derivatives(answer.traced)) or not faults_of(solution, traced):
        return answer
    unproved = {"bound": np.inf if problem.maximize else -np.inf, "gap": np.inf}
    return answer._replace(solution=solution._with(**on_device(unproved))).with_cause(Cause.NOT_CONVEX)


def faults_of(solution: Solution, traced: TracedProblem) -> str:
    """What is wrong with the user's own measures and sets, if that may have stalled or misled a solve."""
    solved = bool(solution.converged)
    if not solved and int(solution._cause) not in (*GUESSES, Cause.ITERATION_LIMIT, Cause.TIME_LIMIT):
        return ""
    x = without_derivatives(solution._named(solution.x))
    faults = [] if solved else list(measure_faults(traced))
    faults += set_faults(traced, x, solved)
    return "".join(f" {fault}" for fault in dict.fromkeys(faults))


def measure_faults(traced: TracedProblem) -> Iterator[str]:
    """A sentence for each `Measure` with a kink, and for each `RegretMeasure` that breaks the axioms."""
    measures = {"": traced.risk}
    measures |= {f" of risk constraint {name!r}": limit.measure for name, limit in traced.limits.items()}
    for where, measure in measures.items():
        for part in jax.tree.leaves(measure, lambda node: isinstance(node, _Fitted | _FittedRegret)):
            if isinstance(part, _Fitted):
                program = expose_kinks(part._traced.program)
                kinks = {_OPERATIONS.get(kink.op.name, kink.op.name) for kink in find_kinks(program)}
                if kinks := kinks | hidden_kinks(program):
                    yield (
                        f"The risk measure {part._name}{where} has a kink in {', '.join(sorted(kinks))}, "
                        "but a subclass of Measure must be differentiable. Smooth it, or state it by "
                        "built-in measures or a RegretMeasure, which may have kinks."
                    )
            elif isinstance(part, _FittedRegret):
                try:
                    _check_axioms(np.asarray(_tabulate(part._v, _GRID.astype(float_dtype())), np.float64))
                except ValueError as error:
                    yield f"In the RegretMeasure{where}, {str(error).replace('Regret v', 'regret')}."


def projections(traced: TracedProblem) -> dict[str, tuple[int, ...]]:
    """The shapes of the variables whose set is known only by its projection."""
    sets = {name: set_of(domain) for name, domain in traced.domains.items()}
    return {name: shape for (name, _), shape in traced.variables if isinstance(sets[name], Projection)}


def set_faults(traced: TracedProblem, x: dict[str, Any], solved: bool = False) -> Iterator[str]:
    """A sentence for each projection that is not that of a convex set.

    If the problem was `solved`, the small error of an iterative projection did no harm, and is allowed.
    """
    allowed = _GROSS if solved else max(epsilon() ** 0.5, _SLIGHT)
    for name, shape in projections(traced).items():
        noise = np.random.default_rng(0).normal(size=(len(_RADII), 2, *shape)).astype(float_dtype())
        if (
            _projection_error(traced.domains[name], x[name], noise, traced.seen, traced.data["params"])
            > allowed
        ):
            yield (
                f"The projection of variable {name!r} is not that of a convex set: it must give the "
                "nearest point, and leave any point between two of its results where it is. One that "
                "rounds, or keeps only the largest entries, does not."
            )


@jax.jit
def _projection_error(
    domain: Set | Traced, x: jax.Array, noise: jax.Array, seen: list[Any], params: Any
) -> jax.Array:
    """How far `P` is from being firmly nonexpansive and from keeping midpoints, at pairs around `x`."""
    centre = jnp.nan_to_num(x.reshape(-1, *noise.shape[2:])[0])
    size = jnp.where(jnp.any(centre != 0), jnp.max(abs(centre)), 1.0)

    def error(k: jax.Array, steps: jax.Array) -> jax.Array:
        row = jax.tree.map(lambda leaf: leaf[k % len(leaf)], seen)
        project = (domain(*row, params) if isinstance(domain, Traced) else domain).project
        a, b = centre + size * jnp.asarray(_RADII, float)[k] * steps
        p, q = project(a), project(b)
        middle, norm = (p + q) / 2, jnp.linalg.vector_norm
        expansion = norm(2 * (p - q) - (a - b)) - norm(a - b)  # the reflection `2 P - I` is nonexpansive
        return jnp.maximum(expansion, norm(project(middle) - middle)) / sum(map(norm, (a, b, p, q)))

    return jnp.nanmax(jax.lax.map(lambda trial: error(*trial), (jnp.arange(len(noise)), noise)))
