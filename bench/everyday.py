"""Ordinary models with made-up figures, each as a user would type it for jaxph and for cvxpy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxph
from jaxph import Problem, Variable, eq, geq, leq, risk, sets

POSITIVE, WEIGHTS = sets.NonNegative(), Variable(20, domain=sets.Simplex())


class Twins(NamedTuple):
    problem: Problem
    reference: Callable[[], cp.Problem]


def _tail(losses: Any, alpha: float) -> Any:
    level = cp.Variable()
    return level + cp.sum(cp.pos(losses - level)) / (losses.size * (1 - alpha))


def _blend(losses: Any, alpha: float) -> Any:
    return (cp.sum(losses) / losses.size + _tail(losses, alpha)) / 2


def _mix(alpha: float) -> risk.Measure:
    return 0.5 * risk.Expectation() + 0.5 * risk.CVaR(alpha)


def _least(objective: Any, *rows: Any) -> cp.Problem:
    return cp.Problem(cp.Minimize(objective), list(rows))


def _features(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Twelve correlated columns, each with its own unit and far from centred, and a signal in them."""
    latent = rng.normal(size=(size, 3)) @ rng.normal(size=(3, 12)) + 0.05 * rng.normal(size=(size, 12))
    return (latent + rng.uniform(0, 30, 12)) * 10.0 ** rng.uniform(-2, 3, 12), latent @ rng.normal(size=12)


def _returns(size: int, rng: np.random.Generator) -> np.ndarray:
    market, own = rng.standard_t(5, (size, 1)), rng.standard_t(5, (size, 20))
    return 0.008 * market + own * rng.uniform(0.005, 0.02, 20) + rng.uniform(0, 1e-3, 20)


def tail_regression(size: int, rng: np.random.Generator) -> Twins:
    a, signal = _features(size, rng)
    b, x = signal + 0.1 * rng.standard_t(3, size), cp.Variable(13)
    problem = Problem(
        cost=lambda x, s: jnp.abs(s[0] @ x[1:] + x[0] - s[1]),
        variables=Variable(13),
        scenarios=(a, b),
        risk=risk.CVaR(0.9),
    )
    return Twins(problem, lambda: _least(_tail(cp.abs(a @ x[1:] + x[0] - b), 0.9)))


def tail_classifier(size: int, rng: np.random.Generator) -> Twins:
    """Clarabel needs standardised columns."""
    a, signal = _features(size, rng)
    labels, x, unit = (
        np.sign(signal + 0.3 * rng.logistic(size=size)),
        cp.Variable(13),
        (a - a.mean(0)) / a.std(0),
    )
    problem = Problem(
        cost=lambda x, s: jax.nn.softplus(-s[1] * (s[0] @ x[1:] + x[0])),
        variables=Variable(13),
        scenarios=(a, labels),
        risk=_mix(0.8),
    )
    return Twins(problem, lambda: _least(_blend(cp.logistic(-cp.multiply(labels, unit @ x[1:] + x[0])), 0.8)))


def option_hedge(size: int, rng: np.random.Generator) -> Twins:
    """Calls at close strikes, whose payoffs are nearly collinear."""
    spot, x = 100 * np.exp(rng.normal(-0.02, 0.2, size)), cp.Variable(22)
    payoffs = np.c_[spot, np.maximum(spot[:, None] - np.linspace(80, 120, 21), 0)]
    gains, claim = payoffs - payoffs.mean(0), 10 * np.sin(spot / 9) + np.abs(spot - 101.3)
    problem = Problem(
        cost=lambda x, s: s[1] - s[0] @ x + 0.01 * jnp.abs(x).sum(),
        variables=Variable(22),
        scenarios=(gains, claim),
        risk=risk.CVaR(0.95),
    )
    return Twins(problem, lambda: _least(_tail(claim - gains @ x, 0.95) + 0.01 * cp.norm1(x)))


