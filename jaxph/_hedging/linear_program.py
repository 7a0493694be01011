"""A model with its affine parts as coefficients, taken from the lowering of one scenario.

A piecewise-linear model becomes the linear program that it is. Its kinks and running sums get *auxiliary*
variables, which all scenarios share if they depend on nothing random.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, put, take, xp
from jaxph._base.struct import float_dtype, is_traced, without_derivatives
from jaxph._base.tree import ScenarioTree
from jaxph._lowering.numbers import Numbers
from jaxph._lowering.scenario import Rows, ScenarioForm, lower_scenario
from jaxph._model.affine import RANDOM, SHARED, AffinePattern, Coefficients
from jaxph._model.domains import Domain
from jaxph._model.kinks import is_piecewise_affine
from jaxph._model.layout import make_layout
from jaxph._model.linear import AffineFunction
from jaxph._model.model import Model
from jaxph._model.packing import Item
from jaxph._model.products import places_among, take_rows_or_zero
from jaxph._tracing.evaluation import is_key
from jaxph._tracing.program import Traced
from jaxph.sets import Box


@dataclass(frozen=True, eq=False)
class _Columns:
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


class _Values(NamedTuple):
    rows: Coefficients | None
    functions: dict[str, AffineFunction]
    lower: list[AnyArray]  # of each auxiliary variable


def with_rows(model: Model) -> Model:
    """With the affine constraints as coefficients, in the model's own variables."""
    sources, model = model.sources, model._with(sources={})
    if not model.outline.affine:
        return model
    rows = _selected(sources["constraints"], model.outline.affine)
    form, constants = lower_scenario({"constraints": rows}, lifted=False)
    columns = _columns_for(model, form)
    affine = _read(model, form, columns, constants).rows
    return model._with(affine=affine, outline=model.outline._replace(pattern=columns.pattern))


def with_coefficients(model: Model) -> Model:
    """A linear model with its cost and losses as coefficients too."""
    form, constants = lower_scenario(model.functions, lifted=False)
    return model._with(coefficients=_read(model, form, _columns_for(model, form), constants).functions)


def as_linear_program(
    model: Model, tree: ScenarioTree, is_wanted: Callable[[AffinePattern | None], bool]
) -> Model | None:
    """`None` unless the model is piecewise linear, its rows are wanted, and they are known to be exact."""
    outline, sources = model.outline, dict(model.sources)
    programs = [function.program for function in model.functions.values()]
    frozen = (
        op.name == "stop_gradient" and op.outputs[0] in f.program.moving
        for f in sources.values()
        for op in f.program.opened
    )
    if not outline.linear and (any(frozen) or not all(map(is_piecewise_affine, programs))):
        return None
    stated = tuple(sorted(outline.affine + outline.curved))
    if stated:
        sources["constraints"] = _selected(sources["constraints"], stated)
    form, constants = lower_scenario(sources, lifted=True)
    if form is None or not is_wanted((columns := _columns_for(model, form)).pattern):
        return None
    if not _is_exact(form, *_inputs(model, constants)):
        return None
    values, nodes = _read(model, form, columns, constants), model.nodes
    items = tuple(
        Item(f"({'shared' if root else 'own'} auxiliary)", at.shape) for root, at in columns.auxiliary.items()
    )
    stages = (*nodes.stages, *(0 if root else tree.num_stages for root in columns.auxiliary))
    layout = make_layout(tree, stages, tree.num_scenarios, not outline.sharded)
    return model._with(
        outline=outline._replace(
            variables=outline.variables + items,
            members=outline.members + ((),) * len(items),
            affine=stated,
            curved=(),
            pattern=columns.pattern,
            linear=True,
        ),
        nodes=layout._with(lagged=nodes.lagged, parents=nodes.parents),
        domains=(*model.domains, *map(_above, values.lower)),
        functions={},
        sources=sources if items else {},
        affine=values.rows,
        coefficients=values.functions,
    )


def _selected(constraints: Traced, items: tuple[Item, ...]) -> Traced:
    program, names = constraints.program, {item.name for item in items}
    stated = program.result_types()
    outputs = [value for name, value in zip(stated, program.outputs, strict=True) if name in names]
    structure = jax.tree.structure({name: stated[name] for name in names})
    return constraints._with(program=program.select(outputs, structure))


