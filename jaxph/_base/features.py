"""The features of sampled paths, and the units in which distances between paths are taken.

Paths are a pytree of arrays of shape `(paths, stages, ...)`. A feature is one entry of a stage's outcome.
"""

from __future__ import annotations

import warnings
from typing import Any

import jax
import numpy as np

from jaxph._base.struct import as_numbers, require

_DWARFED = 0.01  # of the widest spread
_ROUNDING = 1e-12  # a spread under this share of the mean is none


def features_of(paths: Any) -> np.ndarray:
    """Of shape `(paths, stages, features)`."""
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(paths)]
    return np.concatenate(
        [leaf.reshape(*leaf.shape[:2], np.prod(leaf.shape[2:], dtype=int)) for leaf in leaves], 2
    )


def divisors(paths: Any, probabilities: np.ndarray, scale: Any, name: str, stacklevel: int = 3) -> np.ndarray:
    """What `scale` says to divide each feature by, of shape `(stages, features)`."""
    if scale is not None and not isinstance(scale, str):
        return _stated(paths, scale, name)
    if scale not in (None, "spread"):
        raise ValueError(f'scale must be None, "spread" or an array; got {scale!r}')
    points = features_of(paths)
    mean = np.average(points, 0, probabilities)
    spread = np.sqrt(np.average((points - mean) ** 2, 0, probabilities))
    varies = spread > _ROUNDING * abs(mean)
    if scale == "spread":
        return np.where(varies, spread, np.inf)
    dwarfed = varies & (spread < _DWARFED * spread.max(1, keepdims=True, initial=0))
    if dwarfed.any():
        stage, narrow = np.argwhere(dwarfed)[0]
        wide, names = spread[stage].argmax(), _names(paths)
        warnings.warn(
            f"in {name}, feature {names[narrow]} has a spread of {spread[stage, narrow]:.2g} and feature "
            f"{names[wide]} one of {spread[stage, wide]:.2g}, so distances will all but ignore the first. "
            'Pass scale="spread" to weigh them alike, or scale=1 to keep these units.',
            stacklevel=stacklevel,
        )
    return np.ones(spread.shape)


def _stated(paths: Any, scale: Any, name: str) -> np.ndarray:
    structure: Any
    leaves, structure = jax.tree.flatten(paths)
    try:
        parts = [scale] * len(leaves) if np.isscalar(scale) else structure.flatten_up_to(scale)
    except ValueError:
        raise ValueError(f"scale must be structured like {name}, as {structure}; got {scale!r}") from None

    def fitted(part: Any, leaf: Any) -> np.ndarray:
        part = as_numbers(part, "scale")
        require(part > 0, "scale must be positive", part)
        try:
            return np.broadcast_to(part, (1, *leaf.shape[1:]))
        except ValueError:
            raise ValueError(
                f"scale must have an entry for each feature of {name}, in the shape {leaf.shape[2:]}; "
                f"got {part.shape}"
            ) from None

    return features_of(list(map(fitted, parts, leaves)))[0]


def _names(paths: Any) -> list[str]:
    return [
        jax.tree_util.keystr(place) + (str(list(index)) if index else "")
        for place, leaf in jax.tree.leaves_with_path(paths)
        for index in np.ndindex(leaf.shape[2:])
    ]
