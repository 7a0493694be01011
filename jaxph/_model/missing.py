"""Find a NaN among the numbers that the constraints close over, as an empty cell of a table gives."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxph._base.struct import is_traced
from jaxph._statement.labels import Labels
from jaxph._tracing.evaluation import is_key
from jaxph._tracing.program import Traced


def refuse_nan(constraints: Traced, x: Any, scenarios: Any, params: Any, labels: Labels, *more: Any) -> None:
    """Raise `ValueError` for the first entry that such a NaN reaches. `x` gives the decisions' shapes.

    `more` holds any further arguments by scenario, which come before `params`.
    """
    if is_traced((constraints, scenarios, params)):
        return
    constants = [given if is_key(given) else np.asarray(given) for given in constraints.constants]
    if all(is_key(given) or np.all(given == given) for given in constants):
        return
    point = jax.tree.map(lambda like: np.ones(like.shape, like.dtype), x)

    def missing(numbers: list[np.ndarray]) -> dict[str, np.ndarray]:
        function = constraints._with(constants=tuple(numbers))
        with jax.core.eval_context():
            found = jax.vmap(lambda *row: function(point, *row, params))(scenarios, *more)
        return {name: np.isnan(row.residual) for name, row in found.items()}

    # An entry that is NaN with ordinary numbers in their place is only outside some function's domain.
    otherwise = missing([a if is_key(a) else np.where(a == a, a, np.ones_like(a)) for a in constants])
    for name, entries in missing(constants).items():
        if (reached := np.any(entries & ~otherwise[name], axis=0)).any():
            label = labels.of(name, reached.shape)[int(np.argmax(reached))]
            entry = "" if label == name else f" in its entry {label}"
            raise ValueError(
                f"constraint {name!r} holds NaN{entry}: put a number there, or inf where there is no limit"
            )
