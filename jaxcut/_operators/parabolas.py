"""One operator on arrays of intervals: its image, and the parabola through three of its points.

The operator is known when the kernel is traced, so only its own cases are computed. That makes this
the quicker twin of `intervals.image`, which serves a mix of operators.
"""

import math
from typing import Any, NamedTuple

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, huge, larger, magnitude, smaller, tiny
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array
from jaxcut._operators import univariate
from jaxcut._operators.entry import Operator, Sizes

# The most that |(x - l)(x - m)(x - u)| / 6 can be, over the cube of the longer step.
CUBIC = 0.0642
# The share by which a formula for the third derivative may come out too low.
THIRD_ERROR = 0.01


class Parabola(NamedTuple):
    """f(x) is within `error` of `value + slope * (x - middle) + bend * (x - middle)²`.

    That holds up to a few roundings of `size`. An operand outside the domain counts as its edge.
    Where nothing is known, `error` is infinite and the coefficients may be NaN.

    Attributes:
        least, most: Bounds on f.
        radius: The greatest distance from `middle`.
        chord: The slope between the interval's ends.
        below, above: Bounds on f less the line of that slope through (`middle`, `value`).
        curvature: 1 where f is convex on the interval, -1 where it is concave, and else 0.
    """

    least: Array
    most: Array
    middle: Array
    radius: Array
    value: Array
    slope: Array
    bend: Array
    error: Array
    size: Array
    chord: Array
    below: Array
    above: Array
    curvature: Array


def value_error(operator: Operator, exponent: Any, value: Array) -> Array:
    """A bound on the error of a value or a derivative: `Curves.error` at the largest logarithm."""
    shape, info = operator.shape(float(exponent)), xp.finfo(value.dtype)
    share = shape.ulps * (1 + info.maxexp / 10) * epsilon(value)
    fixed = shape.slack * epsilon(value) + 8 * (1 + abs(exponent)) * tiny(value)
    return xp.stop_gradient(share * xp.abs(value) + fixed)


def parabola(operator: Operator, exponent: Any, lower: Array, upper: Array) -> Parabola:
    shape, is_smooth = operator.shape(float(exponent)), xp.ones((), bool)
    if (shape.lower, shape.upper) != (-math.inf, math.inf):
        is_smooth = (lower >= shape.lower) & (upper <= shape.upper)
        lower, upper = (xp.clip(end, shape.lower, shape.upper) for end in (lower, upper))
    if shape.pole:
        # A zero at an end is approached from inside.
        lower, upper = xp.where(lower == 0, 0.0, lower), xp.where(upper == 0, -0.0, upper)
        upper = xp.where(lower < 0, upper, xp.abs(upper))
    middle = lower / 2 + upper / 2
    first, value, last = barrier(
        [
            nan_safe.apply(lambda x, _: operator.value(x, exponent), x, x)
            for x in (lower, middle, upper)
        ]
    )
    least, most, has_pole = _image(operator, exponent, lower, upper, first, last)
    is_smooth = is_smooth & ~has_pole

    before, after = middle - lower, upper - middle
    radius = xp.maximum(before, after)
    rise, chord = _over(value - first, before), _over(last - first, upper - lower)
    bend = _over(chord - rise, after)
    size = magnitude(first, last) + xp.abs(value)
    noise = 4 * value_error(operator, exponent, size) + xp.stop_gradient(
        4 * tiny(size) * (1 + radius) ** 2
    )
    noise = xp.where(is_smooth & (before > 0) & (after > 0), noise, xp.inf)
    third = math.inf
    if operator.third is not None:
        third = operator.third(sizes_of(lower, upper), sizes_of(least, most), exponent)
    cubic = (1 + THIRD_ERROR) * CUBIC * (third + 8 * tiny(size)) * radius * radius * radius
    error = smaller(cubic + noise, xp.inf)

    # The parabola less the chord is between 0 and -sag. A convex f sags by at most twice as much.
    sag, curvature = bend * before * after, _curvature(operator, exponent, lower, upper)
    reach = xp.abs(bend) * radius * radius
    far = smaller(reach + error, xp.where(curvature != 0, 2 * reach + 4 * noise, xp.inf))
    near = xp.where(curvature != 0, noise, error)
    is_cup = xp.where(curvature != 0, curvature, bend) > 0
    below, above = sag - xp.where(is_cup, far, near), sag + xp.where(is_cup, near, far)
    if shape.left == 0:
        spread = xp.abs(chord) * radius + noise
        least, most = larger(value + below - spread, least), smaller(value + above + spread, most)
    slope = rise + bend * before
    return Parabola(
        least,
        most,
        middle,
        radius,
        value,
        slope,
        bend,
        error,
        8 * size,
        chord,
        below,
        above,
        curvature,
    )


def _over(rise: Array, run: Array) -> Array:
    return rise / xp.where(run > 0, run, 1)


def sizes_of(lower: Array, upper: Array) -> Sizes:
    return Sizes(larger(xp.maximum(lower, -upper), 0), xp.maximum(-lower, upper))


def _image(
    operator: Operator, exponent: Any, lower: Array, upper: Array, first: Array, last: Array
) -> tuple[Array, Array, Array]:
    """Bounds on the values, and whether the interval may hold a pole."""
    shape, has_pole = operator.shape(float(exponent)), xp.zeros((), bool)
    low = xp.minimum(xp.minimum(first, last), huge(first))
    high = xp.maximum(xp.maximum(first, last), -huge(first))
    low, high = (y + s * value_error(operator, exponent, y) for s, y in ((-1, low), (1, high)))

    def holds(point: float) -> Array:
        if not shape.period:
            return (lower <= point) & (point <= upper)
        return univariate.meets(
            xp.stack([lower, upper]), *map(lower.dtype.type, (point, shape.period))
        )

    if shape.pole:
        has_pole = holds(shape.period / 2) if shape.period else (lower < 0) & (upper > 0)
        high = xp.where(has_pole, xp.inf, high)
        low = low if shape.mirror > 0 else xp.where(has_pole, -xp.inf, low)
    if not math.isnan(shape.trough):
        low = xp.where(holds(shape.trough), -xp.inf, low)
        if shape.period:
            high = xp.where(holds(shape.trough + shape.period / 2), xp.inf, high)
    if shape.left == 0:
        low, high = xp.full_like(low, -xp.inf), xp.full_like(high, xp.inf)
    least, most = (
        end if math.isinf(end) or end == round(end) else end + sign * abs(end) * 2 * epsilon(low)
        for sign, end in ((-1, shape.least), (1, shape.greatest))
    )
    return larger(low, least), smaller(high, most), has_pole


def _curvature(operator: Operator, exponent: Any, lower: Array, upper: Array) -> Array:
    """It is not looked for in a periodic operator."""
    shape, number = operator.shape(float(exponent)), lower.dtype.type
    if shape.period or shape.left == shape.right:
        return xp.asarray(0 if shape.period else shape.left, lower.dtype)
    on_left = xp.where(upper <= shape.centre, number(shape.left), 0)
    return xp.where(lower >= shape.centre, number(shape.right), on_left)
