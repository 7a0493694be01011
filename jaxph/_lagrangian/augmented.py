"""The augmented Lagrangian that every step, bound and derivative is computed from.

Risk measures, kinks and constraints are each smoothed around their multipliers. The result is
smooth, convex, and nowhere above the objective at a feasible policy. Its gradient is that of the
plain Lagrangian at the next multipliers.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.grouping import sum_to
from jaxph._base.numerics import materialise
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.instance import Instance, variable_of
from jaxph.risk._measure import Smoothed
from jaxph.risk._outcomes import Penalty


class Multipliers(NamedTuple):
    risk: Any
    weights: Array  # the risk weights that `risk` stands for
    limits: list[Any]
    kinks: dict[str, list[Array]]
    rows: dict[str, Array]


class Penalties(NamedTuple):
    """Step sizes in scaled units, each of shape `(1,)` or `(S,)`. `proximal` is the paper's `r`."""

    measure: Array  # of the objective
    smoothing: Array  # of the kinks, and of the measures in risk constraints
    constraint: Array
    proximal: Array


class Evaluation(NamedTuple):
    value: Array
    objective: Array  # the part of `value` that is not from constraints
    costs: Array
    residuals: dict[str, Array]
    multipliers: Multipliers
    gradient: list[Array]
    curvatures: Array | None  # of the measure, as in `Smoothed`


def evaluate(
    instance: Instance,
    scaling: Scaling,
    x: Sequence[Array],
    centre: Multipliers,
    penalties: Penalties,
    objective_weight: AnyArray = 1.0,
    *,
    frozen: bool = False,
    reflect: bool = False,
    fixed_weights: bool = False,
    settled: bool = False,
) -> Evaluation:
    """The Lagrangian at a policy by scenario, with the objective multiplied by `objective_weight`.

    With `reflect`, the gradient is taken as far beyond the next multipliers as they are from `centre`.
    With `fixed_weights`, the gradient's derivative leaves out the curvature that `curvatures` stands for.
    With `settled`, the risk weights are those of `centre`, and only the gradient means anything.
    """
    outputs, pull_backs, kinks = {}, {}, {}
    for name, function in instance.functions.items():
        smoothing = (centre.kinks[name], scaling.kinks[name], penalties.smoothing)
        outputs[name], pull_backs[name], kinks[name] = function.linearise(x, *smoothing)
    risk = Smoothed(jnp.zeros(1), centre.weights, centre.risk)
    if not settled:
        penalty = Penalty(penalties.measure * scaling.cost**2, frozen)
        risk = instance.risk._smooth(outputs["cost"][0], instance.outcomes, centre.risk, penalty)
    limits = []
    for k, limit in enumerate(instance.limits):
        penalty = Penalty(penalties.smoothing * scaling.cost * scaling.rows["limits"][k, 0])
        loss = outputs[f"loss {k}"][0]
        limits.append(limit.measure._smooth(loss, instance.outcomes, centre.limits[k], penalty))
    residuals = instance.residuals(x, outputs, [limit.value for limit in limits])

    objective, rows = objective_weight * risk.value[0], {}
    value = objective
    for block, residual in residuals.items():
        old = centre.rows[block]
        step = scaling.row_weights(block, old.shape[1], penalties.constraint)
        rows[block], term = _row_step(instance, block, residual, old, step)
        value += term
    multipliers = Multipliers(risk.state, risk.weights, [limit.state for limit in limits], kinks, rows)

    weights, forces = risk.weights, rows
    if fixed_weights and risk.curvatures is not None:
        weights = lax.stop_gradient(weights)
    if reflect:
        weights, forces = jax.tree.map(lambda a, b: 2 * a - b, (weights, rows), (centre.weights, centre.rows))
    cotangents = {"cost": objective_weight * weights[None]}
    cotangents |= {f"loss {k}": forces["limits"][k] * limit.weights[None] for k, limit in enumerate(limits)}
    if "curved" in forces:
        cotangents["curved"] = forces["curved"]
    terms = [pull_back(materialise(cotangents[name])) for name, pull_back in pull_backs.items()]
    if instance.affine is not None:
        terms.append(instance.affine.pull_back(forces, x))
    gradient = list(functools.reduce(optax.tree.add, terms))
    for block in instance.set_blocks:
        k = variable_of(block)
        gradient[k] += sum_to(forces[block], x[k].shape[1])
    return Evaluation(value, objective, outputs["cost"][0], residuals, multipliers, gradient, risk.curvatures)


def _row_step(
    instance: Instance, block: str, residual: Array, old: Array, step: Array
) -> tuple[Array, Array]:
    """A block's next multipliers, and its term `(new**2 - old**2) / (2 step)` of the Lagrangian."""
    if block in instance.set_blocks:
        new = step * instance.outside(block, residual + old / step)
        return new, jnp.sum((new - old) * (new + old) / (2 * step))
    finite = jnp.where(residual == -jnp.inf, 0, residual)  # an infinite right-hand side
    new = jnp.where(residual == -jnp.inf, 0, instance.outside(block, old + step * finite))
    # Where the multiplier is not clipped, the residual gives the term without cancellation.
    change = jnp.where(new == 0, -old / step, finite)
    return new, jnp.sum(change * (new + old)) / 2


def starting_multipliers(
    instance: Instance, x: Sequence[Array], kinks: dict[str, list[Array]]
) -> Multipliers:
    """Neutral multipliers for a policy by scenario shaped like `x`."""
    outcomes = instance.outcomes
    shapes = jax.eval_shape(instance.exact, list(x)).residuals
    rows = {block: jnp.zeros(like.shape) for block, like in shapes.items()}
    if "each" in rows:
        rows["each"] = jnp.zeros((len(rows["each"]), instance.count))
    limits = [limit.measure._start(outcomes) for limit in instance.limits]
    return Multipliers(instance.risk._start(outcomes), outcomes.probabilities, limits, kinks, rows)


def to_scenarios(multipliers: Multipliers, instance: Instance, mass: Array) -> Multipliers:
    """Give each scenario its own copy, or share, of the multipliers that all have in common."""
    wide = [
        jnp.zeros((item.size, instance.count)) for item in instance.nodes.as_read(instance.outline.variables)
    ]
    kinks = dict(multipliers.kinks)
    for name, states in kinks.items():
        widths = instance.functions[name].kink_widths(wide) if states else []
        kinks[name] = [jnp.broadcast_to(t, (*t.shape[:-1], w)) for t, w in zip(states, widths, strict=True)]
    rows = {k: v * mass / jnp.sum(mass) if k == "common" else v for k, v in multipliers.rows.items()}
    return multipliers._replace(kinks=kinks, rows=rows)


def to_nodes(multipliers: Multipliers) -> Multipliers:
    """Add up the shares of the common rows. Kinks keep their copies, whose effects differ by scenario."""
    rows = {k: v.sum(axis=1, keepdims=True) if k == "common" else v for k, v in multipliers.rows.items()}
    return multipliers._replace(rows=rows)
