"""The names that annotations use for arrays, without importing JAX.

`Float[Array, "rows *batch"]` gives a dtype's kind and a shape, in the notation of jaxtyping.
"""

from typing import TYPE_CHECKING, Any
from typing import Annotated as Bool
from typing import Annotated as Float
from typing import Annotated as Int
from typing import Annotated as Shaped
from typing import Annotated as UInt32

__all__ = ["Array", "ArrayLike", "Bool", "Float", "Int", "Mesh", "Shaped", "UInt32"]

if TYPE_CHECKING:
    from jax import Array
    from jax.sharding import Mesh
    from jax.typing import ArrayLike
else:
    Array = ArrayLike = Mesh = Any
