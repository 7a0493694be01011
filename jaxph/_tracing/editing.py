"""Make a new program from an old one, an operation at a time. The numbers that it reads stay as they are."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxph._tracing.program import Op, Program
from jaxph._tracing.trace import Builder


class Editor(Builder):
    """Values keep their numbers, and `ops` starts empty."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program, self.types = program, list(program.types)

    def constant(self, value: Any, like: Any, structural: bool = False) -> int:
        """Whatever an edit brings in is structure."""
        return self.emit("literal", [], like, value=np.array(value, like.dtype)[()])

    def emit(self, name: str, operands: Sequence[int], like: Any, **params: Any) -> int:
        """Add one of jaxph's own operations."""
        result = self.new(like)
        self.ops.append(Op(name, tuple(operands), (result,), params))
        return result

    def define(self, values: Sequence[int], function: Callable[..., Any], operands: Sequence[int]) -> None:
        """Let `function` of `operands` give `values`."""
        for value, result in zip(values, self.call(function, operands), strict=True):
            self.ops.append(Op("copy", (result,), (value,), {}, lax.copy_p))

    def edit_loop(self, op: Op, edit: Callable[[Sequence[Op], Sequence[int]], None]) -> None:
        """Add a loop, whose body `edit` writes anew from its operations and outputs."""
        old = op.params["body"]

        def build() -> list[int]:
            edit(old.ops, old.outputs)
            return list(old.outputs)

        body, outer = self.body(list(old.inputs), build)
        self.ops.append(op._replace(inputs=(*sorted(outer), *op.given), params=op.params | {"body": body}))

    def finish(self, outputs: Sequence[int], structure: Any = None, **changes: Any) -> Program:
        changes["stated"] = self.program.stated or len(self.program.types)
        edited = dataclasses.replace(self.program, ops=self.fused(), types=tuple(self.types), **changes)
        return edited.select(outputs, structure)

    def like(self, value: int, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.types[value].dtype)
