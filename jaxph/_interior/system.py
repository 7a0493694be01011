"""A blueprint's numbers, scaled and laid out in lanes, and the way back to scenarios.

A node's unknowns are scaled by the root of its weight, so that sums over nodes are expectations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.struct import Struct
from jaxph._interior.blueprint import Blueprint
from jaxph._interior.factor import Lanes, add, take
from jaxph._interior.frame import BOUNDED, EQUALITY, Numbers, Piece, Solved
from jaxph._interior.pins import find_pins
from jaxph._interior.reading import Data
from jaxph._interior.restoring import restore
from jaxph._interior.scales import find_scales
from jaxph._interior.schedule import Rows
from jaxph._lagrangian.augmented import Multipliers
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._model.model import Model


class Tangent(NamedTuple):
    """The rows and the objective, to first order at some point."""

    entries: Array
    offsets: Array
    objective: Array


class Places(NamedTuple):
    """Of the ancestors' lanes: for a product, a solve and a factorisation."""

    product: Array
    solve: Array
    factor: Array


class Masks(NamedTuple):
    moving: Array  # columns
    active: Array  # rows
    paired: list[Array]  # the lower bounds, upper ones and inequalities that have a gap


@dataclass(frozen=True, repr=False)
class System(Struct):
    _static = ("blueprint",)
    blueprint: Blueprint
    lanes: Lanes
    places: Places
    numbers: Numbers  # without the instance
    data: Any  # that the curved functions read
    units: Array  # of a column, and the factor on a row
    weights: Array  # of the nodes, in a vector's rows; 0 in a lane with no node
    lower: Array
    upper: Array
    equal: Array
    inside: Array  # where the curved functions are known to be finite
    tangent: Tangent  # there
    masks: Masks

    @staticmethod
    def of(
        blueprint: Blueprint, lanes: Lanes, model: Model, instance: Instance, mass: Array, inside: Policy
    ) -> System:
        frame, schedule, split = blueprint.frame, lanes.schedule, lanes.columns
        numbers, curved = _read(blueprint, lanes, model, instance, mass, inside)
        owners = (schedule.border, schedule.solve.owners, schedule.factor.owners)
        places, (items, tiles) = Places(*map(lanes.places, owners)), schedule.unknowns
        weights = numbers.masses[jnp.asarray(frame.levels)[items, None], lanes.firsts[tiles]]
        weights *= lanes.live[tiles]
        unset: Any = [None] * 6
        raw = System(blueprint, lanes, places, numbers, curved, jnp.ones_like(weights), weights, *unset)

        pairs = zip(blueprint.variables, instance.nodes.widen(inside), strict=False)
        at = raw._vector([Piece(own, lambda _, x=x: x) for own, x in pairs], 1.0)[:split]  # type: ignore[misc]
        unpriced = jnp.zeros_like(weights[split:])
        units = raw._find_units(raw.expand(instance, at, unpriced).entries)
        lower = raw._vector(frame.lower, np.where(frame.kinds == BOUNDED, 0, -np.inf))
        lower, upper, at = (
            own[:split] / units[:split] for own in (lower, raw._vector(frame.upper, np.inf), at)
        )
        equal = raw._vector(frame.equal, frame.kinds == EQUALITY)[split:] > 0
        system = raw._with(units=units, lower=lower, upper=upper, equal=equal, inside=at)
        kept = numbers._replace(instance=None, read=numbers.read if blueprint.curved else {})  # type: ignore[arg-type]
        tangent = system.expand(instance, at, unpriced)
        moving, active = (weights[:split] > 0) & (upper > lower), tangent.offsets > -jnp.inf
        paired = [moving & (lower > -jnp.inf), moving & (upper < jnp.inf), active & ~equal]
        return system._with(tangent=tangent, numbers=kept, masks=Masks(moving, active, paired))

    @property
    def is_sound(self) -> Array:
        """Whether it may be the model as stated. If not, its multipliers could even mislead a check."""
        return jnp.all(jnp.array([own.sound for own in self.numbers.pins.values()]))

    def _find_units(self, entries: Array) -> Array:
        """Scales from each entry's largest size. A parent's row weighs its children, which is left out."""
        count, schedule = self.blueprint.entries.shape[1], self.lanes.schedule
        weights = self.lanes.with_border(self.weights, self.places.product)
        ratio = take(weights, schedule.ends[0]) / take(weights, schedule.ends[1])
        sizes = jnp.where(
            self.lanes.live[schedule.entries.tiles], jnp.abs(entries) * jnp.maximum(ratio, 1), 0
        )
        sizes = jax.ops.segment_max(jnp.max(sizes, axis=1), schedule.entries.items, count)
        scales = find_scales(self.blueprint, sizes)
        roots = jnp.sqrt(jnp.where(self.weights > 0, self.weights, 1))
        by_row, by_column = (own[schedule.unknowns.items, None] for own in scales)
        return jnp.where(
            jnp.arange(len(roots))[:, None] < self.lanes.columns, by_column / roots, by_row * roots
        )

    def _values(self, piece: Piece, numbers: Numbers) -> Array:
        """A row for each of a piece's unknowns, with a column for each scenario if they differ."""
        values = jnp.atleast_2d(jnp.asarray(piece.values(numbers), float))
        if self.blueprint.frame.flat:
            return jnp.broadcast_to(values[:, : piece.unknowns.shape[1]], piece.unknowns.shape).reshape(-1, 1)
        return jnp.broadcast_to(values, (len(piece.unknowns), values.shape[1]))

    def _lay(
        self, pieces: Sequence[tuple[np.ndarray, Piece]], defaults: np.ndarray, rows: Rows, numbers: Numbers
    ) -> Array:
        """Values in lanes. `pieces` pairs items, shaped like the unknowns, with their values.

        Those are shared, or come by scenario, of which each node takes its first, or come by node.
        """
        tables: list[list[Array]] = [[jnp.asarray(defaults, float)[:, None]], [], []]
        place, source = np.arange(len(defaults)), np.zeros(len(defaults), int)
        for items, piece in (own for own in pieces if own[0].size):
            values = self._values(piece, numbers)
            items = items.reshape(len(values), -1)
            kind = 0 if values.shape[1] == 1 else 1 + (items.shape[1] > 1)
            place[items], source[items] = sum(map(len, tables[kind])) + np.arange(len(items))[:, None], kind
            tables[kind].append(values)
        at, sources = (take(jnp.asarray(own, jnp.int32), rows.items)[:, None] for own in (place, source))
        laid = jnp.zeros((len(at), self.blueprint.lanes))
        for kind in np.unique(source):
            lanes = self.lanes.by_node.numbers if self.lanes.by_node and kind == 2 else self.lanes.firsts
            spots = (jnp.where(sources == kind, at, 0), lanes[rows.tiles] if kind else 0)
            laid = jnp.where(sources == kind, take(jnp.concatenate(tables[kind]), spots), laid)
        return laid

    def _vector(self, pieces: list[Piece], defaults: Any, numbers: Numbers | None = None) -> Array:
        defaults, rows = (
            np.broadcast_to(defaults, len(self.blueprint.frame.levels)),
            self.lanes.schedule.unknowns,
        )
        return self._lay([(own.unknowns, own) for own in pieces], defaults, rows, numbers or self.numbers)

    def _spots(self, bases: Array, levels: Any) -> Array:
        """The flat position in each scenario of some items, which are shaped like unknowns."""
        frame, by_node = self.blueprint.frame, self.lanes.by_node
        if frame.flat:
            return bases * self.blueprint.lanes
        if by_node is None or bases.shape[1] == 1:
            return bases * self.blueprint.lanes + take(self.lanes.nodes, levels[:, 0])
        earlier = jnp.asarray(levels[:, -1:] < frame.stages - 1)
        return take(bases.T, by_node.stages).T * self.blueprint.lanes + jnp.where(
            earlier, by_node.ranks[1], by_node.ranks[0]
        )

    def _spots_of(self, unknowns: np.ndarray) -> Array:
        return self._spots(self.lanes.schedule.bases[unknowns], self.blueprint.frame.levels[unknowns])

    def by_scenario(self, vector: Array, unknowns: np.ndarray) -> Array:
        return take(vector.ravel(), self._spots_of(unknowns))

    def _at(self, instance: Instance, x: Array, y: Array) -> Numbers:
        point = jnp.concatenate([x, y]) * self.units
        return self.numbers._replace(instance=instance, value=partial(self.by_scenario, point))

    def expand(self, instance: Instance, x: Array, y: Array) -> Tangent:
        """The tangent at the columns `x` and the multipliers `y`."""
        blueprint, schedule, split = self.blueprint, self.lanes.schedule, self.lanes.columns
        frame, numbers, read = blueprint.frame, self._at(instance, x, y), dict(self.numbers.read)
        for name, data in self.data.items():
            reader, columns, *_ = blueprint.functions[name]
            read[name] = reader.read(data, numbers.value(columns))
        numbers = numbers._replace(read=read)

        ends = np.cumsum([0, *(rows.size for rows, _ in frame.entries)])
        pieces = [
            (np.arange(a, b), own) for a, b, (_, own) in zip(ends, ends[1:], frame.entries, strict=False)
        ]
        units = self.lanes.with_border(self.units, self.places.product)
        entries = self._lay(pieces, np.zeros(ends[-1]), schedule.entries, numbers)
        entries = jnp.where(
            self.lanes.live[schedule.entries.tiles],
            entries * take(units, schedule.ends[0]) * take(units, schedule.ends[1]),
            0,
        )

        idle = (self._vector(frame.idle, 0.0, numbers) > 0) | (self.weights == 0)
        offsets = jnp.where(idle, -jnp.inf, self._vector(frame.offsets, 0.0, numbers) * self.units)[split:]
        objective = jnp.zeros(x.size)
        for piece in (own for own in frame.objective if own.unknowns.size):
            at = piece.unknowns.reshape(-1, 1) if frame.flat else piece.unknowns
            objective = add(objective, self._spots_of(at), self._values(piece, numbers))
        return Tangent(entries, offsets, objective.reshape(x.shape) * self.units[:split])

    def curvature(self, instance: Instance, x: Array, y: Array) -> Array:
        """The Hessian of the Lagrangian, in the columns and in the multipliers, laid out as the matrix is."""
        blueprint, frame, numbers = self.blueprint, self.blueprint.frame, self._at(instance, x, y)
        parts = [(first, own.unknowns, own.values(numbers)) for first, own in frame.bends]
        for name, data in self.data.items():
            reader, columns, rows, _ = blueprint.functions[name]
            at = np.maximum(rows, 0)
            weights = numbers.value(at)
            if not frame.flat and frame.stages == 1:
                weights *= numbers.share(frame.levels[at[:, 0]])
            if (direct := np.flatnonzero(rows[:, 0] < 0)).size:
                weights = weights.at[direct].set(blueprint.chances(numbers, direct))
            first, second = (columns[side] for side in reader.pairs)
            parts.append((first, second, reader.bend(data, numbers.value(columns), weights)))
        matrix, pairs = jnp.zeros(self.lanes.height * blueprint.lanes), self.lanes.schedule.pairs
        for first, second, bends in parts:
            spots, pairs = (
                self._spots(*pairs[:, : first.size].reshape(2, *first.shape)),
                pairs[:, first.size :],
            )
            matrix = add(
                matrix,
                spots,
                bends * self.by_scenario(self.units, first) * self.by_scenario(self.units, second),
            )
        return matrix.reshape(self.lanes.height, -1)

    def restore(
        self, instance: Instance, point: Array, prices: Array, like: Multipliers
    ) -> tuple[Policy, Multipliers]:
        """From a vector of columns and multipliers, and the multipliers of the columns' lower bounds."""
        lanes, counts = self.lanes, self.blueprint.frame.counts
        prices = jnp.pad(prices, ((0, lanes.size - lanes.columns), (0, 0))) / self.units
        numbers = self.numbers._replace(instance=instance)
        starts = np.cumsum([0, *(count + -count % self.blueprint.lanes for count in counts)])

        def firsts(level: int) -> Any:
            if counts[level] in (1, counts[-1]):
                return slice(counts[level])
            return lanes.firsts.ravel()[starts[level] : starts[level] + counts[level]]

        value, price = (partial(self.by_scenario, own) for own in (point * self.units, prices))
        return restore(self.blueprint, Solved(numbers, value, price, firsts), like)


