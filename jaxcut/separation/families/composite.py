"""Staircase cuts for products, from their factors' estimators (He, chapters 2 and 3)."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcut.envelopes import multilinear
from jaxcut.envelopes.arithmetic import dot, greatest, total
from jaxcut.envelopes.lifting import slopes
from jaxcut.envelopes.stages import barrier, together
from jaxcut.envelopes.staircases import facet
from jaxcut.model.graph import PRODUCT, Node
from jaxcut.propagation.estimators import ABSENT, Derivation, columns_of
from jaxcut.propagation.forms import Estimators, mix, reach_of, unit
from jaxcut.propagation.intervals import Interval
from jaxcut.propagation.tables import Resident
from jaxcut.separation.terms import Layout, Support, Terms


def find(layout: Layout) -> list[Terms]:
    """The products in which a factor has estimators, grouped by the depth that those reach."""
    nodes = layout.graph.nodes

    @functools.cache
    def depth_of(factor: int) -> int:
        _, p, below_p, _, _, below_q, _ = columns_of(nodes, factor, 2)
        return (p != ABSENT) + (below_p != ABSENT or below_q != ABSENT)

    by_depth: dict[int, list[int]] = {0: [], 1: [], 2: []}
    for t in layout.graph.of_kind(PRODUCT):
        by_depth[max(map(depth_of, nodes[t].operands))].append(t)
    if not (terms := by_depth[1] + by_depth[2]):
        return []
    derivation = Derivation(nodes, sorted({factor for t in terms for factor in nodes[t].operands}))
    return [_Products(nodes, by_depth[d], d, derivation) for d in (1, 2) if by_depth[d]]


class _Factors(NamedTuple):
    """Both factors' estimators, with the factors on the third axis from the end.

    `first` gives, for each of the factors' columns, the first of them that is the same column.
    """

    estimators: Estimators
    box: Interval
    first: Int[Array, "2*columns terms 1"]


class _Products(Terms):
    """A term lists its own column, and then each column of its two factors' estimators in turn."""

    def __init__(
        self, nodes: Sequence[Node], terms: list[int], depth: int, derivation: Derivation
    ) -> None:
        listing = functools.cache(functools.partial(columns_of, nodes, depth=depth))
        pairs = (zip(*map(listing, nodes[t].operands), strict=True) for t in terms)
        super().__init__([(t, *sum(pair, ())) for t, pair in zip(terms, pairs, strict=True)])
        listed = self.columns[1:]
        self._derive = derivation.at_depth(depth, listed[:2])
        self._first = Resident((listed[:, None] == listed).argmax(1).astype(np.int32))

    def prepare(self, own: Interval, box: Interval) -> _Factors:
        return _Factors(self._derive(box), own, self._first())

    @staticmethod
    def support(prepared: _Factors, y: Float[Array, "width terms batch"]) -> Support:
        (level, form), own, first = prepared
        lower, upper, columns = (x[1:].reshape(-1, 2, *x.shape[1:]) for x in (*own, y))
        a = barrier(jnp.concatenate([lower[:1], level, upper[:1]]))
        inner = barrier(form[0] + dot(form[1:], columns[:, None]))
        z = slopes([a[0], *inner, columns[0]], a)
        under = barrier(y[0] < y[1] * y[2])
        by_factor = [[row[i] for row in z] for i in range(2)]
        alpha, beta, error = facet(multilinear.PRODUCT, by_factor, a.swapaxes(0, 1), (False, under))

        sign = jnp.where(under, 1, -1).astype(y.dtype)
        is_first = (jnp.arange(2) == 0)[:, None, None]
        weights = together(sign * jnp.where(is_first, f, g) for f, g in zip(*alpha, strict=True))
        parts = [*form.swapaxes(0, 1), unit(1, form[:, 0])]
        mixed = mix(weights, parts, reach_of(Interval(lower, upper)))

        listed = mixed[1:].reshape(-1, *mixed.shape[2:])
        place = jnp.arange(len(listed)).reshape(-1, 1, 1)
        merged = total([jnp.where(to == place, x, 0) for to, x in zip(first, listed, strict=True)])
        # Without an estimator the facet is McCormick's, which the factorable family has.
        is_new = greatest(greatest(weights[:-1])) > 0
        constant = jnp.where(is_new, total(mixed[0]) + sign * beta - 2 * error, -jnp.inf)
        return Support(sign, *barrier((merged, constant)))
