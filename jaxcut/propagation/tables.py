"""Tables that are made on the host and read by kernels.

A table is a pytree whose leaves have the shape (..., entries, 1), so that they broadcast against a
batch on the last axis. Their lengths are padded to a few sizes, so that models share kernels.
"""

import functools
import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxcut.envelopes.stages import compiled
from jaxcut.propagation.intervals import Interval, rounded

Tree = TypeVar("Tree")

# Sizes grow fourfold up to here, where compiling costs more than running, and then twofold.
COARSE_SIZES = 1024
# An index past the end of every array: reading it gives the last row, and writing it does nothing.
NOWHERE = 2**30


def bucket(count: int, smallest: int = 16) -> int:
    """The padded size for this many entries."""
    size = smallest
    while size < count:
        size *= 4 if size < COARSE_SIZES else 2
    return size


def padded(entries: Any, size: int, filler: float | None = None) -> Any:
    """Entries on the last axis as a table's leaf. The last is repeated unless there is a filler."""
    entries = np.asarray(entries)
    entries = entries.astype(np.int32) if entries.dtype.kind == "i" else entries
    width = [(0, 0)] * (entries.ndim - 1) + [(0, size - entries.shape[-1])]
    if filler is None:
        return np.pad(entries, width, mode="edge")[..., None]
    return np.pad(entries, width, constant_values=filler)[..., None]


def tile(table: Tree, start: Array, size: int) -> Tree:
    """Consecutive entries."""
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, x.ndim - 2), table)


@compiled(stored=True)
def take(arrays: Tree, rows: Int[Array | np.ndarray, "*entries 1"]) -> Tree:
    """Whole rows of arrays of shape (..., rows, batch). Row -1 is the last."""

    def whole_rows(x: Array) -> Array:
        # XLA transposes an array that is indexed on any axis but the first.
        *outer, length, batch = x.shape
        own = jnp.where(rows < 0, length - 1, jnp.minimum(rows, length - 1))[..., 0]
        starts = length * jnp.arange(math.prod(outer), dtype=rows.dtype)
        places = starts.reshape(*outer, *(1,) * own.ndim) + own if outer else own
        return x.reshape(-1, batch).at[places].get(mode="promise_in_bounds")

    return jax.tree.map(whole_rows, arrays)


class Resident(Generic[Tree]):
    """A table in the precision in force: kept on the device in float64, or rounded to float32."""

    def __init__(self, table: Tree) -> None:
        self.host = table

    def __call__(self) -> Tree:
        if not jax.config.read("jax_enable_x64"):
            return jax.tree.map(jnp.asarray, _in_dtype(self.host, np.dtype(np.float32)))
        return self._on_device

    @functools.cached_property
    def _on_device(self) -> Tree:
        with jax.ensure_compile_time_eval():
            return jax.device_put(_in_dtype(self.host, np.dtype(np.float64)))


@np.errstate(over="ignore", under="ignore")
def _in_dtype(table: Tree, dtype: np.dtype) -> Tree:
    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Interval):
            return rounded(leaf, dtype)
        return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(convert, table, is_leaf=lambda leaf: isinstance(leaf, Interval))
