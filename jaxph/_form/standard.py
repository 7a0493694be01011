"""The form after presolve: minimise `f(x)` with `g(x) == 0` in the first rows and `g(x) <= 0` in the rest.

Presolve takes out fixed variables, rows that cannot bind and columns that nothing uses. Each finite bound
becomes one of the last rows. Numbers that are traced remove nothing.
"""

from __future__ import annotations

import copy
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxph._base.arrays import Pattern, in_jax, put, segment_sum, stop_gradient, xp
from jaxph._form.atoms import Atom, Expansion
from jaxph._form.form import Form, Kind, Places
from jaxph._form.smooth import Chain, Map

_BY_NODES = 0.6  # the power of the number of nodes in the barrier's weights; 1 would follow their probability


class Numbers(NamedTuple):
    """All of a standard form that is not structure. The curved part has the objective as its row 0."""

    cost: Any
    constant: Any
    linear: Any
    offset: Any
    curved: Any
    arguments: list[list[tuple[Any, Any]]]


class Linearisation(NamedTuple):
    """The functions at a point. The Hessian is the Lagrangian's, halved as in `Chain`."""

    objective: Any
    rows: Any
    gradient: Any
    jacobian: Any
    hessian: Any


class Standard:
    """Attributes:
    columns, rows: The numbers in the form of the variables, and of the rows that are not bounds.
    bounded, sides: For each of the last rows, its variable, and 1 for an upper bound or -1 for a lower.
    contradicted: By how much each of the form's rows that has no variable left is broken.
    """

    def __init__(self, form: Form, most: int) -> None:
        self._absolute: tuple[Any, Any] = (None, None)
        self.form, pattern, values = form, form.pattern, form.values
        used = np.ones(len(values), bool) if in_jax(values) else values != 0
        is_atom = np.zeros(len(form.columns.slot), bool)
        for layer in form.layers:
            is_atom[layer.columns] = True
        fixed = form.known_lower == form.known_upper
        vacuous = (
            np.zeros(len(form.kinds), bool)
            if in_jax(form.offset)
            else (form.offset == -np.inf) & (form.kinds == Kind.LESS)
        )
        used &= ~vacuous[pattern.rows]
        live_rows, live_columns = _reachable(form, used)
        self.base = np.where(fixed, form.known_lower, 0.0)
        self.idle = ~live_columns & ~fixed & ~is_atom
        used &= live_rows[pattern.rows]
        offset, terms = form.offset, form.terms
        if self.base.any():
            at = np.flatnonzero(used & fixed[pattern.columns])
            products = values[at] * self.base[pattern.columns[at]]
            offset, terms = (
                own + segment_sum(part, pattern.rows[at], len(own))
                for own, part in ((offset, products), (terms, abs(products)))
            )
        used &= ~fixed[pattern.columns]
        filled = np.bincount(pattern.rows[used], minlength=len(form.kinds)) > 0
        self.rows = np.concatenate(
            [np.flatnonzero(filled & (form.kinds == kind)) for kind in (Kind.EQUAL, Kind.LESS)]
        )
        self.equalities = int(np.sum(form.kinds[self.rows] == Kind.EQUAL))
        self.empty = np.flatnonzero(
            ~filled & live_rows & ~vacuous & np.isin(form.kinds, (Kind.EQUAL, Kind.LESS))
        )
        self.empty_offset, self.empty_terms = offset[self.empty], terms[self.empty]
        self.columns = np.flatnonzero(live_columns & ~fixed & ~is_atom)
        self.layers = _merged_layers(form, live_columns)
        self._arrange(np.flatnonzero(used), offset, terms, most)

    def _arrange(self, entries: np.ndarray, offset: Any, terms: Any, most: int) -> None:
        form, size = self.form, len(self.columns)
        order = np.concatenate([self.columns, *(columns for _, columns, _ in self.layers)])
        groups = [
            np.zeros(1, np.int64),
            self.rows,
            *(rows for _, _, arguments in self.layers for rows in arguments),
        ]
        column_number, row_number = (
            np.zeros(len(form.columns.slot), np.int64),
            np.zeros(len(form.kinds), np.int64),
        )
        column_number[order], row_number[np.concatenate(groups)] = (
            np.arange(len(order)),
            np.arange(sum(map(len, groups))),
        )
        rows, columns = row_number[form.pattern.rows[entries]], column_number[form.pattern.columns[entries]]
        values, count = form.values[entries], len(self.rows)
        open_ended = offset[self.rows] == -np.inf
        own_offset = offset[self.rows]
        if in_jax(open_ended):  # such a row becomes `-1 <= 0`
            flags = xp.concatenate([np.zeros(1, bool), open_ended, np.zeros(sum(map(len, groups[2:])), bool)])
            values, own_offset = xp.where(flags[rows], 0.0, values), xp.where(open_ended, -1.0, own_offset)
        bound_values, bound_offset = self._bounds()
        in_cost, straight = (rows == 0) & (columns < size), (rows > 0) & (rows <= count) & (columns < size)
        bent, total = (rows <= count) & (columns >= size), count + len(self.bounded)
        self._linear = Pattern(
            np.concatenate([rows[straight] - 1, np.arange(count, total)]),
            np.concatenate([columns[straight], self.bounded]),
            (total, size),
            reused=True,
        )
        self._curved = Pattern(rows[bent], columns[bent], (1 + total, len(order)))
        self._arguments: list[list[Pattern]] = []
        arguments: list[Any] = []
        first, width = 1 + count, size
        among = np.flatnonzero(rows > count)
        among = among[np.argsort(rows[among], kind="stable")]
        for _, own, by_argument in self.layers:
            self._arguments.append([])
            arguments.append([])
            for numbers in by_argument:
                at = among[slice(*np.searchsorted(rows[among], [first, first + len(own)]))]
                self._arguments[-1].append(Pattern(rows[at] - first, columns[at], (len(own), width)))
                arguments[-1].append((values[at], offset[numbers]))
                first += len(own)
            width += len(own)
        self.numbers = Numbers(
            segment_sum(values[in_cost], columns[in_cost], size),
            offset[0],
            xp.concatenate([values[straight], bound_values]),
            xp.concatenate([own_offset, bound_offset]),
            values[bent],
            arguments,
        )
        self.terms = xp.concatenate([xp.where(open_ended, 1.0, terms[self.rows]), abs(bound_offset)])
        self.objective_terms = terms[0]
        self.argument_terms = [[terms[numbers] for numbers in own] for _, _, own in self.layers]
        self.start = form.start[self.columns]
        self._chain = Chain(size, [atom for atom, _, _ in self.layers], self._arguments, most)
        self._through = self._chain.product(self._curved)
        self._of_objective = int(np.sum(self._through.rows == 0))
        later = slice(self._of_objective, None)
        self.jacobian = Pattern(
            np.concatenate([self._linear.rows, self._through.rows[later] - 1]),
            np.concatenate([self._linear.columns, self._through.columns[later]]),
            (total, size),
            reused=True,
        )
        if self.is_linear:
            self.jacobian = self._linear
        self.hessian = self._chain.hessian
        self.is_curved = np.bincount(self._curved.rows, minlength=1 + total)[1:] > 0

    def _bounds(self) -> tuple[Any, Any]:
        """The coefficients and offsets of the bounds' rows."""
        form = self.form
        below, above = (
            np.flatnonzero(~np.isinf(own[self.columns])) for own in (form.known_lower, form.known_upper)
        )
        self.bounded, self.sides = (
            np.concatenate([below, above]),
            np.repeat([-1.0, 1.0], [len(below), len(above)]),
        )
        ends = xp.concatenate([form.lower[self.columns[below]], form.upper[self.columns[above]]])
        finite = xp.isfinite(ends)
        return xp.where(finite, self.sides, 0.0), xp.where(
            finite, -self.sides * xp.where(finite, ends, 0.0), -1.0
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.jacobian.shape

    @property
    def is_linear(self) -> bool:
        return not self.layers

    def is_plainly_convex(self) -> bool:
        """Whether each atom is convex or concave in affine arguments, and has the sign that suits it."""
        size, values = len(self.columns), self.numbers.curved
        nested = any(np.any(own.columns >= size) for layer in self._arguments for own in layer)
        if self.is_linear or nested or in_jax(values):
            return self.is_linear
        curvatures = np.concatenate(
            [np.full(len(columns), atom.curvature) for atom, columns, _ in self.layers]
        )
        return bool(np.all(values * curvatures[self._curved.columns - size] > 0))

    @functools.cached_property
    def barrier_weights(self) -> np.ndarray:
        """For each row. With recourse, a barrier weighs less the more nodes its level has.

        The leaves would otherwise press the first stage against its bounds, and the steps would be short.
        """
        counts = self.form.levels.counts[self.places().level]
        size, first = self.shape[1], self.equalities
        if not self.has_recourse or self.shape[0] == first:
            return np.ones(self.shape[0])
        weights = counts[size:] ** -_BY_NODES
        return weights / weights[first:].mean()

    @functools.cached_property
    def has_recourse(self) -> bool:
        """Whether a tree's later nodes have balances to keep: equalities, in variables with bounds."""
        levels = self.places().level
        return bool(np.any(levels[self.shape[1] + self.jacobian.rows[self.balances]] > 0))

    @functools.cached_property
    def balances(self) -> np.ndarray:
        """The entries of the Jacobian that put a bounded variable in an equality of its own node."""
        levels, rows, columns = self.places().level, self.jacobian.rows, self.jacobian.columns
        bounded = put(np.zeros(self.shape[1], bool), self.bounded, True)
        own = levels[self.shape[1] + rows] == levels[columns]
        return np.flatnonzero((rows < self.equalities) & bounded[columns] & own)

    def places(self) -> Places:
        """Of the variables and then the rows. Rows and bounds get slots of their own."""
        columns, rows = self.form.columns.take(self.columns), self.form.rows.take(self.rows)
        bounds, width = columns.take(self.bounded), int(columns.slot.max(initial=0)) + 1
        rows = rows._replace(slot=rows.slot + 3 * width)
        bounds = bounds._replace(slot=bounds.slot + width * np.where(self.sides < 0, 1, 2))
        return Places(*map(np.concatenate, zip(columns, rows, bounds, strict=True)))

    def with_numbers(self, numbers: Numbers) -> Standard:
        changed = copy.copy(self)
        changed.numbers = numbers
        return changed

    def frozen(self) -> Standard:
        """With no derivatives."""
        changed = copy.copy(self)
        for name in ("numbers", "terms", "objective_terms", "argument_terms", "start"):
            setattr(changed, name, stop_gradient(getattr(self, name)))
        return changed

    def weighted(self, factor: Any) -> Standard:
        """With the objective multiplied by `factor`."""
        own = self.numbers
        curved = own.curved * xp.where(self._curved.rows == 0, factor, 1.0)
        return self.with_numbers(
            own._replace(cost=own.cost * factor, constant=own.constant * factor, curved=curved)
        )

    def box(self) -> tuple[Any, Any]:
        """The variables' lower and upper bounds."""
        count = len(self.bounded)
        signs, offsets = (
            self.numbers.linear[len(self.numbers.linear) - count :],
            self.numbers.offset[len(self.rows) :],
        )
        ends = xp.where(signs == 0, self.sides * np.inf, -offsets * self.sides)
        lower, upper = (
            put(
                np.full(len(self.columns), side * np.inf),
                self.bounded[self.sides == side],
                ends[self.sides == side],
            )
            for side in (-1, 1)
        )
        return lower, upper

    @property
    def steep(self) -> Any:
        """For each variable, the sign of the direction in which it makes an exponential grow, or zero."""
        slopes = np.zeros(len(self.columns))
        for (atom, columns, _), (first, *_) in zip(self.layers, self._maps, strict=True):
            if atom.steep:
                slopes = (
                    slopes + first.pattern.times(first.values, np.ones(len(columns)), True)[: len(slopes)]
                )
        return xp.sign(slopes)

    def perspectives(self) -> tuple[np.ndarray, np.ndarray]:
        """The variables `u` and `t` of each atom `t * f(u / t)`."""
        pairs = [np.zeros((2, 0), np.int64)]
        for (atom, columns, _), patterns in zip(self.layers, self._arguments, strict=True):
            if atom.perspective:
                pairs.append(
                    np.stack(
                        [put(np.zeros(len(columns), np.int64), own.rows, own.columns) for own in patterns]
                    )
                )
        return tuple(np.concatenate(pairs, axis=1))

    def curve(self, hessian: Any, dx: Any) -> Any:
        """The product of a Hessian from `linearise` with a vector."""
        return (
            self.hessian.times(hessian, dx) + self.hessian.times(hessian, dx, True) if len(hessian) else 0.0
        )

    def scaled(self, columns: Any, rows: Any, objective: Any) -> Standard:
        """In the variables `x / columns`, with the rows and the objective multiplied by their factors."""
        own, size = self.numbers, len(self.columns)
        wide = xp.concatenate([columns, np.ones(self._curved.shape[1] - size)])
        factors = xp.concatenate([xp.reshape(objective, (1,)), rows])
        arguments = [
            [
                (values * wide[pattern.columns], offset)
                for pattern, (values, offset) in zip(*layer, strict=True)
            ]
            for layer in zip(self._arguments, own.arguments, strict=True)
        ]
        linear = own.linear * rows[self._linear.rows] * columns[self._linear.columns]
        curved = own.curved * factors[self._curved.rows]
        changed = self.with_numbers(
            Numbers(
                own.cost * columns * objective,
                own.constant * objective,
                linear,
                own.offset * rows,
                curved,
                arguments,
            )
        )
        changed.terms, changed.objective_terms, changed.start = (
            self.terms * rows,
            self.objective_terms * objective,
            self.start / columns,
        )
        return changed

    @property
    def _maps(self) -> list[list[Map]]:
        layers = zip(self._arguments, self.numbers.arguments, strict=True)
        return [[Map(pattern, *numbers) for pattern, numbers in zip(*layer, strict=True)] for layer in layers]

    def _values(self, x: Any) -> tuple[Any, Any, list[Expansion]]:
        own = self.numbers
        objective, rows = xp.sum(own.cost * x) + own.constant, self._linear.times(own.linear, x) + own.offset
        if self.is_linear:
            return objective, rows, []
        z, expansions = self._chain.expand(x, self._maps)
        curved = self._curved.times(own.curved, z)
        return objective + curved[0], rows + curved[1:], expansions

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        """`f(x)` and `g(x)`."""
        return self._values(x)[:2]

    def _pull_back(self, multipliers: Any, expansions: list[Expansion]) -> tuple[Any, list[Any]]:
        weights = self._curved.times(
            self.numbers.curved, xp.concatenate([np.ones(1), multipliers]), transposed=True
        )
        return self._chain.pull_back(weights, self._maps, expansions)

    def lagrangian_gradient(self, x: Any, multipliers: Any) -> tuple[Any, Any]:
        """`g(x)`, and the gradient of `f(x) + multipliers . g(x)`."""
        _, rows, expansions = self._values(x)
        gradient = self.numbers.cost + self._linear.times(self.numbers.linear, multipliers, transposed=True)
        return rows, gradient if self.is_linear else gradient + self._pull_back(multipliers, expansions)[0]

    def linearise(self, x: Any, multipliers: Any) -> Linearisation:
        own, (objective, rows, expansions) = self.numbers, self._values(x)
        if self.is_linear:
            return Linearisation(objective, rows, own.cost, own.linear, np.zeros(0))
        inner, hessian = self._chain.derivatives(
            self._pull_back(multipliers, expansions)[1], self._maps, expansions
        )
        through, split = self._through(own.curved, inner), self._of_objective
        gradient = own.cost + segment_sum(through[:split], self._through.columns[:split], len(x))
        return Linearisation(
            objective, rows, gradient, xp.concatenate([own.linear, through[split:]]), hessian
        )

    def coefficients(self) -> tuple[Any, Any]:
        """The sizes of the gradient's and the Jacobian's entries, if all slopes of the atoms were 1."""
        own = self.numbers
        if self.is_linear:
            return abs(own.cost), abs(own.linear)
        inner = self._chain.unit_jacobian(self._maps)
        through, split = self._through(abs(own.curved), inner), self._of_objective
        gradient = abs(own.cost) + segment_sum(through[:split], self._through.columns[:split], len(own.cost))
        return gradient, xp.concatenate([abs(own.linear), through[split:]])

    def absolute(self, values: Any) -> Any:
        """`abs` of a Jacobian's entries. That of the affine part is kept."""
        if values is not self.numbers.linear or in_jax(values):
            return abs(values)
        if self._absolute[0] is not values:
            self._absolute = (values, abs(values))
        return self._absolute[1]

    def sizes(self, x: Any) -> tuple[Any, Any]:
        """The sums of the sizes of the terms in `f(x)` and in each row, which set their rounding."""
        own = self.numbers
        objective = xp.sum(abs(own.cost * x)) + self.objective_terms
        rows = self._linear.times(self.absolute(own.linear), abs(x)) + self.terms
        if self.is_linear:
            return objective, rows
        z = abs(x)
        for maps, terms, (value, slopes, _) in zip(
            self._maps, self.argument_terms, self._values(x)[2], strict=True
        ):
            inner = (
                abs(slope) * (own.pattern.times(abs(own.values), z) + part)
                for own, part, slope in zip(maps, terms, slopes, strict=True)
            )
            z = xp.concatenate([z, abs(value) + xp.nan_to_num(sum(inner), posinf=0.0)])
        curved = self._curved.times(abs(self.numbers.curved), z)
        return objective + curved[0], rows + curved[1:]

    def restore(self, x: Any, multipliers: Any) -> tuple[Any, Any]:
        """Values for all of the form's variables, and multipliers for all of its rows."""
        form = self.form
        idle = xp.clip(form.start, form.lower, form.upper) if self.idle.any() else 0.0
        values = put(xp.where(self.idle, idle, self.base), self.columns, x)
        if multipliers is None:
            return values, None
        prices = put(
            np.zeros(len(form.kinds)),
            np.concatenate([[0], self.rows]),
            xp.concatenate([np.ones(1), multipliers[: len(self.rows)]]),
        )
        if self.layers:
            expansions = self._values(x)[2]
            totals = self._pull_back(multipliers, expansions)[1]
            for (_, _, arguments), total, (_, slopes, _) in zip(self.layers, totals, expansions, strict=True):
                prices = put(prices, arguments.ravel(), xp.concatenate([total * slope for slope in slopes]))
        return values, prices


def _reachable(form: Form, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns that the problem's own rows lead to, through the rows that define columns."""
    count, width = form.pattern.shape
    defining, own = np.flatnonzero(form.owners >= 0), np.flatnonzero(form.owners < 0)
    source = count + width
    tails = np.concatenate(
        [form.pattern.rows[used], count + form.owners[defining], np.full(len(own), source)]
    )
    heads = np.concatenate([count + form.pattern.columns[used], defining, own])
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (source + 1, source + 1))
    reached = np.zeros(source + 1, bool)
    reached[csgraph.breadth_first_order(graph, source, return_predecessors=False)] = True
    return reached[:count], reached[count:source]


def _merged_layers(form: Form, live: np.ndarray) -> list[tuple[Atom, np.ndarray, np.ndarray]]:
    """The atoms in use, with one layer for all that are alike and equally deep."""
    groups: dict[tuple[int, Atom], list[tuple[np.ndarray, np.ndarray]]] = {}
    for atom, depth, columns, arguments in sorted(form.layers, key=lambda layer: layer.depth):
        if (kept := live[columns]).any():
            groups.setdefault((depth, atom), []).append((columns[kept], arguments[:, kept]))
    return [
        (atom, np.concatenate([own[0] for own in parts]), np.concatenate([own[1] for own in parts], axis=-1))
        for (_, atom), parts in groups.items()
    ]
