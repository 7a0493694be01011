"""Small seeded problems that many tests share."""

import numpy as np
from reference import Case

from jaxph import ScenarioTree, Variable, risk, sets

#: Nodes with 1, 3 and 4 children, shuffled and with arbitrary labels.
UNBALANCED = ScenarioTree(
    [[5, 9, 0], [5, -2, 1], [5, 4, 2], [5, 9, 3], [5, 4, 4], [5, 9, 5], [5, 4, 6], [5, 4, 7]]
)


def chances(count, seed=0):
    return np.random.default_rng(seed).dirichlet(np.full(count, 3.0))


def portfolio(count=30, assets=4, seed=0, **changes):
    rng = np.random.default_rng(seed)
    returns = 0.3 * rng.normal(size=(count, 1)) + rng.normal(0.2, 1, (count, assets)) * rng.uniform(
        0.5, 1.5, assets
    )
    variables = Variable(assets, domain=sets.Simplex())
    case = Case(lambda x, r, ops: -(r @ x), variables, returns, chances(count, seed), risk=risk.CVaR(0.8))
    return case.replace(**changes)


def inventory(tree=UNBALANCED, seed=0, **changes):
    """Linear, three stages: order two goods, reorder once a first demand is seen, then buy the rest."""
    rng = np.random.default_rng(seed)
    count = tree.num_scenarios
    first = rng.uniform(1, 4, (count, 2))[np.unique(tree.nodes[:, 1], return_inverse=True)[1]]
    data = {"first": first, "second": rng.uniform(1, 5, (count, 2)), "price": rng.uniform(3, 6, count)}

    def cost(x, xi, ops):
        return ops.sum(x["order"]) + np.array([1.5, 2.0]) @ x["reorder"] + xi["price"] * ops.sum(x["rush"])

    def constraints(x, xi, ops):
        return {
            "space": ops.leq(ops.sum(x["order"]), 7),
            "first": ops.geq(x["order"] + x["reorder"], xi["first"]),
            "second": ops.geq(0.9 * x["order"] + x["reorder"] + x["rush"], xi["first"] + xi["second"]),
        }

    variables = {
        "order": Variable(2, domain=sets.NonNegative()),
        "reorder": Variable(2, stage=1, domain=sets.Box(0, 4)),
        "rush": Variable(2, stage=2, domain=sets.NonNegative()),
    }
    return Case(cost, variables, data, chances(count, seed), tree, constraints).replace(**changes)


def tracking(tree=UNBALANCED, seed=0, **changes):
    """A strongly convex three-stage problem with sets only."""
    rng = np.random.default_rng(seed)

    def cost(x, xi, ops):
        path = ops.sum((x["a"] - xi[0]) ** 2) + ops.sum((x["a"] + x["b"] - xi[1]) ** 2)
        return path + ops.sum((x["b"] + x["c"] - xi[2]) ** 2) + 0.5 * ops.sum(x["c"] ** 2)

    variables = {
        "a": Variable(2, domain=sets.Box(-0.5, 0.4)),
        "b": Variable(2, stage=1, domain=sets.Ball(0.8)),
        "c": Variable(2, stage=2),
    }
    count = tree.num_scenarios
    return Case(cost, variables, rng.normal(0.5, 1, (count, 3, 2)), chances(count, seed), tree).replace(
        **changes
    )
