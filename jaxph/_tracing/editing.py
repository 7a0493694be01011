"""Make a new program from an old one, an operation at a time. The numbers that it reads stay as they are."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxph._tracing.program import Body, Op, Program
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

    def edited(self, edit: Callable[[Sequence[Op], Sequence[int]], Iterable[Op]]) -> Program:
        """The program after `edit`, which gets the operations and outputs of it and of each loop's body.

        It yields, one at a time, the operations that stay, and adds replacements for the others.
        """

        def write(old: Program | Body) -> list[int]:
            for op in edit(old.ops, old.outputs):
                if op.name == "loop":
                    body, outer = self.body(list(op.params["body"].inputs), partial(write, op.params["body"]))
                    op = op._replace(inputs=(*sorted(outer), *op.given), params=op.params | {"body": body})
                self.ops.append(op)
            return list(old.outputs)

        program, outputs = self.program, write(self.program)
        stated = program.stated or len(program.types)
        new = dataclasses.replace(program, ops=self.fused(), types=tuple(self.types), stated=stated)
        return new.select(outputs, program.structure)

    def like(self, value: int, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.types[value].dtype)
