"""Names for the axes of a solution, taken from pandas input or from a file."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxph._base.axes import is_pandas


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Labels:
    """`scenarios` names the scenario axis, and `entries[name]` a variable's or constraint's entries.

    Labels never change what is computed. They are compared by value, so that a solution keeps its
    type from one step of a `scan` to the next.
    """

    scenarios: Any = None
    entries: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    columns: tuple[Any, ...] = ()

    def __hash__(self) -> int:
        return hash((len(self.columns), tuple(self.entries)))

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Labels)
            and (self.entries, self.columns) == (other.entries, other.columns)
            and np.array_equal(self.scenarios, other.scenarios)
        )

    def of(self, name: str, shape: tuple[int, ...]) -> list[str]:
        """One name per entry: its own, a frame's column if they line up, or its index."""
        if name in self.entries:
            return [str(label) for label in self.entries[name]]
        if self.columns and shape == (len(self.columns),):
            return [f"{name}[{column}]" for column in self.columns]
        return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]

    def entry(self, kind: str, name: str, shape: tuple[int, ...], number: int) -> str:
        """An entry of a variable or a constraint, in words."""
        label = self.of(name, shape)[number]
        return f"{kind} {name!r}" + f" (entry {label})" * (label != name)

    def scenario(self, number: int) -> str:
        return str(number) if self.scenarios is None else f"{number} ({self.scenarios[number]})"


def labels_of(leaves: list[Any]) -> Labels:
    """The labels of whichever scenario arrays are pandas objects."""
    frames = [leaf for leaf in leaves if is_pandas(leaf)]
    if not frames:
        return Labels()
    if any(len(f) == len(frames[0]) and not f.index.equals(frames[0].index) for f in frames):
        raise ValueError("scenarios holds pandas objects whose indexes differ: align them first")
    columns = {tuple(frame.columns) for frame in frames if hasattr(frame, "columns")}
    return Labels(frames[0].index, columns=columns.pop() if len(columns) == 1 else ())
