"""McCormick's rules: an operation's interval, and on each side a plane in its operands.

This picks each operation's rule from `_operators/`. `fast_bivariate.py` defines floors and sides.
"""

from collections.abc import Sequence

from jaxcut._backend import nan_safe
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import together
from jaxcut._backend.types import Array
from jaxcut._model.graph import PRODUCT, SUM
from jaxcut._operators.fast_bivariate import (
    SIGNS,
    FastPlane,
    Known,
    Pair,
    Result,
    below,
    better,
    floored,
    maximum_floors,
    maximum_planes,
    product_floors,
    product_planes,
    sum_floor,
    sum_planes,
)
from jaxcut._operators.fast_curves import Curve
from jaxcut._operators.fast_univariate import FastEnvelope, envelopes
from jaxcut._relax.plan import ESTIMATED, Operation

Key = Curve | int


def key_of(operation: Operation) -> Key:
    """Operations with the same key run the same code."""
    kind, _, (weight, _) = operation
    return Curve.of(kind, weight.scale) if kind >= 0 else kind


def relaxed(key: Key, weights: Pair, p: Known, q: Known) -> Result:
    """An operation's floors, and on each side the highest plane at the point."""
    if isinstance(key, Curve):
        return curve(envelopes(key, weights[0], *p.floors), p)
    if key == ESTIMATED:
        return p.floors, _estimated(weights[0], p, q)
    options = planes(key, weights, p, q)
    if key == SUM:
        both = [plane for (plane,) in options]
        return [sum_floor(v, p.floors, w, q.floors) for v, w, _ in both], both
    floors = product_floors(p, q) if key == PRODUCT else maximum_floors(p, q)
    return floors, [floored(better(*two), x) for two, x in zip(options, floors, strict=True)]


def planes(kind: int, weights: Pair, p: Known, q: Known) -> list[list[FastPlane]]:
    """On each side, the planes that make the envelope of a sum, a product or a maximum."""
    if kind == SUM:
        return sum_planes(weights, p, q)
    return product_planes(p, q) if kind == PRODUCT else maximum_planes(p, q)


def staged(floors: Pair, both: Sequence[FastPlane]) -> list[Array]:
    """End a stage with the floors, the slopes in p, those in q, and the sides: two of each."""
    rest = [x for pair in zip(*both, strict=True) for x in pair]
    if floors[0].shape[-1] < rest[-1].shape[-1]:
        return [*together(floors), *together(rest)]
    return together([*floors, *rest])


def curve(both: Sequence[FastEnvelope], p: Known) -> Result:
    def plane(envelope: FastEnvelope) -> FastPlane:
        under, over = p.sides[0], -p.sides[1]
        line = envelope.line(envelope.least_between(under, over))
        run = xp.where(line.slope >= 0, under, over) - line.point
        value = below(line.height - line.margin, nan_safe.product(line.slope, run))
        return floored(FastPlane(line.slope, xp.zeros_like(value), value), envelope.floor)

    return [envelope.floor for envelope in both], list(map(plane, both))


def _estimated(side: Array, p: Known, estimator: Known) -> list[FastPlane]:
    """The estimator lies under the subexpression times `side`, and may be higher than that side."""
    one, zero = xp.ones_like(side), xp.zeros_like(side)
    return [
        better(
            FastPlane(sign * one, zero, own),
            FastPlane(zero, one, xp.where(side == sign, estimator.sides[0], -xp.inf)),
        )
        for sign, own in zip(SIGNS, p.sides, strict=True)
    ]
