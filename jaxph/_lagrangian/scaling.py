"""Units for variables, rows and kinks, so that one step size serves them all.

Nothing is rescaled in place. The scales define the norms in which steps and residuals are measured,
so the user's sets and functions stay as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import optax
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import stop_gradient, xp
from jaxph._base.grouping import sum_to
from jaxph._base.numerics import divide
from jaxph._base.struct import Struct
from jaxph._lagrangian.equilibrate import equilibrate, geometric_mean
from jaxph._lagrangian.probing import profiles_at
from jaxph._model.instance import Instance, variable_of
from jaxph._model.layout import Layout

_LEAST_MASS = 1e-12  # a scenario of probability 0 still needs a norm


@dataclass(frozen=True, repr=False)
class Scaling(Struct):
    """`x / columns`, `rows * residual` and `cost * f` are in scaled units."""

    columns: list[Array]
    rows: dict[str, Array]
    cost: Array
    kinks: dict[str, list[Array]]
    mass: Array  # each scenario's weight in the norms
    length: Array  # of a typical policy
    entry: Array  # the size of a typical scaled right-hand side
    slope: Array  # the length of a typical gradient

    @property
    def natural_penalty(self) -> Array:
        """The penalty under which a typical gradient moves the policy by its own length."""
        return self.slope / self.length

    def stiffness(self, penalties: Any) -> Any:
        """Penalties as multiples of the natural one, which carry over to other scales."""
        return optax.tree.scale(1 / self.natural_penalty, penalties)

    def metric(self, layout: Layout, stiffness: AnyArray = 1.0) -> list[Array]:
        """The weights of the squared norm of a policy: (2.8), scaled."""
        totals = layout.totals(self.mass * stiffness)
        return [total / column**2 for total, column in zip(totals, self.columns, strict=True)]

    def row_weights(self, block: str, width: int, stiffness: AnyArray = 1.0) -> Array:
        """The weights of the squared norm of a block's residuals."""
        return self.rows[block] ** 2 * sum_to(self.mass * stiffness, width)

    def multiplier_norm(self, rows: dict[str, Array]) -> Array:
        """The norm that is dual to that of the residuals."""
        weights = [1 / self.row_weights(block, values.shape[1]) for block, values in rows.items()]
        return xp.sqrt(squared_norm(list(rows.values()), weights))


def squared_norm(parts: Sequence[Array], weights: Sequence[Array]) -> AnyArray:
    return sum(xp.sum(w * p**2) for p, w in zip(parts, weights, strict=True))


def find_scaling(
    instance: Instance, inside: list[Array], *, safe: bool = False, textbook: bool = False
) -> Scaling:
    """Scales from the functions' slopes at `inside`, a policy by node.

    With `safe`, a unit step on a linear model is stable in every scenario. With `textbook`, the
    constraints alone scale the variables that they hold, and scenarios weigh their probabilities.
    """
    probabilities, outline = instance.outcomes.probabilities, instance.outline
    sizes = instance.nodes.as_read([item.size for item in outline.variables])
    cuts = np.cumsum(sizes)[:-1]
    profiles = profiles_at(instance, inside)
    cost = profiles["cost"]
    dense = xp.stack([p.magnitudes for p in profiles.values()])
    if safe:
        dense = instance.functions["cost"].largest(probabilities > 0)[None]

    # The entries of a set other than a box get one scale, and so does a variable at a node and at its parent.
    groups = zip(np.split(np.arange(sum(sizes)), cuts), instance.scenario_domains, strict=False)
    tied = [at if domain.is_box else at[:1].repeat(len(at)) for at, domain in groups]
    group = np.concatenate(instance.nodes.as_read(tied))
    columns, affine_rows, dense_rows = equilibrate(instance.affine, dense, group, safe or textbook)
    parts = [part[:, None] for part in xp.split(columns, cuts)]

    slope = _norm(cost.slopes * columns)
    cost_scale = dense_rows[0] if safe else divide(1.0, _norm(cost.magnitudes * columns), 1.0)
    rows = {}
    if instance.affine is not None:
        rows = {name: affine_rows[at][:, None] for name, at in instance.affine.pattern.groups.items()}
    kinks, limits = {}, []
    for name, found in profiles.items():
        outputs, arguments = found.gradient_norms(parts)
        kinks[name] = [cost_scale * _inverse(size) for size in arguments]
        if name == "curved":
            rows[name] = _inverse(outputs)[:, None]
        elif name != "cost":
            limits.append(divide(1.0, _norm(found.magnitudes * columns), 1.0))
    if limits:
        rows["limits"] = xp.stack(limits)[:, None]
    for block in instance.set_blocks:
        rows[block] = 1 / parts[variable_of(block)]

    mass = xp.maximum(probabilities, instance.even_shares)
    if textbook:
        mass = xp.where(probabilities > 0, probabilities, _LEAST_MASS)
    slope = xp.where(slope > 0, slope, 1 / cost_scale)
    parts = parts[: len(inside)]
    entry, length = _lengths(instance, rows, divide(cost.size, slope), inside, parts)
    return stop_gradient(Scaling(parts, rows, cost_scale, kinks, mass, length, entry, slope))


def _norm(vector: Array) -> Array:
    return xp.sqrt(xp.sum(vector**2))


def _inverse(sizes: Array) -> Array:
    """Reciprocals, with the typical one standing in where a size is zero."""
    return 1 / xp.where((sizes > 0) & (sizes < np.inf), sizes, geometric_mean(sizes)[0])


def _lengths(
    instance: Instance, rows: dict[str, Array], reach: Array, inside: list[Array], columns: list[Array]
) -> tuple[Array, Array]:
    """A typical scaled entry and policy length, from the right-hand sides or else from `reach`.

    The geometric mean is not misled by a few huge right-hand sides that stand for infinity.
    """
    at_start = xp.sqrt(sum(xp.sum((x[:, :1] / d) ** 2) for x, d in zip(inside, columns, strict=True)))
    reach = xp.where((reach > 0) & (reach < np.inf), reach, xp.where(at_start > 0, at_start, 1))
    if (affine := instance.affine) is None:
        return reach, reach
    sides = [rows[k][:, 0] * xp.mean(xp.abs(affine.offsets(k)), axis=1) for k in affine.pattern.groups]
    entry, count = geometric_mean(xp.concatenate(sides))
    return xp.where(count > 0, entry, reach), xp.where(count > 0, entry * xp.sqrt(count), reach)
