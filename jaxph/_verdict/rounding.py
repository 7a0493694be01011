"""How much of a value or a gradient may be rounding, from the sizes of the terms that cancel in it.

Each value of a function is carried with its terms: how much it could change if every decision and
every number in the data changed by its own size. Times the precision, that is its rounding.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, xp
from jaxph._base.numerics import sum_together
from jaxph._base.struct import epsilon, is_float
from jaxph._lagrangian.augmented import Multipliers
from jaxph._model.affinity import MOVES, SUMS
from jaxph._model.instance import Function, Instance, variable_of
from jaxph._model.kinks import Kink
from jaxph._model.layout import Policy
from jaxph._model.linear import AffineFunction
from jaxph._tracing.program import Op

_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")


class WithTerms(NamedTuple):
    value: Array
    terms: Array


class Rounding(NamedTuple):
    """Of the Lagrangian at one point."""

    value: Array
    gradient: Policy


def rounding(instance: Instance, x: Policy, multipliers: Multipliers) -> Rounding:
    value, gradient = jax.value_and_grad(lagrangian_terms, 1)(instance, x, multipliers)
    sizes = [_finite(jnp.abs(part)) for part in gradient]
    return Rounding(epsilon() / 2 * value, optax.tree.scale(epsilon(), sizes))


def lagrangian_terms(instance: Instance, x: Policy, multipliers: Multipliers) -> AnyArray:
    """The terms' sizes, each with its multiplier, so that a price that is not paid adds nothing."""
    spread, rows = instance.nodes.spread(x), jax.tree.map(abs, multipliers.rows)
    weights = {"cost": multipliers.weights, "curved": rows.get("curved")}
    for k in range(len(instance.limits)):
        weights[f"loss {k}"] = rows["limits"][k] * instance.outcomes.probabilities
    parts = [
        weights[name] * _weighed(function, spread, multipliers.kinks[name])
        for name, function in instance.functions.items()
    ]
    parts += [rows[block] * terms for block, terms in instance.row_terms(x).items()]
    parts += [rows[block] * abs(spread[variable_of(block)]) for block in instance.set_blocks]
    return sum(xp.sum(_finite(part)) for part in parts)


def snapped(function: Function, x: Sequence[Array], resolution: float) -> Array:
    """The outputs, if every value under `resolution` times its terms is taken to be exactly zero."""
    if isinstance(function, AffineFunction):
        values = function(x)
        return jnp.where(abs(values) <= resolution * _finite(_weighed(function, x, [])), 0, values)

    def rule(op: Op, operands: list[WithTerms], _: Any) -> tuple[list[WithTerms], None]:
        results = _propagate(op, operands)
        for k, (value, terms) in enumerate(results):
            if is_float(value) and op.name not in MOVES:
                lost = jnp.isfinite(value) & (jnp.abs(value) <= resolution * terms)
                results[k] = WithTerms(jnp.where(lost, 0, value), jnp.where(lost, 0, terms))
        return results, None

    return function.interpret(x, rule, lift=_lift)[0].value


def _weighed(function: Function, x: Sequence[Array], centres: list[Array]) -> Array:
    """The outputs' terms, with the branches of each kink weighed by its multiplier."""
    if isinstance(function, AffineFunction):
        return function.absolute()([abs(part) for part in x])

    def rule(
        op: Op, operands: list[WithTerms], kink: tuple[Kink, Array] | None
    ) -> tuple[list[WithTerms], None]:
        if kink is None:
            return _propagate(op, operands), None
        value, shares = op(*(operand.value for operand in operands))[0], (jnp.abs(kink[1]), 1 - kink[1])
        terms = sum(share * operand.terms for share, operand in zip(shares, operands, strict=False))
        return [WithTerms(value, jnp.sum(terms, axis=kink[0].axes).reshape(value.shape))], None

    return function.interpret(function.fitted(x, centres), rule, centres, _lift)[0].terms


def _lift(value: Array) -> WithTerms:
    return WithTerms(lax.stop_gradient(value), _finite(jnp.abs(value).astype(float)))


def _propagate(op: Op, operands: list[WithTerms]) -> list[WithTerms]:
    """The results of `op`. Their terms are linear in the operands', with the slopes' absolute values."""
    values = [operand.value for operand in operands]
    results = op(*values)
    floats = [k for k, value in enumerate(values) if is_float(value)]
    if not floats or not all(map(is_float, results)):
        return [_lift(result) for result in results]

    def varied(k: int, operand: Array, others: list[Array]) -> list[Array]:
        return op(*others[:k], operand.astype(values[k].dtype), *others[k + 1 :])

    terms: list[Any]
    if op.name in ("sub", "neg"):
        terms = [sum(operand.terms for operand in operands)]
    elif op.name in MOVES or op.name in SUMS - {"scatter-sub"}:
        terms = op(*(size.astype(value.dtype) if is_float(value) else value for value, size in operands))
    elif op.name == "dot_general" and [values[k].ndim for k in floats] == [1, 1] and not results[0].ndim:
        # As a matrix product this would store the sizes of all the data.
        (a, a_terms), (b, b_terms) = operands
        terms = [jnp.add(*sum_together((a_terms * _finite(lax.abs(b)), b_terms * _finite(lax.abs(a)))))]
    elif op.name in _PRODUCTS and len(floats) == 2:
        sizes = [_finite(lax.abs(value)) for value in values]
        terms = [sum(varied(k, operands[k].terms, sizes)[0] for k in floats)]
    else:
        terms = [0.0 for _ in results]
        if op.name == "custom_linear_solve":  # JAX cannot vary one of the factors by itself
            floats = [k for k in floats if k >= sum(op.params["const_lengths"])]
        for k in floats:
            slope = jax.linearize(lambda v, k=k: varied(k, v, values), jnp.asarray(values[k], float))[1]  # type: ignore[misc]
            pairs = zip(terms, slope(jnp.ones_like(operands[k].terms)), slope(operands[k].terms), strict=True)
            terms = [total + _finite(jnp.sign(sign) * change) for total, sign, change in pairs]
        # A function may be large where it is flat, and is rounded there too.
        terms = [
            size + lax.stop_gradient(_finite(jnp.maximum(jnp.abs(v) - size, 0)))
            for v, size in zip(results, terms, strict=True)
        ]
    shaped = zip(results, terms, strict=True)
    return [
        WithTerms(value, jnp.broadcast_to(jnp.asarray(size, float), jnp.shape(value)))
        for value, size in shaped
    ]


def _finite(values: Array) -> Array:
    if not in_jax(values):
        return np.where(np.isfinite(values), values, 0)  # type: ignore[return-value]
    return lax.select(lax.is_finite(values), values, lax.full_like(values, 0))
