"""Small random problems with integers, against HiGHS on an extensive form that cvxpy states.

`python tests/random_integers.py 64 0 300` tries 300 seeds in float64, and prints those that go wrong.
"""

import collections
import sys
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxph
from jaxph import Problem, RiskConstraint, Status, Variable, eq, leq, risk, sets


def cvar(costs, p, alpha):
    level = cp.Variable()
    return level + p @ cp.pos(costs - level) / (1 - alpha)


MEASURES = [
    (risk.Expectation(), lambda c, p: p @ c),
    (risk.CVaR(0.7), lambda c, p: cvar(c, p, 0.7)),
    (0.5 * risk.Expectation() + risk.CVaR(0.5), lambda c, p: 0.5 * p @ c + cvar(c, p, 0.5)),
    (risk.WorstCase(), lambda c, p: cp.max(c[p > 0])),
    (risk.MeanSemideviation(0.5), lambda c, p: p @ c + 0.5 * p @ cp.pos(c - p @ c)),
]


class Case:
    """Two or three stages. Each stage's variables are binary, integer, continuous or mixed."""

    def __init__(self, seed):
        g = np.random.default_rng(seed)
        branching = [[g.integers(1, 9)], [g.integers(2, 9)], [g.integers(2, 30)], [2, 3]][g.integers(4)]
        self.tree = jaxph.ScenarioTree.from_branching(branching)
        count, self.sizes = self.tree.num_scenarios, g.integers(1, 6, len(branching) + 1)
        self.integer, self.lower, self.upper = [], [], []
        kinds = [g.choice(["binary", "integer", "mixed"]), *g.choice(["binary", "mixed", *["real"] * 2], 2)]
        for size, kind in zip(self.sizes, kinds, strict=False):
            self.integer.append(np.full(size, kind != "real") & ((kind != "mixed") | (g.random(size) < 0.5)))
            self.lower.append(
                np.zeros(size) if kind == "binary" else g.choice([0, 0, 0, -2.5, -np.inf], size)
            )
            self.upper.append(np.ones(size) if kind == "binary" else g.choice([3, 7.5, 20, np.inf], size))
        self.integer[0][0] = True
        total, rows = self.sizes.sum(), g.integers(1, 5)

        def draw(*shape, random=0.3):
            common = g.integers(-8, 9, shape) * (g.random(shape) < 0.7) / g.choice([1, 2, 4])
            return common + g.integers(-2, 3, (count, *shape)) / 2 * (g.random() < random) * (common != 0)

        inside = np.round(np.clip(g.uniform(0, 3, total), np.hstack(self.lower), np.hstack(self.upper)))
        self.data = {"c": draw(total), "A": draw(rows, total), "e": draw(total, random=0), "k": draw(total)}
        self.data["b"] = self.data["A"] @ inside + g.integers(-2, 12, (count, rows)) / 2
        self.data["f"] = self.data["e"] @ inside + g.choice([0, 0, 0.25]) * g.integers(0, 3, count)
        self.p = g.integers(1, 4, count) * (g.random(count) < 0.9) + np.eye(count)[0]
        self.p /= self.p.sum()
        self.measure, self.stated = MEASURES[g.integers(len(MEASURES))]
        self.has_equality, self.has_limit, self.maximize = (
            bool(own) for own in g.random(3) < [0.25, 0.15, 0.3]
        )
        self.kink, self.penalty = g.choice([0, 1.5]), g.choice([0, 0, 20])  # the latter makes the rows soft
        self.unit = g.choice([1, 1, 1, 2.0**-20, 2.0**24])  # of the costs, which only jaxph sees
        self.cap = float(np.max(self.data["k"] @ inside))

    def problem(self):
        def flat(x):
            return jnp.concatenate([x[str(t)] for t in range(len(self.sizes))])

        def cost(x, xi):
            z = flat(x)
            total = xi["c"] @ z + self.kink * (abs(xi["k"] @ z - 1) + abs(z[0] - 1.25))
            total += self.penalty * jnp.maximum(xi["A"] @ z - xi["b"], 0).sum()
            return (-1 if self.maximize else 1) * self.unit * total

        def constraints(x, xi):
            rows = {} if self.penalty else {"rows": leq(xi["A"] @ flat(x), xi["b"])}
            return rows | ({"equal": eq(xi["e"] @ flat(x), xi["f"])} if self.has_equality else {})

        limit = RiskConstraint(risk.CVaR(0.5), lambda x, xi: xi["k"] @ flat(x), self.cap)
        return Problem(
            cost=cost,
            constraints=constraints,
            variables={
                str(t): Variable(
                    int(size), stage=t, domain=sets.Box(self.lower[t], self.upper[t]), integer=self.integer[t]
                )
                for t, size in enumerate(self.sizes)
            },
            scenarios=self.data,
            probabilities=self.p,
            tree=self.tree,
            risk=self.measure,
            risk_constraints={"limit": limit} if self.has_limit else {},
            maximize=self.maximize,
        )

    def reference(self):
        """The status, and the least risk in the data's own unit."""
        rows, parts, whole, data = [], [], [], self.data
        for t, nodes in enumerate(self.tree.nodes.T):
            x = cp.Variable((nodes.max() + 1, self.sizes[t]))
            for k, (low, high) in enumerate(zip(self.lower[t], self.upper[t], strict=True)):
                rows += [x[:, k] >= low] * bool(low > -np.inf) + [x[:, k] <= high] * bool(high < np.inf)
                whole += [x[:, k] == cp.Variable(x.shape[0], integer=True)] * bool(self.integer[t][k])
            parts.append(x[nodes])
        z = cp.hstack(parts)
        c, e, k = (cp.sum(cp.multiply(data[name], z), axis=1) for name in "cek")
        excess = cp.vstack([A @ z[s] for s, A in enumerate(data["A"])]) - data["b"]
        costs = (
            c
            + self.kink * (cp.abs(k - 1) + cp.abs(z[:, 0] - 1.25))
            + self.penalty * cp.sum(cp.pos(excess), axis=1)
        )
        rows += [excess <= 0] * (not self.penalty) + [e == data["f"]] * self.has_equality
        rows += [cvar(k, self.p, 0.5) <= self.cap] * self.has_limit
        by_scenario = cp.Variable(len(self.p))
        rows.append(costs <= by_scenario)
        goal = self.stated(by_scenario, self.p)

        def solved(goal, rows):
            with warnings.catch_warnings(action="ignore"):
                stated = cp.Problem(cp.Minimize(goal), rows)
                stated.solve("HIGHS", mip_rel_gap=0, mip_feasibility_tolerance=1e-8, time_limit=3)
            return stated

        # HiGHS may not tell an infeasible integer program from an unbounded one, so that takes two solves.
        if (found := solved(0, rows + whole)).status != "optimal":
            return (None if found.status == "user_limit" else Status.INFEASIBLE), None
        if solved(goal, rows).status != "optimal":
            return Status.UNBOUNDED, None
        found = solved(goal, rows + whole)
        return (Status.OPTIMAL if found.status == "optimal" else None), found.value


