"""The state of the textbook solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxph._base.struct import Struct, as_numbers, in_working_precision, require_shapes

_REPLACEABLE = ("x", "w", "y", "u")


@dataclass(frozen=True, repr=False, eq=False)
class Iterate(Struct):
    """A state of progressive hedging, from `ProgressiveHedging.init` or `step`. An immutable pytree.

    A subproblem that was not solved has NaN in `x_hat`, and so has all that is computed from it.

    Attributes:
        x: The nonanticipative policy, structured like `variables`. Variables after stage 0 have the
            scenario axis first. A `multistage` problem's are unrolled, to names such as `stored.3`.
        w: The prices of information, structured like `x`, scenario axis first.
        y: The measure's thresholds, of shape `(m,)`.
        u: Their prices, of shape `(S, m)`.
        x_hat: The solutions of the last subproblems, structured like `w`.
        primal_residual: The norm (2.8) of `x_hat - x`, which is the last change of `w` over `r`.
        dual_residual: The norm of the last change of `x`. The squares of the two add up to that of the
            step in (2.18). Both count `y` too, and only the variables that have a proximal term.
        iteration: The number of steps since `init`.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> problem, solver = examples.farmer(), jaxph.ProgressiveHedging.textbook(1.0, proximal="shared")
        >>> state = solver.init(problem, hindsight=True)
        >>> state.x_hat["acres"].round().tolist()
        [[100.0, 25.0, 375.0], [120.0, 80.0, 300.0], [183.0, 67.0, 250.0]]
        >>> int(solver.step(problem, state).iteration)
        1
    """

    x: Any
    w: Any
    y: Array
    u: Array
    x_hat: Any
    primal_residual: Array
    dual_residual: Array
    iteration: Array
    _guess: Any  # where the search for the next subproblems' solutions starts

    def replace(self, **changes: Any) -> Iterate:
        """A copy with a new `x`, `w`, `y` or `u`, of the same shapes.

        A step first projects `x` on the nonanticipative policies, and `w` and `u` on the prices of mean zero.
        """
        if unknown := changes.keys() - set(_REPLACEABLE):
            raise ValueError(f"only x, w, y and u of an Iterate can be replaced; got {min(unknown)!r}")
        return self._with(**{name: _like(getattr(self, name), new, name) for name, new in changes.items()})


def _like(old: Any, new: Any, name: str) -> Any:
    """`new` as arrays of the types of `old`, so that it compiles nothing and a `scan` can carry it."""
    is_array = lambda node: not isinstance(node, dict)  # noqa: E731
    new = jax.tree.map(lambda leaf: as_numbers(leaf, name), new, is_leaf=is_array)
    require_shapes(new, old, f"{name} does not fit the state")
    return jax.tree.map(jnp.asarray, in_working_precision(new))
