"""From results by node to results by scenario and stage."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.nodes import nodes_of
from jaxph._base.numerics import divide
from jaxph._base.struct import in_working_precision
from jaxph._stages.by_node import outcomes, state_name
from jaxph._stages.law import Law, roll_out
from jaxph._stages.problem import Staged
from jaxph._statement.solution import Fields, deferring
from jaxph._tracing.program import Traced


def by_path(problem: Staged, law: Law, fields: Fields) -> Fields:
    """The fields of a solution that change, from those of the problem by node."""
    nodes, names = nodes_of(problem.tree), list(problem._variables)
    paths, carried = nodes.paths.T, [state_name(k) for k in law.carried]
    stated = in_working_precision(problem.probabilities)
    costs, probabilities, weights, shares = _follow(fields["costs"], stated, fields["risk_weights"], paths)

    def policy(by_node: dict[str, Array]) -> Any:
        return _along(problem._like_variables({name: by_node[name] for name in names}), paths)

    def prices(forces: Any) -> Any:
        found = _prices(*forces, shares, probabilities, paths)
        parts = {name: found[name] for name in names}
        if carried:
            first, params = problem._first_state, in_working_precision(problem._last_arguments)
            held = [found.get(state_name(k)) for k in range(len(first))]
            t = nodes.stages
            parts = _without_state(law.dynamics, parts, held, first, outcomes(problem), t, params, paths)
        return problem._like_variables(parts)

    def duals(rows: dict[str, Array]) -> Any:
        return _shared_out({name: part for name, part in rows.items() if name not in carried}, shares, paths)

    return {
        "x": policy(fields["x"]),
        "costs": costs,
        "probabilities": probabilities,
        "risk_weights": weights,
        "w": deferring(prices, fields["w"]),
        "duals": deferring(duals, fields["duals"]),
        "_evidence": fields["_evidence"].restored(duals, policy),
    }


def _totals(values: Array, paths: Array, count: int) -> Array:
    """For each scenario and stage, the sum of `values` over the node."""
    return jax.ops.segment_sum(values.reshape(-1, *values.shape[2:]), paths.ravel(), count)[paths]


def _times(factors: Array, values: Array) -> Array:
    return factors.reshape(factors.shape + (1,) * (values.ndim - 2)) * values


@jax.jit
def _along(values: Any, paths: Array) -> Any:
    return jax.tree.map(lambda array: array[paths], values)


@jax.jit
def _follow(costs: Array, probabilities: Array, weights: Array, paths: Array) -> tuple[Any, ...]:
    """Each scenario's cost, probability and risk weight, and its share of its nodes.

    The shares are in proportion to the risk weights, or else to the probabilities, or else equal.
    """

    def shares(values: Array, otherwise: AnyArray) -> Array:
        wide = jnp.broadcast_to(values[:, None], paths.shape)
        return divide(wide, _totals(wide, paths, len(costs)), otherwise)

    probabilities /= jnp.sum(probabilities)
    likely = shares(probabilities, shares(jnp.ones_like(probabilities), 0.0))
    weights = paths.shape[1] * weights[paths[:, -1]] * likely[:, -1]
    return jnp.mean(costs[paths], axis=1), probabilities, weights, shares(weights, likely)


@jax.jit
def _shared_out(values: Any, shares: Array, paths: Array) -> Any:
    return jax.tree.map(lambda array: _times(shares, array[paths]), values)


@jax.jit
def _prices(given: Any, from_children: Any, shares: Array, probabilities: Array, paths: Array) -> Any:
    """A scenario bears its share of the forces at its nodes. `w` makes up the rest of the net force."""
    chances = jnp.broadcast_to(probabilities[:, None], paths.shape)

    def one(array: Array, later: Array) -> Array:
        force = _times(shares, array[paths]).at[:, :-1].add(_times(shares, later[paths])[:, 1:])
        mean = _times(divide(1.0, _totals(chances, paths, len(array))), _totals(force, paths, len(array)))
        return _times(chances > 0, mean - _times(divide(1.0, chances), force))

    return jax.tree.map(one, given, from_children)


@jax.jit
def _without_state(
    dynamics: Traced, prices: Any, held: Any, first: Any, xi: Any, t: Array, params: Any, paths: Array
) -> Any:
    """Charge the prices that are `held` by states to the decisions that lead to those."""

    def along(given: Any, held: Any, path: Array) -> Any:
        def charge(x: Any) -> Array:
            states = roll_out(dynamics, x, first, jax.tree.map(lambda leaf: leaf[path], xi), t[path], params)
            return sum(jnp.sum(w * s[1:]) for w, s in zip(held, states, strict=True) if w is not None)  # type: ignore[return-value]

        return jax.tree.map(jnp.add, given, jax.grad(charge)(jax.tree.map(jnp.zeros_like, given)))

    return jax.vmap(along)(prices, held, paths)
