"""Affine constraints as sparse matrices, with one copy of whatever all scenarios share.

Rows that are the same in all scenarios and use root variables only are "common", and are evaluated
once. The others are "each" scenario's own.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.struct import Struct, is_traced
from jaxph._model.coefficients import Probes, plan_probes, read_entries
from jaxph._model.products import Layer, lay_out, multiply, plan_product, take_rows_or_zero
from jaxph._model.sparsity import RANDOM, SHARED, Form, analyse
from jaxph._tracing.program import Program, Traced

_DENSE = 16  # an intermediate this many times a scenario's data and rows is a dense matrix
_BATCH = 2**22  # numbers of such matrices that are held at once


class Block(NamedTuple):
    """The shared or the random entries of one group of rows, on root or on later variables."""

    group: str
    root: bool
    kind: int
    shape: tuple[int, int]
    entries: np.ndarray
    forward: list[Layer]
    backward: list[Layer]


class Pattern:
    """All that is known of the matrix before its numbers are. Equal patterns share a compilation."""

    def __init__(self, kinds: Any, offsets: np.ndarray, equality: np.ndarray, root: np.ndarray) -> None:
        kinds.sort_indices()
        entries = kinds.tocoo()
        self.shape, self.equality = kinds.shape, equality
        self.random_offsets = np.flatnonzero(offsets == RANDOM)
        #: The rows and columns of the shared, and of the random, entries.
        self.places = {
            kind: (entries.row[entries.data == kind], entries.col[entries.data == kind])
            for kind in (SHARED, RANDOM)
            if np.any(entries.data == kind)
        }
        self.probes: dict[int, Probes] = {k: plan_probes(kinds, *at) for k, at in self.places.items()}

        own = offsets == RANDOM
        own[entries.row[(entries.data == RANDOM) | ~root[entries.col]]] = True
        masks = {name: mask for name, mask in (("common", ~own), ("each", own)) if mask.any()}
        self.groups = {name: np.flatnonzero(mask) for name, mask in masks.items()}
        self.blocks = []
        for kind, (rows, columns) in self.places.items():
            for name, mask in masks.items():
                for is_root, side in ((True, root), (False, ~root)):
                    chosen = np.flatnonzero(mask[rows] & side[columns])
                    if len(chosen):
                        i, j = np.cumsum(mask)[rows[chosen]] - 1, np.cumsum(side)[columns[chosen]] - 1
                        shape = (int(mask.sum()), int(side.sum()))
                        forward = plan_product(i, j, shape, kind == RANDOM)
                        backward = plan_product(j, i, shape[::-1], kind == RANDOM)
                        self.blocks.append(Block(name, is_root, kind, shape, chosen, forward, backward))
        parts = (kinds.indptr, kinds.indices, kinds.data, offsets == RANDOM, equality, root)
        self._key = _digest(parts)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key


def _digest(arrays: Sequence[Any]) -> bytes:
    digest = hashlib.blake2b()
    for array in arrays:
        digest.update(b"?" if array is None else repr(array.shape).encode() + array.tobytes())
    return digest.digest()


@dataclass(frozen=True)
class Known:
    """Arrays that the analysis of a structure may use, compared by digest."""

    _key: bytes
    constants: Sequence[Any] = field(compare=False)

    @staticmethod
    def of(constants: Sequence[Any]) -> Known:
        return Known(_digest(constants), constants)


def known_constants(traced: Traced, least_rank: int = 0) -> Known:
    """The values of a program's integers, and where its floats of `least_rank` or more are not zero."""

    def known(value: Any) -> Any:
        if is_traced(value) or not jnp.issubdtype(value.dtype, jnp.floating):
            return None if is_traced(value) else np.asarray(value)
        return np.asarray(value) != 0 if value.ndim >= least_rank else None

    return Known.of([known(value) for value in traced.constants])


def find_pattern(rows: Traced, equalities: tuple[bool, ...], roots: tuple[bool, ...]) -> Pattern:
    """`equalities` has a flag per output of `rows`, and `roots` one per variable."""
    return _find_pattern(rows.program, known_constants(rows), equalities, roots)


@functools.lru_cache(maxsize=32)
def _find_pattern(
    program: Program, known: Known, equalities: tuple[bool, ...], roots: tuple[bool, ...]
) -> Pattern:
    equality = np.repeat(equalities, [program.types[value].size for value in program.outputs])
    root = np.repeat(roots, [program.types[value].size for value in program.arguments[0]])
    data = [Form(np.full(program.types[value].shape, RANDOM, np.int8)) for value in program.arguments[1]]
    found = analyse(program, known.constants, data, np.zeros(len(root), np.int8))
    return Pattern(found.jacobian, found.offsets, equality, root)


