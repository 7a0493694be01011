"""The Newton system of the optimality conditions,

    [ H   G' ] [ dx ]
    [ G  -D  ] [ dz ] = rhs,

with `H` the Lagrangian's Hessian, `G` the rows' Jacobian and `D` a non-negative diagonal.
"""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import Pattern, in_jax, put, select, while_loop, xp
from jaxph._form.form import Places, TooLargeError
from jaxph._form.standard import Linearisation, Standard
from jaxph._kkt.factor import Analysis, Factoriser

_SPARSE_LEVELS = 0.5  # below this fullness the nodes of a level have little pattern in common
_MOST_FLAT = 2_000_000  # entries of a matrix that is worth ordering as a whole
_KRYLOV = 8  # directions in one refinement
_SLOW = 0.8  # it ends when a direction leaves this share of the squared residual


class Factors(NamedTuple):
    """Of the regularised matrix, with the parts of the true one."""

    blocks: Any
    jacobian: Any
    hessian: Any
    diagonal: Any
    regularisation: Any


def analyse(problem: Standard, most: int) -> Analysis:
    """By node; or as one node, where scenarios read different variables or are few beside the root's."""
    (count, size), jacobian, hessian = problem.shape, problem.jacobian, problem.hessian
    rows, columns = (
        np.concatenate([jacobian.rows + size, hessian.rows]),
        np.concatenate([jacobian.columns, hessian.columns]),
    )
    pattern, places, levels = (
        Pattern(rows, columns, (size + count,) * 2),
        problem.places(),
        problem.form.levels,
    )
    weighty = np.arange(size + count) >= size + problem.equalities
    weighty[hessian.rows[hessian.rows == hessian.columns]] = True
    signs = np.repeat([1.0, -1.0], [size, count])
    flat = Places(np.arange(size + count), *np.zeros((2, size + count), np.int64))
    try:
        by_node = Analysis(levels, places, pattern, signs, weighty, most)
    except TooLargeError:
        if len(rows) > _MOST_FLAT:
            raise
        return Analysis(levels, flat, pattern, signs, weighty, most)
    later = sum(len(own.block) * levels.counts[level] for level, own in by_node.fronts.items() if level)
    crowded = by_node.fullness < _SPARSE_LEVELS or len(by_node.fronts[0].block) > later
    if len(by_node.fronts) > 1 and crowded and len(rows) <= _MOST_FLAT and by_node.seconds > 2e-3:
        with contextlib.suppress(TooLargeError):
            return min(
                by_node, Analysis(levels, flat, pattern, signs, weighty, most), key=lambda own: own.seconds
            )
    return by_node


class System:
    def __init__(self, problem: Standard, analysis: Analysis) -> None:
        self._size = problem.shape[1]
        self._jacobian, self._hessian = problem.jacobian, problem.hessian
        self._factoriser = Factoriser(analysis)
        self._curve = problem.curve
        self._doubled = np.where(self._hessian.rows == self._hessian.columns, 2.0, 1.0)
        self._assembled = self._factoriser.assemble(problem.numbers.linear) if problem.is_linear else None

    def factor(self, at: Linearisation, diagonal: Any, primal: Any, dual: Any) -> Factors:
        """`primal` is added to the diagonal of `H`, and `dual` to `D`, in the factors only."""
        matrix = self._assembled
        if matrix is None:
            matrix = self._factoriser.assemble(xp.concatenate([at.jacobian, self._doubled * at.hessian]))
        blocks = self._factoriser.factor(matrix, xp.concatenate([primal, -(diagonal + dual)]))
        return Factors(blocks, at.jacobian, at.hessian, diagonal, xp.concatenate([primal, -dual]))

    def times(self, factors: Factors, vector: Any) -> Any:
        dx, dz = vector[: self._size], vector[self._size :]
        top = self._curve(factors.hessian, dx) + self._jacobian.times(factors.jacobian, dz, True)
        return xp.concatenate([top, self._jacobian.times(factors.jacobian, dx) - factors.diagonal * dz])

    def approximate(self, factors: Factors, rhs: Any) -> Any:
        """The solution of the regularised system."""
        return self._factoriser.solve(factors.blocks, rhs)

    def solve(self, factors: Factors, rhs: Any, allowed: Any) -> Any:
        """Refined until each residual is within what is `allowed`, by generalised conjugate residuals."""
        traced = in_jax(rhs, allowed)
        if not traced:  # most solves need no refinement, and are spared its bookkeeping
            first = self.approximate(factors, rhs)
            first_image = self.times(factors, first)
            if np.all(abs(rhs - first_image) <= allowed):
                return first

        def refine(carry: _Refinement) -> _Refinement:
            solution, residual, history, count, _ = carry
            direction = first if not traced and not count else self.approximate(factors, residual * allowed)
            image = (first_image if not traced and not count else self.times(factors, direction)) / allowed
            for old_direction, old_image in [history] if traced else history:
                overlap = old_image @ image
                direction, image = (
                    direction - xp.dot(overlap, old_direction),
                    image - xp.dot(overlap, old_image),
                )
            length = xp.sqrt(image @ image)
            sound = (length > 0) & (length < np.inf)
            solution = xp.where((count == 0) & (length == 0), direction, solution)  # a ray
            direction, image = select(sound, (direction / length, image / length), (0 * rhs, 0 * rhs))
            step = xp.where(count == 0, xp.where(sound, length, 0.0), image @ residual)
            left = residual - step * image
            slow = (count > 1) & (left @ left > _SLOW * (residual @ residual))
            if traced:
                history = tuple(
                    put(old, count, new) for old, new in zip(history, (direction, image), strict=True)
                )
            else:
                history = (*history, (direction, image))
            going = sound & ~slow & (count + 1 < _KRYLOV) & (xp.max(abs(left), initial=0.0) > 1)
            return _Refinement(solution + step * direction, left, history, count + 1, going)

        history = (np.zeros((_KRYLOV, len(rhs))),) * 2 if traced else ()
        return while_loop(
            lambda carry: carry.going,
            refine,
            _Refinement(0 * rhs, rhs / allowed, history, np.int64(0), np.True_),
        ).solution


class _Refinement(NamedTuple):
    solution: Any
    residual: Any  # as a multiple of what is allowed
    history: Any  # the directions so far and their images: two matrices if traced, and else a list of pairs
    count: Any
    going: Any
