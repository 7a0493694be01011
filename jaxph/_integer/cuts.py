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
_ROUNDING = 1e-12  # of a cut's terms
_AT_ONCE = 5  # feasibility cuts


class OptimalityCuts:
    """Each scenario's cost lies above all of its cuts. A new one replaces the least recently used."""

    def __init__(self, envelope: Envelope, count: int, linking: np.ndarray) -> None:
        self._envelope, self._read = envelope, np.append(linking, True)
        room = int(np.clip(_NUMBERS // (count * self._read.sum()), _FEWEST, _MOST))
        self._cuts, self._used = np.zeros((room, count, self._read.sum())), np.zeros((room, count), np.int64)
        self._cuts[:, :, -1] = -np.inf
        self._filled, self._clock, self._scenarios = 1, 0, np.arange(count)
        self.numbers_read = 0

    def add(self, cuts: np.ndarray, x: np.ndarray) -> None:
        """One for each scenario. It is kept if it is higher at `x` than the scenario's others."""
        cuts, point = cuts[:, self._read], np.append(x, 1)[self._read]
        is_new = cuts @ point - _ROUNDING * (abs(cuts) @ abs(point)) > self._highest(point)[1]
        self._clock += 1
        places = self._used.argmin(axis=0)[is_new], self._scenarios[is_new]
        self._cuts[places], self._used[places] = cuts[is_new], self._clock
        self._filled = max(self._filled, places[0].max(initial=0) + 1)

    def highest(self, x: np.ndarray) -> np.ndarray | None:
        """Each scenario's highest cut at `x`, summed under the worst-case probabilities."""
        if not self._clock:
            return None
        (places, values), found = self._highest(np.append(x, 1)[self._read]), np.zeros(len(self._read))
        self._clock += 1
        self._used[places], found[self._read] = self._clock, self._envelope(values) @ self._cuts[places]
        return found

    def _highest(self, point: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Their places and their values."""
        cuts = self._cuts[: self._filled]
        self.numbers_read += cuts.size
        values = (cuts.reshape(-1, cuts.shape[2]) @ point).reshape(cuts.shape[:2])
        places = values.argmax(axis=0), self._scenarios
        return places, values[places]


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

    def violated(self, x: np.ndarray) -> list[np.ndarray]:
        """A few of those that `x` breaks most."""
        if not self._cuts.shape[0]:
            return []
        excess = self._cuts @ np.append(x, 1)
        found = np.flatnonzero(excess > 2 * highs.FEASIBILITY)
        return list(self._cuts[found[np.argsort(-excess[found])[:_AT_ONCE]]].toarray()) if len(found) else []