def _above(lower: AnyArray) -> Domain:
    box = Box(0, 0)._with(lower=lower, upper=np.full(lower.shape, np.inf, float_dtype()))
    return Domain(box, (len(lower),), stacked=lower.ndim > 1)


def _columns_for(model: Model, form: Any) -> _Columns:
    sizes = model.nodes.as_read([item.size for item in model.outline.variables])
    return _columns(form, tuple(sizes), model.roots, len(model.outline.variables))


@functools.lru_cache(maxsize=32)
def _columns(form: ScenarioForm, sizes: tuple[int, ...], roots: tuple[bool, ...], stored: int) -> _Columns:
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
    return _Columns(of_slot, widths, auxiliary, pattern)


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


def _inputs(model: Model, constants: list[AnyArray]) -> tuple[list[AnyArray], list[AnyArray]]:
    return jax.tree.leaves(model.scenarios), jax.tree.leaves(model.params) + constants


def _is_at_hand(leaf: AnyArray) -> bool:
    return not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)


def _on_host(leaf: AnyArray) -> np.ndarray:
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _is_exact(form: ScenarioForm, scenarios: list[AnyArray], shared: list[AnyArray]) -> bool:
    """Whether the form's margins are known not to be negative. That takes numbers which are not traced."""
    program = form.margins.program
    if not program.outputs:
        return True
    leaves = without_derivatives(scenarios + shared)
    at_hand = tuple(map(_is_at_hand, leaves))
    if (margins := _margins(form, at_hand)) is None or any(
        is_key(leaf) and not flag for leaf, flag in zip(leaves, at_hand, strict=True)
    ):
        return False
    known = [
        _on_host(leaf) if flag else np.zeros(leaf.shape, leaf.dtype)
        for leaf, flag in zip(leaves, at_hand, strict=True)
    ]
    return all(np.all(part >= 0) for part in margins.read(known[: len(scenarios)], known[len(scenarios) :]))


@functools.lru_cache(maxsize=32)
def _margins(form: ScenarioForm, at_hand: tuple[bool, ...]) -> Numbers | None:
    """`None` if any of them depends on an input that is not at hand."""
    if (
        not all(at_hand)
        and RANDOM in Numbers(form.margins, [SHARED if flag else RANDOM for flag in at_hand]).kinds
    ):
        return None
    count = len(form.margins.program.arguments[1])
    return Numbers(form.margins, [RANDOM] * count + [SHARED] * (len(at_hand) - count))


def _read(model: Model, form: Any, columns: _Columns, constants: list[AnyArray]) -> _Values:
    """On NumPy if the data are on the host, and otherwise by JAX."""
    inputs = _inputs(model, constants)
    leaves = jax.tree.leaves(inputs)
    if all(map(_is_at_hand, leaves)) and (jax.default_backend() == "cpu" or not in_jax(*leaves)):
        return _values(form, columns, *jax.tree.map(_on_host, inputs))
    return _compiled_values(form, columns, *inputs)


def _values(
    form: ScenarioForm, columns: _Columns, scenarios: list[AnyArray], shared: list[AnyArray]
) -> _Values:
    numbers, rows = form.numbers, form.constraints
    first, random = numbers.read(scenarios, shared)

    def common(entries: np.ndarray) -> AnyArray:
        """With zero for the random ones."""
        return xp.where(numbers.kinds[entries] == RANDOM, 0, take(first, entries))

    def varying(entries: np.ndarray) -> AnyArray:
        """The random ones, by scenario."""
        return take(random, numbers.rows_of(entries[numbers.kinds[entries] == RANDOM]))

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

    coefficients = None
    if columns.pattern is not None:
        entries = {
            SHARED: take(first, rows.values[numbers.kinds[rows.values] == SHARED])[:, None],
            RANDOM: varying(rows.values),
        }
        coefficients = Coefficients(
            {kind: entries[kind] for kind in columns.pattern.places},
            common(rows.offsets),
            varying(rows.offsets),
        )
    functions = {name: function(row) for name, row in form.scalars.items()}
    return _Values(coefficients, functions, [whole(form.lower[at]) for at in columns.auxiliary.values()])


_compiled_values = jax.jit(_values, static_argnums=(0, 1))
