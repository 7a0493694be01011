"""Closed convex sets with a cheap projection, for `Variable(domain=...)`.

A set applies to all entries of its variable together, whatever the variable's shape.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._base.axes import Axes
from jaxph._base.numerics import clip, divide, find_root, norm, positive_part, project_on_simplex
from jaxph._base.struct import (
    Condition,
    Struct,
    all_hold,
    amount_condition,
    as_numbers,
    as_scalar,
    epsilon,
    float_dtype,
    is_users,
)
from jaxph._tracing.trace import trace

__all__ = [
    "Ball",
    "Box",
    "Budget",
    "Halfspace",
    "NonNegative",
    "Projection",
    "Reals",
    "SecondOrderCone",
    "Set",
    "Simplex",
]


class Set(Struct):
    """A closed convex set. A subclass defines `project`; its attributes are its data.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxph import sets
        >>> class Constant(sets.Set):
        ...     def project(self, x):
        ...         return jnp.full_like(x, x.mean())
        >>> Constant().project(jnp.array([1.0, 3.0])).tolist()
        [2.0, 2.0]
    """

    _axes = Axes()  # of its pandas arguments
    _broadcast: tuple[str, ...] = ()  # the attributes that must broadcast to the variable

    def project(self, x: Array) -> Array:
        """The nearest point of the set, in the Euclidean norm."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x)")

    def _gap(self, x: Array, gradient: Array) -> Array:
        """The most that `gradient . (x - z)` can be for `z` in the set; infinite if not known."""
        return jnp.where(jnp.any(gradient != 0), jnp.inf, 0.0)

    def _inside(self, noise: Array) -> Array:
        """A point off the boundary, if that is easy to find. `noise` lies in (0.5, 1)."""
        return self.project(0.1 * noise)

    def _hull(self) -> tuple[AnyArray, AnyArray]:
        """Bounds that every entry keeps to."""
        return self._box()

    def _box(self) -> tuple[AnyArray, AnyArray]:
        """Bounds that, with `_rows`, state the set for the interior-point method."""
        return -np.inf, np.inf

    def _rows(self, x: Array) -> dict[str, Array] | None:
        """What is zero in the set under "equal", or at most zero under "less"; `None` if not known."""
        return None

    def _is_sound(self) -> AnyArray:
        """Whether its numbers are valid input."""
        return all_hold(self)

    def _note_axes(self, **arguments: Any) -> None:
        if (axes := Axes.of(**arguments)).found:
            self._axes = axes

    def _current(self) -> Set:
        """This set without labels, and in a form that is traced for each solve if it is the user's."""
        if is_users(self, "project"):
            return Projection(self.project)
        bare = self._with()
        vars(bare).pop("_axes", None)
        return bare

    def _fit(self, shape: tuple[int, ...], name: str) -> Self:
        """This set, checked and made ready for a variable of `shape`."""
        for field in self._broadcast:
            given = getattr(self, field).shape
            aligned = zip(given[::-1], shape[::-1], strict=False)
            if len(given) > len(shape) or any(a not in (1, b) for a, b in aligned):
                raise ValueError(
                    f"the domain of {name} has {type(self).__name__} {field} of shape {given}, "
                    f"which does not fit the variable's shape {shape}"
                )
        return self


