"""A whole model as a frame, with the order of its elimination. This runs in Python, once per structure."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph import risk, sets
from jaxph._interior.frame import BOUNDED, EQUALITY, FREE, INEQUALITY, Frame, Numbers, Piece
from jaxph._interior.lifting import HINGES, lift
from jaxph._interior.measures import Expression, express
from jaxph._interior.ordering import eliminate
from jaxph._interior.reading import Reader
from jaxph._interior.schedule import count_work
from jaxph._model.affine import Known
from jaxph._model.kinks import Kink
from jaxph._model.model import Outline
from jaxph._model.sparsity import Form
from jaxph._tracing.program import Program

_MOST_UPDATES = 2e9  # in one factorisation
_MOST_LISTED = 4e6  # of those for one scenario, or five times as many in a flat frame
_MOST_NUMBERS = 1e8  # in the factors of all nodes


class Structure(NamedTuple):
    """All that a blueprint depends on."""

    outline: Outline
    programs: tuple[tuple[str, Program, Known], ...]  # the functions, and "affine"
    known: Known  # the kinds of the entries of each array of a scenario's data
    indices: Known  # and in a flat frame, the values of the integers among them
    counts: tuple[int, ...]  # of the nodes at each level
    levels: tuple[int, ...]  # of the variables
    sets: tuple[type, ...]
    free: Known  # which entries of the variables have no bound
    measures: Any  # the structure of the objective's and the limits', and the shapes of their numbers
    flat: bool
    stages: int  # as in `Frame`
    lagged: tuple[int, ...]


class Placed(NamedTuple):
    """A function's reader, and the unknown for each of its columns and rows."""

    reader: Reader
    columns: np.ndarray
    rows: np.ndarray  # -1 for the output of an objective that needs no row
    kinks: list[tuple[Kink, Any, np.ndarray]]  # each with its excess, if it has one, and its rows


