"""The lowering of one scenario with its data left open, which is how progressive hedging reads a model.

The data are traced, so the blocks' structure cannot depend on them. New numbers then reuse the structure and
whatever was compiled for it, and the scenarios can be spread over devices.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import segment_sum, xp
from jaxph._base.process import without_collections
from jaxph._base.struct import epsilon, is_float, is_traced
from jaxph._base.tree import two_stage_tree
from jaxph._form.form import Kind, NotCoveredError, TooLargeError
from jaxph._form.levels import levels_of
from jaxph._lowering.affine import Affine, Operand, join
from jaxph._lowering.builder import Block
from jaxph._lowering.epigraphs import Epigraphs
from jaxph._lowering.interpreter import Interpreter, for_lowering
from jaxph._lowering.kinds import kinds_in
from jaxph._lowering.numbers import Numbers
from jaxph._lowering.operations import Operations
from jaxph._model.affine import RANDOM, SHARED, ZERO
from jaxph._model.affinity import is_affine
from jaxph._tracing.evaluation import is_key
from jaxph._tracing.program import Program, Traced, flow, hashable
from jaxph._tracing.trace import trace

_MOST_UNROLLED = 3000  # operations in loops, each of which takes a millisecond or two to lower
_ROUNDINGS = 512  # of their terms, within which the two pieces of a `where` are the same


class Rows(NamedTuple):
    """Affine rows. Coefficient `k` is entry `values[k]` of the numbers, and row `i` adds entry `offsets[i]`.

    `owners` has the slot that each row defines, or -1.
    """

    rows: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    offsets: np.ndarray
    equality: np.ndarray
    owners: np.ndarray


@dataclass(frozen=True, eq=False)
class ScenarioForm:
    """The first slots are the variables' entries, and the others stand for kinks and running sums.

    Attributes:
        scalars: Each cost or loss, as one row.
        constraints: The stated rows, and then those that define slots.
        lower: For each slot that was added, its lower bound's place in the numbers.
        margins: The form is exact if these are not negative: no kink is rewarded, and no `where` jumps.
    """

    numbers: Numbers
    scalars: dict[str, Rows]
    constraints: Rows
    lower: np.ndarray
    margins: Traced


@dataclass(frozen=True)
class _Constants:
    """What the structure may depend on, for each function's constants. They are compared by digest.

    An item is an integer's value, a mask of a float's non-zeros, or `None`.
    """

    digest: Hashable
    known: list[list[Any]] = field(compare=False)


def lower_scenario(functions: dict[str, Traced], lifted: bool) -> tuple[ScenarioForm | None, list[AnyArray]]:
    """The form of some scalar functions and any "constraints", and the constants that its numbers read.

    If `lifted`, kinks and running sums get variables, and the form is `None` unless it is then linear.
    Otherwise the functions must be affine.
    """

    def known(name: str, value: Any) -> np.ndarray | None:
        if is_traced(value) or is_key(value):
            return None
        if not is_float(value):
            return np.asarray(value)
        # A price that happens to be zero must not change the structure.
        has_zeros = name == "constraints" or (value.ndim > 1 and not is_affine(functions[name].program))
        return np.asarray(value) != 0 if has_zeros else None

    arrays = [[known(name, value) for value in function.constants] for name, function in functions.items()]
    programs = tuple((name, function.program) for name, function in functions.items())
    pairs = zip(
        itertools.chain(*(f.constants for f in functions.values())), itertools.chain(*arrays), strict=True
    )
    read = [value for value, array in pairs if array is None or is_float(value)]
    return _lower_scenario(programs, _Constants(hashable(arrays), arrays), lifted), read


@functools.lru_cache(maxsize=32)
@without_collections()
def _lower_scenario(
    programs: tuple[tuple[str, Program], ...], constants: _Constants, lifted: bool
) -> ScenarioForm | None:
    first = programs[0][1]
    x, xi, shared = ([first.types[value] for value in values] for values in first.arguments)
    given: list[Any] = [RANDOM] * len(xi) + [SHARED] * len(shared)
    for (_, program), known in zip(programs, constants.known, strict=True):
        for value, array in zip(program.constants, known, strict=True):
            if array is None or is_float(program.types[value]):
                shared.append(program.types[value])
                given.append(SHARED if array is None else array)
    scalars: dict[str, Affine] = {}
    blocks: list[Block] = []

    @jax.disable_jit()
    def numbers(_: Any, xi: list[Any], shared: list[Any]) -> tuple[list[Any], list[Any]]:
        builder, rest = _OpenData(lifted), iter(shared[len(first.arguments[2]) :])
        variables = [builder.columns(like.shape, 0, 0.0) for like in x]
        data, stated, count = (xi, shared[: len(first.arguments[2])]), [], builder.slot_count
        for (name, program), known in zip(programs, constants.known, strict=True):
            pairs = zip(program.constants, known, strict=True)
            own = [next(rest) if a is None or is_float(program.types[value]) else a for value, a in pairs]
            found = _lowered(builder, Traced(program, tuple(own)), known, variables, data)
            if name == "constraints":
                rows = jax.tree.leaves(program.result_types(), is_leaf=lambda row: hasattr(row, "equality"))
                stated = [(residual, row.equality) for residual, row in zip(found, rows, strict=True)]
            else:
                scalars[name] = builder.netted(found[0])
        stated = [
            (builder.netted(residual), Kind.EQUAL if equal else Kind.LESS) for residual, equal in stated
        ]
        definitions = list(builder.blocks)
        blocks[:] = [builder.rows(*row) for row in stated] + definitions
        expressions = [*scalars.values(), *(block.expression for block in blocks)]
        arrays = [part for each in expressions for part in (each.values, each.offset)]
        weights = [part for cost in scalars.values() for part in builder.kink_weights(cost)]
        flat = (
            [jnp.asarray(part.ravel(), float) for part in parts]
            for parts in (arrays, weights + builder.margins)
        )
        return [*next(flat), jnp.asarray(builder.lower_bounds[count:], float)], next(flat)

    try:
        traced = trace(numbers, (), xi, shared)
    except (NotCoveredError, TooLargeError):
        if all(is_affine(for_lowering(Traced(program, ())).program) for _, program in programs):
            raise
        return None
    split = len(traced.program.result_types()[0])
    parts = traced.program.outputs[:split], traced.program.outputs[split:]
    function, margins = (traced._with(program=traced.program.select(outputs)) for outputs in parts)
    return _indexed(Numbers(function, given), scalars, blocks, margins)


def _indexed(
    numbers: Numbers, scalars: dict[str, Affine], blocks: list[Block], margins: Traced
) -> ScenarioForm:
    """The form of these expressions, whose values and offsets lie in `numbers` in that order."""
    start = 0

    def rows_of(expression: Affine, first: int = 0, kind: Kind = Kind.LESS, owners: Any = None) -> Rows:
        nonlocal start
        values = np.arange(start, start := start + len(expression.rows))
        offsets = np.arange(start, start := start + expression.size)
        kept, size = numbers.kinds[values] != ZERO, expression.size
        entries = expression.rows[kept] + first, expression.slots[kept], values[kept]
        return Rows(
            *entries,
            offsets,
            np.full(size, kind == Kind.EQUAL),
            np.full(size, -1) if owners is None else owners,
        )

    none = np.zeros(0, int)
    functions = {name: rows_of(expression) for name, expression in scalars.items()}
    parts, count = [Rows(none, none, none, none, none.astype(bool), none)], 0
    for block in blocks:
        parts.append(rows_of(block.expression, count, block.kind, block.owners))
        count += block.expression.size
    constraints = Rows(*map(np.concatenate, zip(*parts, strict=True)))
    return ScenarioForm(numbers, functions, constraints, np.arange(start, len(numbers.kinds)), margins)


class _OpenData(Epigraphs):
    """A builder for one scenario. What would depend on the numbers is assumed, and left to `margins`."""

    def __init__(self, lifted: bool) -> None:
        super().__init__(levels_of(two_stage_tree(1)), np.iinfo(np.int32).max)
        self._lifted, self.eps = lifted, epsilon()
        self.margins: list[AnyArray] = []

    @property
    def lower_bounds(self) -> AnyArray:
        return self._lower.whole

    def atoms(self, *_: Any) -> Affine:
        raise NotCoveredError("a function is curved")

    def running_sum(self, expression: Affine, axis: int, reverse: bool, spread: bool) -> Affine:
        return super().running_sum(expression, axis, reverse, spread and self._lifted)

    def _replaced(self, expression: Affine, among: np.ndarray, longest: int) -> Affine:
        """No variable stands for a kink, whose weight it would hide."""
        return super()._replaced(expression, among & self.is_plain(expression) & self._lifted, longest)

    def switch(self, test: Affine, first: Operand, second: Operand, only_limits: bool = False) -> Affine:
        """Once its kink is taken out, a continuous `where` chooses between equal pieces."""
        _, a, b = self.broadcast(test, first, second)
        apart, share = a - b, _ROUNDINGS * self.eps
        slopes = xp.add(*(segment_sum(abs(piece.values), piece.rows, a.size) for piece in (a, b)))
        self.margins += [
            share * slopes[apart.rows] - abs(apart.values),
            share * apart.terms - abs(apart.offset),
        ]
        return b


def _lowered(
    builder: _OpenData, function: Traced, known: Sequence[Any], x: list[Affine], data: tuple[Any, Any]
) -> list[Operand]:
    """The function's results. An affine one that the lowering cannot take is read from its Jacobian."""
    program = for_lowering(function).program
    if sum(math.prod(steps) for _, steps in flow(program.ops) if steps) <= _MOST_UNROLLED:
        run = Interpreter(builder.levels, Operations(builder))
        try:
            with_nodes = jax.tree.map(
                lambda leaf: jax.random.key_data(leaf)[None] if is_key(leaf) else leaf[None], data
            )
            found = run(function, x, *with_nodes, carried=range(0), nonzero=_nonzero_factors(program, known))
            return jax.tree.leaves(found)
        except (NotCoveredError, TooLargeError):
            if not is_affine(program):
                raise
    if not is_affine(program):
        raise NotCoveredError("a loop with a kink is too long to unroll")
    if len(program.outputs) > 1:
        each = (
            function._with(program=function.program.select([value])) for value in function.program.outputs
        )
        return [result for one in each for result in _lowered(builder, one, known, x, data)]
    return [_from_jacobian(function, x, data)]


