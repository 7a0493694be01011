"""The conditions that make a problem infeasible, and how they are shown."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxph._statement import display

_MOST_ROWS = 20
_HEADINGS = ("condition", "where", "shortfall")


class Conflict(NamedTuple):
    """One of several conditions that cannot hold together. `conflicts` gives a list of them.

    Attributes:
        name: Of a constraint or a risk constraint, or of a variable whose domain takes part. A lone
            variable is `"x"`. A row or a column of a file has the name that the file gives it.
        entry: The index in that array. It is `()` for a scalar, and for a condition on the whole array,
            such as a `Budget`'s total. From `multistage` it starts with the stage.
        scenario: Its position, or `None` if the condition is the same in all. A condition that the
            scenarios of a node share has the first of them.
        shortfall: How far this one alone must give way, in its own units, to clear this conflict.

    Examples:
        >>> import jaxph
        >>> jaxph.Conflict("cap", (2,), None, 0.02).shortfall
        0.02
    """

    name: str
    entry: tuple[int, ...]
    scenario: int | None
    shortfall: float


class Conflicts(list[Conflict]):
    """A list that prints as a table. Each member comes with what it is and where, in the user's labels."""

    def __init__(self, members: Iterable[tuple[Conflict, str, str]] = ()) -> None:
        members = list(members)
        self._words = {member[:3]: words for member, *words in members}
        super().__init__(member[0] for member in members)

    def __reduce__(self) -> Any:
        return Conflicts, ([(member, *self._described(member)[:2]) for member in self],)

    def _described(self, member: Conflict) -> tuple[str, ...]:
        return (*self._words.get(member[:3], (member.name, "")), f"{member.shortfall:.4g}")

    def __repr__(self) -> str:
        return self._table(_MOST_ROWS) if self else "[]"

    def _table(self, most: int) -> str:
        more = f"\n... and {len(self) - most:,} more" * (len(self) > most)
        return display.columns([_HEADINGS, *map(self._described, self[:most])]) + more

    def _sentence(self, most: int) -> str:
        """The first few, for a warning."""
        parts = ["{} {}, short by {}".format(*self._described(member)) for member in self[:most]]
        more = [f"and {len(self) - most:,} more, which jaxph.conflicts lists"] * (len(self) > most)
        lead = "These cannot hold together" if len(self) > 1 else "This cannot hold"
        return f"{lead}: {'; '.join(parts + more)}."
