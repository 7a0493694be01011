"""Why a problem has no solution, in the terms in which it was stated."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base import limits
from jaxph._base.arrays import ranges
from jaxph._base.struct import epsilon, is_traced
from jaxph._cvxpy.convert import with_stated_rows
from jaxph._form.form import NotCoveredError, TooLargeError
from jaxph._interior.irreducible import Search, UndecidedError
from jaxph._interior.posed import lowered_form
from jaxph._lowering.builder import Block
from jaxph._lowering.lower import Lowered
from jaxph._lowering.traced import Key, trace_problem
from jaxph._stages.problem import Staged
from jaxph._statement.conflict import Conflict, Conflicts
from jaxph._statement.problem import Problem, check_problem, place_of
from jaxph._tracing.compile import default_promotion, is_tracing
from jaxph.risk import Expectation

_ROUNDING = 1e-11  # the share of its terms by which a row may be missed in float64
_WARNING_SECONDS = 5.0  # the longest that a warning waits for a conflict
_WARNING_NUMBERS = 1_500_000  # of data, past which even the lowering would keep a warning waiting
_PARTS = {"lower": "lower bound", "upper": "upper bound", "equal": "total", "less": "domain"}  # of a set


class Source(NamedTuple):
    """What a block of rows states. `kind` goes before the name, and `whole` rows are of no one entry."""

    kind: str
    name: str
    stage: int
    block: Block
    rows: np.ndarray  # their numbers in the form
    whole: bool


@default_promotion()
def conflicts(problem: Problem) -> list[Conflict]:
    """Conditions that cannot hold together, though without any one of them the rest can.

    The list is empty if the problem is feasible, and prints as a table. A problem may have several
    conflicts: clear this one, and ask again.

    Args:
        problem: Its domains, constraints and risk constraints are searched, and its cost plays no part.
            They must be ones that `InteriorPoint` takes.

    Examples:
        >>> import jaxph
        >>> from jaxph import sets
        >>> problem = jaxph.Problem(
        ...     cost=lambda order, demand: order,
        ...     constraints=lambda order, demand: {"cover": jaxph.geq(order, demand)},
        ...     variables=jaxph.Variable(domain=sets.Box(0, 10)),
        ...     scenarios=[4.0, 12.0, 7.0],
        ... )
        >>> jaxph.conflicts(problem)
        condition                    where              shortfall
        constraint 'cover'           in scenario 1      2
        upper bound of variable 'x'  in every scenario  2
    """
    check_problem(problem)
    try:
        return _conflicts(problem, np.inf)
    except NotCoveredError as error:
        raise ValueError(f"conflicts cannot take this problem: {error}") from None
    except TooLargeError as error:
        raise ValueError(
            f"this problem is too large for conflicts: {error}. Try fewer scenarios, or raise the limit with "
            f"the environment variable {limits.FACTOR_NUMBERS.variable}"
        ) from None


def if_soon(problem: Problem, deadline: float) -> Conflicts:
    """A conflict, or none if it cannot be had soon, and before `time.monotonic` reads `deadline`."""
    now, numbers = time.monotonic(), sum(map(np.size, jax.tree.leaves(problem.scenarios)))
    if now >= deadline or jax.process_count() > 1 or numbers > _WARNING_NUMBERS:
        return Conflicts()
    try:
        return _conflicts(problem, min(deadline, now + _WARNING_SECONDS))
    except (NotCoveredError, TooLargeError, TimeoutError, UndecidedError, _TracedError):
        return Conflicts()


class _TracedError(ValueError):
    def __init__(self) -> None:
        super().__init__("conflicts needs the host, so it cannot be used under jit, vmap or grad")


def _nothing(*_: Any) -> float:
    return 0.0


@np.errstate(all="ignore")
def _conflicts(problem: Problem, deadline: float) -> Conflicts:
    if is_tracing():
        raise _TracedError
    problem = with_stated_rows(problem)._with(risk=Expectation())
    traced = trace_problem(problem if isinstance(problem, Staged) else problem._with(cost=_nothing))
    if is_traced(traced):
        raise _TracedError
    lowered = lowered_form(traced.in_float64(), bounds_as_rows=True)
    sources = sources_of(lowered)
    rows = [source.rows for source in sources]
    owners = np.repeat(np.arange(len(rows)), [len(numbers) for numbers in rows])
    every = np.concatenate([*rows, owners[:0]])
    search = Search(lowered.form, every, max(_ROUNDING, 4 * epsilon()), limits.FACTOR_NUMBERS.value, deadline)
    shortfalls, found = dict(zip(*search.run(), strict=True)), dict[Any, tuple[Conflict, str, str]]()
    for k in np.flatnonzero(np.isin(every, list(shortfalls))):
        source, row = sources[owners[k]], every[k]
        member, what, where = member_of(problem, lowered, source, row, shortfalls[row])
        if (key := ("variable" in source.kind, member[:3])) in found:  # bounds that cross are one condition
            what = what.replace(source.kind, "bounds of variable", 1)
        found[key] = member, what, where
    return Conflicts(found.values())


def sources_of(lowered: Lowered) -> list[Source]:
    """The blocks of rows that the user has stated."""

    def source(kind: str, key: Key, block: Block, whole: bool = False) -> Source:
        rows = ranges(block.firsts, lowered.form.levels.counts[block.levels])[0]
        return Source(kind, *key, block, rows, whole)

    found = [source("risk constraint", (name, -1), block) for name, block in lowered.limits.items()]
    found += [source("constraint", key, block) for key, block in lowered.constraints.items()]
    for (key, kind), block in lowered.set_rows.items():
        found.append(source(f"{_PARTS[kind]} of variable", key, block, whole=kind in ("equal", "less")))
    return found


def member_of(
    problem: Problem, lowered: Lowered, source: Source, row: int, shortfall: float
) -> tuple[Conflict, str, str]:
    """A row as a member, with what it is and where in words."""
    block, name, labels = source.block, source.name, problem._labels
    number = int(np.searchsorted(block.firsts, row, side="right")) - 1
    level, node = int(block.levels[number]), row - block.firsts[number]
    scenario = int(lowered.form.levels.ancestors(level)[-1][node]) if level else None
    entry = tuple(map(int, np.unravel_index(number, block.expression.shape)))
    label = name if source.whole else labels.of(name, block.expression.shape)[number]
    if name in labels.entries and not source.whole and not label.startswith(f"{name}["):
        name, entry = label, ()
    what = f"{source.kind} {name!r}" + f" (entry {label})" * (label != name)
    stage = source.stage if isinstance(problem, Staged) and source.stage >= 0 else None
    member = Conflict(name, entry if stage is None else (stage, *entry), scenario, float(shortfall))
    return member, what, place_of(problem, -1 if scenario is None else scenario, stage)
