"""A user's function bound to the scenarios, and mapped over them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxph._base.arrays import matmul
from jaxph._base.struct import Struct, is_float
from jaxph._model.affinity import curved_among
from jaxph._model.kinks import Kink, find_kinks
from jaxph._tracing.program import Op, Program, Traced, flow, run

#: Given a kink, its operands and its own inputs: its result and a by-product.
KinkRule = Callable[[Kink, list[Array], Any], tuple[Array, Any]]
#: Given an operation, its operands and, for a kink, that kink and its inputs: results and a by-product.
Rule = Callable[[Op, list[Any], tuple[Kink, Any] | None], tuple[list[Any], Any]]

_LARGE = 4_000_000  # numbers in an array of data, from which on it is read in place


@dataclass(frozen=True, repr=False)
class ScenarioFunction(Struct):
    """All that does not depend on the decisions is computed once, and stored scenario axis last.

    A decision array has shape `(size, S)`, or `(size, 1)` if all scenarios share it; what depends on
    shared values alone is computed once.
    """

    _static = ("program", "count")
    program: Program
    count: int
    shared: dict[int, Array]
    random: dict[int, Array]
    large: dict[int, Array]  # the user's own matrices, scenario axis first: a copy would not pay

    @staticmethod
    def bind(traced: Traced, scenarios: Any, params: Any, borrow: bool) -> ScenarioFunction:
        program, leaves = traced.program, jax.tree.leaves(scenarios)
        moving, varying = program.moving, program.reach(program.arguments[1])
        fixed = [op for op in program.ops if op.outputs[0] not in moving]
        read = {value for op in program.ops if op.outputs[0] in moving for value in op.inputs}
        read = (read | set(program.outputs)) - moving
        read -= {op.outputs[0] for op in fixed if op.name == "literal"}

        values = dict(zip(program.constants, map(jnp.asarray, traced.constants), strict=True))
        values.update(zip(program.arguments[2], jax.tree.leaves(params), strict=True))
        run((op for op in fixed if op.outputs[0] not in varying), values)

        large = large_matrices(program, scenarios) if borrow else {}

        def prepare(xi: list[Array]) -> dict[int, Array]:
            local = values | dict(zip(program.arguments[1], xi, strict=True))
            run((op for op in fixed if op.outputs[0] in varying), local)
            return {value: local[value] for value in read & varying - large.keys()}

        shared, random = {v: values[v] for v in read - varying}, jax.vmap(prepare, out_axes=-1)(leaves)
        return ScenarioFunction(program, len(leaves[0]), shared, random, large)

    @property
    def kinks(self) -> list[Kink]:
        return find_kinks(self.program)

    def subset(self, scenarios: Array) -> ScenarioFunction:
        random = {value: array[..., scenarios] for value, array in self.random.items()}
        random |= {value: array[scenarios].T for value, array in self.large.items()}
        return self._with(count=len(scenarios), random=random, large={})

    def ending_in_mean(self, whole: ScenarioFunction, shares: Array) -> ScenarioFunction:
        """With the mean of `whole` under `shares` as the last scenario. It must be affine in its data."""
        means = {value: matmul(array, shares) for value, array in whole.random.items()}
        means |= {value: matmul(shares, array) for value, array in whole.large.items()}
        return self._with(random={v: array.at[..., -1].set(means[v]) for v, array in self.random.items()})

    def kink_widths(self, x: Sequence[Array]) -> list[int]:
        wide = self._wide(x)
        return [self.count if kink.op.outputs[0] in wide else 1 for kink in self.kinks]

    def footprint(self, uses: Sequence[bool]) -> int:
        """How many numbers a call works out from the decisions, if it `uses` some scenario by scenario."""
        program = self.program
        wide = program.reach([*itertools.compress(program.arguments[0], uses), *program.arguments[1]])
        return sum(
            math.prod(steps) * program.types[value].size * (self.count if value in wide else 1)
            for op, steps in flow(program.ops)
            for value in program.moving.intersection(op.outputs)
        )

    def shares_work(self) -> bool:
        """Whether a gradient for each scenario costs more than a derivative along each decision."""
        given = self.program.arguments[0]
        size = sum(self.program.types[value].size for value in given)
        return self.footprint([True] * len(given)) > size * self.footprint([False] * len(given))

    def fitted(self, x: Sequence[Array], centres: list[Array]) -> Sequence[Array]:
        """`x`, with a copy for each scenario if the kinks' multipliers come from bundles."""
        return x if [centre.shape[-1] for centre in centres] == self.kink_widths(x) else self._copies(x)

    def _copies(self, x: Sequence[Array]) -> list[Array]:
        return [jnp.broadcast_to(part, (len(part), self.count)) for part in x]

    def __call__(self, x: Sequence[Array]) -> Array:
        """The exact outputs, one after another: shape `(outputs, S)`."""
        return self.apply(x)[0]

    def smooth(
        self, x: Sequence[Array], centres: list[Array], scales: list[Array], penalty: Array
    ) -> tuple[Array, list[Array]]:
        """The outputs with the kinks smoothed around `centres`, and the kinks' next multipliers."""

        def rule(kink: Kink, operands: list[Array], local: Any) -> tuple[Array, Array]:
            return kink.smooth(operands, *local)

        x = self.fitted(x, centres)
        sizes = (
            jnp.mean(penalty, keepdims=True) if c.shape[-1] == 1 else jnp.broadcast_to(penalty, self.count)
            for c in centres
        )
        parts = zip(centres, scales, sizes, strict=True)
        return self.apply(x, rule, [(centre, scale[..., None] * size) for centre, scale, size in parts])

    def linearise(
        self, x: Sequence[Array], centres: list[Array], scales: list[Array], penalty: Array
    ) -> tuple[Array, Callable[[Array], list[Array]], list[Array]]:
        """The smoothed outputs, the map from weights to their gradient, and the next multipliers."""
        smooth = functools.partial(self.smooth, centres=centres, scales=scales, penalty=penalty)
        outputs, pull_back, kinks = jax.vjp(smooth, list(x), has_aux=True)
        return outputs, lambda weights: pull_back(weights)[0], kinks

    def slopes(
        self, x: Sequence[Array], centres: list[Array], scales: list[Array], penalty: Array
    ) -> list[Array]:
        """Each scenario's gradient of the smoothed output, at decisions that all share."""

        def outputs(x: list[Array]) -> Array:
            pairs = zip(centres, self.kink_widths(x), strict=True)
            fitted = [jnp.broadcast_to(centre, (*centre.shape[:-1], width)) for centre, width in pairs]
            return self.smooth(x, fitted, scales, penalty)[0][0]

        if self.shares_work() and self.fitted(x, centres) is x:
            return [part[..., 0].T for part in jax.jacfwd(outputs)(list(x))]
        return jax.grad(lambda wide: jnp.sum(outputs(wide)))(self._copies(x))

    def apply(
        self, x: Sequence[Array], rule: KinkRule | None = None, inputs: list[Any] | None = None
    ) -> tuple[Array, list[Any]]:
        """Evaluate with `rule` at the kinks. Their `inputs` and by-products have `kink_widths`."""
        types, wide = self.program.types, self._wide(x)

        def evaluate(op: Op, operands: list[Array], kink: tuple[Kink, Any] | None) -> tuple[list[Any], Any]:
            if rule and kink:
                smoothed, product = rule(kink[0], operands, kink[1])
                return [smoothed.reshape(types[op.outputs[0]].shape)], product
            if op.name == "dot_general" and _is_inner_product(op, operands, wide):
                return [jnp.sum(operands[0] * operands[1])], None
            return op(*operands), None

        return self.interpret(x, evaluate, inputs)

    def interpret(
        self,
        x: Sequence[Array],
        rule: Rule,
        inputs: list[Any] | None = None,
        lift: Callable[[Array], Any] = lambda value: value,
    ) -> tuple[Any, list[Any]]:
        """Run the program by `rule`, on what `lift` makes of the decisions and the data."""
        program, wide = self.program, self._wide(x)
        ops = [op for op in program.ops if op.outputs[0] in program.moving or op.name == "literal"]
        kinks = {kink.op.outputs[0]: kink for kink in self.kinks}
        given = program.arguments[0]

        def one(x: list[Array], random: Any, large: Any, inputs: list[Any]) -> Any:
            values = self.shared | random | large
            values |= {v: part.reshape(program.types[v].shape) for v, part in zip(given, x, strict=True)}
            values = {value: lift(array) for value, array in values.items()}
            products = _walk(ops, values, rule, kinks, dict(zip(kinks, inputs, strict=True)))[1]
            outputs = (values[value] for value in program.outputs)
            joined = jax.tree.map(lambda *parts: jnp.concatenate([jnp.ravel(p) for p in parts]), *outputs)
            return joined, [products[value] for value in kinks]

        x_axes = [-1 if value in wide else None for value in given]
        axes = [-1 if value in wide else None for value in kinks]
        mapped = jax.vmap(one, (x_axes, -1, 0, axes), (-1, axes), axis_size=self.count)
        x, inputs = _narrow(list(x), x_axes), _narrow(inputs or [None] * len(axes), axes)
        outputs, products = mapped(x, self.random, self.large, inputs)
        pairs = zip(products, axes, strict=True)
        return outputs, [array if axis or array is None else array[..., None] for array, axis in pairs]

    def _wide(self, x: Sequence[Array]) -> set[int]:
        """The values that differ between scenarios."""
        decisions = zip(self.program.arguments[0], x, strict=True)
        varying = [value for value, part in decisions if part.shape[-1] > 1]
        return self.program.reach([*varying, *self.program.arguments[1]])


