"""The rule for a product with bounds of its own: McCormick's planes, and the hull's.

Its planes hold where the product is within those bounds. The hull's roof is concave, and in one
orthant it rises in both factors, so it is highest at their outer sides.
"""

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, larger, tiny
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array
from jaxcut._model.graph import PRODUCT
from jaxcut._operators import fast_bivariate
from jaxcut._operators.fast_bivariate import SIGNS, FastPlane, Known, Pair, Result
from jaxcut._relax import mccormick
from jaxcut.envelopes import _product_hull
from jaxcut.envelopes._product_hull import Box


def relaxed(bounds: Pair, p: Known, q: Known) -> Result:
    """The product's floors, and on each side the highest plane at the point."""
    own = [sign * x for sign, x in zip(SIGNS, bounds, strict=True)]
    own = [
        x - xp.stop_gradient(epsilon(x) * xp.abs(x) + (x != 0).astype(x.dtype) * tiny(x))
        for x in own
    ]
    floors, plain = mccormick.relaxed(PRODUCT, bounds, p, q)
    floors = list(map(larger, own, floors))
    narrow = barrier(nan_safe.elementwise(_narrowed, *p.floors, *q.floors, *own))
    on_p, on_q, constant, sign = barrier(
        nan_safe.elementwise(_roof, *narrow, *own, *p.sides, *q.sides)
    )
    value = fast_bivariate.below(
        fast_bivariate.least(on_p, p.sides), fast_bivariate.least(on_q, q.sides), constant
    )
    inside = mccormick.planes(
        PRODUCT, bounds, Known(narrow[:2], p.sides), Known(narrow[2:], q.sides)
    )
    best = []
    for side, plane in enumerate(plain):
        for other in (
            *inside[side],
            FastPlane(on_p, on_q, xp.where(sign == SIGNS[side], value, -xp.inf)),
        ):
            plane = fast_bivariate.better(plane, other)
        best.append(fast_bivariate.floored(plane, floors[side]))
    return floors, best


def _box(*floors: Array) -> Box:
    return Box(*((floors[i], -floors[i + 1]) for i in (0, 2, 4)))


def _narrowed(*floors: Array) -> list[Array]:
    x, y, _ = _product_hull.tightened(_box(*floors))
    return [x[0], -x[1], y[0], -y[1]]


def _roof(*known: Array) -> list[Array]:
    """The slopes and constant of a plane under the product times a sign, and that sign or zero."""
    box, sides = _box(*known[:6]), (known[6:8], known[8:])
    signs = [xp.where(ends[1] > 0, 1, -1).astype(ends[1].dtype) for ends in box[:2]]
    box = _product_hull.mirrored(box, *signs)
    outer = (-xp.where(sign > 0, own[1], own[0]) for sign, own in zip(signs, sides, strict=True))
    on_x, on_y, constant = barrier(_product_hull.tangent(box, *outer))
    # Outside the hull the proven constant is the lower one, and the result would not be concave.
    proven = _product_hull.excess(*xp.stop_gradient((box, on_x, on_y)))
    constant = xp.maximum(proven, xp.stop_gradient(constant)) + (
        constant - xp.stop_gradient(constant)
    )
    is_plane = (box.x[0] >= 0) & (box.y[0] >= 0) & xp.isfinite(constant)
    plane = -signs[0] * on_x, -signs[1] * on_y, -constant, -signs[0] * signs[1]
    return [xp.where(is_plane, x, 0) for x in plane]
