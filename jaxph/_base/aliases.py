"""Names for types that many modules share."""

from typing import TypeAlias

import jax
import numpy as np

#: An array of either library, for code that is written against `xp`. NumPy's reductions give its scalars.
AnyArray: TypeAlias = jax.Array | np.ndarray | np.generic
