"""Random problems built around a known optimum, and then made hard. Run this file for a wide sweep.

A policy, each scenario's cost there and every multiplier are drawn first. The cost's linear terms are
then set so that the optimality conditions hold. A family keeps its shapes, and so compiles once.
"""

import collections
import itertools
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxph
from jaxph import risk, sets

FIRST, LATER, ROWS = 4, 3, 4
SIZE = FIRST + LATER
TREE = jaxph.ScenarioTree.from_branching([3, 4])
COUNT, NODE = TREE.num_scenarios, TREE.nodes[:, 1]
HARDSHIPS = ("units", "offsets", "poles", "penalties", "collinear", "far", "parallel")

#: Each takes the unit of the cost.
MEASURES = {
    "mean": lambda unit: risk.Expectation(),
    "cvar": lambda unit: risk.CVaR(0.6),
    "mix": lambda unit: 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.8),
    "worst": lambda unit: risk.WorstCase(),
    "entropic": lambda unit: risk.Entropic(1 / unit),
    "evar": lambda unit: risk.EVaR(0.5),
    "semideviation": lambda unit: risk.MeanSemideviation(0.7),
    "spectral": lambda unit: risk.Spectral.exponential(2.0, levels=3),
    "nested": lambda unit: risk.Nested(0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.5)),
    "regret": lambda unit: risk.Regret(lambda t: jnp.maximum(3 * t, t / 2)),
}


class Family(NamedTuple):
    smooth: bool = False
    kinks: bool = False
    rows: bool = False
    ball: bool = False  # a constraint that is not affine
    simplex: bool = False


FAMILIES = {
    "smooth": Family(smooth=True),
    "kinked": Family(kinks=True),
    "linear": Family(rows=True),
    "mixed": Family(smooth=True, kinks=True, rows=True),
    "curved": Family(smooth=True, ball=True),
    "simplex": Family(smooth=True, kinks=True, simplex=True),
}


def _scaled(x, p):
    return (jnp.concatenate([x["first"], x["later"]]) - p["origin"]) / p["unit"]


def _functions(family):
    def cost(x, xi, p):
        y = _scaled(x, p)
        total = xi["constant"] + xi["linear"] @ y
        if family.smooth:
            total += jnp.sum((p["matrix"] @ y - xi["target"]) ** 2) + p["pole"] / y[2] ** 2
        if family.kinks:
            total += p["prices"] @ jnp.maximum(p["faces"] @ y - xi["edges"], 0)
        return p["worth"] * total

    def constraints(x, xi, p):
        y = _scaled(x, p)
        if family.ball:
            return {"ball": jaxph.leq(jnp.sum((y - xi["centre"]) ** 2), xi["square"])}
        sides, limits = p["row units"] * (p["rows"] @ y), p["row units"] * xi["limits"]
        return {"equal": jaxph.eq(sides[0], limits[0]), "under": jaxph.leq(sides[1:], limits[1:])}

    return cost, constraints if family.rows or family.ball else None