def yield_curve(size: int, rng: np.random.Generator) -> Twins:
    """Powers of the maturity up to the eighth. Clarabel needs them made orthogonal."""
    years = rng.uniform(0, 30, size)
    basis = years[:, None] ** np.arange(9)
    rates = 3 - 2 * np.exp(-years / 2) + np.sin(years / 4) + 0.05 * rng.normal(size=size)
    problem = Problem(
        cost=lambda x, s: (s[0] @ x - s[1]) ** 2,
        variables=Variable(9),
        scenarios=(basis, rates),
        risk=_mix(0.9),
    )
    return Twins(
        problem, lambda: _least(_blend(cp.square(np.linalg.qr(basis)[0] @ cp.Variable(9) - rates), 0.9))
    )


def steering(size: int, rng: np.random.Generator) -> Twins:
    """Open-loop control of a double integrator, with a price on overshooting."""
    noise, u = rng.normal(0, 0.02, (size, 30)), cp.Variable(30, bounds=[-1, 1])

    def move(state: Any, push: Any) -> Any:
        state = jnp.array([state[0] + state[1], state[1] + push])
        return state, (state[0] - 10) ** 2 + 50 * jnp.maximum(state[0] - 11, 0)

    def reference() -> cp.Problem:
        twice = np.maximum(np.arange(30)[:, None] - np.arange(30), 0.0)
        places = cp.reshape(twice @ u, (1, 30), order="C") + noise @ twice.T
        return _least(
            _blend(cp.sum(cp.square(places - 10) + 50 * cp.pos(places - 11), 1), 0.9)
            + 0.1 * cp.sum_squares(u)
        )

    problem = Problem(
        cost=lambda u, w: jax.lax.scan(move, jnp.zeros(2), u + w)[1].sum() + 0.1 * u @ u,
        variables=Variable(30, domain=sets.Box(-1, 1)),
        scenarios=noise,
        risk=_mix(0.9),
    )
    return Twins(problem, reference)


def drawdown(size: int, rng: np.random.Generator, as_rows: bool = False) -> Twins:
    """Each day is a scenario, and costs the fall from the peak so far."""
    growth = np.vstack([np.zeros(20), _returns(size, rng).cumsum(0)])
    w, peak = cp.Variable(20, nonneg=True), cp.Variable(size + 1)
    problem = Problem(
        cost=lambda w, t: (jax.lax.cummax(growth @ w) - growth @ w)[t],
        variables=WEIGHTS,
        scenarios=np.arange(1, size + 1),
        risk=risk.CVaR(0.95),
    )
    if as_rows:
        problem = problem.replace(
            cost=lambda x, t: x["peak"][t] - jnp.asarray(growth)[t] @ x["w"],
            constraints=lambda x, t: {
                "above": geq(x["peak"], growth @ x["w"]),
                "rising": geq(jnp.diff(x["peak"]), 0),
            },
            variables={"w": WEIGHTS, "peak": Variable(size + 1)},
        )
    rows = (cp.sum(w) == 1, peak >= growth @ w, cp.diff(peak) >= 0)
    return Twins(problem, lambda: _least(_tail((peak - growth @ w)[1:], 0.95), *rows))


def drawdown_rows(size: int, rng: np.random.Generator) -> Twins:
    return drawdown(size, rng, as_rows=True)


def concentration(size: int, rng: np.random.Generator) -> Twins:
    returns, w = _returns(size, rng), cp.Variable(20, nonneg=True)
    problem = Problem(
        cost=lambda w, day: -day @ w,
        constraints=lambda w, day: {"five largest": leq(jax.lax.top_k(w, 5)[0].sum(), 0.3)},
        variables=WEIGHTS,
        scenarios=returns,
        risk=risk.CVaR(0.95),
    )
    return Twins(
        problem, lambda: _least(_tail(-returns @ w, 0.95), cp.sum(w) == 1, cp.sum_largest(w, 5) <= 0.3)
    )


