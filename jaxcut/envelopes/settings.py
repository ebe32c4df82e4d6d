"""JAX's settings for the length of one call, whatever the user's process has."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.experimental
import numpy as np

from jaxcut.envelopes.stages import is_traced

Result = TypeVar("Result")

# It left `jax.experimental` in JAX 0.8.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


@contextlib.contextmanager
def kernel_settings(float64: bool = False) -> Iterator[None]:
    """Kernels broadcast tables against batches, and mask NaNs and infinities that they make.

    `float64` turns x64 on, which only a call outside any `jit` may do.
    """
    with (
        enable_x64(True) if float64 else contextlib.nullcontext(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def in_dtype_of(first: Any, call: Callable[[], Result], *others: Any) -> Result:
    """Make a call under `kernel_settings` that follows the dtype of its first array.

    With x64 off, JAX would narrow a NumPy float64 array. Outside `jit` it keeps its precision, and
    the result is NumPy's too.
    """
    is_wide = isinstance(first, np.ndarray | np.generic) and first.dtype == np.float64
    widen = is_wide and not jax.config.read("jax_enable_x64") and not is_traced(others)
    with kernel_settings(float64=widen):
        result = call()
    return jax.device_get(result) if widen and not is_traced(result) else result