class Box(Set):
    """`lower <= x <= upper`, entry by entry. Bounds broadcast, and may be infinite.

    Args:
        lower: A number, or an array that broadcasts to the variable. `None` is minus infinity.
        upper: Likewise.

    Examples:
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.Box(0, [1, 5]).project(np.array([2.0, 2.0])), float).round(4).tolist()
        [1.0, 2.0]
    """

    _broadcast = ("lower", "upper")

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = _as_bounds(lower, upper)
        self._note_axes(lower=lower, upper=upper)
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield from _bound_conditions("Box", self.lower, self.upper)

    def project(self, x: Array) -> Array:
        return clip(jnp.asarray(x), self.lower, self.upper)

    def _gap(self, x: Array, gradient: Array) -> Array:
        best = jnp.where(gradient > 0, self.lower, jnp.where(gradient < 0, self.upper, x))
        return jnp.sum(gradient * (x - best))

    def _is_sound(self) -> AnyArray:
        """Bounds that cross are valid, and make the problem infeasible."""
        return xp.all(self.lower < np.inf) & xp.all(self.upper > -np.inf)

    def _box(self) -> tuple[AnyArray, AnyArray]:
        return self.lower, self.upper

    def _rows(self, x: Array) -> dict[str, Array]:
        return {}

    def _inside(self, noise: Array) -> Array:
        size = jnp.abs(clip(0 * noise, self.lower, self.upper))
        margin = noise * jnp.minimum((self.upper - self.lower) / 2, 0.1 + 0.01 * size)
        return clip(margin, self.lower + margin, self.upper - margin)


class Reals(Box):
    """No restriction.

    Examples:
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.Reals().project(np.array([-1.0, 2.0])), float).round(4).tolist()
        [-1.0, 2.0]
    """

    def __init__(self) -> None:
        super().__init__(-np.inf, np.inf)

    def __repr__(self) -> str:
        return "Reals()"


class NonNegative(Box):
    """`x >= 0`.

    Examples:
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.NonNegative().project(np.array([-1.0, 2.0])), float).round(4).tolist()
        [0.0, 2.0]
    """

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)

    def __repr__(self) -> str:
        return "NonNegative()"


class Simplex(Set):
    """`x >= 0` and `sum(x) == total`.

    Args:
        total: A number that is not negative.

    Examples:
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.Simplex().project(np.array([1.0, 0.5])), float).round(4).tolist()
        [0.75, 0.25]
    """

    def __init__(self, total: Any = 1) -> None:
        self.total = as_scalar(total, "Simplex total")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield amount_condition(self.total, "Simplex total")

    def project(self, x: Array) -> Array:
        return project_on_simplex(jnp.asarray(x, float), self.total)

    def _gap(self, x: Array, gradient: Array) -> Array:
        price = jnp.min(gradient)
        return jnp.sum(x * (gradient - price)) + _unbalanced(x, self.total, price)

    def _hull(self) -> tuple[AnyArray, AnyArray]:
        return 0.0, self.total

    def _box(self) -> tuple[AnyArray, AnyArray]:
        return 0.0, np.inf

    def _rows(self, x: Array) -> dict[str, Array]:
        return {"equal": jnp.sum(x) - self.total}

    def _inside(self, noise: Array) -> Array:
        return self.total * noise / jnp.sum(noise)


