"""A problem with its functions traced, and one walk through them that serves to lower and to evaluate it."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.arrays import xp
from jaxph._base.nodes import nodes_of
from jaxph._base.process import without_collections
from jaxph._base.struct import Condition, Struct, float_dtype, in_working_precision
from jaxph._base.tree import ScenarioTree
from jaxph._form.form import NotCoveredError
from jaxph._lowering.interpreter import Interpreter, for_lowering
from jaxph._model.affinity import refuse_curved_equalities
from jaxph._model.calls import Call, constraints_of, domain_of, invoke, scalar_of, types_of, with_params
from jaxph._model.missing import refuse_nan
from jaxph._model.model import Limit, Model
from jaxph._model.packing import Item
from jaxph._stages.by_node import outcomes
from jaxph._stages.law import Law
from jaxph._stages.problem import Staged
from jaxph._statement.constraints import Constraint
from jaxph._statement.data import as_numbers_only
from jaxph._statement.problem import Problem
from jaxph._tracing.evaluation import widened
from jaxph._tracing.program import Traced
from jaxph._tracing.rounding import rounding_state
from jaxph._tracing.trace import trace
from jaxph.risk import Measure
from jaxph.sets import Box, Set

#: A variable's or a constraint's name and stage. The stage of a plain problem's constraint is -1.
Key = tuple[str, int]


class Values(NamedTuple):
    """Affine arrays or data, by node."""

    cost: Any
    constraints: dict[Key, Constraint]
    set_rows: dict[tuple[Key, str], Any]
    losses: dict[str, Any]


@dataclass(frozen=True, repr=False)
class TracedProblem(Struct):
    """Its cost is to be minimised. From `multistage` it has the functions of one stage, and data by node."""

    _static = ("variables", "tree", "staged", "named")

    variables: tuple[tuple[Key, tuple[int, ...]], ...]
    tree: ScenarioTree
    staged: bool
    named: bool
    functions: dict[str, Traced]
    losses: dict[str, Traced]
    domains: dict[str, Set | Traced]
    set_rows: dict[str, Traced]
    data: dict[str, Any]
    probabilities: Any
    risk: Measure
    limits: dict[str, Limit]

    def _conditions(self) -> Iterator[Condition]:
        numbers: Any = SimpleNamespace(probabilities=self.probabilities, scenarios=self.data, params=None)
        numbers.limits = self.limits.values()
        return Model._conditions(numbers)

    def in_float64(self) -> TracedProblem:
        """With NumPy's arrays wherever they are not traced."""
        return jax.tree.map(widened, self)

    def on_host(self, with_scenarios: bool = True) -> TracedProblem:
        """In NumPy and float64, except that the scenarios' data keep their precision and are not copied.

        Unless `with_scenarios`, those stay on their device.
        """
        bare, data = self._with(data=self.data | {"scenarios": ()}).in_float64(), self.data["scenarios"]
        return bare._with(
            data=bare.data | {"scenarios": jax.tree.map(np.asarray, data) if with_scenarios else data}
        )

    def sets(self, run: Interpreter) -> dict[Key, Set]:
        """Each variable's set, whose numbers have a first axis of nodes."""
        found, params = {}, self._params
        for (name, stage), _ in self.variables:
            domain = self.domains[name]
            seen = self._seen(stage) if self.staged else (self.data["scenarios"],)
            found[name, stage] = everywhere(domain) if isinstance(domain, Set) else run(domain, *seen, params)
        return found

    @property
    def seen(self) -> tuple[Any, ...]:
        """The arguments of a domain before `params`, by scenario or by node."""
        return (
            (self.data["outcomes"], nodes_of(self.tree).stages) if self.staged else (self.data["scenarios"],)
        )

    @property
    def _params(self) -> Any:
        return everywhere(self.data["params"])

    def _seen(self, stage: int) -> tuple[Any, Any]:
        """A stage's outcomes, and its `t`."""
        first, last = np.searchsorted(nodes_of(self.tree).stages, [stage, stage + 1])
        seen = jax.tree.map(lambda leaf: leaf[first:last], self.data["outcomes"])
        return seen, np.array([stage], np.int32)

    def walk(self, run: Interpreter, x: dict[Key, Any], sets: dict[Key, Set]) -> Values:
        arguments: Any = [x[key] for key, _ in self.variables]
        last = functools.partial(run, carried=range(0))
        if self.staged:
            cost, constraints = self._along_stages(run, x)
            shapes = {name: (self.tree.num_stages, *shape) for (name, _), shape in self.variables}
            read = shapes.items() if self.losses else ()
            arguments = [run.stack([x[name, t] for t in range(shape[0])], shape) for name, shape in read]
        given = (arguments, self.data["scenarios"], self._params)
        if not self.staged:
            cost = last(self.functions["cost"], *given)
            rows = last(self.functions["constraints"], *given) if "constraints" in self.functions else {}
            constraints = {(name, -1): row for name, row in rows.items()}
        set_rows = {
            (key, kind): residual
            for key, _ in self.variables
            if key[0] in self.set_rows
            for kind, residual in last(self.set_rows[key[0]], x[key], sets[key]).items()
        }
        losses = {name: last(loss, *given) for name, loss in self.losses.items()}
        return Values(cost, constraints, set_rows, losses)

    def _along_stages(self, run: Interpreter, x: dict[Key, Any]) -> tuple[Any, dict[Key, Constraint]]:
        constraints: dict[Key, Constraint] = {}
        state, costs = everywhere(self.data["state"]), []

        def once(state: Any, given: Any) -> Any:
            carried = range(1, 1 + len(state))
            cost, state, rows = run(
                self.functions["stage"], (given[0], state), *given[1:], self._params, carried=carried
            )
            return run.shortened(state), (cost, rows)

        nodes = np.bincount(nodes_of(self.tree).stages)
        for _, alike in itertools.groupby(range(self.tree.num_stages), nodes.__getitem__):
            stages = list(alike)
            given = [([x[key] for key, _ in self.variables if key[1] == t], *self._seen(t)) for t in stages]
            found = []
            if run.scans((state, given, self._params), len(stages)):
                state, stacked = run.scan(
                    once, state, jax.tree.map(lambda *own: xp.stack(own), *given), len(stages)
                )
                found = [jax.tree.map(operator.itemgetter(k), stacked) for k in range(len(stages))]
            for own in given[len(found) :]:
                state, results = once(state, own)
                found.append(results)
            costs += [cost for cost, _ in found]
            constraints |= {
                (name, t): row
                for t, (_, rows) in zip(stages, found, strict=True)
                for name, row in rows.items()
            }
        if "terminal" in self.functions:
            costs.append(run(self.functions["terminal"], state, self._params, carried=range(0)))
        return run.total(costs), constraints


