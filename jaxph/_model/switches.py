"""The kink in a choice between two pieces, as `jnp.where` makes it.

For any `k`, `where(d > 0, a, b)` equals `where(d > 0, a - k * d, b) + k * max(d, 0)`. If `k` is the jump of
the slope at `d = 0`, the first term is smooth there and the second is a plain kink. The jump depends on
the data alone. It is measured at two points of the seam, and is 0 unless the pieces meet alike at both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.struct import epsilon
from jaxph._model.affinity import ELEMENTWISE, curved_among, is_straight
from jaxph._tracing.editing import Editor
from jaxph._tracing.program import Op, run

#: The comparisons, and the sign that makes `first - second` positive where each holds.
SWITCHES = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ROUNDINGS = 256  # within which two pieces meet, or two jumps agree
_DRIFT = 16  # roundings by which the seam may be missed


def infinite_literal(source: dict[int, Op], value: int) -> int:
    """1 or -1 if `value` is written as `inf` or `-inf`, and else 0. `source` has each value's operation."""
    op = source.get(value)
    if op and op.name in ("broadcast_in_dim", "convert_element_type"):
        return infinite_literal(source, op.inputs[0])
    number = op.params["value"] if op and op.name == "literal" and not np.ndim(op.params["value"]) else 0
    return int(number == np.inf) - int(number == -np.inf)


