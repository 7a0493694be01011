"""How constraints are stated."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxph._base.axes import Axes
from jaxph._base.struct import Condition, Struct, as_scalar
from jaxph._statement.data import expect
from jaxph.risk import Measure


@dataclass(frozen=True, repr=False)
class Constraint(Struct):
    """`residual <= 0`, or `residual == 0`, entry by entry."""

    _static = ("equality",)
    residual: Any
    equality: bool
    axes: Axes  # of its pandas operands


def leq(a: Any, b: Any) -> Constraint:
    """`a <= b`, elementwise, with `a - b` convex.

    Args:
        a: The left side, an array.
        b: The right side, whose shape broadcasts with that of `a`.

    Examples:
        >>> import jaxph
        >>> problem = jaxph.Problem(
        ...     cost=lambda x, xi: -x,
        ...     constraints=lambda x, xi: {"row": jaxph.leq(x, xi)},
        ...     variables=jaxph.Variable(),
        ...     scenarios=[1.0, 4.0],
        ... )
        >>> round(float(jaxph.solve(problem).x), 3)
        1.0
    """
    return Constraint(_difference(a, b), False, Axes.of(a=a, b=b))


def geq(a: Any, b: Any) -> Constraint:
    """`a >= b`, elementwise, with `a - b` concave.

    Args:
        a: The left side, an array.
        b: The right side, whose shape broadcasts with that of `a`.

    Examples:
        >>> import jaxph
        >>> problem = jaxph.Problem(
        ...     cost=lambda x, xi: x,
        ...     constraints=lambda x, xi: {"row": jaxph.geq(x, xi)},
        ...     variables=jaxph.Variable(),
        ...     scenarios=[1.0, 4.0],
        ... )
        >>> round(float(jaxph.solve(problem).x), 3)
        4.0
    """
    return Constraint(_difference(b, a), False, Axes.of(a=a, b=b))


def eq(a: Any, b: Any) -> Constraint:
    """`a == b`, elementwise, with `a - b` affine.

    Args:
        a: The left side, an array.
        b: The right side, whose shape broadcasts with that of `a`.

    Examples:
        >>> import jaxph
        >>> problem = jaxph.Problem(
        ...     cost=lambda x, xi: x,
        ...     constraints=lambda x, xi: {"row": jaxph.eq(x, xi)},
        ...     variables=jaxph.Variable(),
        ...     scenarios=[2.0, 2.0],
        ... )
        >>> round(float(jaxph.solve(problem).x), 3)
        2.0
    """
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
    """`measure(loss(x, xi)) <= bound`, as a value of the dict `risk_constraints`.

    Args:
        measure: A measure from `jaxph.risk`.
        loss: `loss(x, xi)` gives a scalar that is convex in `x`. It is a loss whatever `maximize` says.
        bound: A number, or `inf`.

    Examples:
        >>> import jaxph
        >>> from jaxph import risk
        >>> tail = jaxph.RiskConstraint(risk.CVaR(0.5), lambda x, xi: xi - x, 0)
        >>> problem = jaxph.Problem(
        ...     cost=lambda x, xi: x,
        ...     variables=jaxph.Variable(),
        ...     scenarios=[1.0, 2.0, 3.0, 4.0],
        ...     risk_constraints={"tail": tail},
        ... )
        >>> round(float(jaxph.solve(problem).x), 3)
        3.5
    """

    def __init__(self, measure: Measure, loss: Callable[..., Any], bound: Any) -> None:
        expect(isinstance(measure, Measure), "a RiskConstraint's measure", "a risk measure", measure)
        expect(callable(loss), "a RiskConstraint's loss", "a function", loss)
        self.measure, self.loss = measure, loss
        self.bound = as_scalar(bound, "a RiskConstraint's bound")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield self.bound > -np.inf, "a RiskConstraint's bound must be a number or inf", self.bound
