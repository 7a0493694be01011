"""What every measure can do, the expectation, and sums of measures."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._base.axes import Axes, aligned, is_pandas
from jaxph._base.struct import (
    Condition,
    Struct,
    as_probabilities,
    as_scalar,
    float_dtype,
    in_working_precision,
    is_traced,
    require,
    require_shapes,
)
from jaxph._base.tree import ScenarioTree, two_stage_tree
from jaxph._tracing.program import Traced
from jaxph._tracing.trace import trace
from jaxph.risk._outcomes import Outcomes, Penalty

#: A fact about a measure. A subclass gives a constant, or a property if the fact depends on its data.
Trait: TypeAlias = Any


class Smoothed(NamedTuple):
    """A smooth convex minorant of a measure, at some costs.

    The minorant is built around multipliers, the measure's `state`. Replacing them with the new
    `state`, again and again, closes the gap to the measure: the smoothing leaves no bias.

    Any `curvatures` bound its Hessian: by the sum of `diag(d) - d d' / sum(d)` over their rows `d`.
    """

    value: Array
    weights: Array
    state: Any
    curvatures: Array | None = None


class Measure(Struct):
    """A convex, monotone risk measure.

    To add one that is differentiable, subclass this and define `value`. For one of the form (5.1),
    with or without kinks, subclass `RegretMeasure`. Attributes are the measure's data.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxph import risk
        >>> class Exponential(risk.Measure):
        ...     def value(self, costs, probabilities):
        ...         return jnp.log(probabilities @ jnp.exp(costs))
        >>> round(float((0.5 * Exponential() + 0.5 * risk.WorstCase())([0, 1])), 4)
        0.8101
    """

    __array_ufunc__ = None  # makes `array * measure` come to `__rmul__`
    _separable: Trait = False  # whether frozen thresholds make it an expectation, as in (5.6)
    _proximal: Trait = False  # whether `_smooth` is a Euclidean proximal step on the risk weights
    _keeps_constants: Trait = True  # whether the risk of a sure cost is that cost
    _is_translation_invariant: Trait = True  # whether adding a constant to the costs adds it to the value
    _uncompiled: Trait = True  # whether `_value` and `_thresholds` also work on NumPy's arrays
    _tails: Trait = None  # if it is a mixture of means over tails, the probabilities of those

    def value(self, costs: Array, probabilities: Array) -> Array:
        """The risk of the vector `costs`, with no check of the arguments."""
        if type(self)._value is Measure._value:
            raise NotImplementedError(f"{type(self).__name__} must define value(costs, probabilities)")
        return risk_of(self._fit(two_stage_tree(len(costs))), costs, probabilities)

    def __call__(self, costs: Any, probabilities: Any = None, *, tree: ScenarioTree | None = None) -> Array:
        """The exact risk of `costs`. Only a nested measure looks at `tree`."""
        costs, probabilities = as_distribution(costs, probabilities)
        if tree is not None and (not isinstance(tree, ScenarioTree) or tree.num_scenarios != len(costs)):
            raise ValueError(f"tree must be a ScenarioTree of {len(costs)} scenarios; got {tree!r}")
        fitted = self._fit(tree or two_stage_tree(len(costs)))
        return _evaluate(*in_working_precision((fitted, costs, probabilities)))

    def __add__(self, other: Any) -> Measure:
        if isinstance(other, int) and other == 0:  # the start of the built-in `sum`
            return self
        if not isinstance(other, Measure):
            return NotImplemented
        return Sum(self._terms() + other._terms())

    def __mul__(self, factor: Any) -> Measure:
        if isinstance(factor, Measure):
            return NotImplemented
        factor = as_scalar(factor, "the weight of a risk measure")
        return Sum([(factor * weight, measure) for weight, measure in self._terms()])

    def __truediv__(self, divisor: Any) -> Measure:
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__

    def _terms(self) -> list[tuple[AnyArray, Measure]]:
        return [(np.float64(1), self)]

    @property
    def _has_curvatures(self) -> bool:
        """Whether the result of `_smooth` has `curvatures`."""
        return self._separable

    def _fit(self, tree: ScenarioTree, reshape: bool = True) -> Measure:
        """This measure, made ready for costs on `tree`. What a user wrote of it is traced here."""
        if type(self)._value is not Measure._value:
            return self
        like = jax.ShapeDtypeStruct((tree.num_scenarios,), float_dtype())
        traced = trace(lambda costs, chances: jnp.asarray(self.value(costs, chances), float), like, like)
        name = type(self).__name__
        require_shapes(traced.program.result_types(), np.zeros(()), f"{name}.value must give a scalar")
        return _Fitted(traced, name)

    def _restricted(self, scenarios: np.ndarray, count: int, stages: range | None = None) -> Measure:
        """This measure on some of its `count` scenarios, which may repeat, and some stages with children."""
        return self

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        """The exact value in each group."""
        raise NotImplementedError

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        """Add the measure's variables and rows to `form`, and give the expression whose least value it is."""
        raise form.not_covered(f"the risk measure {self!r} is known only by its values")

    def _mixture(self) -> list[tuple[AnyArray, Measure, bool]]:
        """The terms of (5.4): each weight and measure, and whether it has a threshold in `y`."""
        return [(np.float64(1), self, False)]

    def _totals(self, costs: Array, outcomes: Outcomes) -> tuple[Array, Outcomes]:
        """The scenarios' costs that `costs` stand for, and their distribution."""
        return costs, outcomes

    def _start(self, outcomes: Outcomes) -> Any:
        """Neutral multipliers."""
        return ()

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        value, pull_back = jax.vjp(lambda c: self._value(c, outcomes), costs)
        return Smoothed(value, pull_back(jnp.ones_like(value))[0], state)

    def _thresholds(self, costs: Array, outcomes: Outcomes) -> Array:
        """The exact thresholds `y` of (5.6), of shape `(m,)`."""
        return xp.zeros_like(costs, shape=0)

    def _iterates(self, state: Any, outcomes: Outcomes) -> tuple[Array, Array]:
        """The paper's `y` and `u` that `state` stands for, of shapes `(m,)` and `(m, S)`."""
        return np.zeros(0, float_dtype()), np.zeros((0, outcomes.groups.size), float_dtype())  # type: ignore[return-value]