def power_system(size: int, rng: np.random.Generator) -> Twins:
    """Wind, solar, gas and a battery for a week of weather, in euros and megawatts."""
    hours, names = np.arange(168), ("gas", "shed", "charge", "draw", "level")
    weather = np.cumsum(rng.normal(size=(size, 168)), 1) * 0.25
    wind = 1 / (1 + np.exp(weather.mean(1, keepdims=True) - weather - rng.normal(-0.7, 0.7, (size, 1))))
    sun = np.maximum(np.sin((hours % 24 - 6) / 12 * np.pi), 0) * rng.uniform(0.2, 0.8, (size, 1))
    load = 5e4 * (1 + 0.2 * np.sin((hours - 9) / 12 * np.pi) + 0.03 * rng.normal(size=(size, 168)))
    prices, weeks = np.array([1.1e5, 4.5e4, 5e4, 1.2e4]), 8760 / 168

    def rows(x: Any, wind: Any, sun: Any, load: Any) -> dict[str, tuple[Any, Any]]:
        built = x["built"]
        return {
            "load": (load + x["charge"], built[0] * wind + built[1] * sun + x["gas"] + x["draw"] + x["shed"]),
            "gas": (x["gas"], built[2]),
            "full": (x["level"], built[3]),
            "rate": (x["charge"] + x["draw"], built[3] / 4),
        }

    def reference() -> cp.Problem:
        x = {name: cp.Variable((size, 168), nonneg=True) for name in names} | {
            "built": cp.Variable(4, nonneg=True)
        }
        stored = x["level"] == x["level"][:, np.roll(hours, 1)] + 0.95 * x["charge"] - x["draw"] / 0.95
        running = _blend(cp.sum(150 * x["gas"] + 1e4 * x["shed"], 1), 0.9)
        return _least(
            prices @ x["built"] + weeks * running,
            *(a <= b for a, b in rows(x, wind, sun, load).values()),
            stored,
        )

    problem = Problem(
        cost=lambda x, s: prices @ x["built"] + weeks * jnp.sum(150 * x["gas"] + 1e4 * x["shed"]),
        constraints=lambda x, s: (
            {name: leq(*sides) for name, sides in rows(x, *s).items()}
            | {"store": eq(x["level"], jnp.roll(x["level"], 1) + 0.95 * x["charge"] - x["draw"] / 0.95)}
        ),
        variables={"built": Variable(4, domain=POSITIVE)}
        | dict.fromkeys(names, Variable(168, stage=1, domain=POSITIVE)),
        scenarios=(wind, sun, load),
        risk=_mix(0.9),
    )
    return Twins(problem, reference)


def supply_chain(size: int, rng: np.random.Generator) -> Twins:
    """Eight plants and 25 towns, with a price of a million on unmet demand."""
    prices, freight = rng.uniform(5, 15, 8), rng.uniform(0.1, 9, (8, 25))
    demand = rng.lognormal(0, 0.4, (size, 25)) * 10.0 ** rng.uniform(0, 4, 25)

    def reference() -> cp.Problem:
        built, unmet = cp.Variable(8, nonneg=True), cp.Variable((size, 25), nonneg=True)
        sent = [cp.Variable((size, 25), nonneg=True) for _ in range(8)]
        costs = sum(own @ rates for own, rates in zip(sent, freight, strict=True)) + 1e6 * cp.sum(unmet, 1)
        capacities = (cp.sum(own, 1) <= built[k] for k, own in enumerate(sent))
        return _least(prices @ built + _blend(costs, 0.95), sum(sent) + unmet >= demand, *capacities)

    problem = Problem(
        cost=lambda x, d: prices @ x["built"] + jnp.sum(freight * x["sent"]) + 1e6 * x["unmet"].sum(),
        constraints=lambda x, d: {
            "capacity": leq(x["sent"].sum(1), x["built"]),
            "need": geq(x["sent"].sum(0) + x["unmet"], d),
        },
        variables={
            "built": Variable(8, domain=POSITIVE),
            "sent": Variable((8, 25), stage=1, domain=POSITIVE),
            "unmet": Variable(25, stage=1, domain=POSITIVE),
        },
        scenarios=demand,
        risk=_mix(0.95),
    )
    return Twins(problem, reference)


