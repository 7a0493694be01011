"""Risk measures as columns and rows of a frame, and their multipliers from its solution."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph import risk
from jaxph._base.numerics import divide
from jaxph._interior.frame import BOUNDED, EQUALITY, FREE, INEQUALITY, Frame, Numbers, Piece, Solved
from jaxph.risk._divergence import DivergenceMeasure
from jaxph.risk._measure import Sum
from jaxph.risk._regret import RegretState

#: Finds a measure, with its numbers.
Finder = Callable[[Numbers], Any]
#: Gives a measure's state.
Restorer = Callable[[Solved], Any]


class Expression(NamedTuple):
    """At each parent, the sum of `terms` over its children, whose least value is the measure's."""

    terms: list[Piece]
    restore: Restorer


def is_expressible(measure: Any) -> bool:
    kind = type(measure)
    if kind in (Sum, risk.Nested):
        return all(map(is_expressible, measure.measures if kind is Sum else measure.measure))
    plain = kind in (risk.Expectation, risk.WorstCase, risk.Spectral, risk.MeanSemideviation)
    return (
        plain or isinstance(measure, DivergenceMeasure) or (kind is risk.CVaR and measure._smoothing is None)
    )


def express(
    frame: Frame, measure: Any, find: Finder, costs: np.ndarray, parent: int, child: int
) -> Expression:
    """`measure` has the structure of the one that `find` gives. `costs` is a column at the `child` level."""

    def chance(numbers: Numbers) -> Array:
        return numbers.given(child, parent)

    if isinstance(measure, Sum):
        parts = [
            express(frame, own, lambda n, k=k: find(n).measures[k], costs, parent, child)  # type: ignore[misc]
            for k, own in enumerate(measure.measures)
        ]
        terms = [
            Piece(term.unknowns, lambda n, k=k, term=term: find(n).weights[k] * term.values(n))  # type: ignore[misc]
            for k, part in enumerate(parts)
            for term in part.terms
        ]
        return Expression(terms, lambda solved: tuple(part.restore(solved) for part in parts))
    if isinstance(measure, risk.Nested):
        return _nested(frame, measure, find, costs)
    if isinstance(measure, risk.Expectation):
        return Expression([Piece(costs, chance)], lambda _: ())

    count = measure.alphas.shape[0] - 1 if isinstance(measure, risk.Spectral) else 1
    level, rows = frame.new(parent, FREE, count), frame.new(child, INEQUALITY, count)
    frame.enter(rows, costs, 1.0)
    frame.enter(rows, level, -1.0)
    if isinstance(measure, risk.WorstCase | DivergenceMeasure):
        frame.idle.append(Piece(rows, lambda n: chance(n) == 0))

        def worst(solved: Solved) -> RegretState:
            density = divide(solved.value(rows)[0], chance(solved.numbers))
            density = divide(density, solved.numbers.mean(density, child, parent))
            return RegretState(density[solved.firsts(child)], solved.value(level)[0][solved.firsts(parent)])

        if isinstance(measure, risk.WorstCase):
            return Expression([Piece(level, lambda _: 1.0)], worst)
        value = _divergence(frame, find, rows, level, parent, child)
        return Expression([Piece(value, lambda _: 1.0)], lambda own: find(own.numbers)._state_at(*worst(own)))

    excess = frame.new(child, BOUNDED, count)
    frame.enter(rows, excess, -1.0)

    def states(solved: Solved, caps: Any) -> RegretState:
        thresholds = jnp.broadcast_to(solved.value(level), (count, len(chance(solved.numbers))))
        return RegretState(
            (caps * solved.slope(rows, excess))[:, solved.firsts(child)], thresholds[:, solved.firsts(parent)]
        )

    if isinstance(measure, risk.MeanSemideviation):
        mean = frame.new(parent, EQUALITY)
        frame.enter(mean, costs, chance)
        frame.enter(mean, level, -1.0)
        terms = [Piece(level, lambda _: 1.0), Piece(excess, lambda n: find(n).c * chance(n))]
        return Expression(terms, lambda solved: states(solved, find(solved.numbers).c)[0][0])
    if isinstance(measure, risk.Spectral):

        def caps(numbers: Numbers) -> Array:
            return 1 / (1 - find(numbers).alphas[1:, None])

        terms = [
            Piece(costs, lambda n: find(n).weights[0] * chance(n)),
            Piece(level, lambda n: find(n).weights[1:, None]),
            Piece(excess, lambda n: find(n).weights[1:, None] * caps(n) * chance(n)),
        ]
        return Expression(terms, lambda solved: states(solved, caps(solved.numbers)))

    def tail(solved: Solved) -> RegretState:
        return RegretState(*(own[0] for own in states(solved, 1 / (1 - find(solved.numbers).alpha))))

    return Expression(
        [Piece(level, lambda _: 1.0), Piece(excess, lambda n: chance(n) / (1 - find(n).alpha))], tail
    )


