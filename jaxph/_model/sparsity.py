"""Which derivatives of a program are zero, which are shared, and which are random.

The answer comes from the program's operations and from the zeros of the arrays that it closes over,
never from the values of scenario data or `params`, so it holds for any of those. Where a rule is missing
it errs towards dense and random, which costs time but is never wrong.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxph._base.struct import is_float
from jaxph._model.affinity import MOVES, is_elementwise
from jaxph._tracing.evaluation import as_numbers, evaluate, is_key, scatter_targets
from jaxph._tracing.program import Op, Program

ZERO, SHARED, RANDOM = 0, 1, 2
_SUMMED = {"add", "add_any", "sub", "neg", "convert_element_type"}
_MOST_LINKS = 20_000_000


class Dependence(NamedTuple):
    """What is known of a value: the kind of each entry, and of its coefficients.

    Row `i` of `uses` marks the decisions that entry `i` depends on, and then again, in a second set
    of columns, those whose coefficient is random. `exact` is the value of a constant index.
    """

    kinds: np.ndarray
    uses: Any = None
    exact: Any = None


class Link(NamedTuple):
    """Entries `targets` of a result are `sources` of an operand times factors of the given kinds."""

    operand: Dependence
    targets: np.ndarray
    sources: np.ndarray
    kinds: Any = SHARED


def _as_random(uses: Any) -> Any:
    """The decisions in `uses`, moved to its second set of columns."""
    width = uses.shape[1] // 2
    plain = uses[:, :width]
    return sparse.csr_matrix((plain.data, plain.indices + width, plain.indptr), shape=uses.shape)


def analyse(program: Program, constants: Sequence[Any]) -> tuple[Any, np.ndarray]:
    """The kinds of an affine program's coefficients, as a sparse matrix, and of its offsets.

    `constants` holds a mask of non-zeros for each float, the value of each integer, or `None`.
    """
    width, start = sum(program.types[value].size for value in program.arguments[0]), 0
    dependences = {
        v: Dependence(np.full(program.types[v].shape, RANDOM, np.int8)) for v in program.arguments[1]
    }
    for value in program.arguments[0]:
        like = program.types[value]
        uses = sparse.eye(like.size, 2 * width, start, dtype=bool, format="csr")
        dependences[value], start = Dependence(np.full(like.shape, ZERO, np.int8), uses), start + like.size
    dependences.update({value: _constant(None, program.types[value]) for value in program.arguments[2]})
    for value, known in zip(program.constants, constants, strict=True):
        dependences[value] = _constant(known, program.types[value])

    for op in program.ops:
        types = [program.types[value] for value in op.outputs]
        results = _apply(op, [dependences[value] for value in op.inputs], types)
        dependences.update(zip(op.outputs, results, strict=True))

    outputs = [dependences[value] for value in program.outputs]
    rows = [
        sparse.csr_matrix((f.kinds.size, 2 * width), dtype=bool) if f.uses is None else f.uses
        for f in outputs
    ]
    uses = sparse.vstack(rows, format="csr").astype(np.int8)
    jacobian = uses[:, :width].maximum(np.int8(RANDOM) * uses[:, width:])
    return jacobian, np.concatenate([f.kinds.ravel() for f in outputs])


def _constant(known: Any, like: Any) -> Dependence:
    if known is None:
        return Dependence(np.full(like.shape, SHARED, np.int8))
    known = np.asarray(known)
    return Dependence(np.asarray(known != 0, np.int8), exact=None if is_float(like) else known)


def _apply(op: Op, operands: list[Dependence], types: list[Any]) -> list[Dependence]:
    if op.name == "number":
        return [_constant(None, types[0])]
    if all(operand.exact is not None for operand in operands) and (
        op.name in ("literal", "iota") or not any(is_float(like) or is_key(like) for like in types)
    ):
        results = _evaluate(op, [operand.exact for operand in operands], types)
        return [_constant(result, like) for result, like in zip(results, types, strict=True)]
    if op.name in MOVES and (moved := _moves(op, operands, types)) is not None:
        return [_combine(links, like.shape) for links, like in zip(moved, types, strict=True)]
    shape = types[0].shape
    if is_float(types[0]) and (links := _links(op, operands, shape)) is not None:
        return [_combine(links, shape)]
    if is_elementwise(op) and all(operand.uses is None for operand in operands):
        kinds = np.full(shape, SHARED, np.int8)
        for operand in operands:
            kinds = np.maximum(kinds, operand.kinds)
        return [Dependence(np.asarray(kinds))]
    return [_dense(operands, like.shape) for like in types]


def _evaluate(op: Op, values: list[Any], results: list[Any]) -> list[np.ndarray]:
    """Run an operation on integers."""
    arrays = [np.asarray(value) for value in values]
    return [np.asarray(result)[0] for result in evaluate(op, [a[None] for a in arrays], arrays, results)]


def _positions(operand: Dependence, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Each entry's flat position, broadcast to `shape`."""
    positions = np.arange(operand.kinds.size, dtype=np.int32).reshape(operand.kinds.shape)
    return positions if shape is None else np.broadcast_to(positions, shape).ravel()


