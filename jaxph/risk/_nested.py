"""Time-consistent risk: a measure applied at each node of the tree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.grouping import Grouping, coarsen
from jaxph._base.tree import ScenarioTree, two_stage_tree
from jaxph.risk._measure import Expectation, Measure, Smoothed
from jaxph.risk._outcomes import Outcomes, Penalty


class Nested(Measure):
    """`measure` applied at each node to its children's values, from total costs back to the root.

    If scenarios still share nodes at the last stage, they count as those nodes' children.

    Args:
        measure: One for all nodes, or a list with one per stage that has children, the root's first.

    Examples:
        >>> import jaxph
        >>> from jaxph import risk
        >>> tree = jaxph.ScenarioTree.from_branching([2, 2])
        >>> float(risk.Nested(risk.CVaR(0.5))([1, 2, 3, 4], tree=tree))
        4.0
    """

    def __init__(self, measure: Measure | Sequence[Measure]) -> None:
        self.measure: Any = tuple(measure) if isinstance(measure, list | tuple) else measure
        for item in measure if isinstance(measure, list | tuple) else [measure]:
            if not isinstance(item, Measure) or any(isinstance(m, Nested) for _, m in item._terms()):
                raise ValueError(f"Nested needs measures that are not nested themselves; got {item!r}")
        self._families: tuple[Grouping, ...] = ()

    def _fit(self, tree: ScenarioTree, reshape: bool = True) -> Self:
        levels = list(tree._index)
        listed = len(self.measure) if isinstance(self.measure, tuple) else None
        scenarios = np.arange(tree.num_scenarios)
        if len(levels) > 1 and levels[-1].max() == scenarios[-1] and listed != len(levels):
            levels.pop()
        if listed not in (None, len(levels)):
            raise ValueError(
                f"Nested needs {len(levels)} measures on this tree, one per stage with children; got {listed}"
            )
        stated = self.measure if isinstance(self.measure, tuple) else (self.measure,) * len(levels)
        fitted: list[Measure] = []
        families: list[Grouping] = []
        factor: AnyArray = None  # of the stages since the last that branches
        for measure, coarse, fine in zip(stated, levels, [*levels[1:], scenarios], strict=True):
            grouping = Grouping.of(coarsen(fine, coarse), reshape)
            measure = measure._fit(two_stage_tree(grouping.size))
            if grouping.is_trivial and all(term._keeps_constants for _, term in measure._terms()):
                factor = sum(weight for weight, _ in measure._terms()) * (1 if factor is None else factor)
                continue
            fitted.append(measure if factor is None else measure * factor)
            families, factor = [*families, grouping], None
        if factor is not None:
            fitted.append(Expectation() * factor)
            families.append(grouping)
        return self._with(measure=tuple(fitted), _families=tuple(families))

    def _restricted(self, scenarios: np.ndarray, count: int, stages: range | None = None) -> Measure:
        if stages is None or not isinstance(self.measure, tuple):
            return self
        return self._with(measure=self.measure[stages.start : stages.stop] or Expectation())

    def _levels(self, outcomes: Outcomes) -> Iterator[tuple[Measure, Outcomes]]:
        """Each stage's measure and conditional distributions, from the leaves to the root."""
        mass = outcomes.probabilities
        for stage, families in reversed(list(enumerate(self._families))):
            yield self.measure[stage], Outcomes(families.shares(mass), families, outcomes.sharded)
            mass = families.sum(mass)

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        for measure, children in self._levels(outcomes):
            costs = measure._value(costs, children)
        return costs

    @property
    def _uncompiled(self) -> bool:
        return all(measure._uncompiled for measure in self.measure)

    _is_translation_invariant = False  # the stages' weights need not add up to 1

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        for measure, children in self._levels(outcomes):
            costs = form.risk(measure, costs, children)
        return costs

    def _start(self, outcomes: Outcomes) -> Any:
        return tuple(measure._start(children) for measure, children in self._levels(outcomes))

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        # Each level is convex and monotone, so their composition is still a smooth minorant.
        parts = []
        for (measure, children), level_state in zip(self._levels(outcomes), state, strict=True):
            parts.append(measure._smooth(costs, children, level_state, penalty.joint()))
            costs = parts[-1].value
        weights = parts[-1].weights
        for families, part in zip(self._families[1:], parts[-2::-1], strict=True):
            weights = families.spread(weights) * part.weights
        return Smoothed(costs, weights, tuple(part.state for part in parts))
