"""Risk measures spelled as text, for `--risk`. The text is parsed and never run as code."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxph import risk
from jaxph._base import limits

SYNTAX = (
    "mean, cvar(ALPHA), cvar(ALPHA, smoothing=M), evar(ALPHA), entropic(GAMMA), worst, chisquared(RADIUS), "
    "semideviation(C), spectral(exponential(K)), spectral(power(K)), spectral(FORMULA in b), "
    "regret(FORMULA in t), nested(MEASURE, ...), and sums and positive multiples of these"
)
_MEASURES: dict[str, Callable[..., risk.Measure]] = {
    **dict.fromkeys(["mean", "e", "expectation"], risk.Expectation),
    **dict.fromkeys(["worst", "worstcase", "max"], risk.WorstCase),
    **dict.fromkeys(["semideviation", "meansemideviation"], risk.MeanSemideviation),
    "cvar": risk.CVaR,
    "chisquared": risk.ChiSquared,
    "evar": risk.EVaR,
    "entropic": risk.Entropic,
}
_SPECTRA = {"exponential": risk.Spectral.exponential, "power": risk.Spectral.power}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "max": jnp.maximum,
    "min": jnp.minimum,
    "abs": jnp.abs,
    "exp": jnp.exp,
    "log": jnp.log,
    "sqrt": jnp.sqrt,
}


def parse_risk(text: str) -> risk.Measure:
    """
    >>> parse_risk("0.5*mean + 0.5*cvar(0.9)")
    0.5 * Expectation() + 0.5 * CVaR(0.9)
    """
    limits.NESTING.check(len(re.findall(r"(?<![\d.]e)[-+*/(,]", text.lower())), "--risk has")
    try:
        with np.errstate(all="ignore"):
            return _measure(ast.parse(text.strip().lower(), mode="eval").body)
    except (SyntaxError, TypeError, RecursionError, MemoryError, OverflowError):
        raise ValueError(f"--risk {text[:80]!r} is not understood. Use {SYNTAX}") from None
    except ValueError as error:
        raise ValueError(f"--risk {text[:80]!r}: {error}") from None


def _measure(node: ast.expr) -> risk.Measure:
    result = _value(node, {})
    if not isinstance(result, risk.Measure):
        raise TypeError
    return result


def _value(node: ast.expr, variables: dict[str, Any]) -> Any:
    """A number or a measure; or, in a formula, where `variables` is not empty, an array."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return np.float64(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](_value(node.left, variables), _value(node.right, variables))
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](_value(node.operand, variables))
    if isinstance(node, ast.Name) and node.id in variables:
        return variables[node.id]
    name, arguments, keywords = _call(node)
    if variables and name in _FUNCTIONS and not keywords:
        return _FUNCTIONS[name](*(_value(argument, variables) for argument in arguments))
    if variables:
        raise TypeError
    options = {key: _number(value) for key, value in keywords.items()}
    if name in _MEASURES:
        return _MEASURES[name](*map(_number, arguments), **options)
    if name == "nested" and arguments and not options:
        measures = [_measure(argument) for argument in arguments]
        return risk.Nested(measures if len(measures) > 1 else measures[0])
    if name == "regret" and len(arguments) == 1 and not options:
        return risk.Regret(lambda t: _value(arguments[0], {"t": t}))
    if name == "spectral" and len(arguments) == 1:
        (spectrum,) = arguments
        if isinstance(spectrum, ast.Call) and _call(spectrum)[0] in _SPECTRA and not spectrum.keywords:
            return _SPECTRA[_call(spectrum)[0]](*map(_number, spectrum.args), **options)  # type: ignore[arg-type]
        return risk.Spectral(lambda b: _value(spectrum, {"b": b}), **options)  # type: ignore[arg-type]
    raise TypeError


def _number(node: ast.expr) -> int | float:
    number = float(_value(node, {}))
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _call(node: ast.expr) -> tuple[str, list[ast.expr], dict[str, ast.expr]]:
    """A name, or a call of one. Underscores in it are ignored."""
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name):
        raise TypeError
    return call.func.id.replace("_", ""), call.args, {str(k.arg): k.value for k in call.keywords}
