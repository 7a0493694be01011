"""Run jaxph and its peers on the same problems, and write a table and a plot to bench/results."""

from __future__ import annotations

import argparse
import json
import os
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

from comparing import Row
from suites import SUITES

FOLDERS = {
    "smps": "the public SMPS problems: see docs/smps.md",
    "large_smps": "the larger ones: see docs/performance.md",
    "integer_smps": "SIPLIB's problems, a folder for each: see docs/performance.md",
    "brazil": "MSPPy's data of the Brazilian system: see docs/performance.md",
}
PACKAGES = (
    "jax",
    "highspy",
    "clarabel",
    "piqp",
    "mpax",
    "mpi-sppy",
    "cvqp",
    "cvxpylayers",
    "moreau",
    "pyscipopt",
)


def machine() -> str:
    # Asked in a child, so that this process never holds a GPU's memory.
    ask = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)"]
    device = subprocess.run(ask, capture_output=True, text=True, check=True).stdout.strip()
    installed = {own.name.replace("_", "-").lower(): own.version for own in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    host = f"{os.cpu_count()} {platform.machine()} cores; Python {platform.python_version()}"
    return f"Device: {device}; {host}; {versions}."


def cell(row: Row, key: str) -> str:
    value = row.get(key)
    if value is None or isinstance(value, str):
        return value or ""
    mark = "> " if row.get("at least") and key in ("ratio", "later ratio", "peer s") else ""
    return f"{value:.0e}" if "error" in key else mark + f"{float(f'{value:.2g}'):g}"


def table(rows: list[Row]) -> str:
    keys = [key for key in dict.fromkeys(key for row in rows for key in row) if key != "at least"]
    lines = [keys, ["---"] * len(keys), *([cell(row, key) for key in keys] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def draw(results: dict[str, list[Row]], path: Path) -> None:
    rows = [(suite, row) for suite, own in results.items() for row in own if row.get("ratio")]
    if not rows:
        return
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(9, 1 + 0.2 * len(rows)), layout="constrained")
    for place, (_, row) in enumerate(rows):
        colour = "C0" if row["ratio"] >= 1 else "C3"
        ax.plot([1, row["ratio"]], [place] * 2, color=colour)
        ax.plot(row["ratio"], place, ">" if row["at least"] else "o", color=colour)
    ax.set_yticks(
        range(len(rows)), [f"{suite}: {row['problem']} / {row['peer']}" for suite, row in rows], fontsize=7
    )
    ax.set(
        xscale="log", xlabel="peer's time over jaxph's (an arrow: the peer was stopped)", ylim=(len(rows), -1)
    )
    ax.axvline(1, color="0.3")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}; all by default")
    parser.add_argument("--limit", type=float, default=180, help="the most seconds for a peer (default 180)")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    for name, what in FOLDERS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", metavar="FOLDER", help=what)
    options = parser.parse_args()
    os.environ.update({f"JAXPH_{name.upper()}": path for name in FOLDERS if (path := getattr(options, name))})
    if unknown := set(options.suites) - SUITES.keys():
        parser.error(f"there is no suite {min(unknown)!r}")
    options.output.mkdir(parents=True, exist_ok=True)
    results: dict[str, Any] = {}
    report = machine() + "\n"
    for name in options.suites or SUITES:
        results[name] = []
        for row in SUITES[name](options.limit):
            results[name].append(row)
            print(name, *(cell(row, key) for key in row if key != "at least"), sep=" | ", flush=True)
        body = table(results[name]) if results[name] else "Skipped: it needs a folder of data.\n"
        report += f"\n## {name}\n\n{SUITES[name].__doc__}\n\n{body}"
        (options.output / "table.md").write_text(report)
        (options.output / "results.json").write_text(json.dumps(results, indent=1))
    draw(results, options.output / "ratios.png")
    print(f"Wrote {options.output}")
    if any(row.get("agrees") == "no" for rows in results.values() for row in rows):
        sys.exit("Some answers on the device differ from the CPU's.")


if __name__ == "__main__":
    main()
