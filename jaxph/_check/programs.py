"""A traced function at one point and at others near it, with no rewriting.

At the first point each value comes with its terms: the sum of the sizes of the numbers that were added up to
give it. They are the scale on which it is judged. All arrays have a first axis of scenarios, or of length 1
if the scenarios share them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxph._base.arrays import in_jax, xp
from jaxph._model.affinity import MOVES, SUMS
from jaxph._tracing.evaluation import evaluate, name_of, widened
from jaxph._tracing.program import Op, Program, Traced
from jaxph._tracing.rounding import narrow_values
from jaxph._tracing.trace import from_jaxpr

_NUDGE = 1e-3  # the share of their terms by which operands are moved, to see how much a result moves
_BLOCK = 250_000  # numbers that NumPy reads at a time, so that what it works out from them stays in cache
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")


class Samples(NamedTuple):
    """A pytree at the answer, its terms there, and the same pytree at each of some other points."""

    value: Any
    terms: Any
    probes: list[Any]

    def map(self, function: Callable[[Any], Any]) -> Samples:
        return Samples(function(self.value), function(self.terms), list(map(function, self.probes)))


class _Sized(NamedTuple):
    value: Any
    terms: Any  # `None` where they are not wanted; an index or a flag stands for its own


def sample(function: Traced, first: Samples, *others: Any, decisions: bool = True) -> Samples:
    """`function` of its arguments: by JAX if any is JAX's, and else on NumPy.

    Without `decisions`, the `first` argument is data like the `others`.
    """
    if in_jax(*jax.tree.leaves((first, others))):
        return _by_jax(function, first, others)
    narrow = narrow_values(function.program, decisions)
    wide = [leaf for leaf in jax.tree.leaves((first.value, others)) if len(leaf) > 1]
    count = max(map(len, wide), default=1)
    size = max(_BLOCK * count // max(sum(leaf.size for leaf in wide), count), 2)
    if count <= size:
        return _on_numpy(function, narrow, first, others)

    def block(start: int) -> Samples:
        part = jax.tree.map(
            lambda leaf: leaf[start : start + size] if len(leaf) > 1 else leaf, (first, others)
        )
        return _on_numpy(function, narrow, *part)

    blocks = [block(start) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts) if len(parts[0]) > 1 else parts[0], *blocks)


def _by_jax(function: Traced, first: Samples, others: Sequence[Any]) -> Samples:
    leaves, structure = jax.tree.flatten((first, others))
    count = max(map(len, leaves))

    def one(*given: Any) -> Samples:
        (value, terms, probes), rest = structure.unflatten(given)
        values = _arguments(function.program, function.constants, value, terms, rest)
        _Jax(function.program).run(function.program.ops, values)
        if not probes:
            return Samples(*_outputs(function.program, values), [])
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *probes)
        found = jax.vmap(lambda point: function(point, *rest), axis_size=len(probes))(stacked)
        probes = [jax.tree.map(lambda leaf, k=k: leaf[k], found) for k in range(len(probes))]
        return Samples(*_outputs(function.program, values), probes)

    axes = tuple(0 if len(leaf) == count else None for leaf in leaves)
    return jax.vmap(one, axes)(*(leaf if len(leaf) == count else leaf[0] for leaf in leaves))


def _on_numpy(function: Traced, narrow: Set[int], first: Samples, others: Sequence[Any]) -> Samples:
    program, constants = function.program, [widened(constant)[None] for constant in function.constants]
    values = _arguments(program, constants, *jax.tree.map(widened, (first.value, first.terms, others)))
    runner = _NumPy(program, narrow)
    runner.run(program.ops, values)
    ops = [op for op in program.ops if op.outputs[0] in runner.moving]

    def at(point: Any) -> Any:
        given = (_Sized(leaf, None) for leaf in jax.tree.leaves(point))
        found = values | dict(zip(program.arguments[0], given, strict=True))
        runner.run(ops, found)
        return program.structure.unflatten([found[number].value for number in program.outputs])

    return Samples(*_outputs(program, values), list(map(at, first.probes)))


def _arguments(
    program: Program, constants: Sequence[Any], first: Any, terms: Any, others: Sequence[Any]
) -> dict[int, _Sized]:
    numbers = [*program.constants, *(number for argument in program.arguments[1:] for number in argument)]
    values = dict(zip(numbers, map(_exact, [*constants, *jax.tree.leaves(others)]), strict=True))
    given = map(_Sized, jax.tree.leaves(first), jax.tree.leaves(terms))
    return values | dict(zip(program.arguments[0], given, strict=True))


def _outputs(program: Program, values: dict[int, _Sized]) -> tuple[Any, Any]:
    found = [values[number] for number in program.outputs]
    terms = [_finite(part.terms) if _is_float(part.value) else part.value for part in found]
    return program.structure.unflatten([part.value for part in found]), program.structure.unflatten(terms)


def _is_float(value: Any) -> bool:
    return value.dtype == np.float64 or bool(jnp.issubdtype(value.dtype, jnp.floating))


def _finite(terms: Any) -> Any:
    return xp.where(terms < np.inf, terms, xp.zeros_like(terms, shape=()))


def _exact(value: Any) -> _Sized:
    return _Sized(value, abs(value) if _is_float(value) else value)


@functools.lru_cache(maxsize=256)
def _moving(program: Program) -> set[int]:
    return program.reach(program.arguments[0])


class _Runner:
    def __init__(self, program: Program) -> None:
        self._program, self.moving = program, _moving(program)

    def apply(self, op: Op, operands: Sequence[Any]) -> list[Any]:
        raise NotImplementedError

    def loop(self, op: Op, operands: list[_Sized]) -> list[_Sized]:
        raise NotImplementedError

    def run(self, ops: Sequence[Op], values: dict[int, _Sized]) -> dict[int, _Sized]:
        for op in ops:
            operands = [values[number] for number in op.inputs]
            if op.name == "loop":
                results = self.loop(op, operands)
            elif op.name == "custom":
                results = self.body(op, *op.split(operands))
            else:
                found = self.apply(op, [operand.value for operand in operands])
                wanted = all(operand.terms is not None for operand in operands)
                terms = self._terms(op, operands, found) if wanted else [None] * len(found)
                results = list(map(_Sized, found, terms))
            values.update(zip(op.outputs, results, strict=True))
        return values

    def body(self, op: Op, outer: dict[int, _Sized], operands: list[_Sized]) -> list[_Sized]:
        body = op.params["body"]
        values = self.run(body.ops, outer | dict(zip(body.inputs, operands, strict=True)))
        return [values[number] for number in body.outputs]

    def _terms(self, op: Op, operands: list[_Sized], results: list[Any]) -> list[Any]:
        terms = [operand.terms for operand in operands]
        if not all(map(_is_float, results)):
            return [_exact(result).terms for result in results]
        if op.name in ("neg", "abs"):
            return terms
        if op.name == "sub":
            return self.apply(op._replace(name="add", primitive=lax.add_p), terms)
        if op.name == "div":
            return self.apply(op, [terms[0], abs(operands[1].value)])
        if op.name in MOVES or op.name in SUMS or op.name in _PRODUCTS:
            return [abs(part) for part in self.apply(op, terms)]
        if self.moving.isdisjoint(op.inputs) and op.name not in ("max", "min"):
            return list(map(abs, results))
        nudged = [a + _NUDGE * _finite(size) if _is_float(a) else a for a, size in operands]
        pairs = zip(results, self.apply(op, nudged), strict=True)
        return [abs(result) + _finite(abs(moved - result)) / _NUDGE for result, moved in pairs]


class _Jax(_Runner):
    """On one scenario's arrays."""

    def apply(self, op: Op, operands: Sequence[Any]) -> list[Any]:
        return list(map(jnp.asarray, op(*operands)))

    def loop(self, op: Op, operands: list[_Sized]) -> list[_Sized]:
        return op.loop(operands, lambda values, _: (self.run(op.params["body"].ops, values), None))[0]


