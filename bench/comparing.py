"""Run jaxph and its peers, and make rows of the results."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import ours
import peers
from isolate import Result, measure

Row = dict[str, Any]
#: A peer is stopped once it has taken this many times jaxph's time, or at the run's limit.
PATIENCE = 12


def jaxph(make: Callable[..., Any], *args: Any, **options: Any) -> Result:
    return measure(ours.solve, make, args, options)


def patience(own: Result, limit: float, factor: float = PATIENCE) -> float:
    return min(limit, max(10.0, factor * own.get("seconds", 0)))


def compare(problem: str, own: Result, others: dict[str, Result]) -> Iterator[Row]:
    """A row per peer. Errors are against a simplex optimum if there is one, or else the first peer's."""
    finished = [peer for peer in others.values() if peer["status"] == "optimal" and "value" in peer]
    truth = max(finished, key=lambda peer: peer.get("exact", False), default=None)

    def error(result: Result) -> float | None:
        known = truth is not None and "value" in result and result is not truth
        return abs(result["value"] / truth["value"] - 1) if known else None

    for name, peer in others.items():
        timed = "seconds" in peer and own["status"] == "optimal"
        yield {
            "problem": problem,
            "jaxph s": own.get("first_call") if own["status"] == "optimal" else own["status"],
            "later s": own.get("seconds"),
            "error": own.get("error", error(own)),
            "peer": name,
            "peer s": peer.get("seconds", peer["status"]),
            "peer error": peer.get("error", error(peer)),
            "ratio": peer["seconds"] / own.get("first_call", own["seconds"]) if timed else None,
            "later ratio": peer["seconds"] / own["seconds"] if timed else None,
            "at least": peer["status"] != "optimal",
        }


def extensive(
    problem: str, own: Result, limit: float, make: Any, *args: Any, mpax: bool = False
) -> Iterator[Row]:
    """Beside the faster of Clarabel and HiGHS, of which the second gets only as long as the first took."""
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/extensive.mps"
        measure(ours.export, make, args, path)
        wait = patience(own, limit)
        others = {"Clarabel": measure(peers.clarabel, path, limit=wait)}
        if others["Clarabel"]["status"] == "optimal":
            wait = max(others["Clarabel"]["seconds"], 5)
        others["HiGHS"] = measure(peers.highs, path, limit=wait)
        if mpax:
            others["MPAX"] = measure(peers.mpax, path, limit=patience(own, limit, 6))
    yield from compare(problem, own, others)
