"""Small pieces of floating-point arithmetic that the kernels share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

# Work along an axis up to this long is written out, even at a cost of n², because XLA then
# vectorises it over the batch. Longer axes get loops, searches and reductions.
MAX_UNROLLED = 24

# Arrays along a first axis. A short stack is often a list, since joining it costs a pass.
Stack = Float[Array, "n *batch"] | Sequence[Float[Array, "*batch"]]


def epsilon(x: Array) -> float:
    """Twice the largest relative error of one operation in x's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    """The most that one operation loses to underflow. XLA flushes smaller numbers to zero."""
    return float(jnp.finfo(x.dtype).tiny)


def huge(x: Array) -> float:
    """The least that an operator's value is if it came out infinite. Some overflow early."""
    return float(jnp.finfo(x.dtype).max) / 8


def unflushed(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A box whose subnormal ends are moved outward. Only their bits tell those from zero."""

    def moved(end: Array, sign: int) -> Array:
        info = jnp.finfo(end.dtype)
        bits = jax.lax.stop_gradient(end).view(f"uint{info.bits}")
        first, count = np.array([(sign < 0) << (info.bits - 1) | 1, 2**info.nmant - 1], bits.dtype)
        return jnp.where(bits - first < count, sign * tiny(end), end)

    return moved(lower, -1), moved(upper, 1)


def times(p: Array, q: Array) -> Array:
    """A product in which zero times infinity is zero."""
    return jnp.where((p == 0) | (q == 0), 0, p * q)


def magnitude(lower: Array, upper: Array) -> Array:
    return jnp.maximum(jnp.abs(lower), jnp.abs(upper))


def or_least(x: Array) -> Array:
    """A lower bound that came out as NaN says nothing."""
    return jnp.where(x > -jnp.inf, x, -jnp.inf)


def smaller(p: Array, q: Array | float) -> Array:
    """`jnp.minimum` in one instruction and not three, for where a NaN may be lost."""
    return jnp.where(p < q, p, q)


def larger(p: Array, q: Array | float) -> Array:
    return jnp.where(p > q, p, q)


def inverse_root(x: Array) -> Array:
    """1 / √x. XLA would turn that into `rsqrt`, which in float64 takes twice as long with AVX2."""
    return 1 / smaller(jnp.sqrt(x), huge(x))


def either(is_first: Array, first: Sequence[Any], second: Sequence[Any]) -> list[Array]:
    """`jnp.where` for each pair of entries."""
    return [jnp.where(is_first, p, q) for p, q in zip(first, second, strict=True)]


def stacked(arrays: Sequence[ArrayLike], axis: int = 0) -> Array:
    """`jnp.stack` with broadcasting, as selections. Those vectorise inside a larger pass."""
    rank = max(map(np.ndim, arrays))
    index = np.arange(len(arrays)).reshape(-1, *(1,) * (rank - axis))
    result, *rest = (jnp.expand_dims(x, axis) if np.ndim(x) == rank else x for x in arrays)
    for k, x in enumerate(rest, 1):
        result = jnp.where(index == k, x, result)
    return jnp.asarray(result)


def is_short(x: Stack) -> bool:
    return len(x) <= MAX_UNROLLED


def _along_first_axis(
    pair: Callable[[Array, Array], Array], whole: Callable[..., Array]
) -> Callable[[Stack], Float[Array, "*batch"]]:
    return lambda x: functools.reduce(pair, x) if is_short(x) else whole(jnp.asarray(x), axis=0)


def _keeping_nan(reduction: Callable[..., Array]) -> Callable[..., Array]:
    """On a CPU, JAX 0.10 skips NaN in the least or greatest entry of a large array."""

    def reduced(x: Array, axis: int | tuple[int, ...]) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return reduction(x, axis)
        return jnp.where(jnp.isnan(x).any(axis), jnp.nan, reduction(x, axis))

    return reduced


# A proof takes these, and never `x.min` or `x.max`, unless x cannot be NaN.
least_along, greatest_along = _keeping_nan(jnp.min), _keeping_nan(jnp.max)
total = _along_first_axis(jnp.add, jnp.sum)
least = _along_first_axis(jnp.minimum, least_along)
greatest = _along_first_axis(jnp.maximum, greatest_along)


def dot(p: Stack, q: Stack) -> Float[Array, "*batch"]:
    if is_short(p):
        return total([p[k] * q[k] for k in range(len(p))])
    return total(jnp.asarray(p) * jnp.asarray(q))


def running_total(x: Float[Array, "n *batch"]) -> Float[Array, "n+1 *batch"]:
    """The sums of the first 0, 1, ..., n entries."""
    if not is_short(x):
        return jnp.cumulative_sum(x, axis=0, include_initial=True)
    index = jnp.arange(len(x) + 1).reshape(-1, *(1,) * (x.ndim - 1))
    return functools.reduce(jnp.add, (jnp.where(index > k, x[k], 0) for k in range(len(x))))
