"""From a traced problem to its form."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, segment_max, xp
from jaxph._base.process import without_collections
from jaxph._form.form import Form, Kind
from jaxph._form.levels import Levels, levels_of
from jaxph._lowering.affine import Affine, as_data, by_entry
from jaxph._lowering.builder import Block, Interval
from jaxph._lowering.cancelling import Cancelling
from jaxph._lowering.interpreter import Interpreter
from jaxph._lowering.operations import Operations
from jaxph._lowering.risks import RiskBuilder
from jaxph._lowering.traced import Key, TracedProblem
from jaxph._statement.constraints import Constraint
from jaxph._tracing.evaluation import aligned
from jaxph._verdict.rule import resolution
from jaxph.risk._outcomes import Outcomes
from jaxph.sets import Set


class Measured(NamedTuple):
    """A function under a measure, with a column for each of its terms whose price is the risk weight."""

    function: Affine
    marks: list[Affine]


class Lowered(NamedTuple):
    """A form, and where the parts of the problem lie in it.

    Attributes:
        bounds: Each variable's, by entry and by the nodes in which they differ.
        definitions: The rows that the user's functions added to define columns, in order.
        function_slots: How many slots the variables and those columns have.
    """

    form: Form
    builder: RiskBuilder
    variables: dict[Key, Affine]
    sets: dict[Key, Set]
    bounds: dict[Key, Interval]
    constraints: dict[Key, Block]
    set_rows: dict[tuple[Key, str], Block]
    limits: dict[str, Block]
    cost: Measured
    losses: dict[str, Measured]
    definitions: list[Block]
    function_slots: int


@without_collections()
def lower(
    problem: TracedProblem,
    most: int,
    start: dict[Key, Any] | None = None,
    bounds_as_rows: bool = False,
    ranges: bool = True,
) -> Lowered:
    """`most` limits the form's numbers. `start` gives each variable's first values, by scenario.

    With `bounds_as_rows` the variables are free, and the form stays true if any of `set_rows` is dropped.
    Otherwise, with `ranges`, two opposite limits on one array share their rows.
    """
    levels = levels_of(problem.tree)
    builder = RiskBuilder(levels, most)
    builder.keeps_kinks, builder.needs_start = bounds_as_rows, start is not None
    builder.eps = float(np.finfo(next(iter(problem.functions.values())).program.types[0].dtype).eps)
    run = Interpreter(levels, Operations(builder, in_jax(*jax.tree.leaves((problem, start)))))
    sets, variables, bounds = problem.sets(Interpreter(levels)), {}, {}
    for number, (key, shape) in enumerate(problem.variables):
        level = int(levels.of_stage[key[1]])
        bounds[key] = low, high = _box_of(sets[key], shape)
        low, high = _tightest(levels, low, level), -_tightest(levels, -high, level)
        low, high = levels.together(low, high)
        first = _inside(low, high, number)
        if start is not None:
            given = levels.at(by_entry(start[key]), level)
            given, low_, high_, first = levels.together(given, low, high, first)
            first = xp.where(xp.isfinite(given), xp.clip(given, low_, high_), first)
        held = (-np.inf, np.inf) if bounds_as_rows else (low, high)
        variables[key] = builder.columns(shape, level, first, held[0], held[1], known=(low, high))
    values = problem.walk(run, variables, sets)
    stated = _without_rounding(problem, values.constraints, variables, sets, builder)
    definitions, slots = list(builder.blocks), builder.slot_count

    def minimised(function: Any) -> Affine:
        """A cost, a loss or an inequality's residual. An infinite branch in it must be `+inf`."""
        expression = builder.netted(function)
        builder.require_side(expression, 1)
        return expression

    def rows(residual: Any, equality: bool) -> Block:
        if equality:
            return builder.rows(builder.constant(residual), Kind.EQUAL)
        return builder.rows(minimised(residual), Kind.LESS)

    less = {key: row.residual for key, row in stated.items() if not row.equality}
    paired = builder.ranged(less) if ranges and not bounds_as_rows and len(less) > 1 else {}
    constraints = {key: paired.get(key) or rows(row.residual, row.equality) for key, row in stated.items()}
    set_rows = {key: rows(residual, key[1] == "equal") for key, residual in values.set_rows.items()}
    for key, x in variables.items() if bounds_as_rows else ():
        for side, sign, ends in zip(("lower", "upper"), (-1.0, 1.0), bounds[key], strict=True):
            if np.isfinite(ends).any():
                set_rows[key, side] = rows((x - as_data(ends, x.shape)) * sign, False)
    outcomes, limits, losses = Outcomes.of(problem.probabilities), {}, {}
    for name, loss in values.losses.items():
        (measure, bound), function = problem.limits[name], minimised(loss)
        risk, marks = builder.risk_by_term(measure, function, outcomes, True)
        limits[name], losses[name] = builder.rows(risk - bound, Kind.LESS), Measured(function, marks)
    cost = minimised(values.cost)
    objective, marks = builder.risk_by_term(problem.risk, cost, outcomes, True)
    parts = constraints, set_rows, limits, Measured(cost, marks), losses, definitions, slots
    return Lowered(builder.finish(objective), builder, variables, sets, bounds, *parts)


def _without_rounding(
    problem: TracedProblem,
    rows: dict[Key, Constraint],
    x: dict[Key, Affine],
    sets: dict[Key, Set],
    builder: RiskBuilder,
) -> dict[Key, Constraint]:
    """The constraints, of which one that holds no decision is met if only rounding breaks it."""
    if all(isinstance(row.residual, Affine) for row in rows.values()):
        return rows
    start = {key: as_data(builder.start(variable), variable.shape) for key, variable in x.items()}
    cleared = problem.walk(Cancelling(builder.levels, resolution(builder.eps)), start, sets).constraints
    rows = dict(rows)
    for key, row in rows.items():
        if not isinstance(row.residual, Affine) and len(found := cleared[key].residual) == len(row.residual):
            rows[key] = row._with(residual=xp.where(found == 0, 0.0, row.residual))
    return rows


def _box_of(domain: Set, shape: tuple[int, ...]) -> Interval:
    sides = (side if np.ndim(side) else np.full(1, side) for side in domain._box())
    lower, upper = (by_entry(xp.add(*aligned([side, np.zeros((1, *shape))]))) for side in sides)
    return lower, upper


def _tightest(levels: Levels, lower: AnyArray, level: int) -> AnyArray:
    """The greatest of the lower bounds within each node of `level`."""
    if (held := levels.of(lower)) <= level:
        return lower
    return segment_max(lower.T, levels.ancestors(held)[level], int(levels.counts[level])).T


def _inside(lower: AnyArray, upper: AnyArray, seed: int) -> AnyArray:
    """A point off the bounds and near zero. Its entries differ, so that it lies on no symmetry."""
    noise = np.random.default_rng(seed).uniform(0.5, 1, (len(lower), 1))
    nearest = xp.minimum(xp.maximum(0.0, lower), upper)
    margin = noise * xp.minimum((upper - lower) / 2, 0.1 + 0.01 * abs(nearest))
    return xp.minimum(xp.maximum(margin, lower + margin), upper - margin)
