"""A pension fund on a tree, in euros, with a limit on the risk of its shortfall at the end."""

import jax.numpy as jnp
import numpy as np

import jaxph
from jaxph import Problem, RiskConstraint, Variable, eq, geq, leq, sets

WEALTH, ASSETS = 1e9, 4


def pension_fund(branching, measure, limited, bound):
    """The sponsor's payments are minimised under `measure`. `limited` of the shortfall is at most `bound`."""
    rng, stages, count = np.random.default_rng(1), range(len(branching) + 1), int(np.prod(branching))

    def along_paths(mean, spread):
        draws = [rng.normal(mean, spread, (nodes, len(mean))) for nodes in np.cumprod(branching)]
        logarithms = [np.repeat(draw, count // len(draw), 0) for draw in draws]
        return np.exp(np.stack([0 * logarithms[0], *logarithms], 1))

    growth = along_paths(np.linspace(0.01, 0.06, ASSETS), np.linspace(0.005, 0.18, ASSETS))
    owed = WEALTH * np.cumprod(along_paths([0.03], [0.03])[..., 0], 1)

    def holdings(x, growth):
        held = [jnp.full(ASSETS, WEALTH / ASSETS)]
        for t in stages:
            held.append(growth[t] * held[-1] + x[f"bought{t}"] - x[f"sold{t}"])
        return held[1:]

    def rows(x, xi):
        found = {}
        for t, held in enumerate(holdings(x, xi[0])):
            spent = 1.002 * x[f"bought{t}"].sum() - 0.998 * x[f"sold{t}"].sum()
            found[f"cash{t}"] = eq(spent, x[f"paid{t}"] - 0.03 * xi[1][t])
            found |= {f"long{t}": geq(held, 0), f"equity{t}": leq(held[-1], 0.6 * held.sum())}
        return found

    def shortfall(x, xi):
        return 1.05 * xi[1][-1] - holdings(x, xi[0])[-1].sum()

    variables = {f"paid{t}": Variable(stage=t, domain=sets.Box(0, 0.02 * WEALTH)) for t in stages}
    for name in ("bought", "sold"):
        variables |= {f"{name}{t}": Variable(ASSETS, stage=t, domain=sets.NonNegative()) for t in stages}
    return Problem(
        cost=lambda x, xi: sum(x[f"paid{t}"] for t in stages) + 2 * jnp.maximum(shortfall(x, xi), 0),
        constraints=rows,
        variables=variables,
        scenarios=(growth, owed),
        tree=jaxph.ScenarioTree.from_branching(list(branching)),
        risk=measure,
        risk_constraints={"funding": RiskConstraint(limited, shortfall, bound)},
    )