def plant(family, measure, seed):
    """A problem in the current precision, its optimum, and the hardships that it has."""
    family, g = FAMILIES[family], np.random.default_rng([seed, *map(ord, family + measure)])
    chance = g.uniform(0, 0.35)
    hard = [name for name in HARDSHIPS if g.random() < chance]

    def sized(name, low, high, shape=None, otherwise=1.0):
        drawn = 10.0 ** g.uniform(low, high, shape)
        return drawn if name in hard else otherwise * np.ones_like(drawn)

    def per_node(first, later):
        return np.c_[np.tile(first, (COUNT, 1)), later[NODE]]

    # Entries 0 and 1 are free and may be twins; 2 has the pole; the rest are bounded below.
    y = per_node(g.uniform(0.5, 2, FIRST), g.uniform(0.5, 2, (3, LATER)))
    resting = per_node(g.random(FIRST) < [0, 0, 0, 0.5], g.random((3, LATER)) < 0.4) > 0
    y[resting] = 0
    likeness = sized("collinear", -6, -1)
    if family.simplex:
        y[:, :FIRST] /= y[0, :FIRST].sum()
    elif "far" in hard:
        y[:, :2] += np.array([1, -1]) * 10 ** g.uniform(-2, 0) / likeness
        y[:, 2] *= 10 ** g.uniform(0, 3)

    def with_twins(count):
        matrix = g.normal(size=(count, SIZE))
        matrix[:, 1] = matrix[:, 0] + likeness * matrix[:, 1]
        matrix[:, 2] /= y[0, 2]
        return matrix

    worth, probabilities = sized("units", -8, 8), g.dirichlet(np.full(COUNT, 3.0))
    costs = g.normal(g.choice([0, 3]), 1, COUNT)
    with jax.enable_x64(True):
        weights = np.asarray(jax.grad(MEASURES[measure](1.0))(costs, probabilities, tree=TREE))
        optimum = worth * float(MEASURES[measure](1.0)(costs, probabilities, tree=TREE))
    p, xi, paid, slopes, forces = {"worth": worth}, {}, np.zeros(COUNT), 0 * y, 0 * y

    ignored = np.bincount(NODE, weights)[NODE] < 1e-9  # such a node can balance no force
    shares = probabilities * ~ignored

    if family.smooth:
        p["matrix"], misses = (
            with_twins(SIZE + 1) * sized("poles", -2, 0),
            g.normal(0, 0.3, (COUNT, SIZE + 1)),
        )
        xi["target"], p["pole"] = (
            y @ p["matrix"].T - misses,
            y[0, 2] ** 2 * sized("poles", -1, 0, None, 1e-30),
        )
        paid += np.sum(misses**2, axis=1) + p["pole"] / y[:, 2] ** 2
        slopes += 2 * misses @ p["matrix"]
        slopes[:, 2] -= 2 * p["pole"] / y[:, 2] ** 3
    if family.kinks:
        # Each scenario sits on a kink or before it. A huge price is never paid.
        p["faces"], on = with_twins(2 * SIZE), g.random((COUNT, 2 * SIZE)) < 0.5
        p["prices"] = np.r_[sized("penalties", 2, 10, 2), g.uniform(1, 2, 2 * SIZE - 2)]
        xi["edges"] = y @ p["faces"].T + ~on * g.uniform(0.1, 1, on.shape)
        slopes += (on * g.uniform(0.1, 0.9, on.shape)) @ p["faces"]
    if family.rows:
        p["rows"], tight = with_twins(ROWS), g.random((COUNT, ROWS)) < [1, 0.5, 0.3, 0.3]
        prices = tight * g.uniform(0.2, 1, tight.shape) * shares[:, None]
        if "parallel" in hard:  # two rows that nearly cancel, and so have huge multipliers
            # Below this angle, rounding the rows would move the optimum by more than the tolerance.
            least = np.finfo(jnp.result_type(float)).eps ** 0.5 * np.abs(y[0, :2]).max()
            angle = max(10 ** g.uniform(-5, -1), min(least, 1))
            p["rows"][1], tight[:, 1] = angle * p["rows"][1] - p["rows"][0], True
            prices[:, :2] += shares[:, None] / angle
        xi["limits"] = y @ p["rows"].T + ~tight * g.uniform(0.1, 1, tight.shape)
        p["row units"] = sized("units", -8, 8, ROWS)
        forces += prices @ p["rows"]
    if family.ball:
        offsets, tight = g.normal(size=y.shape), g.random(COUNT) < 0.3
        xi["centre"], xi["square"] = y - offsets, np.sum(offsets**2, axis=1) + ~tight
        forces += 2 * (tight * shares)[:, None] * offsets

    # A resting entry is pressed on its bound, perhaps by a huge price.
    pressure = resting * g.uniform(0.1, 1, SIZE) * np.r_[np.ones(SIZE - 1), sized("penalties", 2, 12)]
    linear = g.normal(size=y.shape) / np.maximum(np.abs(y), 1)
    net = weights[:, None] * (linear + slopes - pressure) + forces
    linear[:, :FIRST] -= net[:, :FIRST].sum(axis=0) / weights.sum()
    for node in np.unique(NODE[~ignored]):
        own = node == NODE
        linear[own, FIRST:] -= net[own, FIRST:].sum(axis=0) / weights[own].sum()
    xi["linear"], xi["constant"] = linear, costs - paid - np.sum(linear * y, axis=1)

    p["unit"] = sized("units", -8, 8, SIZE)
    p["origin"] = p["unit"] * sized("offsets", 1, 6, SIZE, 0) * g.choice([-1, 0, 1], SIZE)
    edge = y[0, 2] * sized("poles", -8, -2, None, 0.1)
    lower = p["origin"] + p["unit"] * np.r_[-np.inf, -np.inf, edge, np.zeros(SIZE - 3)]
    upper = p["origin"] + p["unit"] * np.full(SIZE, np.inf)
    if g.random() < 0.3:  # with every side closed there is a finite bound
        room = (1 + np.abs(y).max(axis=0)) * 10 ** g.uniform(0, 4)
        upper, lower[:2] = p["origin"] + p["unit"] * room, (p["origin"] - p["unit"] * room)[:2]
    first = sets.Box(lower[:FIRST], upper[:FIRST])
    if family.simplex:
        p["unit"][:FIRST], p["origin"][:FIRST], first = p["unit"][0], 0, sets.Simplex(p["unit"][0])
    cost, constraints = _functions(family)
    later = jaxph.Variable(LATER, stage=1, domain=sets.Box(lower[FIRST:], upper[FIRST:]))
    problem = jaxph.Problem(
        cost=cost,
        constraints=constraints,
        variables={"first": jaxph.Variable(FIRST, domain=first), "later": later},
        scenarios=xi,
        probabilities=probabilities,
        tree=TREE,
        params=p,
        risk=MEASURES[measure](worth),
    )
    return problem, optimum, hard


def judge(family, measure, seed, solve=jaxph.solve):
    """The status of one case, or the way in which its result is false."""
    problem, optimum, _ = plant(family, measure, seed)
    tol = 1e-6 if jax.config.jax_enable_x64 else 1e-4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxph.SolveWarning)
        found = solve(problem, max_iterations=20_000 if family == "linear" else 200)
    value, bound, status = float(found.value), float(found.bound), jaxph.Status(int(found.status))
    size = max(abs(value), float(found.probabilities @ jnp.abs(found.costs)))
    if status == jaxph.Status.OPTIMAL and not abs(value - optimum) <= 10 * tol * size:
        return "wrong value"
    if bound > optimum + tol / 100 * abs(optimum):
        return "wrong bound"
    if np.isfinite(bound) and float(found.gap) < 0.99 * (value - bound) / size - tol / 100:
        return "wrong gap"
    return status.name


if __name__ == "__main__":
    bits, start, stop, *names = sys.argv[1:]
    jax.config.update("jax_enable_x64", bits == "64")
    totals = collections.Counter()
    for pair in [name.split(":") for name in names] or itertools.product(FAMILIES, MEASURES):
        results = {seed: judge(*pair, seed) for seed in range(int(start), int(stop))}
        totals.update(results.values())
        wrong = {seed: result for seed, result in results.items() if result.startswith("wrong")}
        print(*pair, dict(collections.Counter(results.values())), wrong or "", flush=True)
        jax.clear_caches()
    print(dict(totals))
