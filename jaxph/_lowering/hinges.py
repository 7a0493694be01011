"""Hinges on one argument add up to one kink.

`90 * max(u, 0) - 40 * max(-u, 0)` is convex, though it rewards its second hinge. With `max(a, b)` written as
`(a + b) / 2 + |a - b| / 2`, hinges whose `a - b` are proportional differ by affine terms. Where their signs
differ, each gets an equal share of their total, which has the sign of the kink that they form together.
Where all numbers are known, the first hinge gets the whole, whatever the signs, and the others' rows go.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, possibly, put, ranges, segment_sum, stop_gradient, xp
from jaxph._lowering.affine import Affine, join

_ROUNDING = 1e-13
_MOST_ALIKE = 8  # hinges that are compared with each other

#: Numbers for the direction and the shape of an operation's argument, and its entries that have a kink.
#: Two entries that have the same label have proportional `a - b`.
Labels: TypeAlias = tuple[int, int, np.ndarray]


class Hinges:
    """The user's `max(a, b)` terms, in the order of their slots."""

    def __init__(self) -> None:
        self._hinges: list[tuple[np.ndarray, Affine, Affine, Labels]] = []  # the slots, `a` and `b`
        self._firsts: list[int] = []

    def add(self, top: Affine, a: Affine, b: Affine, labels: Labels) -> None:
        self._hinges.append((top.slots, a, b, labels))
        self._firsts.append(int(top.slots[0]))

    def netted(self, expression: Affine, at: np.ndarray, is_plain: Callable[[Affine], np.ndarray]) -> Affine:
        """The same function, with hinges on one argument combined. `at` lists their coefficients.

        `is_plain` tells the coefficients that are of neither a kink nor an atom.
        """
        at = at[self._may_combine(expression.only(at))] if len(at) > 1 else at[:0]
        if not len(at):
            return expression
        a, b, labels = self._pieces(expression.slots[at])
        argument, weights = a - b, expression.values[at]
        by_label = in_jax(argument.values, argument.offset) and not in_jax(weights)
        first, second = _pairs(_groups(expression.rows[at], argument, labels if by_label else None))
        if not len(first):
            return expression
        scales = segment_sum(abs(argument.values), argument.rows, argument.size)
        alike = np.ones((len(first), 1), bool) if by_label else _are_proportional(argument, first, second)
        weights, scales, alike, offset = expression.levels.together(weights, scales, alike, argument.offset)
        alike = alike & (scales[first] > 0) & (scales[second] > 0)

        def over_alike(numbers: AnyArray) -> AnyArray:
            return numbers + segment_sum(xp.where(alike, numbers[second], 0.0), first, len(at))

        sizes = weights * scales
        total, gross = over_alike(sizes), over_alike(abs(sizes))
        mixed = abs(total) < (1 - _ROUNDING) * gross
        # In a node where data have made the argument a constant, its sign says which piece is taken.
        opposed = segment_sum(xp.where(weights[first] * weights[second] < 0, 1.0, 0.0), first, len(at)) > 0
        settled = opposed & (scales == 0) & xp.isfinite(offset)
        count = over_alike(np.ones((len(at), 1)))
        portions = 1 / count
        if not in_jax(total, offset):
            # A curved piece could get a negative weight.
            curved = np.add(*(np.bincount(piece.rows, ~is_plain(piece), len(at)) for piece in (a, b)))
            mixed |= (count > 1) & np.isfinite(total) & (over_alike(curved[:, None] + 0 * total) == 0)
            portions = segment_sum(1.0 * (alike & (second < first)[:, None]), first, len(at)) == 0
        if not possibly(xp.any(mixed | settled)):
            return expression
        rounding = stop_gradient(xp.where(abs(total) > _ROUNDING * gross, 0.0, total))
        shares = (total - rounding) * portions / xp.where(mixed, scales, 1.0)
        shares = xp.where(settled, 0.0, xp.where(mixed, shares, weights))
        level = max(map(expression.levels.of, (shares, expression.values)))
        values = put(expression.levels.fill(expression.values, level).copy(), at, shares)
        moved = (a + b).where((mixed | settled).T)
        if possibly(xp.any(settled)):
            moved += argument.where(settled.T) * xp.sign(stop_gradient(offset)).T
        factors = (weights - shares) / 2
        moved = moved.combine(expression.rows[at], np.arange(len(at)), factors, expression.shape)
        return expression.with_values(values) + moved

    def _may_combine(self, hinges: Affine) -> np.ndarray:
        """For each coefficient, whether its entry may have both signs, or hinges of several operations."""
        weights, rows = hinges.values, hinges.rows
        if in_jax(weights):
            return np.bincount(rows)[rows] > 1
        origins = np.searchsorted(self._firsts, hinges.slots, "right")
        another = np.append(False, (origins[1:] != origins[:-1]) & (rows[1:] == rows[:-1]))
        flags = (weights > 0).any(axis=1), (weights < 0).any(axis=1), another
        positive, negative, several = (np.bincount(rows, flag)[rows] > 0 for flag in flags)
        return (positive & negative) | several

    def _pieces(self, slots: np.ndarray) -> tuple[Affine, Affine, np.ndarray]:
        used = np.unique(np.searchsorted(self._firsts, slots, "right") - 1)
        tops, a, b, labels = zip(*(self._hinges[k] for k in used), strict=True)
        places = np.searchsorted(np.concatenate(tops), slots)
        table = np.concatenate([np.stack(np.broadcast_arrays(*own), axis=1) for own in labels])
        return join(a).take(places), join(b).take(places), table[places]


