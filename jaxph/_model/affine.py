"""Affine constraints as sparse matrices, with one copy of whatever all scenarios share.

Rows that are the same in all scenarios and use root variables only are "common", and are evaluated
once. The others are "each" scenario's own.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, xp
from jaxph._base.grouping import share_out, sum_to
from jaxph._base.struct import Struct, float_dtype
from jaxph._model.products import (
    ProductPass,
    lay_out,
    multiply,
    places_among,
    plan_product,
    take_rows_or_zero,
)
from jaxph._tracing.program import hashable

#: The kinds of a number: always zero, the same in all scenarios, or different.
ZERO, SHARED, RANDOM = 0, 1, 2


class Coefficients(NamedTuple):
    """The numbers for an `AffinePattern`. Those that are random have a column for each scenario."""

    entries: dict[int, AnyArray]  # by kind, at `AffinePattern.places`
    shared_offsets: AnyArray  # 0 where the offset is random
    random_offsets: AnyArray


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
        self,
        places: tuple[np.ndarray, np.ndarray],
        kinds: np.ndarray,
        offsets: np.ndarray,
        equality: np.ndarray,
        owners: np.ndarray,
        sizes: list[int],
        roots: tuple[bool, ...],
    ) -> None:
        """The entries have their rows and columns in `places`, and their `kinds`.

        Each row has the kind of its offset, and the auxiliary column that it defines, or -1. `sizes` and
        `roots` have an item for each variable.
        """
        self.shape, self.sizes = (len(offsets), sum(sizes)), sizes
        self.equality, self.owners = equality, owners
        self.random_offsets, (row, column) = np.flatnonzero(offsets == RANDOM), places
        #: The rows and columns of the shared, and of the random, entries.
        self.places = {
            kind: (row[at], column[at]) for kind in (SHARED, RANDOM) if (at := kinds == kind).any()
        }

        variable = np.repeat(np.arange(len(sizes)), sizes)
        on_root, own = np.array(roots)[variable[column]], offsets == RANDOM
        own[row[(kinds == RANDOM) | ~on_root]] = True
        masks = {"common": ~own, "each": own}
        self.groups = {name: np.flatnonzero(mask) for name, mask in masks.items() if mask.any()}
        self.blocks = []
        for (name, mask), is_root in itertools.product(masks.items(), (True, False)):
            members = np.unique(variable[column[mask[row] & (on_root == is_root)]])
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
        layout = (offsets == RANDOM, equality, owners, np.array([sizes, roots]))
        self._key = hashable((row, column, kinds, *layout))

    @staticmethod
    def width(group: str, scenarios: int) -> int:
        return 1 if group == "common" else scenarios

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AffinePattern) and self._key == other._key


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
    def of(pattern: AffinePattern, coefficients: Coefficients) -> AffineRows:
        values, shared, random = coefficients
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
        """`A' multipliers`, shaped like `x`. Any `shares` split a common row's among the scenarios.

        A group that `multipliers` lacks is left out.
        """
        terms: list[list[Array]] = [[] for _ in x]
        for block, (_, tables) in zip(self.pattern.blocks, self.tables, strict=True):
            if (operand := multipliers.get(block.group)) is None:
                continue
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
