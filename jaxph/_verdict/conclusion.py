"""The last word on a policy, however the iterations ended."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxph._lagrangian.scaling import Scaling
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._statement.status import Cause
from jaxph._verdict.audit import PROVED
from jaxph._verdict.certificate import Candidate, reachable
from jaxph._verdict.convexity import is_visibly_nonconvex
from jaxph._verdict.rounding import rounding

_ROUNDING = 5  # times the tolerance may be rounding, by an analysis of the worst case


class Conclusion(NamedTuple):
    cause: Array
    bound: Array
    gap: Array  # proved if the bound is finite


def conclude(
    instance: Instance,
    scaling: Scaling,
    inside: Policy,
    best: Candidate,
    value: Array,
    cause: Array,
    tol: Array,
) -> Conclusion:
    """`value` is the one to be reported. A solved policy keeps its bound only if that proves the gap."""
    stated, noise = best.certificate._replace(value=value), rounding(instance, best.x, best.multipliers).value
    solved, zero = cause == Cause.SOLVED, cause == Cause.ZERO
    nonconvex = is_visibly_nonconvex(instance, scaling, best.x, inside) & (cause != Cause.BAD_INPUT)
    loose = (solved | zero) & ~(stated.gap() <= PROVED * reachable(tol))
    void = nonconvex | loose | (cause == Cause.UNBOUNDED)
    stated = stated._replace(bound=jnp.where(void, -jnp.inf, stated.bound - noise))

    blurred = solved & ((tol < reachable(tol)) | (noise > _ROUNDING * tol * stated.size))
    cause = jnp.where(nonconvex, Cause.NOT_CONVEX, jnp.where(blurred, Cause.PRECISION, cause))
    return Conclusion(
        cause.astype(jnp.int32), jnp.where(zero, -jnp.inf, stated.bound), jnp.where(zero, 0, stated.gap())
    )
