"""What the user's functions must show for a status to stand. docs/method.md gives the reasoning.

The functions are evaluated at the answer and at four probes: points along a line through it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.arrays import in_jax, possibly, xp
from jaxph._base.struct import epsilon, float_dtype
from jaxph._check.measures import measured
from jaxph._check.programs import Samples
from jaxph._check.scenarios import Policy, Scenarios
from jaxph._lowering.traced import TracedProblem
from jaxph._statement.evidence import Evidence
from jaxph._statement.status import Cause, Status
from jaxph._verdict import rule
from jaxph.risk._outcomes import Outcomes

# Multiples of the tolerance: what OPTIMAL promises of the value, and what is allowed of each residual.
_VALUE, _RESIDUAL = 10, 30
_ROUNDINGS = 16  # of its terms, by which a function may be off
_GAPS = 3  # times the stated gap, by which the Lagrangian may lie under its tangent
# How far the probes lie: in roots of the tolerance, in sizes of the policy, and in lengths of the ray.
_NEAR, _FAR, _ALONG = (2, -2, 4, -4), (1, -1, 30, -30), (1, 2, 4, 8)


class Claim(NamedTuple):
    """The fields of a solution that are checked."""

    cause: Any
    x: Any
    value: Any
    costs: Any
    gap: Any
    risk_weights: Any


def is_refuted(problem: TracedProblem, claim: Claim, evidence: Evidence, tol: Any, sign: Any) -> Any:
    """Whether the user's functions contradict a status of `OPTIMAL`, `INFEASIBLE` or `UNBOUNDED`.

    `sign` is -1 if the claim is about rewards.
    """
    claim = claim._replace(value=sign * claim.value, costs=sign * claim.costs)
    status, refuted = claim.cause // 10, np.False_
    if not possibly(status != Status.OPTIMAL) and _Check(problem, claim, evidence, tol, 2).is_optimal():
        return refuted  # the further probes could only excuse the nearer ones
    check = _Check(problem, claim, evidence, tol, len(_NEAR))
    tests = {
        Status.OPTIMAL: check.is_optimal,
        Status.INFEASIBLE: check.is_infeasible,
        Status.UNBOUNDED: check.is_unbounded,
    }
    for claimed, holds in tests.items():
        if possibly(status == claimed):
            refuted = refuted | ((status == claimed) & ~holds())
    return refuted


def _all(flags: Iterable[Any]) -> Any:
    return functools.reduce(xp.logical_and, map(xp.all, flags), np.True_)


def _dot(weights: Any, values: Any) -> Any:
    """The sum of the products, in which a weight of zero hides a value that is not finite."""
    if np.ndim(weights) and len(weights) == 1:
        values = values.mean(axis=0, keepdims=True)
    elif np.ndim(weights) and len(values) == 1:
        weights = weights.sum(axis=0, keepdims=True)
    return xp.sum(xp.where(weights == 0, 0.0, weights * values))


class _Check:
    def __init__(
        self, problem: TracedProblem, claim: Claim, evidence: Evidence, tol: Any, probes: int
    ) -> None:
        self._problem, self._claim, self._evidence, self._tol = problem, claim, evidence, rule.reachable(tol)
        self._scenarios = scenarios = Scenarios(problem)
        self._probabilities = problem.probabilities / xp.sum(problem.probabilities)
        self._boxes = {name: scenarios.box(name) for name in scenarios.stages}
        self._x, self._gradient, self._bound_duals, self._units, self._ray = map(
            self._as_policy, (claim.x, *evidence[2:])
        )
        self._sizes = {
            name: abs(self._x[name]) + xp.minimum(self._units[name], abs(upper - lower))
            for name, (lower, upper) in self._boxes.items()
        }
        self._probes = self._make_probes(probes)
        self._found = found = scenarios.functions(Samples(self._x, self._sizes, self._probes))
        self._duals: dict[Any, Any] = evidence.duals | evidence.set_duals
        self._rows = found.rows | {name: self._limit(name, loss) for name, loss in found.losses.items()}

    def _as_policy(self, parts: Any) -> Policy:
        """From arrays like `Solution.x`."""
        parts, staged = parts if self._problem.named else {"x": parts}, self._problem.staged
        return {
            name: parts[name] if t or staged else parts[name][None]
            for name, t in self._scenarios.stages.items()
        }

    def _steps(self, name: str) -> Any:
        """How far it is natural to move each entry. One at zero goes by the others."""
        sizes, decided = self._sizes[name], abs(self._x[name])
        return xp.where(decided > 0, sizes, xp.maximum(sizes, xp.max(decided, initial=0.0)))

    def _make_probes(self, count: int) -> list[Policy]:
        """Within the bounds. Each entry moves alike in all scenarios, so the probes are policies too."""
        rng, status, ways = np.random.default_rng(0), self._claim.cause // 10, {}
        infeasible, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
        for name, part in self._x.items():
            noise = rng.uniform(0.5, 1, part.shape[1:]) * rng.choice([-1, 1], part.shape[1:])
            way = noise.astype(part.dtype) * self._steps(name)
            if name in self._problem.set_rows and not self._evidence.set_duals:  # nothing prices a step out
                way = xp.where(infeasible, 0, way)
            ways[name] = xp.where(unbounded, self._ray[name], way)
        lengths = (
            xp.where(unbounded, along, xp.where(infeasible, far, near * self._tol**0.5))
            for near, far, along in zip(_NEAR, _FAR, _ALONG, strict=True)
        )
        return [
            {name: xp.clip(self._x[name] + length * way, *self._boxes[name]) for name, way in ways.items()}
            for length in itertools.islice(lengths, count)
        ]

    def _risks(self, measure: Any, costs: list[Any]) -> list[Any]:
        costs = [xp.broadcast_to(part, self._probabilities.shape) for part in costs]
        if in_jax(costs):
            outcomes = Outcomes.of(self._probabilities)
            return list(jax.vmap(lambda part: measure._value(part, outcomes)[0])(xp.stack(costs)))
        return [measured(measure, part, self._problem.probabilities, float_dtype())[0] for part in costs]

    def _limit(self, name: str, loss: Samples) -> Samples:
        """A risk constraint as a row."""
        measure, bound = self._problem.limits[name]
        value, *probes = (risk[None] - bound for risk in self._risks(measure, [loss.value, *loss.probes]))
        terms = _dot(self._probabilities, loss.terms) + abs(value + bound) + abs(bound)
        return Samples(value, xp.where(terms < np.inf, terms, 0.0), probes)

    @functools.cached_property
    def _values(self) -> list[Any]:
        """The measure of the costs at the answer and, if it may be called unbounded, at the probes."""
        cost, unbounded = self._found.cost, possibly(self._claim.cause // 10 == Status.UNBOUNDED)
        return self._risks(self._problem.risk, [cost.value, *cost.probes * unbounded])

    def _holds(self, key: Any, residual: Any, terms: Any) -> Any:
        return (abs(residual) if key in self._found.equalities else residual) <= _RESIDUAL * self._tol * terms

    @functools.cached_property
    def _is_in_bounds(self) -> Any:
        return _all(
            (self._x[name] - lower >= -slack) & (upper - self._x[name] >= -slack)
            for name, (lower, upper) in self._boxes.items()
            for slack in [_RESIDUAL * self._tol * self._sizes[name]]
        )

    @functools.cached_property
    def _is_feasible(self) -> Any:
        return self._is_in_bounds & _all(self._holds(key, *row[:2]) for key, row in self._rows.items())

    @property
    def _priced_rows(self) -> list[tuple[Any, Samples]]:
        return [(self._duals[key], row) for key, row in self._rows.items() if key in self._duals]

    def is_optimal(self) -> Any:
        """The policy is feasible, has the stated value, and meets the optimality conditions."""
        claim, cost, tol, value = self._claim, self._found.cost, self._tol, self._values[0]
        parts = [(claim.risk_weights, cost), *self._priced_rows]
        size = rule.size_of(value, cost.value, self._probabilities)
        terms = sum(_dot(abs(weights), part.terms) for weights, part in parts)
        noise = xp.where(claim.cause == Cause.ZERO, _RESIDUAL * tol, _ROUNDINGS * epsilon()) * terms
        misstated = _dot(
            self._probabilities, abs(claim.costs - cost.value) - _ROUNDINGS * epsilon() * cost.terms
        )
        exact = xp.maximum(abs(claim.value - value), misstated) <= _VALUE * tol * size + noise
        slack = sum(_dot(abs(duals), abs(row.value)) for duals, row in self._priced_rows)
        complementary = slack + self._slack_of_bounds() <= _RESIDUAL * tol * size + noise
        allowed = _GAPS * xp.maximum(claim.gap, tol) * size + noise
        falls = [self._under_tangent(parts, k) for k in range(len(self._probes))]
        # A wrong slope shows more at the further probe. Beyond a pole, where no one claims convexity, less.
        stationary = _all(
            ~((near > allowed) & (far > near))
            for near, far in itertools.zip_longest(falls[:2], falls[2:], fillvalue=np.inf)
        )
        return self._is_feasible & xp.isfinite(value) & exact & complementary & stationary

    def _slack_of_bounds(self) -> Any:
        """Each bound's multiplier times the distance from that bound, up to the entry's own size."""
        total = 0.0
        for name, (lower, upper) in self._boxes.items():
            x, duals = self._x[name], self._bound_duals[name]
            room = xp.where(duals > 0, x - lower, upper - x) - _ROUNDINGS * epsilon() * abs(x)
            total += xp.sum(abs(duals) * xp.clip(room, 0, self._steps(name)) / self._scenarios.copies(name))
        return total

    def _under_tangent(self, parts: list[tuple[Any, Samples]], probe: int) -> Any:
        """How far the Lagrangian lies under its stated tangent at a probe, beyond a share of the changes."""
        total = 0.0
        for name, x in self._x.items():
            rise = self._gradient[name] * (self._probes[probe][name] - x) / self._scenarios.copies(name)
            total += xp.sum(rise - _VALUE * self._tol * abs(rise))
        for weights, part in parts:
            change = part.probes[probe] - part.value
            total -= _dot(weights, change) + _VALUE * self._tol * _dot(abs(weights), abs(change))
        return total

    def is_infeasible(self) -> Any:
        """The rows, weighted by the certificate, add up to a positive number wherever they were evaluated."""
        # A row that fails whatever the policy needs no certificate, and nor do bounds that cross.
        plain = ~_all(
            ((row.value == 0) | (row.value < 0) & (key not in self._found.equalities))
            | functools.reduce(xp.logical_or, (probe != row.value for probe in row.probes))
            for key, row in self._rows.items()
        )
        plain |= ~_all(lower <= upper for lower, upper in self._boxes.values())
        unpriced = (key for key in self._rows if key not in self._duals)
        in_sets = _all(self._holds(key, *self._rows[key][:2]) for key in unpriced)
        points = range(-1, len(self._probes))
        return plain | ~in_sets | _all(self._is_ruled_out(k) for k in points)

    def _is_ruled_out(self, probe: int) -> Any:
        """Whether the certificate, or a function's domain, excludes a probe; with -1, the answer."""

        def at(part: Samples) -> Any:
            return [*part.probes, part.value][probe]

        total = 0.0
        for duals, row in self._priced_rows:
            noise = _ROUNDINGS * epsilon() * row.terms + _VALUE * self._tol * abs(at(row) - row.value)
            total += _dot(duals, at(row)) + _dot(abs(duals), xp.where(noise < np.inf, noise, 0.0))
        defined = xp.isfinite(_dot(self._probabilities, at(self._found.cost)))
        return ~((total <= 0) & defined & _all(at(row) < np.inf for row in self._rows.values()))

    def is_unbounded(self) -> Any:
        """The policy is feasible, and along the ray the rows go on holding while the value keeps falling."""
        growth = sum(
            xp.max(abs(ray) / xp.where(units > 0, units, np.inf), initial=0.0)
            for name, ray in self._ray.items()
            for units in [self._units[name]]
        )
        held = _all(
            self._holds(key, row.probes[0], (1 + growth) * row.terms) | ~xp.isfinite(row.probes[0])
            for key, row in self._rows.items()
        )
        falling = _all(
            (far < near) | ~xp.isfinite(far + near) for near, far in itertools.pairwise(self._values)
        )
        return self._is_feasible & (self._values[0] < np.inf) & held & falling
