"""Call a user's function, and say what is wrong with it if that fails."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._statement.constraints import Constraint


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
        return function(*arguments.values())
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        advice = "write it with jax.numpy, using jnp.maximum or jnp.where in place of Python's max and if."
        if "t" in arguments:
            advice += " t is traced too: use jnp.where(t == 0, a, b), and jnp.asarray(table)[t]."
        raise ValueError(f"{title} cannot be traced: {advice} {str(error).splitlines()[0]}") from error
    except (TypeError, IndexError, KeyError) as error:
        shapes = jax.tree.map(lambda array: str(getattr(array, "shape", "...")), arguments)
        raise ValueError(f"{title} failed at the shapes {shapes}: {error!r}") from error


def checked_scalar(result: Any, title: str) -> Any:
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
