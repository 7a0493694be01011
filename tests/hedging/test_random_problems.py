"""Seeded random trees, sets, constraints and measures against cvxpy on the extensive form."""

import numpy as np
import pytest
from reference import Case, agree

from jaxph import ScenarioTree, Variable, risk, sets


def random_tree(rng, stages):
    paths = [[0]]
    for _ in range(stages - 1):
        paths = [[*path, 0] for path in paths for _ in range(rng.integers(1 + (len(paths) == 1), 4))]
        for label, path in zip(rng.permutation(len(paths)), paths, strict=True):
            path[-1] = 3 * label - 4
    return ScenarioTree(rng.permutation(paths))


def random_domain(rng, size):
    """A set that holds the point `1 / size`, with room around it."""
    normal = rng.normal(size=size)
    choices = [
        sets.NonNegative(),
        sets.Box(-rng.random(size), 1 + rng.random(size)),
        sets.Simplex(),
        sets.Budget(-0.2, 0.8, 1),
        sets.Ball(1.2, 0.1),
        sets.Halfspace(normal, normal.mean() + 0.2),
        lambda xi: sets.Box(-xi["room"], 0.5 + xi["room"]),
        lambda xi: sets.Ball(1 + xi["room"], 0.2 * xi["room"]),
    ]
    return choices[rng.integers(len(choices))]


def random_case(seed):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, rng.integers(2, 5))
    count, stages, size = tree.num_scenarios, tree.num_stages, 3
    variables = {f"x{t}": Variable(size, stage=t, domain=random_domain(rng, size)) for t in range(stages)}
    matrices = rng.normal(size=(stages, 2, size)) * (rng.random((stages, 2, size)) < 0.7)
    data = {
        "c": rng.normal(size=(count, stages, size)),
        "room": rng.random(count),
        "a": rng.normal(size=(count, size)),
    }
    shape, curved, unit = rng.integers(3), rng.random() < 0.4, 10.0 ** rng.integers(-3, 4)

    def cost(x, xi, ops):
        total = 2 + sum(xi["c"][t] @ x[f"x{t}"] for t in range(stages))
        for t in range(stages):
            total += [0, 0.3 * ops.sum(x[f"x{t}"] ** 2), 0.5 * ops.norm(x[f"x{t}"] - x["x0"] / 2, 1)][shape]
        return total

    def constraints(x, xi, ops):
        moved = [x[f"x{t}"] - 1 / size for t in range(stages)]
        rows = {
            "shared": ops.leq(unit * sum(m @ z for m, z in zip(matrices, moved, strict=True)), unit * 0.3),
            "random": ops.geq(xi["a"] @ moved[0] + ops.sum(moved[-1]), -0.1 - xi["room"]),
            "balance": ops.eq(moved[-1][0] + moved[-1][1], 0.5 * moved[-2][2]),
        }
        rows |= {f"above {t}": ops.leq(z, 3) for t, z in enumerate(moved)}
        rows |= {f"below {t}": ops.geq(z, -3) for t, z in enumerate(moved)}
        if curved:
            rows["curved"] = ops.leq(ops.sum((moved[0] + moved[1]) ** 2), 0.2 + xi["room"])
        return rows

    level = rng.uniform(0.3, 0.9)
    measures = [
        risk.Expectation(),
        risk.CVaR(level),
        risk.Expectation() + risk.CVaR(level),
        risk.Nested(risk.CVaR(level / 2)),
    ]
    case = Case(
        cost, variables, data, rng.dirichlet(np.ones(count)), tree, constraints, measures[rng.integers(4)]
    )
    return case, ["auto", "auto", 1, 2][rng.integers(4)]


@pytest.mark.parametrize(
    "seed", [seed if seed < 1 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(20)]
)
def test_agrees_with_the_extensive_form(seed):
    case, bundle_size = random_case(seed)
    solution = agree(case, bundle_size=bundle_size)
    assert np.all(solution.duals["random"] >= 0)