def _divergence(
    frame: Frame, find: Finder, rows: np.ndarray, level: np.ndarray, parent: int, child: int
) -> np.ndarray:
    """Relax the worst case's `rows` by a price times `phi'(q)`, and give the column of the value.

    The density `q` is read from the multipliers, in which the Lagrangian is concave. Unlike one that is
    worked out from the costs, it stays finite as the price goes to zero.
    """
    value, price, head = (frame.new(parent, kind) for kind in (FREE, BOUNDED, INEQUALITY))

    def expanded(numbers: Numbers) -> tuple[Array, Array, Array]:
        """The density, and the first two derivatives of `phi`."""
        density = divide(numbers.value(rows), numbers.given(child, parent) * numbers.value(head), 1.0)[0]
        slope = jax.grad(lambda own: jnp.sum(find(numbers)._phi(own)))
        first, second = jax.jvp(slope, (density,), (jnp.ones_like(density),))
        return density, first, second

    def conjugate(numbers: Numbers) -> Array:
        (density, slope, _), measure = expanded(numbers), find(numbers)
        return measure._ball().radius + numbers.mean(density * slope - measure._phi(density), child, parent)

    def bend(power: int, numbers: Numbers) -> Array:
        (density, _, second), chance = expanded(numbers), numbers.given(child, parent)
        size = divide(numbers.value(price) * second, chance * numbers.value(head))
        return -size * (-chance * density) ** power * numbers.share(child)

    frame.lower.append(Piece(price, lambda n: find(n)._ball().cheapest))
    frame.upper.append(Piece(price, lambda n: find(n)._ball().dearest))
    frame.enter(rows, price, lambda n: -expanded(n)[1])
    for column, values in ((level, 1.0), (price, conjugate), (value, -1.0)):
        frame.enter(head, column, values)
    for power, pair in enumerate(((rows, rows), (rows, head), (head, head))):
        first, second = np.broadcast_arrays(*pair, rows)[:2]
        frame.bends.append((first, Piece(second, partial(bend, power))))
    return value


def _nested(frame: Frame, measure: Any, find: Finder, costs: np.ndarray) -> Expression:
    """Each node above the leaves gets a column for its value."""
    parts: list[Expression] = []
    for stage, family in reversed(list(enumerate(measure._families))):
        parent, child = frame.counts.index(family.count), frame.counts.index(family.size)
        if parts:
            costs, row = frame.new(child, FREE), frame.new(child, INEQUALITY)
            frame.enter(row, costs, -1.0)
            for term in parts[-1].terms:
                frame.enter(row, *term)
        own = measure.measure[stage]
        parts.append(express(frame, own, lambda n, t=stage: find(n).measure[t], costs, parent, child))  # type: ignore[misc]
    return Expression(parts[-1].terms, lambda solved: tuple(part.restore(solved) for part in parts))
