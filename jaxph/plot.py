"""Pictures of a solution. These need matplotlib; each draws on `ax`, or new axes, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxph._analysis.frontier import Frontier
from jaxph._base.optional import optional_module
from jaxph._statement.solution import Solution
from jaxph.risk import CVaR, value_at_risk

__all__ = ["convergence", "distribution", "fan", "frontier", "risk_weights", "tree"]

_MOST_NODES, _MOST_LABELS = 5000, 32


def convergence(solution: Solution, *, ax: Any = None) -> Any:
    """The gap and the residuals by iteration.

    Args:
        solution: From `solve(..., history=True)`.
        ax: The axes to draw on; new ones if omitted.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples, plot
        >>> plot.convergence(jaxph.solve(examples.farmer(), history=True)).get_xlabel()
        'iteration'
    """
    if solution.history is None:
        raise ValueError("solution has no history: solve with history=True")
    ax = _axes(ax, "iteration", "relative error")
    for name in ("gap", "primal_residual", "dual_residual"):
        values = np.asarray(solution.history[name])
        if np.any(values > 0):
            shown = np.where(values > 0, values, np.nan)
            ax.semilogy(solution.history["iteration"], shown, marker=".", label=name.replace("_", " "))
    if ax.lines:
        ax.legend()
    return ax


def distribution(solution: Solution, alpha: float = 0.95, *, bins: int = 50, ax: Any = None) -> Any:
    """The histogram of the costs, with their mean, VaR and CVaR.

    Args:
        solution: From `solve`.
        alpha: The level of VaR and CVaR.
        bins: How many bars to draw.
        ax: The axes to draw on; new ones if omitted.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples, plot
        >>> plot.distribution(jaxph.solve(examples.farmer()), 0.6).get_xlabel()
        'cost'
    """
    ax = _axes(ax, _outcome(solution), "probability")
    costs, probabilities = np.asarray(solution.costs), np.asarray(solution.probabilities)
    sign = -1 if solution._context.maximize else 1
    ax.hist(costs[probabilities > 0], bins=bins, weights=probabilities[probabilities > 0], color="0.75")
    marks = {
        "mean": costs @ probabilities,
        f"VaR {alpha:g}": sign * float(value_at_risk(sign * costs, alpha, probabilities)),
        f"CVaR {alpha:g}": sign * float(CVaR(alpha)(sign * costs, probabilities)),
    }
    for (name, value), colour, style in zip(marks.items(), ("C0", "C1", "C3"), (":", "--", "-"), strict=True):
        ax.axvline(value, color=colour, linestyle=style, label=f"{name}: {value:.4g}")
    ax.legend()
    return ax


def risk_weights(solution: Solution, *, ax: Any = None) -> Any:
    """How many times its probability the measure gives each scenario, against its cost.

    Args:
        solution: From `solve`.
        ax: The axes to draw on; new ones if omitted.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples, plot
        >>> plot.risk_weights(jaxph.solve(examples.farmer())).get_xlabel()
        'cost'
    """
    ax = _axes(ax, _outcome(solution), "risk weight / probability")
    probabilities = np.asarray(solution.probabilities)
    likely = probabilities > 0
    ratios = np.asarray(solution.risk_weights)[likely] / probabilities[likely]
    ax.scatter(np.asarray(solution.costs)[likely], ratios, s=14)
    ax.locator_params(axis="x", nbins=6)
    ax.axhline(1, color="0.5", linestyle=":", label="risk-neutral")
    ax.legend()
    return ax


def tree(
    solution: Solution, variables: Sequence[str] | None = None, *, entry: int = 0, ax: Any = None
) -> Any:
    """The scenario tree, with each node's decision. Thicker branches are likelier.

    Args:
        solution: From `solve`.
        variables: At most one name per stage, so one in all for a `multistage` problem. By default the first
            of each stage.
        entry: Which of a variable's entries to show.
        ax: The axes to draw on; new ones if omitted.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples, plot
        >>> plot.tree(jaxph.solve(examples.hydro())).get_xlabel()
        'stage'
    """
    nodes, probabilities = solution._context.tree._index, np.asarray(solution.probabilities)
    if np.sum(nodes.max(axis=1) + 1) > _MOST_NODES:
        raise ValueError(f"the tree has more than {_MOST_NODES} nodes, too many to draw: use fan")
    decisions, title = _by_stage(solution, variables, entry)
    ax = _axes(ax, "stage", "")
    rank = np.argsort(np.lexsort(nodes[::-1]))
    heights = [np.bincount(labels, rank) / np.bincount(labels) for labels in nodes]
    every = list(decisions.values())
    scale = optional_module("matplotlib.colors", "plot").Normalize(np.min(every), np.max(every))
    places = 2 - int(np.floor(np.log10(max(-scale.vmin, scale.vmax) or 1)))  # three digits of the largest
    for stage, labels in enumerate(nodes):
        first, mass = np.unique(labels, return_index=True)[1], np.bincount(labels, probabilities)
        for node in range(len(first) if stage else 0):
            ends = [heights[stage - 1][nodes[stage - 1, first[node]]], heights[stage][node]]
            ax.plot([stage - 1, stage], ends, color="0.7", linewidth=0.5 + 5 * mass[node], zorder=1)
        if stage in decisions:
            values = decisions[stage][first]
            dots = ax.scatter(np.full(len(first), stage), heights[stage], c=values, norm=scale, zorder=2)
            for node in range(len(first) if len(first) <= _MOST_LABELS else 0):
                text, at = f"{np.round(values[node], places) + 0.0:.3g}", (stage, heights[stage][node])
                ax.annotate(text, at, xytext=(6, 3), textcoords="offset points", fontsize=8)
    ax.set(xticks=range(len(nodes)), yticks=[])
    ax.margins(x=0.12)
    ax.figure.colorbar(dots, ax=ax, label=title)
    return ax


def fan(solution: Solution, variables: Sequence[str] | None = None, *, entry: int = 0, ax: Any = None) -> Any:
    """The median of a decision by stage, with its 50% and 90% bands.

    Args:
        solution: From `solve`.
        variables: At most one name per stage, so one in all for a `multistage` problem. By default the first
            of each stage.
        entry: Which of a variable's entries to show.
        ax: The axes to draw on; new ones if omitted.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples, plot
        >>> plot.fan(jaxph.solve(examples.hydro())).get_xlabel()
        'stage'
    """
    decisions, title = _by_stage(solution, variables, entry)
    ax, stages = _axes(ax, "stage", title), sorted(decisions)
    levels, weights = [0.05, 0.25, 0.5, 0.75, 0.95], np.asarray(solution.probabilities)
    bands = np.array(
        [np.quantile(decisions[t], levels, weights=weights, method="inverted_cdf") for t in stages]
    ).T
    ax.fill_between(stages, bands[0], bands[4], color="C0", alpha=0.2, linewidth=0, label="90%")
    ax.fill_between(stages, bands[1], bands[3], color="C0", alpha=0.4, linewidth=0, label="50%")
    ax.plot(stages, bands[2], color="C0", marker="o", label="median")
    ax.set_xticks(stages)
    ax.legend()
    return ax


def frontier(points: Frontier, *, ax: Any = None) -> Any:
    """The mean against the risk, coloured by the weight on the risk.

    Args:
        points: From `jaxph.frontier`.
        ax: The axes to draw on; new ones if omitted.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples, plot, risk
        >>> points = jaxph.frontier(examples.farmer().replace(risk=risk.WorstCase()), 3)
        >>> plot.frontier(points).get_xlabel()
        'risk-adjusted cost'
    """
    outcome = _outcome(points.solutions[0])
    ax = _axes(ax, f"risk-adjusted {outcome}", f"mean {outcome}")
    ax.plot(points.risk, points.mean, color="0.7", zorder=1)
    ax.locator_params(axis="x", nbins=5)
    dots = ax.scatter(points.risk, points.mean, c=points.weights, vmin=0, vmax=1, zorder=2)
    ax.figure.colorbar(dots, ax=ax, label="weight on risk")
    return ax


def _axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        ax = optional_module("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _outcome(solution: Solution) -> str:
    return "reward" if solution._context.maximize else "cost"


def _by_stage(
    solution: Solution, variables: Sequence[str] | None, entry: int
) -> tuple[dict[int, np.ndarray], str]:
    """One decision per stage, by scenario, and a title that names their entries."""
    stages, decisions, titles = dict(solution._context.stages), {}, {}
    labels, staged = solution._context.labels, solution._context.staged
    if variables is None:
        firsts = {stage: name for name, stage in reversed(stages.items())}
        variables = [firsts[stage] for stage in sorted(firsts)]
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names or not set(names) <= stages.keys() or len({stages[name] for name in names}) < len(names):
        raise ValueError(f"variables must name at most one of {sorted(stages)} per stage; got {names}")
    for stage in range(solution._context.tree.num_stages):
        for name, part in solution._decided_at(stage).items():
            if name in names and not 0 <= entry < part[0].size:
                raise ValueError(f"entry must be below {part[0].size}, the size of {name!r}; got {entry}")
            if name in names:
                decisions[stage] = part.reshape(len(part), -1)[:, entry]
                titles[name] = labels.titles(name, part.shape[1:], staged)[entry]
    shown = [title.replace("$", r"\$") for title in titles.values()]  # else matplotlib reads a formula
    return decisions, ", ".join(shown) if len(shown) < 3 else f"{shown[0]} ... {shown[-1]}"
