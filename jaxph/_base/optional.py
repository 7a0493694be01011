"""Imports of the optional extras."""

from __future__ import annotations

import importlib
from typing import Any


def optional_module(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}: install it, or jaxph with its [{extra}] extra") from error
