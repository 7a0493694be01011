"""Cuts that are kept outside the master problem, until it breaks one.

A cut is a vector `c`, for the affine function `c[:-1] @ x + c[-1]` of the first stage.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxph._integer import highs
from jaxph._integer.envelope import Envelope
from jaxph._integer.program import Program

_NUMBERS, _FEWEST, _MOST = 2_000_000, 30, 200  # in all optimality cuts, and how many a scenario keeps
_AT_ONCE = 5  # feasibility cuts


class OptimalityCuts:
    """Each scenario's cost lies above each of its cuts. A new cut replaces the one that was used least lately."""

    def __init__(self, envelope: Envelope, count: int, linking: np.ndarray) -> None:
        self._envelope, self._read = envelope, np.append(linking, True)
        room = int(np.clip(_NUMBERS // (count * self._read.sum()), _FEWEST, _MOST))
        self._cuts, self._used = np.zeros((room, count, self._read.sum())), np.zeros((room, count), np.int64)
        self._filled, self._clock, self._scenarios = 0, 0, np.arange(count)

    def add(self, cuts: np.ndarray) -> None:
        """One for each scenario."""
        self._clock += 1
        places = self._used.argmin(axis=0), self._scenarios
        self._cuts[places], self._used[places] = cuts[:, self._read], self._clock
        self._filled = min(self._filled + 1, len(self._cuts))

    def highest(self, x: np.ndarray) -> np.ndarray | None:
        """Each scenario's highest cut at `x`, summed under the worst-case probabilities."""
        if not self._filled:
            return None
        self._clock += 1
        cuts = self._cuts[: self._filled]
        values = (cuts.reshape(-1, cuts.shape[2]) @ np.append(x, 1)[self._read]).reshape(cuts.shape[:2])
        places = values.argmax(axis=0), self._scenarios
        self._used[places], found = self._clock, np.zeros(len(self._read))
        found[self._read] = self._envelope(values[places]) @ cuts[places]
        return found


class FeasibilityCuts:
    """None may be positive. The first are the scenarios' rows that hold only the first stage."""

    def __init__(self, rows: Program) -> None:
        sides = (
            sparse.hstack([sign * rows.matrix, -sign * side[:, None]], format="csr")[np.isfinite(side)]
            for sign, side in ((1, rows.row_upper), (-1, rows.row_lower))
        )
        self._cuts = sparse.vstack(list(sides), format="csr")

    def add(self, cuts: list[np.ndarray]) -> None:
        self._cuts = sparse.vstack([self._cuts, sparse.csr_array(np.array(cuts))], format="csr")

    def broken(self, x: np.ndarray) -> list[np.ndarray]:
        """A few of those that `x` breaks most."""
        if not self._cuts.shape[0]:
            return []
        excess = self._cuts @ np.append(x, 1)
        found = np.flatnonzero(excess > 2 * highs.FEASIBILITY)
        return list(self._cuts[found[np.argsort(-excess[found])[:_AT_ONCE]]].toarray()) if len(found) else []
