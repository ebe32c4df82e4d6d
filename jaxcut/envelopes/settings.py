"""JAX's settings for the length of one call, whatever the user's process has."""

import contextlib
from collections.abc import Iterator

import jax
import jax.experimental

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
