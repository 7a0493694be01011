"""Derivatives of random staged problems, against differences of plain solves that Clarabel confirms.

`python tests/random_derivatives.py FIRST LAST SEEDS` tries so many seeds of each shape from `FIRST` to
before `LAST`, and prints the counts. With `hedging` as a last argument, it differentiates by that method.
"""

import collections
import functools
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from reference import HEDGING, regret
from staged import StagedCase

import jaxph
from jaxph import InteriorPoint, ScenarioTree, Variable, risk, sets, trees

#: Each takes a number between 0.2 and 0.8, and the number of scenarios.
MEASURES = {
    "mixture": lambda a, _: 0.5 * risk.Expectation() + 0.5 * risk.CVaR(a),
    "cvar": lambda a, _: risk.CVaR(a),
    "mean": lambda a, _: (0.5 + a) * risk.Expectation(),
    "worst": lambda a, _: (0.5 + a) * risk.WorstCase(),
    "entropic": lambda a, _: risk.Entropic(a / 2),
    "evar": lambda a, _: risk.EVaR(a / 2),
    "smoothed": lambda a, _: risk.CVaR(a, smoothing=1 + a),
    "spectral": lambda a, _: risk.Spectral.power(1.5 + a, levels=3),
    "semideviation": lambda a, _: risk.MeanSemideviation(a),
    "chi": lambda a, _: risk.ChiSquared(a),
    "regret": lambda a, _: regret(lambda s, ops: 0.3 * s + (1 + a) * ops.relu(s)),
    "wasserstein": lambda a, n: risk.Wasserstein(a / 4, abs(np.arange(n)[:, None] - np.arange(n)) / n),
}
OUTPUTS = ("value", "first decision", "later decisions", "duals")
STEP = 2e-4


