"""What the loop carries."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.layout import Policy
from jaxph._verdict.certificate import Candidate, Certificate


class HedgingPoint(NamedTuple):
    """An iterate. `prices` is the paper's `w` times the slot's probability; empty if there are no copies."""

    x: Policy
    prices: Policy
    multipliers: Multipliers


class Start(NamedTuple):
    """All that a solve can go on from. `stiffness` is the penalties over the problem's natural one."""

    x: Policy
    prices: Policy
    multipliers: Multipliers
    stiffness: Penalties
    usable: Array


class Inner(NamedTuple):
    """What the inner loop hands from one subproblem to the next."""

    curvature: Any  # the reciprocal of its step size, for each subproblem
    solved: Any  # whether it ended within its budget
    # If it takes Newton's steps: their metric, their number, and whether a line search failed.
    metric: Any = None
    steps: Any = None
    jammed: Any = None


class StepSizes(NamedTuple):
    """A scaling under which unit steps are stable, and the lengths by column and row that gave it."""

    columns: list[Array]
    rows: dict[str, Array]
    scaling: Scaling


class Iterates(NamedTuple):
    """The last three are `None` in the variants that have no use for them."""

    point: HedgingPoint
    penalties: Penalties
    inner: Inner
    previous: Any  # the point whose image is `point`
    anchor: Any  # the point at the last restart
    sizes: Any  # `StepSizes`


class Schedule(NamedTuple):
    """What the loop tells the iterations up to the next check."""

    count: Any  # how many to take
    age: Any  # iterations since the last restart
    work: Any  # gradients taken so far
    objective_weight: Any  # 0 while looking for a feasible point only


class Epoch(NamedTuple):
    """The iterations since the last restart."""

    length: Any
    first_residual: Any
    last_residual: Any


class Record(NamedTuple):
    """The last time that the error fell by a good part."""

    error: Any
    work: Any
    checks: Any


class Rejections(NamedTuple):
    """Of policies that looked optimal."""

    number: Any
    work: Any  # at the last one
    gap: Any  # that it had


class Polish(NamedTuple):
    """Which side is being polished, if any; its least error so far, and the rounds since that."""

    side: Any
    error: Any
    idle: Any


class HedgingState(NamedTuple):
    iterates: Iterates
    epoch: Epoch
    objective_weight: Any
    latest: Certificate
    best: Candidate  # with the least error so far
    drift: Policy  # of the policy, since the check before; or a long step along a ray, once one is found
    record: Record
    rejections: Rejections
    polish: Polish
    iterations: Any
    work: Any  # in gradients
    checks: Any
    cause: Any


class Limits(NamedTuple):
    tol: Any
    iterations: Any
    checks: Any  # pause after this many, to let the caller look
    working_set: Any  # whether to start on a working set of scenarios
