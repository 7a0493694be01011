"""Names for types that many modules share."""

from typing import Any, TypeAlias

#: An array or a scalar of NumPy's or of JAX's, as `xp` takes and gives them. A type checker does not follow
#: it, since the libraries' stubs reject most arithmetic on a union of their types.
AnyArray: TypeAlias = Any
