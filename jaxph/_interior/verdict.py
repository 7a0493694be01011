"""The verdict on what the interior-point method found, and the fields of its solution.

The form is a relaxation, so its Lagrangian bounds the optimum from below. The user's own functions at the
returned policy bound it from above. `OPTIMAL` needs the two to meet.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, possibly, put, repeat, stop_gradient, take, xp
from jaxph._base.numerics import divide, with_tangent
from jaxph._base.struct import float_dtype
from jaxph._check.measures import measured
from jaxph._form.form import Kind
from jaxph._form.standard import Standard
from jaxph._interior.posed import Outcome, Posed
from jaxph._interior.residuals import NEGLIGIBLE, Point
from jaxph._lowering.affine import by_entry
from jaxph._lowering.lower import Lowered
from jaxph._lowering.reading import Reading
from jaxph._lowering.traced import Key, TracedProblem, Values
from jaxph._statement.evidence import Evidence
from jaxph._statement.solution import Deferred
from jaxph._statement.status import Cause, Method, Status, status_of
from jaxph._verdict import rule

_DUAL = 1e-6  # the largest dual error, as a share of the size
_NEARLY_MET = 1e-5
_VANISHING = 1e-13  # in scaled units, a variable below this is zero
_GROWING = 3e-6  # a variable above this share of the largest belongs to the ray of an unbounded solve
_DOUBT = 1e-12  # a certificate of infeasibility below this share of its terms may be rounding
_CHORDS = (1e-2, 1.0, 1e2)  # their lengths, relative to the policy
_HALF_UNIT = 0.4  # half a unit in the last place of x is, on average, this times eps * |x|
_POWERS = 30  # iterations towards the direction of least curvature


class Evaluated(NamedTuple):
    reading: Reading
    policy: dict[Key, Any]  # as it is returned
    x: Any  # and as `Solution.x`
    exact: Values
    value: Any
    thresholds: Any


def _rounded(array: AnyArray, dtype: np.dtype) -> AnyArray:
    return array if dtype == np.float64 else array.astype(dtype).astype(np.float64)


def evaluated(posed: Posed, point: Point, dtype: np.dtype) -> Evaluated:
    """The user's functions and measure at a point. `dtype` is the precision of data and results."""
    return evaluated_at(posed.problem, posed.lowered, *posed.standard.restore(point.x, point.z), dtype)


def evaluated_at(
    problem: TracedProblem, lowered: Lowered, columns: Any, prices: Any, dtype: np.dtype
) -> Evaluated:
    """The same from the form's columns, and the prices of its rows."""
    inside = xp.minimum(xp.maximum(columns, lowered.form.lower), lowered.form.upper)
    reading = Reading(problem, lowered, with_tangent(stop_gradient(inside), columns), prices)
    policy = {key: _rounded(decision, dtype) for key, decision in reading.policy.items()}
    exact = reading.evaluate(policy)
    risk = measured(problem.risk, reading.by_scenario(exact.cost), reading.probabilities, dtype)
    return Evaluated(reading, policy, reading.decisions_at(_rounded(reading.columns, dtype)), exact, *risk)


def fields_of(problem: TracedProblem, found: Evaluated) -> dict[str, Any]:
    """The fields of a solution that have derivatives."""
    reading, probabilities = found.reading, found.reading.probabilities
    terms = zip(problem.risk._mixture(), reading.term_weights, strict=True)
    u = [divide(weights, probabilities, weight) - weight for (weight, _, listed), weights in terms if listed]
    traced = in_jax(reading.risk_weights)
    return {
        "x": found.x,
        "value": found.value,
        "costs": reading.by_scenario(found.exact.cost),
        "risk_weights": reading.risk_weights,
        "probabilities": probabilities,
        "w": reading.information_prices() if traced else Deferred(reading.information_prices),
        "y": found.thresholds,
        "u": xp.stack(u, axis=1) if u else np.zeros((len(probabilities), 0)),
        "duals": reading.duals() if traced else Deferred(reading.duals),
    }