class _Fitted(Measure):
    """A user's measure, with the numbers that it read when it was traced."""

    _keeps_constants = _uncompiled = False

    def __init__(self, value: Traced, name: str) -> None:
        self._traced, self._name = value, name

    def __repr__(self) -> str:
        return f"{self._name}(...)"

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        if outcomes.groups.count > 1:
            raise ValueError(f"Nested needs a built-in measure or a RegretMeasure; got {self!r}")
        return self._traced(costs, outcomes.probabilities)[None]


def risk_of(measure: Measure, costs: AnyArray, probabilities: AnyArray) -> AnyArray:
    """The exact value of a measure that is fitted to its tree."""
    return measure._value(costs, Outcomes.of(probabilities))[0]


_evaluate = jax.jit(risk_of)


def as_distribution(costs: Any, probabilities: Any) -> tuple[AnyArray, AnyArray]:
    probabilities = aligned(probabilities, costs.index) if is_pandas(costs) else probabilities
    Axes.of(costs=costs, probabilities=probabilities)
    costs = jnp.asarray(costs, float) if is_traced(costs) else np.asarray(costs, np.float64)
    if costs.ndim != 1 or costs.size == 0:
        raise ValueError(f"costs must be a vector with one entry per scenario; got shape {costs.shape}")
    require(costs == costs, "costs must not hold NaN", costs)
    return costs, as_probabilities(probabilities, len(costs))


