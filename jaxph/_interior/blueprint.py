"""A whole model as a frame, with the order of its elimination. This runs in Python, once per structure."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph import risk, sets
from jaxph._base.numerics import divide
from jaxph._interior.frame import BOUNDED, EQUALITY, FREE, INEQUALITY, Frame, Numbers, Piece, Solved
from jaxph._interior.lifting import HINGES, Lift, lift
from jaxph._interior.measures import Expression, express
from jaxph._interior.ordering import eliminate
from jaxph._interior.reading import Reader
from jaxph._interior.schedule import count_work
from jaxph._lagrangian.augmented import Multipliers
from jaxph._model.affine import Known
from jaxph._model.layout import Policy
from jaxph._model.model import Outline
from jaxph._model.sparsity import Form
from jaxph._tracing.program import Program

_MOST_UPDATES, _MOST_FOR_ONE = 2e9, 4e6  # in one factorisation: of all nodes, and of one on each level


class Structure(NamedTuple):
    """All that a blueprint depends on."""

    outline: Outline
    programs: tuple[tuple[str, Program, Known], ...]  # the functions, and "affine"
    data: Known  # when each entry of a scenario's data is known; in a flat frame, the values of the integers
    counts: tuple[int, ...]  # of the nodes at each level
    levels: tuple[int, ...]  # of the variables
    sets: tuple[type, ...]
    free: Known  # which entries of the variables have no bound
    measures: Any  # the structure of the objective's and the limits', and the shapes of their numbers
    flat: bool


class Placed(NamedTuple):
    """A function's reader, and the unknown for each of its columns and rows."""

    reader: Reader
    columns: np.ndarray
    rows: np.ndarray  # -1 for the output of an objective that has no row


