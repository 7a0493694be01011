"""`vmap` for NumPy: a number or a vector for each member of a batch, which code treats as a single one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Any:
    def apply(self: Batch, other: Any) -> Batch:
        given = other.data if type(other) is Batch else other
        found = ufunc(given, self.data) if reflected else ufunc(self.data, given)
        return Batch(found, self.ndim | getattr(other, "ndim", 0))

    return apply


class Batch(np.lib.mixins.NDArrayOperatorsMixin):
    """`data` has a row for each member. Where each has only a number, `ndim` is 0 and there is one column."""

    def __init__(self, data: np.ndarray, ndim: int = 1) -> None:
        self.data, self.ndim = data, ndim

    @classmethod
    def of(cls, stacked: np.ndarray) -> Batch:
        """From an array whose first axis has the members."""
        return cls(stacked[:, None], 0) if stacked.ndim == 1 else cls(stacked)

    @property
    def stacked(self) -> np.ndarray:
        return self.data if self.ndim else self.data[:, 0]

    @property
    def flat(self) -> np.ndarray:
        """The members one after another."""
        return self.data.ravel()

    @property
    def members(self) -> int:
        return len(self.data)

    def __len__(self) -> int:
        return self.data.shape[1]

    def __bool__(self) -> bool:
        raise TypeError("the members of a batch may differ: use `possibly` or `select`")

    def __getitem__(self, index: Any) -> Batch:
        return Batch(self.data[:, index]) if type(index) is slice else Batch.of(self.data[:, index])

    def take(self, index: np.ndarray, axis: int = 0) -> Batch:
        return Batch(self.data.take(index, axis=1))

    # The commonest operators skip NumPy's dispatch, which takes longer than they do.
    __add__ = __radd__ = _operator(np.add)
    __mul__ = __rmul__ = _operator(np.multiply)
    __sub__, __truediv__ = _operator(np.subtract), _operator(np.divide)
    __rsub__, __rtruediv__ = _operator(np.subtract, True), _operator(np.divide, True)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __and__ = __rand__ = __iand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = __ior__ = _operator(np.bitwise_or)

    def __abs__(self) -> Batch:
        return Batch(abs(self.data), self.ndim)

    def __neg__(self) -> Batch:
        return Batch(-self.data, self.ndim)

    def __invert__(self) -> Batch:
        return Batch(~self.data, self.ndim)

    def __matmul__(self, other: Any) -> Batch:
        return _dot(self, other)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Batch:
        if method == "reduce":
            options.update(axis=1, keepdims=True)
            return Batch(ufunc.reduce(self.data, **options), 0)
        options.pop("out", None)  # `a |= b` gives a new array, as in JAX
        return _entrywise(ufunc, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Batch:
        if function in _ENTRYWISE:
            return _entrywise(function, args, options)
        return _RULES[function](*args, **options)


def _entrywise(function: Callable[..., Any], args: Sequence[Any], options: dict[str, Any]) -> Batch:
    ndim, given = 0, []
    for operand in args:
        ndim |= getattr(operand, "ndim", 0)
        given.append(operand.data if type(operand) is Batch else operand)
    return Batch(function(*given, **options), ndim)


def rows_of(value: Any, members: int) -> np.ndarray:
    """A row for each member, also of a number or a vector that they share."""
    return value.data if type(value) is Batch else np.ravel(value)[None].repeat(members, axis=0)


def members_of(*values: Any) -> int:
    """The size of the batch, or 0 if no value is one."""
    for operand in values:
        if type(operand) is Batch:
            return len(operand.data)
    return 0


def repeated(index: np.ndarray, length: int, members: int) -> np.ndarray:
    """Indices into a vector of some `length`, for such vectors laid one after another."""
    return (index + length * np.arange(members)[:, None]).ravel()


def _joined(parts: Sequence[Any]) -> Batch:
    members = members_of(*parts)
    return Batch(np.concatenate([rows_of(operand, members) for operand in parts], axis=1))


def _dot(a: Any, b: Any) -> Batch:
    return Batch(
        np.vecdot(*(operand.data if type(operand) is Batch else operand for operand in (a, b)))[:, None], 0
    )


_ENTRYWISE = frozenset({np.where, np.clip, np.nan_to_num, np.round})
_RULES: dict[Any, Callable[..., Batch]] = {
    np.concatenate: _joined,
    np.stack: _joined,
    np.dot: _dot,
}
