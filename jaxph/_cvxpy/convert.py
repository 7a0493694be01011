"""`from_cvxpy`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph import sets
from jaxph._base.optional import optional_module
from jaxph._base.struct import in_working_precision, is_traced
from jaxph._base.tree import ScenarioTree, with_leaves
from jaxph._cvxpy.atoms import kind_of, unpacked
from jaxph._cvxpy.checks import check_keys, check_model, check_values
from jaxph._cvxpy.domains import GatheredSet, single
from jaxph._cvxpy.expressions import Edge, Evaluator, atoms_in, edges_of, is_number
from jaxph._statement.constraints import eq, leq
from jaxph._statement.problem import EXPECTATION, Problem, Variable
from jaxph._tracing.trace import Sealed
from jaxph.risk import Measure


def from_cvxpy(
    model: Any,
    *,
    scenarios: Mapping[Any, Any],
    stages: Mapping[Any, int] | None = None,
    probabilities: Any = None,
    tree: ScenarioTree | None = None,
    risk: Measure = EXPECTATION,
) -> Problem:
    """A `Problem` from a `cvxpy.Problem` that states one scenario. No solver of cvxpy's is called.

    `solution.x` is a dict by variable name. Parameters that are not random become `params`, a dict by name.
    A constraint is called by its label, or else "c" and its position. One that became a set has no dual.

    Args:
        model: It must follow the rules of DCP. With integer or boolean variables it must be piecewise linear.
        scenarios: Maps each random `Parameter` to its values, scenario axis first. Empty for one scenario.
        stages: Maps a `Variable` to its stage; those left out are at stage 0.
        probabilities: One per scenario; equal if omitted.
        tree: If omitted, stage 0 is shared and stage 1 is each scenario's own.
        risk: A measure from `jaxph.risk`.

    Examples:
        >>> import cvxpy as cp
        >>> import numpy as np
        >>> import jaxph
        >>> x, target = cp.Variable(name="x"), cp.Parameter(name="target")
        >>> model = cp.Problem(cp.Minimize(cp.abs(x - target)))
        >>> problem = jaxph.from_cvxpy(model, scenarios={target: np.array([1.0, 2.0, 9.0])})
        >>> round(float(jaxph.solve(problem).x["x"]), 3)
        2.0
    """
    cp = optional_module("cvxpy", "cvxpy")
    if not isinstance(model, cp.Problem):
        raise ValueError(f"model must be a cvxpy.Problem; got {type(model).__name__}")
    stages = {} if stages is None else stages
    keys = scenarios if isinstance(scenarios, Mapping) else ()
    check_model(model, keys)
    converted = _Converted(cp, model, {getattr(parameter, "id", None) for parameter in keys})
    check_keys(scenarios, converted.parameters, "scenarios", "Parameter")
    check_keys(stages, converted.variables, "stages", "Variable")
    params = {p.name(): p.value for p in converted.parameters if p.id not in converted.random}
    for name in (name for name, value in params.items() if value is None):
        raise ValueError(f"parameter {name!r} has no value: give it one, or list it in scenarios")

    stage_of = {variable.id: stage for variable, stage in stages.items()}
    rows = _Constraints(
        converted.constraints, lambda: _Converted(cp, model, converted.random, into_sets=False)
    )
    problem = Problem(
        cost=Sealed(converted.cost),
        constraints=rows,
        variables={
            variable.name(): Variable(
                variable.shape,
                stage=stage_of.get(variable.id, 0),
                domain=converted.domain(variable),
                integer=np.logical_or(*_discrete(variable)),
            )
            for variable in converted.variables
        },
        scenarios={parameter.name(): values for parameter, values in scenarios.items()} or np.zeros(1),
        probabilities=probabilities,
        tree=tree,
        risk=risk,
        params={name: unpacked(value) for name, value in params.items()},
        maximize=isinstance(model.objective, cp.Maximize),
    )
    for parameter in converted.parameters:
        random = parameter.id in converted.random
        values = problem.scenarios if random else problem.params
        check_values(parameter, values[parameter.name()], int(random))
    rows.domains = {name: variable.domain for name, variable in problem._variables.items()}
    return converted.started_inside(problem)


class _Constraints(Sealed):
    """`stated` converts the model again, with each of its constraints kept as one."""

    def __init__(self, function: Callable[..., Any], stated: Callable[[], _Converted]) -> None:
        super().__init__(function)
        self.stated, self.domains = stated, dict[str, Any]()


def with_stated_rows(problem: Problem) -> Problem:
    """If it came from cvxpy, with the constraints that became sets under their own names again."""
    rows, variables = problem.constraints, problem._variables
    if not isinstance(rows, _Constraints) or any(
        name not in variables or variables[name].domain is not domain for name, domain in rows.domains.items()
    ):
        return problem
    converted = rows.stated()
    domains = {variable.name(): converted.domain(variable) for variable in converted.variables}
    variables = {name: variables[name]._with(domain=domain) for name, domain in domains.items()}
    return problem._with(constraints=converted.constraints, variables=variables)


class _Row(NamedTuple):
    left: Any
    right: Any
    equal: bool


class _Converted:
    def __init__(self, cp: Any, model: Any, random: set[Any], into_sets: bool = True) -> None:
        self._objective, self.random, self.variables = model.objective.args[0], random, model.variables()
        self._domains = {variable.id: GatheredSet(variable, random) for variable in self.variables}
        self._stand_ins: dict[str, Edge] = {}
        rows = [("", row) for variable in self.variables for row in _declared(cp, variable)]
        rows += zip(_names(model.constraints), map(partial(_as_row, cp), model.constraints), strict=True)
        expressions = [self._objective, *(side for _, row in rows for side in (row.left, row.right))]
        self.parameters = list({p.id: p for each in expressions for p in each.parameters()}.values())

        self._edges: list[Edge] = []
        atoms, taken = list(atoms_in(expressions)), {name for name, _ in rows}
        for k, edge in enumerate(edge for atom in atoms for edge in edges_of(atom)):
            row = _Row(cp.Constant(edge.floor), edge.argument, False)
            if not self._is_bound(row):
                self._edges += [edge] * edge.undefined
                rows.append((_unused(f"domain {k}", taken), row))
        rows += [("", row) for atom in atoms for row in _support(cp, atom)]
        kept = set() if into_sets else taken - {""}
        rows = [(name, row) for name, row in rows if name in kept or not self._is_bound(row)]
        self._rows = {
            name or _unused(f"bound {k}", taken): row
            for k, (name, row) in enumerate(rows)
            if name in kept or not self._is_set(row)
        }

    def _is_bound(self, row: _Row) -> bool:
        found = None if row.equal else single(row.left - row.right)
        if found:
            self._domains[found.variable.id].bounds.append(found)
        return found is not None

    def _is_set(self, row: _Row) -> bool:
        for left, right in (row[:2], row[1::-1])[: 1 + row.equal]:
            inner = left.args[0] if len(left.args) == 1 and left.size == 1 else None
            if getattr(inner, "id", None) in self._domains and not inner.args:  # type: ignore[union-attr]
                return self._domains[inner.id].take(left, right, row.equal)  # type: ignore[union-attr]
        return False

    def _evaluator(self, x: Any, xi: Any, params: Any) -> Evaluator:
        values = {
            parameter.id: (xi if parameter.id in self.random else params)[parameter.name()]
            for parameter in self.parameters
        }
        values |= {variable.id: x[variable.name()] for variable in self.variables if x}
        stand_ins = {(id(edge.atom), edge.number): x[name] for name, edge in self._stand_ins.items() if x}
        return Evaluator(values, stand_ins)

    def cost(self, x: Any, xi: Any, params: Any) -> Any:
        return self._evaluator(x, xi, params)(self._objective).reshape(())

    def constraints(self, x: Any, xi: Any, params: Any) -> Any:
        value = self._evaluator(x, xi, params)
        rows = {
            k: (eq if row.equal else leq)(value(row.left), value(row.right)) for k, row in self._rows.items()
        }
        for name, edge in self._stand_ins.items():
            rows[name] = (eq if edge.argument.is_affine() else leq)(x[name], value(edge.argument))
        return rows

    def domain(self, variable: Any) -> Any:
        gathered = self._domains[variable.id]
        if gathered.is_constant:
            return gathered.build()
        return Sealed(lambda *data: gathered.build(self._evaluator({}, *data)))

    def started_inside(self, problem: Problem) -> Problem:
        """With a bounded variable for each argument that would start outside its atom's domain."""
        if not self._edges or is_traced(problem):
            return problem
        with jax.ensure_compile_time_eval():
            data = in_working_precision((problem.scenarios, problem.params))
            margins = np.asarray(jax.jit(jax.vmap(partial(self._margins, problem), (0, None)))(*data))
        variables, tree = dict(problem.variables), with_leaves(problem.tree)
        for edge in itertools.compress(self._edges, ~np.all(margins > 0, axis=0)):
            argument = edge.argument
            name = _unused(f"argument {len(self._stand_ins)}", {*variables, *self._rows})
            stage = max(variables[leaf.name()].stage for leaf in argument.variables())
            if self.random & {leaf.id for leaf in argument.parameters()}:
                stage, problem = tree.num_stages - 1, problem._with(tree=tree)
            variables[name] = Variable(argument.shape, stage=stage, domain=sets.Box(edge.floor, np.inf))
            self._stand_ins[name] = edge
        return problem._with(variables=variables)

    def _margins(self, problem: Problem, xi: Any, params: Any) -> Any:
        """How far inside each edge the solver may start. Its start is random, within these extremes."""

        def at(noise: Any) -> Any:
            x: dict[str, Any] = {}
            for name, variable in problem._variables.items():
                domain = variable.domain
                found = domain if isinstance(domain, sets.Set) else domain(xi, params)
                halves = np.random.default_rng(len(x)).integers(2, size=variable.shape)
                x[name] = found._inside(noise[halves])
            value = self._evaluator(x, xi, params)
            return jnp.stack([jnp.min(value(edge.argument)) - edge.floor for edge in self._edges])

        return jnp.min(jax.vmap(at)(jnp.array([*itertools.product((0.5, 1.0), repeat=2)])), axis=0)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "'"
    return name


