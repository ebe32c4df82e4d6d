"""Staircase cuts for products, from their factors' estimators (He, chapters 2 and 3)."""

import functools
from collections.abc import Sequence

from jaxcut._backend.arithmetic import greatest
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier, together
from jaxcut._backend.types import Array, Float
from jaxcut._cuts.inner_functions import Compositions, Inner
from jaxcut._cuts.interface import Family, Layout, Support, Terms
from jaxcut._model.graph import PRODUCT
from jaxcut._sweeps.estimators import ABSENT, Derivation, columns_of
from jaxcut.envelopes import _multilinear
from jaxcut.envelopes._staircase import facet


def find(layout: Layout) -> list[Terms]:
    """The products in which a factor has estimators, grouped by the depth that those reach."""
    subexprs = layout.graph.subexprs

    @functools.cache
    def depth_of(factor: int) -> int:
        _, p, below_p, _, _, below_q, _ = columns_of(subexprs, factor, 2)
        return (p != ABSENT) + (below_p != ABSENT or below_q != ABSENT)

    by_depth: dict[int, dict] = {0: {}, 1: {}, 2: {}}
    for t in layout.graph.of_kind(PRODUCT):
        by_depth[max(map(depth_of, subexprs[t].operands))][t] = subexprs[t].operands
    if not (factors := by_depth[1] | by_depth[2]):
        return []
    derivation = Derivation(subexprs, factors)
    return [CompositeProducts(subexprs, by_depth[d], derivation, d) for d in (1, 2) if by_depth[d]]


class CompositeProducts(Compositions):
    @staticmethod
    def support(prepared: Inner, y: Float[Array, "width terms batch"]) -> Support:
        a, z = prepared.lifted(y)
        under = barrier(y[0] < y[1] * y[2])
        by_factor = [
            [row[i] for row in z] if isinstance(z, Sequence) else z[:, i] for i in range(2)
        ]
        alpha, beta, error, _ = facet(
            _multilinear.PRODUCT, by_factor, a.swapaxes(0, 1), (False, under)
        )

        sign = xp.where(under, 1, -1).astype(y.dtype)
        is_first = (xp.arange(2) == 0)[:, None, None]
        weights = together(sign * xp.where(is_first, f, g) for f, g in zip(*alpha, strict=True))
        slopes, offset = prepared.projected(weights)
        # Without an estimator the facet is McCormick's, which the factorable family has.
        is_new = greatest(greatest(weights[:-1])) > 0
        constant = xp.where(is_new, offset + sign * beta - 2 * error, -xp.inf)
        return Support(sign, *barrier((slopes, constant)))


FAMILY = Family(find, method="composite")
