"""Which coefficients of an affine program are zero, which are shared, and which are random.

The answer comes from the program's operations and from the zeros of the arrays that it closes over,
never from scenario data or `params`, so it holds for any of those. Where a rule is missing it errs
towards dense and random, which costs time but is never wrong.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxph._model.affinity import MOVES
from jaxph._tracing.program import Op, Program

ZERO, SHARED, RANDOM = 0, 1, 2
_SUMMED = {"add", "add_any", "sub", "neg", "convert_element_type"}
_ELEMENTWISE = {"abs", "and", "eq", "exp", "ge", "gt", "integer_pow", "le", "log", "lt", "max", "min"}
_ELEMENTWISE |= {"div", "ne", "not", "or", "pow", "sqrt", "square"}
_MOST_LINKS = 20_000_000


class Form(NamedTuple):
    """What is known of a value: the kind of each entry at `x = 0`, and of its coefficients.

    Row `i` of `uses` marks the decisions that entry `i` depends on, and then again, in a second set
    of columns, those where the coefficient is random. `exact` is the value of a constant index.
    """

    kinds: np.ndarray
    uses: Any = None
    exact: Any = None


class Link(NamedTuple):
    """Entries `targets` of a result are `sources` of an operand times factors of the given kinds."""

    operand: Form
    targets: np.ndarray
    sources: np.ndarray
    kinds: Any = SHARED


def coefficient_kinds(program: Program, constants: Sequence[Any]) -> tuple[Any, np.ndarray]:
    """The kinds of the Jacobian's entries, as a sparse matrix, and of the outputs at `x = 0`.

    `constants` holds a mask of non-zeros for each float, the value of each integer, or `None`.
    """
    sizes = [program.types[value].size for value in program.arguments[0]]
    width, forms = sum(sizes), {}
    for value, start in zip(program.arguments[0], np.cumsum([0, *sizes]), strict=False):
        like = program.types[value]
        uses = sparse.eye(like.size, 2 * width, start, dtype=bool, format="csr")
        forms[value] = Form(np.zeros(like.shape, np.int8), uses)
    for values, kind in zip(program.arguments[1:], (RANDOM, SHARED), strict=True):
        forms.update({v: Form(np.full(program.types[v].shape, kind, np.int8)) for v in values})
    for value, known in zip(program.constants, constants, strict=True):
        forms[value] = _constant(known, program.types[value])

    with jax.ensure_compile_time_eval():
        for op in program.ops:
            types = [program.types[value] for value in op.outputs]
            results = _apply(op, [forms[value] for value in op.inputs], types, width)
            forms.update(zip(op.outputs, results, strict=True))

    outputs = [forms[value] for value in program.outputs]
    blocks = [
        sparse.csr_matrix((f.kinds.size, 2 * width), dtype=bool) if f.uses is None else f.uses
        for f in outputs
    ]
    uses = sparse.vstack(blocks, format="csr").astype(np.int8)
    return uses[:, :width] + uses[:, width:], np.concatenate([f.kinds.ravel() for f in outputs])


def _is_float(like: Any) -> bool:
    return bool(jnp.issubdtype(like.dtype, jnp.floating))


def _constant(known: Any, like: Any) -> Form:
    if known is None:
        return Form(np.full(like.shape, SHARED, np.int8))
    known = np.asarray(known)
    return Form(np.asarray(known != 0, np.int8), exact=None if _is_float(like) else known)


def _apply(op: Op, operands: list[Form], types: list[Any], width: int) -> list[Form]:
    if op.name == "number":
        return [_constant(None, types[0])]
    if all(form.exact is not None for form in operands) and (
        op.name in ("literal", "iota") or not any(map(_is_float, types))
    ):
        results = _evaluate(op, [form.exact for form in operands])
        return [_constant(result, like) for result, like in zip(results, types, strict=True)]
    if op.name in MOVES and (moved := _moves(op, operands)) is not None:
        return [_combine(links, like.shape, width) for links, like in zip(moved, types, strict=True)]
    shape, is_float = types[0].shape, _is_float(types[0])
    if is_float and (links := _links(op, operands, shape)) is not None:
        return [_combine(links, shape, width)]
    if op.name in _ELEMENTWISE and all(form.uses is None for form in operands):
        kinds = np.full(shape, SHARED, np.int8)
        for form in operands:
            kinds = np.maximum(kinds, form.kinds)
        return [Form(np.asarray(kinds))]
    return [_dense(operands, like.shape, width) for like in types]


def _evaluate(op: Op, values: list[Any]) -> list[np.ndarray]:
    """Run an operation on integers; the commonest in NumPy, where they need no compilation."""
    params, first = op.params, values[0] if values else np.zeros(())
    if op.name in ("squeeze", "reshape") and (op.name == "squeeze" or params["dimensions"] is None):
        squeezed = np.squeeze(first, params["dimensions"]) if op.name == "squeeze" else None
        return [first.reshape(params["new_sizes"]) if squeezed is None else squeezed]
    if op.name == "slice":
        strides = params["strides"] or [1] * first.ndim
        return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if op.name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        aligned = first.reshape([sizes.get(axis, 1) for axis in range(len(params["shape"]))])
        return [np.broadcast_to(aligned, params["shape"])]
    if op.name == "concatenate":
        return [np.concatenate(values, params["dimension"])]
    if op.name == "select_n" and len(values) == 3:
        return [np.where(first, values[2], values[1])]
    if op.name == "add":
        return [np.asarray(first + values[1])]
    return [np.asarray(result) for result in op(*values)]


def _positions(form: Form, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Each entry's flat position, broadcast to `shape`."""
    positions = np.arange(form.kinds.size, dtype=np.int32).reshape(form.kinds.shape)
    return positions if shape is None else np.broadcast_to(positions, shape).ravel()


