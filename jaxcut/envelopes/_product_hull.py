"""The hull of z = x y in a box, where z has bounds of its own.

It is from Anstreicher, Burer and Park, Convex Hull Representations for Bounded Products of
Variables. In the positive orthant it is McCormick's polytope of the tightened box, under a roof of
segments from the hyperbola x y = l to x y = u. They lie on rays from the origin in the centre, and
on each side they fan out from the end of the shorter arc. So the roof has up to three cones.

A cone holds only in its region, but its tangents there hold on the whole hull. A cut takes a
tangent's slopes, and its constant is then proven at the extreme points. So it is valid wherever the
point is, and also in a box that spans several orthants.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcut._backend import bare_kernels
from jaxcut._backend.arithmetic import (
    DIVISION_ULPS,
    either,
    epsilon,
    inverse_root,
    larger,
    or_least,
    smaller,
    times,
    tiny,
)
from jaxcut._backend.bare_kernels import BareCall, BareKernel, Cut, Fault
from jaxcut._backend.choice import in_dtype_of
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier, together
from jaxcut._backend.types import Array, ArrayLike, Bool, Float
from jaxcut._operators import bivariate
from jaxcut._operators.bivariate import Plane

# Machine epsilons by which a short formula, or a point of a hyperbola, may be off.
ULPS = 8

Number = Float[Array, "*#batch"]
Ends = Sequence[Number]


class Box(NamedTuple):
    """The lower and upper bounds of the two factors, and of their product."""

    x: Ends
    y: Ends
    z: Ends


class Fan(NamedTuple):
    """The cone from the point (p, q, p q) to the hyperbola at `level`, above it or below."""

    p: Number
    q: Number
    level: Number
    rises: Bool[Array, "*#batch"]


class Roof(NamedTuple):
    """The centre cone's levels, and the fans to its right and left.

    A fan's region is where its line, `line[0] * x + line[1] * y + line[2]`, is not negative.
    """

    levels: Ends
    fans: Sequence[Fan]
    lines: Sequence[Sequence[Number]]
    has_centre: Bool[Array, "*#batch"]


def product_cut(
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    x_bounds: tuple[ArrayLike, ArrayLike],
    y_bounds: tuple[ArrayLike, ArrayLike],
    z_bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
) -> Cut:
    """The most violated cut for z = x * y within bounds, at points of any one shape.

    Each bound is a number or has one entry for each point, and may be infinite. The cuts give the
    convex hull if the box is finite and lies in one orthant, and are valid in any box.

    >>> print(f"{product_cut(0.5, 0.5, 0.4, (0, 1), (0, 1), (0, 0.4)).violation:.4f}")
    0.0838
    """

    def call() -> Cut:
        own = BareCall((), x=x, y=y, z=z)
        given = {"x_bounds": x_bounds, "y_bounds": y_bounds, "z_bounds": z_bounds}
        ends = (
            own.array(k, end) for k, ends in given.items() for end in bare_kernels.pair(k, ends)
        )
        return own.run(BareKernel(_cut, _faults), *ends)

    return in_dtype_of(
        x, call, y, z, x_bounds, y_bounds, z_bounds, pays=bare_kernels.pays(product_cut, x)
    )


def _faults(x: Array, y: Array, z: Array, *ends: Array) -> Iterator[Fault]:
    for name, lower, upper in zip("xyz", ends[::2], ends[1::2], strict=True):
        yield f"{name}_bounds", ~(lower <= upper), "are crossed or NaN"


def _cut(x: Array, y: Array, z: Array, *ends: Array) -> Cut:
    box = barrier(tightened(Box(ends[:2], ends[2:4], ends[4:])))
    zero, one = xp.zeros((), x.dtype), xp.ones((), x.dtype)
    options = [support(box, x, y, z)]
    p, q = (xp.stack(xp.broadcast_arrays(*each)) for each in box[:2])
    for sign, bound in zip((one, -one), box.z, strict=True):
        options += [(sign, bivariate.mccormick(p, q, sign, upper)) for upper in (False, True)]
        options.append((sign, Plane(zero, zero, sign * bound)))
    best = [-xp.inf * one, zero, zero, zero, zero]
    for sign, (on_x, on_y, constant) in options:
        violation = or_least(constant + on_x * x + on_y * y - sign * z)
        option = violation, -on_x, -on_y, sign, constant
        best = either(violation > best[0], option, best)
    violation, *coefficients, lower = together(best)
    lower = lower - tiny(x) ** 0.5  # It covers whatever underflowed.
    return Cut(tuple(coefficients), lower, violation + 0 * (x + y + z))


def tightened(box: Box) -> Box:
    """The box as the bounds on z narrow it in one orthant, rounded outward (inequality (1))."""
    signs = [xp.where(ends[1] > 0, 1, -1).astype(ends[1].dtype) for ends in box[:2]]
    x, y, z = mirrored(box, *signs)
    slack = 1 + (2 + DIVISION_ULPS) * epsilon(x[0])

    def narrowed(own: Ends, other: Ends) -> Ends:
        lower = xp.where((z[0] > 0) & (other[0] >= 0), z[0] / other[1] / slack, -xp.inf)
        upper = xp.where((z[1] >= 0) & (other[0] > 0), z[1] / other[0] * slack + tiny(z[1]), xp.inf)
        return larger(lower, own[0]), smaller(upper, own[1])

    return mirrored(Box(narrowed(x, y), narrowed(y, x), z), *signs)


def mirrored(box: Box, on_x: Array, on_y: Array) -> Box:
    """The bounds once x and y are multiplied by these signs."""

    def ends(own: Ends, sign: Array) -> Ends:
        return xp.where(sign > 0, own[0], -own[1]), xp.where(sign > 0, own[1], -own[0])

    return Box(*map(ends, box, (on_x, on_y, on_x * on_y)))


def roof(box: Box) -> Roof:
    """The roof over a tightened box in the positive orthant (Propositions 1 to 9)."""
    (lx, ux), (ly, uy), (low, high) = box
    has_low, has_high = low > larger(lx * ly, 0), high < times(ux, uy)
    levels = larger(low, 0), high

    def right(lx: Array, ux: Array, ly: Array, uy: Array) -> Fan:
        # The lower arc ends first if its end's ray is the steeper one.
        rises = ~has_low | (has_high & ((ly * ux) ** 2 >= low * high))
        p = xp.where(rises, xp.where(has_low, low / ly, lx), ux)
        q = xp.where(rises, ly, xp.where(has_high, high / ux, uy))
        return Fan(p, q, xp.where(rises, high, low), rises)

    first, second = right(lx, ux, ly, uy), right(ly, uy, lx, ux)
    second = second._replace(p=second.q, q=second.p)
    # Without a centre, the fans meet on the line through their apexes.
    has_centre = has_low & has_high & ~(first.q * second.p > second.q * first.p)
    way = xp.where(first.rises, 1, -1).astype(first.q.dtype)
    across = [way * (second.q - first.q), way * (first.p - second.p)]
    across.append(-across[0] * first.p - across[1] * first.q)
    across = either(has_low & has_high, across, (0, 0, 1))
    lines = [
        either(has_centre, (first.q, -first.p, 0), across),
        either(has_centre, (-second.q, second.p, 0), [-x for x in across]),
    ]
    return Roof(levels, (first, second), lines, has_centre)


def tangent(box: Box, x: Array, y: Array) -> Plane:
    """The roof's tangent over a point of the positive orthant, without regard to rounding."""
    (low, high), fans, lines, has_centre = roof(box)
    is_right, is_left = (on_x * x + on_y * y + constant > 0 for on_x, on_y, constant in lines)
    p, q, level, rises = either(is_right, fans[0], fans[1])
    is_fan = is_right | is_left | ~has_centre
    # The centre is the fan from the origin, in the variable z + √(l u).
    mean = xp.sqrt(low * high)
    p, q = xp.where(is_fan, p, 0), xp.where(is_fan, q, 0)
    level = xp.where(is_fan, level, low + high + 2 * mean)
    way = xp.where(rises | ~is_fan, 1, -1).astype(x.dtype)
    run, rise = x - p, y - q
    # A rising fan is vertical on the edges through its apex, and no fan has a tangent at the apex.
    least = epsilon(x) ** 0.5 * (xp.abs(run) + xp.abs(rise)) + tiny(x) ** 0.25
    is_moved = (way > 0) | ((run == 0) & (rise == 0))
    run, rise = (xp.where(is_moved, way * larger(way * step, least), step) for step in (run, rise))
    skew = q * run - p * rise
    inverse = way * inverse_root(skew**2 + 4 * level * run * rise)
    on_x = (q + (q * skew + 2 * level * rise) * inverse) / 2
    on_y = (p + (2 * level * run - p * skew) * inverse) / 2
    return Plane(on_x, on_y, p * q - on_x * p - on_y * q - xp.where(is_fan, 0, mean))