def verdict(seed):
    """The status, "unsolved", "unknown" if HiGHS has no answer, or what is wrong."""
    case, tol = Case(seed), 1e-6 if jax.config.jax_enable_x64 else 1e-4
    status, optimum = case.reference()
    if status is None:
        return "unknown"
    with warnings.catch_warnings(action="ignore", category=jaxph.SolveWarning):
        found = jaxph.solve(case.problem(), time_limit=6)
    if found.status not in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        return f"unsolved: {found.status}, cause {found._cause}, and not {status}"
    if found.status != status:
        return f"wrong: {found.status}, and not {status}"
    if status == Status.OPTIMAL:
        factor = (-1 if case.maximize else 1) / case.unit
        value, bound = factor * float(found.value), factor * float(found.bound)
        allowed = 10 * tol * max(abs(optimum), case.p @ abs(factor * found.costs)) + 1e-6
        integers = [np.asarray(found.x[str(t)])[..., mask].ravel() for t, mask in enumerate(case.integer)]
        if (
            abs(value - optimum) > allowed
            or not bound <= min(value, optimum + 1e-6)
            or (np.hstack(integers) % 1).any()
        ):
            return f"wrong: {value} with the bound {bound}, and not {optimum}"
    return status.name


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", sys.argv[1] == "64")
    counts = collections.Counter()
    for seed in range(int(sys.argv[2]), int(sys.argv[3])):
        counts[(found := verdict(seed)).split(":")[0]] += 1
        if ":" in found:
            print(seed, found, flush=True)
    print(dict(counts))