class Budget(Set):
    """`lower <= x <= upper` and `sum(x) == total`.

    Args:
        lower: A number, or an array that broadcasts to the variable. `None` is minus infinity.
        upper: Likewise.
        total: A number between the sums of the bounds.

    Examples:
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.Budget(0, 0.6, 1).project(np.array([1.0, 0.5])), float).round(4).tolist()
        [0.6, 0.4]
    """

    _broadcast = ("lower", "upper")

    def __init__(self, lower: Any, upper: Any, total: Any) -> None:
        self.lower, self.upper = _as_bounds(lower, upper)
        self._note_axes(lower=lower, upper=upper)
        self.total = as_scalar(total, "Budget total")
        self._size = np.float64(np.nan)  # how many entries there are, once a variable says
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield from _bound_conditions("Budget", self.lower, self.upper)
        yield abs(self.total) < np.inf, "Budget total must be finite", self.total
        least, most = self.lower.mean() * self._size, self.upper.mean() * self._size
        slack = 16 * epsilon() * abs(self.total) + 1e-30
        holds = ~(least > self.total + slack) & ~(most < self.total - slack)
        yield holds, "Budget total must lie between the sums of lower and of upper", self.total

    def project(self, x: Array) -> Array:
        x = jnp.asarray(x, float)

        def shortfall(shift: Array) -> tuple[Array, Array]:
            free = (x - shift > self.lower) & (x - shift < self.upper)
            moved = clip(x - shift, self.lower, self.upper)
            return self.total - jnp.sum(moved), jnp.sum(free, dtype=x.dtype)

        # Past the last breakpoint the sum is constant, or moves at least as fast as the shift.
        breaks = jnp.stack([x - self.lower, x - self.upper, x])
        breaks = jnp.where(jnp.isfinite(breaks), breaks, x)
        low, high = jnp.min(breaks), jnp.max(breaks)
        low, high = low - jnp.abs(shortfall(low)[0]), high + jnp.abs(shortfall(high)[0])
        even = (jnp.sum(x) - self.total) / x.size
        shift = find_root(shortfall, low, high, even, 0.0, jnp.mean(jnp.abs(x)) / 8)
        return clip(x - shift, self.lower, self.upper)

    def _gap(self, x: Array, gradient: Array) -> Array:
        # Any price on the sum gives a bound. The best is where the cheapest entries use up the total.
        cheapest = jnp.argsort(gradient.ravel())
        prices = gradient.ravel()[cheapest]
        lower, upper = (jnp.broadcast_to(b, x.shape).ravel()[cheapest] for b in (self.lower, self.upper))
        rest = jnp.append(jnp.cumsum(lower[::-1])[::-1][1:], 0)
        price = prices[jnp.minimum(jnp.sum(jnp.cumsum(upper) + rest < self.total), x.size - 1)]
        return Box._gap(self, x, gradient - price) + _unbalanced(x, self.total, price)  # type: ignore[arg-type]

    def _box(self) -> tuple[AnyArray, AnyArray]:
        return self.lower, self.upper

    def _rows(self, x: Array) -> dict[str, Array]:
        return {"equal": jnp.sum(x) - self.total}

    def _inside(self, noise: Array) -> Array:
        return self.project(self.total * noise / jnp.sum(noise))

    def _fit(self, shape: tuple[int, ...], name: str) -> Self:
        fitted = super()._fit(shape, name)._with(_size=np.float64(np.prod(shape)))
        fitted._check()
        return fitted


class Ball(Set):
    """`norm(x - center) <= radius`.

    Args:
        radius: A number that is not negative.
        center: A number, or an array that broadcasts to the variable.

    Examples:
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.Ball(1).project(np.array([3.0, 4.0])), float).round(4).tolist()
        [0.6, 0.8]
    """

    _broadcast = ("center",)

    def __init__(self, radius: Any, center: Any = 0) -> None:
        self.radius = as_scalar(radius, "Ball radius")
        self.center = as_numbers(center, "Ball center")
        self._note_axes(center=center)
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield self.radius >= 0, "Ball radius must be non-negative", self.radius
        yield abs(self.center) < np.inf, "Ball center must be finite", self.center

    def project(self, x: Array) -> Array:
        offset = jnp.asarray(x) - self.center
        outside = norm(offset) > self.radius
        shrink = divide(jnp.where(outside, self.radius, 0), norm(offset))
        return jnp.where(outside, self.center + shrink * offset, jnp.asarray(x))

    def _gap(self, x: Array, gradient: Array) -> Array:
        reach = jnp.where(norm(gradient) > 0, self.radius, 0) * norm(gradient)
        return jnp.sum(gradient * (x - self.center)) + reach

    def _hull(self) -> tuple[AnyArray, AnyArray]:
        return self.center - self.radius, self.center + self.radius

    def _rows(self, x: Array) -> dict[str, Array]:
        return {"less": jnp.sqrt(jnp.sum((x - self.center) ** 2)) - self.radius}

    def _inside(self, noise: Array) -> Array:
        return self.center + jnp.minimum(self.radius / 2, 0.1) * noise / norm(noise)


