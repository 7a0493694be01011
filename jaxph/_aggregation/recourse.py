"""From the recourse of a merged scenario to that of its members.

A member keeps the rows and bounds that bind in its group, which is known as bunching. If it is then
feasible, the group's multipliers prove it optimal. Matrices here have a column for each scenario.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxph._aggregation.averaging import with_scenarios
from jaxph._aggregation.evaluating import evaluate, hashed, recourse_bounds
from jaxph._aggregation.terms import decision_sizes, terms_of
from jaxph._base.arrays import segment_sum
from jaxph._lowering.lower import Lowered
from jaxph._lowering.traced import Key, TracedProblem, Values

TIGHT = 1e-10  # a row within this share of its size binds
_RANK = 1e-10  # singular values under this share of the largest count as zero


def _stacked(arrays: Iterable[Any], count: int) -> np.ndarray:
    """Arrays with a first axis of scenarios, as the rows of one matrix."""
    parts = [array.reshape(len(array), math.prod(array.shape[1:])).T for array in arrays]
    matrix = np.empty((sum(map(len, parts)), count))
    return np.concatenate(
        [np.broadcast_to(part, (len(part), count)) for part in parts] or [matrix], out=matrix
    )


def recourse_of(policy: dict[Key, Any]) -> np.ndarray:
    later = [decision for key, decision in policy.items() if key[1]]
    return _stacked(later, max(map(len, later), default=1))


def residuals(
    problem: TracedProblem, values: Values, policy: dict[Key, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Of the constraints, and then of the recourse's lower and upper bounds; and which are equalities."""
    rows, recourse = values.constraints.values(), recourse_of(policy)
    parts = [row.residual for row in rows]
    equal = [np.full(row.residual[0].size, row.equality) for row in rows] + [
        np.zeros(2 * len(recourse), bool)
    ]
    if len(recourse):
        lower, upper = recourse_bounds(problem)
        parts += [(lower - recourse).T, (recourse - upper).T]
    return _stacked(parts, len(problem.probabilities)), np.concatenate(equal)[:, None]


def residual_sizes(problem: TracedProblem, policy: dict[Key, Any], units: dict[Key, Any]) -> np.ndarray:
    """The size of the decisions' terms in each of the `residuals`, by scenario."""
    sizes, function = decision_sizes(policy, units), problem.functions.get("constraints")
    parts = jax.tree.leaves(terms_of(function, problem, policy, sizes)) if function else []
    found = _stacked([*parts, *[recourse_of(sizes).T] * 2], len(problem.probabilities))
    return np.where(found < np.inf, found, 0.0)


def relative_violations(
    problem: TracedProblem, policy: dict[Key, Any], units: dict[Key, Any], matrix: np.ndarray, equal: Any
) -> np.ndarray:
    """By how much each of the `residuals` is broken, as a share of that scenario's own terms."""
    excess = np.where(equal, abs(matrix), np.maximum(matrix, 0.0))
    if len(broken := np.flatnonzero(excess.any(axis=0))):
        some = with_scenarios(
            problem, [leaf[broken] for leaf in problem.data["scenarios"]], problem.probabilities[broken]
        )
        own = {key: decision[broken] if key[1] else decision for key, decision in policy.items()}
        excess[:, broken] /= residual_sizes(some, own, units) + 1e-300
    return np.where(excess == excess, excess, np.inf)