def _from_jacobian(function: Traced, x: list[Affine], data: tuple[Any, Any]) -> Affine:
    whole, cuts = join(x), np.cumsum([part.size for part in x])[:-1]

    def of_vector(vector: Any) -> Any:
        parts = [part.reshape(like.shape) for part, like in zip(jnp.split(vector, cuts), x, strict=True)]
        return jax.tree.leaves(function(parts, *data))[0]

    with jax.disable_jit(False):  # so that loops stay loops
        offset, matrix = of_vector(jnp.zeros(whole.size)), jax.jacrev(of_vector)(jnp.zeros(whole.size))
    targets, sources = np.divmod(np.arange(matrix.size), whole.size)
    return whole.combine(targets, sources, xp.reshape(matrix, (-1, 1)), offset.shape) + offset[None]


def _nonzero_factors(program: Program, known: Sequence[Any]) -> dict[int, np.ndarray]:
    """For the data in each matrix product, the entries that may be other than zero."""
    products = (op for op in program.opened if op.name == "dot_general" and op.outputs[0] in program.moving)
    factors = [value for op in products for value in op.inputs if value not in program.moving]
    given: dict[int, Any] = dict.fromkeys(
        program.constants + program.arguments[1] + program.arguments[2], SHARED
    )
    numbers: dict[int, np.ndarray] = {}
    for value, array in zip(program.constants, known, strict=True):
        if array is not None:
            (given if is_float(program.types[value]) else numbers)[value] = array
    kinds = kinds_in(program.select(factors), given, numbers)
    return {value: kinds[value] != ZERO for value in factors if value in kinds}
