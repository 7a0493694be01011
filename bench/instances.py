"""The benchmark's problems. Each is named by a function here and its arguments."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

#: From HiGHS on the extensive form, as run here or as SMPSFormat.jl reports it.
LARGE_OPTIMA = {
    "pltexpA5_6": -23.2140713,
    "pltexpA6_6": -28.134408,
    "fxm4_16": 18438.99508,
    "sgpf5y6": -6484.465358,
    "watc256": -1841.298623,
    "saphir50": 129505616.3,
}
OPTIMA = Path(__file__).resolve().parents[1] / "tests" / "data" / "public-optima.json"
ALPHA, RIDGE = 0.95, 0.01
RISKS = {"expected": "mean", "cvar90": "cvar(0.9)", "mix": "0.5*mean+0.5*cvar(0.9)"}


def smps_folder() -> Path | None:
    """The option `--smps`, which reaches each measurement's process through the environment."""
    return Path(os.environ["JAXPH_SMPS"]) if os.environ.get("JAXPH_SMPS") else None


def returns(days: int, assets: int) -> np.ndarray:
    """The S&P 500 data for 0 days; otherwise Student-t factors and noise."""
    if days == 0:
        from skfolio.datasets import load_sp500_dataset

        return load_sp500_dataset().pct_change().dropna().to_numpy()
    from jaxph import examples

    return np.asarray(examples.portfolio(days, assets).scenarios)


def market_returns(days: int, assets: int) -> np.ndarray:
    """One strong common factor and Student-t noise, on which a level method needs few cuts."""
    rng = np.random.default_rng(0)
    found = 0.01 * rng.standard_t(4, (days, assets))
    found += 0.01 * rng.standard_t(4, (days, 1)) * rng.uniform(0.5, 1.5, assets) + rng.uniform(
        0, 1e-3, assets
    )
    return found


def cvar(losses: np.ndarray, alpha: float = ALPHA) -> float:
    """By sorting, apart from jaxph."""
    tail = (1 - alpha) * len(losses)
    return float(np.sort(losses)[::-1] @ np.clip(tail - np.arange(len(losses)), 0, 1) / tail)


def cvar_limit(data: np.ndarray) -> float:
    return cvar(-data.mean(axis=1))


def with_risk(problem: Any, risk: str | None) -> Any:
    from jaxph._cli.risk_syntax import parse_risk

    return problem if risk is None else problem.replace(risk=parse_risk(risk))


def portfolio(days: int, assets: int, risk: str | None = None) -> Any:
    from jaxph import examples

    if days == 0:
        return examples.portfolio(2, 20).replace(scenarios=returns(0, 20))
    return with_risk(examples.portfolio(days, assets), risk)


def limited_portfolio(days: int, assets: int) -> Any:
    """The best mean return whose CVaR is at most the equal-weight portfolio's."""
    import jaxph

    problem = portfolio(days, assets)
    limit = jaxph.RiskConstraint(problem.risk, problem.cost, cvar_limit(np.asarray(problem.scenarios)))
    return problem.replace(risk=jaxph.risk.Expectation(), risk_constraints={"tail": limit})


def smps(name: str, sample: int | None, risk: str) -> Any:
    import jaxph

    return with_risk(jaxph.read_smps(smps_folder() / name, sample=sample, relax_integers=True), risk)


def large_smps(name: str) -> Any:
    """saphir50 is a profit, which its file does not say."""
    import jaxph

    return jaxph.read_smps(os.path.join(os.environ["JAXPH_LARGE_SMPS"], name)).replace(
        maximize=name == "saphir50"
    )


def converted(name: str, size: int) -> Any:
    """The same model as `portfolio(size, 50)` or `farmer(size)`, from cvxpy."""
    import cvxpy as cp

    import jaxph

    if name == "portfolio":
        x, day = cp.Variable(50, nonneg=True), cp.Parameter(50)
        model = cp.Problem(cp.Minimize(-day @ x), [cp.sum(x) == 1])
        return jaxph.from_cvxpy(model, scenarios={day: returns(size, 50)}, risk=jaxph.risk.CVaR(ALPHA))
    acres, buy, sell = (cp.Variable(count, nonneg=True) for count in (3, 2, 4))
    crop = cp.multiply(harvest := cp.Parameter(3), acres)
    rows = [
        cp.sum(acres) <= 500,
        crop[:2] + buy - sell[:2] >= [200, 240],
        cp.sum(sell[2:]) <= crop[2],
        sell[2] <= 6000,
    ]
    cost = (
        np.array([150, 230, 260]) @ acres + np.array([238, 210]) @ buy - np.array([170, 150, 36, 10]) @ sell
    )
    model = cp.Problem(cp.Minimize(cost), rows)
    return jaxph.from_cvxpy(model, scenarios={harvest: yields(size)}, stages={buy: 1, sell: 1})


def hydro(risk: str) -> Any:
    from jaxph import examples

    return with_risk(examples.hydro((10, 10, 10, 10)), risk)


def yields(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.8, 1.2, (count, 3)) * [2.5, 3, 20]


def farmer(count: int) -> Any:
    from jaxph import examples

    return examples.farmer().replace(scenarios=yields(count))


def bonuses(batch: int, assets: int) -> np.ndarray:
    """The inputs of the differentiated layer: a shift of each asset's return."""
    return 1e-3 * np.random.default_rng(0).normal(size=(batch, assets))