def _groups(rows: np.ndarray, argument: Affine, labels: np.ndarray | None) -> np.ndarray:
    """A number for each hinge, which it shares with those that may be on the same argument."""

    def numbered(*keys: np.ndarray) -> np.ndarray:
        return np.unique(np.stack(keys, axis=1), axis=0, return_inverse=True)[1].ravel()

    def hashed(values: AnyArray, seed: int) -> np.ndarray:
        return np.bincount(argument.rows, values * np.sin(seed * (argument.slots + 1.0)), argument.size)

    groups = numbered(rows, hashed(1.0, 1).view(np.int64), *(() if labels is None else labels.T))
    crowded = np.bincount(groups)[groups] > _MOST_ALIKE
    if not crowded.any() or in_jax(argument.values):
        return groups
    offset = 0.0 if in_jax(argument.offset) else argument.offset[:, 0]
    direction = (hashed(argument.values[:, 0], 2) + offset) / hashed(argument.values[:, 0], 3)
    return numbered(groups, np.where(crowded, direction.astype(np.float32).view(np.int32), 0))


def _pairs(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs within each group that is not too large."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts, counts = np.cumsum(sizes) - sizes, np.where(sizes > _MOST_ALIKE, 0, sizes)
    places, first = ranges(starts[groups], counts[groups])
    apart = first != order[places]
    return first[apart], order[places][apart]


def _are_proportional(argument: Affine, first: np.ndarray, second: np.ndarray) -> AnyArray:
    """For each pair of entries and each node, up to rounding. Both entries of a pair have the same slots."""
    values, offset, terms = stop_gradient((argument.values, argument.offset, argument.terms))
    (left, pairs), (right, _) = (argument.coefficients_of(side, values.shape[1]) for side in (first, second))

    def total(numbers: AnyArray) -> AnyArray:
        return segment_sum(numbers, pairs, len(first))

    u, v = values[left], values[right]
    size, other = total(abs(u)), total(abs(v)) * xp.sign(total(u * v))
    parallel = total(abs(u * other[pairs] - v * size[pairs])) < _ROUNDING * size * abs(other)
    parallel, size, other, offset, terms = argument.levels.together(parallel, size, other, offset, terms)
    apart = abs(offset[first] * other - offset[second] * size)
    allowed = _ROUNDING * (terms[first] * abs(other) + terms[second] * size)
    return parallel & (apart <= allowed) & (apart < np.inf)
