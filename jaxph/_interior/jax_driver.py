"""The interior-point method under `jit`, `vmap` or `grad`, in float64.

The lowering, the verdict and the chain rule are traced. The steps and the linear solves are `Tasks`.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import in_jax, select, stop_gradient
from jaxph._base.members import worked_out_once
from jaxph._base.numerics import with_tangent
from jaxph._base.struct import all_hold, float_dtype, is_float, is_traced
from jaxph._form.form import NotCoveredError, TooLargeError
from jaxph._form.levels import levels_of
from jaxph._interior.compiled.tasks import Tasks
from jaxph._interior.implicit import optimal_value, with_derivatives
from jaxph._interior.posed import lowered_form, pose, starting_policy
from jaxph._interior.residuals import Point
from jaxph._interior.verdict import evaluated, evidence_of, fields_of, judge
from jaxph._interior.weightless import onto_kinks, without_derivative_at_zero
from jaxph._lowering.lower import Lowered
from jaxph._lowering.traced import TracedProblem
from jaxph._statement.status import Cause, Status, status_of
from jaxph._tracing.compile import is_tracing, make_room
from jaxph._tracing.float64 import in_float64
from jaxph._tracing.program import Traced

_FEW = 600  # unknowns


class _Known:
    """The arguments that are not traced, which become structure. Equal ones share a compilation.

    The leaves in `moving` are traced even if their values are at hand.
    """

    def __init__(self, arguments: Any, moving: Sequence[Any], options: tuple[Any, ...]) -> None:
        (leaves, self._structure), named = jax.tree.flatten(arguments), set(map(id, moving))
        self._leaves = [None if is_traced(leaf) or id(leaf) in named else np.asarray(leaf) for leaf in leaves]
        digests = tuple(
            leaf if leaf is None else (leaf.shape, leaf.dtype, hashlib.blake2b(leaf.tobytes()).digest())
            for leaf in self._leaves
        )
        self.options, self._key = options, (digests, self._structure, options)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and self._key == other._key

    def traced_of(self, arguments: Any) -> list[Any]:
        leaves = jax.tree.leaves(arguments)
        return [leaf for leaf, known in zip(leaves, self._leaves, strict=True) if known is None]

    def with_traced(self, traced: Sequence[Any]) -> Any:
        given = iter(traced)
        leaves = [next(given) if leaf is None else leaf for leaf in self._leaves]
        return jax.tree.unflatten(self._structure, leaves)


def solve_compiled(
    problem: TracedProblem,
    start: dict[str, Any] | None,
    limits: tuple[Any, Any],
    smoothing: Any,
    *,
    choosing: bool,
    longest: float,
) -> dict[str, Any]:
    """The fields of the solution, to be minimised. `limits` has the tolerance and the most iterations.

    While `choosing`, a form that may not be exact is refused. So are steps of over `longest` seconds.
    """
    arguments = (problem, start, limits, smoothing)
    options = (float_dtype(), in_jax(smoothing) or bool(smoothing), choosing, longest)
    moving = jax.tree.leaves((start, limits))
    # Outside `jit` new numbers must not compile again, so they are only structure where that matters.
    if not is_tracing() and problem.tree.num_stages <= 2:
        moving += _floats(problem.data["scenarios"])
    if not is_tracing() and choosing and _is_small(problem):
        known = _Known(problem, moving, ())
        _check.eval_shape(known, known.traced_of(problem))  # type: ignore[attr-defined]
        moving += _floats(problem)
    known = _Known(arguments, moving, options)
    return _whole(known, known.traced_of(arguments))


def _is_small(problem: TracedProblem) -> bool:
    """Whether its matrices may as well be dense, so that zeros and repeats in the data need not be known."""
    levels = levels_of(problem.tree)
    nodes = levels.counts[levels.of_stage]
    return bool(sum(math.prod(shape) * nodes[stage] for (_, stage), shape in problem.variables) <= _FEW)


def _floats(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]


@functools.partial(jax.jit, static_argnums=0)
def _check(known: _Known, traced: list[Array]) -> None:
    """Refuse a form that may not be exact, while the signs of its coefficients can be seen."""
    in_float64(lambda traced: _require_exact(lowered_form(known.with_traced(traced).in_float64())), traced)


def _require_exact(found: Lowered) -> None:
    if found.builder.assumed or found.builder.has_rewarded_kink(found.cost.function):
        raise NotCoveredError("its form may be only a relaxation")


@functools.partial(jax.jit, static_argnums=0)
def _whole(known: _Known, traced: list[Array]) -> dict[str, Any]:
    make_room()  # this runs only while tracing, so once per compilation
    valid = all_hold(known.with_traced(traced)[0])
    with jax.default_matmul_precision("highest"):
        return in_float64(functools.partial(_solve, known), traced, valid)


def _solve(known: _Known, traced: list[Array], valid: Array) -> dict[str, Any]:
    problem, start, (tol, most), smoothing = known.with_traced(traced)
    dtype, smoothed, choosing, longest = known.options
    # The numbers that a user's regret closes over are no weights, so its trace is left whole.
    guarded = functools.partial(
        jax.tree.map, without_derivative_at_zero, is_leaf=lambda node: isinstance(node, Traced)
    )
    posed = pose(
        problem._with(
            probabilities=guarded(problem.probabilities),
            risk=guarded(problem.risk),
            limits={name: own._replace(measure=guarded(own.measure)) for name, own in problem.limits.items()},
        ),
        start and starting_policy(problem, jax.lax.stop_gradient(start)),
        on_host=False,
        dtype=dtype,
    )
    if choosing:
        _require_exact(posed.lowered)
    if posed.structure.seconds > longest:
        raise TooLargeError("it would take long")
    standard = posed.standard.with_numbers(jax.tree.map(jnp.asarray, posed.standard.numbers))
    tasks, data = Tasks(posed), posed.standard.data
    if standard.is_quadratic and start is None:  # the form's start is not read, and need not be worked out
        data = (*data[:-1], np.zeros(standard.shape[1]))
    outcome, optimum, conditioning = tasks.solve(data, start is not None, jnp.where(valid, most, 0))
    frozen = posed._replace(standard=standard.with_data(stop_gradient(standard.data)))
    found = evaluated(frozen, outcome.point, dtype)
    verdict, size = stop_gradient(judge(frozen, outcome, found, tol, dtype))
    verdict["_evidence"] = evidence_of(frozen, outcome, found)
    cause = worked_out_once(jnp.where(valid, verdict["_cause"], jnp.int32(Cause.BAD_INPUT)))
    trusted = status_of(cause) == Status.OPTIMAL
    optimum, is_exact = onto_kinks(frozen.standard, optimum, posed.lowered.function_slots)
    trusted &= is_exact
    solve = tasks.newton_solver(data, outcome.scales, optimum, conditioning, trusted, central=False)
    point = exact = with_derivatives(standard, optimum, trusted, solve)
    if smoothed:
        wanted = trusted & (smoothing > 0)
        centre, conditioning = tasks.central_point(
            data, outcome, jnp.where(wanted, smoothing * size, jnp.nan)
        )
        solve = tasks.newton_solver(data, outcome.scales, centre, conditioning, wanted, central=True)
        point = select(smoothing > 0, with_derivatives(standard, centre, wanted, solve), exact)
    fields = fields_of(
        posed.problem, evaluated(posed, Point(*map(with_tangent, outcome.point, point)), dtype)
    )
    # These are at hand from the verdict, so XLA need only work them out again for a derivative.
    reading = found.reading
    judged = {"x": found.x, "costs": reading.by_scenario(found.exact.cost)}
    for name, value in stop_gradient(judged | {"risk_weights": reading.risk_weights}).items():
        fields[name] = jax.tree.map(with_tangent, value, fields[name])
    fields["value"] = optimal_value(standard, found.value, exact, trusted)
    fields |= verdict | {"_cause": cause}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if is_float(leaf) else jnp.int32), fields)
