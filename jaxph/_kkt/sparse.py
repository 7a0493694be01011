"""The factors `L D L'` of a quasi-definite matrix on the host, by QDLDL in an order of minimum degree.

It works entry by entry in machine code. That beats the factorisation by level where the levels have few
nodes, or where each node has little fill.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from jaxph._base.arrays import Pattern, add_at, distinct
from jaxph._base.batch import Batch, rows_of


def sparse_seconds(unknowns: float, entries: float, products: float) -> float:
    """Roughly, for one factorisation, a few solves and a share of the ordering.

    `entries` are those of `L`, and `products` the multiplications that give them.
    """
    return 1e-9 * (100 * unknowns + 18 * entries + 0.4 * products)


class SparseFactoriser:
    """Assembles, factors and solves, as `Factoriser` does. Each pair of unknowns is given in either order.

    With `members`, it takes a `Batch` of matrices with this pattern, as the blocks of one.

    Attributes:
        seconds, numbers: As in `Analysis`.
    """

    def __init__(self, pattern: Pattern, signs: np.ndarray, members: int = 0) -> None:
        self._members, copies = members, max(members, 1)
        pattern, signs = pattern.repeated(members) if members else pattern, np.tile(signs, copies)
        size, rows, columns = len(signs), pattern.rows, pattern.columns
        upper = np.maximum(rows, columns, dtype=np.int64) * size + np.minimum(rows, columns)
        keys, places = distinct(np.concatenate([np.arange(size) * (size + 1), upper]))
        self._diagonal, self._entries = places[:size], places[size:].reshape(copies, -1)
        self.size = len(keys) // copies
        starts = np.append(0, self._diagonal + 1)
        self._matrix = sparse.csc_matrix((np.zeros(len(keys)), keys % size, starts), (size, size))
        self._matrix.data[self._diagonal] = signs
        self._solver = qdldl.Solver(self._matrix, upper=True)
        counts = np.diff(self._solver.factors()[0].indptr).astype(float)
        self.numbers = 2 * int(counts.sum())
        self.seconds = sparse_seconds(size, counts.sum(), counts @ counts)

    def assemble(self, values: Any) -> np.ndarray:
        return self.add(np.zeros(len(self._matrix.data)), values, 0)

    def add(self, matrix: np.ndarray, values: Any, first: int) -> np.ndarray:
        return add_at(matrix, self._entries[:, first : first + len(values)].ravel(), self._flat(values))

    def factor(self, matrix: np.ndarray, diagonal: Any, least: Any) -> Any:
        """QDLDL holds one factorisation. What is returned is the matrix, from which it can be had again.

        QDLDL cannot raise a pivot to `least`.
        """
        matrix[self._diagonal] += self._flat(diagonal)
        self._hold(matrix)
        return matrix

    def solve(self, factors: np.ndarray, rhs: Any) -> Any:
        self._hold(factors)
        found = self._solver.solve(self._flat(rhs))
        return Batch(found.reshape(self._members, -1)) if self._members else found

    def _flat(self, vector: Any) -> np.ndarray:
        return rows_of(vector, self._members).ravel() if self._members else vector

    def _hold(self, entries: np.ndarray) -> None:
        """Factor the matrix with these entries, unless QDLDL holds its factors already.

        QDLDL stops silently at a zero pivot, and keeps the rest of its earlier factors. In a batch such a
        pivot is set to NaN, which spoils its own member's solutions and no other's. A single matrix is not
        searched, which takes longer than a small factorisation: its solves are judged by their residuals.
        """
        if self._matrix.data is entries:
            return
        self._matrix.data = entries
        self._solver.update(self._matrix, upper=True)
        for _ in range(len(self._diagonal) if self._members else 0):
            _, pivots, order = self._solver.factors()
            if pivots.all():
                break
            entries[self._diagonal[order[np.argmax(pivots == 0)]]] = np.nan
            self._solver.update(self._matrix, upper=True)