def evidence_of(posed: Posed, outcome: Outcome, found: Evaluated) -> Evidence:
    """The multipliers, gradient, units and ray that the final check reads."""
    x, units, columns = stop_gradient(outcome.point.x), outcome.scales.columns, posed.standard.columns
    largest, scaled = xp.max(abs(x), initial=0.0), abs(x / units)
    # An unbounded solve ends far along its ray, so the large entries of its point are the ray's.
    ray = xp.where(scaled > _GROWING * xp.max(scaled, initial=0.0), x, 0.0)
    # Huge data inflate a unit, so it counts only up to the largest decision, unless all are zero.
    units = xp.where(largest > _VANISHING * units, xp.minimum(largest, units), units)
    places = put(np.full(len(posed.lowered.form.lower), len(x)), columns, np.arange(len(x)))
    units, ray = (take(xp.append(part, dropped), places) for part, dropped in ((units, 1.0), (ray, 0.0)))
    return stop_gradient(found.reading.evidence(found.exact, units, ray))


def judged(posed: Posed, outcome: Outcome, tol: Any) -> dict[str, Any]:
    """All fields of a plain call's solution, to be minimised."""
    found = evaluated(posed, outcome.point, float_dtype())
    fields = fields_of(posed.problem, found) | {"_evidence": evidence_of(posed, outcome, found)}
    return fields | judge(posed, outcome, found, tol, float_dtype())[0]


