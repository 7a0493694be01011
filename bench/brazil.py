"""The Brazilian hydro-thermal system (Shapiro, Tekaya, da Costa and Soares, 2013), from MSPPy's files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

DISCOUNT, SPILL_PRICE = 0.9906, 0.001
JANUARY = np.array([39717.564, 6632.5141, 15897.183, 2525.2938])
#: The children of a node in each month but the last.
TREES = {
    "3 months": (82, 82),
    "12 months": (2,) * 11,
    "60 months": tuple(3 if t % 6 == 5 and t < 30 else 1 for t in range(59)),
}
ALPHA = 0.5  # of the CVaR that is mixed evenly with the mean


def folder() -> Path | None:
    """The option `--brazil`, which reaches each measurement's process through the environment."""
    return Path(os.environ["JAXPH_BRAZIL"]) if os.environ.get("JAXPH_BRAZIL") else None


def _table(name: str, delimiter: str = ",") -> np.ndarray:
    return np.genfromtxt(folder() / f"{name}.csv", delimiter=delimiter, encoding="utf-8-sig")[1:, 1:]


class System(NamedTuple):
    """A month's decisions are one vector: stored, spilled, hydro, deficit, thermal and exchanged energy."""

    prices: np.ndarray
    lower: np.ndarray
    upper: np.ndarray  # by month
    water: np.ndarray  # the rows that use water, and those that meet demand
    supply: np.ndarray
    demand: np.ndarray  # by month, with the hub
    stored: np.ndarray
    inflows: np.ndarray  # by month, year and region


def system() -> System:
    hydro, tiers, demand = _table("hydro"), _table("deficit"), _table("demand")
    plants = [_table(f"thermal_{i}") for i in range(4)]
    thermal, regions, areas = np.concatenate(plants), np.eye(5)[:, :4], np.eye(5)
    prices = [np.repeat([0, SPILL_PRICE, 0], 4), np.tile(tiers[:, 0], 4), thermal[:, 2]]
    upper = [
        np.concatenate([hydro[:4, 0], np.full(4, np.inf), hydro[-4:, 0], np.kron(own, tiers[:, 1])])
        for own in demand
    ]
    supply = [0 * regions, 0 * regions, regions, regions.repeat(4, 1), regions.repeat([*map(len, plants)], 1)]
    inflows = np.stack([_table(f"hist_{i}", ";") for i in range(4)], axis=-1)
    return System(
        prices=np.concatenate([*prices, _table("exchange_cost").ravel()]),
        lower=np.concatenate([np.zeros(28), thermal[:, 0], np.zeros(25)]),
        upper=np.array([[*own, *thermal[:, 1], *_table("exchange").ravel()] for own in upper]),
        water=np.hstack([*[np.eye(4)] * 3, np.zeros((4, 16 + len(thermal) + 25))]),
        supply=np.hstack([*supply, np.tile(areas, 5) - areas.repeat(5, 1)]),
        demand=np.pad(demand, ((0, 0), (0, 1))),
        stored=hydro[:4, 1],
        inflows=inflows[np.isfinite(inflows).all(axis=(1, 2))].swapaxes(0, 1),
    )


def count_nodes(branching: tuple[int, ...]) -> int:
    return int(np.cumprod([1, *branching]).sum())


def outcomes(branching: tuple[int, ...]) -> list[np.ndarray]:
    """Each later month's inflows, in years drawn without replacement."""
    rng, inflows = np.random.default_rng(0), system().inflows
    return [rng.permutation(inflows[t % 12])[:count] for t, count in enumerate(branching, 1)]


def _measure(risk: str) -> Any:
    from jaxph.risk import CVaR, Expectation, Nested

    mix = 0.5 * Expectation() + 0.5 * CVaR(ALPHA)
    return {"mean": Expectation(), "mix": mix, "nested": Nested(mix)}[risk]


def staged(branching: tuple[int, ...], risk: str = "mean") -> Any:
    import jax.numpy as jnp

    import jaxph

    data = system()

    def stage(x: Any, stored: Any, inflow: Any, t: Any) -> Any:
        rows = {
            "water": jaxph.eq(data.water @ x, stored + inflow),
            "demand": jaxph.eq(data.supply @ x, jnp.asarray(data.demand)[t % 12]),
        }
        return jaxph.Stage(DISCOUNT**t * (data.prices @ x), x[:4], rows)

    def bounds(inflow: Any, t: Any) -> Any:
        return jaxph.sets.Box(data.lower, jnp.asarray(data.upper)[t % 12])

    return jaxph.multistage(
        stage,
        variables=jaxph.Variable(len(data.prices), domain=bounds),
        initial_state=data.stored,
        first_outcome=JANUARY,
        risk=_measure(risk),
        **jaxph.trees.from_outcomes(outcomes(branching))._asdict(),
    )


