"""Affine constraints as sparse matrices, with one copy of whatever all scenarios share.

Rows that are the same in all scenarios and use root variables only are "common", and are evaluated
once. The others are "each" scenario's own.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, xp
from jaxph._base.grouping import share_out, sum_to
from jaxph._base.struct import Struct, float_dtype, is_float, is_traced
from jaxph._model.coefficients import Probes, plan_probes, read_entries
from jaxph._model.products import (
    ProductPass,
    lay_out,
    multiply,
    places_among,
    plan_product,
    take_rows_or_zero,
)
from jaxph._model.sparsity import RANDOM, SHARED, analyse
from jaxph._tracing.evaluation import is_key
from jaxph._tracing.program import Program, Traced, hashable

_DENSE = 16  # an intermediate this many times a scenario's data and rows is a dense matrix
_BATCH = 2**22  # numbers of such matrices that are held at once


class Submatrix(NamedTuple):
    """The shared or the random entries of one group of rows, on root or on later variables."""

    group: str
    members: tuple[int, ...]  # the variables that the group uses
    kind: int
    shape: tuple[int, int]
    entries: np.ndarray
    forward: list[ProductPass]
    backward: list[ProductPass]
    matrix: Any  # of shared entries: SciPy's, with their numbers as its values


class AffinePattern:
    """All that is known of the matrix before its numbers are. Equal patterns share a compilation."""

    def __init__(
        self, kinds: Any, offsets: np.ndarray, equality: np.ndarray, sizes: list[int], roots: tuple[bool, ...]
    ) -> None:
        """`kinds` and `offsets` are from `analyse`. `sizes` and `roots` have an item for each variable."""
        kinds.sort_indices()
        entries = kinds.tocoo()
        self.shape, self.equality, self.sizes = kinds.shape, equality, sizes
        self.random_offsets = np.flatnonzero(offsets == RANDOM)
        #: The rows and columns of the shared, and of the random, entries.
        self.places = {
            kind: (entries.row[mask], entries.col[mask])
            for kind in (SHARED, RANDOM)
            if (mask := entries.data == kind).any()
        }
        self.probes: dict[int, Probes] = {k: plan_probes(kinds, *at) for k, at in self.places.items()}

        variable = np.repeat(np.arange(len(sizes)), sizes)
        on_root, own = np.array(roots)[variable[entries.col]], offsets == RANDOM
        own[entries.row[(entries.data == RANDOM) | ~on_root]] = True
        masks = {"common": ~own, "each": own}
        self.groups = {name: np.flatnonzero(mask) for name, mask in masks.items() if mask.any()}
        self.blocks = []
        for (name, mask), is_root in itertools.product(masks.items(), (True, False)):
            members = np.unique(variable[entries.col[mask[entries.row] & (on_root == is_root)]])
            side = np.isin(variable, members)
            for kind, (rows, used) in self.places.items():
                if len(chosen := np.flatnonzero(mask[rows] & side[used])):
                    i, j = np.cumsum(mask)[rows[chosen]] - 1, np.cumsum(side)[used[chosen]] - 1
                    shape = (int(mask.sum()), int(side.sum()))
                    forward = plan_product(i, j, shape, kind == RANDOM)
                    backward = plan_product(j, i, shape[::-1], kind == RANDOM)
                    at = (i.astype(np.int32), j.astype(np.int32))
                    matrix = sparse.csr_array((chosen, at), shape) if kind == SHARED else None
                    on = tuple(members.tolist())
                    self.blocks.append(Submatrix(name, on, kind, shape, chosen, forward, backward, matrix))
        layout = (offsets == RANDOM, equality, np.array([sizes, roots]))
        self._key = hashable((kinds.indptr, kinds.indices, kinds.data, *layout))

    @staticmethod
    def width(group: str, scenarios: int) -> int:
        return 1 if group == "common" else scenarios

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AffinePattern) and self._key == other._key


@dataclass(frozen=True)
class _Constants:
    """What the analysis of a structure may use of a program's constants, compared by digest."""

    digest: Hashable
    arrays: Sequence[Any] = field(compare=False)


def find_pattern(
    rows: Traced, equalities: tuple[bool, ...], roots: tuple[bool, ...], zeros: bool = True
) -> AffinePattern:
    """`equalities` has a flag for each output of `rows`, and `roots` one for each variable.

    The integers that the function closes over are part of the pattern. With `zeros`, so are the zeros.
    """

    def known(value: Any) -> np.ndarray | None:
        if is_traced(value) or is_key(value) or (is_float(value) and not zeros):
            return None
        return np.asarray(value) != 0 if is_float(value) else np.asarray(value)

    arrays = [known(value) for value in rows.constants]
    return _find_pattern(rows.program, _Constants(hashable(arrays), arrays), equalities, roots)


@functools.lru_cache(maxsize=32)
def _find_pattern(
    program: Program, constants: _Constants, equalities: tuple[bool, ...], roots: tuple[bool, ...]
) -> AffinePattern:
    equality = np.repeat(equalities, [program.types[value].size for value in program.outputs])
    sizes = [program.types[value].size for value in program.arguments[0]]
    return AffinePattern(*analyse(program, constants.arrays), equality, sizes, roots)