class Halfspace(Set):
    """`sum(normal * x) <= offset`.

    Args:
        normal: An array that broadcasts to the variable.
        offset: A number.

    Examples:
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.Halfspace([1, 1], 2).project(np.array([3.0, 1.0])), float).round(4).tolist()
        [2.0, 0.0]
    """

    _broadcast = ("normal",)

    def __init__(self, normal: Any, offset: Any) -> None:
        self.normal = as_numbers(normal, "Halfspace normal")
        self._note_axes(normal=normal)
        self.offset = as_scalar(offset, "Halfspace offset")
        self._check()

    def _conditions(self) -> Iterator[Condition]:
        yield abs(self.normal) < np.inf, "Halfspace normal must be finite", self.normal
        holds = (self.offset >= 0) | ((self.offset > -np.inf) & (self.normal != 0).any())
        yield holds, "Halfspace is empty with this normal and offset", self.offset

    def project(self, x: Array) -> Array:
        x = jnp.asarray(x)
        normal = jnp.broadcast_to(self.normal, x.shape)
        excess = positive_part(jnp.sum(normal * x) - self.offset)
        return x - divide(excess, jnp.sum(normal**2)) * normal

    def _rows(self, x: Array) -> dict[str, Array]:
        return {"less": jnp.sum(self.normal * x) - self.offset}


class SecondOrderCone(Set):
    """`norm(x[1:]) <= x[0]`, for a vector `x`.

    Examples:
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.SecondOrderCone().project(np.array([0.0, 2.0])), float).round(4).tolist()
        [1.0, 1.0]
    """

    def project(self, x: Array) -> Array:
        x = jnp.asarray(x, float)
        height, length = x[0], norm(x[1:])
        middle = positive_part((height + length) / 2)
        edge = jnp.concatenate([middle[None], divide(middle, length) * x[1:]])
        return jnp.where(length < height, x, edge)

    def _rows(self, x: Array) -> dict[str, Array]:
        return {"less": jnp.sqrt(jnp.sum(x[1:] ** 2)) - x[0]}

    def _inside(self, noise: Array) -> Array:
        return 0.1 * noise.at[0].set(2 * norm(noise))

    def _fit(self, shape: tuple[int, ...], name: str) -> Self:
        if len(shape) != 1:
            raise ValueError(f"SecondOrderCone needs a vector, but {name} has shape {shape}")
        return self


class Projection(Set):
    """The closed convex set that `fn(x)`, written in JAX, is the Euclidean projection on.

    Args:
        fn: Gives an array of the variable's shape. Only progressive hedging takes such a set.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> from jaxph import sets
        >>> np.asarray(sets.Projection(jax.nn.relu).project(np.array([-1.0, 2.0])), float).round(4).tolist()
        [0.0, 2.0]
    """

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        if not callable(fn):
            raise ValueError(f"Projection fn must be a function; got {fn!r}")
        self.fn = fn

    def project(self, x: Array) -> Array:
        return self.fn(x)

    def _fit(self, shape: tuple[int, ...], name: str) -> Self:
        traced = trace(partial(_call, self.fn), jax.ShapeDtypeStruct(shape, float_dtype()))
        given = traced.program.result_types().shape
        if given != shape:
            title = getattr(self.fn, "__qualname__", "") if hasattr(self.fn, "__self__") else "Projection fn"
            raise ValueError(f"{title} of {name} must keep the shape {shape}; got {given}")
        return self._with(fn=traced)


def _unbalanced(x: Array, total: Array, price: Array) -> Array:
    """What a sum that is off may be worth: the projection of a far point keeps that point's rounding."""
    return jnp.abs(price * (jnp.sum(x) - total))


def _call(function: Callable[[Array], Array], x: Array) -> Array:
    return jnp.asarray(function(x), x.dtype)


def _as_bounds(lower: Any, upper: Any) -> tuple[AnyArray, AnyArray]:
    lower = as_numbers(-np.inf if lower is None else lower, "lower")
    upper = as_numbers(np.inf if upper is None else upper, "upper")
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"lower and upper must have shapes that match; got {lower.shape} and {upper.shape}"
        ) from None
    return lower, upper


def _bound_conditions(kind: str, lower: AnyArray, upper: AnyArray) -> Iterator[Condition]:
    yield lower < np.inf, f"{kind} lower must be a number or -inf", lower
    yield upper > -np.inf, f"{kind} upper must be a number or inf", upper
    yield lower <= upper, f"{kind} lower must not exceed upper", lower
