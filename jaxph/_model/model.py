"""Trace a problem's functions and sort them by structure. This runs in Python, outside `jit`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.axes import Axes
from jaxph._base.struct import Condition, Struct, float_dtype, in_working_precision
from jaxph._model.affine import Pattern, find_pattern
from jaxph._model.affinity import curved_values, is_affine
from jaxph._model.calls import checked_constraints, checked_scalar, invoke
from jaxph._model.layout import Layout, make_layout
from jaxph._model.packing import Item, Members, pack, unpack
from jaxph._model.rewriting import expose_kinks
from jaxph._statement.problem import Lag, Problem
from jaxph._tracing.program import Traced
from jaxph._tracing.trace import Sealed, trace
from jaxph.risk import Measure
from jaxph.sets import Set


class Outline(NamedTuple):
    """The part of a model that is structure."""

    variables: tuple[Item, ...]  # as stored
    members: Members
    named: bool  # whether `x` is a dict
    maximize: bool
    affine: tuple[Item, ...]
    curved: tuple[Item, ...]
    empty: tuple[Item, ...]
    limits: tuple[str, ...]
    pattern: Pattern | None
    linear: bool  # whether every function is affine
    sharded: bool


class Limit(NamedTuple):
    """A risk constraint's numbers."""

    measure: Measure
    bound: Any


@dataclass(frozen=True, repr=False)
class Model(Struct):
    """A problem as programs and arrays. Its cost is to be minimised."""

    _static = ("outline",)
    outline: Outline
    scenarios: Any
    params: Any
    probabilities: Any
    stated: Any  # how many scenarios are the user's; the rest are copies of the last
    functions: dict[str, Traced]  # "cost", "curved", and "loss 0", "loss 1", ...
    affine: Traced | None
    domains: tuple[Set | Traced, ...]
    risk: Measure
    limits: tuple[Limit, ...]
    nodes: Layout

    def _conditions(self) -> Iterator[Condition]:
        yield from Problem._conditions(self)  # type: ignore[arg-type]
        for limit in self.limits:
            yield limit.bound > -np.inf, "a RiskConstraint's bound must be a number or inf", limit.bound

    @property
    def size(self) -> int:
        """Roughly how many numbers an iteration reads."""
        outline, rows = self.outline, self.outline.pattern.groups if self.outline.pattern else {}
        later = [item for item, root in zip(outline.variables, self.roots, strict=False) if not root]
        entries = 1 + len(rows.get("each", ())) + sum(item.size for item in (*later, *outline.curved))
        data = (self.scenarios, self.params, self.functions, self.affine)
        return len(self.probabilities) * entries + sum(np.size(leaf) for leaf in jax.tree.leaves(data))

    @property
    def reported(self) -> int:
        """How many prices and multipliers a solution has."""
        items = self.outline.variables + self.outline.affine + self.outline.curved
        return len(self.probabilities) * sum(item.size for item in items)

    @property
    def roots(self) -> tuple[bool, ...]:
        return _roots(self.nodes)


def _roots(nodes: Layout) -> tuple[bool, ...]:
    return tuple(slots.scenarios.count == 1 for slots in nodes.as_read(nodes.slots))


class _Call(NamedTuple):
    """How to call a user's function, and what to call it in a message."""

    title: str
    members: Members
    named: bool
    with_params: bool
    axes: list[Axes]  # the last holds all that have been met so far
    negate: bool = False
    shape: tuple[int, ...] = ()

    def meet(self, axes: Axes, where: str) -> None:
        self.axes.append(self.axes[-1].joined(axes, f" in {where}"))

    def trace(self, check: Callable[..., Any], function: Any, *args: Any, unroll: bool = False) -> Traced:
        """The trace of `function`, whose results `check` looks at."""
        kept = function.traces if isinstance(function, Sealed) else {}
        leaves, structure = jax.tree.flatten(args)
        key = (check, self._replace(axes=None), structure, *leaves)  # type: ignore[arg-type]
        if key not in kept:
            traced = trace(partial(check, function, self), *args, unroll=unroll)
            kept[key] = traced._with(program=expose_kinks(traced.program))
        return kept[key]

    def invoke(self, function: Callable[..., Any], x: Any, xi: Any, params: Any) -> Any:
        arguments = {"x": x, "xi": xi} | ({"params": params} if self.with_params else {})
        if x is None:
            del arguments["x"]
        else:
            arguments["x"] = unpack(self.members, x) if self.named else x[0]
        return invoke(function, self.title, arguments)


def _scalar(function: Callable[..., Any], call: _Call, x: Any, xi: Any, params: Any) -> Any:
    result = checked_scalar(call.invoke(function, x, xi, params), call.title)
    return -result if call.negate else result


def _constraints(function: Callable[..., Any], call: _Call, x: Any, xi: Any, params: Any) -> Any:
    result = checked_constraints(call.invoke(function, x, xi, params))
    for name, constraint in result.items():
        call.meet(constraint.axes, f"constraint {name!r}")
    return {name: constraint._with(axes=Axes()) for name, constraint in result.items()}


