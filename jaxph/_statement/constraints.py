"""How constraints are stated."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxph._base.axes import Axes
from jaxph._base.struct import Condition, Struct, as_scalar
from jaxph.risk import Measure


@dataclass(frozen=True, repr=False)
class Constraint(Struct):
    """`residual <= 0`, or `residual == 0`, entry by entry."""

    _static = ("equality",)
    residual: Any
    equality: bool
    axes: Axes  # of its pandas operands


def leq(a: Any, b: Any) -> Constraint:
    """`a <= b`, elementwise, with `a - b` convex."""
    return Constraint(_difference(a, b), False, Axes.of(a=a, b=b))


def geq(a: Any, b: Any) -> Constraint:
    """`a >= b`, elementwise, with `a - b` concave."""
    return Constraint(_difference(b, a), False, Axes.of(a=a, b=b))


def eq(a: Any, b: Any) -> Constraint:
    """`a == b`, elementwise, with `a - b` affine."""
    return Constraint(_difference(a, b), True, Axes.of(a=a, b=b))


def _difference(a: Any, b: Any) -> Any:
    a, b = jnp.asarray(a, float), jnp.asarray(b, float)
    try:
        a, b = jnp.broadcast_arrays(a, b)
    except ValueError:
        raise ValueError(
            f"the two sides of a constraint must have shapes that match; got {a.shape} and {b.shape}"
        ) from None
    return a - b


class RiskConstraint(Struct):
    """`measure(loss(x, xi)) <= bound`, with `loss` a convex scalar function of `x`."""

    def __init__(self, measure: Measure, loss: Callable[..., Any], bound: Any) -> None:
        if not isinstance(measure, Measure):
            raise ValueError(f"a RiskConstraint's measure must be a risk measure; got {measure!r}")
        if not callable(loss):
            raise ValueError(f"a RiskConstraint's loss must be a function; got {loss!r}")
        self.measure, self.loss = measure, loss
        self.bound = as_scalar(bound, "a RiskConstraint's bound")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield self.bound > -np.inf, "a RiskConstraint's bound must be a number or inf", self.bound
