"""Names for the axes of a solution, taken from pandas input or from a file."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxph._base.axes import is_pandas
from jaxph._base.optional import optional_module


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Labels:
    """`scenarios` names the scenario axis, and `entries[name]` a variable's or constraint's entries.

    `columns` are those of the scenarios. `indexes[name]` is a pandas index that lines up with a variable.

    Labels never change what is computed. They are compared by value, so that a solution keeps its
    type from one step of a `scan` to the next.
    """

    scenarios: Any = None
    entries: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    columns: tuple[Any, ...] = ()
    indexes: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def __hash__(self) -> int:
        return hash((len(self.columns), tuple(self.entries)))

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Labels)
            and (self.entries, self.columns, self.indexes) == (other.entries, other.columns, other.indexes)
            and np.array_equal(self.scenarios, other.scenarios)
        )

    def of(self, name: str, shape: tuple[int, ...]) -> list[str]:
        """One name per entry: its own, a frame's column if they line up, or its index."""
        if name in self.entries:
            return [str(label) for label in self.entries[name]]
        if self.columns and shape == (len(self.columns),):
            return [f"{name}[{column}]" for column in self.columns]
        return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]

    def titles(self, name: str, shape: tuple[int, ...], staged: bool) -> list[str]:
        """As `of`, with a variable's own index first. The `columns` of a `staged` problem are its stages."""
        titles = replace(self, columns=self.indexes.get(name, () if staged else self.columns)).of(name, shape)
        return titles if len(set(titles)) == len(titles) else Labels().of(name, shape)

    def table(self, x: dict[str, np.ndarray], staged: bool) -> dict[str, np.ndarray]:
        """A column for each entry of some variables, whose rows are along their first axis."""
        return {
            title: part.reshape(len(part), -1)[:, entry]
            for name, part in x.items()
            for entry, title in enumerate(self.titles(name, part.shape[1:], staged))
        }

    def entry(self, kind: str, name: str, shape: tuple[int, ...], number: int) -> str:
        """An entry of a variable or a constraint, in words."""
        label = self.of(name, shape)[number]
        return f"{kind} {name!r}" + f" (entry {label})" * (label != name)

    def scenario(self, number: int) -> str:
        return str(number) if self.scenarios is None else f"{number} ({self.scenarios[number]})"


def frame_of(leading: dict[str, Any], decisions: dict[str, np.ndarray], index: Any = None) -> Any:
    """A pandas frame. A decision that has a leading column's name is called `x.name`."""
    named = {f"x.{name}" if name in leading else name: column for name, column in decisions.items()}
    return optional_module("pandas", "pandas").DataFrame(leading | named, index=index)


def labels_of(leaves: list[Any]) -> Labels:
    """The labels of whichever scenario arrays are pandas objects."""
    frames = [leaf for leaf in leaves if is_pandas(leaf)]
    if not frames:
        return Labels()
    if any(len(f) == len(frames[0]) and not f.index.equals(frames[0].index) for f in frames):
        raise ValueError("scenarios holds pandas objects whose indexes differ: align them first")
    columns = {tuple(frame.columns) for frame in frames if hasattr(frame, "columns")}
    return Labels(frames[0].index, columns=columns.pop() if len(columns) == 1 else ())
