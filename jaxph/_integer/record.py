"""The best policy and the best bound so far."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxph._integer.program import Point


class Incumbent(NamedTuple):
    value: float
    size: float  # that the gap is relative to
    integers: np.ndarray  # the values of the integer columns
    point: Callable[[], Point]


class Record:
    """Its numbers are in the problem's units, and to be minimised.

    Attributes:
        deadline: As `time.monotonic` reads.
        stopping: Tells other threads to end their work.
        ray: Along which the objective falls without end, in the form's columns.
    """

    def __init__(self, tol: float, most_nodes: int, deadline: float) -> None:
        self.tol, self.most_nodes, self.nodes, self.bound = tol, most_nodes, 0, -np.inf
        self.deadline = deadline
        self.best: Incumbent | None = None
        self.ray: np.ndarray | None = None
        self.stopping = threading.Event()

    @property
    def value(self) -> float:
        return np.inf if self.best is None else self.best.value

    @property
    def cutoff(self) -> float:
        """A node with this bound cannot improve the best policy by more than the tolerance."""
        return np.inf if self.best is None else self.best.value - self.tol * self.best.size

    def offer(self, policy: Incumbent) -> None:
        if policy.value < self.value:
            self.best = policy

    def prove(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
