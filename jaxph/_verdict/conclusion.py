"""The final cause, bound and gap of a policy, however the iterations ended."""

from __future__ import annotations

import numpy as np
from jax import Array

from jaxph._base.arrays import xp
from jaxph._base.struct import epsilon
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import Candidate
from jaxph._verdict.convexity import is_visibly_nonconvex
from jaxph._verdict.rounding import lagrangian_terms
from jaxph._verdict.rule import GAP, first, is_within_precision, reachable


def conclude(
    instance: Instance,
    scaling: Scaling,
    inside: Policy,
    best: Candidate,
    value: Array,
    cause: Array,
    tol: Array,
) -> tuple[Array, Array, Array]:
    """The cause, bound and gap after the tests of convexity and of rounding, which is taken off the bound.

    `value` is the one to be reported. A solved policy keeps its bound only if that proves the gap.
    """
    stated = best.certificate._replace(value=value)
    noise = epsilon() / 2 * lagrangian_terms(instance, best.x, best.multipliers)
    solved, zero = cause == Cause.SOLVED, cause == Cause.ZERO
    nonconvex = is_visibly_nonconvex(instance, scaling, best.x, inside) & (cause != Cause.BAD_INPUT)
    loose = (solved | zero) & ~(stated.gap() <= GAP * reachable(tol))
    void = nonconvex | loose | (cause == Cause.UNBOUNDED)
    stated = stated._replace(bound=xp.where(void, -np.inf, stated.bound - noise))

    blurred = solved & ((tol < reachable(tol)) | ~is_within_precision(noise, stated.size, tol))
    cause = first((nonconvex, Cause.NOT_CONVEX), (blurred, Cause.PRECISION), otherwise=cause)
    return cause, xp.where(zero, -np.inf, stated.bound), xp.where(zero, 0, stated.gap())
