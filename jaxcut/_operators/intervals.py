"""Interval arithmetic with outward rounding.

An interval holds real numbers, so zero times an infinite end is zero. Results that are exactly
zero stay so, because a bound of -1e-308 in place of 0 would put a pole inside a box.
"""

from jaxcut._backend.arithmetic import DIVISION_ULPS, epsilon, huge, or_least, times, tiny
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.types import Array, Bool, Float
from jaxcut._operators import univariate
from jaxcut._operators.curves import Curves


def where(condition: Bool[Array, "*shape"], p: Interval, q: Interval) -> Interval:
    return Interval(xp.where(condition, p.lower, q.lower), xp.where(condition, p.upper, q.upper))


def intersect(p: Interval, q: Interval) -> Interval:
    return Interval(xp.maximum(p.lower, q.lower), xp.minimum(p.upper, q.upper))


def negate(p: Interval) -> Interval:
    return Interval(-p.upper, -p.lower)


def add(p: Interval, q: Interval) -> Interval:
    return Interval(_sum_down(p.lower, q.lower), -_sum_down(-p.upper, -q.upper))


def subtract(p: Interval, q: Interval) -> Interval:
    return add(p, negate(q))


def multiply(p: Interval, q: Interval) -> Interval:
    if xp.is_numpy and (ends := _extreme_pairs(p, q)) is not None:
        lower, upper = _product_down(*ends)
        return Interval(lower, -upper)
    if xp.is_numpy:  # All corners at once, which saves seven calls in eight.
        ends = xp.stack(xp.broadcast_arrays(*p, *negate(p), *q))
        corners = _product_down(ends[:4, None], ends[4:])
        return Interval(corners[:2].min((0, 1)), -corners[2:].min((0, 1)))

    def down(p: Interval) -> Array:
        corners = [_product_down(x, y) for x in p for y in q]
        return xp.minimum(xp.minimum(*corners[:2]), xp.minimum(*corners[2:]))

    return Interval(down(p), -down(negate(p)))


def _extreme_pairs(p: Interval, q: Interval) -> tuple[Array, Array] | None:
    """The factors of the least product and of minus the greatest, if no p changes its sign."""
    is_positive = p.lower >= 0
    if not (is_positive | (p.upper <= 0)).all():
        return None
    p, q = (x if is_positive.all() else where(is_positive, x, negate(x)) for x in (p, q))
    low, high, *ends = xp.broadcast_arrays(*p, q.lower, -q.upper)
    second = xp.stack(ends)
    return xp.where(second >= 0, low, high), second


def maximum(p: Interval, q: Interval) -> Interval:
    return Interval(xp.maximum(p.lower, q.lower), xp.maximum(p.upper, q.upper))


def image(curves: Curves, x: Interval) -> Interval:
    """The operators' values on the part of x that lies in their domains."""
    return image_of_span(curves, univariate.span(curves, *x))


def image_of_span(curves: Curves, on: univariate.Span) -> Interval:
    shape, whole = curves.shape, Interval(*univariate.range_of(curves))
    result = _between(on.values, on.errors)
    trough = univariate.meets(on.ends, shape.trough, shape.period)
    crest = (shape.period > 0) & univariate.meets(
        on.ends, shape.trough + shape.period / 2, shape.period
    )
    lower = xp.where(trough | (on.has_pole & (shape.mirror <= 0)), -xp.inf, result.lower)
    return intersect(Interval(lower, xp.where(crest | on.has_pole, xp.inf, result.upper)), whole)


def factor_of(product: Interval, other: Interval) -> Interval:
    """The numbers whose product with some number in `other` lies in `product`."""

    def reciprocal_down(x: Array) -> Array:
        is_unit = xp.abs(x) == 1
        inverse = xp.where(is_unit, x, 1 / xp.where(x == 0, -0.0, x))
        return _down(inverse, is_unit | xp.isinf(x), x < 0, DIVISION_ULPS + 1)

    reciprocal = Interval(reciprocal_down(other.upper), -reciprocal_down(-other.lower))
    both_vanish = _holds_zero(other) & _holds_zero(product)
    unknown = both_vanish | ((other.lower < 0) & (other.upper > 0))
    return where(unknown, _everything(product), multiply(reciprocal, product))


