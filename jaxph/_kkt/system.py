"""The Newton system of the optimality conditions,

    [ H   G' ] [ dx ]
    [ G  -D  ] [ dz ] = rhs,

with `H` the Lagrangian's Hessian, `G` the rows' Jacobian and `D` a non-negative diagonal. The rows of the
bounds are eliminated first, which only adds to the diagonal of `H`. A vector without those rows stands for
the system that is then left.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.arrays import anywhere, in_jax, possibly, put, select, take, while_loop, xp
from jaxph._base.batch import members_of
from jaxph._form.standard import Linearisation, Standard
from jaxph._kkt.sparse import SparseFactoriser
from jaxph._kkt.structure import Structure

_KRYLOV = 8  # directions in one refinement
_BRIEF = 5e-3  # seconds for a factorisation
_TINY = 1e-100
_SLOW = 0.8  # it ends when a direction leaves this share of the squared residual


class Factors(NamedTuple):
    """Of the regularised matrix, with the parts of the true one.

    Attributes:
        weights: The reciprocals of the bounds' part of `D`. `added` is what they add to the diagonal of `H`.
        rows: The entries of `jacobian` that are not the bounds'.
    """

    blocks: Any
    weights: Any
    added: Any
    jacobian: Any
    rows: Any
    hessian: Any
    diagonal: Any
    regularisation: Any


class System:
    def __init__(self, problem: Standard, structure: Structure) -> None:
        self._size, self._rows = problem.shape[1], len(problem.rows)
        self._jacobian, self._hessian = problem.jacobian, problem.hessian
        self._structure, data = structure, jax.tree.leaves(problem.numbers)
        self._factoriser = structure.factoriser(in_jax(*data), members := members_of(*data))
        #: Whether the steps so far rest on QDLDL's factors. A batch is not asked: its members go on alone.
        self.may_be_inaccurate = self.has_blind_order and not members
        self._curve = problem.curve
        self._doubled = np.where(self._hessian.rows == self._hessian.columns, 2.0, 1.0)
        count, linear = len(problem.bounded), problem.numbers.linear
        self._bounds = structure.bounds
        self._sides = linear[len(linear) - count :]
        self._affine = problem.has_affine_rows
        self._entries = take(linear, structure.entries) if self._affine else None
        self._assembled: Any = self._factoriser.assemble(self._entries) if self._affine else None

    @property
    def has_blind_order(self) -> bool:
        """Whether the order of elimination is QDLDL's, which takes no account of the diagonal."""
        return isinstance(self._factoriser, SparseFactoriser)

    @property
    def reorders_cheaply(self) -> bool:
        """Whether `order_by_weight` costs so little that it is the first remedy for an inaccurate solve."""
        return self._structure.seconds < _BRIEF

    def order_by_weight(self, afresh: bool = False) -> bool:
        """Leave QDLDL for good, if that can be done. Says whether it is a change.

        In its order a pivot that is only regularisation may swamp the others.
        `afresh` tells that the steps taken so far are given up.
        """
        can = self.may_be_inaccurate and self._structure.can_factor_by_level()
        self.may_be_inaccurate = can and not afresh
        if not can or not self.has_blind_order:
            return False
        self._factoriser = self._structure.factoriser(by_level=True)
        self._assembled = self._factoriser.assemble(self._entries) if self._affine else None
        return True

    def factor(self, at: Linearisation, diagonal: Any, primal: Any, dual: Any) -> Factors:
        """The factors add `primal` to the diagonal of `H`, and `dual` to `D` in all rows but the bounds'."""
        entries: Any = self._entries if self._affine else take(at.jacobian, self._structure.entries)
        matrix = self._assembled if self._affine else self._factoriser.assemble(entries)
        if len(at.hessian):
            matrix = matrix + self._factoriser.assemble(self._doubled * at.hessian, len(entries))
        weights = 1 / (diagonal[self._rows :] + _TINY)
        added = self._bounds.times(self._sides, self._sides * weights, True)
        blocks = self._factoriser.factor(
            matrix, xp.concatenate([primal + added, -diagonal[: self._rows] - dual])
        )
        return Factors(
            blocks,
            weights,
            added,
            at.jacobian,
            entries,
            at.hessian,
            diagonal,
            xp.concatenate([primal, -dual]),
        )

    def without_bounds(self, factors: Factors, top: Any, bottom: Any) -> Any:
        """The right-hand side with these two parts, once the bounds' rows are eliminated."""
        pushed = self._bounds.times(self._sides, factors.weights * bottom[self._rows :], True)
        return xp.concatenate([top + pushed, bottom[: self._rows]])

    def with_bounds(self, factors: Factors, solution: Any, bottom: Any) -> tuple[Any, Any]:
        """`dx`, and all of `dz`."""
        dx = solution[: self._size]
        of_bounds = factors.weights * (self._sides * take(dx, self._bounds.columns) - bottom[self._rows :])
        return dx, xp.concatenate([solution[self._size :], of_bounds])

    def times(self, factors: Factors, vector: Any) -> Any:
        dx, dz = vector[: self._size], vector[self._size :]
        is_whole = len(dz) > self._rows or not len(self._sides)
        pattern, values = (
            (self._jacobian, factors.jacobian) if is_whole else (self._structure.rows, factors.rows)
        )
        top = pattern.times(values, dz, True)
        top = top if is_whole else top + factors.added * dx
        top = top + self._curve(factors.hessian, dx) if len(factors.hessian) else top
        return xp.concatenate([top, pattern.times(values, dx) - factors.diagonal[: len(dz)] * dz])

    def approximate(self, factors: Factors, rhs: Any) -> Any:
        """The solution of the regularised system."""
        if len(rhs) == self._size + self._rows:
            return self._factoriser.solve(factors.blocks, rhs)
        top, bottom = rhs[: self._size], rhs[self._size :]
        found = self._factoriser.solve(factors.blocks, self.without_bounds(factors, top, bottom))
        return xp.concatenate(self.with_bounds(factors, found, bottom))

    def solve(self, factors: Factors, rhs: Any, allowed: Any) -> Any:
        """Refined until each residual is within what is `allowed`, by generalised conjugate residuals."""
        traced = in_jax(rhs, allowed)
        if not traced:  # most solves need no refinement, and are spared its bookkeeping
            first = self.approximate(factors, rhs)
            first_image = self.times(factors, first)
            if not possibly(~xp.all(abs(rhs - first_image) <= allowed)):
                return first

        zero = 0 * rhs

        def refine(carry: _Refinement) -> _Refinement:
            solution, residual, history, count, was_going = carry
            direction = first if not traced and not count else self.approximate(factors, residual * allowed)
            image = (first_image if not traced and not count else self.times(factors, direction)) / allowed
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
            direction, image = select(sound, (direction / length, image / length), (zero, zero))
            step = xp.where(count == 0, xp.where(sound, length, 0.0), image @ residual) * was_going
            left = residual - step * image
            slow = (count > 1) & (left @ left > _SLOW * (residual @ residual))
            if traced:
                history = tuple(
                    put(old, count, new) for old, new in zip(history, (direction, image), strict=True)
                )
            else:
                history = (*history, (direction, image))
            going = was_going & sound & ~slow & (count + 1 < _KRYLOV) & (xp.max(abs(left), initial=0.0) > 1)
            return _Refinement(solution + step * direction, left, history, count + 1, going)

        history = (np.zeros((_KRYLOV, len(rhs))),) * 2 if traced else ()
        return while_loop(
            lambda carry: anywhere(carry.going),
            refine,
            _Refinement(zero, rhs / allowed, history, np.int64(0), np.True_),
        ).solution


class _Refinement(NamedTuple):
    solution: Any
    residual: Any  # as a multiple of what is allowed
    history: Any  # the directions so far and their images: two matrices if traced, and else a list of pairs
    count: Any
    going: Any
