"""cvxpy's atoms in `jax.numpy`, written so that the solver sees their kinks and their sparsity."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxph._base.struct import epsilon

#: Given an atom and the values of its arguments.
AtomRule = Callable[..., Array]
_DENSE = 0.1  # a sparse constant with a larger share of entries is multiplied as a dense one


def rule_for(atom: Any) -> AtomRule:
    """A user's subclass of an atom may mean anything, so only cvxpy's own classes count."""
    kind = type(atom)
    if kind.__module__.startswith("cvxpy.") and kind_of(atom) in _RULES:
        return _RULES[kind_of(atom)]
    raise ValueError(
        f"the cvxpy atom {kind.__name__} is not covered, in {brief(atom)}: see docs/migrating.md"
    )


def kind_of(expression: Any) -> str:
    """Its class, by a name that is the same in all releases of cvxpy."""
    name = type(expression).__name__.lower().replace("_", "").removesuffix("approx").removesuffix("atom")
    return "wrap" if name.endswith("wrap") else name


def brief(item: Any) -> str:
    try:
        text = " ".join(str(item).split())
    except TypeError:  # cvxpy cannot print an index of `None`
        text = type(item).__name__
    return text if len(text) <= 80 else text[:77] + "..."


def exponent(atom: Any) -> float:
    if kind_of(atom) == "pnorm":
        return float(atom.p)
    if atom.p.parameters():
        raise ValueError(f"a power whose exponent is a Parameter is not covered: {brief(atom)}")
    return float(atom.p.value)


def is_even_power(p: float) -> bool:
    """Whether cvxpy takes it on the whole line."""
    return p >= 1 and math.log2(p).is_integer()


def unpacked(value: Any) -> Any:
    """A sparse matrix as a dense one, and anything else as it is."""
    return value.toarray() if sparse.issparse(value) else value


def dense(value: Any) -> Array:
    return jnp.asarray(unpacked(value), float)


def _along(atom: Any) -> dict[str, Any]:
    return {"axis": getattr(atom, "axis", None), "keepdims": getattr(atom, "keepdims", False)}


def _rearranged(atom: Any, *values: Array) -> Array:
    """For an atom that only copies entries: cvxpy says where each comes from, when given their numbers."""
    starts = np.cumsum([1, *(value.size for value in values)])
    numbers = [starts[k] + np.arange(v.size, dtype=float).reshape(v.shape) for k, v in enumerate(values)]
    sources = np.asarray(unpacked(atom.numeric(numbers))).astype(np.int32)
    return jnp.concatenate([jnp.zeros(1), *(value.ravel() for value in values)])[sources]


def _product(atom: Any, a: Any, b: Any) -> Array:
    def operand(value: Any, other: Any) -> Any:
        is_thin = sparse.issparse(value) and value.nnz < _DENSE * math.prod(value.shape)
        if is_thin and value.ndim == 2 and other.ndim in (1, 2):
            from jax.experimental.sparse import BCOO

            return BCOO.from_scipy_sparse(value.astype(float))
        return dense(value)

    b = dense(b) if sparse.issparse(a) else operand(b, a)
    a = operand(a, b)
    return a * b if a.ndim == 0 or b.ndim == 0 else a @ b


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _root(u: Array, p: float) -> Array:
    """`u**p` for `0 < p < 1`. The slope at zero is large, but finite."""
    return u**p


@_root.defjvp
def _root_jvp(p: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _root(primals[0], p), p * (primals[0] + epsilon() ** 2) ** (p - 1) * tangents[0]


@jax.custom_jvp
def _log(u: Array) -> Array:
    """The logarithm of a result of `_off_zero`, with a finite slope."""
    return jnp.log(u)


@_log.defjvp
def _log_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _log(primals[0]), tangents[0] / (primals[0] + epsilon() ** 2)


def _off_zero(u: Array) -> Array:
    """Plus the least normal number, so that `u * log(u)` is zero at zero."""
    return u + jnp.finfo(u.dtype).tiny


def _relative_entropy(u: Array, v: Array) -> Array:
    return (u := _off_zero(u)) * (_log(u) - _log(_off_zero(v)))


def _raised(u: Array, p: float) -> Array:
    """For an argument that the atom's domain keeps from being negative."""
    if p < 0:
        return lax.rsqrt(u) ** int(-2 * p) if (2 * p).is_integer() else u**p
    return _root(u, p) if p < 1 else jnp.maximum(u, 0) ** (int(p) if p.is_integer() else p)


def _power(atom: Any, u: Array) -> Array:
    p = exponent(atom)
    if not atom.variables():  # no domain applies to data
        return u ** (int(p) if p.is_integer() else p)
    return u ** int(p) if p == 0 or is_even_power(p) else _raised(u, p)


def _reciprocal(expression: Any, u: Array) -> Array:
    return _raised(u, -1.0) if expression.variables() else 1 / u


def _pnorm(atom: Any, u: Array) -> Array:
    """Entries are divided by the one that weighs most, so that no power overflows or underflows."""
    p = exponent(atom)
    if p == 2:
        return jnp.sqrt(jnp.sum(u**2, **_along(atom)))
    u = jnp.abs(u) if p > 1 else u
    extreme = lax.stop_gradient(jnp.max(u) if p > 0 else jnp.min(u))
    unit = lax.stop_gradient(jnp.where(extreme > 0, extreme, 1))
    if p > 1:
        return unit * _root(jnp.sum((u / unit) ** p), 1 / p)
    return unit * jnp.sum(_raised(u / unit, p)) ** (1 / p)


