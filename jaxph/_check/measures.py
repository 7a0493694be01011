"""A risk measure's exact value at some costs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax
from jaxph.risk import Measure
from jaxph.risk._measure import risk_of
from jaxph.risk._outcomes import Outcomes


def _value_and_thresholds(measure: Measure, costs: AnyArray, probabilities: AnyArray) -> Sequence[AnyArray]:
    return risk_of(measure, costs, probabilities), measure._thresholds(costs, Outcomes.of(probabilities))


_compiled = jax.jit(_value_and_thresholds)


def measured(measure: Measure, costs: AnyArray, probabilities: AnyArray, dtype: np.dtype) -> Sequence[Any]:
    """The value and the thresholds in float64. A measure that NumPy cannot evaluate runs in `dtype`."""
    if measure._uncompiled:
        return _value_and_thresholds(measure, costs, probabilities)
    given = measure, costs, probabilities
    given = jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, given)
    with jax.enable_x64(dtype == np.float64):
        if in_jax(*jax.tree.leaves(given)):
            found = _compiled(*given)
        else:
            with jax.core.eval_context():
                found = jax.device_get(_compiled(*given))
    return [part.astype(np.float64) for part in found]
