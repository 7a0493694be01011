"""Random piecewise-linear problems with awkward data, solved merged and whole, against HiGHS.

Those with recourse are only solved whole.

`python tests/random_merging.py 32 0 700` tries those seeds in float32, and prints the counts.
"""

import sys
import warnings
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxph
from jaxph import Status, Variable, risk, sets
from jaxph._aggregation import driver, rounds
from jaxph._statement.status import Cause

COUNT, FIRST, LATER = 240, 2, 2
SPECTRAL = risk.Spectral(lambda b: 2 * b, levels=3)
#: Each measure, with the weight and the level of each CVaR in it. Level 1 is the worst case.
WITH_MEAN = [
    (risk.Expectation(), [(1, 0)]),
    (0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.75), [(0.5, 0), (0.5, 0.75)]),
    (0.75 * risk.Expectation() + 0.25 * risk.WorstCase(), [(0.75, 0), (0.25, 1)]),
    (SPECTRAL, np.array([SPECTRAL.weights, SPECTRAL.alphas], float).T),
]
MEASURES = [*WITH_MEAN, (risk.CVaR(0.875), [(1, 0.875)]), (risk.WorstCase(), [(1, 1)])]


class Linear(NamedTuple):
    """`slope @ x + recourse @ y + (offset - shift)`. All but `recourse` have a row for each scenario."""

    slope: np.ndarray
    recourse: np.ndarray
    offset: np.ndarray
    shift: np.ndarray


class Function(NamedTuple):
    """`linear + weight * kink(scale * slope @ x + ...)`. At a scale of 0 the weight has either sign."""

    linear: Linear
    inner: Linear | None = None
    kink: str = "max"
    weight: float = 1.0
    scale: float = 1.0


class Draw(NamedTuple):
    """`functions` has a cost, and may have a loss, an equality and rows that are at most 0."""

    functions: dict[str, Function]
    box: tuple[np.ndarray, np.ndarray]
    later_box: tuple[np.ndarray, np.ndarray] | None
    probabilities: np.ndarray
    measure: tuple
    limit: tuple
    maximize: bool


