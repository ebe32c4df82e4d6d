"""The factorable base: the envelopes of each operator, and of each subtree in one column."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcut._backend.arithmetic import or_least
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.padding import Resident, padded
from jaxcut._backend.stages import barrier, together
from jaxcut._backend.types import Array, Float
from jaxcut._cuts.boxes import SUBTREE_PIECES
from jaxcut._cuts.columns.factoring import Factoring
from jaxcut._cuts.interface import Family, Layout, Support, Terms
from jaxcut._model.graph import MAXIMUM, PRODUCT, Subexpr
from jaxcut._operators import bivariate, univariate
from jaxcut._operators.curves import Curves
from jaxcut._operators.table import CODES
from jaxcut._sweeps.enclosures import Subtrees, breakpoints
from jaxcut.envelopes import _piecewise

# A second tangent replaces the one straight above or below the point if it cuts this much deeper.
DEEPER = 2.0
# Where an operator has no inverse, that tangent is this share of the way to the interval's middle.
INWARD = 1e-3


def products_of(graph: Factoring) -> list[tuple[int, ...]]:
    """Each product with its factors. A quotient t = p / q is also the product p = t * q."""
    subexprs = graph.subexprs
    products = [(t, *subexprs[t].operands) for t in graph.of_kind(PRODUCT)]
    for t, *pair in list(products):
        for p, reciprocal in (pair, pair[::-1]):
            divisor = subexprs[reciprocal].operands[:1]
            if (
                subexprs[reciprocal] == Subexpr(CODES["power"], divisor, (), -1.0)
                and (p,) != divisor
            ):
                products.append((p, t, *divisor))
    return products


def find(layout: Layout) -> list[Terms]:
    graph = layout.graph
    subexprs, products = graph.subexprs, products_of(graph)
    maxima = [(t, *subexprs[t].operands) for t in graph.of_kind(MAXIMUM)]
    curves = [t for t in range(graph.columns) if subexprs[t].kind >= 0]
    subtrees = graph.subtrees
    found = (
        products and McCormickProducts(products),
        maxima and _Maxima(maxima),
        curves and _UnivariateTerms(graph, curves),
        subtrees and _SubtreeTerms(graph, subtrees),
    )
    return [terms for terms in found if isinstance(terms, Terms)]


def _side(t: Array, value: Array) -> Array:
    """1 where the column is below its true value, so that only a cut from below can be violated."""
    return barrier(xp.where(t < value, 1, -1).astype(t.dtype))


def _higher_plane(
    plane: Callable[..., bivariate.Plane], own: Interval, y: Array, value: Array
) -> Support:
    sign, (p, q) = _side(y[0], value), (xp.stack([own.lower[i], own.upper[i]]) for i in (1, 2))
    on_p, on_q, constant = bivariate.higher(plane, p, q, sign, y[1], y[2])
    return Support(sign, xp.stack([on_p, on_q]), constant)


class McCormickProducts(Terms):
    seeded = True

    @staticmethod
    def support(prepared: Interval, y: Float[Array, "3 terms batch"]) -> Support:
        return _higher_plane(bivariate.mccormick, prepared, y, y[1] * y[2])


class _Maxima(Terms):
    seeded = True

    @staticmethod
    def support(prepared: Interval, y: Float[Array, "3 terms batch"]) -> Support:
        return _higher_plane(bivariate.maximum, prepared, y, xp.maximum(y[1], y[2]))


class _Envelopes(NamedTuple):
    """`sides` has the envelope from below and then from above on its first axis."""

    curves: Curves
    on: univariate.Span
    sides: univariate.Envelope


@compiled()
def _envelopes(curves: Curves, own: Interval) -> _Envelopes:
    return _Envelopes(curves, *univariate.envelopes(curves, own.lower[1], own.upper[1]))


class _UnivariateTerms(Terms):
    seeded = True

    def __init__(self, graph: Factoring, terms: list[int]) -> None:
        subexprs = [graph.subexprs[t] for t in terms]
        super().__init__(
            [(t, *subexpr.operands) for t, subexpr in zip(terms, subexprs, strict=True)]
        )
        kind, _, _, parameter = zip(*subexprs, strict=True)
        size = self.columns.shape[1]
        self._curves = Resident(Curves.of(padded(kind, size), padded(parameter, size)))

    def prepare(self, own: Interval, box: Interval) -> _Envelopes:
        return _envelopes(self._curves(), own)

    @staticmethod
    def support(prepared: _Envelopes, y: Float[Array, "2 terms batch"]) -> Support:
        """Where the graph is steep, the tangent level with the point is the better cut."""
        (curves, on, sides), (t, x) = prepared, y
        inside = xp.clip(x, *on.ends)
        inside = xp.where(inside == on.ends[1], on.ends[1], inside)  # The sign of a zero counts.
        sign = xp.where(xp.isinf(t), -xp.sign(t), _side(t, curves.value(inside)))

        mirrored = (curves.shape.mirror != 0) & (on.ends[0] < 0) & (x <= 0)
        level = curves.inverse(xp.where(mirrored, curves.shape.mirror * t, t))
        level = xp.where(mirrored, -level, level)
        middle = xp.clip(on.ends[0] / 2 + on.ends[1] / 2, inside - 1, inside + 1)
        has_level = (curves.shape.direction != 0) & (on.ends[0] < level) & (level < on.ends[1])
        other = xp.where(has_level, level, inside + INWARD * (middle - inside))

        lines = univariate.line_at(curves, on, sign, sides.side(sign), xp.stack([inside, other]))
        lines = barrier(lines)
        depth = or_least((lines.at(x) - sign * t) * xp.rsqrt(1 + lines.slope**2))
        deeper = (depth[1] > DEEPER * xp.maximum(depth[0], 0)) | (depth[0] == -xp.inf)
        line = univariate.Line(*together(xp.where(deeper, both[1], both[0]) for both in lines))
        constant = univariate.intercept(curves, on, sign, line.slope, line.point)
        return Support(sign, line.slope[None], constant, line.at(x))


class _Hulls(NamedTuple):
    values: Float[Array, "2 pieces+1 terms boxes"]
    slopes: Float[Array, "pieces 2 terms boxes"]
    breakpoints: Float[Array, "pieces+1 terms boxes"]


@compiled()
def _hulls(values: Array, own: Interval) -> _Hulls:
    points = breakpoints(Interval(own.lower[1], own.upper[1]), SUBTREE_PIECES, SUBTREE_PIECES + 1)
    return _Hulls(values, _piecewise.hull_slopes(values, points), points)


class _SubtreeTerms(Terms):
    """The hull of a piecewise linear enclosure stands in for the true envelope."""

    seeded = True

    def __init__(self, graph: Factoring, terms: list[int]) -> None:
        super().__init__([(t, graph.base[t]) for t in terms])
        self._enclose = Subtrees(graph.subexprs, graph.base, np.array(terms))

    def prepare(self, own: Interval, box: Interval) -> _Hulls:
        return _hulls(self._enclose(box, SUBTREE_PIECES).values, own)

    @staticmethod
    def support(prepared: _Hulls, y: Float[Array, "2 terms batch"]) -> Support:
        (values, slopes, points), (t, x) = prepared, y
        signs = xp.array([1, -1], t.dtype).reshape(2, 1, 1)
        heights = _piecewise.heights(values[:, :, None], signs)
        slope, constant = _piecewise.hull_line(heights, slopes, points[:, None], x)
        depth = or_least(constant + slope * x) - signs * t
        under = barrier((depth[0] > depth[1]) | (t == -xp.inf))
        sign, slope, constant = (xp.where(under, x[0], x[1]) for x in (signs, slope, constant))
        return Support(sign, slope[None], constant)


FAMILY = Family(find, method="mccormick")