def everywhere(tree: Any) -> Any:
    """With an axis of nodes, which all share the same numbers."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


@without_collections()
def trace_problem(problem: Problem, any_set: bool = False) -> TracedProblem:
    """Bad input raises `ValueError`.

    A set that is known only by its projection raises `NotCoveredError`. With `any_set`, its rows are the
    distances from it.
    """
    scenarios, params = in_working_precision((problem.scenarios, as_numbers_only(problem.params)))
    variables, named = problem._variables, isinstance(problem.variables, dict)
    staged, stages = isinstance(problem, Staged), problem.tree.num_stages
    items = tuple((Item(name, (stages,) * staged + variable.shape),) for name, variable in variables.items())
    call = Call("cost", items, named, params is not None, [problem._all_axes()])
    x = [jax.ShapeDtypeStruct(item.shape, float_dtype()) for (item,) in items]
    types, data = (x, types_of(scenarios, 1), types_of(params)), {"scenarios": scenarios, "params": params}
    if isinstance(problem, Staged):
        functions, seen = _trace_stage(problem, call, data)
    else:
        cost = call._replace(negate=problem.maximize).trace(scalar_of, problem.cost, *types)
        functions, seen = {"cost": cost}, types[1:]
        if problem.constraints is not None:
            titled = call._replace(title="constraints")
            stated = functions["constraints"] = titled.trace(constraints_of, problem.constraints, *types)
            refuse_nan(stated, x, scenarios, params, problem._labels)
            _check_constraints(stated, problem)
    losses, domains, set_rows = {}, dict[str, Set | Traced](), {}
    for name, limit in sorted(problem.risk_constraints.items()):
        titled = call._replace(title=f"the loss of risk constraint {name!r}")
        losses[name] = titled.trace(scalar_of, limit.loss, *types)
    for name, variable in variables.items():
        titled = call._replace(title=f"the domain of variable {name!r}", shape=variable.shape)
        if isinstance(variable.domain, Set):
            domains[name] = variable.domain._current()._fit(variable.shape, f"variable {name!r}")
        else:
            check = _stage_domain if staged else domain_of
            domains[name] = titled.trace(check, variable.domain, *seen, unroll=True)
    if not any_set:
        require_rows(domains)
    for name, domain in domains.items():
        if (rows := _trace_set(domain, variables[name].shape)) is not None:
            set_rows[name] = rows
    limits = {k: Limit(c.measure._fit(problem.tree), c.bound) for k, c in problem.risk_constraints.items()}
    return TracedProblem(
        variables=tuple(
            ((name, t), variable.shape)
            for name, variable in variables.items()
            for t in (range(stages) if staged else [variable.stage])
        ),
        tree=problem.tree,
        staged=staged,
        named=named,
        functions=functions,
        losses=losses,
        domains=domains,
        set_rows=set_rows,
        data=data,
        probabilities=problem.probabilities,
        risk=problem.risk._fit(problem.tree),
        limits=limits,
    )


def _trace_stage(problem: Staged, call: Call, data: dict[str, Any]) -> tuple[dict[str, Traced], Any]:
    law, sign = Law(problem), -1 if problem.maximize else 1
    x, state, xi, t, last = law.types
    params = last[0] if last else None

    def stage(moving: Any, xi: Any, t: Any, params: Any) -> Any:
        decisions = dict(zip(x, moving[0], strict=True))
        cost, state, rows = law.stage(decisions, moving[1], xi, t, (params,) * len(last))
        return sign * cost, state, call.without_axes(rows or {})

    def terminal(state: Any, params: Any) -> Any:
        return sign * law.terminal(state, (params,) * len(last))

    moving = list(x.values()), state
    functions = {"stage": trace(stage, moving, xi, t, params)}
    if law.terminal:
        functions["terminal"] = trace(terminal, state, params)
    functions = rounding_state(functions, law.decided, len(state))
    data["outcomes"] = outcomes(problem)
    data["state"] = jax.tree.leaves(problem.initial_state)
    program = functions["stage"].program
    shapes = program.result_types()[2]
    outputs = program.outputs[len(program.outputs) - len(shapes) :]
    rows = functions["stage"]._with(program=program.select(outputs, jax.tree.structure(shapes)))
    refuse_nan(rows, moving, data["outcomes"], data["params"], problem._labels, nodes_of(problem.tree).stages)
    _check_constraints(rows, problem)
    return functions, (xi, t, params)


def _stage_domain(function: Callable[..., Any], call: Call, xi: Any, t: Any, params: Any) -> Any:
    def at_stage(xi: Any, *params: Any) -> Any:
        return invoke(function, call.title, with_params({"xi": xi, "t": t}, params))

    return domain_of(at_stage, call, xi, params)


def _check_constraints(rows: Traced, problem: Problem) -> None:
    stated = rows.program.result_types()
    if clash := problem.risk_constraints.keys() & stated.keys():
        raise ValueError(f"constraints and risk_constraints both use the name {min(clash)!r}")
    if any(row.equality for row in stated.values()):
        refuse_curved_equalities(for_lowering(rows).program)


def require_rows(domains: dict[str, Set | Traced]) -> None:
    """Raise `NotCoveredError` for a set that cannot be stated by equalities and inequalities."""
    for name, domain in domains.items():
        if type(set_of(domain))._rows is Set._rows:
            raise NotCoveredError(f"the domain of variable {name!r} is known only by its projection")


def set_of(domain: Set | Traced) -> Set:
    """The set, or one of the kind and shape that a function gives."""
    return domain if isinstance(domain, Set) else domain.program.result_types()


def _trace_set(domain: Set | Traced, shape: tuple[int, ...]) -> Traced | None:
    example = set_of(domain)
    if type(example)._rows is Set._rows:
        like = jax.ShapeDtypeStruct(shape, float_dtype())
        numbers = types_of(in_working_precision(example) if example is domain else example)
        return trace(lambda x, own: {"equal": x - own.project(x)}, like, numbers)
    if type(example)._rows is Box._rows:
        return None
    leaves, structure = jax.tree.flatten(example)
    return _traced_rows(structure, (shape, *(leaf.shape for leaf in leaves)), float_dtype())


@functools.lru_cache(maxsize=64)
def _traced_rows(structure: Any, shapes: tuple[tuple[int, ...], ...], dtype: Any) -> Traced:
    x, *numbers = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    rows = jax.disable_jit()(lambda x, domain: domain._rows(x))  # which halves the time to trace them
    return trace(rows, x, structure.unflatten(numbers))