def draw(seed):
    """Its numbers are all exact in the working precision."""
    rng = np.random.default_rng(seed)
    chance, pick = lambda p: rng.random() < p, lambda options: options[rng.integers(len(options))]
    has_recourse, turns = chance(0.4), (-1) ** np.arange(COUNT)

    def numbers(low, high, *shape):
        found = rng.uniform(low, high, shape)
        return np.round(found).astype(np.int32) if chance(0.15) else np.round(found * 1024) / 1024

    def loosened(array, sign):
        """With infinite or huge entries in one scenario, in half, or in nearly all."""
        if chance(0.55):
            return array
        where = pick([np.arange(COUNT) == rng.integers(COUNT), turns > 0, rng.random(COUNT) < 0.97])
        far = pick([np.inf, np.inf, 2.0**40, 2.0**40, 2.0**20, 2.0**66])
        return np.where(where, sign * far, array.T).T

    def linear(low, high, recourse, may_loosen=False):
        common = numbers(-2, 2, FIRST) * np.ones((COUNT, 1), np.int32)
        slope = pick([common, common, common + numbers(-1, 1, COUNT, FIRST), common * turns[:, None]])
        offset, shift = numbers(low, high, COUNT), np.zeros(COUNT)
        if chance(0.1):  # two large numbers that cancel in each scenario, and again in the mean
            shift = (
                1.0
                * turns
                * rng.integers(2**9, 2**10, COUNT)
                * pick([1, 8, 2**30 if jax.config.jax_enable_x64 else 1])
            )
            offset = offset + shift
        return Linear(slope, recourse * has_recourse, loosened(offset, -1) if may_loosen else offset, shift)

    def function(outer, kinked, convex=True):
        if not chance(kinked):
            return Function(outer)
        weight, kink = pick([0.5, 1.0, 2.0]), pick(["max", "min", "abs", "reduce_max"])
        if chance(0.2) or not convex:
            inner = linear(-2, 2, np.zeros(LATER))
            return Function(outer, inner, kink, pick([weight, -weight]), 0.0)
        recourse = numbers(-1, 1, LATER) * chance(0.2)
        return Function(outer, linear(-4, 2, recourse, kink != "abs"), kink, weight)

    cost = linear(1, 9, numbers(-3, 3, LATER))
    if chance(0.1):
        cost = cost._replace(offset=cost.offset + turns * 2.0**12)
    functions = {"cost": function(cost, 0.5)}
    for name in range(pick([0, 1, 1, 2])):
        recourse = numbers(-1, 2, LATER) * chance(0.8)
        functions[f"row{name}"] = function(linear(-10, pick([-5, -5, -2, 1]), recourse, True), 0.25)
    if has_recourse and chance(0.3):
        functions["equality"] = Function(linear(-3, -1, np.array([1.0, -1.0])))
    elif chance(0.04):
        functions["equality"] = Function(linear(-1, -1, np.zeros(LATER)))
    if chance(0.25):
        functions["loss"] = function(linear(-4, 0, numbers(-1, 1, LATER), chance(0.3)), 0.4)
    boxes = [(0, 100), (0, 100), (-8, 8), (-8, 8), (-8, 8), (0, np.inf), (-np.inf, np.inf), (2, 2)]
    box, later_box = tuple(np.array([pick(boxes) for _ in range(FIRST)], float).T), None
    if has_recourse:
        lower = pick([np.zeros((COUNT, LATER)), loosened(numbers(-3, 1, COUNT, LATER), -1)])
        upper = pick([loosened(numbers(1, 9, COUNT, LATER), 1), loosened(numbers(20, 40, COUNT, LATER), 1)])
        if chance(0.12):  # bounds that meet or cross in one scenario
            place = rng.integers(COUNT), rng.integers(LATER)
            lower, upper = lower.astype(float), upper.astype(float)
            lower[place], upper[place] = 1.0, 1 - pick([0, 2.0**-10, 1])
        later_box = lower, upper
    weights = pick([np.ones(COUNT), rng.integers(1, 9, COUNT), rng.integers(0, 3, COUNT)])
    measure, limit = pick(WITH_MEAN if has_recourse else MEASURES), (*pick(MEASURES), pick([0.0, 1.0, 4.0]))
    return Draw(functions, box, later_box, weights / weights.sum(), measure, limit, chance(0.2))


def problem_of(case):
    def typed(name):
        function = case.functions[name]

        def linear(part, data, x, scale=1.0):
            slope, first = data["slope"], scale * x["x"]
            total = slope @ first if part.slope.dtype.kind == "f" else jnp.sum(slope * first)
            total += data["offset"] - data["shift"]
            return total + part.recourse @ x["y"] if part.recourse.any() else total

        def value(x, d):
            total = linear(function.linear, d[name][0], x)
            if function.inner is None:
                return total
            inner = linear(function.inner, d[name][1], x, function.scale)
            kinks = {
                "max": lambda: jnp.maximum(inner, 0),
                "min": lambda: -jnp.minimum(-inner, 0),
                "abs": lambda: jnp.abs(inner),
                "reduce_max": lambda: jnp.stack([inner, 0.0]).max(),
            }
            return total + function.weight * kinks[function.kink]()

        return value

    scenarios = {
        name: [{key: getattr(part, key) for key in ("slope", "offset", "shift")} for part in f[:2] if part]
        for name, f in case.functions.items()
    }
    variables = {"x": Variable(FIRST, domain=sets.Box(*case.box))}
    if case.later_box:
        scenarios["box"] = case.later_box
        variables["y"] = Variable(LATER, stage=1, domain=lambda d: sets.Box(*d["box"]))
    rows = {name: jaxph.eq if name == "equality" else jaxph.leq for name in _rows_of(case)}
    limits = (
        {"loss": jaxph.RiskConstraint(case.limit[0], typed("loss"), case.limit[2])}
        if "loss" in case.functions
        else {}
    )
    return jaxph.Problem(
        cost=lambda x, d: (-1 if case.maximize else 1) * typed("cost")(x, d),
        constraints=(lambda x, d: {name: row(typed(name)(x, d), 0) for name, row in rows.items()})
        if rows
        else None,
        variables=variables,
        scenarios=scenarios,
        probabilities=case.probabilities,
        risk=case.measure[0],
        risk_constraints=limits,
        maximize=case.maximize,
    )


