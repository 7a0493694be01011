"""A risk measure's exact value at some costs."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxph._base.arrays import in_jax
from jaxph.risk import Measure
from jaxph.risk._outcomes import Outcomes


@jax.jit
def _compiled(measure: Measure, costs: Any, probabilities: Any) -> tuple[Any, Any]:
    return _value_and_thresholds(measure, costs, probabilities)


def _value_and_thresholds(measure: Measure, costs: Any, probabilities: Any) -> tuple[Any, Any]:
    outcomes = Outcomes.of(probabilities)
    return measure._value(costs, outcomes)[0], measure._thresholds(costs, outcomes)


def measured(measure: Measure, costs: Any, probabilities: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The value and the thresholds in float64. A measure that NumPy cannot evaluate runs in `dtype`."""
    if measure._uncompiled:
        return _value_and_thresholds(measure, costs, probabilities)
    given = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, (measure, costs, probabilities)
    )
    with jax.enable_x64(dtype == np.float64):
        if in_jax(*jax.tree.leaves(given)):
            found = _compiled(*given)
        else:
            with jax.core.eval_context():
                found = jax.device_get(_compiled(*given))
    return found[0].astype(np.float64), found[1].astype(np.float64)
