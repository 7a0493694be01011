"""Call a user's function, and say what is wrong with it if that fails."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.axes import Axes
from jaxph._base.struct import in_working_precision
from jaxph._model.packing import Members, unpack
from jaxph._statement.constraints import Constraint
from jaxph._statement.data import as_stated
from jaxph._tracing.program import Traced
from jaxph._tracing.trace import Sealed, trace
from jaxph.sets import Set


def with_params(arguments: dict[str, Any], params: Sequence[Any]) -> dict[str, Any]:
    """`params` holds them, or is empty if the problem has none."""
    return arguments | dict(zip(["params"], params, strict=False))


def invoke(function: Callable[..., Any], title: str, arguments: dict[str, Any]) -> Any:
    try:
        inspect.signature(function).bind(*arguments.values())
    except TypeError:
        raise ValueError(f"{title} must take the arguments ({', '.join(arguments)})") from None
    except ValueError:
        pass  # it has no signature to check
    try:
        return function(*(as_stated(a) if name == "params" else a for name, a in arguments.items()))
    except (TypeError, IndexError, KeyError, ValueError) as error:
        if (labelled := _pandas_at_fault(error)) is not None:
            name = getattr(labelled, "columns", [getattr(labelled, "name", None)])
            raise ValueError(
                f"{title} combines a pandas {type(labelled).__name__} (columns {list(name)[:4]}) with a "
                "traced value: put it in the variable's order, and use jnp.asarray(...) or .to_numpy() on it"
            ) from error
        if isinstance(error, ValueError):
            raise
        if not isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            shapes = jax.tree.map(lambda array: str(getattr(array, "shape", "...")), arguments)
            raise ValueError(f"{title} failed at the shapes {shapes}: {error!r}") from error
        advice = "write it with jax.numpy, using jnp.maximum or jnp.where in place of Python's max and if."
        if "t" in arguments:
            advice += " t is traced too: use jnp.where(t == 0, a, b), and jnp.asarray(table)[t]."
        raise ValueError(f"{title} cannot be traced: {advice} {str(error).splitlines()[0]}") from error


def _pandas_at_fault(error: Exception) -> Any:
    """A Series or a frame that pandas or JAX was working on, if the error came from either."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] in ("pandas", "jax"):
            for value in frame.f_locals.values():
                for item in value if type(value) in (tuple, list) else [value]:
                    if type(item).__name__ in ("Series", "DataFrame"):
                        return item
    return None


def checked_scalar(result: Any, title: str) -> AnyArray:
    if not isinstance(result, jax.Array | np.ndarray | np.number | int | float):
        raise ValueError(f"{title} must return a scalar; got {type(result).__name__}")
    if jnp.shape(result) != () or jnp.iscomplexobj(result):
        raise ValueError(f"{title} must return a real scalar for one scenario; got shape {jnp.shape(result)}")
    return jnp.asarray(result, float)


def checked_constraints(result: Any) -> dict[str, Constraint]:
    if not isinstance(result, Mapping):
        raise ValueError(f"constraints must return a dict; got {type(result).__name__}")
    for name, constraint in result.items():
        if not isinstance(name, str) or not isinstance(constraint, Constraint):
            raise ValueError(
                f"constraints must map strings to jaxph.leq, jaxph.geq or jaxph.eq; got "
                f"{type(constraint).__name__} for {name!r}"
            )
    return dict(result)


class Call(NamedTuple):
    """How to call a user's function, and what to call it in a message."""

    title: str
    members: Members
    named: bool
    with_params: bool
    axes: list[Axes]  # the last holds all that have been met so far
    negate: bool = False
    shape: tuple[int, ...] = ()

    def meet(self, axes: Axes, where: str) -> None:
        self.axes.append(self.axes[-1].joined(axes, f" in {where}"))

    def without_axes(self, constraints: Mapping[str, Constraint]) -> dict[str, Constraint]:
        """The constraints, once their axes have been met."""
        for name, constraint in constraints.items():
            self.meet(constraint.axes, f"constraint {name!r}")
        return {name: constraint._with(axes=Axes()) for name, constraint in constraints.items()}

    def trace(self, check: Callable[..., Any], function: Any, *args: Any, unroll: bool = False) -> Traced:
        """The trace of `function`, whose results `check` looks at."""
        kept = function.traces if isinstance(function, Sealed) else {}
        leaves, structure = jax.tree.flatten(args)
        key = (check, self._replace(axes=None), structure, unroll, *leaves)  # type: ignore[arg-type]
        if key not in kept:
            kept[key] = trace(partial(check, function, self), *args, unroll=unroll)
        return kept[key]

    def invoke(self, function: Callable[..., Any], x: Any, xi: Any, params: Any) -> Any:
        arguments = {} if x is None else {"x": unpack(self.members, x) if self.named else x[0]}
        return invoke(function, self.title, with_params(arguments | {"xi": xi}, [params] * self.with_params))


def types_of(tree: Any, leading: int = 0) -> Any:
    """The leaves' types, without their `leading` axes."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[leading:], leaf.dtype), tree)


def scalar_of(function: Callable[..., Any], call: Call, x: Any, xi: Any, params: Any) -> AnyArray:
    result = checked_scalar(call.invoke(function, x, xi, params), call.title)
    return -result if call.negate else result


def constraints_of(function: Callable[..., Any], call: Call, x: Any, xi: Any, params: Any) -> Any:
    return call.without_axes(checked_constraints(call.invoke(function, x, xi, params)))


def domain_of(function: Callable[..., Any], call: Call, xi: Any, params: Any) -> Any:
    result = call.invoke(function, None, xi, params)
    if not isinstance(result, Set):
        raise ValueError(f"{call.title} must return a set from jaxph.sets; got {result!r}")
    call.meet(result._axes, call.title)
    return in_working_precision(result._current()._fit(call.shape, call.title.removeprefix("the domain of ")))
