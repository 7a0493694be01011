"""The part of a form that matters: no fixed variable, no row that cannot bind, no column that nothing uses.

Numbers that are traced remove nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, put, segment_sum
from jaxph._form.atoms import Atom
from jaxph._form.bounds import order_by_bounds
from jaxph._form.form import Form, Kind
from jaxph._form.presolve import Presolved, presolve

_MANY_ENTRIES = 20_000  # with fewer, a search for reductions takes longer than the steps that it shortens
_SHORT_ROWS = 0.01  # and the search starts only if this share of the rows are bounds, or tie two variables


class Reduced(NamedTuple):
    """Attributes:
    entries, columns, rows: The numbers of those that are left. The equalities are first.
    empty: The rows that have no variable left.
    idle: For each column, whether it is a variable that nothing reads.
    offset, terms: The form's, with the fixed variables moved into them.
    """

    entries: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    empty: np.ndarray
    idle: np.ndarray
    layers: list[tuple[Atom, np.ndarray, np.ndarray]]
    offset: AnyArray
    terms: AnyArray


def reduced(form: Form) -> Reduced:
    pattern, offset, terms = form.pattern, form.offset, form.terms
    fixed, vacuous = form.known_lower == form.known_upper, form.kinds == Kind.LESS
    vacuous &= False if in_jax(offset) else offset == -np.inf
    used = (form.known_values != 0) & ~vacuous[pattern.rows]
    live_rows, live_columns = _reachable(form, used)
    used &= live_rows[pattern.rows]
    if (base := np.where(fixed, form.known_lower, 0.0)).any():
        at = np.flatnonzero(used & fixed[pattern.columns])
        products = form.values[at] * base[pattern.columns[at]]
        offset = offset + segment_sum(products, pattern.rows[at], len(offset))
        terms = terms + segment_sum(abs(products), pattern.rows[at], len(terms))
    used &= ~fixed[pattern.columns]
    filled, free = put(np.zeros(len(vacuous), bool), pattern.rows[used], True), ~fixed
    for layer in form.layers:
        free[layer.columns] = False
    columns = np.flatnonzero(live_columns & free)
    kinds = [form.kinds == kind for kind in (Kind.EQUAL, Kind.LESS)]
    return Reduced(
        np.flatnonzero(used),
        columns[order_by_bounds(form.known_lower[columns], form.known_upper[columns])],
        np.concatenate([np.flatnonzero(filled & is_kind) for is_kind in kinds]),
        np.flatnonzero(~filled & live_rows & ~vacuous & (kinds[0] | kinds[1])),
        free & ~live_columns,
        _merged_layers(form, live_columns),
        offset,
        terms,
    )


def presolved(form: Form) -> Presolved | None:
    """A large linear form that is not traced, reduced further. `None` if there is little to gain."""
    numbers = (form.values, form.offset, form.terms, form.lower, form.upper, form.start)
    if form.layers or in_jax(*numbers) or len(form.values) < _MANY_ENTRIES:
        return None
    sound = np.isfinite(form.values).all() & np.all(form.offset < np.inf) & np.all(form.lower <= form.upper)
    is_open = (form.lower != form.upper)[form.pattern.columns]
    counts = np.bincount(form.pattern.rows[is_open], minlength=len(form.kinds))
    short = np.where(form.kinds == Kind.EQUAL, counts <= 2, counts <= 1) & (counts > 0)
    sound &= short.mean() >= _SHORT_ROWS
    return presolve(form, _reachable(form, form.values != 0)[0]) if sound else None


def _reachable(form: Form, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns that the problem's own rows lead to, through the rows that define columns."""
    count, width = form.pattern.shape
    defining, stated = np.flatnonzero(form.owners >= 0), np.flatnonzero(form.owners < 0)
    rows, columns = form.pattern.rows[used], form.pattern.columns[used]
    readers = form.owners[rows]
    is_read = put(np.zeros(width, bool), columns[(readers < 0) | (readers > columns)], True)
    if is_read[form.owners[defining]].all():  # by induction from the last column, all rows are reached
        return np.ones(count, bool), put(is_read, columns, True)
    source = count + width
    tails = np.concatenate([rows, count + form.owners[defining], np.full(len(stated), source)])
    heads = np.concatenate([count + columns, defining, stated])
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (source + 1, source + 1))
    reached = np.zeros(source + 1, bool)
    reached[csgraph.breadth_first_order(graph, source, return_predecessors=False)] = True
    return reached[:count], reached[count:source]


def _merged_layers(form: Form, live: np.ndarray) -> list[tuple[Atom, np.ndarray, np.ndarray]]:
    """The atoms in use, with one layer for all that are alike and equally deep."""
    groups: dict[tuple[int, Atom], list[np.ndarray]] = {}
    for atom, depth, columns, arguments in sorted(form.layers, key=lambda layer: layer.depth):
        if (kept := live[columns]).any():
            groups.setdefault((depth, atom), []).append(np.vstack([columns[kept], arguments[:, kept]]))
    tables = ((atom, np.hstack(parts)) for (_, atom), parts in groups.items())
    return [(atom, table[0], table[1:]) for atom, table in tables]
