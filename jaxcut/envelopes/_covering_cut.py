"""Cuts for Σ (a x y + b x + c y) >= r in a box, where some factors may be integers.

Measure each variable from its lower bound, and scale the row so that r is 1. If each block's slopes
satisfy α x + β y >= min(1, a x y + b x + c y) on its domain, then Σ (α x + β y) >= 1 holds, even
if blocks share variables. Three kinds of slopes do so:

- a tangent of the block's hyperbola (Tawarmalani, Richard and Chung, Propositions 3.5 and 3.6),
- its chord between two whole values of an integer (their Proposition 2.13), and
- McCormick's two planes (their Theorem 3.7, and Rahman and Mahajan, Theorem 5).

The least at the point is the chord or tangent that the ray through the point meets, or a plane.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend import bare_kernels
from jaxcut._backend.arithmetic import (
    either,
    epsilon,
    inverse_root,
    larger,
    smaller,
    times,
    tiny,
    total,
)
from jaxcut._backend.bare_kernels import BareCall, BareKernel, Cut, Fault
from jaxcut._backend.choice import in_dtype_of
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import together
from jaxcut._backend.types import Array, ArrayLike, Bool, Float
from jaxcut.envelopes import _covering_slopes

# A block is idle if its gauge is below this, and below this share of what it may cost.
IDLE, IDLE_SHARE = 1e-4, 1e-2
# Machine epsilons by which the slopes' formulas may err. They have no cancellation.
SLOPE_ULPS = 16

Terms = Float[Array, "n *#batch"]
Ends = Sequence[Terms]


class CoveringFactor(NamedTuple):
    """One factor of each block: its lower bound, its range, and its own slope at the corner."""

    corner: Terms
    width: Terms
    slope: Terms
    is_integer: Bool[Array, "n *#batch"]


class CoveringBlocks(NamedTuple):
    """The row, measured from the corner and over `rest`. That is NaN if the corner is feasible."""

    a: Terms
    x: CoveringFactor
    y: CoveringFactor
    rest: Float[Array, "*#batch"]


def covering_cut(
    x: ArrayLike,
    y: ArrayLike,
    r: ArrayLike,
    *,
    a: ArrayLike = 1.0,
    b: ArrayLike = 0.0,
    c: ArrayLike = 0.0,
    x_bounds: tuple[ArrayLike, ArrayLike] = (0.0, np.inf),
    y_bounds: tuple[ArrayLike, ArrayLike] = (0.0, np.inf),
    integer: ArrayLike = False,
) -> Cut:
    """The cut for `(a * x * y + b * x + c * y).sum(0) >= r` at points x, y of shape (n, *batch).

    With the bounds, these cuts give the convex hull if nothing has an upper bound and x is
    continuous, or if x is integer, b, c and the lower bounds are zero, and y has no upper bound.
    They are never weaker than McCormick's.

    >>> cut = covering_cut([5, 6], [1, 5 / 6], 20, x_bounds=(0, [5, 6]), integer=True)
    >>> print(*(f"{weight:.2f}" for weight in np.ravel(cut.coefficients)), ">=", cut.lower)
    0.00 0.00 0.25 0.30 >= 1.0

    Args:
        r: A number, or one for each point.
        a, b, c: Each is a number, one for each block, or one for each block and point. The row must
            rise in every variable from the lower corner, and a must not be negative.
        x_bounds, y_bounds: Pairs of such arrays. The lower bounds must be finite.
        integer: Whether x is an integer, in all blocks or in each.
    """

    def call() -> Cut:
        own = BareCall(("n",), x=x, y=y)
        given = {"a": a, "b": b, "c": c, "integer": integer}
        for name, ends in (("x_bounds", x_bounds), ("y_bounds", y_bounds)):
            given |= {f"{name}[{i}]": end for i, end in enumerate(bare_kernels.pair(name, ends))}
        arrays = (own.array(name, value, own.shape[0]) for name, value in given.items())
        return own.run(BareKernel(_cut, _faults), own.array("r", r), *arrays)

    return in_dtype_of(
        x, call, y, r, a, b, c, x_bounds, y_bounds, integer, pays=bare_kernels.pays(covering_cut, x)
    )


def _faults(
    x: Array, y: Array, r: Array, a: Array, b: Array, c: Array, *rest: Array
) -> Iterator[Fault]:
    _, x_lower, x_upper, y_lower, y_upper = rest
    yield from bare_kernels.not_finite(r=r, a=a, b=b, c=c)
    yield from bare_kernels.not_finite(**{"x_bounds[0]": x_lower, "y_bounds[0]": y_lower})
    yield "x_bounds[0]", ~(x_lower <= x_upper), "exceeds the upper bound"
    yield "y_bounds[0]", ~(y_lower <= y_upper), "exceeds the upper bound"
    yield "a", a < 0, "is negative"
    for name, own, other in (("b", b, y_lower), ("c", c, x_lower)):
        falls = own + a * other < -4 * epsilon(a) * xp.abs(own)
        yield name, falls, "makes the row fall from the lower corner: negate that variable"


def _cut(x: Array, y: Array, r: Array, *terms: Array) -> Cut:
    a, b, c, integer, *ends = (xp.broadcast_to(t, (len(x), *t.shape[1:])) for t in terms)
    blocks = shifted(r, a, (b, ends[:2], integer != 0), (c, ends[2:], xp.zeros_like(a, bool)))
    alpha, beta = slopes(blocks, x, y, orientations=1)
    lower = side([alpha, beta], [blocks.x.corner, blocks.y.corner], blocks.rest)
    return Cut((alpha, beta), lower, lower - total(alpha * x + beta * y))


def shifted(r: Array, a: Terms, *factors: tuple[Terms, Ends, Array]) -> CoveringBlocks:
    """The blocks, from each factor's linear weight, bounds and integrality.

    Weights round up and `rest` down, by enough to cover a rounding of the input too. A slope that
    is negative at the corner is raised to zero, which relaxes the row.
    """
    eps, weights = epsilon(a), [factor[0] for factor in factors]
    corners, widths = zip(*(_range(ends, whole) for _, ends, whole in factors), strict=True)
    terms = [a * corners[0] * corners[1], *map(xp.multiply, weights, corners)]
    size = xp.abs(r) + total(total([xp.abs(term) for term in terms]))
    rest = r - total(total(terms)) - (len(a) + 8) * eps * size - tiny(a) ** 0.5
    rest = xp.where(rest > 0, rest, xp.nan)

    def scaled(matters: Array, *parts: Array) -> Array:
        weight = total(parts) + 4 * eps * total([xp.abs(part) for part in parts])
        # The floor keeps a product of two weights from underflowing.
        return xp.where(matters & (weight > 0), larger(weight / rest, tiny(a) ** 0.4), 0)

    x, y = (
        CoveringFactor(
            corners[i], widths[i], scaled(widths[i] > 0, weights[i], a * corners[1 - i]), whole
        )
        for i, (_, _, whole) in enumerate(factors)
    )
    return CoveringBlocks(scaled((x.width > 0) & (y.width > 0), a), x, y, rest)


def _range(ends: Ends, is_integer: Array) -> tuple[Array, Array]:
    lower = xp.where(is_integer, xp.ceil(ends[0]), ends[0])
    upper = xp.where(is_integer, xp.floor(ends[1]), ends[1])
    return lower, (upper - lower) * (1 + epsilon(lower))


def slopes(blocks: CoveringBlocks, x: Terms, y: Terms, orientations: int = 2) -> list[Terms]:
    """α and β at a point. With one orientation, the integrality of y is not used."""
    a, p, q, rest = blocks
    point = [larger(x - p.corner, 0), larger(y - q.corner, 0)]

    def tangents(allowance: Array) -> tuple[list[Array], _covering_slopes.Totals]:
        linear = p.slope * point[0] + q.slope * point[1]
        gauge = (linear + xp.sqrt(linear**2 + 4 * a * point[0] * point[1])) / 2
        spare = xp.where(gauge < smaller(IDLE_SHARE * allowance, IDLE), allowance, 0)
        options = [_chord(a, p, q, point[0], point[1], gauge, spare)]
        if orientations == 2:
            options.append(_chord(a, q, p, point[1], point[0], gauge, spare)[::-1])
        options += [(p.slope, times(a, p.width) + q.slope), (times(a, q.width) + p.slope, q.slope)]
        best: Any = xp.inf, xp.inf, xp.inf, False
        for k, (alpha, beta) in enumerate(options):
            option = alpha * point[0] + beta * point[1], alpha, beta, k < orientations
            best = either(option[0] < best[0], option, best)
        margin = 1 + SLOPE_ULPS * epsilon(a)
        is_idle = (best[3] & (gauge < IDLE)).astype(a.dtype)
        alpha, beta, is_idle = together([best[1] * margin, best[2] * margin, is_idle])
        totals = _covering_slopes.Totals(total(alpha * point[0] + beta * point[1]), total(is_idle))
        return [alpha, beta], totals

    return _covering_slopes.tamed(tangents, point[0][0] + rest)


def _chord(
    a: Array,
    own: CoveringFactor,
    other: CoveringFactor,
    x: Array,
    y: Array,
    gauge: Array,
    allowance: Array,
) -> tuple[Array, Array]:
    """The slopes of the line through the hyperbola's points at two values of x, which may be one.

    For an integer, the values k - 1 and k are those of Rahman and Mahajan's equation (8).
    """
    b, c, least = own.slope, other.slope, tiny(a) ** 0.25
    balanced = smaller(larger(inverse_root(a), 1 / (a * other.width)), own.width)
    tame = larger(x / (2 * allowance) + xp.where(own.is_integer, x.dtype.type(0.5), 0), balanced)
    meets = xp.where(gauge > 0, x / gauge, xp.where(x > 0, xp.inf, xp.where(y > 0, 0, balanced)))
    meets = xp.where(allowance > 0, smaller(allowance / (a * y), tame), meets)
    meets = smaller(larger(meets, least), 1 / least)
    # Beyond 1 / b the hyperbola leaves the orthant.
    low = smaller(xp.where(own.is_integer, xp.floor(meets), meets), 1 / b)
    high = smaller(xp.where(own.is_integer, xp.floor(meets) + 1, meets), 1 / b)
    inverse = 1 / (a * low * larger(1 - b * high, 0) + (a * high + c))
    return (a + b * c) * inverse, (a * low + c) * ((a * high + c) * inverse)


def side(slopes: Sequence[Array], corners: Sequence[Array], rest: Array) -> Float[Array, "*batch"]:
    """The right side of a cut in the variables as given, rounded down. It is NaN if `rest` is."""
    terms = functools.reduce(xp.add, map(xp.multiply, slopes, corners))
    size = functools.reduce(xp.add, (p * xp.abs(q) for p, q in zip(slopes, corners, strict=True)))
    return 1 + 0 * rest + total(terms - (len(terms) + 4) * len(slopes) * epsilon(rest) * size)
