"""From the form of one scenario to the model's coefficients, which have a column for each scenario."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, put, take, xp
from jaxph._base.struct import float_dtype
from jaxph._lowering.numbers import Inputs, is_concrete, to_numpy
from jaxph._lowering.scenario import Rows, ScenarioForm
from jaxph._model.affine import RANDOM, SHARED, AffinePattern, Coefficients
from jaxph._model.linear import AffineFunction
from jaxph._model.model import Model
from jaxph._model.products import places_among, take_rows_or_zero


@dataclass(frozen=True, eq=False)
class Columns:
    """How a form's slots are stored.

    Attributes:
        of_slot: Each slot's column.
        sizes: Of the arrays that the columns lie in.
        auxiliary: The added slots in each auxiliary variable, by whether all scenarios share it.
    """

    of_slot: np.ndarray
    sizes: list[int]
    auxiliary: dict[bool, np.ndarray]
    pattern: AffinePattern | None


class Stacked(NamedTuple):
    """A form's numbers in all scenarios."""

    rows: Coefficients | None
    functions: dict[str, AffineFunction]
    lower: list[AnyArray]  # of each auxiliary variable


def columns_of(model: Model, form: ScenarioForm) -> Columns:
    sizes = model.nodes.as_read([item.size for item in model.outline.variables])
    return _columns(form, tuple(sizes), model.roots, len(model.outline.variables))


@functools.lru_cache(maxsize=32)
def _columns(form: ScenarioForm, sizes: tuple[int, ...], roots: tuple[bool, ...], stored: int) -> Columns:
    """The auxiliary variables go after the `stored` ones, and before those that are read at a parent."""
    rows, kinds, stated, before = form.constraints, form.numbers.kinds, sum(sizes), sum(sizes[:stored])
    shared = _shared_slots(form, np.repeat(roots, sizes))[stated:]
    auxiliary = {root: at for root in (True, False) if len(at := np.flatnonzero(shared == root))}
    order = np.concatenate(
        [np.arange(before), *(stated + at for at in auxiliary.values()), np.arange(before, stated)]
    )
    of_slot, widths = np.argsort(order), [*sizes[:stored], *map(len, auxiliary.values()), *sizes[stored:]]
    pattern = None
    if len(rows.offsets):
        pattern = AffinePattern(
            places=(rows.rows, of_slot[rows.slots]),
            kinds=kinds[rows.values],
            offsets=kinds[rows.offsets],
            equality=rows.equality,
            owners=np.where(rows.owners < 0, -1, of_slot[rows.owners]),
            sizes=widths,
            roots=(*roots[:stored], *auxiliary, *roots[stored:]),
        )
    return Columns(of_slot, widths, auxiliary, pattern)


def _shared_slots(form: ScenarioForm, roots: np.ndarray) -> np.ndarray:
    """Whether each slot is at the root, or is defined by rows that are the same in all scenarios."""
    rows, random = form.constraints, form.numbers.kinds == RANDOM
    own, defining = np.concatenate([~roots, random[form.lower]]), rows.owners >= 0
    # A slot that no row defines, such as the threshold of the largest entries, follows the rows that read it.
    free = (rows.slots >= len(roots)) & defining[rows.rows] & ~np.isin(rows.slots, rows.owners)
    count = -1
    while count < (count := own.sum()):
        varying = random[rows.offsets]
        varying[rows.rows[random[rows.values] | own[rows.slots]]] = True
        own[rows.owners[varying & defining]] = own[rows.slots[free & varying[rows.rows]]] = True
    return ~own


def stack(form: ScenarioForm, columns: Columns, inputs: Inputs) -> Stacked:
    """On NumPy if the data are on the host, and otherwise by JAX."""
    leaves = jax.tree.leaves(inputs)
    if all(map(is_concrete, leaves)) and (jax.default_backend() == "cpu" or not in_jax(*leaves)):
        return _stack(form, columns, jax.tree.map(to_numpy, inputs))
    return _compiled_stack(form, columns, inputs)


def _stack(form: ScenarioForm, columns: Columns, inputs: Inputs) -> Stacked:
    numbers, rows = form.numbers, form.constraints
    first, random = numbers.read(inputs)

    def common(entries: np.ndarray) -> AnyArray:
        """With zero for the random ones."""
        return xp.where(numbers.kinds[entries] == RANDOM, 0, take(first, entries))

    def varying(entries: np.ndarray) -> AnyArray:
        """The random ones, by scenario."""
        return take(random, numbers.random_index(entries[numbers.kinds[entries] == RANDOM]))

    def whole(entries: np.ndarray) -> AnyArray:
        """By scenario if any is random."""
        if not len(at := np.flatnonzero(numbers.kinds[entries] == RANDOM)):
            return common(entries)
        return common(entries)[:, None] + take_rows_or_zero(varying(entries), places_among(at, len(entries)))

    def function(row: Rows) -> AffineFunction:
        order = np.argsort(used := columns.of_slot[row.slots])
        cuts = np.searchsorted(used[order], starts := np.cumsum([0, *columns.sizes[:-1]]))[1:]
        parts = zip(
            np.split(used[order], cuts), np.split(row.values[order], cuts), starts, columns.sizes, strict=True
        )
        places, prices, random_prices = [], [], []
        for at, entries, start, size in parts:
            places.append(tuple((at[numbers.kinds[entries] == RANDOM] - start).tolist()))
            prices.append(put(np.zeros(size, float_dtype()), at - start, common(entries)))
            random_prices.append(varying(entries))
        return AffineFunction(
            tuple(places), random.shape[1], prices, random_prices, whole(row.offsets).reshape(1, -1)
        )

    def finite(sides: AnyArray, defining: AnyArray) -> AnyArray:
        """A kink may be infinite where data mask it. If they do not, the answer fails its check."""
        return xp.where(defining & (sides == np.inf), 0, sides)

    coefficients, defining = None, rows.owners >= 0
    if columns.pattern is not None:
        entries = {
            SHARED: take(first, rows.values[numbers.kinds[rows.values] == SHARED])[:, None],
            RANDOM: varying(rows.values),
        }
        coefficients = Coefficients(
            {kind: entries[kind] for kind in columns.pattern.places},
            finite(common(rows.offsets), defining),
            finite(varying(rows.offsets), defining[columns.pattern.random_offsets, None]),
        )
    functions = {name: function(row) for name, row in form.scalars.items()}
    return Stacked(
        coefficients, functions, [finite(whole(form.lower[at]), True) for at in columns.auxiliary.values()]
    )


_compiled_stack = jax.jit(_stack, static_argnums=(0, 1))
