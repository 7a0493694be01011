"""Draw the manual's pictures into docs/pictures, or into the folder that is given."""

from __future__ import annotations

import contextlib
import io
import itertools
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jaxph
from jaxph import examples, risk, sets

DOCS = Path(__file__).parent
STYLE = {
    "figure.figsize": (6.4, 2.7),
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def save(path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    plt.savefig(drawn := io.BytesIO(), dpi=110)
    plt.close()
    Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def page(name: str, folder: Path) -> None:
    """Run a page's own code, and keep what it shows."""
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", (DOCS / f"{name}.md").read_text(), re.S | re.M))
    numbers = itertools.count(1)
    with mock.patch.object(plt, "show", lambda: save(folder / f"{name}-{next(numbers)}.png")):
        exec(code, {})
    plt.close("all")


def tree() -> None:
    """A policy by node, and the same by scenario."""
    problem = examples.hydro([2, 3])
    solution, nodes = jaxph.solve(problem), np.asarray(problem.tree.nodes)
    _, (left, right) = plt.subplots(1, 2, figsize=(6.4, 3))
    jaxph.plot.tree(solution, [f"stored{t}" for t in range(3)], ax=left).set_title("water stored, by node")
    plt.gcf().axes[-1].remove()
    for t in range(3):
        stored = np.broadcast_to(solution.x[f"stored{t}"], len(nodes))
        for node in np.unique(nodes[:, t]):
            members = np.flatnonzero(nodes[:, t] == node)
            right.bar(t, len(members) - 0.2, 0.6, members[0] - 0.4, color="#dbe9f6", edgecolor="C0")
        for scenario, amount in enumerate(stored):
            right.text(t, scenario, f"{amount:.0f}", ha="center", va="center")
    right.set(xlabel="stage", ylabel="scenario", xticks=range(3), ylim=(-0.6, 5.6))
    right.set_title("by scenario: equal within a node")


def distribution() -> None:
    solution = jaxph.solve(examples.portfolio(3000, 8).replace(cost=lambda x, returns: -100 * returns @ x))
    ax = jaxph.plot.distribution(solution, 0.95, bins=70)
    for bar in ax.patches:
        if bar.get_center()[0] > solution.y[0]:
            bar.set_color("#f0b3a8")
    ax.set(xlabel="a portfolio's daily loss, in per cent", xlim=(-2.5, 2.5))


def hedging() -> None:
    """The textbook algorithm."""
    demands, r = np.array([40.0, 70, 100, 130, 190]), 0.03
    problem = jaxph.Problem(
        cost=lambda order, demand: 2.2 * order - 5 * jnp.minimum(order, demand),
        variables=jaxph.Variable(domain=sets.NonNegative()),
        scenarios=demands,
        risk=risk.Expectation(),
    )
    solver = jaxph.ProgressiveHedging.textbook(r)
    states = [solver.init(problem)]
    while len(states) <= 20:
        states.append(solver.step(problem, states[-1]))
    averages, prices, orders = (np.array([getattr(s, name) for s in states]) for name in ("x", "w", "x_hat"))
    steps, (_, (left, right)) = range(1, len(states)), plt.subplots(1, 2)
    left.plot(steps, orders[1:], linewidth=1)
    left.plot(steps, averages[1:], "k--", label="their average")
    right.plot(steps, prices[1:], linewidth=1, label=[f"demand {own:.0f}" for own in demands])
    left.set(xlabel="iteration", ylabel="each scenario's order", xticks=steps[::4])
    right.set(xlabel="iteration", ylabel="its price of information, w", xticks=steps[::4])
    left.legend(loc="lower right")
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def flow() -> None:
    """The way of the data through the package."""
    boxes = {
        "Problem\n_statement, _stages": (0, 1),
        "traced functions\n_tracing": (1, 1),
        "the form\n_lowering, _form": (1.5, 2),
        "interior-point steps\n_interior, _kkt": (2.6, 2),
        "stacked by scenario\n_model": (1.5, 0),
        "progressive hedging\n_hedging": (2.6, 0),
        "verdict, Solution\n_verdict, _run": (3.1, 1),
    }
    _, ax = plt.subplots(figsize=(6.8, 2.4))
    drawn = []
    for text, place in boxes.items():
        title, folders = text.split("\n")
        assert all((Path(jaxph.__file__).parent / own).is_dir() for own in folders.split(", "))
        box = {"boxstyle": "round,pad=0.5", "facecolor": "#dbe9f6", "edgecolor": "C0"}
        drawn.append(ax.text(*place, f"{title}\n{folders}", ha="center", va="center", bbox=box, size=8))
    for tail, head in ((0, 1), (1, 2), (2, 3), (3, 6), (1, 4), (4, 5), (5, 6)):
        ends = {"patchA": drawn[tail].get_bbox_patch(), "patchB": drawn[head].get_bbox_patch()}
        ax.annotate(
            "", drawn[head].get_position(), drawn[tail].get_position(), arrowprops={"arrowstyle": "->"} | ends
        )
    ax.set(xlim=(-0.45, 3.6), ylim=(-0.4, 2.4))
    ax.axis("off")


def _waits() -> Iterator[tuple[str, float]]:
    """Each row of the performance page that has a ratio for the whole wait."""
    for table in re.findall(r"(?:^\|.*\n)+", (DOCS / "performance.md").read_text(), re.M):
        head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        for row in rows if "Ratio" in head else ():
            if re.fullmatch(r"[\d.]+", ratio := row[head.index("Ratio")]):
                yield row[0].replace("`", ""), float(ratio)


def benchmark() -> None:
    names, ratios = map(np.array, zip(*_waits(), strict=True))
    _, ax = plt.subplots(figsize=(6.4, 0.7 + 0.15 * len(names)))
    ax.barh(range(len(names)), ratios - 1, 0.7, 1, color=np.where(ratios < 1, "C3", "C0"))
    ax.axvline(1, color="0.2", linewidth=1)
    ax.set_yticks(range(len(names)), names, size=8)
    ax.set(
        xscale="log", ylim=(len(names) - 0.3, -0.7), xlabel="the peer's wait over jaxph's: under 1 is a loss"
    )
    ax.set_xticks([0.1, 0.2, 0.5, 1, 2, 4], ["0.1", "0.2", "0.5", "1", "2", "4"])
    ax.minorticks_off()


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    with plt.rc_context(STYLE):
        page("tutorial", folder)
        for draw in (tree, distribution, hedging, flow, benchmark):
            draw()
            save(folder / f"{draw.__name__}.png")
        with jax.enable_x64(True), contextlib.redirect_stdout(io.StringIO()):
            page("stepping", folder)
            page("analysis", folder)
            page("integers", folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else DOCS / "pictures")
