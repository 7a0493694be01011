"""What the check of every answer adds to a solve."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import instances
from comparing import Row
from isolate import Result, measure


def _everyday(name: str) -> Any:
    import everyday

    model = getattr(everyday, name)
    return everyday.problem_of(model, everyday.SIZES[model][0])


#: How to make each problem, and the bundle size that it is solved with.
_CASES: dict[str, tuple[Callable[..., Any], tuple[Any, ...], Any]] = {
    "farmer, 3": (instances.farmer, (3,), "auto"),
    **{
        name: (_everyday, (name,), "auto")
        for name in ("steering", "pension", "power_system", "deep_inventory")
    },
    "CVaR, 100,000 x 100": (instances.portfolio, (100_000, 100), "auto"),
    "farmer, 100,000, by progressive hedging": (instances.farmer, (100_000,), 10**9),
    "CVaR, 2,000 x 20, by progressive hedging": (instances.portfolio, (2000, 20), 10**9),
}


def _shares(make: Callable[..., Any], args: tuple[Any, ...], bundle_size: Any) -> Result:
    import jaxph
    from jaxph._run.check import checked

    problem, spent, result = make(*args), [0.0], {}

    def timed_check(*given: Any, **options: Any) -> Any:
        start = time.perf_counter()
        found = checked(*given, **options)
        spent[0] += time.perf_counter() - start
        return found

    with contextlib.ExitStack() as stack:
        for module in ("by_hedging", "by_interior_point"):
            stack.enter_context(mock.patch(f"jaxph._run.{module}.checked", timed_check))
        for call in ("first", "later"):
            spent[0], start = 0.0, time.perf_counter()
            jaxph.solve(problem, jaxph.ProgressiveHedging(bundle_size=bundle_size)).value.block_until_ready()
            seconds = time.perf_counter() - start
            result |= {f"{call} s": seconds, f"{call}, % in the check": 100 * spent[0] / seconds}
    return result


def check(limit: float) -> Iterator[Row]:
    """The share of a plain call that goes into the check of its answer, at the default tolerance."""
    for title, case in _CASES.items():
        found = measure(_shares, *case, limit=limit)
        yield {"problem": title} | {key: value for key, value in found.items() if key != "peak_gb"}
