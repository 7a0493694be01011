"""Which derivatives of a program are zero, which are shared, and which are random.

The answer comes from the program's operations and from the zeros of the arrays that it closes over,
never from the values of scenario data or `params`, so it holds for any of those. Where a rule is missing
it errs towards dense and random, which costs time but is never wrong. Kinds above `RANDOM` are known later.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxph._model.affinity import MOVES, is_elementwise, is_straight
from jaxph._tracing.program import Op, Program

ZERO, SHARED, RANDOM = 0, 1, 2
_SUMMED = {"add", "add_any", "sub", "neg", "convert_element_type"}
_MOST_LINKS = 20_000_000


class TooDenseError(Exception):
    """There are too many derivatives, or too much fill, to list."""


class Form(NamedTuple):
    """What is known of a value: the kind of each entry, and of its coefficients.

    Row `i` of `uses` marks the decisions that entry `i` depends on, and then again, in a further set
    of columns for each later kind, those where the coefficient has that kind.
    `exact` is the value of a constant index.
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


class Derivatives(NamedTuple):
    jacobian: Any  # the kinds of its entries, as a sparse matrix
    offsets: np.ndarray  # the kinds of the outputs
    hessian: Any  # where any output's is not zero


class _Columns(NamedTuple):
    """The columns of `uses`: a set of `width` for each kind from `SHARED` to `latest`."""

    width: int
    latest: int

    def empty(self, rows: int) -> Any:
        return sparse.csr_matrix((rows, self.width * self.latest), dtype=bool)

    def marked(self, uses: Any, kind: int) -> Any:
        """The decisions in `uses`, moved to the columns of `kind`."""
        plain = uses[:, : self.width]
        moved = (plain.data, plain.indices + (int(kind) - SHARED) * self.width, plain.indptr)
        return sparse.csr_matrix(moved, shape=uses.shape)


def analyse(
    program: Program, constants: Sequence[Any], data: Sequence[Form], decisions: np.ndarray
) -> Derivatives:
    """`constants` holds a mask of non-zeros for each float, the value of each integer, or `None`.

    `decisions` holds the kind of each one's value, which is `ZERO` to study an affine program at the origin.
    """
    latest = max(
        SHARED, *(int(kinds.max(initial=0)) for kinds in (decisions, *(form.kinds for form in data)))
    )
    columns, forms, start = (
        _Columns(len(decisions), latest),
        dict(zip(program.arguments[1], data, strict=True)),
        0,
    )
    for value in program.arguments[0]:
        like = program.types[value]
        uses = sparse.eye(like.size, columns.width * latest, start, dtype=bool, format="csr")
        forms[value], start = (
            Form(decisions[start : start + like.size].reshape(like.shape), uses),
            start + like.size,
        )
    forms.update({value: _constant(None, program.types[value]) for value in program.arguments[2]})
    for value, known in zip(program.constants, constants, strict=True):
        forms[value] = _constant(known, program.types[value])

    hessian, moving = sparse.csr_matrix((columns.width,) * 2, dtype=bool), program.reach(program.arguments[0])
    with jax.ensure_compile_time_eval():
        for op in program.ops:
            types, operands = (
                [program.types[value] for value in op.outputs],
                [forms[value] for value in op.inputs],
            )
            if moving.isdisjoint(op.inputs) or is_straight(op, moving, program.types):
                results = _apply(op, operands, types, columns)
            else:
                results, bends = _curve(op, operands, types, columns)
                hessian = hessian + bends + bends.T
            forms.update(zip(op.outputs, results, strict=True))

    outputs = [forms[value] for value in program.outputs]
    uses = sparse.vstack(
        [columns.empty(f.kinds.size) if f.uses is None else f.uses for f in outputs], format="csr"
    )
    jacobian = uses[:, : columns.width].astype(np.int8)
    for kind in range(RANDOM, latest + 1):
        jacobian = jacobian.maximum(
            np.int8(kind) * uses[:, (kind - 1) * columns.width : kind * columns.width].astype(np.int8)
        )
    return Derivatives(jacobian, np.concatenate([f.kinds.ravel() for f in outputs]), hessian)


