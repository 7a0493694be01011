"""Progressive hedging beside itself: what each variant and its layout are worth, and its compilation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import instances
import ours
from comparing import Row, compare
from isolate import Result, measure, timed

_ONE_BUNDLE = 10**9


def _regression() -> Any:
    import everyday

    return everyday.problem_of(everyday.tail_classifier, 2000)


#: Each variant's problem, and the test in `_hedging/choice.py` that turns it on.
_VARIANTS: dict[str, tuple[str, Callable[..., Any], tuple[Any, ...], str]] = {
    "one step per subproblem": ("farmer, 10,000", instances.farmer, (10_000,), "_for_single_steps"),
    "the Hessian's metric": ("tail_classifier, 2,000", _regression, (), "affords_curvature"),
    "a working set": ("CVaR, 100,000 x 100", instances.portfolio, (100_000, 100), "suits_working_set"),
}


def _without(test: str, *args: Any) -> Result:
    with mock.patch(f"jaxph._hedging.choice.{test}", return_value=None):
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
        cases["storm, 1,000"] = (instances.smps, ("storm", 1000, "mean"))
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


def layouts(limit: float) -> Iterator[Row]:
    """Products with the constraint matrix and its transpose: stacked by scenario, and entry by entry."""
    if instances.smps_folder():
        stacked, flat = (measure(_products, kind, limit=limit) for kind in ("stacked", "flat"))
        times = {"jaxph s": stacked["seconds"], "peer": "JAX's BCSR", "peer s": flat["seconds"]}
        yield {"problem": "storm, 1,000", **times, "later ratio": flat["seconds"] / stacked["seconds"]}


def _products(kind: str, repeats: int = 50) -> Result:
    import jax
    import jax.numpy as jnp
    from jax.experimental.sparse import BCSR
    from scipy.sparse import csr_array

    from jaxph._hedging.linear_program import with_rows
    from jaxph._interior.posed import lowered_form
    from jaxph._lowering.traced import trace_problem
    from jaxph._model.instance import Instance
    from jaxph._model.model import build_model

    problem, result = instances.smps("storm", 1000, "mean"), {}
    if kind == "stacked":
        model = with_rows(build_model(problem))
        matrix = jax.jit(Instance.of)(model).affine
        x = [
            jnp.ones((v.size, 1 if root else 1000))
            for v, root in zip(model.outline.variables, model.roots, strict=True)
        ]
    else:
        form = lowered_form(trace_problem(problem).in_float64()).form
        entries = csr_array((form.values, (form.pattern.rows, form.pattern.columns)), form.pattern.shape)[1:]
        matrix, x = (
            [BCSR.from_scipy_sparse(m) for m in (entries, entries.T.tocsr())],
            jnp.ones(entries.shape[1]),
        )

    @jax.jit
    def loop(matrix: Any, x: Any) -> Any:
        def once(_: Any, x: Any) -> Any:
            there = (
                matrix.pull_back(matrix.multiply(x), x) if kind == "stacked" else matrix[1] @ (matrix[0] @ x)
            )
            return jax.tree.map(lambda part, slope: jnp.maximum(part - 1e-9 * slope, 0), x, there)

        return jax.lax.fori_loop(0, repeats, once, x)

    jax.block_until_ready(loop(matrix, x))
    with timed(result):
        jax.block_until_ready(loop(matrix, x))
    return {"seconds": result["seconds"] / repeats}
