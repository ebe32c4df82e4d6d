"""One operator's interval and envelopes, with the code for that operator alone.

Its twin `univariate.py` serves any mix of operators from one kernel, and proves lines by a search.
Here the operator is known while tracing, a line costs a few flops, and all has derivatives.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, huge, larger, smaller, stacked, tiny
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array
from jaxcut._operators.fast_curves import LARGEST_WHOLE, Curve
from jaxcut._operators.inflections import odd_power_touch, touch
from jaxcut._operators.univariate import meets

# What a value or a slope may lose to underflow, in the smallest normal numbers.
UNDERFLOWS = 2 * LARGEST_WHOLE
EVEN_EXPONENTS = (2, 4, 6, 8)


class FastLine(NamedTuple):
    """`height + slope * (p - point) - margin` lies under the signed operator on its interval."""

    slope: Array
    point: Array
    height: Array
    margin: Any


class FastEnvelope:
    """The convex envelope of `sign` times an operator, on the part of an interval in its domain.

    It follows the graph from `start` to `stop`, and is straight outside them.

    Attributes:
        floor: A lower bound on the signed operator.
        direction: 1 if it rises on every interval without a pole, -1 if it falls, and else 0.
        inflections: If there are any, `narrow` must follow. `envelopes` sees to that.
    """

    def __init__(self, curve: Curve, parameter: Array, sign: int, lower: Array, upper: Array):
        self._curve, self._parameter, self._sign = curve, parameter, sign
        shape = curve.shape
        if shape.lower > -math.inf:
            # An upper end of zero may have underflowed.
            lower, upper = larger(lower, shape.lower), larger(upper, shape.lower + tiny(upper))
        if shape.upper < math.inf:
            lower, upper = smaller(lower, shape.upper), smaller(upper, shape.upper)
        self._pole: Array | None = None
        if shape.pole and shape.period:
            self._pole = meets(stacked([lower, upper]), shape.period / 2, shape.period)
        elif shape.pole and shape.mirror:
            lower, upper = xp.where(lower == 0, 0.0, lower), xp.where(upper == 0, -0.0, upper)
            self._pole = (lower <= 0) & (upper >= 0) & ((lower < 0) == (upper > 0))
        self.lower, self.upper = lower, upper
        self.at_ends = self.value(lower), self.value(upper)
        self._is_wave = shape.period > 0 and not shape.pole
        self.is_concave = sign * shape.left < 0 and sign * shape.right < 0
        self.direction = 0 if shape.mirror > 0 or not math.isnan(shape.trough) else sign
        self.direction *= int(shape.direction or 1)
        self._rises = self.at_ends[1] >= self.at_ends[0]
        self._troughs = self._find_troughs()
        self.floor = self._find_floor()
        self.start, self.stop = (lower, lower) if self.is_concave else self._inside(lower, upper)
        self._is_chord: Array | None = None
        self.inflections = self._find_inflections()

    def value(self, p: Array) -> Array:
        return self._sign * nan_safe.apply(self._curve.value, p, self._parameter)

    def slope(self, p: Array) -> Array:
        return self._sign * nan_safe.apply(self._curve.derivative, p, self._parameter)

    def error(self, value: Array) -> Array:
        return self._curve.error(value)

    def least_between(self, under: Array, over: Array) -> Array:
        """Where the envelope is least, between an operand's two sides."""
        if self.direction:
            return under if self.direction > 0 else over
        at_end = xp.where(self._rises, under, over)
        if self._troughs is None:
            return at_end
        first, last = self._troughs
        if not self._is_wave:
            return smaller(larger(first, under), over)
        lowest = xp.where(under <= first, first, last)
        return xp.where(first > last, at_end, smaller(larger(lowest, under), over))

    def line(self, p: Array) -> FastLine:
        """The line that supports the envelope at p."""
        curve = self._curve
        if curve.exponent in EVEN_EXPONENTS:
            return self._line_of_even_power(p, int(curve.exponent))
        if self.is_concave:
            slope = self._chord(self.slope(self.lower))
            (at_lower, at_upper), rise = self.at_ends, slope * (self.upper - self.lower)
            error = curve.error(at_lower, 4) + curve.error(at_upper, 4)
            margin = xp.maximum(rise - (at_upper - at_lower), 0) + error
            return self._checked(FastLine(slope, self.lower, at_lower, margin))
        point = smaller(larger(p, self.start), self.stop)
        if self._is_wave and self._troughs is not None:
            first, last = self._troughs
            point = xp.where((first < point) & (point < last), first, point)
        height, slope = self.value(point), self.slope(point)
        error = curve.error(slope) + (curve.shape.slack * epsilon(p) + UNDERFLOWS * tiny(p))
        if self._is_wave:
            # A trough's place is rounded, so a line that is all but flat may tilt the wrong way.
            drift = 8 * epsilon(p) * (curve.shape.period + xp.abs(point))
            error = xp.where(xp.abs(slope) < drift, xp.inf, error)
        line = FastLine(
            slope, point, height, curve.error(height) + error * (self.upper - self.lower)
        )
        if self._is_chord is not None:
            line = line._replace(slope=xp.where(self._is_chord, self._chord(slope), slope))
            line = line._replace(margin=line.margin + self._overshoot(line, slope))
        return self._checked(line)

    def _line_of_even_power(self, p: Array, k: int) -> FastLine:
        """The commonest operators need no division, and their tangents hold on the whole line.

        A rounded slope is that of a tangent nearby, which differs at p only in the second order.
        """
        underflow = np.array(UNDERFLOWS * tiny(p), p.dtype)
        if self._sign > 0:
            height = self.value(p)
            margin = underflow if k == 2 else underflow + xp.stop_gradient(self.error(height))
            return FastLine(self.slope(p), p, height, margin)
        slope, power = self.lower + self.upper, self.lower
        for _ in range(k - 2):
            power = nan_safe.product(power, self.lower)
            slope = nan_safe.product(slope, self.upper) + power
        size = -xp.stop_gradient(self.at_ends[0] + self.at_ends[1])
        return FastLine(
            -slope, self.lower, self.at_ends[0], underflow + 2 * k * k * epsilon(p) * size
        )

    def _chord(self, tangent: Array) -> Array:
        """The chord's slope, or the tangent's where the ends are so near that it is noise."""
        width, size = self.upper - self.lower, xp.abs(self.lower) + xp.abs(self.upper)
        is_wide = width > epsilon(width) ** (2 / 3) * size + tiny(width) ** 0.25
        chord = nan_safe.product(self.at_ends[1] - self.at_ends[0], nan_safe.reciprocal(width))
        return xp.where(is_wide, chord, tangent)

    def _overshoot(self, line: FastLine, tangent: Array) -> Array:
        """How far a line may rise above the graph, at an end or on the arc that it starts from.

        This alone makes the line valid, however well `start` and `stop` were found.
        """
        most = xp.zeros_like(line.slope)
        for end, value in zip((self.lower, self.upper), self.at_ends, strict=True):
            rise = line.slope * (end - line.point)
            error = self._curve.error(value) + 2 * epsilon(rise) * xp.abs(rise)
            above = line.height - value + rise + error
            most = xp.maximum(most, xp.where(value < xp.inf, above, 0))
        room = xp.where(line.slope > tangent, self.upper, self.lower) - line.point
        return most + (line.slope - tangent) * room

    def _checked(self, line: FastLine) -> FastLine:
        margin = line.margin + UNDERFLOWS * tiny(line.margin)
        margin = margin if self._pole is None else xp.where(self._pole, xp.inf, margin)
        return line._replace(margin=xp.stop_gradient(margin))

    def _find_troughs(self) -> tuple[Array, Array] | None:
        """The first trough after the lower end, and the last before the upper end."""
        shape = self._curve.shape
        if not self._is_wave:
            has_one = self._sign > 0 and not math.isnan(shape.trough)
            return (xp.full_like(self.lower, shape.trough),) * 2 if has_one else None
        origin = shape.trough + (self._sign < 0) * shape.period / 2
        lower, upper = ((end - origin) / shape.period for end in (self.lower, self.upper))
        return origin + shape.period * xp.ceil(lower), origin + shape.period * xp.floor(upper)

    def _find_floor(self) -> Array:
        curve, shape = self._curve, self._curve.shape
        least = shape.least if self._sign > 0 else -shape.greatest
        least -= 0 if least == np.round(least) else epsilon(self.lower) * abs(least)
        floor = self.at_ends[self.direction < 0] if self.direction else smaller(*self.at_ends)
        if math.isinf(shape.greatest if self._sign > 0 else shape.least):
            floor = xp.where(floor > huge(floor), huge(floor), floor)
        floor = floor - xp.stop_gradient(curve.error(floor) + tiny(floor))
        is_least = xp.zeros((), bool)
        if self._is_wave:
            trough = shape.trough + (self._sign < 0) * shape.period / 2
            is_least = is_least | (meets(stacked([self.lower, self.upper]), trough, shape.period))
        elif self._troughs is not None:
            is_least = is_least | ((self.lower <= shape.trough) & (shape.trough <= self.upper))
        if self._pole is not None and (self._sign < 0 or shape.mirror <= 0):
            is_least = is_least | (self._pole)
        return xp.where(is_least, least, larger(floor, least))

    def _find_inflections(self) -> dict[int, Array]:
        """Where the convex arc starts, under the key 1, and where it stops, under -1."""
        shape = self._curve.shape
        if shape.left == shape.right:
            return {}
        if self._is_wave and self._troughs is not None:
            first, last = self._troughs
            alone = xp.where(self._rises, last, first)
            first, last = (xp.where(first > last, alone, trough) for trough in (first, last))
            return {1: first - shape.period / 4, -1: last + shape.period / 4}
        centre = shape.centre
        if shape.period:
            centre = shape.period * xp.round((self.lower + self.upper) / (2 * shape.period))
        return {self._sign * int(shape.right): centre}

    def distance(self, way: int) -> Array:
        """How far an end is beyond the inflection on its side."""
        return way * (self.inflections[way] - (self.lower if way > 0 else self.upper))

    def narrow(self, touches: dict[int, Array]) -> None:
        """Start and stop where the lines from the ends touch, this far past the inflections."""
        start, stop = (
            xp.where(self.distance(way) > 0, self.inflections[way] + way * touches[way], end)
            if way in touches
            else end
            for way, end in ((1, self.start), (-1, self.stop))
        )
        self._is_chord = start >= stop
        at_start = self._rises if len(touches) == 2 else -1 in touches
        end = xp.where(at_start, self.start, self.stop)
        self.start, self.stop = (xp.where(self._is_chord, end, x) for x in (start, stop))

    def _inside(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ends, kept off the domain's own, where a steep slope errs by too much."""
        shape, eps = self._curve.shape, epsilon(lower)
        if shape.lower > -math.inf:
            step = eps * (abs(shape.lower) + nan_safe.or_zero(upper - lower)) + tiny(lower) ** 0.5
            lower = larger(lower, shape.lower + step)
            upper = larger(upper, lower)
        if shape.upper < math.inf:
            lower, upper = (smaller(end, shape.upper * (1 - eps)) for end in (lower, upper))
        return lower, upper


def envelopes(curve: Curve, parameter: Array, *floors: Array) -> list[FastEnvelope]:
    """The envelopes of an operator and of its negative, from its operand's two floors."""
    both = [FastEnvelope(curve, parameter, sign, floors[0], -floors[1]) for sign in (1, -1)]
    if distances := [each.distance(way) for each in both for way in each.inflections]:
        touches = iter(_touches(curve, distances))
        for each in both:
            each.narrow({way: next(touches) for way in each.inflections})
    return both


def _touches(curve: Curve, distances: list[Array]) -> list[Array]:
    """How far past an inflection the lines from this far before it touch the graph."""
    shape, unused = curve.shape, xp.zeros(())
    if curve.exponent is not None:
        return [(0 if shape.pole else odd_power_touch(int(curve.exponent))) * x for x in distances]

    def centred(x: Array) -> tuple[Array, Array]:
        moved, middle = x + shape.centre, xp.full((), shape.centre, x.dtype)
        rise = curve.value(moved, unused) - curve.value(middle, unused)
        return rise, curve.derivative(moved, unused)

    limit = shape.period / 4 if shape.period and not shape.pole else math.inf
    return list(touch(centred, limit, stacked(distances)))