def large_matrices(program: Program, scenarios: Any) -> dict[int, Array]:
    """The large arrays of data whose rows are only multiplied by a function of the decisions alone."""
    moving, varying = program.moving, program.reach(program.arguments[1])

    def is_multiplied(value: int) -> bool:
        readers = [op for op in program.ops if value in op.inputs]
        others = {other for op in readers for other in op.inputs} - {value}
        return {op.name for op in readers} == {"dot_general"} and bool(others) and others <= moving - varying

    pairs = zip(program.arguments[1], jax.tree.leaves(scenarios), strict=True)
    return {v: leaf for v, leaf in pairs if leaf.ndim == 2 and leaf.size >= _LARGE and is_multiplied(v)}


@functools.lru_cache(maxsize=256)
def is_affine_in_data(program: Program) -> bool:
    """Whether the outputs are affine in what a `ScenarioFunction` stores of each scenario."""
    moving, varying = program.moving, program.reach(program.arguments[1])
    ops = [op for op in program.opened if op.outputs[0] in moving]
    floats = all(is_float(program.types[v]) for op in ops for v in varying.intersection(op.inputs))
    return floats and curved_among(ops, varying, program.types).isdisjoint(program.outputs)


def _walk(
    ops: Sequence[Op], values: dict[int, Any], rule: Rule, kinks: dict[int, Kink], inputs: dict[int, Any]
) -> tuple[dict[int, Any], dict[int, Any]]:
    """Complete `values`, and give each kink's by-product. In a loop, its inputs have a step axis."""
    products: dict[int, Any] = {}
    for op in ops:
        operands, first = [values[value] for value in op.inputs], op.outputs[0]
        if op.name == "loop":
            body = op.params["body"].ops
            found = {v: inputs[v] for inner, _ in flow(body) for v in inner.outputs if v in kinks}
            results, stacked = op.loop(operands, lambda v, i, ops=body: _walk(ops, v, rule, kinks, i), found)  # type: ignore[misc]
            products |= stacked
        elif first in kinks:
            results, products[first] = rule(op, operands, (kinks[first], inputs[first]))
        else:
            results = rule(op, operands, None)[0]
        values.update(zip(op.outputs, results, strict=True))
    return values, products


def _narrow(items: list[Any], axes: list[int | None]) -> list[Any]:
    """Drop the last axis of the items that are not mapped."""
    pairs = zip(items, axes, strict=True)
    return [item if axis else jax.tree.map(lambda array: array[..., 0], item) for item, axis in pairs]


def _is_inner_product(op: Op, operands: list[Array], wide: set[int]) -> bool:
    """A product of two per-scenario vectors, which as a batched matrix product would be slow."""
    summed = op.params["dimension_numbers"][0][0]
    return bool(summed) and wide.issuperset(op.inputs) and all(v.ndim == 1 for v in operands)