class Expectation(Measure):
    """The mean, `E[X]`.

    Examples:
        >>> from jaxph import risk
        >>> round(float(risk.Expectation()([1, 3], [0.75, 0.25])), 4)
        1.5
    """

    _separable = True
    _proximal = True
    _tails = (1.0,)

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        return outcomes.mean(xp.where((outcomes.probabilities > 0) | xp.isfinite(costs), costs, 0))

    def _lower(self, form: Any, costs: Any, outcomes: Outcomes) -> Any:
        return form.mean(costs, outcomes)

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        curvatures = jnp.zeros((0, len(costs)))
        return Smoothed(self._value(costs, outcomes), outcomes.probabilities, state, curvatures)


class Sum(Measure):
    """A weighted sum of measures, (5.4), each with its own thresholds."""

    def __init__(self, terms: list[tuple[AnyArray, Measure]]) -> None:
        self.weights = tuple(weight for weight, _ in terms)
        self.measures = tuple(measure for _, measure in terms)
        self._check()

    def __repr__(self) -> str:
        return " + ".join(f"{weight} * {measure!r}" for weight, measure in self._terms())

    def _conditions(self) -> Iterator[Condition]:
        for weight in self.weights:
            holds = (weight >= 0) & (weight < np.inf)
            yield holds, "the weight of a risk measure must be finite and not negative", weight

    def _terms(self) -> list[tuple[AnyArray, Measure]]:
        return list(zip(self.weights, self.measures, strict=True))

    @property
    def _separable(self) -> bool:
        return all(measure._separable for measure in self.measures)

    @property
    def _proximal(self) -> bool:
        return all(measure._proximal for measure in self.measures)

    @property
    def _has_curvatures(self) -> bool:
        return all(measure._has_curvatures for measure in self.measures)

    @property
    def _uncompiled(self) -> bool:
        return all(measure._uncompiled for measure in self.measures)

    @property
    def _tails(self) -> list[Any] | None:
        found = [measure._tails for measure in self.measures]
        return None if any(tails is None for tails in found) else [t for tails in found for t in tails]

    def _mixture(self) -> list[tuple[AnyArray, Measure, bool]]:
        return [(w * weight, *rest) for w, measure in self._terms() for weight, *rest in measure._mixture()]  # type: ignore[misc]

    def _fit(self, tree: ScenarioTree, reshape: bool = True) -> Self:
        return self._with(measures=tuple(m._fit(tree, reshape) for m in self.measures))

    def _restricted(self, scenarios: np.ndarray, count: int, stages: range | None = None) -> Measure:
        return self._with(measures=tuple(m._restricted(scenarios, count, stages) for m in self.measures))

    def _value(self, costs: Array, outcomes: Outcomes) -> Array:
        return self._combine([measure._value(costs, outcomes) for measure in self.measures])

    def _start(self, outcomes: Outcomes) -> Any:
        return tuple(measure._start(outcomes) for measure in self.measures)

    def _smooth(self, costs: Array, outcomes: Outcomes, state: Any, penalty: Penalty) -> Smoothed:
        moving = sum(w for w, part in zip(self.weights, state, strict=True) if jax.tree.leaves(part))
        parts = [
            measure._smooth(costs, outcomes, part, penalty.share(jnp.asarray(moving)))
            for measure, part in zip(self.measures, state, strict=True)
        ]
        values, weights, states, curvatures = zip(*parts, strict=True)
        joined = None
        if all(bend is not None for bend in curvatures):
            joined = jnp.concatenate([w * bend for w, bend in zip(self.weights, curvatures, strict=True)])
        return Smoothed(self._combine(values), self._combine(weights), states, joined)

    def _thresholds(self, costs: Array, outcomes: Outcomes) -> Array:
        return xp.concatenate([measure._thresholds(costs, outcomes) for measure in self.measures])

    def _iterates(self, state: Any, outcomes: Outcomes) -> tuple[Array, Array]:
        parts = [m._iterates(part, outcomes) for m, part in zip(self.measures, state, strict=True)]
        prices = [weight * u for weight, (_, u) in zip(self.weights, parts, strict=True)]
        return xp.concatenate([y for y, _ in parts]), xp.concatenate(prices)

    def _combine(self, parts: Any) -> Any:
        return sum(weight * part for weight, part in zip(self.weights, parts, strict=True))