def _names(constraints: list[Any]) -> list[str]:
    """Each constraint's label, unless an earlier one has it; else "c" and its position, made distinct."""
    labels = [getattr(constraint, "label", None) or "" for constraint in constraints]
    first = {label: k for k, label in reversed(list(enumerate(labels)))}
    return [
        label if label and first[label] == k else _unused(f"c{k}", first) for k, label in enumerate(labels)
    ]


def _support(cp: Any, atom: Any) -> list[_Row]:
    """A relative entropy against data is infinite unless its first argument is zero wherever they are."""
    if kind_of(atom) not in ("relentr", "kldiv") or atom.args[1].variables():
        return []
    moving, data = atom.args
    if not moving.variables() or (is_number(data) and np.all(data.value)):
        return []
    tiny = float(np.finfo(np.float32).tiny)
    is_zero = cp.pos(tiny - data) / tiny
    return [_Row(cp.multiply(is_zero, moving), cp.Constant(0.0), False)]


def _discrete(variable: Any) -> list[np.ndarray]:
    """Masks of the boolean and the integer entries. cvxpy reads the lists of indices: its versions differ."""
    stuffing = optional_module("cvxpy.reductions.matrix_stuffing", "cvxpy")
    try:
        listed = stuffing.extract_mip_idx([variable])
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the integer or boolean indices of variable {variable.name()!r} do not fit its shape "
            f"{variable.shape}: {error}"
        ) from None
    return [np.isin(np.arange(variable.size), at).reshape(variable.shape, order="F") for at in listed]