class Shape(NamedTuple):
    """All that a compilation depends on."""

    measure: str
    nested: bool
    curvature: str  # "linear", "square" or "softplus"
    multistage: bool
    branching: tuple[int, ...] = (2, 3)
    float32: bool = False
    batched: bool = False
    hedging: bool = False

    @classmethod
    def numbered(cls, number, hedging=False):
        rng, measure = np.random.default_rng(number), list(MEASURES)[number % len(MEASURES)]
        nested = (number + number // len(MEASURES)) % 2 == 0 and measure != "wasserstein"
        curvature = ("square", "linear", "square", "softplus")[rng.integers(4)]
        branching = ((2, 3), (3, 2), (2, 2, 2), (7,), (3, 3))[rng.integers(5)]
        multistage, float32, batched = (rng.random(3) < [0.5, 0.3, 0.3]).tolist()
        return cls(measure, nested, curvature, multistage, branching, float32, batched, hedging)

    @property
    def nodes(self):
        return np.asarray(ScenarioTree.from_branching(self.branching).nodes)


def draw(shape, seed):
    """A problem's numbers, and a direction to move them in.

    At every third seed they are round, so that much is tied, and only some of them move.
    """
    rng, counts = np.random.default_rng(seed), np.cumprod([1, *shape.branching])
    numbers = {
        "inflows": [rng.uniform(0, 10, count) for count in counts],
        "prices": [rng.uniform(1.5, 3.5, count) + t for t, count in enumerate(counts)],
        "odds": [rng.uniform(1, 4, count) for count in counts],
        "capacities": rng.uniform(1, 6, 2),
    }
    free = {"stock": rng.uniform(0, 5), "curvature": rng.uniform(0.05, 0.3), "level": rng.uniform(0.2, 0.8)}
    moving = seed % 3 > 0
    if not moving:
        numbers = jax.tree.map(np.round, numbers) | {"odds": [np.ones(count) for count in counts]}
    direction = {
        name: jax.tree.map(lambda leaf, on=moving or name in free: on * rng.normal(size=np.shape(leaf)), own)
        for name, own in (numbers | free).items()
    }
    direction["curvature"], direction["level"] = direction["curvature"] / 10, direction["level"] / 10
    # Both precisions hold the same problem.
    return jax.tree.map(lambda leaf: np.float32(leaf).astype(float), (numbers | free, direction))


def staged(shape, numbers):
    """Meet a demand from the stock, an inflow, a cheap source with a capacity, and a dear one."""
    nodes, bend = shape.nodes, numbers["curvature"]
    xp = jnp if isinstance(bend, jax.Array) else np

    def stage(x, stock, xi, t, ops):
        bought = ops.sum(x["bought"])
        cost = xi[1] * (bought + 0.37 * x["bought"][1]) + 0.11 * x["stock"] + 0.29 * ops.abs(bought - 2.5)
        if shape.curvature == "square":
            cost += bend * (ops.sum(x["bought"] ** 2) + 0.5 * x["stock"] ** 2)
        if shape.curvature == "softplus":
            cost += 10 * bend * (ops.softplus(bought - 3) + ops.softplus(x["stock"] - 2))
        return cost, x["stock"], {"balance": ops.leq(x["stock"] + 7 - bought, stock + xi[0])}

    room, capacity = numbers["capacities"]
    variables = {
        "stock": Variable(domain=sets.Box(0, room)),
        "bought": Variable(2, domain=sets.Box(0, xp.stack([capacity, 50.0]))),
    }
    seen = [xp.stack(pair, axis=1) for pair in zip(numbers["inflows"], numbers["prices"], strict=True)]
    later, probabilities = range(1, nodes.shape[1]), 1.0
    for t in later:
        odds = numbers["odds"][t].reshape(-1, shape.branching[t - 1])
        probabilities = probabilities * (odds / odds.sum(axis=1, keepdims=True)).ravel()[nodes[:, t]]
    data = trees.TreeData(
        scenarios=xp.stack([seen[t][nodes[:, t]] for t in later], axis=1),
        probabilities=probabilities,
        tree=ScenarioTree.from_branching(shape.branching),
    )
    measure = MEASURES[shape.measure](numbers["level"], len(nodes))
    measure = risk.Nested(measure) if shape.nested else measure
    return StagedCase(stage, variables, numbers["stock"], data, seen[0][0], risk=measure)


def outputs_of(shape, found, by_stage):
    """As `OUTPUTS` names them. The duals are summed over each node."""
    nodes, xp = shape.nodes, jnp if isinstance(found.value, jax.core.Tracer) else np

    def at(parts, name, t):
        return parts[name][:, t] if by_stage else parts[f"{name}{t}"]

    decisions, duals = [], []
    for t, labels in enumerate(nodes.T):
        members = labels == np.arange(labels.max() + 1)[:, None]
        parts = [at(found.x, name, t).reshape(-1, size) for name, size in (("stock", 1), ("bought", 2))]
        decisions.append(xp.concatenate(parts, axis=1)[members.argmax(axis=1)].ravel())
        duals.append(members @ at(found.duals, "balance", t))
    return xp.reshape(found.value, 1), decisions[0], xp.concatenate(decisions[1:]), xp.concatenate(duals)


def solved(shape, numbers, solver, tol):
    model = staged(shape, numbers)
    return jaxph.solve(model.problem() if shape.multistage else model.case().problem(), solver, tol=tol)


def differences(shape, numbers, direction):
    """For each output: its slopes, their error, and which entries are unique and have a derivative."""

    def plain(step, direction=direction):
        moved = jax.tree.map(lambda leaf, way: leaf + step * way, numbers, direction)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxph.SolveWarning)
            solution = jax.device_get(solved(shape, moved, InteriorPoint(), 1e-9))
        parts = outputs_of(shape, solution, shape.multistage)
        return [part if solution.converged else np.nan * part for part in parts], solution.risk_weights

    (below, _), (here, weights), (above, _) = map(plain, (-STEP, 0, STEP))
    try:
        other = outputs_of(shape, staged(shape, numbers).case().reference(), False)
    except AssertionError:  # Clarabel has not converged, so nothing is confirmed
        other = [np.nan] * len(OUTPUTS)
    # What is not unique jumps when the ties are broken, or lies in a node that has no weight.
    jolted = plain(1e-5, draw(shape, 1)[1])[0]
    later = np.concatenate([np.bincount(labels, weights) for labels in shape.nodes.T[1:]])
    found = []
    for k, matters in enumerate([True, True, np.repeat(later > 1e-7, 3), True]):
        slopes, error = (above[k] - below[k]) / (2 * STEP), abs(above[k] - 2 * here[k] + below[k]) / STEP
        unique = (
            matters
            & (abs(other[k] - here[k]) < 1e-4)
            & (abs(jolted[k] - here[k]) < 3e-4 * (1 + abs(here[k])))
        )
        found.append((slopes, error, unique & (error < 3e-3 * (1 + abs(slopes)))))
    return found


