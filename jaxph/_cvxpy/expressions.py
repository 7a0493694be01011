"""Evaluate a cvxpy expression on JAX arrays, and find where its atoms are defined."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxph._cvxpy.atoms import SPARSE, dense, exponent, is_even_power, kind_of, rule_for


def arguments(expression: Any) -> list[Any]:
    return [*expression.args, expression.M] if kind_of(expression) == "huber" else expression.args


def is_number(expression: Any) -> bool:
    """Whether it has no variable and no parameter."""
    return expression.is_constant() and not expression.variables() and not expression.parameters()


def atoms_in(expressions: Iterable[Any]) -> Iterator[Any]:
    """Each atom that must be worked out, once, and after those inside it."""
    seen: set[int] = set()
    stack = [(expression, False) for expression in expressions]
    while stack:
        expression, opened = stack.pop()
        if opened:
            yield expression
        elif id(expression) not in seen and expression.args and not is_number(expression):
            seen.add(id(expression))
            stack += [(expression, True), *((argument, False) for argument in arguments(expression))]


class Edge(NamedTuple):
    """An atom's argument `number` must be at least `floor`."""

    atom: Any
    number: int
    floor: float
    undefined: bool  # whether the atom gives NaN beyond

    @property
    def argument(self) -> Any:
        return self.atom.args[self.number]


def edges_of(atom: Any) -> Iterator[Edge]:
    """Those that the signs of its arguments do not already keep to."""
    kind = kind_of(atom)
    p = exponent(atom) if kind in ("power", "pnorm") else None
    numbers: list[int] = []
    if kind in ("log", "log1p", "entr", "geomean", "xexp", "relentr", "kldiv", "quadoverlin"):
        numbers = {"relentr": [0, 1], "kldiv": [0, 1], "quadoverlin": [1]}.get(kind, [0])
    elif p and (p < 1 or (kind == "power" and not is_even_power(p))):
        numbers = [0]
    undefined = kind != "xexp" and (p is None or p < 1)
    for number in numbers:
        argument = atom.args[number]
        if argument.variables() and argument.is_concave() and not argument.is_nonneg():
            yield Edge(atom, number, -1.0 * (kind == "log1p"), undefined)


class Evaluator:
    """`values` are by the ids of the leaves. `stand_ins` take the place of some atoms' arguments."""

    def __init__(self, values: dict[int, Any], stand_ins: dict[tuple[int, int], Any]) -> None:
        self._leaves, self._stand_ins = values, stand_ins
        self._known: dict[int, Array] = {}

    def __call__(self, expression: Any) -> Array:
        for atom in atoms_in([expression]):
            if id(atom) not in self._known:
                values = [self._value(argument) for argument in arguments(atom)]
                values = [self._stand_ins.get((id(atom), k), value) for k, value in enumerate(values)]
                values = values if kind_of(atom) in SPARSE else [dense(value) for value in values]
                self._known[id(atom)] = jnp.reshape(rule_for(atom)(atom, *values), atom.shape)
        return dense(self._value(expression)).reshape(expression.shape)

    def _value(self, expression: Any) -> Any:
        if id(expression) in self._known:
            return self._known[id(expression)]
        return expression.value if is_number(expression) else self._leaves[expression.id]
