"""What a method shows for its answer besides the solution, so that the answer can be checked."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple


class Evidence(NamedTuple):
    """The cost is to be minimised. The last four are laid out like `Solution.x`.

    Attributes:
        duals: As in a solution, except that those of a row which all scenarios share may be summed to one.
            For `INFEASIBLE` they are Farkas' certificate.
        set_duals: The same for the rows of the sets, by variable and kind, if the method prices those.
        gradient: Of the Lagrangian with these multipliers and the risk weights, in each node's decisions.
        bound_duals: The part of `gradient` that the method puts down to the variables' bounds.
        units: The size under which the method takes a decision to be small.
        ray: For `UNBOUNDED`, a long step along which the value falls.
    """

    duals: dict[str, Any]
    set_duals: dict[tuple[str, str], Any]
    gradient: Any
    bound_duals: Any
    units: Any
    ray: Any

    def restored(self, duals: Callable[[Any], Any], policy: Callable[[Any], Any]) -> Evidence:
        """In another layout, by a function for the multipliers and one for the rest."""
        return Evidence(duals(self.duals), self.set_duals, *map(policy, self[2:]))