def _read(
    blueprint: Blueprint, lanes: Lanes, model: Model, instance: Instance, mass: Array, inside: Policy
) -> tuple[Numbers, dict[str, Data]]:
    """The numbers, with the affine functions read once and for all, and the data of the curved ones."""
    functions = model.functions | ({} if model.affine is None else {"affine": model.affine})
    scenarios = jax.tree.map(lambda leaf: leaf[None] if blueprint.frame.flat else leaf, model.scenarios)
    data = {name: Data(own.constants, scenarios, model.params) for name, own in functions.items()}
    readers = {name: own.reader for name, own in blueprint.functions.items()}
    read = {name: own.read(data.pop(name), None) for name, own in readers.items() if not own.curved}
    pins = {name: find_pins(instance, function, inside) for name, function in instance.functions.items()}
    probabilities = instance.risk._totals(jnp.zeros(instance.count), instance.outcomes)[1].probabilities
    if lanes.by_node:
        mass = jnp.maximum(probabilities, 1 / len(probabilities))
    numbers = Numbers(instance, lanes.nodes, mass, mass, read, pins)
    totals, levels = jax.vmap(numbers.total, (None, 0)), jnp.arange(len(lanes.nodes))
    chances = totals(probabilities, levels)
    return numbers._replace(chances=chances, masses=totals(mass, levels)), data