def operand_of_maximum(result: Interval, other: Interval) -> Interval:
    return Interval(xp.where(other.upper < result.lower, result.lower, -xp.inf), result.upper)


def preimage(curves: Curves, result: Interval, x: Interval) -> Interval:
    """Narrow x to the points of the domain whose values may lie in `result`."""
    shape = curves.shape
    x = intersect(x, Interval(shape.lower, shape.upper))
    mirrored = shape.mirror != 0
    floor = xp.where(shape.mirror < 0, 0, shape.least)
    # Axes: the two ends, then the right-hand branch and the mirror image of the left-hand one.
    y = xp.stack([xp.stack(result), xp.stack(where(shape.mirror < 0, negate(result), result))], 1)
    inside = xp.clip(y, floor, shape.greatest)
    ends = curves.inverse(xp.where(inside == 0, 0.0, inside))
    # At the end of the range, which the table holds rounded, the domain's own end is the answer.
    beyond = ~mirrored & xp.stack([y[0] <= shape.least, y[1] >= shape.greatest])
    outward = shape.direction * xp.array([-xp.inf, xp.inf], y.dtype).reshape(
        2, *(1,) * (y.ndim - 1)
    )
    ends = xp.where(beyond, outward, ends)
    exact = (ends == 0) & ((inside == 0) | xp.isinf(inside))
    lower, upper = _between(ends, xp.where(exact, 0, curves.error(ends) + tiny(ends)))
    lower = xp.where(mirrored, xp.maximum(lower, 0), lower)

    right = intersect(x, Interval(lower[0], upper[0]))
    left = intersect(x, Interval(-upper[1], -lower[1]))
    has_right = (right.lower <= right.upper) & (y[1, 0] >= floor)
    has_left = (left.lower <= left.upper) & (y[1, 1] >= floor) & mirrored
    both = Interval(xp.minimum(left.lower, right.lower), xp.maximum(left.upper, right.upper))
    return where(shape.direction == 0, x, where(has_left, where(has_right, both, left), right))


def _everything(like: Interval) -> Interval:
    return Interval(xp.full_like(like.lower, -xp.inf), xp.full_like(like.upper, xp.inf))


def _holds_zero(p: Interval) -> Array:
    return (p.lower <= 0) & (p.upper >= 0)


def _between(values: Float[Array, "2 *shape"], errors: Float[Array, "2 *shape"]) -> Interval:
    """The interval between two inexact numbers. NaN stands for any number."""
    lower, upper = xp.minimum(*(values - errors)), xp.maximum(*(values + errors))
    largest = huge(values)
    return Interval(xp.minimum(or_least(lower), largest), -xp.minimum(or_least(-upper), largest))


def _down(x: Array, exact: Array, is_negative: Array, ulps: int = 1) -> Array:
    """A number below the true result of the one operation that gave x, and not a subnormal one.

    `is_negative` is about the true result, which may have underflowed.
    """
    lowered = xp.minimum(x, 8 * huge(x))
    lowered = lowered * (1 - ulps * epsilon(x) * xp.sign(x))
    is_tiny = xp.abs(lowered) < 2 * tiny(x)
    if xp.is_numpy and not (is_tiny & ~exact).any():  # Each `where` costs ten products.
        return xp.where(exact, x, lowered)
    underflow = xp.where(is_negative, x.dtype.type(-2 * tiny(x)), 0)
    return xp.where(exact, x, xp.where(is_tiny, underflow, lowered))


def _sum_down(p: Array, q: Array) -> Array:
    return _down(p + q, (p == 0) | (q == 0), p < -q)


def _product_down(p: Array, q: Array) -> Array:
    exact = (p == 0) | (q == 0) | (xp.abs(p) == 1) | (xp.abs(q) == 1)
    return _down(times(p, q), exact, (p < 0) != (q < 0))
