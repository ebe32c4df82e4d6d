"""The twins on NumPy of `jax_ops.py`, which says what each does, and quicker forms of NumPy's own.

Kernels here work on small arrays, where a call's checks cost more than its arithmetic.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcut._backend.pytrees import leaves, tree_map

# fmt: off
__all__ = [
    "add_at", "barrier", "bitcast", "broadcast_arrays", "clip", "cond", "copy", "cummax", "cummin",
    "cumulative_sum", "diff", "digamma", "erf", "erfc", "expand_dims", "extended", "fori_loop",
    "gammaln", "inverses", "map", "max_at", "min_at", "moveaxis", "on_cpu", "pad", "placeholder",
    "recomputed", "rows", "rsqrt", "scan", "set_at", "set_rows", "set_window", "settings",
    "sigmoid", "softmax", "softplus", "stack", "stop_gradient", "switch", "take_along_axis",
    "to_device", "together", "top_k", "tree_map", "unstack", "vmap", "while_loop", "window",
    "with_slope", "zeros_like",
]
# fmt: on

Array = Any


def _same(x: Any) -> Any:
    return x


barrier = together = recomputed = stop_gradient = to_device = _same


def on_cpu() -> bool:
    return True


def settings() -> contextlib.AbstractContextManager:
    return contextlib.nullcontext()


def copy(tree: Any) -> Any:
    return tree_map(functools.partial(np.array, order="C"), tree)


def placeholder(function: Callable, *arguments: Any) -> None:
    return None


def cond(is_first: Array, first: Callable, second: Callable) -> Any:
    return first() if is_first else second()


def switch(index: Array, branches: Sequence[Callable], *operands: Any) -> Any:
    return branches[index](*operands)


def fori_loop(start: int, stop: Array, step: Callable, state: Any) -> Any:
    for index in range(start, stop):
        state = step(index, state)
    return state


def while_loop(goes_on: Callable, step: Callable, state: Any) -> Any:
    while goes_on(state):
        state = step(state)
    return state


def scan(step: Callable, state: Any, entries: Any, reverse: bool = False) -> tuple[Any, Any]:
    results, way = [], -1 if reverse else 1
    for index in range(len(leaves(entries)[0]))[::way]:
        state, result = step(state, tree_map(lambda x, k=index: x[k], entries))
        results.append(result)
    return state, tree_map(lambda *x: np.array(x), *results[::way])


def map(function: Callable, entries: Any) -> Any:
    return scan(lambda _, entry: (None, function(entry)), None, entries)[1]


def vmap(function: Callable, in_axes: int = 0, out_axes: int = 0) -> Callable:
    def mapped(*arrays: Array) -> Any:
        results = map(lambda own: function(*own), [moveaxis(x, in_axes, 0) for x in arrays])
        return tree_map(lambda x: moveaxis(x, 0, out_axes), results)

    return mapped


def window(x: Array, start: int, size: int, axis: int = 0) -> Array:
    return x[(slice(None),) * (axis % x.ndim) + (slice(start, start + size),)]


def set_window(x: Array, part: Array, start: int, axis: int) -> Array:
    window(x, start, part.shape[axis], axis)[...] = part
    return x


def rows(x: Array, places: Array) -> Array:
    return x.take(places, 0)


def set_at(x: Array, places: Any, values: Any) -> Array:
    x[places] = values
    return x


def set_rows(x: Array, rows: Array, values: Array) -> Array:
    is_kept = rows < len(x)
    return set_at(x, rows[is_kept], values[is_kept])


def _combined_at(combine: np.ufunc, x: Array, places: Any, values: Any) -> Array:
    if isinstance(places, tuple):
        combine.at(x, places, values)
        return x
    # `ufunc.at` is ten times as fast on one axis.
    x, size = np.ascontiguousarray(x), math.prod(x.shape[1:])
    flat = places[..., None] * np.intp(size) + np.arange(size)
    whole = np.empty(places.shape + x.shape[1:], x.dtype)
    whole[...] = values
    combine.at(x.reshape(-1), flat.reshape(-1), whole.reshape(-1))
    return x


add_at, max_at, min_at = (
    functools.partial(_combined_at, each) for each in (np.add, np.maximum, np.minimum)
)


def extended(x: Array, filler: float, axis: int, before: int, after: int) -> Array:
    x = window(x, max(-before, 0), x.shape[axis] + min(before, 0) + min(after, 0), axis)
    edges = [(max(before, 0), max(after, 0)) if i == axis else (0, 0) for i in range(x.ndim)]
    return pad(x, edges, filler)


def pad(x: Array, edges: Sequence[tuple[int, int]], constant_values: float = 0) -> Array:
    shape = [n + before + after for n, (before, after) in zip(x.shape, edges, strict=True)]
    place = [slice(before, before + n) for n, (before, _) in zip(x.shape, edges, strict=True)]
    return set_at(np.full(shape, constant_values, x.dtype), tuple(place), x)


def diff(x: Array, axis: int = -1, append: float | None = None) -> Array:
    x = x if append is None else extended(x, append, axis % x.ndim, 0, 1)
    return window(x, 1, x.shape[axis] - 1, axis) - window(x, 0, x.shape[axis] - 1, axis)


def take_along_axis(x: Array, places: Array, axis: int, mode: str | None = None) -> Array:
    return np.take_along_axis(x, clip(places, 0, x.shape[axis] - 1) if mode else places, axis)


def moveaxis(x: Array, source: int, target: int) -> Array:
    return x.transpose(_moved(x.ndim, source, target))


@functools.cache
def _moved(rank: int, source: int, target: int) -> list[int]:
    order = list(range(rank))
    order.insert(target % rank, order.pop(source))
    return order


def expand_dims(x: Array, axis: int) -> Array:
    return np.asarray(x)[(slice(None),) * axis + (None,)]


def top_k(scores: Array, count: int) -> Array:
    return np.argsort(-scores, kind="stable")[..., :count].astype(np.int32)


def cummax(x: Array, axis: int = 0, reverse: bool = False) -> Array:
    if reverse:
        return np.flip(cummax(np.flip(x, axis), axis), axis)
    return np.maximum.accumulate(x, axis)


def cummin(x: Array, axis: int = 0, reverse: bool = False) -> Array:
    return -cummax(-x, axis, reverse)


def cumulative_sum(x: Array, axis: int = 0, include_initial: bool = False) -> Array:
    sums = x.cumsum(axis, x.dtype)
    return np.concatenate([zeros_like(window(x, 0, int(include_initial), axis)), sums], axis)


def bitcast(x: Array, dtype: Any) -> Array:
    is_narrower = np.dtype(dtype).itemsize < x.dtype.itemsize
    return (x[..., None] if is_narrower else x).view(dtype)


def with_slope(function: Callable, x: Array) -> tuple[Any, Any]:
    """By central differences."""
    step = float(np.finfo(x.dtype).eps) ** (1 / 3) * np.maximum(np.abs(x), 0.01)
    ahead, behind = function(x + step), function(x - step)
    return function(x), tree_map(lambda p, q: (p - q) / (2 * step), ahead, behind)


def inverses(x: Array) -> Array:
    is_regular = np.isfinite(np.linalg.slogdet(x)[1])[..., None, None]
    regular = np.where(is_regular, x, np.eye(x.shape[-1], dtype=x.dtype))
    return np.where(is_regular, np.linalg.inv(regular), np.nan)


def rsqrt(x: Array) -> Array:
    return 1 / np.sqrt(x)


def _special(name: str, x: Array) -> Array:
    import scipy.special  # It is slow to import, and few models need it.

    return getattr(scipy.special, name)(x.astype(float)).astype(x.dtype)


erf, erfc, gammaln, digamma = (
    functools.partial(_special, name) for name in ("erf", "erfc", "gammaln", "digamma")
)


def softplus(x: Array) -> Array:
    return np.logaddexp(x, 0)


def sigmoid(x: Array) -> Array:
    return 1 / (1 + np.exp(-x))


def softmax(x: Array, axis: int) -> Array:
    weights = np.exp(x - x.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def clip(x: Array, lower: Array, upper: Array) -> Array:
    return np.minimum(np.maximum(x, lower), upper)


def stack(arrays: Sequence[Array], axis: int = 0) -> Array:
    return np.array(arrays) if axis == 0 else np.stack(arrays, axis)


def unstack(x: Array, axis: int = 0) -> list[Array]:
    return list(moveaxis(x, axis, 0))


def zeros_like(x: Array, dtype: Any = None) -> Array:
    return np.zeros(x.shape, dtype or x.dtype)


def broadcast_arrays(*arrays: Array) -> Sequence[Array]:
    shapes = {getattr(x, "shape", None) for x in arrays}
    return list(arrays if len(shapes) == 1 and None not in shapes else np.broadcast_arrays(*arrays))
