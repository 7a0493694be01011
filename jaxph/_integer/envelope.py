"""Worst-case probabilities: the weights `q` with `risk(costs) = q @ costs`, and `risk >= q @` any others."""

from __future__ import annotations

import numpy as np

from jaxph.risk import CVaR, Expectation, MeanSemideviation, Measure, Nested, WorstCase


def has_envelope(measure: Measure) -> bool:
    """Whether `Envelope` supports the measure, which is fitted to a tree of two stages."""

    def is_known(term: Measure) -> bool:
        if isinstance(term, Nested):
            return len(term.measure) == 1 and has_envelope(term.measure[0])
        return type(term) in (Expectation, CVaR, WorstCase, MeanSemideviation) and (
            not isinstance(term, CVaR) or term._smoothing is None
        )

    return all(is_known(term) for _, term, _ in measure._mixture())


class Envelope:
    """A measure's set of weights. They add up to `total`, and are zero where the probability is."""

    def __init__(self, measure: Measure, probabilities: np.ndarray) -> None:
        self.probabilities = probabilities = probabilities / probabilities.sum()
        self._terms = [
            (float(weight), Envelope(term.measure[0], probabilities) if isinstance(term, Nested) else term)
            for weight, term, _ in measure._mixture()
        ]
        self.total = float(self(np.zeros(len(probabilities))).sum())

    def __call__(self, costs: np.ndarray) -> np.ndarray:
        return np.sum(self.by_term(costs), axis=0)

    def by_term(self, costs: np.ndarray) -> list[np.ndarray]:
        return [weight * self._of(term, costs) for weight, term in self._terms]

    def _of(self, term: Measure | Envelope, costs: np.ndarray) -> np.ndarray:
        p = self.probabilities
        if isinstance(term, Envelope):
            return term(costs)
        if isinstance(term, MeanSemideviation):
            above = costs > p @ costs
            return p * (1 + float(term.c) * (above - p @ above))
        if isinstance(term, Expectation):
            return p
        order, weights = np.argsort(-costs), np.zeros(len(p))
        tail = 1 - float(term.alpha) if isinstance(term, CVaR) else 0.0
        reached = np.cumsum(p[order])
        weights[order] = np.minimum(reached / tail, 1) if tail else reached > 0
        weights[order[1:]] -= weights[order[:-1]]
        return weights