def _huber(atom: Any, u: Array, width: Array) -> Array:
    return jnp.where(
        u > width, width * (2 * u - width), jnp.where(u < -width, -width * (2 * u + width), u**2)
    )


def _sum_largest(atom: Any, u: Array) -> Array:
    axis = _along(atom)["axis"]
    axes = tuple(range(u.ndim)) if axis is None else tuple(np.atleast_1d(axis) % u.ndim)
    rows = jnp.moveaxis(u, axes, range(-len(axes), 0)).reshape(-1, math.prod(u.shape[k] for k in axes))
    whole, part = divmod(min(float(atom.k), rows.shape[1]), 1)

    def top(count: int) -> Any:
        return jnp.sum(lax.top_k(rows, count)[0], axis=1) if count else 0

    return (1 - part) * top(int(whole)) + part * top(int(whole) + 1) if part else top(int(whole))


def _dotsort(atom: Any, u: Array, weights: Array) -> Array:
    return jnp.sort(u.ravel()) @ jnp.sort(jnp.pad(weights.ravel(), (0, u.size - weights.size)))


def _geo_mean(atom: Any, u: Array) -> Array:
    if _along(atom)["axis"] is not None or len(atom.w) != u.size:
        raise ValueError(f"geo_mean along an axis, or with a weight of zero, is not covered: {brief(atom)}")
    entries = u.ravel(order="F")
    mean = jnp.exp(np.array(atom.w, float) @ _log(_off_zero(entries)))
    return _unless_zero(mean, lax.stop_gradient(jnp.min(entries)))


@jax.custom_jvp
def _unless_zero(value: Array, test: Array) -> Array:
    """Zero where `test` is, with the slope of `value`."""
    return jnp.where(test == 0, 0, value)


@_unless_zero.defjvp
def _unless_zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _unless_zero(*primals), tangents[0]


def _running(function: Callable[[Array, int], Array]) -> AtomRule:
    return lambda atom, u: (
        function(u.ravel(), 0) if atom.axis is None or not u.ndim else function(u, atom.axis % u.ndim)
    )


def _plain(function: Callable[..., Array]) -> AtomRule:
    return lambda atom, *values: function(*values)


def _folded(function: Callable[[Array, Array], Array]) -> AtomRule:
    return lambda atom, *values: functools.reduce(function, values)


def _reducing(function: Callable[..., Array], inner: Callable[[Array], Array] = lambda u: u) -> AtomRule:
    return lambda atom, u: function(inner(u), **_along(atom))


_RULES: dict[str, AtomRule] = {
    "addexpression": _folded(jnp.add),
    "negexpression": _plain(jnp.negative),
    "mulexpression": _product,
    "multiply": _plain(jnp.multiply),
    "divexpression": _plain(jnp.divide),
    "index": lambda atom, u: u[atom.get_data()[1]],
    "reshape": lambda atom, u: u.reshape(atom.shape, order=atom.order),
    "transpose": lambda atom, u: jnp.transpose(u, atom.axes),
    "hstack": lambda atom, *values: jnp.hstack(values),
    "vstack": lambda atom, *values: jnp.vstack(values),
    **dict.fromkeys(
        ["promote", "broadcastto"],
        lambda atom, u: jnp.broadcast_to(u if u.size > 1 else u.reshape(()), atom.shape),
    ),
    **dict.fromkeys(["specialindex", "concatenate", "diagvec", "diagmat", "uppertri"], _rearranged),
    **dict.fromkeys(["wrap", "real", "conj"], lambda atom, u: u),
    **dict.fromkeys(["conv", "convolve"], lambda atom, a, b: jnp.convolve(a.ravel(), b.ravel())),
    "sum": _reducing(jnp.sum),
    "cumsum": _running(lax.cumsum),
    "trace": lambda atom, u: jnp.trace(u, axis1=-2, axis2=-1),
    "kron": _plain(jnp.kron),
    "abs": _plain(jnp.abs),
    "maximum": _folded(jnp.maximum),
    "minimum": _folded(jnp.minimum),
    "max": _reducing(jnp.max),
    "min": _reducing(jnp.min),
    "cummax": _running(lax.cummax),
    "sumlargest": _sum_largest,
    "dotsort": _dotsort,
    "norm1": _reducing(jnp.sum, jnp.abs),
    "norminf": _reducing(jnp.max, jnp.abs),
    "pnorm": _pnorm,
    "quadoverlin": lambda atom, u, v: (
        jnp.sum(u**2, **_along(atom)) * _reciprocal(atom.args[1], v.reshape(()))
    ),
    "quadform": lambda atom, u, matrix: dense(u).ravel() @ _product(atom, matrix, dense(u).ravel()),
    "huber": _huber,
    "power": _power,
    "geomean": _geo_mean,
    "exp": _plain(jnp.exp),
    "xexp": lambda atom, u: u * jnp.exp(u),
    "log": _plain(jnp.log),
    "log1p": _plain(jnp.log1p),
    "entr": lambda atom, u: -_off_zero(u) * _log(_off_zero(u)),
    "relentr": _plain(_relative_entropy),
    "kldiv": lambda atom, u, v: _relative_entropy(u, v) - u + v,
    "logistic": _plain(jax.nn.softplus),
    "logsumexp": _reducing(jax.nn.logsumexp),
}
#: Those that take a sparse constant as it is.
SPARSE = ("mulexpression", "quadform")
