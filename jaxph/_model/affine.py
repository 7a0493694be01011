"""Affine constraints as sparse matrices, with one copy of whatever all scenarios share.

Rows that are the same in all scenarios and use root variables only are "common", and are evaluated
once. The others are "each" scenario's own, unless the layout has levels: those that are known at an earlier
one are then evaluated once per node.
"""

from __future__ import annotations

import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, xp
from jaxph._base.struct import Struct, float_dtype, is_traced
from jaxph._model.coefficients import Probes, plan_probes, read_entries
from jaxph._model.levels import LevelLinks
from jaxph._model.products import (
    ProductPass,
    lay_out,
    multiply,
    places_among,
    plan_product,
    take_rows_or_zero,
)
from jaxph._model.sparsity import RANDOM, SHARED, analyse
from jaxph._tracing.program import Program, Traced

_DENSE = 16  # an intermediate this many times a scenario's data and rows is a dense matrix
_BATCH = 2**22  # numbers of such matrices that are held at once
_SPARE = 0.05  # of all rows by node: so many copies are cheaper than a group more


#: The size and the level of each variable.
Columns = tuple[tuple[int, int], ...]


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
        self, kinds: Any, offsets: np.ndarray, equality: np.ndarray, columns: Columns, counts: tuple[int, ...]
    ) -> None:
        """A kind is `SHARED` plus the level at which a number is known. `counts` are any levels' nodes."""
        kinds.sort_indices()
        entries = kinds.tocoo()
        self.shape, self.equality, self.sizes = kinds.shape, equality, [size for size, _ in columns]
        self.random_offsets = np.flatnonzero(offsets >= RANDOM)
        #: The rows and columns of the shared, and of the random, entries.
        self.places = {
            kind: (entries.row[mask], entries.col[mask])
            for kind, mask in ((SHARED, entries.data == SHARED), (RANDOM, entries.data >= RANDOM))
            if mask.any()
        }
        self.probes: dict[int, Probes] = {k: plan_probes(kinds, *at) for k, at in self.places.items()}

        variable = np.repeat(np.arange(len(columns)), self.sizes)
        level = np.array([level for _, level in columns])[variable]
        known = np.maximum(offsets.astype(int) - SHARED, 0)
        np.maximum.at(known, entries.row, np.maximum(entries.data - SHARED, level[entries.col]))
        #: The nodes of each group between the root and the leaves.
        self.counts: dict[str, int] = {}
        masks = {"common": known == 0}
        for number in range(1, len(counts) - 1):
            is_here = known == number
            if is_here.sum() * (counts[number + 1] - counts[number]) > _SPARE * np.array(counts)[known].sum():
                masks[f"level {number}"], self.counts[f"level {number}"] = is_here, counts[number]
            else:
                known += is_here
        masks["each"] = known >= max(len(counts) - 1, 1)
        self.groups = {name: np.flatnonzero(mask) for name, mask in masks.items() if mask.any()}
        self.blocks = []
        for (name, mask), is_root in itertools.product(masks.items(), (True, False)):
            members = np.unique(
                variable[entries.col[mask[entries.row] & ((level[entries.col] == 0) == is_root)]]
            )
            side = np.isin(variable, members)
            for kind, (rows, used) in self.places.items():
                if len(chosen := np.flatnonzero(mask[rows] & side[used])):
                    i, j = np.cumsum(mask)[rows[chosen]] - 1, np.cumsum(side)[used[chosen]] - 1
                    shape = (int(mask.sum()), int(side.sum()))
                    forward = plan_product(i, j, shape, kind == RANDOM)
                    backward = plan_product(j, i, shape[::-1], kind == RANDOM)
                    at = (i.astype(np.int32), j.astype(np.int32))
                    matrix = sparse.csr_array((chosen, at), shape) if kind == SHARED else None
                    self.blocks.append(
                        Submatrix(
                            name, tuple(members.tolist()), kind, shape, chosen, forward, backward, matrix
                        )
                    )
        shared = (np.minimum(kinds.data, RANDOM), offsets >= RANDOM)
        parts = (kinds.indptr, kinds.indices, *shared, equality, np.array(columns), known, np.array(counts))
        self._key = _digest(parts)

    def width(self, group: str, scenarios: int) -> int:
        return 1 if group == "common" else self.counts.get(group, scenarios)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AffinePattern) and self._key == other._key


def _digest(arrays: Sequence[Any]) -> bytes:
    digest = hashlib.blake2b()
    for array in arrays:
        digest.update(b"?" if array is None else repr(array.shape).encode() + array.tobytes())
    return digest.digest()


@dataclass(frozen=True)
class Digested:
    """Arrays that the analysis of a structure may use, compared by digest."""

    _key: bytes
    constants: Sequence[Any] = field(compare=False)

    @staticmethod
    def of(constants: Sequence[Any]) -> Digested:
        return Digested(_digest(constants), constants)


def _known_constants(traced: Traced, zeros: bool) -> Digested:
    """The values of a program's integers, and with `zeros` where its floats are not zero."""

    def known(value: Any) -> Any:
        if is_traced(value) or not jnp.issubdtype(value.dtype, jnp.floating):
            return None if is_traced(value) else np.asarray(value)
        return np.asarray(value) != 0 if zeros else None

    return Digested.of([known(value) for value in traced.constants])


