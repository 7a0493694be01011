"""A problem as progressive hedging takes it, and the way from its results back to the user's terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxph._base.nodes import nodes_of
from jaxph._base.tree import ScenarioTree
from jaxph._run.padding import pad, unpad
from jaxph._stages.by_node import by_node
from jaxph._stages.by_path import by_path
from jaxph._stages.law import Law
from jaxph._stages.problem import Staged
from jaxph._stages.unrolled import restack
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Context, Solution, deferring

Fields = dict[str, Any]


class Restated(NamedTuple):
    original: Problem
    problem: Problem  # to build the model from
    tree: ScenarioTree  # the user's, with any copies of its last scenario
    stated: int  # how many of the problem's scenarios are no copies
    restore: Callable[[Fields], Fields]
    place: Callable[[int], str]  # names one of the problem's scenarios

    def package(self, fields: Fields) -> Solution:
        fields = {"history": None} | {name: value for name, value in fields.items() if name != "_worst"}
        return Solution(**self.restore(fields), _context=context_of(self.original))


def restate(problem: Problem, mesh: Any, *, whole: bool) -> Restated:
    """Bundles and risk constraints need whole scenarios; else a staged problem is solved by node."""
    count, devices, plain = problem.num_scenarios, 1 if mesh is None else mesh.size, problem
    if isinstance(problem, Staged):
        nodes = nodes_of(problem.tree)
        copies = -nodes.count % devices
        if whole and not problem.risk_constraints and (not copies or 1 < count == len(set(nodes.paths[-1]))):
            return _by_node(problem, count + copies)
        plain = problem._unrolled()
    padded = pad(plain, count + -count % devices)

    def restore(fields: Fields) -> Fields:
        fields = unpad(fields, plain)
        return fields if plain is problem else fields | restacked(problem, fields)

    return Restated(problem, padded, padded.tree, count, restore, partial(place_of, problem))


def _by_node(problem: Staged, size: int) -> Restated:
    padded: Any = pad(problem, size)
    law, nodes = Law(problem), nodes_of(padded.tree)

    def restore(fields: Fields) -> Fields:
        return unpad(fields | by_path(padded, law, fields), problem)

    def place(node: int) -> str:
        scenario = int(nodes.firsts[node])
        return "at every node" if node < 0 else f"at stage {nodes.stages[node]} {place_of(problem, scenario)}"

    return Restated(problem, by_node(padded, law), padded.tree, nodes_of(problem.tree).count, restore, place)


def restacked(problem: Problem, fields: Fields) -> Fields:
    """The fields of an unrolled problem's solution that get a stage axis."""

    def like_variables(parts: Fields) -> Any:
        stacked = restack(parts, problem)
        return stacked if isinstance(problem.variables, dict) else stacked["x"]

    def widened(name: str, part: jax.Array) -> jax.Array:
        return jnp.broadcast_to(part, (problem.num_scenarios, *part.shape)) if name.endswith(".0") else part

    return {
        "x": like_variables({name: widened(name, part) for name, part in fields["x"].items()}),
        "w": deferring(like_variables, fields["w"]),
        "duals": deferring(lambda duals: restack(duals, problem, problem.risk_constraints), fields["duals"]),
    }


def context_of(problem: Problem) -> Context:
    return Context(problem.tree, problem._stages, problem.maximize, problem._labels)


def place_of(problem: Problem, scenario: int) -> str:
    if scenario < 0:
        return "in every scenario"
    return f"in scenario {problem._labels.scenario(min(scenario, problem.num_scenarios - 1))}"