@dataclass(frozen=True, repr=False)
class AffineRows(Struct):
    """The residuals `A x + b`. Arrays have a last axis of scenarios, of width 1 where shared."""

    _static = ("pattern",)
    pattern: AffinePattern
    ranges: dict[int, tuple[Array, Array]]  # of each entry, over the scenarios
    tables: list[tuple[list[Array], list[Array]]]
    shared_offsets: Array
    random_offsets: Array

    @staticmethod
    def extract(rows: Traced, pattern: AffinePattern, scenarios: Any, params: Any) -> AffineRows:
        values, shared, random = read_coefficients(rows, pattern, scenarios, params)
        tables = []
        for block in pattern.blocks:
            entries = values[block.kind][block.entries]
            forward = lay_out(block.forward, entries, block.shape[1])
            tables.append((forward, lay_out(block.backward, entries, block.shape[0])))
        ranges = {kind: (jnp.min(v, axis=1), jnp.max(v, axis=1)) for kind, v in values.items()}
        return AffineRows(pattern, lax.stop_gradient(ranges), tables, shared, random)

    def offsets(self, group: str) -> Array:
        rows, random = self.pattern.groups[group], self.pattern.random_offsets
        shared = self.shared_offsets[rows][:, None]
        if group == "common" or not len(random):
            return shared
        place = places_among(random, self.pattern.shape[0])[rows]
        return shared + take_rows_or_zero(self.random_offsets, place)

    def __call__(self, x: Sequence[Array]) -> dict[str, Array]:
        """The residuals of each group."""
        return {group: product + self.offsets(group) for group, product in self.multiply(x).items()}

    def absolute(self) -> AffineRows:
        """`|A|` and `|b|`."""
        return jax.tree.map(abs, self)

    def multiply(self, x: Sequence[Array]) -> dict[str, Array]:
        """`A x`, for each group."""
        terms: dict[str, list[Array]] = {group: [] for group in self.pattern.groups}
        for block, (tables, _) in zip(self.pattern.blocks, self.tables, strict=True):
            width = max(x[k].shape[1] for k in block.members)
            parts = [xp.broadcast_to(x[k], (len(x[k]), width)) for k in block.members]
            operand = xp.concatenate(parts) if len(parts) > 1 else parts[0]
            terms[block.group].append(self._product(block, tables, operand, False))
        return {group: _total(terms[group], (len(rows), 1)) for group, rows in self.pattern.groups.items()}

    def pull_back(
        self, multipliers: dict[str, Array], x: Sequence[Array], shares: AnyArray = None
    ) -> list[Array]:
        """`A' multipliers`, shaped like `x`. Any `shares` split a common row's among the scenarios."""
        terms: list[list[Array]] = [[] for _ in x]
        for block, (_, tables) in zip(self.pattern.blocks, self.tables, strict=True):
            operand = multipliers[block.group]
            if block.kind == SHARED:
                operand = sum_to(operand, max(x[k].shape[1] for k in block.members))
            product, start = self._product(block, tables, operand, True), 0
            for k in block.members:
                part, start = product[start : start + len(x[k])], start + len(x[k])
                part = part if shares is None else share_out(part, shares)
                terms[k].append(sum_to(part, x[k].shape[1]))
        return [xp.broadcast_to(_total(terms[k], part.shape), part.shape) for k, part in enumerate(x)]

    def _product(self, block: Submatrix, tables: list[Array], operand: Array, transposed: bool) -> Array:
        if block.kind == RANDOM or in_jax(tables, operand):
            return multiply(block.backward if transposed else block.forward, tables, operand)
        # NumPy's gathers could not keep up with this.
        arrays = (self.ranges[SHARED][0][block.matrix.data], block.matrix.indices, block.matrix.indptr)
        kind = sparse.csc_array if transposed else sparse.csr_array
        return kind(arrays, block.shape[:: -1 if transposed else 1]) @ operand


def _total(terms: list[Array], shape: tuple[int, ...]) -> AnyArray:
    """Their sum, or zeros of `shape` if there are none."""
    return sum(terms[1:], terms[0]) if terms else np.zeros(shape, float_dtype())


def read_coefficients(
    rows: Traced, pattern: AffinePattern, scenarios: Any, params: Any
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
    values = {SHARED: entries(SHARED, first)[:, None]} if SHARED in pattern.probes else {}
    if RANDOM in pattern.probes:
        values[RANDOM] = each(functools.partial(entries, RANDOM))
    shared = residuals(first, jnp.zeros(size)).at[pattern.random_offsets].set(0)
    if not len(pattern.random_offsets):
        return values, shared, jnp.zeros((0, 1))
    return values, shared, each(lambda xi: residuals(xi, jnp.zeros(size))[pattern.random_offsets])


def _map_scenarios(scenarios: Any, program: Program, size: int, function: Callable[..., Array]) -> Array:
    """`function` of each scenario, along the last axis; in batches if it builds a dense matrix."""
    largest = max((program.types[v].size for v in program.reach(program.arguments[1])), default=0)
    if largest <= _DENSE * (size + sum(program.types[v].size for v in program.arguments[1])):
        return jax.vmap(function, out_axes=-1)(scenarios)
    return lax.map(function, scenarios, batch_size=max(2, _BATCH // largest)).T