class Blueprint:
    def __init__(self, structure: Structure) -> None:
        self._key = self.structure = structure
        frame = self.frame = Frame(structure.counts, structure.flat, structure.stages)
        objective, *limits = structure.measures[0].unflatten(structure.measures[1])
        self._direct = isinstance(objective, risk.Expectation)
        self.variables = [self._variable(k) for k in range(len(structure.levels))]
        self.functions: dict[str, Placed] = {}
        #: For the cost and each loss, the unknowns that add it up and measure its risk.
        self.accounts: dict[str, list[int]] = {}
        totals = {name: self._function(name, program, known) for name, program, known in structure.programs}

        self.risk = Expression([], lambda _: ())
        if not self._direct:
            with self._booked("cost"):
                self.risk = express(frame, objective, lambda n: n.risk, totals["cost"], 0, frame.leaves)
            frame.objective += [self._shared_out(term) for term in self.risk.terms]
        self.limits = [self._limit(k, own, totals[f"loss {k}"]) for k, own in enumerate(limits)]

        stated, bent = (
            [np.stack([rows.ravel(), own.unknowns.ravel()]) for rows, own in pairs]
            for pairs in (frame.entries, frame.bends)
        )
        bent += [own.columns[np.stack(own.reader.pairs)].reshape(2, -1) for own in self.functions.values()]
        #: The two unknowns of each entry of the rows, and of the Hessian.
        self.entries, self.pairs = (np.concatenate(own, axis=1) for own in (stated, bent))
        self.counts = np.array(structure.counts[:1] if structure.flat else structure.counts)
        most = min(_MOST_UPDATES, _MOST_LISTED * (5 if structure.flat else self.counts[-1]))
        edges = np.concatenate([self.entries, self.pairs], axis=1)
        self.ordering = eliminate(frame.levels, frame.kinds, edges, self.counts, most)
        self.lanes, self.seconds, numbers, self.correctors = count_work(
            frame.levels, self.ordering, self.counts
        )
        self.is_useful = self.entries.size > 0 and numbers <= _MOST_NUMBERS

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Blueprint) and self._key == other._key

    @property
    def curved(self) -> bool:
        return bool(self.frame.bends) or any(own.reader.curved for own in self.functions.values())

    def chances(self, numbers: Numbers, outputs: np.ndarray) -> Array:
        """The weights of the cost's `outputs` in its expectation."""
        if self.frame.stages > 1:
            return numbers.instance.outcomes.probabilities
        return numbers.chances[-1][outputs, None] if self.frame.flat else numbers.chances[-1]

    @contextmanager
    def _booked(self, name: str) -> Iterator[None]:
        first = len(self.frame.levels)
        yield
        self.accounts.setdefault(name, []).extend(range(first, len(self.frame.levels)))

    def _variable(self, k: int) -> np.ndarray:
        frame, level, kind = self.frame, self.structure.levels[k], self.structure.sets[k]
        free = self.structure.free.constants[k]
        columns = frame.stated(np.full(len(free), level), np.where(free, FREE, BOUNDED))
        frame.lower.append(Piece(columns, partial(_bound, k, 0)))
        if not issubclass(kind, sets.Simplex):  # whose upper bounds follow from its sum
            frame.upper.append(Piece(columns, partial(_bound, k, 1)))
        if not issubclass(kind, sets.Box):
            half = issubclass(kind, sets.Halfspace)
            row = frame.stated(np.array([level]), INEQUALITY if half else EQUALITY)
            frame.enter(row, columns, partial(_parameter, k, "normal") if half else 1.0)
            frame.offsets.append(Piece(row, lambda n: -_parameter(k, "offset" if half else "total", n)))
        return columns

    def _function(self, name: str, program: Program, known: Known) -> Any:
        """Add a function's rows. For a cost or a loss, give the column that lies above it."""
        frame, structure, is_total = self.frame, self.structure, name not in ("affine", "curved")
        lifted = lift(program, structure.counts[-1] if frame.flat else None, is_total)
        pairs = zip(structure.known.constants, structure.indices.constants, strict=True)
        data = [Form(kinds, exact=exact) for kinds, exact in pairs]
        # A stage reads the one before, and the first its own variables again, with no effect.
        given = [
            *self.variables,
            *(self.variables[k][:, [0, *range(frame.stages - 1)]] for k in structure.lagged),
        ]
        levels = [np.ones(len(own)) if frame.stages > 1 else frame.levels[own[:, 0]] for own in given]
        reader = Reader(lifted, known.constants, data, levels)
        placed = self._place(name, reader, np.concatenate(given), reader.outputs * is_total)
        self.functions[name] = placed

        homes, total = placed.rows[reader.row], None  # of the entries
        if is_total and not (name == "cost" and self._direct):
            terms = reader.row < reader.outputs
            with self._booked(name):
                if frame.stages > 1:
                    total, placed.rows[:1] = self._accumulate_stages(reader.curved)
                    homes[terms] = placed.rows[:1]
                else:
                    known_at = np.maximum(reader.known, reader.columns[reader.column])[terms]
                    total, by_level = self._accumulate(known_at)
                    placed.rows[: reader.outputs, 0] = by_level[frame.leaves]
                    homes[terms] = placed.rows[reader.row[terms]] if frame.flat else by_level[known_at]
        self._enter(name, homes)
        self._pin(name)
        return total

    def _place(self, name: str, reader: Reader, given: np.ndarray, rowless: int) -> Placed:
        """Number a function's columns after the `given` ones, and its rows after the first `rowless`."""
        frame, pattern = self.frame, self.structure.outline.pattern
        kinds, row_kinds = np.full(len(reader.columns), FREE), np.full(len(reader.rows), INEQUALITY)
        for part in reader.parts:
            kinds[part.excess] = BOUNDED
            row_kinds[part.rows] = INEQUALITY if part.lift.kink else EQUALITY
        if name == "affine" and pattern is not None:
            for places in reader.places_of(pattern.equality):
                row_kinds[places] = EQUALITY
        columns = np.vstack([given, frame.stated(reader.columns[len(given) :], kinds[len(given) :])])
        rows = frame.stated(reader.rows[rowless:], row_kinds[rowless:])
        rows = np.pad(rows, ((rowless, 0), (0, 0)), constant_values=-1)
        kinks = []
        for part in (part for part in reader.parts if part.lift.kink):
            copies = self.structure.counts[-1] if frame.flat and part.lift.wide else frame.stages
            excess = columns[part.excess].reshape(-1, copies) if part.lift.excess else None
            kinks.append((part.lift.kink, excess, rows[part.rows].reshape(-1, copies)))
        return Placed(reader, columns, rows, kinks)  # type: ignore[arg-type]

    def _enter(self, name: str, homes: np.ndarray) -> None:
        """A function's entries go to the rows in `homes`, or else to the objective."""
        frame, (reader, columns, rows, _) = self.frame, self.functions[name]

        def coefficients(half: int, kept: np.ndarray, numbers: Numbers) -> Array:
            return numbers.read[name].coefficients[half][kept]

        def expected(half: int, kept: np.ndarray, outputs: np.ndarray, numbers: Numbers) -> Array:
            return coefficients(half, kept, numbers) * self.chances(numbers, outputs)

        def offsets(half: int, kept: np.ndarray, numbers: Numbers) -> Array:
            return numbers.read[name].offsets[half][kept]

        for half, own in enumerate((slice(reader.shared), slice(reader.shared, None))):
            kept, rest = np.flatnonzero(homes[own, 0] >= 0), np.flatnonzero(homes[own, 0] < 0)
            at = columns[reader.column[own]]
            frame.enter(homes[own][kept], at[kept], partial(coefficients, half, kept))
            frame.objective.append(Piece(at[rest], partial(expected, half, rest, reader.row[own][rest])))
        for half, at in enumerate((rows, rows[reader.random_offsets])):
            kept = np.flatnonzero(at[:, 0] >= 0)
            frame.offsets.append(Piece(at[kept], partial(offsets, half, kept)))

    def _accumulate(self, levels: np.ndarray) -> tuple[Any, np.ndarray]:
        """A running total down the tree, and its rows. One row would tie a leaf to all its ancestors."""
        frame, total = self.frame, None
        rows = np.zeros((len(frame.counts), frame.counts[-1] if frame.flat else 1), int)
        for level in sorted({frame.leaves, *(() if frame.flat else levels.tolist())}):
            rows[level] = row = frame.new(level, INEQUALITY if level == frame.leaves else EQUALITY)
            if total is not None:
                frame.enter(row, total, 1.0)
            total = frame.new(level, FREE)
            frame.enter(row, total, -1.0)
        return total, rows

    def _accumulate_stages(self, curved: bool) -> tuple[Any, np.ndarray]:
        """The same from each node's cost, of which a scenario's is the mean."""
        frame, one = self.frame, np.zeros(1, int)
        totals, rows = frame.stated(one, FREE), frame.stated(one, INEQUALITY if curved else EQUALITY)
        frame.kinds[rows[0, -1]] = INEQUALITY
        frame.enter(rows, totals, -float(frame.stages))
        frame.enter(rows[:, 1:], totals[:, :-1], float(frame.stages))
        return totals[:, -1:], rows

    def _shared_out(self, term: Piece) -> Piece:
        if self.frame.flat:
            return term
        level = self.frame.levels[term.unknowns[:, 0]]
        return Piece(term.unknowns, lambda n: term.values(n) * n.share(level))

    def _limit(self, k: int, measure: Any, losses: np.ndarray) -> tuple[np.ndarray, Expression]:
        with self._booked(f"loss {k}"):
            frame, row = self.frame, self.frame.new(0, INEQUALITY)
            expression = express(
                frame, measure, lambda n: n.instance.limits[k].measure, losses, 0, frame.leaves
            )
        for term in expression.terms:
            frame.enter(row, *term)
        frame.offsets.append(Piece(row, lambda n: -n.instance.limits[k].bound))
        return row, expression

    def _pin(self, name: str) -> None:
        """A hinge that it would pay to overstate is held off by its bound, or on by its row."""

        def held(key: int, on: bool, numbers: Numbers) -> Array:
            return numbers.pins[name].held[key] & (numbers.pins[name].on[key] == on)

        def bound(key: int, on: bool, numbers: Numbers) -> Array:
            return jnp.where(held(key, on, numbers), -jnp.inf if on else 0, 0 if on else jnp.inf)

        for kink, excess, rows in self.functions[name].kinks:
            if kink.op.name in HINGES:
                key = kink.op.outputs[0]
                self.frame.upper.append(Piece(excess, partial(bound, key, False)))
                self.frame.idle.append(Piece(rows, partial(held, key, False)))
                self.frame.lower.append(Piece(excess, partial(bound, key, True)))
                self.frame.equal.append(Piece(rows, partial(held, key, True)))


def _bound(k: int, side: int, numbers: Numbers) -> Array:
    return numbers.instance.nodes.slots[k].scenarios.spread(numbers.instance.domains[k].bounds()[side])


def _parameter(k: int, name: str, numbers: Numbers) -> Array:
    """A number of variable `k`'s set, by scenario."""
    domain = numbers.instance.domains[k]
    own = getattr(domain.set, name) if domain.stacked else getattr(domain.set, name)[..., None]
    shape = (*domain.shape, own.shape[-1]) if name == "normal" else own.shape
    return jnp.broadcast_to(own, shape).reshape(-1, own.shape[-1])
