"""What each variant of progressive hedging is worth, on the problems that it is for; and compilation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import instances
import ours
from comparing import Row, compare
from isolate import Result, measure

_ONE_BUNDLE = 10**9


def _regression() -> Any:
    import everyday

    return everyday.problem_of(everyday.tail_classifier, 2000)


#: Each variant's problem, and the test in `_hedging/choice.py` that turns it on.
_VARIANTS: dict[str, tuple[str, Callable[..., Any], tuple[Any, ...], str]] = {
    "one step per subproblem": ("farmer, 10,000", instances.farmer, (10_000,), "_suits_one_step"),
    "the Hessian's metric": ("tail_classifier, 2,000", _regression, (), "affords_curvature"),
    "a working set": ("CVaR, 100,000 x 100", instances.portfolio, (100_000, 100), "suits_working_set"),
}


def _without(test: str, *args: Any) -> Result:
    with mock.patch(f"jaxph._hedging.choice.{test}", return_value=False):
        return ours.solve(*args)


def variants(limit: float) -> Iterator[Row]:
    """Progressive hedging in one bundle, beside itself without one variant. The later ratio counts."""
    for name, (title, make, args, test) in _VARIANTS.items():
        given = (make, args, {"bundle_size": _ONE_BUNDLE, "tol": 1e-6})
        plain = measure(_without, test, *given, limit=limit)
        yield from compare(title, measure(ours.solve, *given), {f"without {name}": plain})


def compilation(limit: float) -> Iterator[Row]:
    """The seconds of a first call by progressive hedging that go into tracing and compiling."""
    cases = {"farmer, 100,000": (instances.farmer, (100_000,))}
    if instances.smps_folder():
        cases["storm, 1,000"] = (instances.smps, ("storm", 1000))
    for title, (make, args) in cases.items():
        found = measure(_compiling, make, args, {"bundle_size": _ONE_BUNDLE}, limit=limit)
        yield {
            "problem": title,
            "jaxph s": found["first_call"],
            "later s": found["seconds"],
            "compilation s": found["compilation"],
        }


def _compiling(*args: Any) -> Result:
    """Nested traces report their own spans too, so the time counted is that of their union."""
    import jax

    spans: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(lambda _, start, end, **__: spans.append((start, end)))
    result, total, reached = ours.solve(*args), 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return result | {"compilation": total}
