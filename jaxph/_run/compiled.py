"""The interior-point method under `jit`, `vmap` or `grad`, as one program that works in float64."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import in_jax
from jaxph._base.numerics import with_tangent
from jaxph._base.struct import all_hold, float_dtype
from jaxph._form.form import NotCoveredError, TooLargeError
from jaxph._interior.implicit import on_active_rows, on_central_path, optimal_value
from jaxph._interior.method import Method
from jaxph._interior.residuals import Point
from jaxph._kkt.system import System
from jaxph._lowering.traced import TracedProblem
from jaxph._run.choice import is_long
from jaxph._run.judging import judge, read
from jaxph._run.posing import from_scaled, outcome_of, pose, scaled, starting_policy
from jaxph._statement.status import Cause, Status
from jaxph._tracing.compile import is_tracing, make_room
from jaxph._tracing.float64 import in_float64


class _Known:
    """The arguments that are not traced, which become structure. Equal ones share a compilation."""

    def __init__(self, leaves: Sequence[Any], structure: Any, options: tuple[Any, ...]) -> None:
        self.leaves, self.structure, self.options = leaves, structure, options
        digests = tuple(
            own if own is None else (own.shape, own.dtype, hashlib.blake2b(own.tobytes()).digest())
            for own in leaves
        )
        self._key = (digests, structure, options)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and self._key == other._key

    def with_traced(self, traced: Sequence[Any]) -> Any:
        given = iter(traced)
        return self.structure.unflatten([next(given) if own is None else own for own in self.leaves])


def solve_compiled(
    problem: TracedProblem,
    start: dict[str, Any] | None,
    limits: tuple[Any, Any],
    smoothing: Any,
    *,
    choosing: bool,
    may_hedge: bool,
) -> dict[str, Any]:
    """The fields of the solution, to be minimised. `limits` has the tolerance and the most iterations.

    While `choosing`, a form that may not be exact is refused, and so is a long solve that `may_hedge`.
    """
    smoothed = in_jax(smoothing) or bool(smoothing)
    # Outside `jit` new data must not compile again. On a tree of two stages they need not be structure.
    data = (
        jax.tree.leaves(problem.data["scenarios"])
        if problem.tree.num_stages <= 2 and not is_tracing()
        else []
    )
    floats = [leaf for leaf in data if jnp.issubdtype(leaf.dtype, jnp.floating)]
    always = {id(leaf) for leaf in jax.tree.leaves((start, limits, floats))}
    leaves, structure = jax.tree.flatten((problem, start, limits, smoothing))
    moving = [isinstance(leaf, jax.core.Tracer) or id(leaf) in always for leaf in leaves]
    known = [None if flag else np.asarray(leaf) for leaf, flag in zip(leaves, moving, strict=True)]
    options = (float_dtype(), smoothed, choosing, may_hedge)
    return _whole(
        _Known(known, structure, options), [leaf for leaf, flag in zip(leaves, moving, strict=True) if flag]
    )


@functools.partial(jax.jit, static_argnums=0)
def _whole(known: _Known, traced: list[Array]) -> dict[str, Any]:
    make_room()  # this runs only while tracing, so once per compilation
    valid = all_hold(known.with_traced(traced)[0])

    def solve(traced: list[Array], valid: Array) -> dict[str, Any]:
        problem, start, limits, smoothing = known.with_traced(traced)
        return _solve(problem, start, limits, smoothing, valid, *known.options)

    with jax.default_matmul_precision("highest"):
        return in_float64(solve, traced, valid)


def _solve(
    problem: TracedProblem,
    start: Any,
    limits: Any,
    smoothing: Any,
    valid: Array,
    dtype: np.dtype,
    smoothed: bool,
    choosing: bool,
    may_hedge: bool,
) -> dict[str, Any]:
    posed = pose(problem, start and starting_policy(problem, jax.lax.stop_gradient(start)))
    if choosing and (
        posed.lowered.builder.assumed or posed.lowered.builder.has_rewarded_kink(posed.lowered.cost.function)
    ):
        raise NotCoveredError("its form may be only a relaxation")
    if choosing and may_hedge and is_long(posed):
        raise TooLargeError("it would take long")
    standard = posed.standard.with_numbers(jax.tree.map(jnp.asarray, posed.standard.numbers))
    moving, scales = scaled(standard)
    frozen = moving.frozen()
    system = System(frozen, posed.analysis)
    method = Method(frozen, system)
    state = method.run(method.begin(start is not None), jnp.where(valid, limits[1], 0))
    outcome = outcome_of(state, scales)
    verdict, size = jax.lax.stop_gradient(
        judge(posed._replace(standard=standard.frozen()), outcome, limits[0], dtype)[:2]
    )
    cause = jnp.where(valid, verdict["_cause"], jnp.int32(Cause.BAD_INPUT))
    trusted = cause // 10 == Status.OPTIMAL
    point = exact = from_scaled(on_active_rows(moving, system, state.best, state.active, trusted), scales)
    if smoothed:
        centre = method.central_point(jax.lax.stop_gradient(smoothing) * size * scales.objective)
        central = from_scaled(on_central_path(moving, system, centre, trusted & (smoothing > 0)), scales)
        point = (
            jax.tree.map(lambda a, b: jnp.where(smoothing > 0, b, a), exact, central)
            if in_jax(smoothing)
            else central
        )
    fields = read(posed, Point(*map(with_tangent, outcome.point, point)), dtype)[0]
    fields["value"] = optimal_value(standard, fields["value"], exact, trusted)
    fields |= verdict | {"_cause": cause}
    return jax.tree.map(
        lambda own: jnp.asarray(own, dtype if jnp.issubdtype(own.dtype, jnp.floating) else jnp.int32), fields
    )
