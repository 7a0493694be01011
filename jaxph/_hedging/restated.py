"""A problem as progressive hedging takes it, and the way from its results back to the user's terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxph._base.nodes import nodes_of
from jaxph._hedging.padding import pad, unpad
from jaxph._stages.by_node import by_node
from jaxph._stages.by_path import by_path
from jaxph._stages.law import Law
from jaxph._stages.problem import Staged
from jaxph._stages.unrolled import restack
from jaxph._statement.problem import Problem, context_of, place_of
from jaxph._statement.solution import Fields, Solution, deferring


class Restated(NamedTuple):
    original: Problem
    padded: Problem  # the user's, with any copies of its last scenario
    problem: Problem  # to build the model from
    stated: int  # how many of the problem's scenarios are no copies
    restore: Callable[[Fields], Fields]  # from the results for `problem` to those for `padded`
    place: Callable[[int], str]  # names one of the problem's scenarios

    def package(self, fields: Fields) -> Solution:
        """The user's solution, from the results for `padded`."""
        kept = {name: value for name, value in fields.items() if name != "_worst"}
        own: Fields = {"history": None} | unpad(kept, self.original)
        return Solution(**own, _context=context_of(self.original))


def restate(problem: Problem, mesh: Any, *, whole: bool) -> Restated:
    """A plain problem, padded for any mesh. A staged one is stated by node if it is `whole`."""
    count, devices = problem.num_scenarios, 1 if mesh is None else mesh.size
    if isinstance(problem, Staged):
        nodes = nodes_of(problem.tree)
        copies = -nodes.count % devices
        if whole and not problem.risk_constraints and (not copies or 1 < count == len(set(nodes.paths[-1]))):
            return _by_node(problem, count + copies)
    padded = pad(problem, count + -count % devices)

    def restore(fields: Fields) -> Fields:
        return fields | restacked(padded, fields) if isinstance(problem, Staged) else fields

    return Restated(problem, padded, padded._unrolled(), count, restore, partial(place_of, problem))


def _by_node(problem: Staged, size: int) -> Restated:
    padded: Any = pad(problem, size)
    law, nodes = Law(problem), nodes_of(padded.tree)

    def restore(fields: Fields) -> Fields:
        return fields | by_path(padded, law, fields)

    def place(node: int) -> str:
        scenario = int(nodes.firsts[node])
        return "at every node" if node < 0 else f"at stage {nodes.stages[node]} {place_of(problem, scenario)}"

    return Restated(problem, padded, by_node(padded, law), nodes_of(problem.tree).count, restore, place)


def restacked(problem: Problem, fields: Fields) -> Fields:
    """The fields of an unrolled problem's solution that get a stage axis."""

    def like_variables(parts: Fields) -> Any:
        stacked = restack(parts, problem)
        return stacked if isinstance(problem.variables, dict) else stacked["x"]

    def widened(name: str, part: jax.Array) -> jax.Array:
        return jnp.broadcast_to(part, (problem.num_scenarios, *part.shape)) if name.endswith(".0") else part

    def policy(parts: Fields) -> Any:
        return like_variables({name: widened(name, part) for name, part in parts.items()})

    def duals(parts: Fields) -> Fields:
        return restack(parts, problem, problem.risk_constraints)

    found = {
        "x": policy(fields["x"]),
        "w": deferring(like_variables, fields["w"]),
        "duals": deferring(duals, fields["duals"]),
    }
    if "_evidence" in fields:
        found["_evidence"] = fields["_evidence"].restored(duals, policy)
    return found
