"""From a frame's solution to the policy and the multipliers of the model as it was stated."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.numerics import divide, norm
from jaxph._interior.blueprint import Blueprint, Placed
from jaxph._interior.frame import Solved
from jaxph._lagrangian.augmented import Multipliers
from jaxph._model.kinks import Kink
from jaxph._model.layout import Policy


def restore(blueprint: Blueprint, solved: Solved, like: Multipliers) -> tuple[Policy, Multipliers]:
    """`like` gives the multipliers' shapes."""
    instance, functions = solved.numbers.instance, blueprint.functions
    pairs = zip(blueprint.variables, blueprint.structure.levels, strict=True)
    x = [
        solved.value(own)[:, solved.firsts(level) if own.shape[1] == 1 else slice(None)]
        for own, level in pairs
    ]

    rows = {}
    if "curved" in functions:
        every = np.ones(len(like.rows["curved"]), bool)
        rows["curved"] = jnp.concatenate(_by_scenario(blueprint, functions["curved"], every, solved))
    if (pattern := instance.outline.pattern) is not None:
        for group, at in pattern.groups.items():
            kept, width = np.isin(np.arange(pattern.shape[0]), at), pattern.width(group, instance.count)
            parts = _by_scenario(blueprint, functions["affine"], kept, solved)
            rows[group] = jnp.concatenate([instance.nodes.levels.gather(own, width) for own in parts])
    if blueprint.limits:
        rows["limits"] = jnp.concatenate([solved.value(row)[:, :1] for row, _ in blueprint.limits])

    x, kinks = instance.project(x), {}
    for name, function in instance.functions.items():
        found = {own[0].op.outputs[0]: _slopes(*own, solved) for own in functions[name].kinks}
        if len(found) < len(function.kinks):
            exact = zip(function.kinks, function.apply(instance.nodes.spread(x), _direction)[1], strict=True)
            found = {kink.op.outputs[0]: own for kink, own in exact} | found
        kinks[name] = [
            jnp.broadcast_to(found[kink.op.outputs[0]][..., : old.shape[-1]], old.shape)
            for kink, old in zip(function.kinks, like.kinks[name], strict=True)
        ]
    limits = [expression.restore(solved) for _, expression in blueprint.limits]
    return x, Multipliers(blueprint.risk.restore(solved), like.weights, limits, kinks, rows)


def _by_scenario(blueprint: Blueprint, placed: Placed, kept: np.ndarray, solved: Solved) -> list[Array]:
    """The multipliers of a function's `kept` rows. One that scenarios have in common is shared out."""
    parts = []
    for places in placed.reader.places_of(kept):
        own = solved.value(at := placed.rows[places].reshape(len(places), -1))
        is_whole = at.shape[1] > 1
        parts.append(own if is_whole else own * solved.numbers.share(placed.reader.rows[places[:, 0]]))
    return parts


def _direction(kink: Kink, operands: list[Array], _: None) -> tuple[Array, Array]:
    """A norm has no rows, and its multiplier is its gradient."""
    v = kink.argument(operands)
    return kink.op(*operands)[0], divide(v, norm(v, kink.axes, keepdims=True))


def _slopes(kink: Kink, excess: Any, rows: np.ndarray, solved: Solved) -> Array:
    """A kink's multiplier."""
    shape = (*kink.steps, *kink.shape, -1)
    if excess is not None:
        slopes = solved.slope(rows, excess).reshape(shape)
        return 2 * slopes - 1 if kink.op.name == "abs" else slopes
    weights = solved.value(rows).reshape(shape)
    axes = tuple(len(kink.steps) + axis for axis in kink.axes)
    return divide(weights, jnp.sum(weights, axis=axes, keepdims=True))