def find_pattern(
    rows: Traced,
    equalities: tuple[bool, ...],
    levels: Sequence[int],
    data: Digested,
    counts: tuple[int, ...],
    zeros: bool = True,
) -> AffinePattern:
    """`equalities` has a flag per output of `rows`. `levels` are the variables', and `data` a scenario's.

    With `zeros`, those of the arrays that the function closes over are part of the pattern.
    """
    known = _known_constants(rows, zeros)
    return _find_pattern(rows.program, known, equalities, tuple(levels), data, counts)


@functools.lru_cache(maxsize=32)
def _find_pattern(
    program: Program,
    known: Digested,
    equalities: tuple[bool, ...],
    levels: tuple[int, ...],
    data: Digested,
    counts: tuple[int, ...],
) -> AffinePattern:
    equality = np.repeat(equalities, [program.types[value].size for value in program.outputs])
    sizes = [program.types[value].size for value in program.arguments[0]]
    jacobian, offsets = analyse(program, known.constants, [SHARED + level for level in data.constants])
    return AffinePattern(jacobian, offsets, equality, tuple(zip(sizes, levels, strict=True)), counts)


@dataclass(frozen=True, repr=False)
class AffineRows(Struct):
    """The residuals `A x + b`. Arrays have a last axis of scenarios, of width 1 where shared."""

    _static = ("pattern",)
    pattern: AffinePattern
    levels: LevelLinks
    ranges: dict[int, tuple[Array, Array]]  # of each entry, over the scenarios
    tables: list[tuple[list[Array], list[Array]]]
    shared_offsets: Array
    random_offsets: Array

    @staticmethod
    def extract(
        rows: Traced, pattern: AffinePattern, levels: LevelLinks, scenarios: Any, params: Any
    ) -> AffineRows:
        values, shared, random = read_coefficients(rows, pattern, scenarios, params)
        tables = []
        for block in pattern.blocks:
            entries = values[block.kind][block.entries]
            entries = levels.pick(entries, pattern.width(block.group, entries.shape[1]))
            tables.append(
                (
                    lay_out(block.forward, entries, block.shape[1]),
                    lay_out(block.backward, entries, block.shape[0]),
                )
            )
        ranges = {kind: (jnp.min(v, axis=1), jnp.max(v, axis=1)) for kind, v in values.items()}
        return AffineRows(pattern, levels, lax.stop_gradient(ranges), tables, shared, random)

    def offsets(self, group: str) -> Array:
        rows, random = self.pattern.groups[group], self.pattern.random_offsets
        shared = self.shared_offsets[rows][:, None]
        if group == "common" or not len(random):
            return shared
        place = places_among(random, self.pattern.shape[0])[rows]
        picked = self.levels.pick(
            self.random_offsets, self.pattern.width(group, self.random_offsets.shape[1])
        )
        return shared + take_rows_or_zero(picked, place)

    def __call__(self, x: Sequence[Array]) -> dict[str, Array]:
        """The residuals of each group."""
        return {group: product + self.offsets(group) for group, product in self.multiply(x).items()}

    def absolute(self) -> AffineRows:
        """`|A|` and `|b|`."""
        return jax.tree.map(abs, self._with(levels=None))._with(levels=self.levels)

    def multiply(self, x: Sequence[Array]) -> dict[str, Array]:
        """`A x`, for each group."""
        lift, leaves = self.levels.lift, max((b for _, b in self.levels.links), default=1)
        terms: dict[str, list[Array]] = {group: [] for group in self.pattern.groups}
        for block, (tables, _) in zip(self.pattern.blocks, self.tables, strict=True):
            full, parts = self.pattern.width(block.group, leaves), [x[k] for k in block.members]
            width = max(part.shape[1] for part in parts)
            width = max(width, full) if block.kind == RANDOM and width > 1 else width
            parts = [xp.broadcast_to(lift(part, width), (len(part), width)) for part in parts]
            operand = xp.concatenate(parts) if len(parts) > 1 else parts[0]
            terms[block.group].append(lift(self._product(block, tables, operand, False), full))
        return {group: _total(terms[group], (len(rows), 1)) for group, rows in self.pattern.groups.items()}

    def pull_back(
        self, multipliers: dict[str, Array], x: Sequence[Array], shares: AnyArray = None
    ) -> list[Array]:
        """`A' multipliers`, shaped like `x`. Any `shares` split a node's among its scenarios."""
        terms: list[list[Array]] = [[] for _ in x]
        for block, (_, tables) in zip(self.pattern.blocks, self.tables, strict=True):
            operand = multipliers[block.group]
            if block.kind == SHARED:
                operand = self.levels.gather(operand, max(x[k].shape[1] for k in block.members))
            product, start = self._product(block, tables, operand, True), 0
            for k in block.members:
                part, start = product[start : start + len(x[k])], start + len(x[k])
                part = part if shares is None else self.levels.share_out(part, shares)
                terms[k].append(self.levels.gather(part, x[k].shape[1]))
        return [
            xp.broadcast_to(_total(parts, part.shape), part.shape)
            for parts, part in zip(terms, x, strict=True)
        ]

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
    values = {}
    if SHARED in pattern.probes:
        values[SHARED] = entries(SHARED, first)[:, None]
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