def _curve(op: Op, operands: list[Form], types: list[Any], columns: _Columns) -> tuple[list[Form], Any]:
    """The results of an operation that is not affine, and the pairs of decisions that it joins."""
    shape = types[0].shape
    if is_elementwise(op):
        kinds = functools.reduce(
            np.maximum, [form.kinds for form in operands], np.full(shape, SHARED, np.int8)
        )
        every = np.arange(kinds.size)
        links = [Link(form, every, _positions(form, shape), kinds.ravel()) for form in operands]
        sides = [_combine([link], shape, columns).uses for link in links if link.operand.uses is not None]
        results = [Form(np.asarray(kinds), sum(sides[1:], sides[0]) if sides else None)]
        if op.name != "mul" or len(sides) < 2:
            sides = [results[0].uses] * 2
    else:
        results = [_dense(operands, like.shape, columns) for like in types]
        sides = [_dense(operands, (), columns).uses] * 2
    if not _is_float(types[0]) or op.name == "stop_gradient" or sides[0] is None:
        return [form._replace(uses=None) for form in results], sparse.csr_matrix(
            (columns.width,) * 2, dtype=bool
        )
    left, right = (side[:, : columns.width] for side in sides)
    if np.diff(left.indptr).astype(float) @ np.diff(right.indptr) > _MOST_LINKS:
        raise TooDenseError
    return results, left.T @ right


def _is_float(like: Any) -> bool:
    return bool(jnp.issubdtype(like.dtype, jnp.floating))


def _constant(known: Any, like: Any) -> Form:
    if known is None:
        return Form(np.full(like.shape, SHARED, np.int8))
    known = np.asarray(known)
    return Form(np.asarray(known != 0, np.int8), exact=None if _is_float(like) else known)


def _apply(op: Op, operands: list[Form], types: list[Any], columns: _Columns) -> list[Form]:
    if op.name == "number":
        return [_constant(None, types[0])]
    if all(form.exact is not None for form in operands) and (
        op.name in ("literal", "iota") or not any(map(_is_float, types))
    ):
        results = _evaluate(op, [form.exact for form in operands])
        return [_constant(result, like) for result, like in zip(results, types, strict=True)]
    if op.name in MOVES and (moved := _moves(op, operands)) is not None:
        return [_combine(links, like.shape, columns) for links, like in zip(moved, types, strict=True)]
    shape, is_float = types[0].shape, _is_float(types[0])
    if is_float and (links := _links(op, operands, shape)) is not None:
        return [_combine(links, shape, columns)]
    if is_elementwise(op) and all(form.uses is None for form in operands):
        kinds = np.full(shape, SHARED, np.int8)
        for form in operands:
            kinds = np.maximum(kinds, form.kinds)
        return [Form(np.asarray(kinds))]
    return [_dense(operands, like.shape, columns) for like in types]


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


def _combine(links: list[Link], shape: tuple[int, ...], columns: _Columns) -> Form:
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
            part = part if kind == SHARED else columns.marked(part, kind)
            uses = part if uses is None else uses + part
    return Form(kinds.reshape(shape), uses)


def _dense(operands: list[Form], shape: tuple[int, ...], columns: _Columns) -> Form:
    """Every entry may depend on all that any operand does."""
    kind = max([SHARED, *(form.kinds.max(initial=0) for form in operands)])
    kinds = np.full(shape, kind, np.int8)
    used = [form.uses for form in operands if form.uses is not None]
    if not used:
        return Form(kinds)
    row = sparse.csr_matrix(sparse.vstack(used).sum(axis=0) > 0)
    if kind > SHARED:
        row += columns.marked(row, kind)
    return Form(kinds, row[np.zeros(kinds.size, int)])
