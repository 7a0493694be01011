"""A problem as progressive hedging takes it, and the way from its results back to the user's terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxph._base.nodes import nodes_of
from jaxph._hedging.padding import pad, unpad
from jaxph._stages.by_node import by_node
from jaxph._stages.by_path import by_path
from jaxph._stages.law import Law
from jaxph._stages.problem import Staged
from jaxph._stages.unrolled import restacked
from jaxph._statement.problem import Problem, context_of, place_of
from jaxph._statement.solution import Fields, Solution


class Restated(NamedTuple):
    original: Problem
    padded: Problem  # the user's, with any copies of its last scenario
    problem: Problem  # to build the model from
    stated: int  # how many of the problem's scenarios are no copies
    restore: Callable[[Fields], Fields]  # from the results for `problem` to those for `padded`
    place: Callable[[int], str]  # names one of the problem's scenarios

    def package(self, fields: Fields) -> Solution:
        """The user's solution, from the results for `padded`."""
        own: Fields = {"history": None} | unpad(fields, self.original)
        return Solution(**own, _context=context_of(self.original))


def restate(problem: Problem, mesh: jax.sharding.Mesh | None, *, whole: bool) -> Restated:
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
        return "at every node" if node < 0 else place_of(problem, nodes.firsts[node], nodes.stages[node])

    return Restated(problem, padded, by_node(padded, law), nodes_of(problem.tree).count, restore, place)