def _moves(op: Op, operands: list[Form]) -> list[list[Link]] | None:
    """Follow the entries through a copying operation, by running it on their numbers."""
    data = range(len(operands))[MOVES[op.name]]
    values: list[Any] = [form.exact for form in operands]
    starts = np.cumsum([1, *(operands[k].kinds.size for k in data)])
    for k, start in zip(data, starts, strict=False):
        values[k] = np.asarray(_positions(operands[k]) + np.int32(start))
    if any(value is None for value in values):
        return None
    if op.name == "gather":
        op = op._replace(params=op.params | {"fill_value": 0})
    results = []
    for moved in _evaluate(op, values):
        flat, links = moved.ravel(), []
        for k, start, stop in zip(data, starts, starts[1:], strict=False):
            targets = np.flatnonzero((flat >= start) & (flat < stop))
            links.append(Link(operands[k], targets, flat[targets] - start))
        results.append(links)
    return results


def _links(op: Op, operands: list[Form], shape: tuple[int, ...]) -> list[Link] | None:
    """The links of an operation that sums or scales; `None` if there is no rule for it."""
    if not operands:
        return None
    first, last, every = operands[0], operands[-1], np.arange(math.prod(shape))

    def scaled(form: Form, kinds: Any = SHARED) -> Link:
        return Link(form, every, _positions(form, shape), np.broadcast_to(kinds, shape).ravel())

    if op.name in _SUMMED or (op.name == "integer_pow" and op.params["y"] == 1):
        return [scaled(form) for form in operands]
    if op.name == "mul":
        return [scaled(first, last.kinds) if last.uses is None else scaled(last, first.kinds)]
    if op.name == "div":
        return [scaled(first, np.maximum(last.kinds, SHARED))]
    if op.name == "select_n":
        return [scaled(form, np.maximum(first.kinds, SHARED)) for form in operands[1:]]
    if op.name == "reduce_sum":
        targets = np.expand_dims(every.reshape(shape), tuple(op.params["axes"]))
        return [Link(first, np.broadcast_to(targets, first.kinds.shape).ravel(), _positions(first).ravel())]
    if op.name == "cumsum":
        lines = np.moveaxis(_positions(first), op.params["axis"], -1)
        late, early = (np.triu_indices if op.params["reverse"] else np.tril_indices)(lines.shape[-1])
        return [Link(first, lines[..., late].ravel(), lines[..., early].ravel())]
    if op.name in ("scatter-add", "scatter-sub") and operands[1].exact is not None:
        # The transpose of a scatter fetches, for each update, the number of its destination.
        def scatter(updates: Any) -> Any:
            return op(np.zeros(shape, np.int32), operands[1].exact, updates)[0]

        transpose = jax.linear_transpose(scatter, np.zeros(last.kinds.shape, np.int32))
        targets = np.abs(np.asarray(transpose((every + 1).astype(np.int32).reshape(shape))[0])).ravel()
        return [scaled(first), Link(last, targets[targets > 0] - 1, np.flatnonzero(targets))]
    if op.name == "dot_general":
        return next(_product(op, operands, shape), None)
    return None


def _product(op: Op, operands: list[Form], shape: tuple[int, ...]) -> Iterator[list[Link]]:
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
    if len(batch) * sources.shape[1] <= _MOST_LINKS:
        free = [factor.shape[1], sources.shape[1]][:: 1 - 2 * side]
        targets = np.arange(math.prod(shape)).reshape(len(factor), *free)
        targets = targets[batch, row, :] if side == 0 else targets[batch, :, row]
        kinds = np.repeat(factor[batch, row, term], sources.shape[1])
        yield [Link(other, targets.ravel(), sources[batch, :, term].ravel(), kinds)]


def _combine(links: list[Link], shape: tuple[int, ...], width: int) -> Form:
    kinds, uses = np.zeros(math.prod(shape), np.int8), None
    for operand, targets, sources, factors in links:
        factors = np.broadcast_to(factors, targets.shape)
        found = operand.kinds.ravel()[sources]
        live = (factors != ZERO) & (found != ZERO)
        np.maximum.at(kinds, targets[live], np.maximum(factors, found)[live].astype(np.int8))
        if operand.uses is not None:
            some, random = (
                sparse.csr_matrix(
                    (np.ones(keep.sum(), bool), (targets[keep], sources[keep])),
                    shape=(len(kinds), operand.kinds.size),
                )
                for keep in (factors != ZERO, factors == RANDOM)
            )
            part = some @ operand.uses
            if random.nnz:
                part += random @ operand.uses @ _mark_random(width)
            uses = part if uses is None else uses + part
    return Form(kinds.reshape(shape), uses)


def _mark_random(width: int) -> Any:
    return sparse.eye(2 * width, k=width, dtype=bool, format="csr")


def _dense(operands: list[Form], shape: tuple[int, ...], width: int) -> Form:
    """Every entry may depend on all that any operand does."""
    kind = max([SHARED, *(form.kinds.max(initial=0) for form in operands)])
    kinds = np.full(shape, kind, np.int8)
    used = [form.uses for form in operands if form.uses is not None]
    if not used:
        return Form(kinds)
    row = sparse.csr_matrix(sparse.vstack(used).sum(axis=0) > 0)
    if kind == RANDOM:
        row += row @ _mark_random(width)
    return Form(kinds, row[np.zeros(kinds.size, int)])