def disaggregate(
    problem: TracedProblem,
    few: TracedProblem,
    lowered: Lowered,
    policy: dict[Key, Any],
    groups: np.ndarray,
    sizes: np.ndarray,
) -> dict[Key, Any]:
    """A policy for `problem`, from one for the merged problem `few`. It may break rows and bounds.

    `sizes` are those of the terms in each group's `residuals`.
    """
    if not len(recourse := recourse_of(policy)):
        return policy
    recourse = recourse.take(groups, axis=1)
    spread = _with_recourse(policy, recourse)
    of_groups, equal = residuals(few, evaluate(few, policy).values, policy)
    of_members = residuals(problem, evaluate(problem, spread).values, spread)[0]
    binding = equal | (of_groups >= -TIGHT * sizes)
    matrix, sizes = _recourse_matrix(lowered), sizes.take(groups, axis=1)
    changes = np.where(binding[:, groups], of_members - of_groups[:, groups], 0.0)
    moves, is_open = _least_moves(matrix, binding, groups, changes, sizes)
    # Where the optimum is not unique, a member that breaks a row may find another on that row.
    members, held = np.flatnonzero(is_open), binding[:, groups[is_open]]
    for _ in range(len(recourse) if len(members) else 0):
        excess = (of_members[:, members] + matrix @ moves[:, members]) / (sizes[:, members] + 1e-300)
        broken = excess.max(axis=0) > TIGHT
        members, held = members[broken], held[:, broken]
        if not len(members):
            break
        held[np.argmax(excess[:, broken], axis=0), np.arange(len(members))] = True
        changes = np.where(held, of_members[:, members], 0.0)
        tried = _least_moves(matrix, held, np.arange(len(members)), changes, sizes[:, members])[0]
        fits = np.all(abs(changes + held * (matrix @ tried)) <= TIGHT * sizes[:, members], axis=0)
        members, held = members[fits], held[:, fits]
        moves[:, members] = tried[:, fits]
    recourse += moves
    for bound in recourse_bounds(problem):
        if np.isfinite(bound).any():
            recourse = np.where(
                abs(recourse - bound) <= TIGHT / 100 * sizes[-len(recourse) :], bound, recourse
            )
    return _with_recourse(policy, recourse)


def has_feasible_bounds(problem: TracedProblem) -> bool:
    """Whether each scenario's bounds on the recourse admit a point. Their means may, where they do not."""
    lower, upper = recourse_bounds(problem)
    return bool(np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))


def within_bounds(problem: TracedProblem, policy: dict[Key, Any]) -> dict[Key, Any]:
    recourse = recourse_of(policy)
    return _with_recourse(policy, np.clip(recourse, *recourse_bounds(problem))) if len(recourse) else policy


def _with_recourse(policy: dict[Key, Any], recourse: np.ndarray) -> dict[Key, Any]:
    shapes = {key: decision.shape[1:] for key, decision in policy.items() if key[1]}
    parts = np.split(recourse, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    pairs = zip(shapes.items(), parts, strict=True)
    return policy | {key: part.T.reshape(recourse.shape[1], *shape) for (key, shape), part in pairs}


def _recourse_matrix(lowered: Lowered) -> np.ndarray:
    """The derivative of `residuals` in the recourse, which all scenarios share. Kinks are left out."""
    slots = np.concatenate([variable.slots for key, variable in lowered.variables.items() if key[1]])
    columns = np.full(lowered.builder.slot_count, len(slots))
    columns[slots] = np.arange(len(slots))
    width, parts = len(slots) + 1, []
    for block in lowered.constraints.values():
        rows = block.expression
        places = rows.rows * width + columns[rows.slots]
        parts.append(segment_sum(rows.values[:, 0], places, rows.size * width).reshape(-1, width)[:, :-1])
    return np.concatenate([*parts, -np.eye(len(slots)), np.eye(len(slots))])


def _least_moves(
    matrix: np.ndarray, binding: np.ndarray, groups: np.ndarray, changes: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moves that undo the `changes` of each group's binding rows, and whether they leave any freedom."""
    _, firsts, patterns = np.unique(hashed(binding.T, 0), return_index=True, return_inverse=True)
    inverses, patterns = _inverses(matrix, binding.T[firsts]), patterns[groups]
    moves = np.zeros((matrix.shape[1], len(groups)))
    for row in np.flatnonzero(np.any(abs(changes) > TIGHT / 1e4 * sizes, axis=1)):
        moves -= inverses[:, :, row].T.take(patterns, axis=1) * changes[row]
    ranks = np.einsum("pij,ji->p", inverses, matrix).round()
    return moves, (ranks < matrix.shape[1])[patterns]


def _inverses(matrix: np.ndarray, binding: np.ndarray) -> np.ndarray:
    """For each set of binding rows, the map from their changes to the least move that matches them."""
    units = np.linalg.norm(matrix[: -2 * matrix.shape[1]], axis=0)
    units = 1 / np.where(units > 0, units, 1.0)
    lengths = np.linalg.norm(matrix * units, axis=1)
    weights = binding / np.where(lengths > 0, lengths, np.inf)
    return units[:, None] * np.linalg.pinv(weights[:, :, None] * matrix * units, _RANK) * weights[:, None, :]
