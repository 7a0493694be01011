"""The solver's options, and the paper's algorithm one step at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxph._base.numerics import divide
from jaxph._base.struct import (
    Condition,
    Struct,
    amount_condition,
    as_count,
    as_scalar,
    is_traced,
    require_shapes,
)
from jaxph._hedging.choice import choose_settings
from jaxph._hedging.fields import by_scenario, policy_of
from jaxph._hedging.iteration import iterate
from jaxph._hedging.settings import Settings
from jaxph._hedging.start import first_iterates, prepare
from jaxph._hedging.state import HedgingPoint, Schedule
from jaxph._model.model import Model, build_model
from jaxph._statement.data import expect
from jaxph._statement.problem import Problem
from jaxph._tracing.compile import compiled, is_tracing


@dataclass(frozen=True, repr=False, eq=False)
class Iterate(Struct):
    """The paper's `x`, `w`, `y` and `u`, laid out as in a `Solution`."""

    x: Any
    w: Any
    y: Array
    u: Array
    _point: HedgingPoint


class InteriorPoint(Struct):
    """Always the interior-point method. A part of the model that it cannot take is named in a `ValueError`.

    Args:
        gradient_smoothing: With `m > 0`, the derivatives other than that of `value` are those of the point
            on the central path whose relative gap is `m`. They are not zero on a linear problem. The
            solution itself is unchanged.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> solution = jaxph.solve(examples.farmer(), jaxph.InteriorPoint())
        >>> solution.x["acres"].round().tolist()
        [170.0, 80.0, 250.0]
    """

    def __init__(self, *, gradient_smoothing: Any = 0.0) -> None:
        self.gradient_smoothing = as_scalar(gradient_smoothing, "gradient_smoothing")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield amount_condition(self.gradient_smoothing, "gradient_smoothing")


class ProgressiveHedging(Struct):
    """Progressive hedging, scaled and accelerated. The defaults need no tuning.

    With no argument, a problem goes to the interior-point method if that is expected to answer first. With
    any, progressive hedging runs, and hands over only if it stalls.

    Args:
        r: The proximal weight between bundles, in the problem's units. `None` adapts it, and one
            bundle has no use for it.
        bundle_size: Scenarios per subproblem. "auto" puts all in one, which is fastest; 1 gives one
            subproblem per scenario, as in the paper.
        optimizer: An optax optimiser, whose step replaces the inner loop's momentum. It is given
            the scaled projected gradient, so a learning rate near 1 suits `optax.sgd`.

    Examples:
        >>> import jaxph
        >>> problem = jaxph.Problem(
        ...     cost=lambda x, xi: (x - xi) ** 2, variables=jaxph.Variable(), scenarios=[1.0, 2.0, 6.0]
        ... )
        >>> round(float(jaxph.solve(problem, jaxph.ProgressiveHedging(bundle_size=1)).x), 1)
        3.0
    """

    _static = ("bundle_size", "optimizer", "_literal")

    def __init__(
        self,
        *,
        r: Any = None,
        bundle_size: int | str = "auto",
        optimizer: optax.GradientTransformation | None = None,
    ) -> None:
        holds = optimizer is None or isinstance(optimizer, optax.GradientTransformation)
        expect(holds, "optimizer", "an optax optimiser, such as optax.adam(0.1)", optimizer)
        self.r = None if r is None else as_scalar(r, "r")
        is_auto = isinstance(bundle_size, str) and bundle_size == "auto"
        self.bundle_size = "auto" if is_auto else as_count(bundle_size, 'bundle_size, unless "auto",')
        self.optimizer = optimizer
        self._literal = False
        self._check()

    @classmethod
    def textbook(cls, r: Any) -> ProgressiveHedging:
        """Algorithms 1 and 2 to the letter, from `x = w = y = u = 0`.

        There is one subproblem per scenario, solved tightly, with a fixed `r` and no scaling or
        acceleration. Run it with `solve`, or by hand with `init` and `step`.
        """
        return cls(r=as_scalar(r, "r"), bundle_size=1)._with(_literal=True)

    def init(self, problem: Problem) -> Iterate:
        """The textbook solver's first state, which has the paper's `x`, `w`, `y` and `u`."""
        return self._run(problem, None)

    def step(self, problem: Problem, state: Iterate) -> Iterate:
        """One iteration of the textbook solver: (3.13), then (3.14)."""
        if not isinstance(state, Iterate):
            raise ValueError(f"state must come from init or step; got {type(state).__name__}")
        return self._run(problem, state._point)

    def _conditions(self) -> Iterator[Condition]:
        if self.r is not None:
            yield (self.r > 0) & (self.r < np.inf), "r must be positive and finite", self.r

    def _is_whole(self, count: int) -> bool:
        """Whether `count` scenarios make one bundle."""
        return isinstance(self.bundle_size, str) or (self.bundle_size >= count and not self._literal)

    @property
    def _is_default(self) -> bool:
        return self.bundle_size == "auto" and self.optimizer is None and self.r is None

    def _settings(self, problem: Problem, model: Model, mesh: Any = None) -> tuple[Model, Settings]:
        if self._literal and not (model.risk._separable and not model.limits):
            raise ValueError(
                "the textbook solver covers expectations and measures of the form (5.6), with no "
                f"risk_constraints; got risk={problem.risk!r}. Use ProgressiveHedging(bundle_size=1)"
            )
        size = problem.num_scenarios if isinstance(self.bundle_size, str) else self.bundle_size
        options = {"r": self.r, "optimizer": self.optimizer, "mesh": mesh}
        return choose_settings(model, problem.tree, textbook=self._literal, bundle_size=size, **options)

    def _run(self, problem: Problem, point: HedgingPoint | None) -> Iterate:
        if not self._literal:
            raise ValueError(
                "init and step belong to ProgressiveHedging.textbook(r); use solve for this solver"
            )
        problem = problem._unrolled() if isinstance(problem, Problem) else problem
        model = build_model(problem)
        args = (*self._settings(problem, model), point)
        inside = is_traced(args) or is_tracing()
        return (jax.jit(_next_iterate) if inside else compiled(_next_iterate, model.size, loops=True))(*args)


def _next_iterate(model: Model, settings: Settings, old: HedgingPoint | None) -> Iterate:
    """The iterate that follows `old`, or the first if there is none."""
    hedging, cold, _ = prepare(model, settings)
    iterates = first_iterates(hedging, cold)
    point = iterates.point
    if old is not None:
        require_shapes(jax.tree.leaves(old), jax.tree.leaves(point), "state does not fit this problem")
        point = iterate(hedging, iterates._replace(point=old), Schedule(1, 0, 0, jnp.ones(()))).point
    instance, slots = hedging.instance, hedging.settings.layout.slots
    x = [slot.nodes.max(part) for slot, part in zip(slots, point.x, strict=True)]  # the copies are equal
    w = [divide(price, hedging.scaling.mass) for price in point.prices]
    y, u = instance.risk._iterates(point.multipliers.risk, instance.outcomes)
    return Iterate(policy_of(instance, x), by_scenario(instance.outline, w), y, u.T, point)
