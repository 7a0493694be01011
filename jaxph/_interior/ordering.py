"""In which order to eliminate a frame's unknowns, and what that fills in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxph._interior.frame import EQUALITY, FREE, INEQUALITY
from jaxph._model.sparsity import TooDenseError

_LATITUDE = 1.5  # times the least degree: more pivots at a time make fewer rounds


class Ordering(NamedTuple):
    pivots: np.ndarray
    rounds: np.ndarray  # of each unknown. Those of one round touch none of the others.
    neighbours: list[list[int]]  # of each pivot, when it is eliminated


def eliminate(
    levels: np.ndarray,
    kinds: np.ndarray,
    edges: np.ndarray,
    counts: np.ndarray,
    most: float,
) -> Ordering:
    """Liu's (1985) multiple minimum degree, a level at a time from the leaves, within `most` updates.

    A free column or an equality has no diagonal entry of its own, so it waits for a neighbour to give it one.
    """
    adjacent: list[set[int]] = [set() for _ in levels]
    for i, j in edges.T.tolist():
        if i != j:
            adjacent[i].add(j)
            adjacent[j].add(i)
    weak, is_row = np.isin(kinds, (FREE, EQUALITY)).tolist(), (kinds >= INEQUALITY).tolist()
    pivots, neighbours, rounds, work = [], [], [0] * len(levels), 0
    for level in range(len(counts) - 1, -1, -1):
        left = np.flatnonzero(levels == level).tolist()
        while left:
            ready = sorted((len(adjacent[v]), v) for v in [v for v in left if not weak[v]] or left)
            touched, taken = set(), set()
            for degree, pivot in ready:
                if degree > _LATITUDE * ready[0][0] + 1:
                    break
                if pivot in touched:
                    continue
                around = adjacent[pivot]
                work += counts[level] * degree * (degree + 1) // 2
                if work > most:
                    raise TooDenseError
                for other in around:
                    adjacent[other] |= around
                    adjacent[other] -= {other, pivot}
                    weak[other] &= is_row[other] == is_row[pivot]
                    if levels[other] == level:
                        rounds[other] = max(rounds[other], rounds[pivot] + 1)
                touched |= around
                taken.add(pivot)
                pivots.append(pivot)
                neighbours.append(list(around))
            left = [v for v in left if v not in taken]
    return Ordering(np.array(pivots), np.array(rounds), neighbours)
