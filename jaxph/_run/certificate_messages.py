"""Name the part of a problem that the interior-point method's certificate points to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxph._form.form import Kind
from jaxph._interior.posed import Outcome, Posed
from jaxph._lowering.builder import Block
from jaxph._lowering.traced import Key
from jaxph._run.messages import entry_of
from jaxph._statement.problem import Problem, place_of
from jaxph._statement.status import Cause
from jaxph.sets import Box

_RESTS = 0.1  # a risk constraint is named if its weighted terms exceed this share of the certificate's sum
_INVOLVED = 1e-3  # of the largest weight in a certificate


class Culprits:
    def __init__(self, problem: Problem, posed: Posed, outcome: Outcome) -> None:
        self._problem, self._posed, self._outcome = problem, posed, outcome
        self._levels = posed.lowered.form.levels

    def _place(self, stage: int, level: int, node: int) -> str:
        scenario = int(self._levels.ancestors(level)[-1][node])
        if self._posed.problem.staged:
            return f"at stage {stage} {place_of(self._problem, scenario)}"
        return place_of(self._problem, scenario if level else -1)

    def check_sets(self) -> None:
        """Raise `ValueError` for a set that a function gave with numbers that make no sense."""
        for (name, stage), domain in self._posed.lowered.sets.items():
            leaves = jax.tree.leaves(domain)
            count = max(map(len, leaves), default=0) if callable(self._problem._variables[name].domain) else 0
            for node in range(count):
                single = jax.tree.map(lambda leaf, node=node: leaf[min(node, len(leaf) - 1)], domain)
                try:  # a box whose bounds cross is only infeasible
                    if not (
                        isinstance(single, Box) and np.all((single.lower < np.inf) & (single.upper > -np.inf))
                    ):
                        single._check()
                except ValueError as error:
                    where = f" {self._place(stage, self._levels.with_count(count), node)}" * (count > 1)
                    raise ValueError(f"the domain of variable {name!r}{where}: {error}") from None

    def infeasible(self, cause: Cause) -> str | None:
        """The constraint or set most at fault; `None` if only the domain of some function is."""
        if cause == Cause.EMPTY_BOX:
            return self._crossed_bounds()
        standard, form = self._posed.standard, self._posed.lowered.form
        weights, prices = np.zeros((2, len(form.kinds)))
        excess = np.where(
            form.kinds[standard.empty] == Kind.EQUAL, abs(standard.empty_offset), standard.empty_offset
        )
        weights[standard.empty] = np.nan_to_num(np.maximum(excess, 0) / standard.empty_terms, nan=0.0) + (
            excess == np.inf
        )
        if self._outcome.cause == Cause.INFEASIBLE and weights.max() < 1e-6:
            prices[standard.rows] = (self._outcome.point.z / self._outcome.scales.rows)[: len(standard.rows)]
            weights[standard.rows] = abs(prices[standard.rows])
            if (name := self._risk_constraint()) is not None:
                return f"risk constraint {name!r}"
        # One that holds in few scenarios tells most, and a constraint more than a set.
        ranks = weights / (weights.max() + 1e-300)
        ranks = np.where(ranks > _INVOLVED, ranks + form.rows.level, ranks)
        named = [*self._posed.lowered.constraints.values(), *self._posed.lowered.limits.values()]
        found = [
            (
                ranks[rows].max() * (1 if any(block is other for other in named) else _INVOLVED),
                describe,
                block,
                rows,
            )
            for describe, block in self._blocks()
            if len(rows := self._rows(block, prices))
        ]
        nothing: Any = (0, None, None, None)
        rank, describe, block, rows = max(found, key=lambda candidate: candidate[0], default=nothing)
        if rank < 1e-9 or describe is None or block is None or rows is None:
            return None
        row = int(rows[np.argmax(ranks[rows])])
        entry = int(np.searchsorted(block.firsts, row, side="right")) - 1
        return describe(entry, int(block.levels[entry]), row - int(block.firsts[entry]))

    def _risk_constraint(self) -> str | None:
        """The name of the risk constraint with the most weight in the certificate, if it has much."""
        outcome, rows = self._outcome, self._posed.standard.rows
        priced = abs(outcome.point.z) * outcome.sizes[1]
        shares = np.zeros(len(self._posed.lowered.form.kinds))
        shares[rows] = priced[: len(rows)] / (outcome.evidence * priced.sum())
        found = {name: shares[block.firsts[0]] for name, block in self._posed.lowered.limits.items()}
        return max(found, key=found.__getitem__) if max(found.values(), default=0) > _RESTS else None

    def _rows(self, block: Block, prices: np.ndarray) -> np.ndarray:
        """A block's rows, except those whose multiplier belongs to the opposite limit."""
        rows = block.firsts[:1].sum() + np.arange(self._levels.counts[block.levels].sum())
        return rows[block.side * prices[rows] >= 0]

    def _blocks(self) -> Iterator[tuple[Callable[[int, int, int], str], Block]]:
        lowered = self._posed.lowered
        for key, block in lowered.constraints.items():
            yield self._describer("constraint", key, block.expression.shape), block
        for (key, _), block in lowered.set_rows.items():
            yield self._describer("the domain of variable", key, None), block
        for name, block in lowered.limits.items():
            yield lambda *_, name=name: f"risk constraint {name!r}", block  # type: ignore[misc]

    def _describer(
        self, kind: str, key: Key, shape: tuple[int, ...] | None
    ) -> Callable[[int, int, int], str]:
        def describe(entry: int, level: int, node: int) -> str:
            what = (
                f"{kind} {key[0]!r}"
                if shape is None
                else entry_of(kind, key[0], shape, entry, self._problem._labels)
            )
            return f"{what} {self._place(key[1], level, node)}"

        return describe

    def _crossed_bounds(self) -> str | None:
        lowered = self._posed.lowered
        for key, (lower, _) in lowered.bounds.items():
            variable, level = (
                lowered.variables[key],
                max(self._levels.of(lower), int(self._levels.of_stage[key[1]])),
            )
            excess = (
                self._levels.at(lower, level)
                - lowered.form.upper[lowered.builder.places(variable.slots, level)]
            )
            if np.any(excess > 0):
                entry, node = np.unravel_index(np.nanargmax(excess), excess.shape)
                return self._describer("the domain of variable", key, variable.shape)(
                    int(entry), level, int(node)
                )
        return None

    def unbounded(self) -> str:
        """The variable that grows fastest."""
        lowered, standard, found = self._posed.lowered, self._posed.standard, []
        growth = np.zeros(len(lowered.form.lower))
        growth[standard.columns] = abs(self._outcome.point.x / self._outcome.scales.columns)
        for key, variable in lowered.variables.items():
            level = int(self._levels.of_stage[key[1]])
            if (sizes := growth[lowered.builder.places(variable.slots, level)]).size:
                entry, node = np.unravel_index(np.argmax(sizes), sizes.shape)
                found.append(
                    (
                        sizes.max(),
                        self._describer("variable", key, variable.shape)(int(entry), level, int(node)),
                    )
                )
        return max(found)[1]
