"""A traced function at the answer and at some other points, with no rewriting.

An array's first axis is the scenarios, or of length 1 if they share it. A *sample* has a second axis. It
holds the value's terms at the answer, and then the value at each point. The terms are the sum of the sizes of
the numbers that were added up to give the value, and are the scale on which it is judged.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, xp
from jaxph._model.affinity import MOVES, SUMS
from jaxph._tracing.evaluation import equally_wide, is_float, name_of, prepared, widened
from jaxph._tracing.program import Op, Program, Traced
from jaxph._tracing.rounding import narrow_values
from jaxph._tracing.trace import from_jaxpr

_NUDGE = 1e-3  # the share of their terms by which operands are moved, to see how much a result moves
_BLOCK = 250_000  # numbers that NumPy reads at a time, so that what it works out from them stays in cache
TERMS, ANSWER = 0, 1  # their places in a sample
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")


class _Sized(NamedTuple):
    value: Any
    terms: Any  # `None` where they are not wanted; an index or a flag stands for its own


def sample(function: Traced, samples: Any, *data: Any, share: Any) -> Any:
    """Samples of the results, from those of the decisions: by JAX if anything is JAX's, and else on NumPy.

    A term that holds no decision counts with only this `share` of its size. In a row that binds, such terms
    net to no more than the others, so two huge ones that cancel should excuse their rounding alone.
    """
    if not in_jax(*jax.tree.leaves((samples, data))):
        return _in_blocks(functools.partial(_sample_on_numpy, function, share), samples, *data)

    def one(samples: Any, *data: Any) -> Any:
        runner = _Jax(function.program, share)
        terms = _terms_of(runner, function.constants, samples, data, lambda leaf, k: leaf[k])[0]
        found = jax.vmap(lambda point: function(point, *data))(jax.tree.map(lambda a: a[ANSWER:], samples))
        return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), terms, found)

    return _vmapped(one, function.program, samples, *data)


def of_data(function: Traced, *data: Any) -> Any:
    """The results of a function that reads no decisions."""
    if in_jax(*jax.tree.leaves(data)):
        return _vmapped(function, function.program, *data)
    return _in_blocks(functools.partial(_on_numpy, function), *data)


def _vmapped(function: Callable[..., Any], program: Program, *args: Any) -> Any:
    """`function`, which takes and gives what `program` does, in each scenario."""
    (leaves, structure), numbers = jax.tree.flatten(args), sum(program.arguments, ())
    axes = tuple(0 if len(leaf) > 1 else None for leaf in leaves)
    random = program.reach(number for number, axis in zip(numbers, axes, strict=True) if axis == 0)
    found = jax.vmap(
        lambda *given: jax.tree.leaves(function(*jax.tree.unflatten(structure, given))),
        axes,
        [0 if number in random else None for number in program.outputs],
        axis_size=max(map(len, leaves), default=1),
    )(*(leaf if len(leaf) > 1 else leaf[0] for leaf in leaves))
    pairs = zip(program.outputs, found, strict=True)
    return program.structure.unflatten([part if number in random else part[None] for number, part in pairs])


def _in_blocks(function: Callable[..., Any], *args: Any) -> Any:
    """`function` on runs of scenarios, in float64."""
    wide = [leaf for leaf in jax.tree.leaves(args) if len(leaf) > 1]
    count = max(map(len, wide), default=1)
    size = max(_BLOCK * count // max(sum(leaf.size for leaf in wide), count), 2)

    def block(start: int) -> Any:
        return function(*jax.tree.map(lambda a: widened(a[start : start + size] if len(a) > 1 else a), args))

    first, *others = map(block, range(0, count, size))
    return jax.tree.map(
        lambda a, *rest: np.concatenate([a, *rest]) if rest and len(a) > 1 else a, first, *others
    )


def _on_numpy(function: Traced, *data: Any) -> Any:
    program, constants = function.program, [widened(constant)[None] for constant in function.constants]
    values = {number: _Sized(array, None) for number, array in program.bind(constants, data).items()}
    _NumPy(program, None, decisions=False).run(program.ops, values)
    return program.structure.unflatten([values[number].value for number in program.outputs])


def _sample_on_numpy(function: Traced, share: Any, samples: Any, *data: Any) -> Any:
    """`sample` on one block of scenarios. What depends on the data alone is worked out once."""
    program, constants = function.program, [widened(constant)[None] for constant in function.constants]
    runner, leaves = _NumPy(program, share, decisions=True), jax.tree.leaves(samples)
    terms, values = _terms_of(runner, constants, samples, data, lambda leaf, k: leaf[:, k])
    ops, points = [op for op in program.ops if op.outputs[0] in program.moving], [values]
    runner.share = None
    for k in range(ANSWER + 1, leaves[0].shape[1]):
        given = (_Sized(leaf[:, k], None) for leaf in leaves)
        points.append(runner.run(ops, values | dict(zip(program.arguments[0], given, strict=True))))
    pairs = zip(jax.tree.leaves(terms), program.outputs, strict=True)
    return program.structure.unflatten(
        [_stack([first, *(at[k].value for at in points)]) for first, k in pairs]
    )


def _terms_of(
    runner: _Runner, constants: Sequence[Any], samples: Any, data: Sequence[Any], entry: Callable[..., Any]
) -> tuple[Any, dict[int, _Sized]]:
    """The results' terms, and all values at the answer. `entry` takes one place from a sample."""
    program = runner.program
    numbers = [*program.constants, *sum(program.arguments[1:], ())]
    values = dict(zip(numbers, map(_exact, [*constants, *jax.tree.leaves(data)]), strict=True))
    given = (_Sized(entry(leaf, ANSWER), entry(leaf, TERMS)) for leaf in jax.tree.leaves(samples))
    values = runner.run(program.ops, values | dict(zip(program.arguments[0], given, strict=True)))
    terms = [_finite(runner.counted(number, values[number])) for number in program.outputs]
    return program.structure.unflatten(terms), values


