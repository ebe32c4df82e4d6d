"""Cuts for whole covering rows, which know that the row's side is what its terms must reach."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.arithmetic import epsilon, larger
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.padding import Resident, bucket, padded
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Bool, Float, Int
from jaxcut._cuts.columns.covering_rows import Block, Cover, Covers
from jaxcut._cuts.interface import Family, Layout, Support, Terms
from jaxcut._sweeps.estimators import ABSENT
from jaxcut.envelopes import _covering_cut, _integer_covering, _polynomial_covering

# Up to this side a block of two integers has at most 64 facets. Beyond, the chords are as good.
MAX_INTEGER_SIDE = 2000

Slots = Float[Array, "d n terms #batch"]


def find(layout: Layout) -> list[Terms]:
    covers = Covers(layout)
    small = [cover for cover in covers.integer if cover.side <= MAX_INTEGER_SIDE]
    groups = collections.defaultdict(list)
    kinds = (
        (_Bilinear, covers.bilinear),
        (_Integer, small),
        (_PolynomialCovering, covers.polynomial),
    )
    for kind, found in kinds:
        for cover in found:
            d = max(len(block.columns) for block in cover.blocks)
            groups[
                kind, bucket(d, 4) if kind is _PolynomialCovering else 2, bucket(len(cover.blocks))
            ].append(cover)
    return [kind(layout, found, d, n) for (kind, d, n), found in groups.items()]


class _CoveringTable(NamedTuple):
    """The fields of `Block`, with a slot for each of d columns in each of n blocks.

    `first` is the row's first slot with the same column.
    """

    signs: Slots
    linear: Slots
    exponents: Slots
    is_integer: Bool[Array, "d n terms 1"]
    first: Int[Array, "d n terms 1"]
    weight: Float[Array, "n terms 1"]
    is_fixed: Bool[Array, "n terms 1"]
    side: Float[Array, "terms 1"]


class _CoveringRows(NamedTuple):
    """What a kernel reads, and how its slopes on the signed slots become a cut on the columns."""

    kernel: Any
    signs: Slots
    first: Int[Array, "d n terms 1"]
    corners: Slots
    rest: Float[Array, "terms boxes"]


class _Covering(Terms):
    def __init__(self, layout: Layout, covers: Sequence[Cover], d: int, n: int) -> None:
        nothing = Block((), (), ())
        rows = [[*cover.blocks, *[nothing] * (n - len(cover.blocks))] for cover in covers]

        def slots(field: str, filler: float, dtype: type = float) -> np.ndarray:
            own = [[(*getattr(x, field), *[filler] * d)[:d] for x in row] for row in rows]
            return np.array(own, dtype).T

        columns = slots("columns", ABSENT, int)
        by_row = columns.reshape(d * n, -1).T
        super().__init__(by_row.tolist())
        first = np.transpose([_first_places(own) for own in by_row.tolist()]).reshape(d, n, -1)
        fields = (
            slots("signs", 1),
            slots("linear", 0),
            slots("exponents", 0),
            np.array(layout.whole)[columns] & (columns != ABSENT),
            first,
            np.array([[x.weight for x in row] for row in rows], float).T,
            np.array([[x.is_fixed for x in row] for row in rows]).T,
            np.array([cover.side for cover in covers], float),
        )
        self._table = Resident(_CoveringTable(*(padded(x, self.columns.shape[1]) for x in fields)))
        self.cuts_root = any(cover.rest > 0 for cover in covers)


def _first_places(columns: list[int]) -> list[int]:
    places: dict[int, int] = {}
    return [k if i == ABSENT else places.setdefault(i, k) for k, i in enumerate(columns)]


def _signed(table: _CoveringTable, own: Interval) -> tuple[Slots, Slots]:
    """The slots' bounds. A term that is moved to the side stays at its upper one."""
    lower, upper = (end.reshape(*table.signs.shape[:2], *end.shape[1:]) for end in own)
    lower, upper = (
        xp.where(table.signs > 0, lower, -upper),
        xp.where(table.signs > 0, upper, -lower),
    )
    return xp.where(table.is_fixed, upper, lower), upper


