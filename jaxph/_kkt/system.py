"""The Newton system of the optimality conditions,

    [ H   G' ] [ dx ]
    [ G  -D  ] [ dz ] = rhs,

with `H` the Lagrangian's Hessian, `G` the rows' Jacobian and `D` a non-negative diagonal. The rows of the
bounds are eliminated first, which only adds to the diagonal of `H`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.arrays import Pattern, anywhere, in_jax, possibly, put, select, take, while_loop, xp
from jaxph._base.batch import members_of
from jaxph._form.standard import Linearisation, Standard
from jaxph._kkt.sparse import SparseFactoriser
from jaxph._kkt.structure import Structure

_KRYLOV = 8  # directions in one refinement
_SLOW = 0.8  # it ends when a direction leaves this share of the squared residual


class Factors(NamedTuple):
    """Of the regularised matrix, with the parts of the true one."""

    blocks: Any
    jacobian: Any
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
        self._bounds = Pattern(np.arange(count), problem.bounded, (count, self._size))
        self._linear, self._sides = linear, linear[len(linear) - count :]
        self._affine = problem.has_affine_rows
        self._assembled: Any = self._assemble(linear) if self._affine else None

    @property
    def has_blind_order(self) -> bool:
        """Whether the order of elimination is QDLDL's, which takes no account of the diagonal."""
        return isinstance(self._factoriser, SparseFactoriser)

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
        self._assembled = self._assemble(self._linear) if self._affine else None
        return True

    def _assemble(self, jacobian: Any) -> Any:
        return self._factoriser.assemble(take(jacobian, self._structure.entries))

    def factor(self, at: Linearisation, diagonal: Any, primal: Any, dual: Any) -> Factors:
        """`primal` is added to the diagonal of `H`, and `dual` to `D`, in the factors only."""
        matrix = self._assembled if self._affine else self._assemble(at.jacobian)
        if len(at.hessian):
            matrix = matrix + self._factoriser.assemble(
                self._doubled * at.hessian, len(self._structure.entries)
            )
        lower = diagonal + dual
        weights = 1 / lower[self._rows :]
        upper = primal + self._bounds.times(self._sides, self._sides * weights, True)
        blocks = self._factoriser.factor(matrix, xp.concatenate([upper, -lower[: self._rows]]))
        return Factors((blocks, weights), at.jacobian, at.hessian, diagonal, xp.concatenate([primal, -dual]))

    def times(self, factors: Factors, vector: Any) -> Any:
        dx, dz = vector[: self._size], vector[self._size :]
        top = self._curve(factors.hessian, dx) + self._jacobian.times(factors.jacobian, dz, True)
        return xp.concatenate([top, self._jacobian.times(factors.jacobian, dx) - factors.diagonal * dz])

    def approximate(self, factors: Factors, rhs: Any) -> Any:
        """The solution of the regularised system."""
        (blocks, weights), size, last = factors.blocks, self._size, self._size + self._rows
        top = rhs[:size] + self._bounds.times(self._sides, weights * rhs[last:], True)
        found = self._factoriser.solve(blocks, xp.concatenate([top, rhs[size:last]]))
        return xp.concatenate([found, weights * (self._bounds.times(self._sides, found[:size]) - rhs[last:])])

    def solve(self, factors: Factors, rhs: Any, allowed: Any) -> Any:
        """Refined until each residual is within what is `allowed`, by generalised conjugate residuals."""
        traced = in_jax(rhs, allowed)
        combined = xp.dot if traced else xp.multiply
        if not traced:  # most solves need no refinement, and are spared its bookkeeping
            first = self.approximate(factors, rhs)
            first_image = self.times(factors, first)
            if not possibly(~xp.all(abs(rhs - first_image) <= allowed)):
                return first

        def refine(carry: _Refinement) -> _Refinement:
            solution, residual, history, count, was_going = carry
            direction = first if not traced and not count else self.approximate(factors, residual * allowed)
            image = (first_image if not traced and not count else self.times(factors, direction)) / allowed
            for old_direction, old_image in [history] if traced else history:
                overlap = old_image @ image
                direction, image = (
                    direction - combined(overlap, old_direction),
                    image - combined(overlap, old_image),
                )
            length = xp.sqrt(image @ image)
            sound = (length > 0) & (length < np.inf)
            solution = xp.where((count == 0) & (length == 0), direction, solution)  # a ray
            direction, image = select(sound, (direction / length, image / length), (0 * rhs, 0 * rhs))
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
            _Refinement(0 * rhs, rhs / allowed, history, np.int64(0), np.True_),
        ).solution


class _Refinement(NamedTuple):
    solution: Any
    residual: Any  # as a multiple of what is allowed
    history: Any  # the directions so far and their images: two matrices if traced, and else a list of pairs
    count: Any
    going: Any