class Switches:
    """The choices among `ops`, which are a program's or one loop's."""

    def __init__(self, editor: Editor, ops: Sequence[Op], moving: set[int]) -> None:
        self._editor, self._ops, self._moving = editor, ops, moving
        self._source = {value: op for op in ops for value in op.outputs}

    def restate(self, op: Op) -> bool:
        """Add another form of `op`, if it is a choice, or the `abs` of a function such as Huber's."""
        if op.name == "abs" and self._is_off_its_branch(op):
            self._editor.define(op.outputs, lambda x: x * lax.stop_gradient(jnp.sign(x)), op.inputs)
            return True
        choice = self._choice(op)
        if choice is None or self._moving.isdisjoint(choice[1:]):
            return False
        test, taken, other = choice
        if infinite_literal(self._source, taken) or infinite_literal(self._source, other):
            return False
        editor, like, sign = self._editor, self._editor.types[op.outputs[0]], SWITCHES[test.name]
        shape, dtype = like.shape, like.dtype
        (jump,) = editor.call(*self._jump([*test.inputs, taken, other], sign, shape, dtype))
        (d,) = editor.call(lambda a, b: jnp.broadcast_to(sign * (a - b), shape).astype(dtype), test.inputs)

        def pieces(holds: Array, d: Array, k: Array, a: Array, b: Array) -> Any:
            return [jnp.broadcast_to(array, shape) for array in (holds, b, a - k * d)]

        operands = editor.call(pieces, [test.outputs[0], d, jump, taken, other])
        seamless = editor.emit("seam", operands, like)
        editor.define(op.outputs, lambda rest, k, d: rest + k * jnp.maximum(d, 0), [seamless, jump, d])
        return True

    def _choice(self, op: Op) -> tuple[Op, int, int] | None:
        """The comparison, with the piece where it holds and the other. A mask may make the choice."""
        if op.name == "select_n" and len(op.inputs) == 3 and (test := self._comparison(op.inputs[0])):
            return test, op.inputs[2], op.inputs[1]
        for mask, piece in (op.inputs, op.inputs[::-1]) if op.name == "mul" else ():
            if test := self._comparison(mask):
                return test, piece, self._editor.constant(0, self._editor.like(piece, ()))
        return None

    def _comparison(self, value: int) -> Op | None:
        """The comparison of moving floats that `value` is a copy of, entry by entry."""
        op, types = self._source.get(value), self._editor.types
        if op is None or value not in self._moving:
            return None
        widened = op.name == "broadcast_in_dim" and op.params["broadcast_dimensions"] == tuple(
            range(types[value].ndim - types[op.inputs[0]].ndim, types[value].ndim)
        )
        if op.name == "convert_element_type" or widened:
            return self._comparison(op.inputs[0])
        return op if op.name in SWITCHES and jnp.issubdtype(types[op.inputs[0]].dtype, jnp.floating) else None

    def _is_off_its_branch(self, op: Op) -> bool:
        """Whether `abs(x)` only counts in a branch that a test of `abs(x)` keeps away from zero."""
        twins = {other.outputs[0] for other in self._ops if other.name == "abs" and other.inputs == op.inputs}

        def shielded(value: int) -> bool:
            readers = [other for other in self._ops if value in other.inputs]
            return bool(readers) and all(passes(other, value) for other in readers)

        def passes(reader: Op, value: int) -> bool:
            if reader.name == "select_n" and (choice := self._choice(reader)):
                test, taken, other = choice
                larger, smaller = test.inputs[:: SWITCHES[test.name]]
                return (larger in twins and value != other) or (smaller in twins and value != taken)
            return reader.name in SWITCHES or (reader.name in ELEMENTWISE and shielded(reader.outputs[0]))

        return shielded(op.outputs[0])

    def _behind(self, values: Sequence[int], stops: Any) -> tuple[list[Op], list[int]]:
        """The moving operations that give `values`, back to those that `stops`, and what they start from."""
        needed, ops = set(values), []
        for op in reversed(self._ops):
            if not needed.isdisjoint(op.outputs) and op.outputs[0] in self._moving and not stops(op):
                needed.update(op.inputs)
                ops.append(op)
        return ops[::-1], sorted(needed.difference(*(op.outputs for op in ops)))

    def _common_source(self, values: Sequence[int]) -> set[int]:
        """The last moving value of which all `values` are functions, entry by entry, if there is one."""
        needed = self._moving.intersection(values)
        for op in reversed(self._ops):
            if len(needed) > 1 and not needed.isdisjoint(op.outputs):
                if op.name not in ELEMENTWISE:
                    return set()
                needed = needed.difference(op.outputs) | self._moving.intersection(op.inputs)
        return needed if len(needed) == 1 else set()

    def _jump(
        self, watched: list[int], sign: int, shape: tuple[int, ...], dtype: Any
    ) -> tuple[Any, list[int]]:
        """A function that gives the jump, and its operands. `watched` holds the sides and the pieces."""
        moving, types = self._moving, self._editor.types
        # If the pieces depend only on one array, or on what the sides are affine in, start from there.
        roots = self._common_source(watched) or moving.intersection(
            self._behind(watched[:2], lambda op: not is_straight(op, moving, types))[1]
        )
        ops, starts = self._behind(watched, lambda op: not roots.isdisjoint(op.outputs))
        if not roots.issuperset(moving.intersection(starts)):
            ops, starts = self._behind(watched, lambda _: False)
        fixed = [value for value in starts if value not in moving]
        free = [value for value in starts if value in moving]
        curved = curved_among(ops, moving, types) & {op.outputs[0] for op in ops if op.name in ELEMENTWISE}
        curved -= set(watched[:2])
        cone, front = self._behind(watched[2:], lambda op: op.outputs[0] not in curved)
        front = sorted(moving.intersection(front))
        rng = np.random.default_rng(0)
        draws = [rng.uniform(0.5, 1, (2, 2, *types[v].shape)).astype(types[v].dtype) for v in free]

        def read(values: dict[int, Array], *wanted: int) -> list[Array]:
            return [jnp.broadcast_to(jnp.asarray(values[v], float), shape) for v in wanted]

        def measure(data: dict[int, Array], draws: list[Any]) -> tuple[Array, Array]:
            """Slide each entry along a line to its seam, and compare the pieces there."""

            def before(*sources: Array) -> list[Array]:
                return read(run(ops, data | dict(zip(free, sources, strict=True))), *watched[:2], *front)

            def after(*sources: Array) -> list[Array]:
                values = data | {v: x.astype(types[v].dtype) for v, x in zip(front, sources, strict=True)}
                for op in cone:
                    values[op.outputs[0]] = op(*(jnp.broadcast_to(values[v], shape) for v in op.inputs))[0]
                return read(values, *watched[2:])

            still = jax.dtypes.float0
            tangents = [d[1] if d.dtype.kind == "f" else np.zeros(d.shape[1:], still) for d in draws]
            (first, second, *at), (rise, fall, *slopes) = jax.jvp(before, [d[0] for d in draws], tangents)
            way = (second - first) / (rise - fall)

            def pieces_at(way: Array) -> Any:
                return jax.jvp(after, [x + way * s for x, s in zip(at, slopes, strict=True)], slopes)

            (a, b), (da, db) = pieces_at(way)
            steepness = (jnp.abs(da) + jnp.abs(db)) / jnp.abs(rise - fall)
            terms = jnp.abs(a) + jnp.abs(b) + steepness * (jnp.abs(first) + jnp.abs(second))
            meet = jnp.abs(a - b) <= _ROUNDINGS * epsilon() * terms
            blur = _ROUNDINGS * epsilon() * steepness * (jnp.abs(rise) + jnp.abs(fall)) / jnp.abs(rise - fall)
            if cone:  # the seam is found only to rounding, and a curved piece has another slope beside it
                doubt = _DRIFT * epsilon() * (jnp.abs(first) + jnp.abs(second)) / jnp.abs(rise - fall)
                beside = pieces_at(way + doubt)[1]
                blur += (jnp.abs(beside[0] - da) + jnp.abs(beside[1] - db)) / jnp.abs(rise - fall)
            return jnp.where(meet & (terms < jnp.inf), (da - db) / (rise - fall), jnp.nan), blur

        def jump(*data: Array) -> Array:
            known = dict(zip(fixed, data, strict=True))
            (one, two), blurs = jax.vmap(measure, (None, 0))(known, draws)
            clear = (jnp.abs(one - two) <= blurs.sum(0)) & (jnp.abs(one) > blurs[0])
            return sign * jnp.where(clear, one, 0).astype(dtype)

        return jump, fixed