def judge(
    posed: Posed, outcome: Outcome, found: Evaluated, tol: Any, dtype: np.dtype
) -> tuple[dict[str, Any], Any]:
    """The verdict's fields, and the size that the gap is relative to."""
    reading, (policy, exact, value) = found.reading, stop_gradient((found.policy, found.exact, found.value))
    standard, form = posed.standard, posed.lowered.form
    errors, eps = outcome.errors, float(np.finfo(dtype).eps)
    costs, probabilities = reading.by_scenario(exact.cost), stop_gradient(reading.probabilities)
    size = rule.size_of(value, costs, probabilities)
    own_terms, of_rows = outcome.sizes
    terms = own_terms + xp.sum(abs(outcome.point.z) * of_rows)
    noise = eps * (own_terms + _rounded_terms(standard, outcome))
    bound = errors.bound - xp.maximum(noise, xp.minimum(eps * terms, rule.ROUNDING / 2 * tol * size))
    risks = {
        name: measured(limit.measure, reading.by_scenario(exact.losses[name]), probabilities, dtype)[0]
        for name, limit in stop_gradient(posed.problem.limits).items()
    }
    violation, relative = violations(posed, outcome, exact, risks)
    # A row that only defines a column need not be met as well, if the user's own rows are.
    met = (errors.primal <= rule.MET) | ((relative <= rule.MET) & (errors.primal <= _NEARLY_MET))
    feasible = met & (relative <= (allowed := rule.allowed_violation(tol, eps)))
    resolution, nothing = rule.resolution(eps), NEGLIGIBLE / outcome.scales.objective
    zero = feasible & (xp.maximum(size, errors.gap + errors.dual) <= resolution * terms + nothing)
    if in_jax(zero) or zero:
        # Extreme data can distort the scales, so the cost must also vanish beside its own coefficients.
        largest = xp.max(stop_gradient(standard.coefficients()[0]), initial=0.0)
        zero &= (size <= xp.minimum(nothing, _VANISHING * largest)) | reading.costs_nothing(
            policy, resolution
        )
    arrived = met & (errors.dual <= xp.minimum(tol, _DUAL) * size)
    proved = arrived & rule.closes_gap(value, bound, size, tol) & (errors.objective - value <= tol * size)
    # The form is solved, and only the rounding of the data or of the policy stands in the way.
    blurred = feasible & (errors.gap + errors.dual <= xp.maximum(tol, 2 * _DUAL) * size)
    blurred &= abs(value - errors.objective) <= 2 * eps * terms
    # Where the form is exact, the functions can only differ from it by rounding that a penalty magnifies.
    builder, solved = posed.lowered.builder, feasible & proved & rule.is_within_precision(noise, size, tol)
    may_differ = in_jax(form.values) or builder.assumed
    may_differ = may_differ or (possibly(~solved) and builder.has_rewarded_kink(posed.lowered.cost.function))
    cause = rule.first(
        (~xp.isfinite(value), Cause.NOT_FINITE),
        (zero, Cause.ZERO),
        (solved, Cause.SOLVED),
        (blurred, Cause.PRECISION),
        (arrived & (errors.gap <= _DUAL * size), Cause.NOT_CONVEX if may_differ else Cause.UNCONFIRMED),
        otherwise=Cause.STALLED,
    )
    convex = True if standard.is_plainly_convex else _is_under_chords(posed, reading, outcome, eps)
    cause = xp.where(convex, cause, Cause.NOT_CONVEX)
    empty = standard.empty_offset
    empty = stop_gradient(xp.where(form.kinds[standard.empty] == Kind.EQUAL, abs(empty), empty))
    contradicted = xp.any(~(empty <= allowed * stop_gradient(standard.empty_terms)) | (empty == np.inf))
    certain = (outcome.evidence > max(4 * eps, _DOUBT)) & (not builder.assumed)
    steady = (outcome.cause == Cause.UNBOUNDED) & (relative <= 1e3 * eps + 1e-9)
    if possibly(steady):
        far = stop_gradient(standard.evaluate(outcome.point.x)[0])
        steady &= value <= xp.where(xp.isfinite(far), far, -outcome.evidence) + outcome.evidence / 2
    cause = rule.first(
        (xp.any(form.lower > form.upper), Cause.EMPTY_BOX),
        (contradicted, Cause.INFEASIBLE),
        (outcome.cause == Cause.INFEASIBLE, xp.where(certain, Cause.INFEASIBLE, Cause.UNCONFIRMED)),
        (outcome.cause == Cause.UNBOUNDED, xp.where(steady, Cause.UNBOUNDED, Cause.NOT_CONVEX)),
        (outcome.cause == Cause.SOLVED, cause),
        otherwise=outcome.cause,
    )
    trusted = (status_of(cause) <= Status.ITERATION_LIMIT) | (cause >= Cause.TIME_LIMIT)
    valid = trusted & convex & (zero | (errors.dual <= _DUAL * size)) & xp.isfinite(bound)
    bound = xp.where(valid, xp.minimum(xp.where(zero, xp.minimum(bound, 0.0), bound), value), -np.inf)
    # The gap is that of the numbers as they are returned.
    bound, value = (_rounded(number, dtype) for number in (bound - eps * abs(bound), xp.asarray(value)))
    distance = xp.where(valid, value - bound, abs(value - errors.objective) + errors.gap + errors.dual)
    gap = xp.where(zero, 0.0, divide(distance, size, np.inf))
    run = {"iterations": xp.asarray(outcome.iterations, np.int32), "method": np.int32(Method.INTERIOR_POINT)}
    return run | {"bound": bound, "gap": gap, "violation": violation, "_cause": cause}, size


def _rounded_terms(standard: Standard, outcome: Outcome) -> Any:
    """What the rounding of the rows' data may be worth, in multiples of the precision.

    The errors are independent from row to row, so they seldom add up in full. In a function's argument, such
    as a regression's residual, they are so from term to term as well, and none is over half a unit.
    """
    (x, z, _), pattern = outcome.point, standard.affine
    defines = put(np.zeros(len(z), bool), standard.definitions[0], True)
    entries = np.flatnonzero(defines[pattern.rows] if defines.any() else ())
    products = standard.numbers.linear[entries] * x[pattern.columns[entries]] * z[pattern.rows[entries]]
    priced = z * xp.where(defines, standard.terms, outcome.sizes[1])
    return xp.sqrt(4 * xp.sum(priced**2) + _HALF_UNIT**2 * xp.sum(products**2))