class Blueprint:
    def __init__(self, structure: Structure) -> None:
        self._key, self.frame = structure, Frame(structure.counts, structure.flat)
        frame, (shape, leaves) = self.frame, structure.measures
        objective, *limits = shape.unflatten(leaves)
        self.variables = [self._variable(k) for k in range(len(structure.levels))]
        self.direct = isinstance(objective, risk.Expectation)  # the cost then needs no row
        self.functions: dict[str, Placed] = {}
        totals = {name: self._function(name, program, known) for name, program, known in structure.programs}

        self.risk = Expression([], lambda *_: ())
        if not self.direct:
            self.risk = express(frame, objective, lambda n: n.instance.risk, totals["cost"], 0, frame.leaves)
            frame.objective += [self._shared_out(term) for term in self.risk.terms]
        self.limits = [self._limit(k, own, totals[f"loss {k}"]) for k, own in enumerate(limits)]

        self.entries = tuple(np.concatenate([(rows, own.unknowns)[k].ravel() for rows, own in frame.entries] or [np.zeros(0, int)]) for k in (0, 1))
        self.pairs = tuple(np.concatenate([own.columns[own.reader.pairs[k]] for own in self.functions.values()]) for k in (0, 1))
        self.counts = np.array(structure.counts[:1] if structure.flat else structure.counts)
        edges: Any = tuple(np.concatenate(sides) for sides in zip(self.entries, self.pairs, strict=True))
        most = min(_MOST_UPDATES, _MOST_FOR_ONE * self.counts[-1] * (5 if structure.flat else 1))
        self.ordering = eliminate(frame.levels, frame.kinds, edges, self.counts, most) if len(edges[0]) else None
        self.lanes, self.seconds = 1, np.inf
        if self.ordering is not None:
            self.lanes, self.seconds = count_work(frame.levels, self.ordering, self.counts, len(self.entries[0]))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Blueprint) and self._key == other._key

    @property
    def curved(self) -> bool:
        return any(own.reader.curved for own in self.functions.values())

    def _variable(self, k: int) -> np.ndarray:
        frame, level, kind = self.frame, self._key.levels[k], self._key.sets[k]
        free = self._key.free.constants[k]
        columns = frame.number(np.full(len(free), level), np.where(free, FREE, BOUNDED))[:, None]

        def by_scenario(numbers: Numbers, values: Array) -> Array:
            return numbers.instance.nodes.slots[k].scenarios.spread(values)

        def parameter(numbers: Numbers, name: str) -> Array:
            domain = numbers.instance.domains[k]
            own = getattr(domain.set, name) if domain.stacked else getattr(domain.set, name)[..., None]
            shape = (*domain.shape, own.shape[-1]) if name == "normal" else own.shape
            return by_scenario(numbers, jnp.broadcast_to(own, shape).reshape(-1, own.shape[-1]))

        frame.lower.append(Piece(columns, lambda n: by_scenario(n, n.instance.domains[k].bounds()[0])))
        if kind is not sets.Simplex:  # whose upper bounds follow from its sum
            frame.upper.append(Piece(columns, lambda n: by_scenario(n, n.instance.domains[k].bounds()[1])))
        if not issubclass(kind, sets.Box):
            half = kind is sets.Halfspace
            row = frame.number(np.array([level]), INEQUALITY if half else EQUALITY)[:, None]
            frame.enter(row, columns, (lambda n: parameter(n, "normal")) if half else 1.0)
            frame.offsets.append(Piece(row, lambda n: -parameter(n, "offset" if half else "total")))
        return columns

    def _function(self, name: str, program: Program, known: Known) -> Any:
        """Add a function's rows. For a cost or a loss, give the column that lies above it."""
        frame, structure = self.frame, self._key
        is_total, total = name not in ("affine", "curved"), None
        lifted = lift(program, structure.counts[-1] if frame.flat else None, is_total)
        data = [Form(*own) for own in zip(*[iter(structure.data.constants)] * 3, strict=True)]
        reader = Reader(lifted, known.constants, data, [frame.levels[own[:, 0]] for own in self.variables])
        given = np.concatenate(self.variables)[:, 0]
        kinds, row_kinds = np.full(len(reader.columns), FREE), np.full(len(reader.rows), INEQUALITY)
        for own, (excess, _, rows) in zip(reader.lifts, reader.parts, strict=True):
            kinds[[] if excess is None else excess] = BOUNDED
            row_kinds[rows] = INEQUALITY if own.kink else EQUALITY
        if name == "affine" and structure.outline.pattern is not None:
            equal = np.split(structure.outline.pattern.equality, np.cumsum([len(own) for own in reader.places])[:-1])
            for own, flags in zip(reader.places, equal, strict=True):
                row_kinds[own[flags]] = EQUALITY
        columns = np.append(given, frame.number(reader.columns[len(given) :], kinds[len(given) :]))

        rows, start = np.full(len(reader.rows), -1), reader.outputs * is_total
        rows[start:] = frame.number(reader.rows[start:], row_kinds[start:])
        homes = rows[reader.row]
        if is_total and not (name == "cost" and self.direct):
            terms = reader.row < start
            levels = np.maximum(reader.known, reader.columns[reader.column])[terms]
            total, by_level = self._accumulate(np.unique(levels))
            rows[:start] = by_level[frame.leaves][0]
            homes[terms] = rows[reader.row[terms]] if frame.flat else [by_level[level][0, 0] for level in levels.tolist()]
        self.functions[name] = Placed(reader, columns, rows)

        for half, entries in enumerate(np.split(np.arange(len(homes)), [reader.shared])):
            kept, rest = (np.flatnonzero(test) for test in (homes[entries] >= 0, homes[entries] < 0))
            at = columns[reader.column[entries]][:, None]
            frame.enter(homes[entries][kept, None], at[kept], lambda n, h=half, k=kept: n.read[name][0][h][k])  # type: ignore[misc]
            outputs = reader.row[entries][rest]
            frame.objective.append(Piece(at[rest], lambda n, h=half, k=rest, o=outputs: n.read[name][0][h][k] * self.chances(n, o)))  # type: ignore[misc]
        for half, own in enumerate((np.arange(len(rows)), reader.random_offsets)):
            kept = np.flatnonzero(rows[own] >= 0)
            frame.offsets.append(Piece(rows[own][kept, None], lambda n, h=half, k=kept: n.read[name][1][h][k]))  # type: ignore[misc]
        self._pin(name)
        return total

    def chances(self, numbers: Numbers, outputs: np.ndarray) -> Array:
        """The weights of the cost's `outputs` in its expectation."""
        return numbers.chances[-1][outputs, None] if self.frame.flat else numbers.chances[-1]

    def _accumulate(self, levels: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """A running total down the tree, with a row at each level: one long row would tie a leaf to every ancestor."""
        frame, total, rows = self.frame, None, {}
        for level in sorted({frame.leaves, *(() if frame.flat else levels.tolist())}):
            rows[level] = frame.new(level, INEQUALITY if level == frame.leaves else EQUALITY)
            if total is not None:
                frame.enter(rows[level], total, 1.0)
            total = frame.new(level, FREE)
            frame.enter(rows[level], total, -1.0)
        return total, rows  # type: ignore[return-value]

    def _shared_out(self, term: Piece) -> Piece:
        if self.frame.flat:
            return term
        level = self.frame.levels[term.unknowns[:, 0]]
        return Piece(term.unknowns, lambda n: term.values(n) * n.share(level))

    def _limit(self, k: int, measure: Any, losses: np.ndarray) -> tuple[np.ndarray, Expression]:
        frame, row = self.frame, self.frame.new(0, INEQUALITY)
        expression = express(frame, measure, lambda n: n.instance.limits[k].measure, losses, 0, frame.leaves)
        for term in expression.terms:
            frame.enter(row, *term)
        frame.offsets.append(Piece(row, lambda n: -n.instance.limits[k].bound))
        return row, expression

    def _lifts(self, name: str) -> list[tuple[Lift, Any, np.ndarray]]:
        """A function's lifted kinks, each with its excess and its rows."""
        reader, columns, rows = self.functions[name]
        found = []
        for own, (excess, _, at) in zip(reader.lifts, reader.parts, strict=True):
            copies = self._key.counts[-1] if self.frame.flat and own.wide else 1
            if own.kink is not None:
                found.append((own, None if excess is None else columns[excess].reshape(-1, copies), rows[at].reshape(-1, copies)))
        return found

    def _pin(self, name: str) -> None:
        """A hinge that it would pay to overstate is held on one branch."""
        frame = self.frame
        for own, excess, rows in self._lifts(name):
            if own.kink and own.kink.op.name in HINGES:

                def held(branch: bool, key: int = own.kink.op.outputs[0]) -> Callable[[Numbers], Array]:
                    return lambda n: n.pins[name][key][0] & (n.pins[name][key][1] == branch)

                low, high = held(False), held(True)
                frame.upper.append(Piece(excess, lambda n, low=low: jnp.where(low(n), 0, jnp.inf)))  # type: ignore[misc]
                frame.lower.append(Piece(excess, lambda n, high=high: jnp.where(high(n), -jnp.inf, 0)))  # type: ignore[misc]
                frame.idle.append(Piece(rows, low))
                frame.equal.append(Piece(rows, high))

    def restore(self, solved: Solved, firsts: Callable[[int], Array], like: Multipliers) -> tuple[Policy, Multipliers]:
        """The policy and the multipliers of the model as it was stated. A norm's multiplier stays as in `like`."""
        numbers, instance = solved.numbers, solved.numbers.instance
        x = [solved.value(own)[:, firsts(level)] for own, level in zip(self.variables, self._key.levels, strict=True)]

        def by_scenario(name: str, kept: Any = None) -> list[Array]:
            """The multipliers of each constraint's `kept` rows. One that scenarios have in common is shared out."""
            reader, _, rows = self.functions[name]
            if not self.frame.flat:
                at = np.arange(reader.outputs)[slice(None) if kept is None else kept]
                return [solved.value(rows[at, None]) * numbers.share(reader.rows[at])]
            parts = np.split(np.ones(sum(map(len, reader.places)), bool) if kept is None else kept, np.cumsum([len(own) for own in reader.places])[:-1])
            return [
                solved.value(rows[own[mask]]) if own.strides[1] else solved.value(rows[own[mask, :1]]) * numbers.share(0)
                for own, mask in zip(reader.places, parts, strict=True)
            ]

        rows = {"curved": jnp.concatenate(by_scenario("curved"))} if "curved" in self.functions else {}
        for group, at in instance.affine.pattern.groups.items() if instance.affine is not None else ():
            parts = by_scenario("affine", np.isin(np.arange(instance.affine.pattern.shape[0]), at))
            rows[group] = jnp.concatenate([own if group == "each" else jnp.sum(own, axis=1, keepdims=True) for own in parts])
        if self.limits:
            rows["limits"] = jnp.concatenate([solved.value(row)[:, :1] for row, _ in self.limits])
        kinks = {}
        for name, function in instance.functions.items():
            found = {own.kink.op.outputs[0]: _slopes(own, excess, at, solved) for own, excess, at in self._lifts(name) if own.kink}
            pairs = zip(function.kinks, like.kinks[name], strict=True)
            kinks[name] = [jnp.broadcast_to(found.get(kink.op.outputs[0], old)[..., : old.shape[-1]], old.shape) for kink, old in pairs]
        limits = [expression.restore(solved, firsts) for _, expression in self.limits]
        return instance.project(x), Multipliers(self.risk.restore(solved, firsts), like.weights, limits, kinks, rows)


def _slopes(own: Any, excess: Any, rows: np.ndarray, solved: Solved) -> Array:
    """A kink's multiplier."""
    if excess is not None:
        slopes = solved.slope(rows, excess).reshape(*own.rows, -1)
        return 2 * slopes - 1 if own.kink.op.name == "abs" else slopes
    weights = solved.value(rows).reshape(*own.rows, -1)
    axes = tuple(len(own.kink.steps) + axis for axis in own.kink.axes)
    return divide(weights, jnp.sum(weights, axis=axes, keepdims=True))
