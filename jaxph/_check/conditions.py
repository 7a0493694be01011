"""What the user's functions must show for a status to stand. docs/method.md gives the reasoning.

The functions are evaluated at the answer and at four probes: points along a line through it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.arrays import in_jax, possibly, xp
from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon, float_dtype
from jaxph._check.measures import measured
from jaxph._check.programs import ANSWER, TERMS
from jaxph._check.scenarios import Scenarios
from jaxph._check.tables import joined, sums
from jaxph._lowering.traced import TracedProblem
from jaxph._statement.evidence import Evidence
from jaxph._statement.status import Cause, Status
from jaxph._verdict import rule
from jaxph.risk import Measure
from jaxph.risk._measure import risk_of
from jaxph.risk._outcomes import Outcomes

# Multiples of the tolerance: what OPTIMAL promises of the value, and what is allowed of each residual.
_VALUE, _RESIDUAL = 10, 30
_ROUNDINGS = 16  # of its terms, by which a function may be off
_GAPS = 3  # times the stated gap, by which the Lagrangian may lie under its tangent
_SHORT = 0.01  # the second pair of probes around an optimum, as a share of the first
# How far the probes lie: in roots of the tolerance, in sizes of the policy, and in lengths of the ray.
_NEAR, _FAR, _ALONG = (2, -2, 2 * _SHORT, -2 * _SHORT), (1, -1, 30, -30), (1, 2, 4, 8)


class Claim(NamedTuple):
    """The fields of a solution that are checked."""

    cause: Any
    x: Any
    value: Any
    costs: Any
    gap: Any
    risk_weights: Any

    def has(self, status: Status) -> Any:
        return (self.cause >= 10 * status) & (self.cause < 10 * status + 10)


class _Decisions(NamedTuple):
    """The evidence about some variables, by node, with their bounds."""

    x: Any
    lower: Any
    upper: Any
    units: Any
    gradient: Any
    bound_duals: Any
    direction: Any  # to the probes


class _Rows(NamedTuple):
    """Samples of some residuals, with their multipliers. The cost is one too, under the risk weights."""

    samples: Any
    duals: Any
    is_equality: Any
    is_priced: Any

    @property
    def terms(self) -> Any:
        return self.samples[:, TERMS, None]

    @property
    def points(self) -> Any:
        return self.samples[:, ANSWER:]

    @property
    def excess(self) -> Any:
        return xp.where(self.is_equality, abs(self.points), self.points)

    def priced(self, values: Any) -> Any:
        """Times the multipliers, of which a zero hides a value that is not finite."""
        return xp.where(self.duals == 0, 0.0, self.duals * values)


def is_refuted(problem: TracedProblem, claim: Claim, evidence: Evidence, tol: Any, sign: Any) -> Any:
    """Whether the user's functions contradict a status of `OPTIMAL`, `INFEASIBLE` or `UNBOUNDED`.

    `sign` is -1 if the claim is about rewards.
    """
    claim = claim._replace(value=sign * claim.value, costs=sign * claim.costs)
    if not possibly(~claim.has(Status.OPTIMAL)) and _Check(problem, claim, evidence, tol, 2).is_optimal():
        return np.False_  # the other probes could only excuse these
    check, refuted = _Check(problem, claim, evidence, tol, len(_NEAR)), np.False_
    tests = check.is_optimal, check.is_infeasible, check.is_unbounded
    for claimed, holds in zip((Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED), tests, strict=True):
        if possibly(claim.has(claimed)):
            refuted = refuted | (claim.has(claimed) & ~holds())
    return refuted


class _Check:
    """Each sum is a vector, with the answer's first and then the probes'."""

    def __init__(
        self, problem: TracedProblem, claim: Claim, evidence: Evidence, tol: Any, probes: int
    ) -> None:
        self._problem, self._claim, self._evidence, self._tol = problem, claim, evidence, rule.reachable(tol)
        self._scenarios = Scenarios(problem, _ROUNDINGS * epsilon() / (_RESIDUAL * self._tol))
        self._probabilities = Outcomes.of(problem.probabilities).probabilities
        self._infeasible, self._unbounded = claim.has(Status.INFEASIBLE), claim.has(Status.UNBOUNDED)
        near, far, along = (np.array((0, *steps[:probes]), float_dtype()) for steps in (_NEAR, _FAR, _ALONG))
        bounded = xp.where(self._infeasible, far, near * self._tol**0.5)
        self._lengths = xp.where(self._unbounded, along, bounded)
        self._anticipates = np.False_  # whether the scenarios of a node decide differently
        decisions = self._decisions()
        self._of_decisions = self._sum_decisions(joined(list(decisions.values())))
        found = self._scenarios.functions({name: self._samples(part) for name, part in decisions.items()})
        limits = {name: self._limit(name, loss) for name, loss in found.losses.items()}
        self._of_rows = self._sum_rows(found.rows | limits, found.equalities)
        self._costs = xp.broadcast_to(found.cost, (len(claim.costs), found.cost.shape[1]))
        self._of_costs = self._sum_costs()

    def _decisions(self) -> dict[str, _Decisions]:
        """Each entry moves alike in all scenarios, so the probes are policies too."""
        problem, scenarios, rng, found = self._problem, self._scenarios, np.random.default_rng(0), {}
        given = [part if problem.named else {"x": part} for part in (self._claim.x, *self._evidence[2:])]

        def draw(shape: tuple[int, ...]) -> np.ndarray:
            return rng.uniform(0.5, 1, shape) * (2 * rng.integers(0, 2, shape) - 1)

        for name in problem.domains:
            parts = (scenarios.by_node(name, part[name])[:, None] for part in given)
            x, gradient, bound_duals, units, ray = parts
            if x.size < given[0][name].size:
                self._anticipates |= xp.any(scenarios.by_scenario(name, x[:, 0]) != given[0][name])
            lower, upper = (side[:, None] if np.ndim(side) else side for side in scenarios.box(name))
            units = xp.minimum(units, abs(upper - lower))
            known = xp.isfinite(gradient)  # a root has no slope at zero, where such an entry stays
            gradient, bound_duals = (xp.where(known, part, 0) for part in (gradient, bound_duals))
            noise = scenarios.alike_in_nodes(name, draw)[:, None].astype(x.dtype)
            direction = xp.where(self._unbounded, ray, noise * (abs(x) + units) * (known | self._infeasible))
            if name in problem.set_rows and not self._evidence.set_duals:  # nothing prices a step out of it
                direction = xp.where(self._infeasible, 0, direction)
            found[name] = _Decisions(x, lower, upper, units, gradient, bound_duals, direction)
        return found

    def _points(self, part: _Decisions) -> Any:
        """The answer and the probes, which keep to the bounds."""
        lengths = self._lengths[1:].reshape(-1, *[1] * (part.x.ndim - 2))
        probes = xp.minimum(xp.maximum(part.x + lengths * part.direction, part.lower), part.upper)
        return xp.concatenate([part.x, probes], axis=1)

    def _samples(self, part: _Decisions) -> Any:
        return xp.concatenate([abs(part.x) + part.units, self._points(part)], axis=1)

    def _sum_decisions(self, tables: list[_Decisions]) -> Callable[[str], Any]:
        def outside(part: _Decisions) -> Any:
            beyond = xp.maximum(part.lower - part.x, part.x - part.upper)
            return ~(beyond <= _RESIDUAL * self._tol * (abs(part.x) + part.units))

        def tangent(part: _Decisions) -> Any:
            rise = part.gradient * (self._points(part) - part.x)
            return rise - _VALUE * self._tol * abs(rise)

        def slack(part: _Decisions) -> Any:
            """A bound's multiplier times the distance from that bound, up to the entry's own size."""
            room = xp.where(part.bound_duals > 0, part.x - part.lower, part.upper - part.x)
            room -= _ROUNDINGS * epsilon() * abs(part.x)
            return abs(part.bound_duals) * xp.minimum(xp.maximum(room, 0), abs(part.x) + part.units)

        return sums(
            tables,
            outside=outside,
            tangent=tangent,
            slack=slack,
            crossed=lambda part: part.lower > part.upper,
            growth=lambda part: divide(abs(part.direction), part.units),
        )

    def _risks(self, measure: Measure, costs: Any) -> Any:
        """The measure of each column."""
        costs = xp.broadcast_to(costs, (len(self._probabilities), costs.shape[1]))
        chances = self._problem.probabilities
        if in_jax(costs):
            return jax.vmap(lambda part: risk_of(measure, part, self._probabilities), 1)(costs)
        if measure._uncompiled:
            return np.array([risk_of(measure, part, chances) for part in costs.T])
        return np.array([measured(measure, part, chances, float_dtype())[0] for part in costs.T])

    def _limit(self, name: str, loss: Any) -> Any:
        """A risk constraint's samples, as a row's."""
        measure, bound = self._problem.limits[name]
        risks = self._risks(measure, loss[:, ANSWER:])
        terms = xp.sum(self._probabilities * loss[:, TERMS]) + abs(risks[:1]) + abs(bound)
        return xp.concatenate([xp.where(terms < np.inf, terms, 0.0), risks - bound])[None]

    def _rise(self, rows: _Rows) -> Any:
        """The change of the rows' part of the Lagrangian, with a share of it to spare."""
        change = rows.priced(rows.points - rows.points[:, :1])
        return change + _VALUE * self._tol * abs(change)

    def _sum_rows(self, samples: dict[Any, Any], equalities: set[Any]) -> Callable[[str], Any]:
        every: dict[Any, Any] = self._evidence.duals | self._evidence.set_duals

        def record(key: Any, row: Any) -> _Rows:
            if key not in every:
                duals = np.zeros((1, *row.shape[2:]), row.dtype)
            elif key in self._problem.limits:
                duals = xp.reshape(every[key], (1,))
            else:
                duals = self._scenarios.for_rows(every[key], row.shape[2:])
            if len(duals) != len(row):
                duals = duals.sum(axis=0, keepdims=True) / len(row)
            return _Rows(row, duals[:, None], key in equalities, key in every)

        def broken(rows: _Rows) -> Any:
            return ~(rows.excess[:, :1] <= _RESIDUAL * self._tol * rows.terms)

        def violated_everywhere(rows: _Rows) -> Any:
            """Whether a row fails at the answer, and is constant or is a set's that has no multiplier."""
            first, second, third = (rows.points[:, k, None] for k in range(3))
            is_constant = (first == second) & (first == third)
            return (is_constant & (rows.excess[:, :1] > 0)) | (broken(rows) & ~rows.is_priced)

        def violated_along_ray(rows: _Rows) -> Any:
            """Whether the first step along a ray leaves a row, whose terms may grow as the policy does."""
            terms, excess = rows.terms * (1 + self._of_decisions("growth")[0]), rows.excess[:, 1:2]
            return (excess > _RESIDUAL * self._tol * terms) & (excess < np.inf)

        return sums(
            joined([record(key, row) for key, row in samples.items() if row.size]),
            broken=broken,
            violated_everywhere=violated_everywhere,
            violated_along_ray=violated_along_ray,
            rise=self._rise,
            undefined=lambda rows: ~(rows.points < np.inf),
            total=lambda rows: rows.priced(rows.points[:, :1]),
            slack=lambda rows: abs(rows.priced(rows.points[:, :1])),
            terms=lambda rows: abs(rows.duals) * rows.terms,
        )

    def _sum_costs(self) -> Callable[[str], Any]:
        by_scenario = self._claim.risk_weights, self._probabilities, self._claim.costs
        weights, chances, stated = (part[:, None, None] for part in by_scenario)

        def misstated(costs: _Rows) -> Any:
            error = abs(stated - costs.points[:, :1]) - _ROUNDINGS * epsilon() * costs.terms
            return xp.where(chances > 0, chances * error, 0.0)

        return sums(
            [_Rows(self._costs[..., None], weights, False, True)],
            misstated=misstated,
            rise=self._rise,
            size=lambda costs: xp.where(chances > 0, chances * abs(costs.points), 0.0),
            terms=lambda costs: abs(weights) * costs.terms,
        )

    @functools.cached_property
    def _values(self) -> Any:
        """The measure of the costs at the answer and, if it may be called unbounded, at the probes."""
        last = None if possibly(self._unbounded) else ANSWER + 1
        return self._risks(self._problem.risk, self._costs[:, ANSWER:last])

    @property
    def _is_defined(self) -> Any:
        """Whether each point lies in the domain of all functions, also of those that have no weight."""
        return (self._of_rows("undefined") == 0) & (self._of_costs("size") < np.inf)

    @property
    def _is_feasible(self) -> Any:
        faults = self._of_decisions("outside")[0] + self._of_rows("broken")[0]
        return (faults == 0) & ~self._anticipates & (self._values[0] < np.inf)

    def is_optimal(self) -> Any:
        """The policy is feasible, has the stated value, and meets the optimality conditions."""
        claim, tol, value = self._claim, self._tol, self._values[0]
        decisions, rows, costs = self._of_decisions, self._of_rows, self._of_costs
        size, terms = xp.maximum(abs(value), costs("size")[0]), costs("terms")[0] + rows("terms")[0]
        noise = xp.where(claim.cause == Cause.ZERO, _RESIDUAL * tol, _ROUNDINGS * epsilon()) * terms
        exact = xp.maximum(abs(claim.value - value), costs("misstated")[0]) <= _VALUE * tol * size + noise
        complementary = decisions("slack")[0] + rows("slack")[0] <= _RESIDUAL * tol * size + noise
        # How far the Lagrangian lies under its stated tangent. If it is convex, that is no less in proportion
        # at a shorter step. Otherwise the probe has passed a pole, beyond which no one claims convexity.
        under = xp.where(self._is_defined, decisions("tangent") - costs("rise") - rows("rise"), 0.0)[1:]
        long, short = under[:2], under[2:] if len(under) > 2 else np.inf
        allowed = (_GAPS * claim.gap + rule.ROUNDING * tol) * size + noise
        stationary = ~xp.any((long > allowed) & (short > _SHORT / 2 * long - noise))
        return self._is_feasible & exact & complementary & stationary

    def is_infeasible(self) -> Any:
        """The rows, weighted by the certificate, add up to a positive number wherever they are defined."""
        rows = self._of_rows
        rise = xp.where(self._lengths == 0, 0.0, rows("rise"))
        total = rows("total")[0] + rise + _ROUNDINGS * epsilon() * rows("terms")[0]
        admitted = (total <= 0) & self._is_defined
        return (self._of_decisions("crossed")[0] + rows("violated_everywhere")[0] > 0) | ~xp.any(admitted)

    def is_unbounded(self) -> Any:
        """The policy is feasible, and along the ray the rows go on holding while the value keeps falling."""
        near, far = self._values[:-1], self._values[1:]
        falling = xp.all((far < near) | ~xp.isfinite(far + near))
        return self._is_feasible & (self._of_rows("violated_along_ray")[0] == 0) & falling
