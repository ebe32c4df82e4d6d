"""He's vertex LP (2.16) for one point, by the simplex method in JAX.

Its dual is a transport problem. Weights π on the grid of vertices have given marginals, and make
several outer functions as high as they can be together:

    max t   subject to   Σ π = 1,   Σ {π[v] : v[i] > j} = z[i, j],   Σ π[v] values[k, v] >= t.

A staircase is a basis of it, and is optimal if the functions are supermodular. Nothing rests on the
answer being exact, since whoever uses it proves the cut's constant afresh.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcut.envelopes.arithmetic import epsilon

# Pivots allowed for each row. Products of three factors need fewer than two.
PIVOTS_PER_ROW = 8


def grid(d: int, n: int) -> Int[np.ndarray, "d vertices"]:
    """Each vertex's level in each of d functions."""
    return np.indices((n + 1,) * d).reshape(d, -1)


def potentials(
    values: Float[Array, "k vertices"], z: Float[Array, "d n"]
) -> tuple[Float[Array, " k"], Float[Array, "d n"]]:
    """The best weights of the functions, which add up to one, and the plane's rise on each step."""
    (count, vertices), (d, n), eps = values.shape, z.shape, epsilon(z)
    size, tolerance = 1 + d * n, eps**0.75
    low, spread = values.min(), values.max() - values.min()
    spread = jnp.where(spread > 0, spread, 1)
    scaled = (values - low) / spread

    passed = (grid(d, n)[:, None] > np.arange(n)[:, None]).reshape(d * n, vertices)
    marginals = np.pad(np.vstack([np.ones(vertices), passed]), [(0, 0), (0, 1 + count)])
    extra = np.c_[np.ones(count), np.eye(count)].astype(z.dtype)
    matrix = jnp.vstack([marginals.astype(z.dtype), jnp.hstack([-scaled, extra])])

    # A little weight on every level, in unequal shares, keeps the pivots from stalling.
    generic = np.sort(np.random.default_rng(0).random((d, n)))[:, ::-1].astype(z.dtype)
    z = jnp.clip(z, 0, 1).ravel()
    z += eps**0.6 * (generic.ravel() - z)
    order = jnp.argsort(-z, stable=True)
    strides = (n + 1) ** np.arange(d - 1, -1, -1, dtype=np.int32)
    stairs = jnp.cumulative_sum(jnp.asarray(strides)[order // n], include_initial=True)
    taken = jnp.eye(size + count, dtype=z.dtype)[jnp.append(0, 1 + order)]
    masses = -jnp.diff(taken, axis=0, append=0)
    slacks = _matmul(scaled[:, stairs], masses) + np.eye(size + count, dtype=z.dtype)[size:]
    inverse = jnp.vstack([masses, slacks])
    sides = jnp.concatenate([jnp.ones(1, z.dtype), z, jnp.ones(count, z.dtype)])

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, _, inverse, basic, duals = state
        gains = (np.arange(matrix.shape[1]) == vertices) - _matmul(duals, matrix)
        entering = jnp.argmax(gains)
        column = _matmul(inverse, matrix[:, entering])
        ratios = jnp.where(column > tolerance, jnp.maximum(basic, 0) / column, jnp.inf)
        row = jnp.argmin(ratios)
        improves = (gains[entering] > tolerance) & (ratios[row] < jnp.inf)
        is_leaving = np.arange(len(basic)) == row
        change = (column - is_leaving) / column[row]
        new = (
            inverse - change[:, None] * inverse[row],
            basic - change * basic[row],
            duals + gains[entering] / column[row] * inverse[row],
        )
        kept = (jnp.where(improves, *both) for both in zip(new, state[2:], strict=True))
        return turn + 1, improves, *kept

    def goes_on(state: tuple[Array, ...]) -> Array:
        return state[1] & (state[0] < PIVOTS_PER_ROW * len(sides))

    start: Any = jnp.int32(0), jnp.bool_(True), inverse, _matmul(inverse, sides), 0 * sides
    duals = jax.lax.while_loop(goes_on, pivot, start)[-1]
    return jnp.maximum(duals[size:], 0), spread * duals[1:size].reshape(d, n)


def _matmul(p: Array, q: Array) -> Array:
    return jnp.matmul(p, q, precision=jax.lax.Precision.HIGHEST)
