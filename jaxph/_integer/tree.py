"""Branch and bound over the master problem, with Benders cuts added in every node."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from jaxph._integer import highs
from jaxph._integer.benders import Benders
from jaxph._integer.highs import UndecidedError
from jaxph._integer.master import Optimum
from jaxph._integer.record import Record

_ROUGH, _OF_GAP = 1e-4, 0.02  # a fractional optimum may break a cut by these shares of the value or the gap
_STEP = 0.5  # from the centre towards the master's optimum, where the root's cuts are taken
_RADII = 10.0 ** np.arange(3, 11)  # of the box that holds an unbounded master
_PLUNGE = 0.3  # a child is taken next, unless its bound exceeds the least by this share of the gap
# Solves of the master between two rounds of the scenarios at fractional points: so many, and one more for
# so many of the scenarios' nonzeros.
_BETWEEN, _PER_SOLVE = 10, 1000
_SOLVES_PER_YIELD = 50  # of the master


class _Node(NamedTuple):
    bound: float
    number: int
    lower: np.ndarray
    upper: np.ndarray
    branch: tuple[int, int, float] | None = None  # up or down, the column, and by how much it moves


class Tree:
    """Best bound first, with plunges and pseudocosts. Values are in the program's units."""

    def __init__(self, benders: Benders, record: Record) -> None:
        self._benders, self._master, self._record, self._first = (
            benders,
            benders.master,
            record,
            benders.first,
        )
        self._open: list[_Node] = []
        self.least_pruned_bound, self._numbers = np.inf, itertools.count()
        self._pseudocost_sums, self._pseudocost_counts = np.zeros((2, 2, len(self._first.cost)))
        self._relaxed_at = self._looked_at = 0  # in solves of the master

    @property
    def _cutoff(self) -> float:
        return self._record.cutoff / self._benders.unit

    def search(self, start: np.ndarray) -> Iterator[None]:
        """Yields now and then. `start` has a value or NaN for each column of the first stage."""
        first = self._first
        if not (yield from self._root(start)):
            return
        node: _Node | None = _Node(-np.inf, 0, first.lower, first.upper)
        while node is not None:
            self._record.nodes += 1
            children = yield from self._solve(node)
            node = self._next(children)
            waiting = [own.bound for own in (node, *self._open[:1]) if own is not None]
            if (bound := min([self.least_pruned_bound, *waiting])) < np.inf:
                self._record.prove(self._benders.unit * bound)
            if node is not None and self._record.nodes >= self._record.most_nodes:
                yield

    def _next(self, children: list[_Node]) -> _Node | None:
        least = self._open[0].bound if self._open else np.inf
        is_near = children and not children[0].bound - least > _PLUNGE * (self._cutoff - least)
        node = children.pop(0) if is_near and (len(children) > 1 or children[0].bound <= least) else None
        for child in children:
            heapq.heappush(self._open, child)
        return node or (heapq.heappop(self._open) if self._open else None)

    def _optimum(self, cutoff: float = np.inf) -> Generator[None, None, Optimum | str]:
        """The master's, with the kept cuts that matter. It may stop short once it has reached `cutoff`."""
        while isinstance(at := self._master.solve(), Optimum) and at.value < cutoff:
            if self._master.solves >= self._looked_at + _SOLVES_PER_YIELD:
                self._looked_at = self._master.solves
                if self._benders.is_overdue():
                    raise UndecidedError
                yield
            if not self._benders.separate(at, self._violation(at)):
                break
        if isinstance(at, Optimum):
            self._master.drop_slack_cuts()
        return at

    def _violation(self, at: Optimum) -> float:
        if not self._fractions(at.x).any():
            return self._benders.tolerance(at.value)
        gap = self._cutoff - at.value
        return max(self._benders.tolerance(at.value, _ROUGH), _OF_GAP * gap if gap < np.inf else 0)

    def _fractions(self, x: np.ndarray) -> np.ndarray:
        """Of the integer columns that are not whole, and 0 for the others."""
        return np.where(self._first.integer & (abs(x - np.round(x)) > highs.INTEGRALITY), x % 1, 0.0)

    def _root(self, start: np.ndarray) -> Generator[None, None, bool]:
        """Solve the relaxation roughly, and give whether it is feasible.

        Cuts at the master's own optimum are weak, since it jumps from corner to corner. These are taken
        between it and a centre that moves slowly: the in-out method of Ben-Ameur and Neto (2007).
        """
        first, benders, radii = self._first, self._benders, iter(_RADII)
        middle, radius, step = (first.lower + first.upper) / 2, next(radii), _STEP
        centre = np.where(np.isfinite(middle), middle, np.clip(0, first.lower, first.upper))
        for turn in itertools.count(1):
            self._master.restrict(first.lower, first.upper)
            if (at := (yield from self._optimum())) == highs.INFEASIBLE:
                return False
            if is_boxed := not isinstance(at, Optimum):
                self._master.restrict(
                    *(np.clip(centre + way, first.lower, first.upper) for way in (-radius, radius))
                )
                at = yield from self._optimum()
            else:
                self._record.prove(benders.unit * at.value)
            is_cut = False
            if isinstance(at, Optimum):
                centre = centre + step * (at.x - centre) if turn > 1 or step == 1 else centre
                benders.relax(centre)
                is_cut = benders.separate(at, self._violation(at))
                yield
            if not is_cut and step == 1:
                if not is_boxed:
                    break
                if (radius := next(radii, 0)) == 0:
                    raise UndecidedError
            step = _STEP if is_cut else 1
            if not is_boxed and turn & (turn - 1) == 0 and self._wants_policy():
                yield from self._dive(start)
                start = np.nan * start
        self._master.solve()
        self._master.drop_slack_cuts(for_good=True)
        if np.isfinite(start).any() or not benders.recourse.is_integer.any():
            yield from self._dive(start)
        return True

    def _wants_policy(self) -> bool:
        """With integer recourse each policy takes long, so one is enough until the root is solved."""
        return self._record.best is None or not self._benders.recourse.is_integer.any()

    def _dive(self, start: np.ndarray) -> Iterator[None]:
        """Look for a policy: fix what `start` gives, and round the other integers one at a time."""
        given = self._first.integer & (start >= self._first.lower) & (start <= self._first.upper)
        lower, upper = (
            np.where(given, np.round(start), end) for end in (self._first.lower, self._first.upper)
        )
        other = None
        for _ in range(2 * len(lower) + 1):
            self._master.restrict(lower, upper)
            if not isinstance(at := (yield from self._optimum(self._cutoff)), Optimum):
                if other is None:
                    return
                (lower, upper), other = other, None
            elif at.value >= self._cutoff:
                return
            elif (fractions := self._fractions(at.x)).any():
                down, up = self._children(_Node(0, 0, lower, upper), at, int(fractions.argmax()))
                lower, upper, other = up.lower, up.upper, (down.lower, down.upper)
            else:
                yield from self._benders.finish(at)
                yield
                return

    def _solve(self, node: _Node) -> Generator[None, None, list[_Node]]:
        """Gives what is left: nothing, the node with a better bound, or its children, the nearer first."""
        benders, branch, bound = self._benders, node.branch, node.bound
        self._master.restrict(node.lower, node.upper)
        while bound < self._cutoff:
            if not isinstance(at := (yield from self._optimum(self._cutoff)), Optimum):
                if at == highs.UNBOUNDED:
                    raise UndecidedError
                return []
            bound = max(bound, at.value)
            if branch is not None and np.isfinite(node.bound):
                self._pseudocost_sums[branch[:2]] += (bound - node.bound) / branch[2]
                self._pseudocost_counts[branch[:2]] += 1
                branch = None
            if bound >= self._cutoff:
                break
            if (fractions := self._fractions(at.x)).any():
                if self._master.solves - self._relaxed_at < _BETWEEN + benders.recourse.size / _PER_SOLVE:
                    return self._branch(node._replace(bound=bound), at, fractions)
                self._relaxed_at = self._master.solves
                benders.relax(at.x)
            elif self._open and bound > self._open[0].bound and self._record.best is not None:
                return [_Node(bound, next(self._numbers), node.lower, node.upper)]
            elif not (yield from benders.visit(at)):
                break
            yield
        self.least_pruned_bound = min(self.least_pruned_bound, bound)
        return []

    def _branch(self, node: _Node, at: Optimum, fractions: np.ndarray) -> list[_Node]:
        """On the column whose pseudocosts promise most, after the reduced costs have tightened the bounds."""
        if (room := self._cutoff - at.value) < np.inf:
            costs = at.reduced_costs * self._first.integer * (abs(at.reduced_costs) > highs.FEASIBILITY)
            reach, x = np.floor(room / abs(costs)), np.round(at.x)
            lower = np.where(costs < 0, np.maximum(node.lower, x - reach), node.lower)
            upper = np.where(costs > 0, np.minimum(node.upper, x + reach), node.upper)
            left_out = (abs(costs) * (reach + 1))[(lower != node.lower) | (upper != node.upper)]
            self.least_pruned_bound = min(self.least_pruned_bound, at.value + left_out.min(initial=np.inf))
            node = node._replace(lower=lower, upper=upper)
        typical = (
            self._pseudocost_sums.sum() / self._pseudocost_counts.sum()
            if self._pseudocost_sums.any()
            else 1.0
        )
        rates = np.where(
            self._pseudocost_counts > 0,
            self._pseudocost_sums / np.maximum(self._pseudocost_counts, 1),
            typical,
        )
        gains = np.maximum(rates * [fractions, 1 - fractions], 1e-6 * typical)
        column = int(np.argmax(np.where(fractions > 0, gains.prod(axis=0), -1)))
        return self._children(node, at, column)[:: -1 if fractions[column] >= 0.5 else 1]

    def _children(self, node: _Node, at: Optimum, column: int) -> list[_Node]:
        """Down and up."""
        lower, upper, fraction = node.lower.copy(), node.upper.copy(), at.x[column] % 1
        lower[column], upper[column] = np.ceil(at.x[column]), np.floor(at.x[column])
        return [
            _Node(node.bound, next(self._numbers), node.lower, upper, (0, column, fraction)),
            _Node(node.bound, next(self._numbers), lower, node.upper, (1, column, 1 - fraction)),
        ]
