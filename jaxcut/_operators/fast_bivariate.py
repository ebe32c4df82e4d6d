"""The intervals and envelopes of a sum, a product and a maximum, in few flops.

All is stated for a value times a sign, from below. So pairs hold what concerns the value and then
what concerns its negative: `floors` is (lower, -upper) and `sides` is (under, -over).

Its twins are `intervals.py` and `bivariate.py`, which take several times the flops to keep exact
results exact, and have no finite derivatives at infinite ends.

A plane holds in exact arithmetic wherever the operands are in their intervals, and its value is
rounded down. Each choice is between finished planes, so that a derivative cannot mix two.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, huge, larger, or_least, smaller, tiny, total
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import chosen
from jaxcut._backend.types import Array

SIGNS = (1, -1)
# Machine epsilons, of the sum of its terms' magnitudes, that a short formula is rounded down by.
ULPS = 3
# How often it may underflow. That is little, but a later product may multiply it by much.
FLUSHES = 10
# A plane that is this many machine epsilons under a floor ties with it.
TIE_ULPS = 32
Pair = Sequence[Array]


class Known(NamedTuple):
    """What is known of a subexpression: its floors in the box, and its sides at the point."""

    floors: Pair
    sides: Pair


class FastPlane(NamedTuple):
    """Its slopes in the two operands, and its least value between their sides."""

    on_p: Array
    on_q: Array
    value: Array


Result = tuple[Pair, Sequence[FastPlane]]


def sum_planes(weights: Pair, p: Known, q: Known) -> list[list[FastPlane]]:
    """On each side, the planes that make the envelope. So do the next two."""
    signed = ((sign * weights[0], sign * weights[1]) for sign in SIGNS)
    return [[FastPlane(v, w, _weighted(v, p.sides, w, q.sides))] for v, w in signed]


def product_planes(p: Known, q: Known) -> list[list[FastPlane]]:
    a, b = ((x.floors[0], -x.floors[1]) for x in (p, q))

    def through(x: Array, y: Array, sign: int) -> FastPlane:
        v, w = sign * y, sign * x
        return FastPlane(v, w, below(least(v, p.sides), least(w, q.sides), -nan_safe.product(x, v)))

    return [[through(a[i], b[i ^ (sign < 0)], sign) for i in (0, 1)] for sign in SIGNS]


def maximum_planes(p: Known, q: Known) -> list[list[FastPlane]]:
    a, b = ((x.floors[0], -x.floors[1]) for x in (p, q))
    one, zero = (np.array(x, a[0].dtype) for x in (1, 0))
    under: list[Any] = [(one, zero, p.sides[0]), (zero, one, q.sides[0])]
    return [list(map(FastPlane._make, under)), [_over_maximum(a, b, p, q, i) for i in (0, 1)]]


def is_constant(weight: Array) -> bool:
    """Whether it is one number that is known while tracing."""
    return isinstance(weight, np.ndarray | np.generic) and not weight.ndim


def least(weight: Array, pair: Pair) -> Array:
    """The least of `weight` times a subexpression, from its floors or from its sides."""
    if is_constant(weight):
        return abs(weight) * pair[int(weight < 0)]
    return nan_safe.product(weight, xp.where(weight >= 0, pair[0], -pair[1]))


def below(*terms: Array) -> Array:
    """The sum of terms that were each rounded once or twice, rounded down."""
    return total(terms) - _rounding(*terms)


def _weighted(v: Array, p: Pair, w: Array, q: Pair) -> Array:
    """The least of a weighted sum. With weights known to be ±1, only the result is rounded."""
    terms = least(v, p), least(w, q)
    return below(terms[0] + terms[1]) if _are_units(v, w) else below(*terms)


def _are_units(*weights: Array) -> bool:
    return all(is_constant(x) and abs(x) == 1 for x in weights)


def _rounding(*terms: Array) -> Array:
    size = total(list(map(abs, terms)))
    return xp.stop_gradient(ULPS * epsilon(size) * size + FLUSHES * tiny(size))


def _signed(floor: Array, is_nonnegative: Array) -> Array:
    """A floor without the part of its margin that would take it over a pole at zero."""
    return floor - xp.stop_gradient(xp.where(is_nonnegative, smaller(floor, 0), 0))


def sum_floor(v: Array, p: Pair, w: Array, q: Pair) -> Array:
    if _are_units(v, w):
        is_nonnegative = least(v, p) >= -least(w, q)
    else:
        first, second = (xp.where(s >= 0, x[0], x[1]) >= 0 for s, x in ((v, p), (w, q)))
        is_nonnegative = (first | (v == 0)) & (second | (w == 0))
    return or_least(_signed(_weighted(v, p, w, q), is_nonnegative))


def better(first: FastPlane, second: FastPlane) -> FastPlane:
    """The higher one, and the first at a tie."""
    return chosen(first.value >= or_least(second.value), first, second)


def floored(plane: FastPlane, floor: Array) -> FastPlane:
    """The plane, or else the flat one. Where they tie, at a corner, the plane says more."""
    is_kept = plane.value > floor - TIE_ULPS * epsilon(floor) * xp.abs(floor)
    zero: Any = np.zeros((), floor.dtype)
    return chosen(is_kept, plane, FastPlane(zero, zero, floor))


def product_floors(p: Known, q: Known) -> Pair:
    corners = [nan_safe.product(x, y) for y in q.floors for x in p.floors]
    # Zero times infinity is zero here.
    low, one, other, high = (xp.where(xp.isnan(x), 0, x) for x in corners)
    extremes = smaller(low, high), larger(low, high), smaller(one, other), larger(one, other)
    both = smaller(extremes[0], -extremes[3]), smaller(extremes[2], -extremes[1])
    # The product reaches a sign only where its factors reach the signs that make it.
    (p_down, p_up), (q_down, q_up) = ([x < 0 for x in each.floors] for each in (p, q))
    reaches = (p_down & q_up) | (p_up & q_down), (p_down & q_down) | (p_up & q_up)
    return [_signed(below(smaller(x, huge(x))), ~y) for x, y in zip(both, reaches, strict=True)]


def maximum_floors(p: Known, q: Known) -> Pair:
    return larger(p.floors[0], q.floors[0]), smaller(p.floors[1], q.floors[1])


def _over_maximum(a: Pair, b: Pair, p: Known, q: Known, end: int) -> FastPlane:
    """The plane through the corner where both operands are at this end, and its neighbours."""
    (v, v_error), (w, w_error) = (_slope(x[1] - y[end], x[1] - x[0]) for x, y in ((a, b), (b, a)))
    steps = nan_safe.product(v, p.sides[1] + a[end]), nan_safe.product(w, q.sides[1] + b[end])
    return FastPlane(-v, -w, below(*steps, -larger(a[end], b[end]), -v_error - w_error))


def _slope(rise: Array, width: Array) -> tuple[Array, Array]:
    """A slope from 0 to 1, and what its rounding or underflow comes to across the whole width."""
    slope = nan_safe.share(rise, width)
    lost = xp.where(slope >= tiny(slope), 0, xp.stop_gradient(larger(rise, 0)))
    return slope, 2 * _rounding(slope * width) + lost
