"""The solver's options, and the paper's algorithm one step at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import optax
from jax import Array

from jaxph._base.struct import Condition, Struct, amount_condition, as_count, as_scalar
from jaxph._hedging.choice import choose_settings
from jaxph._hedging.settings import Settings
from jaxph._hedging.textbook.iterates import bound_at, next_iterate, zero_iterate
from jaxph._hedging.textbook.proximal import make_proximal
from jaxph._model.model import Model, build_model
from jaxph._run.stepping import as_weights, check_state, run, warn_unsolved, weights_by_name
from jaxph._statement.data import expect
from jaxph._statement.iterate import Iterate
from jaxph._statement.problem import Problem, check_problem
from jaxph._tracing.compile import default_promotion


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
            subproblem per scenario, as in the paper. A size of at least the number of scenarios is "auto".
            On a linear or piecewise-linear model all smaller sizes give the same iterates, since a subproblem
            gets a single step (docs/method.md has the exceptions). To compare sizes, use `textbook`.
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

    _static = ("bundle_size", "optimizer")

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
        self._proximal_on: str | None = None  # "all" or "shared" in the textbook solver
        self._check()

    @classmethod
    def textbook(cls, r: Any, *, bundle_size: int = 1, proximal: str = "all") -> ProgressiveHedging:
        """Algorithms 1 and 2 to the letter: subproblems solved to rounding, and no scaling or acceleration.

        Run it with `solve`, or by hand with `init` and `step`.

        Args:
            r: The proximal weight: a positive number, or a pytree like the variables whose leaves broadcast
                to them. A measure's `y` gets the geometric mean of the earliest stage's weights.
            bundle_size: Scenarios per subproblem, taken in the order of the tree.
            proximal: With "shared", a variable that no other bundle shares has no proximal term, as in
                Watson and Woodruff (2011). With "all" every variable has one, as in the paper.

        Examples:
            >>> import jaxph
            >>> from jaxph import examples
            >>> problem, solver = examples.farmer(), jaxph.ProgressiveHedging.textbook(1, proximal="shared")
            >>> state = solver.init(problem, hindsight=True)
            >>> for _ in range(60):
            ...     state = solver.step(problem, state)
            >>> state.x["acres"].round().tolist()
            [170.0, 80.0, 250.0]
        """
        if not isinstance(proximal, str) or proximal not in ("all", "shared"):
            raise ValueError(f'proximal must be "all" or "shared"; got {proximal!r}')
        return cls(bundle_size=as_count(bundle_size, "bundle_size"))._with(
            r=as_weights(r), _proximal_on=proximal
        )

    @default_promotion()
    def init(self, problem: Problem, *, hindsight: bool = False) -> Iterate:
        """The textbook solver's first state: `x = w = y = u = 0`, with infinite residuals.

        Args:
            problem: What to solve.
            hindsight: Start from each bundle's own optimum `x_hat`: `x` is its average, and `w` is
                `r * (x_hat - x)`. The same goes for `y` and `u`.
        """
        expect(isinstance(hindsight, bool | np.bool_), "hindsight", "True or False", hindsight)
        given = self._for_stepping(problem)
        state = run(zero_iterate, *given)
        if hindsight:
            state, solved = run(next_iterate, *given, state, np.False_)
            warn_unsolved(problem, solved)
        return state

    @default_promotion()
    def step(self, problem: Problem, state: Iterate, r: Any = None) -> Iterate:
        """One iteration of the textbook solver: (3.13), then (3.14). It can be jitted and differentiated.

        If a subproblem is not solved the new state holds NaN, and a plain call warns.

        Args:
            problem: What to solve.
            state: From `init` or `step`.
            r: Takes the place of the solver's `r` for this step. A new value compiles nothing.
        """
        check_state(state)
        solver = self if r is None else self._with(r=as_weights(r))
        state, solved = run(next_iterate, *solver._for_stepping(problem), state, np.True_)
        warn_unsolved(problem, solved)
        return state

    @default_promotion()
    def bound(self, problem: Problem, state: Iterate) -> Array:
        """The Lagrangian bound at the state's prices (Gade and others, 2016): `E[min(cost + w . x)]`.

        It is a lower bound on the optimum, or an upper one if the problem is maximised. It is infinite if
        a bundle's minimum is not found, as where there is none.

        Args:
            problem: What to solve.
            state: From `init` or `step`. Its `u` is first moved to the nearest that the measure allows.
        """
        check_state(state)
        return run(bound_at, *self._for_stepping(problem), state)

    def _conditions(self) -> Iterator[Condition]:
        if self.r is not None and not self._is_textbook:
            yield (self.r > 0) & (self.r < np.inf), "r must be positive and finite", self.r

    @property
    def _is_textbook(self) -> bool:
        return self._proximal_on is not None

    def _is_whole(self, count: int) -> bool:
        """Whether `count` scenarios make one bundle."""
        return isinstance(self.bundle_size, str) or (self.bundle_size >= count and not self._is_textbook)

    @property
    def _is_default(self) -> bool:
        return self.bundle_size == "auto" and self.optimizer is None and self.r is None

    def _for_unrolled(self, problem: Problem) -> ProgressiveHedging:
        """As `_settings` needs it: a textbook solver has `r` by the names of the unrolled variables."""
        return self._with(r=weights_by_name(problem, self.r)) if self._is_textbook else self

    def _settings(self, problem: Problem, model: Model, mesh: Any = None) -> tuple[Model, Settings]:
        size = problem.num_scenarios if isinstance(self.bundle_size, str) else self.bundle_size
        r: Any = self.r
        proximal = None
        if self._is_textbook:
            _check_separable(problem, model)
            proximal = make_proximal(model, problem.tree, r, size, shared_only=self._proximal_on == "shared")
            r = proximal.r_y
        options = {"r": r, "optimizer": self.optimizer, "mesh": mesh}
        return choose_settings(model, problem.tree, proximal=proximal, bundle_size=size, **options)

    def _for_stepping(self, problem: Problem) -> tuple[Model, Settings]:
        if not self._is_textbook:
            raise ValueError(
                "init, step and bound belong to ProgressiveHedging.textbook(r); use solve for this solver"
            )
        check_problem(problem)
        if problem._integers:
            raise ValueError(f"progressive hedging cannot take the integer variable {problem._integers[0]!r}")
        unrolled = problem._unrolled()
        return self._for_unrolled(problem)._settings(unrolled, build_model(unrolled))


def _check_separable(problem: Problem, model: Model) -> None:
    advice = "Use ProgressiveHedging(bundle_size=1)"
    if model.limits:
        raise ValueError(
            "the textbook solver cannot take risk_constraints: each ties all scenarios together, so the "
            f"problem does not split into their subproblems. {advice}"
        )
    if not model.risk._separable:
        raise ValueError(
            f"the textbook solver cannot take risk={problem.risk!r}: it is no expectation once thresholds y "
            "are fixed, as in (5.6), so the problem does not split into the scenarios' subproblems. "
            f"It takes Expectation, CVaR, Spectral, Entropic, WorstCase, Regret and their sums. {advice}"
        )
