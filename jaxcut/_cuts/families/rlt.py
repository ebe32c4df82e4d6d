"""Products of a row and a column's bound, written in the columns (Sherali and Adams's RLT).

A row Q(y) >= 0 and a bound y₀ >= l give y₀ Q(y) - l Q(y) >= 0. Each product y₀ yᵢ in it is replaced
by its column, or by McCormick's plane at the point if it has none.
"""

import collections
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcut._backend.arithmetic import epsilon, or_least, times
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.padding import Resident, bucket, padded
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Float
from jaxcut._cuts.cleaning import covered
from jaxcut._cuts.columns.inequalities import Inequality, definitions
from jaxcut._cuts.columns.monomials import ONE, Monomials
from jaxcut._cuts.interface import Family, Layout, Support, Terms
from jaxcut._operators import bivariate
from jaxcut._sweeps.estimators import ABSENT

# The longest row that is multiplied, and the most products. The more complete ones come first.
MAX_TERMS, MAX_PRODUCTS = 31, 4096


def find(layout: Layout) -> list[Terms]:
    rows, groups = [*layout.inequalities, *definitions(layout.graph)], collections.defaultdict(list)
    for row, multiplier in _pairs(rows, layout.monomials):
        product = _multiplied(row, multiplier, layout.monomials)
        groups[bucket(len(product.columns))].append(product)
    return [_RowProducts(products, width) for width, products in groups.items()]


def _pairs(rows: Sequence[Inequality], monomials: Monomials) -> list[tuple[Inequality, int]]:
    """Rows and multipliers of which some product is a column."""
    pairs = [
        (count / len(row.terms), row, multiplier)
        for row in rows
        if 1 < len(row.terms) <= MAX_TERMS and row.is_tame
        for multiplier, count in collections.Counter(
            j for i in row.terms for j in sorted(monomials.partners.get(i, ()))
        ).items()
    ]
    return [pair[1:] for pair in sorted(pairs, key=lambda pair: -pair[0])[:MAX_PRODUCTS]]


class _RowProduct(NamedTuple):
    """Three weights for each column, the multiplier first, and two constants.

    The row is `plain @ y + plain_constant >= 0`. Its product with y₀ is
    `lifted @ y + lifted_constant + y₀ * (missing @ y)`.
    """

    columns: list[int]
    weights: list[list[Fraction]]
    constants: tuple[Fraction, Fraction]


def _multiplied(row: Inequality, multiplier: int, monomials: Monomials) -> _RowProduct:
    weights: dict[int, list] = collections.defaultdict(lambda: [0, 0, 0])
    weights[multiplier][1] = -row.side
    for column, weight in row.terms.items():
        weights[column][0] = weight
        if (product := monomials.product(column, multiplier)) is None:
            weights[column][2] = weight
        else:
            weights[product][1] += weight
    constant = weights.pop(ONE, (0, Fraction(0)))[1]
    return _RowProduct([*weights], [*weights.values()], (-row.side, constant))


class _RltTable(NamedTuple):
    weights: Float[Array, "3 width terms 1"]
    constants: Float[Array, "2 terms 1"]


class _RowProducts(Terms):
    def __init__(self, products: Sequence[_RowProduct], width: int) -> None:
        super().__init__([[*each.columns, *[ABSENT] * width][:width] for each in products])
        weights = np.zeros((len(products), width, 3))
        for own, each in zip(weights, products, strict=True):
            own[: len(each.columns)] = each.weights
        fields = weights.T, np.array([each.constants for each in products], float).T
        self._table = Resident(_RltTable(*(padded(x, self.columns.shape[1]) for x in fields)))

    def prepare(self, own: Interval, box: Interval) -> tuple[_RltTable, Interval]:
        return self._table(), own

    @staticmethod
    def support(
        prepared: tuple[_RltTable, Interval], y: Float[Array, "width terms batch"]
    ) -> Support:
        """The multiplier's lower and upper bounds lie on a first axis, until one is chosen."""
        ((plain, lifted, missing), constants), own = prepared
        ends, eps = xp.stack(own), epsilon(y)
        sign, bound = xp.array([1, -1], y.dtype).reshape(2, 1, 1, 1), ends[:, :1]
        under = xp.where(sign * missing > 0, -1, 1).astype(y.dtype)
        plane = bivariate.higher(bivariate.mccormick, ends, bound, under, y, y[:1])
        on_own, on_multiplier, offset = (times(xp.abs(missing), x) for x in plane)

        is_first = xp.arange(len(y))[:, None, None] == 0
        parts = sign * lifted, -sign * bound * plain, -on_own
        slopes = sum(parts) - xp.where(is_first, on_multiplier.sum(1, keepdims=True), 0)
        size = sum(map(xp.abs, parts))
        size = size + xp.where(is_first, xp.abs(on_multiplier).sum(1, keepdims=True), 0)
        parts = (-sign * constants[1])[:, 0], (sign * bound * constants[0])[:, 0], offset.sum(1)
        reach = xp.abs(parts[0]) + xp.abs(parts[1]) + xp.abs(offset).sum(1)
        lower = sum(parts) - (len(y) + 4) * eps * reach

        slopes, size, lower = barrier((slopes, size, lower))
        depth = or_least(lower - (slopes * y).sum(1))
        is_lower = barrier(depth[0] >= depth[1])
        slopes, size, lower = (xp.where(is_lower, x[0], x[1]) for x in (slopes, size, lower))
        return Support.of(*covered(slopes, (len(y) + 4) * eps * size, lower, own))


FAMILY = Family(find, uses_rows=True)
