"""He's vertex LP (2.16) for one point, by the simplex method.

Its dual is a transport problem. Weights π on the grid of vertices have given marginals, and make
several outer functions as high as they can be together:

    max t   subject to   Σ π = 1,   Σ {π[v] : v[i] > j} = z[i, j],   Σ π[v] values[k, v] >= t.

A staircase is a basis of it, and is optimal if the functions are supermodular. Nothing rests on the
answer being exact, since whoever uses it proves the cut's constant afresh.
"""

from typing import Any

import numpy as np

from jaxcut._backend.arithmetic import epsilon
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Float, Int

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
    spread = xp.where(spread > 0, spread, 1)
    scaled = (values - low) / spread

    passed = (grid(d, n)[:, None] > np.arange(n)[:, None]).reshape(d * n, vertices)
    marginals = np.pad(np.vstack([np.ones(vertices), passed]), [(0, 0), (0, 1 + count)])
    extra = np.c_[np.ones(count), np.eye(count)].astype(z.dtype)
    matrix = xp.vstack([marginals.astype(z.dtype), xp.hstack([-scaled, extra])])

    # A little weight on every level, in unequal shares, keeps the pivots from stalling.
    generic = np.sort(np.random.default_rng(0).random((d, n)))[:, ::-1].astype(z.dtype)
    z = xp.clip(z, 0, 1).ravel()
    z = z + eps**0.6 * (generic.ravel() - z)
    order = xp.argsort(-z, stable=True)
    strides = (n + 1) ** np.arange(d - 1, -1, -1, dtype=np.int32)
    stairs = xp.cumulative_sum(xp.asarray(strides)[order // n], include_initial=True)
    taken = xp.eye(size + count, dtype=z.dtype)[xp.append(0, 1 + order)]
    masses = -xp.diff(taken, axis=0, append=0)
    slacks = _matmul(scaled[:, stairs], masses) + np.eye(size + count, dtype=z.dtype)[size:]
    inverse = xp.vstack([masses, slacks])
    sides = xp.concatenate([xp.ones(1, z.dtype), z, xp.ones(count, z.dtype)])

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, _, inverse, basic, duals = state
        gains = (np.arange(matrix.shape[1]) == vertices) - _matmul(duals, matrix)
        entering = xp.argmax(gains)
        column = _matmul(inverse, matrix[:, entering])
        ratios = xp.where(column > tolerance, xp.maximum(basic, 0) / column, xp.inf)
        row = xp.argmin(ratios)
        improves = (gains[entering] > tolerance) & (ratios[row] < xp.inf)
        is_leaving = np.arange(len(basic)) == row
        change = (column - is_leaving) / column[row]
        new = (
            inverse - change[:, None] * inverse[row],
            basic - change * basic[row],
            duals + gains[entering] / column[row] * inverse[row],
        )
        kept = (xp.where(improves, *both) for both in zip(new, state[2:], strict=True))
        return turn + 1, improves, *kept

    def goes_on(state: tuple[Array, ...]) -> Array:
        return state[1] & (state[0] < PIVOTS_PER_ROW * len(sides))

    start: Any = xp.int32(0), xp.bool_(True), inverse, _matmul(inverse, sides), 0 * sides
    duals = xp.while_loop(goes_on, pivot, start)[-1]
    return xp.maximum(duals[size:], 0), spread * duals[1:size].reshape(d, n)


def _matmul(p: Array, q: Array) -> Array:
    return xp.matmul(p, q)
