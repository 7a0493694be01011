"""Constraints on one variable that a set can state. A set is met exactly, and needs no multiplier."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxph import sets
from jaxph._cvxpy.atoms import exponent, kind_of, unpacked
from jaxph._cvxpy.expressions import is_number

#: Gives the value of an expression that has no variable.
Evaluate = Callable[[Any], Any]
_COPYING = ("index", "specialindex", "reshape", "transpose", "promote", "broadcastto")


class Single(NamedTuple):
    """An expression whose every entry is a multiple of one of a variable's, plus terms with no variable."""

    variable: Any
    entries: np.ndarray
    factors: np.ndarray
    terms: tuple[tuple[Any, Any], ...]  # each a factor and an expression

    def times(self, factor: Any) -> Single:
        terms = tuple((factor * weight, term) for weight, term in self.terms)
        entries, factors = np.broadcast_arrays(self.entries, factor * self.factors)
        return Single(self.variable, entries, factors, terms)


def _numbers(expression: Any) -> np.ndarray:
    return np.asarray(unpacked(expression.value), float)


def single(expression: Any) -> Single | None:
    kind, moving = kind_of(expression), [argument for argument in expression.args if argument.variables()]
    if kind == "variable":
        entries = np.arange(expression.size).reshape(expression.shape)
        return Single(expression, entries, np.ones(expression.shape), ())
    linear = kind in ("negexpression", "addexpression", "multiply", "divexpression", *_COPYING)
    if not linear or len(moving) != 1 or (inner := single(moving[0])) is None:
        return None
    others = [argument for argument in expression.args if argument is not moving[0]]
    if kind == "addexpression":
        inner = inner.times(np.ones(expression.shape))
        return inner._replace(terms=(*inner.terms, *((1.0, term) for term in others)))
    if kind in _COPYING:
        tables = (inner.entries, inner.factors)
        parts = (np.asarray(expression.numeric([table])).reshape(expression.shape) for table in tables)
        return None if inner.terms else Single(inner.variable, next(parts).astype(int), next(parts), ())
    if not others:
        return inner.times(-1.0)
    if not is_number(others[0]) or not np.all(factor := _numbers(others[0])):
        return None
    return inner.times(factor if kind == "multiply" else 1 / factor)


class GatheredSet:
    """What has been gathered of one variable's set. `random` holds the ids of the random parameters."""

    def __init__(self, variable: Any, random: set[int]) -> None:
        self._shape, self._random = variable.shape, random
        self.bounds: list[Single] = []  # each is at most zero
        self._total = self._radius = None

    def take(self, left: Any, right: Any, equal: bool) -> bool:
        """Take in a constraint on a sum or a norm of the whole variable, if the set has room for it."""
        taken = self._total is not None or self._radius is not None
        if taken or right.variables() or right.size != 1 or self._random & {p.id for p in right.parameters()}:
            return False
        if not equal:
            if not self.bounds and kind_of(left) == "pnorm" and exponent(left) == 2 and right.is_nonneg():
                self._radius = right
            return self._radius is not None
        if kind_of(left) == "sum" and self.bounds and self._is_fixed():
            lower, upper = self._box(_numbers, np)
            # A total that may be out of reach stays a row: the problem is then infeasible, not malformed.
            if is_number(right):
                fits = np.all(lower <= upper) and lower.sum() <= _numbers(right).item() <= upper.sum()
            else:
                fits = right.is_nonneg() and not lower.any() and np.all(upper == np.inf)
            self._total = right if fits else None
        return self._total is not None

    def _is_fixed(self) -> bool:
        return all(is_number(term) for bound in self.bounds for _, term in bound.terms)

    @property
    def is_constant(self) -> bool:
        """Whether `build` needs no parameter, and gives a set that is not empty."""
        sizes = (side for side in (self._total, self._radius) if side is not None)
        is_known = self._is_fixed() and all(map(is_number, sizes))
        return is_known and bool(np.all(np.less_equal(*self._box(_numbers, np))))

    def _box(self, evaluate: Evaluate, xp: Any) -> list[Any]:
        sides = [xp.full(math.prod(self._shape), np.inf) for _ in range(2)]  # the upper, and minus the lower
        for bound in self.bounds:
            offset = sum(factor * evaluate(term) for factor, term in bound.terms)
            levels = (-offset / abs(bound.factors)).ravel()
            for k, chosen in enumerate((bound.factors.ravel() > 0, bound.factors.ravel() < 0)):
                at = bound.entries.ravel()[chosen]
                if xp is np:
                    np.minimum.at(sides[k], at, levels[chosen])
                elif len(at):
                    sides[k] = sides[k].at[at].min(xp.asarray(levels)[chosen])
        return [0 - sides[1].reshape(self._shape), sides[0].reshape(self._shape)]

    def build(self, evaluate: Evaluate | None = None) -> sets.Set:
        value = evaluate or _numbers
        if self._radius is not None:
            return sets.Ball(value(self._radius).reshape(()))
        if self._total is None:
            return sets.Box(*self._box(value, np if evaluate is None else jnp))
        (lower, upper), total = self._box(_numbers, np), value(self._total).reshape(())
        free = np.all(upper == np.inf) or (is_number(self._total) and np.all(upper >= _numbers(self._total)))
        return sets.Simplex(total) if free and not lower.any() else sets.Budget(lower, upper, total)
