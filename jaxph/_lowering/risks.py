"""What a risk measure is given to state its variables and rows with."""

from __future__ import annotations

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, xp
from jaxph._form import atoms
from jaxph._form.form import Kind, NotCoveredError
from jaxph._lowering.affine import Affine
from jaxph._lowering.builder import by_level
from jaxph._lowering.epigraphs import Epigraphs
from jaxph._lowering.interpreter import Interpreter
from jaxph._lowering.operations import Operations
from jaxph._tracing.program import Traced
from jaxph.risk import CVaR, Expectation, Measure, Nested, WorstCase
from jaxph.risk._outcomes import Outcomes

_POLYHEDRAL = (Expectation, CVaR, WorstCase, Nested)  # the last lowers the measures inside it one by one
_FEW = 4  # columns of a cost, beyond which a variable stands for them where they would be repeated


class RiskBuilder(Epigraphs):
    """All expressions are scalars. `outcomes` groups the nodes of one level by those of an earlier one."""

    not_covered = NotCoveredError

    def risk(self, measure: Measure, costs: Affine, outcomes: Outcomes) -> Affine:
        """The measure of `costs` in each group."""
        return self.risk_by_term(measure, costs, outcomes, False)[0]

    def risk_by_term(
        self, measure: Measure, costs: Affine, outcomes: Outcomes, marked: bool
    ) -> tuple[Affine, list[Affine]]:
        """If `marked`, each term's costs get a column fixed at zero, whose price is the risk weight."""
        level, children = self._levels_of(outcomes)
        early = costs.only(known := self.slot_levels(costs.slots) <= level)
        known[known] = ~np.isnan(early.plain) | (self.levels.first_known(early.values) <= level)
        sure = costs.only(known).linear().replace(summed=None)
        values = self.levels.at(sure.values, min(level, self.levels.of(sure.values)))
        sure = sure.replace(values=values if np.isnan(plain := costs.plain[known]).any() else plain[:, None])
        terms, rest = measure._mixture(), costs.only(~known)
        if any(term._is_translation_invariant and not isinstance(term, Expectation) for _, term, _ in terms):
            rest = self._sparse(rest, level, children, len(terms))
        total, marks = self.constant(0.0), []
        for weight, term, _ in terms:
            argument = rest if term._is_translation_invariant else costs
            self.needs_start |= not isinstance(term, _POLYHEDRAL)
            if marked:
                marks.append(self.columns((), children, 0.0, 0.0, 0.0))
                argument = argument + marks[-1]
            value = term._lower(self, argument, outcomes)
            total = total + (value + sure if term._is_translation_invariant else value) * weight
        return total, marks

    def _levels_of(self, outcomes: Outcomes) -> tuple[int, int]:
        """The level of the groups, and that of their members."""
        return self.levels.with_count(outcomes.groups.count), self.levels.with_count(outcomes.groups.size)

    def _sparse(self, costs: Affine, level: int, children: int, uses: int) -> Affine:
        """The same costs with few columns, where they would otherwise be repeated in many rows."""
        if np.any(self.slot_levels(costs.slots) > children):
            return self.above(costs)
        costs = costs.replace(summed=None)
        if children > level + 1:
            known = np.maximum(self.slot_levels(costs.slots), self.levels.first_known(costs.values))
            running = self.constant(0.0)
            for between in range(level + 1, children):
                running = running + costs.only(known == between).linear()
                running = self.above(running) if len(running.rows) > _FEW else running
            costs = costs.only((known <= level) | (known >= children)) + running
        return self.above(costs) if uses > 2 and len(costs.rows) > _FEW else costs

    def mean(self, values: Affine, outcomes: Outcomes) -> Affine:
        level, children = self._levels_of(outcomes)
        values, probabilities = self.constant(values), outcomes.probabilities
        values = values if in_jax(probabilities) else values.where(probabilities > 0)

        def weighted_sum(array: AnyArray, at_level: int) -> AnyArray:
            if self.levels.of(array) <= at_level < children:  # the numbers are the same throughout each node
                return self.levels.at(array, at_level) * self.levels.sum(probabilities[None], at_level)
            products = xp.multiply(*self.levels.together(array, probabilities[None]))
            if at_level >= children:
                return products
            return self.levels.sum(self.levels.fill(products, children), at_level)

        offset, terms = weighted_sum(values.offset, level), weighted_sum(values.terms, level)
        result = values.constant().replace(offset=offset, terms=terms, summed=level)
        groups = by_level(np.clip(self.slot_levels(values.slots), level, children))
        if not groups:
            return result
        sums = values.stacked([weighted_sum(values.values[kept], own) for own, kept in groups])
        if len(groups) > 1:
            sums = sums[np.argsort(np.concatenate([kept for _, kept in groups]))]
        return result.replace(rows=values.rows, slots=values.slots).with_values(sums)

    def variable(self, start: AnyArray, lower: float = -np.inf) -> Affine:
        """One in each of the nodes that `start` has a number for."""
        return self.columns((), self.levels.with_count(len(start)), start[None], lower)

    def start_of(self, costs: Affine, outcomes: Outcomes) -> AnyArray:
        """The costs at the start; zeros if the form needs none."""
        start = self.start(costs) if self.needs_start else np.zeros((1, 1))
        return self.levels.fill(start, self._levels_of(outcomes)[1])[0]

    def spread_of(self, start: AnyArray, outcomes: Outcomes) -> AnyArray:
        """A positive number for each group, of the size of the differences between its costs."""
        spread = outcomes.max(start) - outcomes.min(start)
        return xp.where(spread > 0, spread, 1 + abs(outcomes.max(start)))

    def at_most(self, costs: Affine, top: Affine, outcomes: Outcomes) -> None:
        """`costs <= top` wherever the probability is positive."""
        possible = outcomes.probabilities > 0
        self.rows((costs - top).where(possible) + xp.where(possible, 0.0, -np.inf), Kind.LESS, top)

    def at_root(self, costs: Affine) -> Affine:
        """A vector of variables at the root, each no less than one scenario's cost."""
        count = int(self.levels.counts[-1])
        tops = self.derived((count,), 0, [costs], lambda start: self.levels.fill(start, self.levels.last).T)
        self.rows(costs - tops.move(np.zeros((1, 1), int), np.arange(count)[:, None], ()), Kind.LESS)
        return tops

    def increasing(self, name: str, argument: Affine) -> Affine:
        """A smooth, convex and increasing function, by its name."""
        return self.atoms(atoms.ELEMENTARY[name], [self.above(argument)])

    def square_over(self, argument: Affine, scale: Affine) -> Affine:
        return self.atoms(atoms.SQUARE_OVER, [argument, scale])

    def relative_entropy(self, argument: Affine, scale: Affine) -> Affine:
        return self.atoms(atoms.RELATIVE_ENTROPY, [argument, scale])

    def call(self, function: Traced, argument: Affine) -> Affine:
        """A user's function of a scalar."""
        return self.constant(Interpreter(self.levels, Operations(self))(function, argument))
