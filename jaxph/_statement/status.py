"""How a solve ended, and what to tell the user about it."""

from __future__ import annotations

import enum
from typing import Any

from jaxph._base.aliases import AnyArray


class Status(enum.IntEnum):
    """How a solve ended. Compare with `==`: under `jit` or `vmap` a solution's status is an integer array.

    Attributes:
        OPTIMAL: The value is within `10 * tol` of the optimum.
        ITERATION_LIMIT: The iterations ran out, or stopped making progress.
        INFEASIBLE: No policy meets all the constraints. `conflicts` says why.
        UNBOUNDED: The objective improves without end.
        NUMERICAL_ERROR: A function was not finite or not convex, the answer failed the check against the
            functions, or input under `jit` was bad.
        TIME_LIMIT: The time ran out.
        INTERRUPTED: Ctrl-C or a callback stopped the solve.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> jaxph.solve(examples.farmer()).status == jaxph.Status.OPTIMAL
        True
    """

    OPTIMAL = 0
    ITERATION_LIMIT = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NUMERICAL_ERROR = 4
    TIME_LIMIT = 5
    INTERRUPTED = 6

    def __str__(self) -> str:
        return self.name


class Method(enum.IntEnum):
    """The method that gave a solution. Compare `solution.method` with `==`.

    Attributes:
        PROGRESSIVE_HEDGING: For any size, set and measure.
        INTERIOR_POINT: For problems that are small enough to factor.
        BRANCH_AND_CUT: For any problem with integer variables.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> bool(jaxph.solve(examples.farmer()).method == jaxph.Method.INTERIOR_POINT)
        True
    """

    PROGRESSIVE_HEDGING = 0
    INTERIOR_POINT = 1
    BRANCH_AND_CUT = 2

    def __str__(self) -> str:
        return self.name


class SolveWarning(UserWarning):
    """A solve ended with a status other than `OPTIMAL`.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jaxph.SolveWarning):
        ...     print(jaxph.solve(examples.farmer(), max_iterations=1).status)
        ITERATION_LIMIT
    """

    _conflict: Any = None  # the conflict that the message gives a part of


class Cause(enum.IntEnum):
    """The reason behind a status, whose number is the tens. Saved files hold these numbers."""

    SOLVED = 0
    ZERO = 1  # solved, by the absolute rule for an optimum of zero
    ITERATION_LIMIT = 10
    STALLED = 11
    PRECISION = 12
    UNCONFIRMED = 13
    OPEN_GAP = 14  # of a search for integers that has ended
    INFEASIBLE = 20
    EMPTY_BOX = 21
    ONLY_FRACTIONS = 22
    UNBOUNDED = 30
    NOT_FINITE = 40
    BAD_INPUT = 41
    NOT_CONVEX = 42
    REFUTED = 43  # the user's functions contradict what the method found
    TIME_LIMIT = 50
    INTERRUPTED = 60
    RUNNING = 61
    SUSPECT = 62  # running, but due for a test of infeasibility and unboundedness
    CLAIMED = 63  # running, but due for an audit of its best policy
    WORKING_SET = 65  # running, on a working set of scenarios or due for one


def status_of(cause: AnyArray) -> AnyArray:
    """The number of the `Status` that a `Cause`, or each in an array of them, gives."""
    return cause // 10


ADVICE = {
    Cause.ITERATION_LIMIT: (
        "max_iterations was reached first. Raise it, loosen tol, or go on with warm_start=solution."
    ),
    Cause.STALLED: (
        "The error stopped falling. Likely causes are a tol too tight for the precision, or data of "
        "very mixed sizes. Loosen tol, or go on with warm_start=solution."
    ),
    Cause.PRECISION: (
        "tol is below what the working precision can confirm, perhaps because large terms cancel in "
        "the cost or in a constraint. Loosen tol, or measure the variables from a nearer origin."
    ),
    Cause.UNCONFIRMED: (
        "The iterations came to rest, but a search around the policy did not confirm it. Likely causes "
        "are nearly collinear variables, a pole near the edge of a domain, or a huge penalty. Rescale "
        "the model, bound its variables, or state the penalty as a constraint."
    ),
    Cause.OPEN_GAP: (
        "The search for integers ended, but rounding keeps the gap open. Likely causes are a huge factor on "
        "an integer (a big M), or a huge penalty. Make them no larger than they need be."
    ),
    Cause.INFEASIBLE: "No policy meets all the constraints. Relax them, or add recourse.",
    Cause.EMPTY_BOX: "A variable's bounds cross within a node. Widen them, or decide it later.",
    Cause.ONLY_FRACTIONS: (
        "The constraints can be met only with fractions, and by no policy whose integer variables are whole. "
        "Relax them, or add recourse."
    ),
    Cause.UNBOUNDED: (
        "The objective improves without end. A bound or a constraint is missing, or it is a profit, which "
        "needs maximize=True (--maximize)."
    ),
    Cause.NOT_FINITE: (
        "The cost, a constraint or a gradient was NaN or infinite. Give the variables domains on "
        "which the functions are finite."
    ),
    Cause.BAD_INPUT: "The input is not valid. Solve outside jit to be told which argument is at fault.",
    Cause.NOT_CONVEX: (
        "The cost or a constraint is not convex on the variables' domains (with maximize=True the "
        "cost must be concave), so the result may not be the optimum. Check its signs."
    ),
    Cause.REFUTED: (
        "The method's answer did not hold when your functions were evaluated at it and around it. A function "
        "may jump or not be convex there, or have a custom derivative that is not its own. If not, this is a "
        "fault in jaxph, and the other method may avoid it."
    ),
    Cause.TIME_LIMIT: "time_limit was reached first. Go on with warm_start=solution.",
    Cause.INTERRUPTED: "The solve was stopped early. Go on with warm_start=solution.",
    Cause.RUNNING: "This is a checkpoint of an unfinished solve. Go on with warm_start=solution.",
}
