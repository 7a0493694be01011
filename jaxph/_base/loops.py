"""A loop that ends when its step says so, or after a number of steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import while_loop

T = TypeVar("T")
NEVER = np.int32(2**31 - 1)  # as a limit on a count


class Looped(NamedTuple, Generic[T]):
    state: T
    done: AnyArray  # false if the steps ran out
    steps: AnyArray


def until_done(
    step: Callable[[T, AnyArray], tuple[T, AnyArray]],
    first: T,
    most: AnyArray = NEVER,
    done: AnyArray = np.False_,
) -> Looped[T]:
    """Repeat `state, done = step(state, steps so far)`. It is a loop of JAX's if anything in it is JAX's."""
    return while_loop(
        lambda loop: ~loop.done & (loop.steps < most),
        lambda loop: Looped(*step(loop.state, loop.steps), loop.steps + 1),
        Looped(first, done, np.int32(0)),
    )
