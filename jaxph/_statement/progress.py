"""What a callback, the history and the progress bar are told."""

from typing import NamedTuple


class Progress(NamedTuple):
    """The solve at one of its checks. The gap and residuals are relative, and compare with `tol`.

    Attributes:
        iteration: Of the outer loop.
        seconds: Since `solve` was called.
        value: Of the present policy.
        bound: On the optimum; infinite where none is known.
        gap: An estimate of the error of `value`.
        primal_residual: How far the policy is from meeting the constraints.
        dual_residual: How far the Lagrangian is from being stationary.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> seen = []
        >>> solution = jaxph.solve(examples.farmer(), callback=seen.append)
        >>> seen[0].iteration, round(seen[-1].value)
        (1, -108390)
    """

    iteration: int
    seconds: float
    value: float
    bound: float
    gap: float
    primal_residual: float
    dual_residual: float