@functools.cache
def compiled(shape):
    """A function that gives each output's weighted slope along a direction, forward and in reverse."""
    solver, tol = (HEDGING, 1e-8) if shape.hedging else (InteriorPoint(), 1e-6)

    def outputs(numbers):
        solution = solved(shape, numbers, solver, None if shape.float32 else tol)
        return jnp.concatenate(outputs_of(shape, solution, shape.multistage)), solution.converged

    def slopes(numbers, direction, weights):
        along = lambda step: outputs(jax.tree.map(lambda a, b: a + step * b, numbers, direction))  # noqa: E731
        _, push, converged = jax.linearize(along, 0.0, has_aux=True)
        forward = jnp.where(weights != 0, weights * push(1.0), 0).sum(axis=1)
        return jnp.stack([forward, jax.vmap(jax.linear_transpose(push, 0.0))(weights)[0]]), converged

    return jax.jit(jax.vmap(slopes) if shape.batched else slopes)


def trial(shape, seeds):
    """The counts, and a line on each derivative that is wrong or NaN."""
    given, expected = [], []
    for seed in seeds:
        numbers, direction = draw(shape, seed)
        parts = differences(shape, numbers, direction)
        slopes, errors, known = map(np.concatenate, zip(*parts, strict=True))
        owner = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        weights = (owner == np.arange(len(parts))[:, None]) * known * np.cos(np.arange(len(known)))
        slopes, errors = np.where(known, slopes, 0), np.where(known, errors, 0)
        allowed = (3e-3 if shape.float32 else 1e-4) * (1 + abs(weights) @ abs(slopes)) + abs(weights) @ errors
        given.append((numbers, direction, weights))
        expected.append((weights @ slopes, allowed, weights.any(axis=1)))
    with jax.enable_x64(not shape.float32):
        if shape.batched:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *given)
            results = list(zip(*jax.device_get(compiled(shape)(*stacked)), strict=True))
        else:
            results = [jax.device_get(compiled(shape)(*own)) for own in given]
    counts, lines = collections.Counter(), []
    for seed, (found, converged), (slopes, allowed, exists) in zip(seeds, results, expected, strict=True):
        for (mode, k), slope in np.ndenumerate(found):
            if not exists[k]:
                kind = "not differentiable"
            elif np.isnan(slope):
                kind = "NaN" if converged else "unsolved"
            else:
                kind = "right" if abs(slope - slopes[k]) <= allowed[k] else "wrong"
            counts[kind] += 1
            if kind in ("wrong", "NaN"):
                way = ("forward", "reverse")[mode]
                lines.append(f"{kind}: seed {seed}, {OUTPUTS[k]}, {way}: {slope:.6g} for {slopes[k]:.6g}")
    return counts, lines


if __name__ == "__main__":
    import conftest  # noqa: F401

    first, last, count = map(int, sys.argv[1:4])
    total = collections.Counter()
    for number in range(first, last):
        shape = Shape.numbered(number, sys.argv[4:] == ["hedging"])
        counts, lines = trial(shape, range(1000 * number, 1000 * number + count))
        print(number, tuple(shape), dict(counts), *lines, sep="\n  " if lines else " ", flush=True)
        total += counts
    print({kind: total[kind] for kind in ("right", "NaN", "unsolved", "not differentiable", "wrong")})