def _domain(function: Callable[..., Any], call: _Call, xi: Any, params: Any) -> Any:
    result = call.invoke(function, None, xi, params)
    if not isinstance(result, Set):
        raise ValueError(f"{call.title} must return a set from jaxph.sets; got {result!r}")
    call.meet(result._axes, call.title)
    return in_working_precision(result._current()._fit(call.shape, call.title.removeprefix("the domain of ")))


def build_model(
    problem: Problem, sharded: bool = False, merge: bool = True, stated: int | None = None
) -> Model:
    """Without `merge`, variables are stored as given. Scenarios after the first `stated` are padding."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxph.Problem; got {type(problem).__name__}")
    lag = problem._lag
    variables, members = pack(problem._variables, merge, lag.names if lag else ())
    scenarios, params = in_working_precision((problem.scenarios, problem.params))
    x = [jax.ShapeDtypeStruct(variable.shape, float_dtype()) for variable in variables.values()]
    xi = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), scenarios)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), params)
    named = isinstance(problem.variables, dict)
    stages = tuple(variable.stage for variable in variables.values())
    reshape = not sharded
    nodes = make_layout(problem.tree, stages, problem.num_scenarios, reshape)
    if lag:
        lagged = tuple(k for k, items in enumerate(members) if items[0].name in lag.names)
        nodes = nodes._with(lagged=lagged, parents=lag.parents)
    earlier = (tuple(Item(Lag.name_of(name), shape) for name, shape in members[k]) for k in nodes.lagged)
    call = _Call("cost", (*members, *earlier), named, params is not None, [problem._all_axes()])
    x = nodes.as_read(x)

    cost = call._replace(negate=problem.maximize).trace(_scalar, problem.cost, x, xi, like)
    functions, limits = {"cost": cost}, []
    for k, (name, limit) in enumerate(sorted(problem.risk_constraints.items())):
        titled = call._replace(title=f"the loss of risk constraint {name!r}")
        functions[f"loss {k}"] = titled.trace(_scalar, limit.loss, x, xi, like)
        limits.append(Limit(limit.measure._fit(problem.tree, reshape), limit.bound))

    domains: list[Set | Traced] = []
    for name, variable in variables.items():
        if isinstance(variable.domain, Set):
            domains.append(variable.domain)
        else:
            titled = call._replace(title=f"the domain of variable {name!r}", shape=variable.shape)
            domains.append(titled.trace(_domain, variable.domain, xi, like, unroll=True))

    items: dict[str, list[Item]] = {"affine": [], "curved": [], "empty": []}
    affine = pattern = None
    if problem.constraints is not None:
        titled = call._replace(title="constraints")
        traced = titled.trace(_constraints, problem.constraints, x, xi, like, unroll=True)
        parts, equalities = _sort_constraints(traced, items)
        if clash := problem.risk_constraints.keys() & traced.program.result_types().keys():
            raise ValueError(f"constraints and risk_constraints both use the name {min(clash)!r}")
        if "curved" in parts:
            functions["curved"] = parts["curved"]
        if "affine" in parts:
            affine = parts["affine"]
            pattern = find_pattern(affine, equalities, _roots(nodes))

    outline = Outline(
        variables=tuple(Item(name, variable.shape) for name, variable in variables.items()),
        members=members,
        named=named,
        maximize=problem.maximize,
        affine=tuple(items["affine"]),
        curved=tuple(items["curved"]),
        empty=tuple(items["empty"]),
        limits=tuple(sorted(problem.risk_constraints)),
        pattern=pattern,
        linear=all(is_affine(function.program) for function in functions.values()),
        sharded=sharded,
    )
    risk = problem.risk._fit(problem.tree, reshape)
    numbers: Any = in_working_precision((problem.probabilities, tuple(domains), risk, tuple(limits)))
    count = np.int32(stated or problem.num_scenarios)
    return Model(outline, scenarios, params, numbers[0], count, functions, affine, *numbers[1:], nodes)  # type: ignore[call-arg]


def _sort_constraints(
    traced: Traced, items: dict[str, list[Item]]
) -> tuple[dict[str, Traced], tuple[bool, ...]]:
    """File each constraint in `items`; give a program per kind, and which affine ones are equalities."""
    program = traced.program
    curved = curved_values(program)
    outputs: dict[str, list[int]] = {"affine": [], "curved": [], "empty": []}
    equalities = []
    for (name, constraint), value in zip(program.result_types().items(), program.outputs, strict=True):
        item = Item(name, constraint.residual.shape)
        kind = "empty" if item.size == 0 else "curved" if value in curved else "affine"
        if kind == "curved" and constraint.equality:
            first = next(op for op in program.select([value]).ops if op.outputs[0] in curved)
            raise ValueError(
                f"constraint {name!r} is an equality but is not affine in x (it uses {first.name}), "
                "so its feasible set is not convex: use leq or geq"
            )
        items[kind].append(item)
        outputs[kind].append(value)
        if kind == "affine":
            equalities.append(constraint.equality)
    parts = {kind: traced._with(program=program.select(v)) for kind, v in outputs.items() if v}
    return parts, tuple(equalities)
