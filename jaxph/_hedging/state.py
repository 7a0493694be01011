"""What the loop carries."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from jaxph._base.aliases import AnyArray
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


class OwnSolutions(NamedTuple):
    """The paper's `x hat` by slot and `y hat` by bundle, and whether each subproblem was solved."""

    x: Policy
    y: Array
    solved: AnyArray


class Inner(NamedTuple):
    """What the inner loop hands from one subproblem to the next."""

    curvature: AnyArray  # the reciprocal of its step size, for each subproblem
    solved: AnyArray  # whether it ended within its budget
    # If it takes Newton's steps: their metric, their number, and whether a line search failed.
    metric: AnyArray = None
    steps: AnyArray = None
    jammed: AnyArray = None
    own: Any = None  # in the textbook variant, `OwnSolutions`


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

    count: AnyArray  # how many to take
    age: AnyArray  # iterations since the last restart
    work: AnyArray  # gradients taken so far
    objective_weight: AnyArray  # 0 while looking for a feasible point only


class Epoch(NamedTuple):
    """The iterations since the last restart."""

    length: AnyArray
    first_residual: AnyArray
    last_residual: AnyArray


class Record(NamedTuple):
    """The last time that the error fell by a good part."""

    error: AnyArray
    work: AnyArray
    checks: AnyArray


class Rejections(NamedTuple):
    """The policies that looked optimal, but failed the audit or the polish."""

    number: AnyArray
    work: AnyArray  # at the last one
    gap: AnyArray  # that it had


class Polish(NamedTuple):
    """Which side is being polished, if any; its least error so far, and the rounds since that."""

    side: AnyArray
    error: AnyArray
    idle: AnyArray


class HedgingState(NamedTuple):
    """What the outer loop carries from one check to the next."""

    iterates: Iterates
    epoch: Epoch
    objective_weight: AnyArray
    latest: Certificate
    best: Candidate  # with the least error so far
    drift: Policy  # of the policy, since the check before; or a long step along a ray, once one is found
    record: Record
    rejections: Rejections
    polish: Polish
    iterations: AnyArray
    work: AnyArray  # in gradients
    checks: AnyArray
    cause: AnyArray


class Limits(NamedTuple):
    """When to stop. They are arrays, so that new ones compile nothing."""

    tol: AnyArray
    iterations: AnyArray
    checks: AnyArray  # pause after this many, to let the caller look
    working_set: AnyArray  # whether to start on a working set of scenarios