def _declared(cp: Any, variable: Any) -> list[_Row]:
    """A variable's sign and bounds, and 0 and 1 for its boolean entries."""
    lower, upper = getattr(variable, "bounds", None) or (None, None)
    lows = [lower, 0.0 if variable.attributes["nonneg"] or variable.attributes["pos"] else None]
    highs = [upper, 0.0 if variable.attributes["nonpos"] or variable.attributes["neg"] else None]
    if (boolean := _discrete(variable)[0]).any():
        lows.append(np.where(boolean, 0.0, -np.inf))
        highs.append(np.where(boolean, 1.0, np.inf))

    def cast(side: Any) -> Any:
        return side if isinstance(side, cp.Expression) else cp.Constant(side)

    rows = [_Row(cast(side), variable, False) for side in lows if side is not None]
    return rows + [_Row(variable, cast(side), False) for side in highs if side is not None]


def _as_row(cp: Any, constraint: Any) -> _Row:
    kind, args, zero = type(constraint).__name__, constraint.args, cp.Constant(0.0)
    if kind == "SOC":
        lengths = cp.norm(args[1], 2, axis=constraint.axis) if args[1].ndim > 1 else cp.norm(args[1], 2)
        return _Row(lengths, args[0], False)
    if kind == "ExpCone":  # y * exp(x / y) <= z
        return _Row(args[0] + cp.rel_entr(args[1], args[2]), zero, False)
    if kind == "PowCone3D":
        share = constraint.alpha
        mean = cp.multiply(share, cp.log(args[0])) + cp.multiply(1 - share, cp.log(args[1]))
        return _Row(cp.abs(args[2]), cp.exp(mean), False)
    if kind == "PowConeND":
        axis = constraint.axis if args[0].ndim > 1 else None
        mean = cp.sum(cp.multiply(constraint.alpha, cp.log(args[0])), axis=axis)
        return _Row(cp.abs(args[1]), cp.exp(mean), False)
    left, right = (zero, args[0]) if kind == "NonNeg" else (*args, zero)[:2]
    return _Row(left, right, kind in ("Equality", "Zero"))
