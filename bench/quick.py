"""The short suite: one problem of each kind, beside its peer and beside the release."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import brazil
import instances
import layers
import ours
import peers
import specialists
from comparing import Row
from isolate import Result, measure, release
from waits import ordinary, row_of, wind

_LIMIT = 40.0  # the most seconds for any one measurement


def _both(source: str, function: Callable[..., Result], *args: Any) -> tuple[Result, Result]:
    """By this checkout, and by the release."""
    return measure(function, *args, limit=_LIMIT), measure(function, *args, limit=_LIMIT, source=source)


def _tree(source: str) -> Iterator[Row]:
    if brazil.folder():
        tree = brazil.TREES["12 months"]
        own, old = _both(source, ours.solve, brazil.staged, (tree,), {"tol": 1e-6, "once": True})
        yield row_of("Brazil, 12 months", own, "HiGHS", measure(peers.highs_brazil, tree, False), old)


def _large_smps(source: str) -> Iterator[Row]:
    if os.environ.get("JAXPH_LARGE_SMPS"):
        given = instances.large_smps, ("sgpf5y6",)
        own, old = _both(source, ours.solve, *given, {"tol": 1e-6, "once": True})
        with tempfile.TemporaryDirectory() as folder:
            measure(ours.export, *given, path := f"{folder}/extensive.mps")
            peer = measure(peers.highs, path, limit=_LIMIT) | {"value": instances.LARGE_OPTIMA["sgpf5y6"]}
        yield row_of("sgpf5y6", own, "HiGHS", peer, old)


def _minimum_cvar(source: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        measure(ours.save_returns, instances.market_returns, 100_000, 100, path := f"{folder}/returns.npy")
        own, old = _both(source, ours.minimum_cvar, path, 1e-6)
        peer = measure(specialists.level, path, 1e-6, limit=_LIMIT)
        yield row_of("CVaR, 100,000 x 100, one factor", own, "level method", peer, old)


def _two_stages(source: str) -> Iterator[Row]:
    if instances.smps_folder():
        given = ("storm", 500, "mean")
        own, old = _both(source, ours.solve, instances.smps, given, {"once": True})
        peer = measure(specialists.l_shaped, *given, 1e-4, limit=_LIMIT)
        yield row_of("storm, 500, mean", own, "L-shaped", peer, old)


def _training(source: str) -> Iterator[Row]:
    own, old = _both(source, layers.training_step, layers.portfolio, 1, "jaxph", True)
    peer = measure(layers.training_step, layers.portfolio, 1, "moreau", True, limit=_LIMIT)
    for step in ("first", "later"):
        times = [{"seconds": found[step]} if step in found else found for found in (own, peer, old)]
        yield row_of(f"training, portfolio, {step} step", times[0], "moreau", *times[1:])


def quick(limit: float) -> Iterator[Row]:
    """The whole wait for one problem of each kind. A row is left out if its data are not given."""
    with release() as source:
        yield from ordinary(min(limit, _LIMIT), source)
        yield from wind(min(limit, _LIMIT), source, 200, 96)
        for rows in (_tree, _large_smps, _minimum_cvar, _two_stages, _training):
            yield from rows(source)
