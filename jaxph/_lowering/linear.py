"""Whether a form is a linear program that states its problem exactly, and helpers for its integer columns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxph._base.struct import epsilon
from jaxph._form.form import Kind, NotCoveredError
from jaxph._lowering.affine import Affine, by_entry
from jaxph._lowering.lower import Lowered
from jaxph._lowering.traced import Key
from jaxph.risk import Measure

_ROUNDING = 1e-14  # of the largest weight in a row: weights that should cancel may leave this much


def require_linear(risk: Measure, lowered: Lowered) -> None:
    """Otherwise raise a `NotCoveredError` that names the part at fault."""
    _check_functions(lowered)
    _check_measures(risk, lowered)


def by_column(lowered: Lowered, values: dict[Key, Any], otherwise: Any) -> np.ndarray:
    """From arrays by variable, with a first axis of scenarios or of length 1."""
    found, levels = np.full(len(lowered.form.lower), otherwise), lowered.form.levels
    for key, variable in lowered.variables.items():
        level = int(levels.of_stage[key[1]])
        found[lowered.builder.places(variable.slots, level)] = levels.at(by_entry(values[key]), level)
    return found


def whole_below(bounds: np.ndarray) -> np.ndarray:
    """Round down, except that a bound that only rounding keeps from a whole number is that number."""
    nearest = np.round(bounds)
    return np.where(abs(bounds - nearest) <= 4 * epsilon() * abs(bounds), nearest, np.floor(bounds))


def reached(size: int, tails: np.ndarray, heads: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """For each vertex of a directed graph, whether a path leads to it from one of the `sources`."""
    tails, heads = np.append(tails, np.full(len(sources), size)), np.append(heads, sources)
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (size + 1, size + 1))
    return np.isin(np.arange(size), csgraph.breadth_first_order(graph, size, return_predecessors=False))


def _signs(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of coefficients, with 0 for those that are only rounding."""
    largest = np.zeros((rows.max(initial=0) + 1, *values.shape[1:]))
    np.maximum.at(largest, rows, abs(values))
    return np.sign(values) * (abs(values) >= _ROUNDING * largest[rows])


def _check_functions(lowered: Lowered) -> None:
    """Refuse a function that is curved, or whose epigraph's rows would only relax it.

    The rows are exact if no kink gains by lying above its pieces: its weight must not be negative, through
    any chain of definitions. The graph's vertices are the slots with a positive weight, and then with a
    negative one. An edge leads from a slot to one whose definition holds it.
    """
    form, count = lowered.form, lowered.builder.slot_count
    rows, columns, values = form.pattern.rows, form.pattern.columns, form.values
    owners, slot = form.owners[rows], form.columns.slot
    inside = (owners >= 0) & (owners != columns) & (slot[owners] < lowered.function_slots)
    signs = _signs(rows[inside], values[inside])
    inside[inside], negative = signs != 0, signs[signs != 0] < 0
    inner, outer, equal = slot[columns[inside]], slot[owners[inside]], form.kinds[rows[inside]] == Kind.EQUAL
    # A definition is `expression - slot`. An equality passes on both signs, and an epigraph only its own.
    tails = np.append(inner + count * negative, inner + count * (negative != equal))
    heads = np.append(outer, outer + count)
    every = lowered.builder.expression(np.arange(count), (count,))
    atoms, kinks = (
        np.flatnonzero(lowered.builder.is_atom(every)),
        np.flatnonzero(lowered.builder.is_kink(every)),
    )
    faults = {
        "is curved, or jumps": np.append(atoms, atoms + count),
        "is not convex as written: a maximum or abs has a negative weight, or a minimum a positive one "
        "(in a profit, or on the larger side of an inequality, the reverse)": kinks + count,
    }
    for fault, sources in faults.items():
        faulty = reached(2 * count, tails, heads, sources).reshape(2, count)
        for title, function in _functions(lowered):
            signs = _signs(function.rows, function.values)
            if np.any(faulty[:, function.slots] & [(signs > 0).any(axis=1), (signs < 0).any(axis=1)]):
                raise NotCoveredError(f"{title} {fault}")


def _functions(lowered: Lowered) -> Iterator[tuple[str, Affine]]:
    yield "the cost", lowered.cost.function
    for (name, _), block in lowered.constraints.items():
        yield f"constraint {name!r}", block.expression
    for name, loss in lowered.losses.items():
        yield f"the loss of risk constraint {name!r}", loss.function
    for (key, _), block in lowered.set_rows.items():
        yield f"the {type(lowered.sets[key]).__name__} of variable {key[0]!r}", block.expression


def _check_measures(risk: Measure, lowered: Lowered) -> None:
    """Refuse a curved measure. Each takes the slots from its first mark up to the next measure's."""
    titles = {f"of risk constraint {name!r}": loss for name, loss in lowered.losses.items()}
    last = max(
        (lowered.form.columns.slot[layer.columns].max(initial=0) for layer in lowered.form.layers), default=0
    )
    for title, measured in reversed((titles | {str(risk): lowered.cost}).items()):
        if last > measured.marks[0].slots[0]:
            raise NotCoveredError(f"the risk measure {title} is curved")
