"""What the user states: variables and problems."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jaxph._base.axes import Axes, aligned
from jaxph._base.struct import (
    Condition,
    Struct,
    as_count,
    as_probabilities,
    is_traced,
    probability_conditions,
)
from jaxph._base.tree import ScenarioTree, two_stage_tree
from jaxph._statement.constraints import RiskConstraint
from jaxph._statement.data import as_params, as_scenarios, expect
from jaxph._statement.labels import Labels
from jaxph._statement.solution import Context
from jaxph.risk import Expectation, Measure
from jaxph.sets import Reals, Set

EXPECTATION = Expectation()


class Variable(Struct):
    """An array of decisions, equal across the scenarios in each node at `stage`.

    Args:
        shape: An integer or a tuple of them; `()` for a scalar.
        stage: When the decision is made, counting from 0.
        domain: A set from `jaxph.sets`, or a function of `xi` that gives one.
        integer: Whether it takes whole numbers only, or a mask of the entries that do. A binary is an integer
            in `Box(0, 1)`.

    Examples:
        >>> import jaxph
        >>> from jaxph import sets
        >>> jaxph.Variable(3, stage=1, domain=sets.NonNegative())
        Variable(shape=(3,), stage=1, domain=NonNegative())
    """

    _static = ("shape", "stage", "integer")
    integer: Any = False  # or True, or a mask as nested tuples

    def __init__(
        self,
        shape: Any = (),
        *,
        stage: int = 0,
        domain: Set | Callable[..., Set] | None = None,
        integer: Any = False,
    ) -> None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self.shape = tuple(as_count(size, "each entry of a variable's shape", 0) for size in sizes)
        self.stage = as_count(stage, "stage", 0)
        holds = isinstance(domain, Set | None) or (callable(domain) and not isinstance(domain, type))
        expect(holds, "domain", "a set, such as sets.NonNegative(), or a function that gives one", domain)
        self.domain = Reals() if domain is None else domain
        if (mask := _as_mask(integer, self.shape)).any():
            self.integer = bool(mask.all()) or _as_tuples(mask)


def _as_mask(integer: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        if (mask := np.asarray(integer)).dtype == bool:
            return np.broadcast_to(mask, shape)
    except (ValueError, TypeError):
        pass
    raise ValueError(f"integer must be True, False or booleans that broadcast to {shape}; got {integer!r}")


def _as_tuples(mask: np.ndarray) -> tuple[Any, ...]:
    return tuple(mask.tolist() if mask.ndim == 1 else map(_as_tuples, mask))


class Lag(NamedTuple):
    """Where scenarios stand for nodes: the variables that each also reads at its parent, and the parents."""

    names: tuple[str, ...]
    parents: np.ndarray

    @staticmethod
    def name_of(name: str) -> str:
        return f"({name} before)"


class Problem(Struct):
    """Minimise `risk(cost(x, xi))` over nonanticipative policies. An immutable pytree.

    Args:
        cost: `cost(x, xi)` gives one scenario's cost, convex in `x`.
        variables: A `Variable` or a dict of them; `x` has the same structure.
        scenarios: An array or a pytree of arrays, scenario axis first; `xi` is one slice.
        probabilities: One per scenario; equal if omitted.
        tree: If omitted, stage 0 is shared and stage 1 is each scenario's own.
        constraints: `constraints(x, xi)` gives a dict of `leq`, `geq` and `eq`.
        risk: A measure from `jaxph.risk`; the expectation if omitted.
        risk_constraints: A dict of `RiskConstraint`.
        params: A pytree that the cost, constraints, losses and domains get as a last argument.
        maximize: `cost` is a concave reward.

    Examples:
        >>> import jaxph
        >>> from jaxph import risk
        >>> problem = jaxph.Problem(
        ...     cost=lambda x, xi: (x - xi) ** 2, variables=jaxph.Variable(), scenarios=[1.0, 2.0, 6.0]
        ... )
        >>> round(float(jaxph.solve(problem).x), 3)
        3.0
        >>> round(float(jaxph.solve(problem.replace(risk=risk.WorstCase())).x), 3)
        3.5
    """

    _static = ("maximize",)
    cost: Callable[..., Any]
    variables: Any
    scenarios: Any
    probabilities: Any
    tree: ScenarioTree
    constraints: Callable[..., Any] | None
    risk: Measure
    risk_constraints: dict[str, RiskConstraint]
    params: Any
    maximize: bool
    _labels: Labels
    _axes: Axes
    _lag: Lag | None = None

    def __init__(
        self,
        *,
        cost: Callable[..., Any],
        variables: Variable | Mapping[str, Variable],
        scenarios: Any,
        probabilities: Any = None,
        tree: ScenarioTree | None = None,
        constraints: Callable[..., Any] | None = None,
        risk: Measure = EXPECTATION,
        risk_constraints: Mapping[str, RiskConstraint] | None = None,
        params: Any = None,
        maximize: bool = False,
    ) -> None:
        expect(callable(cost), "cost", "a function of (x, xi)", cost)
        expect(constraints is None or callable(constraints), "constraints", "a function", constraints)
        expect(isinstance(risk, Measure), "risk", "a measure, such as risk.CVaR(0.95)", risk)
        expect(isinstance(maximize, bool | np.bool_), "maximize", "True or False", maximize)
        limits = {} if risk_constraints is None else risk_constraints
        expect(_is_dict_of(limits, RiskConstraint), "risk_constraints", "a dict of RiskConstraint", limits)
        if not isinstance(variables, Variable):
            holds = _is_dict_of(variables, Variable) and len(variables) > 0
            expect(holds, "variables", "a Variable, or a dict of them with string keys", variables)
            variables = dict(variables)

        given = scenarios
        scenarios, count, labels = as_scenarios(scenarios)
        if labels.scenarios is not None:
            probabilities = aligned(probabilities, labels.scenarios)
        axes = Axes.of(scenarios=given, params=params, probabilities=probabilities)
        tree = two_stage_tree(count) if tree is None else tree
        expect(isinstance(tree, ScenarioTree), "tree", "a ScenarioTree", tree)
        if tree.num_scenarios != count:
            raise ValueError(f"tree has {tree.num_scenarios} scenarios, but scenarios has {count}")
        vars(self).update(
            cost=cost,
            variables=variables,
            scenarios=scenarios,
            probabilities=as_probabilities(probabilities, count),
            tree=tree,
            constraints=constraints,
            risk=risk,
            risk_constraints=dict(limits),
            params=as_params(params),
            maximize=bool(maximize),
            _labels=labels,
            _axes=axes,
        )
        for name, variable in self._variables.items():
            if variable.stage >= tree.num_stages:
                raise ValueError(
                    f"variable {name!r} has stage {variable.stage}, but the tree's stages are 0 to "
                    f"{tree.num_stages - 1}: pass a tree with more"
                )
        self._all_axes()

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed.

        Equal probabilities and the default tree follow a change in the number of scenarios.
        """
        return self._replaced(Problem, changes)

    def _replaced(self, kind: type[Problem], changes: dict[str, Any]) -> Problem:
        arguments = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        if unknown := changes.keys() - arguments.keys():
            raise ValueError(f"Problem has no argument {min(unknown)!r}; it has {sorted(arguments)}")
        if "scenarios" in changes:
            if not is_traced(self.probabilities) and np.ptp(np.asarray(self.probabilities)) == 0:
                arguments["probabilities"] = None
            if self.tree == two_stage_tree(self.num_scenarios):
                arguments["tree"] = None
        elif "probabilities" in changes and self._labels.scenarios is not None:
            changes["probabilities"] = aligned(changes["probabilities"], self._labels.scenarios)
        changed = kind(**arguments | changes)
        labels = changed._labels if "scenarios" in changes else self._labels
        entries = {} if "variables" in changes else self._labels.entries
        stale = [*changes, *(["probabilities"] if arguments["probabilities"] is None else [])]
        axes = self._axes.without(*stale).joined(changed._axes)
        changed = changed._with(_labels=replace(labels, entries=entries), _axes=axes)
        changed._all_axes()
        return changed

    @property
    def num_scenarios(self) -> int:
        return self.tree.num_scenarios

    @property
    def _variables(self) -> dict[str, Variable]:
        """The variables by name, in pytree order. A lone variable is called "x"."""
        return dict(sorted(self._by_name(self.variables).items()))

    @property
    def _integers(self) -> list[str]:
        """The names of the variables that have integer entries."""
        return [name for name, variable in self._variables.items() if variable.integer]

    def _by_name(self, x: Any) -> dict[str, Any]:
        """From a pytree that is structured like `variables` to a dict."""
        return {"x": x} if isinstance(self.variables, Variable) else x

    def _like_variables(self, parts: dict[str, Any]) -> Any:
        """The inverse of `_by_name`."""
        return parts["x"] if isinstance(self.variables, Variable) else parts

    @property
    def _stages(self) -> tuple[tuple[str, int], ...]:
        return tuple((name, variable.stage) for name, variable in self._variables.items())

    def _unrolled(self) -> Problem:
        """With each variable at one stage."""
        return self

    def _all_axes(self) -> Axes:
        """Those of the data and of the variables' sets, checked against each other."""
        axes = self._axes
        for name, variable in self._variables.items():
            if isinstance(variable.domain, Set):
                axes = axes.joined(variable.domain._axes, f" in the domain of {name!r}")
        return axes

    def _conditions(self) -> Iterator[Condition]:
        yield from probability_conditions(self.probabilities)
        for name, tree in (("scenarios", self.scenarios), ("params", self.params)):
            for path, leaf in jax.tree.leaves_with_path(tree):
                yield leaf == leaf, f"{name}{jax.tree_util.keystr(path)} must not hold NaN", leaf

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"a Problem is immutable: use problem.replace({name}=...)")

    def __repr__(self) -> str:
        shapes = ", ".join(f"{n}: {v.shape} at stage {v.stage}" for n, v in self._variables.items())
        sense = "maximize" if self.maximize else "minimize"
        return f"Problem({sense} {self.risk!r}; {shapes}; {self.tree!r})"


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxph.Problem; got {type(problem).__name__}")


def _is_dict_of(value: Any, kind: type) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(key, str) and isinstance(item, kind) for key, item in value.items()
    )


def context_of(problem: Problem) -> Context:
    indexes = {name: own for name in problem._variables if (own := _index_of(problem, name))}
    return Context(problem.tree, problem._stages, problem.maximize, replace(problem._labels, indexes=indexes))


def _index_of(problem: Problem, name: str) -> tuple[str, ...]:
    """A vector's labels: the only pandas index of its length in its set, or else in the initial state."""
    variable = problem._variables[name]
    in_set = variable.domain._axes.found if isinstance(variable.domain, Set) else ()
    for axes in (in_set, [axis for axis in problem._axes.found if axis[0] == "initial_state"]):
        fitting = {tuple(map(str, index)) for *_, index in axes if variable.shape == (len(index),)}
        if len(fitting) == 1:
            return fitting.pop()
    return ()


def place_of(problem: Problem, scenario: int, stage: int | None = None) -> str:
    """Where something holds, in words. A negative `scenario` stands for all."""
    label = problem._labels.scenario(min(scenario, problem.num_scenarios - 1))
    where = "in every scenario" if scenario < 0 else f"in scenario {label}"
    return where if stage is None else f"at stage {stage} {where}"
