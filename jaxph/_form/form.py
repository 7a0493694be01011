"""A problem's extensive form, with each node held once.

    minimise    row 0
    subject to  each `EQUAL` row == 0, each `LESS` row <= 0, and lower <= z <= upper,

where the rows are `A z + offset`. An entry of `z` is a variable, or else an atom: a smooth function of
`ARGUMENT` rows. The index arrays are always NumPy's. The numbers are too, unless they are being traced.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxph._base.arrays import Pattern
from jaxph._form.atoms import Atom
from jaxph._form.levels import Levels


class Kind(enum.IntEnum):
    """Of a row."""

    OBJECTIVE = 0
    EQUAL = 1
    LESS = 2
    ARGUMENT = 3


class Places(NamedTuple):
    """Where rows or columns lie on the tree. All nodes of a level have the same slots."""

    slot: np.ndarray
    level: np.ndarray
    node: np.ndarray

    def take(self, index: np.ndarray) -> Places:
        return Places(*(table[index] for table in self))


class Layer(NamedTuple):
    """Columns that apply one atom. Their arguments hold only atoms of a lower `depth`."""

    atom: Atom
    depth: int
    columns: np.ndarray
    arguments: np.ndarray  # a row of row numbers for each argument


class Form(NamedTuple):
    """Attributes:
    terms: For each offset, the sum of the sizes of the numbers that were added up to give it.
    owners: For each row, the column that it only serves to define, or -1 for a row of the problem's own.
    known_values, known_lower, known_upper: With NaN where they are traced.
    start: A point at which the atoms are finite, if one was found. If nothing will read it, it is zero in
        the columns that the lowering added.
    """

    levels: Levels
    columns: Places
    rows: Places
    pattern: Pattern
    values: Any
    known_values: np.ndarray
    offset: Any
    terms: Any
    kinds: np.ndarray
    owners: np.ndarray
    lower: Any
    upper: Any
    known_lower: np.ndarray
    known_upper: np.ndarray
    start: Any
    layers: tuple[Layer, ...]


class NotCoveredError(ValueError):
    """A part of the problem has no place in the form."""


class TooLargeError(ValueError):
    """The form, or its factors, would take more memory than is allowed."""
