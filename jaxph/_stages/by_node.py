"""A staged problem with its nodes in the place of scenarios, so that each is stored and worked on once.

A node's functions read its own variables and some of its parent's. A state that builds on the one before
becomes a variable with a row that defines it. Any other is worked out from the parent's decisions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import segment_sum, xp
from jaxph._base.nodes import nodes_of
from jaxph._base.struct import in_working_precision, is_traced
from jaxph._base.tree import two_stage_tree
from jaxph._model.calls import invoke, with_params
from jaxph._stages.law import Law, Stage, roll_out
from jaxph._stages.problem import Staged
from jaxph._statement.constraints import eq
from jaxph._statement.labels import Labels
from jaxph._statement.problem import Lag, Problem, Variable
from jaxph._tracing.program import Traced
from jaxph.risk._pathwise import Pathwise
from jaxph.sets import Set


class Node(NamedTuple):
    """What a node has in the place of a scenario's data."""

    xi: Any
    t: AnyArray
    before: Any  # its parent's outcome
    given: list[Any]  # the old state, as far as no decision bears on it
    is_root: AnyArray
    is_last: AnyArray


def state_name(leaf: int) -> str:
    """Of the variable for a carried leaf of the state, and of its rows."""
    return f"(state {leaf})"


def by_node(problem: Staged, law: Law) -> Problem:
    nodes, stages = nodes_of(problem.tree), problem.tree.num_stages
    first = problem._first_state
    variables = {name: _at_nodes(name, variable) for name, variable in problem._variables.items()}
    variables |= {state_name(k): Variable(first[k].shape, stage=1) for k in law.carried}

    def stage(x: dict[str, Array], node: Node, params: Any) -> Stage:
        decisions, state = {name: x[name] for name in problem._variables}, list(node.given)
        if stages > 1:
            earlier = decisions | {name: x[Lag.name_of(name)] for name in law.read}
            left = law.stage(earlier, node.given, node.before, node.t - 1, params).state
            for k in law.decided:
                passed = x[Lag.name_of(state_name(k))] if k in law.carried else left[k]
                state[k] = jnp.where(node.is_root, node.given[k], passed)
        return law.stage(decisions, state, node.xi, node.t, params)

    def cost(x: dict[str, Array], node: Node, *params: Any) -> Array:
        total, state, _ = stage(x, node, params)
        if law.terminal:
            # Elsewhere it must not see the state, which may lie outside its domain.
            last = [jnp.where(node.is_last, leaf, 1) for leaf in state]
            total += jnp.where(node.is_last, law.terminal(last, params), 0)
        return stages * total

    def constraints(x: dict[str, Array], node: Node, *params: Any) -> Any:
        _, state, rows = stage(x, node, params)
        return {**(rows or {}), **{state_name(k): eq(x[state_name(k)], state[k]) for k in law.carried}}

    chances = problem.probabilities if is_traced(problem.probabilities) else np.asarray(problem.probabilities)
    return Problem._unflatten(((), ()), ())._with(
        _labels=Labels(),
        cost=cost,
        constraints=constraints,
        variables=variables,
        scenarios=_data(problem, law),
        probabilities=segment_sum(xp.tile(chances, stages) / stages, nodes.paths.ravel(), nodes.count),
        tree=two_stage_tree(nodes.count),
        risk=Pathwise(problem.risk, problem.tree, problem.probabilities),
        risk_constraints={},
        params=problem.params,
        maximize=problem.maximize,
        _axes=problem._axes,
        _lag=Lag((*law.read, *map(state_name, law.carried)), nodes.parents) if stages > 1 else None,
    )


def _at_nodes(name: str, variable: Any) -> Variable:
    def domain(node: Node, *params: Any) -> Set:
        arguments = with_params({"xi": node.xi, "t": node.t}, params)
        return invoke(variable.domain, f"the domain of variable {name!r}", arguments)

    return variable._with(stage=1, domain=variable.domain if isinstance(variable.domain, Set) else domain)


def outcomes(problem: Staged) -> Any:
    """What each node sees."""
    nodes = nodes_of(problem.tree)

    def by_stage(first: Any, leaf: Any) -> Any:
        first, leaf = (part if is_traced(part) else np.asarray(part) for part in (first, leaf))
        later = leaf[nodes.firsts[1:], nodes.stages[1:] - 1]
        return xp.concatenate([first[None], later.astype(first.dtype)])

    return jax.tree.map(by_stage, *in_working_precision((problem.first_outcome, problem.scenarios)))


def _data(problem: Staged, law: Law) -> Node:
    nodes, xi = nodes_of(problem.tree), outcomes(problem)
    first, t = problem._first_state, nodes.stages
    given = [
        (jnp if is_traced(leaf) else np).broadcast_to(leaf, (nodes.count, *leaf.shape)) for leaf in first
    ]
    if len(law.decided) < len(first):
        params = in_working_precision(problem._last_arguments)
        drifted = _undecided(law.dynamics, first, xi, t, params, nodes)
        given = [given[k] if k in law.decided else leaf for k, leaf in enumerate(drifted)]
    before = jax.tree.map(lambda leaf: leaf[nodes.parents], xi)
    return Node(xi, t, before, given, nodes.stages == 0, nodes.stages == nodes.stages[-1])


@jax.jit
def _undecided(dynamics: Traced, first: Any, xi: Any, t: Array, params: Any, nodes: Any) -> list[Array]:
    """Each node's old state, if all decisions are zero."""
    types = [dynamics.program.types[value] for value in dynamics.program.arguments[0]]

    def along(path: Array) -> list[Array]:
        x = [jnp.zeros((len(path), *like.shape)) for like in types]
        return roll_out(dynamics, x, first, jax.tree.map(lambda leaf: leaf[path], xi), t[path], params)

    return [leaf[nodes.firsts, nodes.stages] for leaf in jax.vmap(along, 1)(nodes.paths)]
