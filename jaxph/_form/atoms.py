"""The smooth functions that a form may hold, each with its first and second derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxph._base.arrays import xp

#: The value, a derivative for each argument, and a second derivative for each of the atom's `pairs`.
Expansion = tuple[Any, list[Any], list[Any]]


class Atom(NamedTuple):
    """A function of a few numbers. `pairs` lists the second derivatives that are not always zero."""

    expand: Callable[..., Expansion]
    pairs: tuple[tuple[int, int], ...] = ((0, 0),)
    nonnegative: bool = False
    curvature: int = 0  # 1 if it is convex wherever it is used, and -1 if concave
    steep: bool = False  # whether it grows exponentially with its first argument
    perspective: bool = False  # whether it is `t * f(u / t)`, of two variables `u` and `t`
    parameters: tuple[float, ...] = ()

    def __call__(self, *arguments: Any) -> Expansion:
        return self.expand(*arguments, *self.parameters)


def _exp(u: Any) -> Expansion:
    value = xp.exp(u)
    return value, [value], [value]


def _expm1(u: Any) -> Expansion:
    return xp.expm1(u), *_exp(u)[1:]


def _power(u: Any, p: float) -> Expansion:
    return u**p, [p * u ** (p - 1)], [p * (p - 1) * u ** (p - 2)]


def _logistic(u: Any) -> Expansion:
    high, low = xp.exp(-xp.logaddexp(0.0, -u)), xp.exp(-xp.logaddexp(0.0, u))
    return high, [high * low], [high * low * (low - high)]


def _softplus(u: Any) -> Expansion:
    slope, bend, _ = _logistic(u)
    return xp.logaddexp(0.0, u), [slope], bend


def _tanh(u: Any) -> Expansion:
    value = xp.tanh(u)
    return value, [1 - value**2], [2 * value * (value**2 - 1)]


def _square_over(u: Any, t: Any) -> Expansion:
    ratio = u / t
    return u * ratio, [2 * ratio, -(ratio**2)], [2 / t, -2 * ratio / t, 2 * ratio**2 / t]


def _relative_entropy(u: Any, t: Any) -> Expansion:
    log = xp.log(t / u)
    return t * log, [-t / u, 1 + log], [t / u**2, -1 / u, 1 / t]


def _switch(test: Any, a: Any, b: Any) -> Expansion:
    taken = xp.where(test > 0, 1.0, 0.0)
    return xp.where(test > 0, a, b), [0 * taken, taken, 1 - taken], []


_ALL_PAIRS = ((0, 0), (0, 1), (1, 1))
SQUARE = Atom(lambda u: (u * u, [2 * u], [2 + 0 * u]), nonnegative=True, curvature=1)
PRODUCT = Atom(lambda a, b: (a * b, [b, a], [1 + 0 * a]), ((0, 1),))
EXP = Atom(_exp, nonnegative=True, curvature=1, steep=True)
EXPM1 = Atom(_expm1, curvature=1, steep=True)
LOG = Atom(lambda u: (xp.log(u), [1 / u], [-1 / u**2]), curvature=-1)
SOFTPLUS = Atom(_softplus, nonnegative=True, curvature=1)
#: `u**2 / t` and `t * log(t / u)`, for `t > 0`. They state the second-order and the exponential cone.
SQUARE_OVER = Atom(_square_over, _ALL_PAIRS, nonnegative=True, curvature=1, perspective=True)
RELATIVE_ENTROPY = Atom(_relative_entropy, _ALL_PAIRS, curvature=1, perspective=True)
#: `a` where `test > 0`, and else `b`, for pieces that join smoothly.
SWITCH = Atom(_switch, ())
SIGN = Atom(lambda u: (xp.sign(u), [0 * u], []), ())
#: Functions on the whole line, by the names of JAX's operations.
ELEMENTARY = {
    "square": SQUARE,
    "exp": EXP,
    "softplus": SOFTPLUS,
    "expm1": EXPM1,
    "logistic": Atom(_logistic, nonnegative=True),
    "tanh": Atom(_tanh),
    "cosh": Atom(lambda u: (xp.cosh(u), [xp.sinh(u)], [xp.cosh(u)]), nonnegative=True),
    "sinh": Atom(lambda u: (xp.sinh(u), [xp.cosh(u)], [xp.sinh(u)])),
    "sin": Atom(lambda u: (xp.sin(u), [xp.cos(u)], [-xp.sin(u)])),
    "cos": Atom(lambda u: (xp.cos(u), [-xp.sin(u)], [-xp.cos(u)])),
}


def power(p: float) -> Atom:
    """`u**p`. Only a positive whole power is ever taken of a negative number."""
    odd = p > 0 and p % 2 == 1
    curvature = 0 if odd else -1 if 0 < p < 1 else 1
    return SQUARE if p == 2 else Atom(_power, nonnegative=not odd, curvature=curvature, parameters=(p,))
