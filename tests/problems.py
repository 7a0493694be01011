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


def farmer(money=1.0, **changes):
    """Birge and Louveaux's, in raw units."""

    def cost(x, crop, ops):
        sold = np.array([170.0, 150, 36, 10]) @ x["sell"]
        return money * (np.array([150.0, 230, 260]) @ x["acres"] + np.array([238.0, 210]) @ x["buy"] - sold)

    def constraints(x, yields, ops):
        crop = ops.times(yields, x["acres"])
        return {
            "land": ops.leq(ops.sum(x["acres"]), 500),
            "feed": ops.geq(crop[:2] + x["buy"] - x["sell"][:2], np.array([200.0, 240])),
            "beets": ops.leq(x["sell"][2] + x["sell"][3], crop[2]),
        }

    variables = {
        "acres": Variable(3, domain=sets.NonNegative()),
        "buy": Variable(2, stage=1, domain=sets.NonNegative()),
        "sell": Variable(4, stage=1, domain=sets.Box(0, [np.inf, np.inf, 6000, np.inf])),
    }
    yields = np.outer([0.8, 1.0, 1.2], [2.5, 3.0, 20.0])
    return Case(cost, variables, yields, np.full(3, 1 / 3), None, constraints).replace(**changes)


def newsvendor(count=5, seed=0, **changes):
    """Kinks, of which one lies on the set's boundary, and a box that depends on the scenario."""
    rng = np.random.default_rng(seed)
    data = {"demand": rng.uniform(40, 190, (count, 2)), "room": rng.uniform(120, 200, count)}

    def cost(x, xi, ops):
        sales = ops.sum(ops.clip(x, xi["demand"]))
        return 2.2 * ops.sum(x) - 5 * sales + 0.3 * ops.abs(x[0] - x[1] - 7) + 0.1 * ops.max(x)

    variables = Variable(2, domain=lambda xi: sets.Box(0, xi["room"]))
    return Case(cost, variables, data, chances(count, seed)).replace(**changes)


def curved(count=5, seed=0, **changes):
    """A pole, a curved row, an equality, and a ball that depends on the scenario."""
    rng = np.random.default_rng(seed)

    def cost(x, xi, ops):
        return -ops.sum(ops.times(1 + xi**2, ops.log(x["a"]))) + ops.sum(ops.exp(x["b"] - xi)) + xi @ x["c"]

    def constraints(x, xi, ops):
        return {
            "disc": ops.leq(ops.sum(x["a"] ** 2) + ops.sum(x["b"] ** 2), 3 + xi[0] ** 2),
            "tie": ops.eq(x["b"][0] + x["c"][1], 0.2 * xi[1]),
        }

    variables = {
        "a": Variable(2, domain=sets.NonNegative()),
        "b": Variable(2, stage=1),
        "c": Variable(2, domain=lambda xi: sets.Ball(1 + xi[0] ** 2)),
    }
    data = rng.normal(size=(count, 2))
    return Case(cost, variables, data, chances(count, seed), None, constraints).replace(**changes)