@dataclass(frozen=True, repr=False)
class AffineRows(Struct):
    """The residuals `A x + b`. Arrays have a last axis of scenarios, of width 1 where shared."""

    _static = ("pattern", "roots")
    pattern: Pattern
    roots: tuple[bool, ...]
    ranges: dict[int, tuple[Array, Array]]  # of each entry, over the scenarios
    tables: list[tuple[list[Array], list[Array]]]
    shared_offsets: Array
    random_offsets: Array

    @staticmethod
    def extract(
        rows: Traced, pattern: Pattern, roots: tuple[bool, ...], scenarios: Any, params: Any
    ) -> AffineRows:
        values, shared, random = read_coefficients(rows, pattern, scenarios, params)
        tables = [
            (
                lay_out(block.forward, values[block.kind][block.entries], block.shape[1]),
                lay_out(block.backward, values[block.kind][block.entries], block.shape[0]),
            )
            for block in pattern.blocks
        ]
        ranges = {kind: (jnp.min(v, axis=1), jnp.max(v, axis=1)) for kind, v in values.items()}
        return AffineRows(pattern, roots, lax.stop_gradient(ranges), tables, shared, random)

    def offsets(self, group: str) -> Array:
        rows, random = self.pattern.groups[group], self.pattern.random_offsets
        shared = self.shared_offsets[rows][:, None]
        if group == "common" or not len(random):
            return shared
        place = np.where(np.isin(rows, random), np.searchsorted(random, rows), -1)
        return shared + take_rows_or_zero(self.random_offsets, place)

    def __call__(self, x: Sequence[Array]) -> dict[str, Array]:
        """The residuals of each group."""
        return {group: product + self.offsets(group) for group, product in self.multiply(x).items()}

    def absolute(self) -> AffineRows:
        """`|A|` and `|b|`."""
        return jax.tree.map(jnp.abs, self)

    def multiply(self, x: Sequence[Array]) -> dict[str, Array]:
        """`A x`, for each group."""
        sides = {root: _stack(x, self.roots, root) for root in set(self.roots)}
        result = {group: jnp.zeros((len(rows), 1)) for group, rows in self.pattern.groups.items()}
        for block, (tables, _) in zip(self.pattern.blocks, self.tables, strict=True):
            result[block.group] += multiply(block.forward, tables, sides[block.root])
        return result

    def pull_back(self, multipliers: dict[str, Array], x: Sequence[Array]) -> list[Array]:
        """`A' multipliers`, shaped like `x`: summed over the scenarios where `x` has width 1."""
        result = [jnp.zeros_like(part) for part in x]
        for block, (_, tables) in zip(self.pattern.blocks, self.tables, strict=True):
            members = [k for k, root in enumerate(self.roots) if root == block.root]
            narrow = all(x[k].shape[1] == 1 for k in members)
            operand = multipliers[block.group]
            if narrow and block.kind == SHARED:
                operand = jnp.sum(operand, axis=1, keepdims=True)
            product, start = multiply(block.backward, tables, operand), 0
            for k in members:
                part, start = product[start : start + len(x[k])], start + len(x[k])
                result[k] += jnp.sum(part, axis=1, keepdims=True) if narrow else part
        return result


def read_coefficients(
    rows: Traced, pattern: Pattern, scenarios: Any, params: Any
) -> tuple[dict[int, Array], Array, Array]:
    """The entries at `pattern.places`, the shared offsets (0 where random) and the random ones."""
    program, size = rows.program, pattern.shape[1]
    types = [program.types[value] for value in program.arguments[0]]
    cuts = np.cumsum([like.size for like in types])[:-1]

    def residuals(xi: Any, flat: Array) -> Array:
        x = [part.reshape(t.shape) for part, t in zip(jnp.split(flat, cuts), types, strict=True)]
        return jnp.concatenate([output.ravel() for output in rows(x, xi, params)])

    def entries(kind: int, xi: Any) -> Array:
        return read_entries(functools.partial(residuals, xi), size, pattern.probes[kind])

    first = jax.tree.map(lambda leaf: leaf[0], scenarios)
    each = functools.partial(_map_scenarios, scenarios, program, sum(pattern.shape))
    values = {}
    if SHARED in pattern.probes:
        values[SHARED] = entries(SHARED, first)[:, None]
    if RANDOM in pattern.probes:
        values[RANDOM] = each(functools.partial(entries, RANDOM))
    shared = residuals(first, jnp.zeros(size)).at[pattern.random_offsets].set(0)
    if not len(pattern.random_offsets):
        return values, shared, jnp.zeros((0, 1))
    return values, shared, each(lambda xi: residuals(xi, jnp.zeros(size))[pattern.random_offsets])


def _stack(x: Sequence[Array], roots: tuple[bool, ...], root: bool) -> Array:
    parts = [part for part, flag in zip(x, roots, strict=True) if flag == root]
    width = max(part.shape[1] for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), width)) for part in parts])


def _map_scenarios(scenarios: Any, program: Program, size: int, function: Callable[..., Array]) -> Array:
    """`function` of each scenario, along the last axis; in batches if it builds a dense matrix."""
    largest = max((program.types[v].size for v in program.reach(program.arguments[1])), default=0)
    if largest <= _DENSE * (size + sum(program.types[v].size for v in program.arguments[1])):
        return jax.vmap(function, out_axes=-1)(scenarios)
    return lax.map(function, scenarios, batch_size=max(2, _BATCH // largest)).T
