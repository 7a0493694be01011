"""The sizes past which input is refused. docs/limits.md lists them."""

from __future__ import annotations

import math
import os
from typing import NamedTuple


class Ceiling(NamedTuple):
    variable: str  # of the environment, which replaces the default
    default: int
    unit: str

    @property
    def value(self) -> int:
        text = os.environ.get(self.variable)
        try:
            return self.default if text is None else int(float(text))
        except (ValueError, OverflowError):
            raise ValueError(f"{self.variable} must be a number; got {text!r}") from None

    def check(self, amount: int, subject: str, remedy: str = "") -> None:
        """`subject` is what goes before the amount in the message."""
        if amount > self.value:
            shown = f"{amount:,}" if amount < 10**15 else f"about 1e{round(math.log10(amount))}"
            raise self.error(f"{subject} {shown} {self.unit}", remedy)

    def error(self, finding: str, remedy: str = "") -> ValueError:
        return ValueError(
            f"{finding}, over the limit of {self.value:,} {self.unit}. {remedy}{'. ' * bool(remedy)}"
            f"To raise the limit, set the environment variable {self.variable}"
        )


FILE_BYTES = Ceiling("JAXPH_MAX_FILE_BYTES", 500_000_000, "bytes")
LINE_BYTES = Ceiling("JAXPH_MAX_LINE_BYTES", 1_000_000, "bytes")
DIGITS = Ceiling("JAXPH_MAX_DIGITS", 1000, "characters")
SCENARIOS = Ceiling("JAXPH_MAX_SCENARIOS", 10_000_000, "scenarios")
ENTRIES = Ceiling("JAXPH_MAX_ENTRIES", 300_000_000, "entries")
DECISIONS = Ceiling("JAXPH_MAX_DECISIONS", 1_000_000_000, "decisions")
SAVED_BYTES = Ceiling("JAXPH_MAX_SAVED_BYTES", 1_000_000_000, "bytes")
FACTOR_NUMBERS = Ceiling("JAXPH_MAX_FACTOR_NUMBERS", 400_000_000, "numbers")
LEVELS = Ceiling("JAXPH_MAX_LEVELS", 100_000, "levels")
NESTING = Ceiling("JAXPH_MAX_NESTING", 500, "operations")
