"""Split cuts from the cone of one row and the bounds that are nearest to the point."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcut._backend.arithmetic import epsilon, times
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.padding import Resident, bucket, padded
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Bool, Float
from jaxcut._cuts.columns.inequalities import Inequality
from jaxcut._cuts.interface import Family, Layout, Support, Terms
from jaxcut._sweeps.estimators import ABSENT
from jaxcut.envelopes import _split_cut

# An apex this near to a side of the split gives a cut that is too shallow or too steep.
AWAY = 1e-3


def find(layout: Layout) -> list[Terms]:
    """The rows with an integer, but for those whose cones all have a whole apex."""
    groups = collections.defaultdict(list)
    for row in layout.inequalities:
        weights = {abs(weight) for i, weight in row.terms.items() if layout.whole[i]}
        is_unit = len(weights) == 1 and all(layout.whole[i] for i in row.terms)
        if (
            weights
            and len(row.terms) > 1
            and row.is_tame
            and not (is_unit and row.side % min(weights) == 0)
        ):
            groups[bucket(len(row.terms))].append(row)
    return [SplitRows(layout, rows, width) for width, rows in groups.items()]


class SplitTable(NamedTuple):
    """`weights @ y <= side`."""

    weights: Float[Array, "width terms 1"]
    side: Float[Array, "terms 1"]
    is_integer: Bool[Array, "width terms 1"]


class SplitRows(Terms):
    def __init__(self, layout: Layout, rows: Sequence[Inequality], width: int) -> None:
        columns = np.array([[*row.terms, *[ABSENT] * width][:width] for row in rows])
        super().__init__(columns.tolist())
        weights = np.array([[*row.terms.values(), *[0] * width][:width] for row in rows], float)
        is_integer = np.array(layout.whole)[columns] & (columns != ABSENT)
        fields = -weights.T, -np.array([row.side for row in rows], float), is_integer.T
        self._table = Resident(SplitTable(*(padded(x, self.columns.shape[1]) for x in fields)))

    def prepare(self, own: Interval, box: Interval) -> tuple[SplitTable, Interval]:
        return self._table(), own

    @staticmethod
    def support(
        prepared: tuple[SplitTable, Interval], y: Float[Array, "width terms batch"]
    ) -> Support:
        """The row is scaled to give its most fractional integer the weight 1."""
        (weights, side, is_integer), (lower, upper) = prepared
        lower = xp.where(is_integer, xp.ceil(lower), lower)
        upper = xp.where(is_integer, xp.floor(upper), upper)
        sign = barrier(xp.where(y - lower <= upper - y, 1, -1).astype(y.dtype))
        corner, eps = xp.where(sign > 0, lower, upper), epsilon(y)
        fraction = xp.where(is_integer, xp.abs(y - xp.round(y)), -1)
        scale = barrier(1 / xp.where(fraction >= fraction.max(0), xp.abs(weights), 0).max(0))

        terms = weights * corner
        rest = side - terms.sum(0) + (len(y) + 4) * eps * (xp.abs(side) + xp.abs(terms).sum(0))
        a = sign * weights * scale
        a, rest = barrier((a - 2 * eps * xp.abs(a), rest * scale))
        slopes, floor = barrier(_split_cut.rounded_row(a, rest, is_integer))
        terms = times(sign * slopes, corner)
        own = floor + terms.sum(0) + (len(y) + 2) * eps * (xp.abs(floor) + xp.abs(terms).sum(0))
        is_deep = (rest - floor > AWAY) & (rest - floor < 1 - AWAY)
        return Support.of(-sign * slopes, xp.where(is_deep, -own, -xp.inf))


FAMILY = Family(find, uses_rows=True)
