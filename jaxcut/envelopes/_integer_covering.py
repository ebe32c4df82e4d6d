"""The hull of Σ x y >= r over the nonnegative integers.

Each block takes any facet of the hull of one block alone (Tawarmalani, Richard and Chung,
Proposition 2.11, with an index of its own for each block). These facets do not combine with those
of `_covering_cut.py`: at r = 10, (x + y) / 7 gives the point (3, 3) less than its share of 9 / 10.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from jaxcut._backend import bare_kernels
from jaxcut._backend.arithmetic import either, epsilon, is_short, total
from jaxcut._backend.bare_kernels import BareCall, BareKernel, Cut
from jaxcut._backend.choice import in_dtype_of
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import together
from jaxcut._backend.types import Array, ArrayLike, Float

# Listing the facets takes √r steps, and there are about r^(1/3) log r of them.
MAX_SIDE = 10**10


def integer_covering_cut(x: ArrayLike, y: ArrayLike, r: float) -> Cut:
    """The most violated facet of `(x * y).sum(0) >= r` over nonnegative integers.

    x and y have the shape (n, *batch). r is one positive number, and must not be traced.

    >>> print(f"{integer_covering_cut([3, 0], [3, 0], 10).violation:.4f}")
    0.1429
    """
    try:
        side = math.ceil(float(r))
    except (TypeError, ValueError, OverflowError):
        side = 0
    if not 0 < side <= MAX_SIDE:
        raise ValueError(f"r must be one number above 0 and at most {MAX_SIDE:.0e}, not {r!r}")

    def call() -> Cut:
        own, table = BareCall(("n",), x=x, y=y), facets(side)
        return own.run(BareKernel(_cut, _no_faults), own.array("r", table, *table.shape, 1))

    return in_dtype_of(x, call, y, pays=bare_kernels.pays(integer_covering_cut, x))


def _no_faults(*arrays: Array) -> tuple:
    return ()


def _cut(x: Array, y: Array, table: Array) -> Cut:
    alpha, beta = lowest(table, x, y)
    value = total(alpha * x + beta * y)
    return Cut((alpha, beta), xp.ones_like(value), 1 - value)


@functools.lru_cache(maxsize=1024)
def facets(r: int) -> Float[np.ndarray, "facets 2"]:
    """The slopes of the facets α x + β y >= 1 of one block, from x >= 1 to y >= 1."""
    half = [(k, -(-r // k)) for k in range(1, math.isqrt(r) + 2)]
    hull: list[tuple[int, int]] = []
    for point in sorted({(x, y) for pair in half for x, y in (pair, pair[::-1]) if max(pair) <= r}):
        if hull and point[1] >= hull[-1][1]:
            continue
        while len(hull) > 1 and _turn(hull[-2], hull[-1], point) <= 0:
            hull.pop()
        hull.append(point)
    lines = [(y - v, u - x, u * y - x * v) for (x, y), (u, v) in itertools.pairwise(hull)]
    return np.array([(1, 0), *((p / side, q / side) for p, q, side in lines), (0, 1)], float)


def _turn(p: tuple[int, int], q: tuple[int, int], r: tuple[int, int]) -> int:
    return (q[0] - p[0]) * (r[1] - p[1]) - (q[1] - p[1]) * (r[0] - p[0])


def lowest(table: Float[Array, "facets 2 *#shape"], x: Array, y: Array) -> list[Array]:
    """The slopes of the facet that is lowest at each block's point, rounded up."""

    def step(best: Any, facet: Array) -> tuple[Any, None]:
        option = facet[0] * x + facet[1] * y, *facet
        both = either(option[0] < best[0], option, best)
        return both if is_short(table) else together(both), None

    # Where all tie, at the origin, the middle one is the deepest.
    middle = table[len(table) // 2]
    best = xp.broadcast_arrays(middle[0] * x + middle[1] * y, *middle)
    if is_short(table):
        best = functools.reduce(lambda best, facet: step(best, facet)[0], table, best)
    else:
        best = xp.scan(step, list(best), table)[0]
    return together(slope * (1 + 2 * epsilon(x)) for slope in best[1:])
