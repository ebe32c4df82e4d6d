"""The best of all staircases through a grid, by dynamic programming."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcut.envelopes.arithmetic import greatest


def best_descent(scores: Float[Array, "n m *batch"]) -> Int[Array, "n *batch"]:
    """The places k, never rising, that maximise the sum of `scores[j, k[j]]` over j."""
    count = scores.shape[1]
    place = jnp.arange(count, dtype=jnp.int32).reshape(-1, *(1,) * (scores.ndim - 2))

    def extend(later: Array, own: Array) -> tuple[Array, Array]:
        """The best sum from this step on, for each place that it may take."""
        best = own + greatest([jnp.where(place >= k, later[k], -jnp.inf) for k in range(count)])
        return best, best

    def choose(limit: Array, sums: Array) -> tuple[Array, Array]:
        best, chosen = sums[0], jnp.zeros_like(limit)
        for k in range(1, count):
            is_higher = (sums[k] > best) & (k <= limit)
            best, chosen = jnp.where(is_higher, sums[k], best), jnp.where(is_higher, k, chosen)
        return chosen, chosen

    _, sums = jax.lax.scan(extend, jnp.zeros_like(scores[0]), scores, reverse=True)
    return jax.lax.scan(choose, jnp.full(scores.shape[2:], count, jnp.int32), sums)[1]
