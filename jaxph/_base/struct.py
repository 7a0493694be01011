"""The pytree base class, and the checks that every piece of user input goes through."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp

#: Whether a requirement holds (elementwise), the message if not, and the value at fault.
Condition: TypeAlias = tuple[Any, str, Any]
OFF_ONE = 1e-4  # by which probabilities may miss a sum of 1
T = TypeVar("T")


class Struct:
    """Makes each subclass a pytree of its attributes.

    Strings, plain functions and the attributes named in `_static` are part of the structure. All
    else is data, so changing it never recompiles. That includes `params`, which may be a callable module.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        data, fixed = [], []
        for name, value in sorted(vars(self).items()):
            is_function = callable(value) and not isinstance(value, Struct) and name != "params"
            if name in self._static or isinstance(value, str) or is_function:
                fixed.append((name, value))
            else:
                data.append((jax.tree_util.GetAttrKey(name), value))
        return data, (tuple(key.name for key, _ in data), tuple(fixed))

    @classmethod
    def _unflatten(cls, structure: Any, data: Iterable[Any]) -> Self:
        names, fixed = structure
        self = object.__new__(cls)
        vars(self).update(zip(names, data, strict=True))
        vars(self).update(fixed)
        return self

    def _with(self, **changes: Any) -> Self:
        """A copy with some attributes changed, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def _conditions(self) -> Iterator[Condition]:
        """What this object requires of its numbers."""
        yield from ()

    def _check(self) -> None:
        for condition in self._conditions():
            require(*condition)

    def __repr__(self) -> str:
        shown = (f"{k}={_brief(v)}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        return np.array2string(np.asarray(value), threshold=8, precision=6, separator=", ")
    return repr(value)


def require(holds: Any, message: str, value: Any) -> None:
    """Raise `ValueError` with the first value at fault. Traced values are left to `all_hold`."""
    if is_traced((holds, value)) or np.all(holds):
        return
    holds = np.asarray(holds)
    index = tuple(int(i) for i in np.argwhere(~np.atleast_1d(holds))[0])[: holds.ndim]
    culprit = np.broadcast_to(np.asarray(value), holds.shape)[index]
    place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    raise ValueError(f"{message}; got {culprit:.10g}{place}")


def require_shapes(found: Any, wanted: Any, message: str) -> None:
    """Raise `ValueError` unless two pytrees agree in structure and shapes."""
    try:
        chex.assert_trees_all_equal_shapes(found, wanted)
    except AssertionError:
        found, wanted = jax.tree.map(lambda leaf: str(leaf.shape), (found, wanted))
        shapes = f"the shapes are {found}, not {wanted}".replace("'", "")
        raise ValueError(f"{message}: {shapes}") from None


def _conditions_in(tree: Any) -> Iterator[Condition]:
    """Those of every `Struct` in `tree`."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Struct)):
        if isinstance(node, Struct):
            yield from node._conditions()
            yield from _conditions_in([child for _, child in node._flatten()[0]])


def all_hold(tree: Any) -> AnyArray:
    """Whether the conditions of every `Struct` in `tree` hold, as a value that can be traced."""
    return functools.reduce(operator.and_, (xp.all(holds) for holds, *_ in _conditions_in(tree)), np.True_)


def check_all(tree: Any) -> None:
    """Raise `ValueError` for the first condition of a `Struct` in `tree` that does not hold."""
    for condition in _conditions_in(tree):
        require(*condition)


def is_users(item: Any, method: str) -> bool:
    """Whether a method was written outside jaxph, and so may read state that changes."""
    return (getattr(getattr(item, method), "__module__", None) or "").partition(".")[0] != "jaxph"


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_derivatives(tree: T) -> T:
    """Outside `jit` and `vmap` this strips what `grad` adds, and leaves plain arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def is_batched(tree: Any) -> bool:
    """Whether it is seen to be under `vmap`. A `jit` inside that hides it."""
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return any(getattr(jax.lax.stop_gradient(leaf), "batch_dim", None) is not None for leaf in traced)


def float_dtype() -> np.dtype:
    """The working precision, which follows JAX's own setting."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_float(like: Any) -> bool:
    return bool(jnp.issubdtype(like.dtype, jnp.floating))


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def as_numbers(value: Any, name: str) -> Any:
    """`value` as floats: in NumPy if it is concrete, so that it can be checked even under `jit`."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number or an array of them; got {value!r}") from None


def as_scalar(value: Any, name: str) -> Any:
    number = as_numbers(value, name)
    if number.shape != ():
        raise ValueError(f"{name} must be a scalar; got shape {number.shape}")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")
    return int(value)


def in_working_precision(tree: T) -> T:
    """Give every leaf a strong type, and floats the working one: a weak type would recompile."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(
            np.float64 if is_float(leaf) else leaf.dtype, allow_extended_dtype=True
        )
        if leaf.dtype == dtype and not getattr(leaf, "weak_type", False):
            return leaf
        if isinstance(leaf, jax.Array):
            return jax.lax.convert_element_type(leaf, dtype)
        with np.errstate(over="ignore"):
            return leaf.astype(dtype)

    return jax.tree.map(convert, tree)


def amount_condition(value: Any, name: str) -> Condition:
    return (value >= 0) & (value < np.inf), f"{name} must be finite and non-negative", value


def probability_conditions(probabilities: Any) -> Iterator[Condition]:
    yield probabilities >= 0, "probabilities must be non-negative numbers", probabilities
    total = probabilities.sum()
    yield abs(total - 1) <= OFF_ONE, "probabilities must sum to 1", total


def as_probabilities(probabilities: Any, count: int) -> Any:
    """Checked probabilities for `count` scenarios, equal if `None`."""
    if probabilities is None:
        return np.full(count, 1 / count)
    probabilities = as_numbers(probabilities, "probabilities")
    if probabilities.shape != (count,):
        raise ValueError(
            f"probabilities must have shape ({count},), one per scenario; got {probabilities.shape}"
        )
    for condition in probability_conditions(probabilities):
        require(*condition)
    return probabilities