def _rows_of(case):
    return [name for name in case.functions if name not in ("cost", "loss")]


def by_highs(case):
    """The least value of the extensive form: `inf` if it is infeasible, and NaN if HiGHS fails."""
    width, bounds, less, p = 20 * COUNT, [], [], case.probabilities

    def columns(count, lower=-np.inf, upper=np.inf):
        first = len(bounds)
        bounds.extend(zip(*(np.broadcast_to(side, count) for side in (lower, upper)), strict=True))
        return sparse.eye_array(count, width, k=first, format="csr")

    x = columns(FIRST, *case.box)
    y = columns(COUNT * LATER, *(side.ravel() for side in case.later_box or np.zeros((2, 1))))

    def linear(part, scale=1.0):
        matrix = sparse.csr_array(scale * part.slope) @ x
        return matrix + sparse.kron(
            sparse.eye_array(COUNT), part.recourse[None]
        ) @ y, part.offset - part.shift

    def function(name):
        outer, inner, kink, weight, scale = case.functions[name]
        matrix, offset = linear(outer)
        if inner is None:
            return matrix, offset
        slopes, level = linear(inner, scale)
        if not scale:
            return matrix, offset + weight * (abs(level) if kink == "abs" else np.maximum(level, 0))
        top = columns(COUNT, 0.0)
        less.extend((sign * slopes - top, sign * level) for sign in ((1, -1) if kink == "abs" else (1,)))
        return matrix + weight * top, offset

    def measured(terms, matrix, offset):
        matrix, offset, chances, row, constant = matrix[p > 0], offset[p > 0], p[p > 0], np.zeros(width), 0.0
        for weight, level in terms:
            if level == 0:
                row, constant = row + weight * chances @ matrix, constant + weight * chances @ offset
                continue
            threshold, excess = columns(1), columns(len(chances), 0.0, np.inf if level < 1 else 0.0)
            less.append((matrix - threshold[[0] * len(chances)] - excess, offset))
            row = row + weight * (np.ones(1) @ threshold + chances @ excess / (1 - level or 1))
        return row, constant

    costs, constant = measured(case.measure[1], *function("cost"))
    less += [function(name) for name in _rows_of(case)]
    if "equality" in case.functions:
        less.append(tuple(-part for part in function("equality")))
    if "loss" in case.functions:
        row, level = measured(case.limit[1], *function("loss"))
        less.append((sparse.csr_array(row[None]), np.array([level - case.limit[2]])))
    matrix = sparse.vstack([sparse.csr_array((1, width)), *(part for part, _ in less)], "csr")[
        :, : len(bounds)
    ]
    offset = np.concatenate([[0.0], *(part for _, part in less)])
    given = {
        "A_ub": matrix[offset > -np.inf],
        "b_ub": -offset[offset > -np.inf],
        "bounds": bounds,
        "options": {"time_limit": 2.0},
    }
    found = optimize.linprog(costs[: len(bounds)], **given)
    if found.status == 0:
        return found.fun + constant
    # Its presolve does not always tell an unbounded problem from an infeasible one.
    feasible = optimize.linprog(np.zeros(len(bounds)), **given).status
    return np.inf if feasible == 2 else -np.inf if feasible == 0 and found.status in (2, 3) else np.nan