def _support(
    rows: _CoveringRows, y: Array, kernel: Callable[[Slots], Sequence[Array] | Array]
) -> Support:
    slopes = xp.asarray(kernel(rows.signs * y.reshape(*rows.signs.shape[:2], *y.shape[1:])))
    # The margin covers the sums over a column's slots.
    slopes = barrier(larger(xp.zeros_like(slopes), slopes) * (1 + len(y) * epsilon(y)))
    flat, corners, signs, first = (
        x.reshape(len(y), *x.shape[2:]) for x in (slopes, rows.corners, rows.signs, rows.first)
    )
    side, own = _covering_cut.side([flat], [corners], rows.rest), signs * flat

    def merged() -> Array:
        _, term, point = xp.indices(own.shape, sparse=True)
        return xp.add_at(xp.zeros_like(own), (first, term, point), own)

    own = xp.cond((first != xp.arange(len(y))[:, None, None]).any(), merged, lambda: own)
    return Support.of(own, side)


class _Bilinear(_Covering):
    def prepare(self, own: Interval, box: Interval) -> _CoveringRows:
        return _bilinear(self._table(), own)

    @staticmethod
    def support(prepared: _CoveringRows, y: Float[Array, "width terms batch"]) -> Support:
        return _support(prepared, y, lambda v: _covering_cut.slopes(prepared.kernel, v[0], v[1]))


@compiled()
def _bilinear(table: _CoveringTable, own: Interval) -> _CoveringRows:
    lower, upper = _signed(table, own)
    is_integer = table.is_integer & ~table.is_fixed
    factors = ((table.linear[i], (lower[i], upper[i]), is_integer[i]) for i in (0, 1))
    blocks = _covering_cut.shifted(table.side, table.weight, *factors)
    corners = xp.stack([blocks.x.corner, blocks.y.corner])
    return _CoveringRows(blocks, table.signs, table.first, corners, blocks.rest)


class _Integer(_Covering):
    def __init__(self, layout: Layout, covers: Sequence[Cover], d: int, n: int) -> None:
        super().__init__(layout, covers, d, n)
        every = [_integer_covering.facets(int(cover.side)) for cover in covers]
        count = bucket(max(map(len, every)))
        facets = np.stack([own[np.arange(count) * len(own) // count] for own in every], -1)
        table = self._table.host
        zeros, facets = 0 * table.linear, padded(facets[:, :, None], self.columns.shape[1])
        rows = _CoveringRows(
            (facets, table.weight > 0), table.signs, table.first, zeros, table.side
        )
        self._rows = Resident(rows)

    def prepare(self, own: Interval, box: Interval) -> _CoveringRows:
        return self._rows()

    @staticmethod
    def support(prepared: _CoveringRows, y: Float[Array, "width terms batch"]) -> Support:
        facets, is_block = prepared.kernel
        return _support(
            prepared, y, lambda v: [is_block * x for x in _integer_covering.lowest(facets, *v)]
        )


class _PolynomialCovering(_Covering):
    def prepare(self, own: Interval, box: Interval) -> _CoveringRows:
        return _polynomial(self._table(), own)

    @staticmethod
    def support(prepared: _CoveringRows, y: Float[Array, "width terms batch"]) -> Support:
        return _support(
            prepared,
            y,
            lambda v: _polynomial_covering.slopes(prepared.kernel, v - prepared.corners),
        )


@compiled()
def _polynomial(table: _CoveringTable, own: Interval) -> _CoveringRows:
    """A linear term is a monomial of degree 1, measured from its bound."""
    lower, upper = _signed(table, own)
    is_linear, zero = table.weight == 0, xp.zeros_like(table.weight)
    weight, *ends = (xp.where(is_linear, x[0], 0) for x in (table.linear, lower, upper))
    blocks = _covering_cut.shifted(
        table.side, zero, (weight, ends, zero > 0), (zero, (zero, zero), zero > 0)
    )
    is_own = is_linear & (xp.arange(len(lower)) == 0)[:, None, None, None]
    row = _polynomial_covering.Polynomial(
        xp.where(is_own, 1, table.exponents)[:, None],
        xp.where(is_linear, blocks.x.slope, table.weight / blocks.rest)[None],
        xp.where(is_linear, 0, -table.linear / blocks.rest),
    )
    corners = xp.where(is_own, blocks.x.corner, 0)
    return _CoveringRows(row, table.signs, table.first, corners, blocks.rest)


FAMILY = Family(find, uses_rows=True)
