"""Kinks in a user's function, smoothed with multipliers as the max term of CVaR is.

Each kink is `max over t in T of t . v`, for a simple convex set `T`. Around a multiplier `t0` it
becomes `max of t . v - |t - t0|**2 / (2 size)`, which is smooth, never above the kink, and equal to
it once `t0` is the maximiser. The maximiser is the next multiplier.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.numerics import clip, divide, norm, project_on_capped_simplex, project_on_simplex
from jaxph._model.affinity import is_straight
from jaxph._tracing.program import Op, Program, flow, upstream

STILL = 1e-20  # a step so short that a multiplier stays where it is
_NAMES = {"max", "min", "abs", "reduce_max", "reduce_min", "norm", "largest"}


class Kink(NamedTuple):
    op: Op
    shape: tuple[int, ...]  # of the multiplier
    axes: tuple[int, ...]  # that the operation reduces
    steps: tuple[int, ...]  # the lengths of the loops around it, each step of which has a multiplier

    def argument(self, operands: Sequence[Array]) -> Array:
        """`v`, with a minimum seen as the maximum of the negatives."""
        v = operands[0] - operands[1] if len(operands) == 2 else operands[0]
        return jnp.broadcast_to(-v if self.op.name.endswith("min") else v, self.shape)

    def project(self, t: Array) -> Array:
        """The projection on `T`."""
        if self.op.name in ("max", "min"):
            return clip(t, 0, 1)
        if self.op.name == "abs":
            return clip(t, -1, 1)
        if self.op.name == "norm":
            length = norm(t, self.axes, keepdims=True)
            return jnp.where(length > 1, divide(t, length), t)
        if self.op.name == "largest":
            return project_on_capped_simplex(t, np.array(self.op.params["counts"], t.dtype)[:, None])
        return project_on_simplex(t, 1.0, self.axes)

    def blend(self, level: AnyArray) -> Array:
        """A multiplier under which every branch counts, for `level` in (0, 1)."""
        count = np.prod([self.shape[axis] for axis in self.axes])
        return self.project(jnp.full(self.shape, level / np.sqrt(count), float))

    def smooth(self, operands: Sequence[Array], centre: Array, size: Array) -> tuple[Array, Array]:
        """The smoothed result, before any reshaping, and the next multiplier."""
        t = self.project(centre + size * self.argument(operands))
        slack = lax.stop_gradient((t - centre) ** 2 / (2 * size))
        linear = _weigh(jnp.broadcast_to(operands[0], self.shape), t)
        if len(operands) == 2:
            linear += _weigh(jnp.broadcast_to(operands[1], self.shape), 1 - t)
        smoothed = linear + slack if self.op.name.endswith("min") else linear - slack
        return jnp.sum(smoothed, axis=self.axes), t


@jax.custom_jvp
def _weigh(value: Array, weight: Array) -> Array:
    """`weight * value`. The weight is a maximiser, so its own change does not count (Danskin)."""
    return jnp.where(weight == 0, 0, weight * value)


@_weigh.defjvp
def _weigh_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _weigh(*primals), primals[1] * tangents[0]


def live_ops(program: Program) -> list[tuple[Op, tuple[int, ...]]]:
    """The operations that pass a derivative from the first argument to the outputs, as `flow` gives them."""

    def passes_derivative(op: Op) -> bool:
        floating = any(jnp.issubdtype(program.types[value].dtype, jnp.inexact) for value in op.outputs)
        return floating and op.outputs[0] in program.moving and op.name != "stop_gradient"

    ops = [(op, steps) for op, steps in flow(program.ops) if passes_derivative(op)]
    live = upstream([op for op, _ in ops], program.outputs)
    return [(op, steps) for op, steps in ops if not live.isdisjoint(op.outputs)]


@functools.lru_cache(maxsize=256)
def find_kinks(program: Program) -> list[Kink]:
    """The kinks that lie between the program's first argument and its outputs."""
    live = live_ops(program)
    zeros = {op.outputs[0] for op in program.ops if op.name == "literal" and not np.any(op.params["value"])}
    unpowered = set(program.outputs)
    unpowered.update(*(op.inputs for op, _ in live if not _is_power(op)))
    # Smoothing a factor, as in `maximum(u, 0) * u`, could make a convex product not convex.
    products = (
        op
        for op, _ in live
        if op.name == "mul" and not _is_power(op) and program.moving.issuperset(op.inputs)
    )
    factors = upstream([op for op, _ in live], [value for op in products for value in op.inputs])
    kinks = []
    for op, steps in live:
        # A power of something that vanishes at its kink is smooth as it stands.
        vanishes = op.name in ("abs", "norm") or not zeros.isdisjoint(op.inputs)
        if (
            op.name in _NAMES
            and op.outputs[0] not in factors
            and (op.outputs[0] in unpowered or not vanishes)
        ):
            shape = program.types[op.inputs[0] if "axes" in op.params else op.outputs[0]].shape
            if op.name == "largest":
                shape = (*shape[:-2], len(op.params["counts"]), shape[-1])
            if 0 not in (*shape, *steps):
                kinks.append(Kink(op, shape, tuple(op.params.get("axes", ())), steps))
    return kinks


@functools.lru_cache(maxsize=256)
def is_piecewise_affine(program: Program) -> bool:
    kinks = {kink.op.outputs[0] for kink in find_kinks(program)}
    return all(
        is_straight(op, program.moving, program.types)
        or op.name == "seam"
        or not program.types[op.outputs[0]].size
        or (op.outputs[0] in kinks and op.name != "norm")
        for op, _ in live_ops(program)
    )


def _is_power(op: Op) -> bool:
    squares = op.name == "mul" and op.inputs[0] == op.inputs[1]
    return squares or op.name in ("square", "pow") or (op.name == "integer_pow" and op.params["y"] > 1)