def violation(case, x):
    """The most by which a policy breaks a row or a bound, as a share of its terms or of 1."""
    first, later = np.asarray(x["x"], float), np.asarray(x.get("y", np.zeros((COUNT, LATER))), float)

    def linear(part, scale=1.0):
        terms = np.c_[scale * part.slope * first, later * part.recourse, part.offset, -part.shift]
        return terms.sum(axis=1), abs(terms).sum(axis=1)

    def function(name):
        outer, inner, kink, weight, scale = case.functions[name]
        value, size = linear(outer)
        if inner is None:
            return value, size
        level, terms = linear(inner, scale)
        level = abs(level) if kink == "abs" else np.maximum(level, 0)
        return value + weight * level, size + np.where(level > 0, terms, 0)

    pairs = [
        (abs(v) if name == "equality" else v, size) for name in _rows_of(case) for v, size in [function(name)]
    ]
    for decision, box in ((first, case.box), (later, case.later_box or (0, 0))):
        pairs.append((np.maximum(box[0] - decision, decision - box[1]), abs(decision)))
    if "loss" in case.functions:
        losses, sizes = function("loss")
        order = np.argsort(-losses)
        above = np.cumsum(case.probabilities[order])
        tails = [(weight, max(1 - level, 1e-9)) for weight, level in case.limit[1]]
        weights = sum(w * np.diff(np.minimum(above / tail, 1), prepend=0) for w, tail in tails)
        kept, weights = order[weights > 1e-12], weights[weights > 1e-12]
        pairs.append((weights @ losses[kept] - case.limit[2], weights @ sizes[kept]))
    return max(np.max(np.maximum(value, 0) / (1 + size)) for value, size in pairs)


def verdict(case, status, fields, optimum, tol):
    """ "solved", "unsolved" or "wrong". `fields` has a solution's x, value, costs and bound."""
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return "solved" if optimum == (np.inf if status == Status.INFEASIBLE else -np.inf) else "wrong"
    if status != Status.OPTIMAL:
        return "unsolved"
    value, bound = ((-1 if case.maximize else 1) * float(fields[name]) for name in ("value", "bound"))
    possible = case.probabilities > 0
    size = max(abs(value), case.probabilities[possible] @ np.abs(fields["costs"])[possible])
    close = abs(value - optimum) <= 10 * tol * size and bound <= optimum + tol / 10 * size
    return "solved" if close and violation(case, fields["x"]) <= tol else "wrong"


@contextmanager
def merging(allowed):
    """Merges problems of any size, or none. Gives what merging itself reports, before any later check."""
    reports, report = [], driver.Aggregated.report
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxph.SolveWarning)
        patch.setattr(driver, "_LEAST_SCENARIOS", 0 if allowed else np.inf)
        patch.setattr(driver, "_LEAST_SAVING", 0)
        patch.setattr(rounds, "_LEAST_CELLS", 16)
        patch.setattr(driver.Aggregated, "_is_too_fine", lambda self: False)
        patch.setattr(driver.Aggregated, "report", lambda self: reports.append(report(self)) or reports[-1])
        yield reports


def outcomes(seed, tol, whole=False):
    """What became of one draw. With `whole`, one that was merged is solved again without merging."""
    case = draw(seed)
    if np.isnan(optimum := by_highs(case)):
        return ["unknown to HiGHS"]
    found = []
    for allowed in (True, False):
        with merging(allowed) as reports:
            try:
                solution = jaxph.solve(problem_of(case), jaxph.InteriorPoint())
            except ValueError as error:
                if "cannot take" not in str(error):
                    raise
                return ["refused"]
        fields = {name: getattr(solution, name) for name in ("x", "value", "costs", "bound")}
        found.append(
            verdict(case, solution.status, fields, optimum, tol) + ("" if allowed else " again whole")
        )
        merged = bool(reports) and reports[0]["_cause"] == Cause.SOLVED
        if merged:
            is_right = verdict(case, Status.OPTIMAL, reports[0], optimum, tol) == "solved"
            found.append("merged" if is_right else "wrong merged")
            found += ["withdrawn"] * int(solution.iterations != reports[0]["iterations"])
        if not (merged and whole):
            break
    return found


if __name__ == "__main__":
    bits, first, last = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", bits == 64)
    counts = Counter(dict.fromkeys(["solved", "merged", "refused", "unsolved", "wrong"], 0))
    for seed in range(first, last):
        counts.update(found := outcomes(seed, 1e-6 if bits == 64 else 1e-4, whole=seed % 4 == 0))
        if not all(outcome.startswith(("solved", "merged")) for outcome in found):
            print(seed, *found, flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