class _NumPy(_Runner):
    """On all scenarios' arrays, by the rules that the tests compare with JAX."""

    def __init__(self, program: Program, narrow: Set[int]) -> None:
        super().__init__(program)
        self._narrow = narrow

    def apply(self, op: Op, operands: Sequence[Any]) -> list[Any]:
        types, results = ([self._program.types[k] for k in numbers] for numbers in (op.inputs, op.outputs))
        narrow = not self._narrow.isdisjoint(op.outputs)
        if name_of(op) == "custom_jvp_call" and not narrow:
            given = Samples(list(operands), [_exact(operand).terms for operand in operands], [])
            return _on_numpy(from_jaxpr(op.params["call_jaxpr"], types), set(), given, ()).value
        return evaluate(op, operands, types, results, narrow=narrow)

    def loop(self, op: Op, operands: list[_Sized]) -> list[_Sized]:
        (outer, operands), carried = op.split(operands), op.params["carried"]
        carry, order, steps = operands[:carried], -1 if op.params["reverse"] else 1, []
        for step in range(op.params["length"])[::order]:
            sliced = [
                _Sized(a[:, step], size if size is None else size[:, step]) for a, size in operands[carried:]
            ]
            results = self.body(op, outer, carry + sliced)
            carry = results[:carried]
            steps.append(results[carried:])
        if not steps:
            types = (self._program.types[number] for number in op.outputs[carried:])
            return carry + [_exact(widened(np.zeros((1, *like.shape), like.dtype))) for like in types]
        return carry + [
            _Sized(*map(_stack, zip(*parts, strict=True))) for parts in zip(*steps[::order], strict=True)
        ]


def _stack(parts: Sequence[Any]) -> Any:
    return None if any(part is None for part in parts) else np.stack(np.broadcast_arrays(*parts), axis=1)
