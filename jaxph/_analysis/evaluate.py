"""The best that can be done once the first stage is fixed."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import xp
from jaxph._base.axes import Axes
from jaxph._base.struct import as_numbers, epsilon, in_working_precision, is_traced, require
from jaxph._hedging.linear_program import with_rows
from jaxph._model.instance import Instance
from jaxph._model.model import Model, build_model
from jaxph._run.culprits import most_violated
from jaxph._run.messages import blame, warn
from jaxph._run.solve import solve
from jaxph._stages.problem import Staged
from jaxph._stages.unrolled import NAMING, restacked
from jaxph._statement.problem import Problem, Variable, context_of, place_of
from jaxph._statement.solution import Solution
from jaxph._statement.status import Cause
from jaxph.sets import Box

_NEARLY_WHOLE = 1e-4


def evaluate(problem: Problem, first_stage: Any, **options: Any) -> Solution:
    """Fix the stage-0 variables and solve for the rest.

    For a test out of sample, pass `problem.replace(scenarios=new)`.

    A decision from a solver meets its constraints only within a tolerance. So those on the first
    stage alone count as met if moving it by 1e-4 of its size (1e-3 in float32) could meet them, and
    `violation` shows what is left. A decision further out is `INFEASIBLE`.

    Args:
        problem: Any problem.
        first_stage: Structured like `variables`. Later variables are left out, or ignored, so a solution's
            `x` will do.
        options: For `solve`.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> plan = {"acres": [120.0, 80.0, 300.0]}
        >>> round(float(jaxph.evaluate(examples.farmer(), plan).value), -1)
        -107240.0
    """
    if isinstance(problem, Staged):
        fixed = {NAMING.format(name, 0): x for name, x in _as_decisions(problem, first_stage).items()}
        solution = evaluate(problem._unrolled(), fixed, **options)
        return solution._with(**restacked(problem, vars(solution)), _context=context_of(problem))
    model = with_rows(build_model(problem, merge=False))
    given = _as_decisions(problem, first_stage)
    fixed = {name: _whole(name, value, problem._variables[name]) for name, value in given.items()}
    idle = _idle_rows(problem, model)
    violation, broken, ratios = _audit(*jax.lax.stop_gradient((model, in_working_precision(fixed))), idle)
    solution = solve(_restrict(problem, model, fixed, idle), **options)
    cause = jnp.where(broken, jnp.int32(Cause.INFEASIBLE), solution._cause)
    solution = solution._with(_cause=cause, violation=jnp.maximum(solution.violation, violation))
    if not is_traced(broken) and broken:
        warn(solution, blame(most_violated(model, problem._labels, ratios, partial(place_of, problem))))
    return solution


def _as_decisions(problem: Problem, first_stage: Any) -> dict[str, Any]:
    variables, given = problem._variables, problem._by_name(first_stage)
    needed = [name for name, variable in variables.items() if variable.stage == 0]
    if not isinstance(given, Mapping) or not set(needed) <= given.keys() <= variables.keys():
        got = sorted(given) if isinstance(given, Mapping) else type(given).__name__
        raise ValueError(f"first_stage must be a dict with the stage-0 variables {needed}; got {got}")
    problem._all_axes().joined(Axes.of(first_stage=first_stage))
    fixed = {name: as_numbers(given[name], "first_stage") for name in needed}
    for name, value in fixed.items():
        if isinstance(problem, Staged) and value.ndim == len(variables[name].shape) + 2:  # a solution's
            fixed[name] = value = value[0, 0]
        if value.shape != variables[name].shape:
            raise ValueError(
                f"first_stage must give {name!r} the shape {variables[name].shape}; got {value.shape}"
            )
        require(abs(value) < np.inf, f"first_stage must give {name!r} finite values", value)
    return fixed


def _whole(name: str, value: Any, variable: Variable) -> Any:
    """With its integer entries rounded, if they are nearly whole. They then have no derivative."""
    if not variable.integer:
        return value
    rounded = xp.where(np.asarray(variable.integer), xp.round(value), value)
    require(abs(rounded - value) <= _NEARLY_WHOLE, f"first_stage must give {name!r} whole numbers", value)
    return rounded


def _idle_rows(problem: Problem, model: Model) -> dict[str, np.ndarray]:
    """Which affine rows, curved rows and limits involve no later variable."""
    outline = model.outline
    later = np.array([variable.stage > 0 for variable in problem._variables.values()])

    def idle_outputs(function: str) -> list[bool]:
        program = model.functions[function].program
        reached = program.reach(np.array(program.arguments[0])[later].tolist())
        return [value not in reached for value in program.outputs]

    idle = {}
    if outline.pattern is not None:
        is_later = np.repeat(later, [item.size for item in outline.variables])
        idle["affine"] = np.ones(outline.pattern.shape[0], bool)
        for rows, columns in outline.pattern.places.values():
            idle["affine"][rows[is_later[columns]]] = False
    if outline.curved:
        idle["curved"] = np.repeat(idle_outputs("curved"), [item.size for item in outline.curved])
    if outline.limits:
        idle["limits"] = np.concatenate([idle_outputs(f"loss {k}") for k in range(len(outline.limits))])
    return idle


def _restrict(problem: Problem, model: Model, fixed: dict[str, Any], idle: dict[str, np.ndarray]) -> Problem:
    """The problem with the first stage fixed, and without the constraints on it alone."""
    masks: dict[str, np.ndarray] = {}
    for kind in idle.keys() - {"limits"}:
        items = getattr(model.outline, kind)
        parts = np.split(idle[kind], np.cumsum([item.size for item in items])[:-1])
        masks |= {item.name: part.reshape(item.shape) for item, part in zip(items, parts, strict=True)}
    stated: Any = problem.constraints

    def constraints(*args: Any) -> Any:
        return {
            name: row._with(residual=jnp.where(masks[name], 0, row.residual)) if name in masks else row
            for name, row in stated(*args).items()
        }

    variables = problem._variables | {name: Variable(v.shape, domain=Box(v, v)) for name, v in fixed.items()}
    limits = dict(problem.risk_constraints)
    for name in itertools.compress(model.outline.limits, idle.get("limits", ())):
        limits[name] = limits[name]._with(bound=np.float64(np.inf))
    return problem._with(
        variables=problem._like_variables(variables),
        constraints=stated and constraints,
        risk_constraints=limits,
    )


@jax.jit
def _audit(model: Model, fixed: dict[str, Array], idle: dict[str, Array]) -> tuple[Array, Array, Any]:
    """The largest violation, whether any is too large, and each as a multiple of what is forgiven."""
    instance, rng = Instance.of(model), np.random.default_rng(0)
    x, leeway = [], []
    for item, slots in zip(model.outline.variables, model.nodes.slots, strict=True):
        value = fixed.get(item.name, jnp.zeros(item.size))
        x.append(jnp.broadcast_to(value.reshape(-1, 1), (item.size, slots.scenarios.count)))
        leeway.append((1e-4 if epsilon() < 1e-10 else 1e-3) * jnp.max(jnp.abs(value), initial=0))
    chances = np.linspace(1, 0.5, 6)[:, None, None]  # of a move upwards, in each of six directions
    signs = [np.where(rng.random((6, len(part), 1)) < chances, 1, -1).astype(np.float32) for part in x]

    def residuals(direction: list[Any]) -> dict[str, Array]:
        moved = [part + room * way for part, room, way in zip(x, leeway, direction, strict=True)]
        return instance.exact(moved).residuals

    here, nearby = residuals([0 * part for part in x]), jax.vmap(residuals)(signs)
    broken, forgiven = {}, {}
    for block in here.keys() - instance.set_blocks.keys():
        pattern: Any = model.outline.pattern
        mask = idle[block] if block in idle else idle["affine"][pattern.groups[block]]
        broken[block] = jnp.where(mask[:, None], jnp.abs(instance.outside(block, here[block])), 0)
        forgiven[block] = jnp.max(jnp.abs(nearby[block] - here[block]), axis=0)
    for k, (item, domain) in enumerate(zip(model.outline.variables, instance.scenario_domains, strict=True)):
        if item.name in fixed and item.size:
            wide = jnp.broadcast_to(x[k], (item.size, instance.count if domain.stacked else 1))
            broken[f"set {k}"], forgiven[f"set {k}"] = jnp.abs(domain.project(wide) - wide), leeway[k]
    ratios = {k: jnp.where(excess > 0, excess / (forgiven[k] + 1e-12), 0) for k, excess in broken.items()}
    violation, worst = (jnp.array([0.0, *map(jnp.max, parts.values())]).max() for parts in (broken, ratios))
    return violation, worst > 1, ratios