def _finite(terms: AnyArray) -> AnyArray:
    return xp.where(terms < np.inf, terms, terms.dtype.type(0))


def _exact(value: AnyArray) -> _Sized:
    return _Sized(value, abs(value) if is_float(value.dtype) else value)


class _Runner:
    """Runs a program. Given a `share`, each value carries the size of its terms (a running error bound)."""

    def __init__(self, program: Program, share: Any) -> None:
        self.program, self.share = program, share

    def counted(self, number: int, operand: _Sized, is_factor: bool = False) -> AnyArray:
        """The terms with which a value enters a function of the decisions."""
        if number in self.program.moving or not is_float(operand.value.dtype):
            return operand.terms
        terms = (self.share * _finite(operand.terms)).astype(operand.terms.dtype)
        return terms + abs(operand.value) if is_factor else terms

    def apply(self, op: Op, operands: Sequence[Any]) -> list[Any]:
        raise NotImplementedError

    def loop(self, op: Op, operands: list[_Sized]) -> list[_Sized]:
        raise NotImplementedError

    def run(self, ops: Sequence[Op], values: dict[int, _Sized]) -> dict[int, _Sized]:
        for op in ops:
            if op.name in ("loop", "custom"):
                operands = [values[number] for number in op.inputs]
                results = self.loop(op, operands) if op.name == "loop" else self.body(op, *op.split(operands))
                values.update(zip(op.outputs, results, strict=True))
                continue
            found = self.apply(op, [values[number].value for number in op.inputs])
            terms = None if self.share is None else self._terms(op, [values[k] for k in op.inputs], found)
            for k, number in enumerate(op.outputs):
                values[number] = _Sized(found[k], terms and terms[k])
        return values

    def body(self, op: Op, outer: dict[int, _Sized], operands: list[_Sized]) -> list[_Sized]:
        body = op.params["body"]
        values = self.run(body.ops, outer | dict(zip(body.inputs, operands, strict=True)))
        return [values[number] for number in body.outputs]

    def _terms(self, op: Op, operands: list[_Sized], results: list[Any]) -> list[Any]:
        if not all(is_float(result.dtype) for result in results):
            return [_exact(result).terms for result in results]
        terms, moves = [operand.terms for operand in operands], not self.program.moving.isdisjoint(op.inputs)
        if moves and not self.program.moving.issuperset(op.inputs):
            is_factor = op.name in (*_PRODUCTS, "div")
            terms = [self.counted(*pair, is_factor) for pair in zip(op.inputs, operands, strict=True)]
        if op.name in ("neg", "abs"):
            return terms
        if op.name == "sub":
            return self.apply(op._replace(name="add", primitive=lax.add_p), terms)
        if op.name == "div":
            return self.apply(op, [terms[0], abs(operands[1].value)])
        if op.name in MOVES or op.name in SUMS or op.name in _PRODUCTS:
            return list(map(abs, self.apply(op, terms)))
        if not moves and op.name not in ("max", "min"):
            return list(map(abs, results))
        nudged = [
            a + _NUDGE * _finite(size) if is_float(a.dtype) else a
            for (a, _), size in zip(operands, terms, strict=True)
        ]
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

    def __init__(self, program: Program, share: Any, decisions: bool) -> None:
        super().__init__(program, share)
        self._narrow = narrow_values(program, decisions)
        self._prepared: dict[tuple[str, int], Callable[[Sequence[Any]], list[Any]]] = {}

    def apply(self, op: Op, operands: Sequence[Any]) -> list[Any]:
        if (key := (op.name, op.outputs[0])) not in self._prepared:
            self._prepared[key] = self._prepare(op)
        return self._prepared[key](operands)

    def _prepare(self, op: Op) -> Callable[[Sequence[Any]], list[Any]]:
        types, results = ([self.program.types[k] for k in numbers] for numbers in (op.inputs, op.outputs))
        narrow = not self._narrow.isdisjoint(op.outputs)
        if name_of(op) == "custom_jvp_call" and not narrow:
            function = from_jaxpr(op.params["call_jaxpr"], types)
            return lambda operands: _on_numpy(function, list(operands))
        return prepared(op, types, results, narrow)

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
            types = (self.program.types[number] for number in op.outputs[carried:])
            return carry + [_exact(widened(np.zeros((1, *like.shape), like.dtype))) for like in types]
        return carry + [
            _Sized(*map(_stack, zip(*parts, strict=True))) for parts in zip(*steps[::order], strict=True)
        ]


def _stack(parts: Sequence[Any]) -> Any:
    return None if any(part is None for part in parts) else np.stack(equally_wide(parts), axis=1)
