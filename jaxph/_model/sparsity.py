"""Which derivatives of a program are zero, which are shared, and which are random.

The answer comes from the program's operations and from the zeros of the arrays that it closes over,
never from the values of scenario data or `params`, so it holds for any of those. Where a rule is missing
it errs towards dense and random, which costs time but is never wrong.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxph._base.struct import is_float
from jaxph._model.affinity import MOVES, is_elementwise
from jaxph._tracing.evaluation import Step, Steps, is_key, product_layout, scatter_targets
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
    types, steps = program.types, Steps(program.types, frozenset())
    dependences = {v: Dependence(np.full(types[v].shape, RANDOM, np.int8)) for v in program.arguments[1]}
    for value in program.arguments[0]:
        like = types[value]
        uses = sparse.eye(like.size, 2 * width, start, dtype=bool, format="csr")
        dependences[value], start = Dependence(np.full(like.shape, ZERO, np.int8), uses), start + like.size
    known = dict.fromkeys(program.arguments[2]) | dict(zip(program.constants, constants, strict=True))
    dependences |= {value: _constant(array, types[value]) for value, array in known.items()}
    for op in program.ops:
        results = _apply(steps.of(op), [dependences[value] for value in op.inputs])
        dependences.update(zip(op.outputs, results, strict=True))

    outputs = [dependences[value] for value in program.outputs]
    rows = [sparse.csr_matrix((f.kinds.size, 2 * width)) if f.uses is None else f.uses for f in outputs]
    uses = sparse.vstack(rows, format="csr", dtype=np.int8)
    jacobian = uses[:, :width].maximum(np.int8(RANDOM) * uses[:, width:])
    return jacobian, np.concatenate([f.kinds.ravel() for f in outputs])


def _constant(known: Any, like: Any) -> Dependence:
    if known is None:
        return Dependence(np.full(like.shape, SHARED, np.int8))
    known = np.asarray(known)
    return Dependence(np.asarray(known != 0, np.int8), exact=None if is_float(like) else known)


def _apply(step: Step, operands: list[Dependence]) -> list[Dependence]:
    op, types = step.op, step.results
    if op.name == "number":
        return [_constant(None, types[0])]
    exact = [None if operand.exact is None else operand.exact[None] for operand in operands]
    is_integer = op.name in ("literal", "iota") or not any(is_float(like) or is_key(like) for like in types)
    if is_integer and all(value is not None for value in exact):
        return [_constant(result[0], like) for result, like in zip(step.evaluate(exact), types, strict=True)]
    copied = range(len(operands))[MOVES.get(op.name, slice(0))]
    if copied and all(value is not None or k in copied for k, value in enumerate(exact)):
        return [_moved([operands[k] for k in copied], found[0]) for found in step.origins(exact, copied)]
    shape = types[0].shape
    if is_float(types[0]) and (links := _links(op, operands, shape)) is not None:
        return [_combine(links, shape)]
    if is_elementwise(op) and all(operand.uses is None for operand in operands):
        kinds = functools.reduce(np.maximum, (a.kinds for a in operands), np.full(shape, SHARED, np.int8))
        return [Dependence(np.asarray(kinds))]
    return [_dense(operands, like.shape) for like in types]


def _positions(operand: Dependence, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Each entry's flat position, broadcast to `shape`."""
    positions = np.arange(operand.kinds.size, dtype=np.int32).reshape(operand.kinds.shape)
    return positions if shape is None else np.broadcast_to(positions, shape).ravel()


def _moved(operands: list[Dependence], origins: np.ndarray) -> Dependence:
    """A copy of the operands' entries that have the numbers `origins`."""
    flat, links = origins.ravel(), []
    for operand in operands:
        targets = np.flatnonzero((flat >= 0) & (flat < operand.kinds.size))
        links.append(Link(operand, targets, flat[targets]))
        flat = flat - operand.kinds.size
    return _combine(links, origins.shape)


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
    side = 0 if operands[0].uses is None else 1
    other = operands[1 - side]
    arrays = ((a.kinds if k == side else _positions(a))[None] for k, a in enumerate(operands))
    (left,), (right,) = product_layout(op.params, *arrays)
    factor, sources = (right.swapaxes(1, 2), left) if side else (left, right.swapaxes(1, 2))
    batch, row, term = np.nonzero(factor)
    if len(batch) * sources.shape[1] > _MOST_LINKS:
        return None
    targets = np.arange(math.prod(shape)).reshape(*left.shape[:2], right.shape[2])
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