def violations(posed: Posed, outcome: Outcome, exact: Values, risks: dict[str, Any]) -> tuple[Any, Any]:
    """The most by which a policy breaks a constraint, and the same as a share of the row's terms.

    `risks` has the value of each risk constraint.
    """
    lowered, levels, rows = posed.lowered, posed.lowered.form.levels, posed.standard.rows
    terms = outcome.sizes[1][: len(rows)] + 1e-2 / outcome.scales.rows[: len(rows)]
    sizes = put(np.full(len(lowered.form.kinds), np.inf), rows, terms)  # infinite for a row that was dropped
    pairs = [(row.residual, lowered.constraints[key]) for key, row in exact.constraints.items()]
    pairs += [(residual, lowered.set_rows[key]) for key, residual in exact.set_rows.items()]
    for name, limit in stop_gradient(posed.problem.limits).items():
        pairs.append(((risks[name] - limit.bound)[None], lowered.limits[name]))
    worst = share = xp.max(stop_gradient(lowered.form.lower - lowered.form.upper), initial=0.0)
    for residual, block in pairs:
        level = max(levels.with_count(len(residual)), int(block.levels.max(initial=0)))
        matrix, nodes = levels.at(by_entry(residual), level), levels.ancestors(level)
        matrix = abs(matrix) if block.kind == Kind.EQUAL else xp.maximum(matrix, 0.0)
        worst = xp.maximum(worst, xp.max(matrix, initial=0.0))
        own = take(sizes, block.firsts[:, None] + nodes[block.levels])
        share = xp.maximum(share, xp.max(matrix / own, initial=0.0))
    return worst, share


def _least_curved(standard: Standard, point: Point, units: Any, start: np.ndarray) -> Any:
    """The direction of the Lagrangian's least curvature, in `units`, by power iteration.

    Random chords may all miss the way down from a saddle. The largest entry is 1.
    """
    hessian = stop_gradient(standard.linearise(point.x, point.z).hessian)
    hessian = xp.where(xp.isfinite(hessian), hessian, 0.0)
    sums = units * standard.curve(abs(hessian), units)  # which bound the eigenvalues

    def once(way: Any) -> Any:
        way = way - divide(units * standard.curve(hessian, units * way), sums)
        return way / (xp.max(abs(way), initial=0.0) + 1e-300)

    return repeat(_POWERS, once, start * (sums > 0))


def _is_under_chords(posed: Posed, reading: Reading, outcome: Outcome, eps: float) -> Any:
    """Whether no function is seen to lie above a chord from the policy, within the variables' bounds."""
    rng, standard = np.random.default_rng(0), posed.standard
    x, units = outcome.point.x, outcome.scales.columns
    lower, upper = stop_gradient(standard.box())
    ways = np.repeat(_CHORDS, 2)[:, None] * rng.normal(size=(2 * len(_CHORDS), len(x)))
    bent = _least_curved(standard, outcome.point, abs(x) + units, rng.normal(size=len(x)))
    ways = xp.concatenate([ways, xp.stack([_CHORDS[0] * bent, bent, -bent])])
    ends = xp.clip(x + ways * (abs(x) + units), (lower + x) / 2, (upper + x) / 2)

    def at(point: AnyArray) -> AnyArray:
        values = stop_gradient(reading.evaluate(reading.policy_at(standard.restore(point, None)[0])))
        rows = [row.residual for row in values.constraints.values() if not row.equality]
        return xp.concatenate([xp.ravel(output) for output in (values.cost, *values.losses.values(), *rows)])

    points = xp.concatenate([x[None], ends, (x + ends) / 2])
    found = lax.map(at, points) if in_jax(points) else np.stack([at(point) for point in points])
    here, far, middle = found[0], found[1 : 1 + len(ends)], found[1 + len(ends) :]
    sizes = abs(here) + abs(far) + abs(middle)
    slack = max(1e-7, 100 * eps) * (sizes + xp.max(xp.where(xp.isfinite(sizes), sizes, 0.0), axis=0))
    return ~xp.any(middle > (here + far) / 2 + slack)
