"""The lift from the polytope P to the simplex Q (He, Algorithm 1).

An inner function has bounds `a[0] <= ... <= a[n]` and estimators `u[j] <= min(u[n], a[j])`, with
`u[0] = a[0]`. The lift replaces u by the upper concave hull of the points (a[j], u[j]). The hull's
slopes z are the simplex's own coordinates (He, equation (2.11)).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcut.envelopes.arithmetic import MAX_UNROLLED


def slopes(
    u: Float[Array, "d n+1 *batch"], a: Float[Array, "d n+1 *#batch"]
) -> Float[Array, "d n *batch"]:
    """The slope of the hull on each step. Slopes never rise, and are equal along a segment.

    A step between tied bounds takes the slope on its left if it leads to the larger estimator, and
    else the one on its right, so that the larger estimator is the vertex.
    """
    if u.shape[1] - 1 <= MAX_UNROLLED:
        return _by_chords(u, a)
    scan = jnp.vectorize(_by_graham_scan, signature="(m),(m)->(n)")
    return jnp.moveaxis(scan(jnp.moveaxis(u, 1, -1), jnp.moveaxis(a, 1, -1)), -1, 1)


def lifted(
    u: Float[Array, "d n+1 *batch"], a: Float[Array, "d n+1 *#batch"]
) -> Float[Array, "d n+1 *batch"]:
    """The hull's height at each bound (He, equation (2.12))."""
    rises = jnp.diff(a, axis=1) * slopes(u, a)
    return u[:, :1] + jnp.cumulative_sum(rises, axis=1, include_initial=True)


def _reciprocal(run: Array) -> Array:
    """One over a run, where a tie counts as a vanishingly short one."""
    return 1 / jnp.where(run > 0, run, jnp.finfo(run.dtype).tiny ** 0.5)


def _by_chords(u: Array, a: Array) -> Array:
    """z[j] is the least over k < j of the greatest over l >= j of the chord's slope from k to l.

    `where` is used because `maximum` and `minimum` pay for their handling of NaN. The barriers
    keep XLA from computing a stage again in each of its consumers.
    """
    n = u.shape[1] - 1
    reciprocal = jax.lax.optimization_barrier(_reciprocal(a[:, None] - a[:, :, None]))
    z: dict[int, Array] = {}
    for k in range(n):
        for j in range(n, k, -1):
            chord = (u[:, j] - u[:, k]) * reciprocal[:, k, j]
            steepest: Array = chord if j == n else jnp.where(steepest > chord, steepest, chord)
            z[j] = steepest if k == 0 else jnp.where(z[j] < steepest, z[j], steepest)
    return jax.lax.optimization_barrier(jnp.stack([z[j + 1] for j in range(n)], axis=1))


def _by_graham_scan(u: Float[Array, " n+1"], a: Float[Array, " n+1"]) -> Float[Array, " n"]:
    """Each of 2n turns pushes or pops one vertex, so that all points of a batch keep in step."""
    n = len(u) - 1

    def turn(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        top, j, below, slope = state
        chord = (u[j] - u[top]) * _reciprocal(a[j] - a[top])
        pop = (j <= n) & (top > 0) & (chord >= slope[top])
        changed = jnp.where(pop, top, j)
        slope = slope.at[changed].set(jnp.where(pop, -jnp.inf, chord), mode="drop")
        below = below.at[j].set(top, mode="drop")
        return jnp.where(pop, below[top], j), jnp.where(pop, j, j + 1), below, slope

    start = jnp.int32(0), jnp.int32(1), jnp.zeros(n + 1, jnp.int32), jnp.zeros_like(u)
    into_vertex = jax.lax.fori_loop(0, 2 * n, turn, start)[-1]
    return jax.lax.cummax(into_vertex[1:], reverse=True)
