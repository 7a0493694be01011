"""A traced function at the answer and at some other points, with no rewriting.

An array's first axis is the scenarios, or of length 1 if they share it. A *sample* has a second axis. It
holds the value's terms at the answer, and then the value at each point. The terms are the sum of the sizes of
the numbers that were added up to give the value, as in a running error bound, and are the scale on which it
is judged.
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
from jaxph._tracing.evaluation import Steps, constants_of, equally_wide, is_float, widened
from jaxph._tracing.program import Op, Program, Traced
from jaxph._tracing.rounding import narrow_values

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
        terms = _Runner(function.program, share).at_answer(function.constants, samples, data)[0]
        found = jax.vmap(lambda point: function(point, *data))(jax.tree.map(lambda a: a[ANSWER:], samples))
        return [jnp.concatenate([a[None], b]) for a, b in zip(terms, jax.tree.leaves(found), strict=True)]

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

    blocks = map(block, range(0, count, size))
    return jax.tree.map(lambda a, *rest: np.concatenate([a, *rest]) if rest and len(a) > 1 else a, *blocks)


def _on_numpy(function: Traced, *data: Any) -> Any:
    program, given = function.program, function.program.bind(constants_of(function), data)
    values = _NumPy(program, None, False).run(program.ops, {k: _Sized(given[k], None) for k in given})
    return program.structure.unflatten([values[number].value for number in program.outputs])


def _sample_on_numpy(function: Traced, share: Any, samples: Any, *data: Any) -> Any:
    """`sample` on one block of scenarios. What depends on the data alone is worked out once."""
    program, leaves = function.program, [leaf.swapaxes(0, 1) for leaf in jax.tree.leaves(samples)]
    runner = _NumPy(program, share, decisions=True)
    terms, values = runner.at_answer(constants_of(function), leaves, data)
    ops, points = [op for op in program.ops if op.outputs[0] in program.moving], [values]
    runner.share = None
    for k in range(ANSWER + 1, len(leaves[0])):
        given = (_Sized(leaf[k], None) for leaf in leaves)
        points.append(runner.run(ops, values | dict(zip(program.arguments[0], given, strict=True))))
    pairs = zip(terms, program.outputs, strict=True)
    return program.structure.unflatten(_stack([size, *(at[k].value for at in points)]) for size, k in pairs)


def _finite(terms: AnyArray) -> AnyArray:
    return xp.where(terms < np.inf, terms, terms.dtype.type(0))


def _exact(value: AnyArray) -> _Sized:
    return _Sized(value, abs(value) if is_float(value.dtype) else value)


class _Runner:
    """Runs a program by JAX, in one scenario. Given a `share`, each value carries the size of its terms."""

    def __init__(self, program: Program, share: Any) -> None:
        self.program, self.share = program, share

    def at_answer(self, constants: Any, samples: Any, data: Any) -> tuple[list[AnyArray], dict[int, _Sized]]:
        """The results' terms, and all values. The points are on the first axis of the `samples`."""
        program = self.program
        values = {
            number: _Sized(array[ANSWER], array[TERMS]) if number in program.moving else _exact(array)
            for number, array in program.bind(constants, (samples, *data)).items()
        }
        self.run(program.ops, values)
        return [_finite(self.counted(number, values[number])) for number in program.outputs], values

    def counted(self, number: int, operand: _Sized, is_factor: bool = False) -> AnyArray:
        """The terms with which a value enters a function of the decisions."""
        if number in self.program.moving or not is_float(operand.value.dtype):
            return operand.terms
        terms = (self.share * _finite(operand.terms)).astype(operand.terms.dtype)
        return terms + abs(operand.value) if is_factor else terms

    def apply(self, op: Op, operands: Sequence[AnyArray]) -> list[AnyArray]:
        return list(map(jnp.asarray, op(*operands)))

    def loop(self, op: Op, operands: list[_Sized]) -> list[_Sized]:
        return op.loop(operands, lambda values, _: (self.run(op.params["body"].ops, values), None))[0]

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


class _NumPy(_Runner):
    """On all scenarios' arrays, by the rules that the tests compare with JAX."""

    def __init__(self, program: Program, share: Any, decisions: bool) -> None:
        super().__init__(program, share)
        self._steps = Steps(program.types, narrow_values(program, decisions))

    def apply(self, op: Op, operands: Sequence[AnyArray]) -> list[AnyArray]:
        step = self._steps.of(op)
        if step.name == "custom_jvp_call" and not step.narrow:
            return _on_numpy(step.inside, list(operands))
        return step.evaluate(operands)

    def loop(self, op: Op, operands: list[_Sized]) -> list[_Sized]:
        (outer, operands), carried = op.split(operands), op.params["carried"]
        carry, sequences = operands[:carried], operands[carried:]
        order, steps = -1 if op.params["reverse"] else 1, []
        for t in range(op.params["length"])[::order]:
            sliced = [_Sized(a[:, t], size if size is None else size[:, t]) for a, size in sequences]
            results = self.body(op, outer, carry + sliced)
            carry = results[:carried]
            steps.append(results[carried:])
        if not steps:
            types = (self.program.types[number] for number in op.outputs[carried:])
            return carry + [_exact(widened(np.zeros((1, *like.shape), like.dtype))) for like in types]
        by_result = zip(*steps[::order], strict=True)
        return carry + [_Sized(*map(_stack, zip(*parts, strict=True))) for parts in by_result]


def _stack(parts: Sequence[Any]) -> Any:
    return None if any(part is None for part in parts) else np.stack(equally_wide(parts), axis=1)
