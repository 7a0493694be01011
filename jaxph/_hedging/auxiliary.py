"""From a linear program's results to those of the stated model, which has no auxiliary variables."""

from __future__ import annotations

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxph._base.arrays import in_jax, segment_max, segment_sum, xp
from jaxph._base.numerics import divide
from jaxph._base.struct import float_dtype
from jaxph._model.affine import AffinePattern
from jaxph._model.functions import ScenarioFunction
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._tracing.compile import compiled


def as_stated(instance: Instance, x: Policy) -> tuple[Array, Array]:
    """The costs and the violations by the user's functions: an auxiliary variable may exceed its kink."""
    members = instance.nodes.as_read(instance.outline.members)
    given = instance.sources, list(itertools.compress(instance.nodes.spread(x), members))
    if in_jax(*jax.tree.leaves(given)):
        outputs = _outputs(*given)
    else:
        outputs = jax.tree.map(np.asarray, compiled(_outputs, 0)(*given))
    rows = outputs.get("constraints", np.zeros((0, 1), float_dtype()))
    equality = instance.outline.pattern.equality[: len(rows), None]  # type: ignore[union-attr]
    return outputs["cost"][0], xp.where(equality, abs(rows), rows)


def _outputs(functions: dict[str, ScenarioFunction], x: Policy) -> dict[str, Array]:
    return {name: function(x) for name, function in functions.items()}


def tightened(instance: Instance, x: Policy) -> Policy:
    """With each auxiliary variable equal to what it stands for. One that has no price may lie above."""
    affine: Any = instance.affine
    pattern, starts = affine.pattern, np.cumsum([0, *affine.pattern.sizes])
    auxiliary = [k for k, members in enumerate(instance.outline.members) if not members]

    def once(_: Array, x: Policy) -> Policy:
        residuals, x = affine(instance.nodes.spread(x)), list(x)
        for k, (group, rows) in itertools.product(auxiliary, pattern.groups.items()):
            owners = pattern.owners[rows] - starts[k]
            if len(at := np.flatnonzero((owners >= 0) & (owners < len(x[k])))):
                change = segment_max(residuals[group][at], owners[at], len(x[k]))
                lowered = instance.domains[k].project(x[k] + change)
                x[k] = jnp.where(jnp.isfinite(lowered), lowered, x[k])
        return x

    return lax.fori_loop(0, _depth(pattern, pattern.owners), once, list(x))


def through_shared_auxiliaries(instance: Instance, forces: Policy, rows: dict[str, Array]) -> Policy:
    """Each scenario's forces, with those on shared auxiliary variables passed on by the chain rule.

    A defining row's multiplier was split by probability. A scenario should bear it as it bears the force on
    the variable that the row defines.
    """
    affine: Any = instance.affine
    pattern, probabilities = affine.pattern, instance.outcomes.probabilities
    common = pattern.groups.get("common", np.zeros(0, int))
    if not (defining := pattern.owners[common] >= 0).any():
        return forces
    k = instance.outline.members.index(())
    owners = np.where(defining, pattern.owners[common] - sum(pattern.sizes[:k]), 0)
    prices, net = rows["common"] * defining[:, None], jnp.sum(forces[k], axis=1, keepdims=True)
    total = net + segment_sum(prices, owners, len(net))
    portions = jnp.where((pattern.equality[common] & defining)[:, None], 1, divide(prices, total[owners]))

    depth = _depth(pattern, np.where(np.isin(np.arange(pattern.shape[0]), common), pattern.owners, -1))

    def pass_on(_: Array, state: tuple[Policy, Array]) -> tuple[Policy, Array]:
        forces, uneven = state
        moved = portions * uneven[owners]
        changes = affine.pull_back({"common": moved}, forces)
        return optax.tree.add(forces, changes), changes[k] + segment_sum(moved, owners, len(net))

    return lax.fori_loop(0, depth, pass_on, (list(forces), forces[k] - net * probabilities))[0]


def _depth(pattern: AffinePattern, defined: np.ndarray) -> int:
    """The longest line of variables that each define the next. Row `i` defines column `defined[i]`."""
    rows, columns = map(np.concatenate, zip(*pattern.places.values(), strict=True))
    owners = defined[rows]
    links, reached, depth = (owners >= 0) & (owners != columns), np.ones(pattern.shape[1], bool), 0
    while reached.any():
        reached, depth = np.bincount(owners[links & reached[columns]], minlength=len(reached)) > 0, depth + 1
    return depth