def pension(size: int, rng: np.random.Generator) -> Twins:
    """Eight assets over four stages of `size` branches, with trading costs and a price on a shortfall."""
    means, spreads = np.linspace(0.01, 0.07, 8), np.linspace(0.01, 0.2, 8)
    growth = [np.exp(rng.normal(means, spreads, (size ** (t + 1), 8))) for t in range(4)]

    def rows(x: Any, r: Any) -> dict[str, Any]:
        found = {"start": eq(x["0"].sum(), 1e6)}
        for t in range(1, 4):
            held, grown = x[str(t)], r[t - 1] * x[str(t - 1)]
            found[f"stage {t}"] = leq(held.sum() + 0.005 * jnp.abs(held - grown).sum(), grown.sum())
        return found

    def reference() -> cp.Problem:
        held = [cp.Variable((size**t, 8), nonneg=True) for t in range(4)]
        grown = [cp.multiply(growth[t], held[t][np.arange(size ** (t + 1)) // size]) for t in range(4)]
        wealth, pairs = cp.sum(grown[-1], 1), zip(held[1:], grown, strict=False)
        funded = (cp.sum(h, 1) + 0.005 * cp.sum(cp.abs(h - g), 1) <= cp.sum(g, 1) for h, g in pairs)
        return _least(_blend(4 * cp.pos(1.2e6 - wealth) - wealth, 0.9), cp.sum(held[0]) == 1e6, *funded)

    problem = Problem(
        cost=lambda x, r: 4 * jnp.maximum(1.2e6 - r[3] @ x["3"], 0) - r[3] @ x["3"],
        constraints=rows,
        variables={str(t): Variable(8, stage=t, domain=POSITIVE) for t in range(4)},
        scenarios=np.stack([np.repeat(own, size ** (3 - t), 0) for t, own in enumerate(growth)], 1),
        tree=jaxph.ScenarioTree.from_branching([size] * 4),
        risk=_mix(0.9),
    )
    return Twins(problem, reference)


def deep_inventory(size: int, rng: np.random.Generator) -> Twins:
    """A binary tree of `size` stages, under nested risk."""
    demands = [rng.uniform(80, 120) + np.array([-30.0, 30]) for _ in range(size)]

    def cost(x: Any, demand: Any) -> Any:
        orders = jnp.stack([x[f"{t:02}"] for t in range(size)])
        stock = jnp.cumsum(orders - demand)
        return jnp.sum(orders + 0.2 * jnp.maximum(stock, 0) + 3 * jnp.maximum(-stock, 0))

    def reference() -> cp.Problem:
        orders = [cp.Variable(2**t, bounds=[0, 115]) for t in range(size)]
        stocks, rows, value = [np.zeros(1), *(cp.Variable(2 ** (t + 1)) for t in range(size))], [], 0
        for t in reversed(range(size)):
            ahead, value = value + 0.2 * cp.pos(stocks[t + 1]) + 3 * cp.pos(-stocks[t + 1]), cp.Variable(2**t)
            rows.append(
                stocks[t + 1]
                == (stocks[t] + orders[t])[np.arange(2 ** (t + 1)) // 2] - np.tile(demands[t], 2**t)
            )
            rows.append(
                value
                >= orders[t] + 0.35 * (ahead[::2] + ahead[1::2]) + 0.3 * cp.maximum(ahead[::2], ahead[1::2])
            )
        return _least(value[0], *rows)

    problem = Problem(
        cost=cost,
        variables={f"{t:02}": Variable(stage=t, domain=sets.Box(0, 115)) for t in range(size)},
        risk=risk.Nested(0.7 * risk.Expectation() + 0.3 * risk.CVaR(0.5)),
        **jaxph.trees.from_outcomes(demands)._asdict(),
    )
    return Twins(problem, reference)


def wind_bidding(size: int, rng: np.random.Generator, periods: int = 24, by_hand: bool = False) -> Twins:
    """Bid a wind farm and its battery a day ahead. A surplus sells low, and a shortfall is bought dear.

    `by_hand` states it sparsely: the battery has a variable and a row for each period, and the imbalance
    has two non-negative parts.
    """
    step, shape = 24 / periods, (size, periods)

    def weather(memory: float) -> np.ndarray:
        noise, keep = rng.normal(size=shape), memory**step
        for t in range(1, periods):
            noise[:, t] = keep * noise[:, t - 1] + np.sqrt(1 - keep**2) * noise[:, t]
        return noise

    gust, clock = weather(0.9), np.arange(periods) * step
    wind = 120 / (1 + np.exp(0.3 - 1.2 * gust))
    price = 70 + 30 * np.sin((clock - 12) * np.pi / 12) + 18 * weather(0.85) - 15 * gust
    buy = price + 5 + 25 * abs(weather(0.5)) + 400 * (rng.random(shape) < 0.01)
    sell = price - 5 - 15 * abs(weather(0.5))

    def imbalance(x: Any) -> Any:
        return x["bid"] + x["charge"] - x["draw"] - x["wind"]

    def stored(x: Any) -> Any:
        return step * (0.95 * x["charge"] - x["draw"] / 0.95)

    def cost(x: Any, s: Any) -> Any:
        if by_hand:
            settled = s["buy"] * x["short"] - s["sell"] * x["surplus"]
        else:
            settled = jnp.maximum(s["buy"] * imbalance(x), s["sell"] * imbalance(x))
        return step * jnp.sum(settled + 4 * x["draw"] - s["price"] * x["bid"])

    def rows(x: Any, s: Any) -> dict[str, Any]:
        if by_hand:
            return {
                "store": eq(jnp.diff(x["level"], prepend=40.0), stored(x)),
                "settle": eq(x["short"] - x["surplus"], imbalance(x)),
            }
        level = 40 + jnp.cumsum(stored(x))
        return {"empty": geq(level, 0), "full": leq(level, 100), "end": geq(level[-1], 40)}

    def reference() -> cp.Problem:
        x = {name: cp.Variable(shape, bounds=[0, 25]) for name in ("charge", "draw")}
        x["bid"] = cp.Variable((1, periods), bounds=[-25, 145])
        x["wind"] = cp.Variable(shape, bounds=[0 * wind, wind])
        short, level = imbalance(x), 40 + cp.cumsum(stored(x), 1)
        settled = cp.maximum(cp.multiply(buy, short), cp.multiply(sell, short))
        costs = step * cp.sum(settled + 4 * x["draw"] - cp.multiply(price, x["bid"]), 1)
        return _least(_blend(costs, 0.95), level >= 0, level <= 100, level[:, -1] >= 40)

    domains = dict.fromkeys(("charge", "draw"), sets.Box(0, 25)) | {"wind": lambda s: sets.Box(0, s["wind"])}
    if by_hand:
        floor = np.append(np.zeros(periods - 1), 40)
        domains |= {"level": sets.Box(floor, 100), "short": POSITIVE, "surplus": POSITIVE}
    problem = Problem(
        cost=cost,
        constraints=rows,
        variables={"bid": Variable(periods, domain=sets.Box(-25, 145))}
        | {name: Variable(periods, stage=1, domain=domain) for name, domain in domains.items()},
        scenarios={"wind": wind, "price": price, "buy": buy, "sell": sell},
        risk=_mix(0.95),
    )
    return Twins(problem, reference)


#: Each model's size, and one with about ten times the scenarios.
SIZES = {
    tail_regression: (2000, 20_000),
    tail_classifier: (2000, 20_000),
    option_hedge: (5000, 50_000),
    yield_curve: (500, 5000),
    steering: (50, 500),
    drawdown: (500, 5000),
    drawdown_rows: (500, 5000),
    concentration: (500, 5000),
    power_system: (20, 200),
    supply_chain: (200, 2000),
    pension: (5, 9),
    deep_inventory: (12, 15),
    wind_bidding: (200, 2000),
}
CURVED = (tail_classifier, yield_curve, steering)


def problem_of(model: Callable[..., Twins], size: int, seed: int = 0, *options: Any) -> Problem:
    return model(size, np.random.default_rng(seed), *options).problem


def reference_of(model: Callable[..., Twins], size: int, seed: int = 0, *options: Any) -> cp.Problem:
    return model(size, np.random.default_rng(seed), *options).reference()
