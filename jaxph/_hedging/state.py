"""What the driver carries."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxph._model.layout import Policy
from jaxph._verdict.certificate import Candidate, Certificate

NEVER = np.int32(2**31 - 1)  # as a limit


class Epoch(NamedTuple):
    """The iterations since the last restart."""

    length: Array
    first_residual: Array
    last_residual: Array


class Record(NamedTuple):
    """The last time that the error fell by a good part."""

    error: Array
    work: Array
    checks: Array


class Refusals(NamedTuple):
    """The audits that a candidate has failed."""

    number: Array
    work: Array  # at the last one
    gap: Array  # that it found


class State(NamedTuple):
    inner: Any  # the step's
    epoch: Epoch
    emphasis: Array  # 0 while looking for a feasible point only
    latest: Certificate
    best: Candidate  # with the least error so far
    drift: Policy  # of the policy, since the check before
    record: Record
    refusals: Refusals
    iterations: Array
    work: Array  # in gradients
    checks: Array
    cause: Array


class Advanced(NamedTuple):
    """Some iterations."""

    inner: Any  # the step's state after them
    work: Array
    iterations: Array


class Limits(NamedTuple):
    tol: Any
    iterations: Any
    checks: Any  # pause after this many, to let the caller look
    working_set: Any  # whether to start on a working set of scenarios