def plain(branching: tuple[int, ...], risk: str = "mean") -> Any:
    """The same with `Problem`, and a variable for each month."""
    import jaxph

    data, months = system(), range(len(branching) + 1)

    def constraints(x: Any, inflows: Any) -> Any:
        rows = {}
        for t in months:
            water = x[f"x{t - 1}"][:4] + inflows[t - 1] if t else data.stored + JANUARY
            rows[f"water{t}"] = jaxph.eq(data.water @ x[f"x{t}"], water)
            rows[f"demand{t}"] = jaxph.eq(data.supply @ x[f"x{t}"], data.demand[t % 12])
        return rows

    boxes = [jaxph.sets.Box(data.lower, data.upper[t % 12]) for t in months]
    return jaxph.Problem(
        cost=lambda x, inflows: sum(DISCOUNT**t * (data.prices @ x[f"x{t}"]) for t in months),
        constraints=constraints,
        variables={f"x{t}": jaxph.Variable(len(data.prices), stage=t, domain=boxes[t]) for t in months},
        risk=_measure(risk),
        **jaxph.trees.from_outcomes(outcomes(branching))._asdict(),
    )


def linear_program(branching: tuple[int, ...], nested: bool) -> dict[str, Any]:
    """The node-wise LP, apart from jaxph: minimise `cost @ z` with `low <= matrix @ z <= high` and bounds.

    Under nested risk each node also has its value, a threshold for its children and its excess.
    """
    data, inflows = system(), [JANUARY[None], *outcomes(branching)]
    counts = np.cumprod([1, *branching])
    starts, month = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
    nodes, share = np.arange(len(month)), 1 / np.array([1, *branching])[month]
    rank = nodes - starts[month]
    parents = starts[month - 1] + rank // np.array([1, *branching])[month]
    up = sparse.csr_matrix((np.ones(len(nodes) - 1), (nodes[1:], parents[1:])), (len(nodes),) * 2)
    own, rows = sparse.eye(len(nodes)), np.vstack([data.water, data.supply])
    carried = np.eye(*rows.shape) * (np.arange(len(rows)) < 4)[:, None]
    matrix = sparse.kron(own, sparse.csr_matrix(rows)) - sparse.kron(up, sparse.csr_matrix(carried))
    water = np.array([inflows[t][k % len(inflows[t])] for t, k in zip(month, rank, strict=True)])
    water[0] += data.stored
    low = high = np.hstack([water, data.demand[month % 12]]).ravel()
    lower, upper = np.tile(data.lower, len(nodes)), data.upper[month % 12].ravel()
    cost = np.kron(DISCOUNT**month / counts[month], data.prices)
    if nested:
        mean, stage = (
            up.T @ sparse.diags(share),
            sparse.kron(sparse.diags(DISCOUNT**month), data.prices[None]),
        )
        inner = sparse.diags(1.0 * (month < len(branching)))
        blocks = [
            [matrix, None, None, None],
            [stage, 0.5 * mean - own, 0.5 * inner, 0.5 / (1 - ALPHA) * mean],
            [None, own.tocsr()[1:], -up[1:], -own.tocsr()[1:]],
        ]
        matrix, free = sparse.bmat(blocks), np.full(len(nodes), np.inf)
        low, high = (
            np.concatenate([low, -free, -free[1:]]),
            np.concatenate([high, np.zeros(2 * len(nodes) - 1)]),
        )
        lower, upper = (
            np.concatenate([lower, -free, -free, 0 * nodes]),
            np.concatenate([upper, free, free, free]),
        )
        cost = np.concatenate([0 * cost, nodes == 0, np.zeros(2 * len(nodes))])
    return {"cost": cost, "matrix": matrix.tocsc(), "low": low, "high": high, "lower": lower, "upper": upper}


def load_highs(branching: tuple[int, ...], nested: bool) -> Any:
    import highspy

    given, lp = linear_program(branching, nested), highspy.HighsLp()
    matrix = given["matrix"]
    matrix.eliminate_zeros()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = given["cost"], given["lower"], given["upper"]
    lp.row_lower_, lp.row_upper_ = given["low"], given["high"]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(lp)
    return highs
