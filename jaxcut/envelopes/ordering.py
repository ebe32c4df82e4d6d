"""Sorting along the first axis. On a short one, comparisons are many times faster than a sort."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcut.envelopes.arithmetic import is_short, total
from jaxcut.envelopes.stages import barrier

Places = Int[Array, "n *#batch"]


def ascending(x: Float[Array, "n *batch"]) -> tuple[Places, Places]:
    """The order that sorts x, and each entry's rank in it. The sort is stable, with NaN last."""
    x = barrier(jnp.where(jnp.isnan(x), jnp.inf, x))
    if not is_short(x):
        order = jnp.argsort(x, axis=0)
        return order, jnp.argsort(order, axis=0)
    index = jnp.arange(len(x), dtype=jnp.int32).reshape(-1, *(1,) * (x.ndim - 1))
    before = [jnp.where(index > k, x[k] <= x, x[k] < x) for k in range(len(x))]
    rank = barrier(total([flags.astype(jnp.int32) for flags in before]))
    return barrier(total([index[k] * (rank[k] == index) for k in range(len(x))])), rank


def permuted(x: Float[Array, "n *batch"], places: Int[Array, "m *#batch"]) -> Array:
    """`x[places]`, for each place in the batch."""
    x = barrier(x)
    if not is_short(x):
        return jnp.take_along_axis(x, places, 0)
    return barrier(
        functools.reduce(lambda y, k: jnp.where(places == k, x[k], y), range(1, len(x)), x[0])
    )
