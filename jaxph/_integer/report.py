"""A solution's fields, from the user's own functions at the best policy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxph._base.struct import epsilon, float_dtype
from jaxph._check.measures import measured
from jaxph._integer.program import Point, Scaled
from jaxph._integer.record import Record
from jaxph._interior.verdict import evaluated_at, fields_of
from jaxph._lowering.traced import TracedProblem, Values
from jaxph._statement.solution import Fields, deferring
from jaxph._statement.status import Cause, Method
from jaxph._verdict import rule

_NOTHING = 1e-6  # in the program's units, what HiGHS cannot tell from zero
_FAR = 1e6  # times the policy's size, the length of the step along a ray
_OF_POLICY = ("x", "costs", "risk_weights", "w", "y", "u", "duals")


def report(problem: TracedProblem, scaled: Scaled, record: Record, cause: Cause) -> Fields:
    """To be minimised. `SOLVED` stands only if the gap is closed at the policy as it is returned."""
    run = {"iterations": np.int32(record.nodes), "method": np.int32(Method.BRANCH_AND_CUT), "_resume": {}}
    if record.best is None:
        weights = [0 * problem.probabilities] * len(problem.risk._mixture())
        fields, _ = _at(problem, Point(scaled, 0 * scaled.columns, 0 * scaled.rows, weights), None)
        fields |= {
            name: deferring(lambda own: jax.tree.map(lambda a: np.nan * a, own), fields[name])
            for name in _OF_POLICY
        }
        numbers = {"value": np.inf, "bound": record.bound, "gap": np.inf, "violation": np.nan}
        return fields | numbers | run | {"_cause": np.int32(cause)}
    fields, terms = _at(problem, point := record.best.point(), record.ray)
    value, eps = float(fields["value"]), epsilon()
    size = float(rule.size_of(value, fields["costs"], fields["probabilities"]))
    bound = min(record.bound, value) - eps * abs(value)
    gap = (value - bound) / size if size else np.inf
    nothing = rule.resolution(eps) * terms
    if cause == Cause.SOLVED and not np.isfinite(value):
        cause = Cause.NOT_FINITE
    elif cause == Cause.SOLVED and size <= nothing and bound >= -nothing - 2 * _NOTHING * point.scaled.unit:
        cause, gap = Cause.ZERO, 0.0
    elif cause == Cause.SOLVED and record.bound > value + rule.GAP * rule.reachable(record.tol) * size:
        cause, bound, gap = Cause.REFUTED, -np.inf, np.inf
    elif cause == Cause.SOLVED and not gap <= rule.GAP * rule.reachable(record.tol):
        cause = Cause.OPEN_GAP
    return fields | run | {"bound": bound, "gap": gap, "_cause": np.int32(cause)}


def _at(problem: TracedProblem, point: Point, ray: np.ndarray | None) -> tuple[Fields, float]:
    """The fields that depend on the policy alone, and the size of the terms in its costs."""
    scaled, form = point.scaled, point.scaled.lowered.form
    z = np.where(scaled.program.integer, np.round(point.z), point.z * scaled.columns) + 0.0
    prices = -point.duals * scaled.unit / scaled.rows
    prices[0] = 1.0 if point.risk_weights is None else np.sum(point.risk_weights)
    # A bound that only rounding keeps from a whole number must not move it.
    lower, upper = (np.where(scaled.program.integer, z, end) for end in (form.lower, form.upper))
    lowered = scaled.lowered._replace(form=form._replace(lower=lower, upper=upper))
    found = evaluated_at(problem, lowered, z, prices, float_dtype())
    reading, cost = found.reading, scaled.lowered.cost.function
    reading.term_weights = point.risk_weights or reading.term_weights
    step = 0 * z if ray is None else _FAR * (1 + abs(z).max()) * ray / abs(ray).max()
    evidence = reading.evidence(found.exact, np.minimum(scaled.columns, abs(z).max() or 1), step)
    # The search, and no multiplier, shows that a variable belongs at its bound.
    evidence = evidence._replace(bound_duals=jax.tree.map(np.zeros_like, evidence.bound_duals))
    sizes = abs(z)[scaled.lowered.builder.places(cost.slots, form.levels.last)]
    terms = np.sum(form.levels.at(abs(cost.values), form.levels.last) * sizes, axis=0) + cost.terms.mean()
    violation = _violation(problem, found.exact, reading.by_scenario)
    return fields_of(problem, found) | {"violation": violation, "_evidence": evidence}, float(terms.mean())


def _violation(problem: TracedProblem, exact: Values, by_scenario: Callable[[Any], Any]) -> float:
    rows = [(row.residual, row.equality) for row in exact.constraints.values()]
    rows += [(residual, kind == "equal") for (_, kind), residual in exact.set_rows.items()]
    for name, (measure, bound) in problem.limits.items():
        risk = measured(measure, by_scenario(exact.losses[name]), problem.probabilities, float_dtype())[0]
        rows.append((risk - bound, False))
    return max((float(np.max(abs(own) if equal else own, initial=0)) for own, equal in rows), default=0.0)