def support(box: Box, x: Array, y: Array, z: Array) -> tuple[Array, Plane]:
    """The sign and a plane under that sign times z, from the roof on the point's side.

    The box must be tightened. The constant is minus infinity where there is no such plane.
    """
    sign = barrier(xp.where(z < x * y, 1, -1).astype(x.dtype))

    def orthant(ends: Ends, otherwise: Array) -> Array:
        return xp.where(ends[0] >= 0, 1, xp.where(ends[1] <= 0, -1, otherwise))

    guess = xp.where(x - sign * y >= 0, 1, -1).astype(x.dtype)
    on_x = orthant(box.x, -sign * orthant(box.y, -sign * guess)).astype(x.dtype)
    on_y = -sign * on_x
    own = mirrored(box, on_x, on_y)
    slopes = together(tangent(own, on_x * x, on_y * y)[:2])
    return sign, Plane(-on_x * slopes[0], -on_y * slopes[1], -excess(own, *slopes))


def excess(box: Box, on_x: Array, on_y: Array) -> Array:
    """At least the greatest z - on_x * x - on_y * y over the set, in any box, or else infinity.

    That is at an end of the feasible part of an edge, or where a hyperbola has these slopes.
    """
    eps = ULPS * epsilon(on_x)
    low, high = box.z[0] - eps * xp.abs(box.z[0]), box.z[1] + eps * xp.abs(box.z[1])

    def value(x: Array, y: Array, is_feasible: Array) -> Array:
        terms = x * y, -on_x * x, -on_y * y
        size = xp.abs(terms[0]) + xp.abs(terms[1]) + xp.abs(terms[2])
        own = terms[0] + terms[1] + terms[2] + 2 * eps * size
        is_far = (xp.abs(x) == xp.inf) | (xp.abs(y) == xp.inf)
        return xp.where(is_feasible & ~is_far, -or_least(-own), -xp.inf)

    values, is_bounded = [], xp.bool_(True)
    for way, fixed, free, slope in ((1, box.x, box.y, on_x), (-1, box.y, box.x, on_y)):
        for outward, end in zip((-1, 1), fixed, strict=True):
            first, last = xp.where(end < 0, high, low) / end, xp.where(end < 0, low, high) / end
            is_zero = end == 0
            first = larger(xp.where(is_zero, -xp.inf, first - tiny(on_x)), free[0])
            last = smaller(xp.where(is_zero, xp.inf, last + tiny(on_x)), free[1])
            is_feasible = (first <= last) & ~(is_zero & ((low > 0) | (high < 0)))
            points = ((end, other)[::way] for other in (first, last))
            values += [value(x, y, is_feasible) for x, y in points]
            is_closed = (xp.abs(end) < xp.inf) | ((outward * slope > 0) & (high < xp.inf))
            is_bounded = is_bounded & is_closed
    for level in (low, high):
        is_real = xp.sign(level) * xp.sign(on_x) * xp.sign(on_y) > 0
        x = xp.sqrt(xp.abs(level)) * (xp.sqrt(xp.abs(on_y)) / xp.sqrt(xp.abs(on_x)))
        y = level / x
        for way in (1, -1):
            is_inside = is_real & _within(way * x, box.x, eps) & _within(way * y, box.y, eps)
            values.append(value(way * x, way * y, is_inside))
    most = functools.reduce(larger, values) + tiny(on_x) ** 0.25
    is_sound = is_bounded & (xp.abs(on_x) + xp.abs(on_y) + xp.abs(most) < xp.inf)
    return xp.where(is_sound, most, xp.inf)


def _within(x: Array, ends: Ends, eps: float) -> Array:
    return (x + eps * xp.abs(x) >= ends[0]) & (x - eps * xp.abs(x) <= ends[1])