def _moves(op: Op, operands: list[Dependence], types: list[Any]) -> list[list[Link]] | None:
    """Follow the entries through a copying operation, by running it on their numbers."""
    data = range(len(operands))[MOVES[op.name]]
    values: list[Any] = [operand.exact for operand in operands]
    starts = np.cumsum([1, *(operands[k].kinds.size for k in data)])
    for k, start in zip(data, starts, strict=False):
        values[k] = np.asarray(_positions(operands[k]) + np.int32(start))
    if any(value is None for value in values):
        return None
    if op.name == "gather":
        op = op._replace(params=op.params | {"fill_value": 0})
    results = []
    for moved in _evaluate(op, values, [as_numbers(like) for like in types]):
        flat, links = moved.ravel(), []
        for k, start, stop in zip(data, starts, starts[1:], strict=False):
            targets = np.flatnonzero((flat >= start) & (flat < stop))
            links.append(Link(operands[k], targets, flat[targets] - start))
        results.append(links)
    return results


def _links(op: Op, operands: list[Dependence], shape: tuple[int, ...]) -> list[Link] | None:
    """The links of an operation that sums or scales; `None` if there is no rule for it."""
    if not operands:
        return None
    first, last, every = operands[0], operands[-1], np.arange(math.prod(shape))

    def scaled(operand: Dependence, kinds: Any = SHARED) -> Link:
        return Link(operand, every, _positions(operand, shape), np.broadcast_to(kinds, shape).ravel())

    if op.name in _SUMMED or (op.name == "integer_pow" and op.params["y"] == 1):
        return [scaled(operand) for operand in operands]
    if op.name == "mul":
        return [scaled(first, last.kinds) if last.uses is None else scaled(last, first.kinds)]
    if op.name == "div":
        return [scaled(first, np.maximum(last.kinds, SHARED))]
    if op.name == "select_n":
        return [scaled(operand, np.maximum(first.kinds, SHARED)) for operand in operands[1:]]
    if op.name == "reduce_sum":
        targets = np.expand_dims(every.reshape(shape), tuple(op.params["axes"]))
        return [Link(first, np.broadcast_to(targets, first.kinds.shape).ravel(), _positions(first).ravel())]
    if op.name == "cumsum":
        lines = np.moveaxis(_positions(first), op.params["axis"], -1)
        late, early = (np.triu_indices if op.params["reverse"] else np.tril_indices)(lines.shape[-1])
        return [Link(first, lines[..., late].ravel(), lines[..., early].ravel())]
    if op.name in ("scatter-add", "scatter-sub") and operands[1].exact is not None:
        targets = scatter_targets(op.params, shape, operands[1].exact[None], last.kinds.shape)[0]
        return [scaled(first), Link(last, targets[targets >= 0], np.flatnonzero(targets >= 0))]
    if op.name == "dot_general":
        return _product(op, operands, shape)
    return None


def _product(op: Op, operands: list[Dependence], shape: tuple[int, ...]) -> list[Link] | None:
    """A link per non-zero of the constant factor and free entry of the other."""

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        summed, batch = (list(axes[side]) for axes in op.params["dimension_numbers"])
        free = [axis for axis in range(array.ndim) if axis not in summed + batch]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return array.transpose(batch + free + summed).reshape(sizes)

    side = 0 if operands[0].uses is None else 1
    factor, other = arranged(operands[side].kinds, side), operands[1 - side]
    sources = arranged(_positions(other), 1 - side)
    batch, row, term = np.nonzero(factor)
    if len(batch) * sources.shape[1] > _MOST_LINKS:
        return None
    free = [factor.shape[1], sources.shape[1]][:: 1 - 2 * side]
    targets = np.arange(math.prod(shape)).reshape(len(factor), *free)
    targets = targets[batch, row, :] if side == 0 else targets[batch, :, row]
    kinds = np.repeat(factor[batch, row, term], sources.shape[1])
    return [Link(other, targets.ravel(), sources[batch, :, term].ravel(), kinds)]


def _combine(links: list[Link], shape: tuple[int, ...]) -> Dependence:
    kinds, uses = np.zeros(math.prod(shape), np.int8), None
    for operand, targets, sources, factors in links:
        factors = np.broadcast_to(factors, targets.shape)
        found = operand.kinds.ravel()[sources]
        live = (factors != ZERO) & (found != ZERO)
        np.maximum.at(kinds, targets[live], np.maximum(factors, found)[live].astype(np.int8))
        for kind in {SHARED, *np.unique(factors[factors > SHARED])} if operand.uses is not None else ():
            keep = factors != ZERO if kind == SHARED else factors == kind
            chosen = (np.ones(keep.sum(), bool), (targets[keep], sources[keep]))
            part = sparse.csr_matrix(chosen, shape=(len(kinds), operand.kinds.size)) @ operand.uses
            part = part if kind == SHARED else _as_random(part)
            uses = part if uses is None else uses + part
    return Dependence(kinds.reshape(shape), uses)


def _dense(operands: list[Dependence], shape: tuple[int, ...]) -> Dependence:
    """Every entry may depend on all that any operand does."""
    kind = max([SHARED, *(operand.kinds.max(initial=0) for operand in operands)])
    kinds = np.full(shape, kind, np.int8)
    used = [operand.uses for operand in operands if operand.uses is not None]
    if not used:
        return Dependence(kinds)
    row = sparse.csr_matrix(sparse.vstack(used).sum(axis=0) > 0)
    if kind > SHARED:
        row += _as_random(row)
    return Dependence(kinds, row[np.zeros(kinds.size, int)])
