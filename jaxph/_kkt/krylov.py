"""Refinement of an approximate solution, by generalised conjugate residuals (Eisenstat and others, 1983)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import anywhere, in_jax, possibly, put, select, while_loop, xp

_DIRECTIONS = 8  # at most
_STORED = 4_000_000  # numbers in the earlier directions, beyond which only the last one is kept
_SLOW = 0.8  # the search ends when a direction leaves this share of the squared residual

Operator = Callable[[AnyArray], AnyArray]


class _Search(NamedTuple):
    solution: AnyArray
    residual: AnyArray  # as a multiple of what is allowed
    history: Any  # the directions so far and their images: two matrices if traced, and else a list of pairs
    count: AnyArray
    going: AnyArray


def refined(
    times: Operator, approximate: Operator, rhs: AnyArray, allowed: AnyArray, first: AnyArray | None = None
) -> AnyArray:
    """The solution of `times(x) == rhs`, with each residual within what is `allowed` if that can be reached.

    `approximate` is the preconditioner, and `first` its result for `rhs` if that is at hand, which is
    overwritten.
    """
    traced, at_hand = in_jax(rhs, allowed), []
    if not traced:  # most solves need no refinement, and are spared its bookkeeping
        first = approximate(rhs) if first is None else first
        at_hand.append((first, times(first)))
        if not possibly(~xp.all(abs(rhs - at_hand[0][1]) <= allowed)):
            return first
        del first

    def refine(carry: _Search) -> _Search:
        solution, residual, history, count, was_going = carry
        direction, image = at_hand.pop() if at_hand else (way := approximate(residual * allowed), times(way))
        image /= allowed
        if traced:
            overlaps = history[1] @ image
            direction, image = direction - overlaps @ history[0], image - overlaps @ history[1]
        for old_direction, old_image in () if traced else history:
            overlap = old_image @ image
            direction -= overlap * old_direction
            image -= overlap * old_image
        length = xp.sqrt(image @ image)
        sound = (length > 0) & (length < np.inf)
        solution = select((count == 0) & (length == 0), direction, solution)  # a ray
        direction /= xp.where(sound, length, 1.0)
        image /= xp.where(sound, length, 1.0)
        direction, image = select(sound, (direction, image), (zero, zero))
        step = xp.where(count == 0, xp.where(sound, length, 0.0), image @ residual) * was_going
        left = residual - step * image
        slow = (count > 1) & (left @ left > _SLOW * (residual @ residual))
        if traced:
            history = tuple(
                put(old, count, new) for old, new in zip(history, (direction, image), strict=True)
            )
        else:
            history = (*history, (direction, image))[-max(_STORED // max(len(rhs), 1), 1) :]
        going = was_going & sound & ~slow & (count + 1 < _DIRECTIONS) & (xp.max(abs(left), initial=0.0) > 1)
        return _Search(solution + step * direction, left, history, count + 1, going)

    zero = np.broadcast_to(0.0, len(rhs)) if type(rhs) is np.ndarray else 0 * rhs
    history = (np.zeros((_DIRECTIONS, len(rhs))),) * 2 if traced else ()
    start = _Search(zero, rhs / allowed, history, np.int64(0), np.True_)
    return while_loop(lambda carry: anywhere(carry.going), refine, start).solution
