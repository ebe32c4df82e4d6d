"""Staircase cuts for products, from their factors' estimators (He, chapters 2 and 3)."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcut.envelopes import multilinear
from jaxcut.envelopes.arithmetic import greatest, total
from jaxcut.envelopes.lifting import slopes
from jaxcut.envelopes.staircases import facet
from jaxcut.model.graph import PRODUCT, Node
from jaxcut.propagation import estimators
from jaxcut.propagation.estimators import ABSENT, Definitions, operands
from jaxcut.propagation.intervals import Interval
from jaxcut.propagation.tables import Resident
from jaxcut.separation.terms import Layout, Support, Terms


def find(layout: Layout) -> list[Terms]:
    """The products in which a factor has estimators, grouped by the depth that those reach."""
    nodes = layout.graph.nodes
    by_depth: dict[int, list[int]] = {0: [], 1: [], 2: []}
    for t in layout.graph.of_kind(PRODUCT):
        below = [i for factor in nodes[t].operands for i in operands(nodes, factor) if i != ABSENT]
        by_depth[bool(below) + any(operands(nodes, i)[0] != ABSENT for i in below)].append(t)
    return [_Products(nodes, by_depth[depth], depth) for depth in (1, 2) if by_depth[depth]]


def _factor_columns(nodes: Sequence[Node], index: int, depth: int) -> list[int]:
    if depth == 0:
        return [index]
    return [
        index,
        *(i for p in operands(nodes, index) for i in _factor_columns(nodes, p, depth - 1)),
    ]


class _Factors(NamedTuple):
    """Both factors' levels, and their estimators as forms, which end with the factor itself.

    `first` gives, for each of the factors' columns, the first of them that is the same column.
    """

    a: Float[Array, "2 n+1 terms boxes"]
    forms: Float[Array, "n 1+columns 2 terms boxes"]
    reach: Float[Array, "1+columns 2 terms boxes"]
    first: Int[Array, "2*columns terms 1"]


@jax.jit
def _factors(node: Definitions, below: Definitions | None, first: Array, own: Interval) -> _Factors:
    box = Interval(*(_by_factor(end) for end in own))
    found = (
        estimators.at_depth_one(node, box)
        if below is None
        else estimators.at_depth_two(node, below, box)
    )
    level, form = estimators.in_order(jax.lax.optimization_barrier(found))
    itself = jnp.zeros_like(form[:, :1]).at[1].set(1)
    a = jnp.concatenate([box.lower[:1], level, box.upper[:1]])
    forms = jnp.concatenate([form, itself], axis=1)
    return _Factors(
        jnp.moveaxis(a, 1, 0), jnp.moveaxis(forms, 1, 0), estimators.reach_of(box), first
    )


def _by_factor(columns: Float[Array, "width *shape"]) -> Float[Array, "columns 2 *shape"]:
    """Terms list their own column, and then each column of the two factors in turn."""
    return columns[1:].reshape(-1, 2, *columns.shape[1:])


class _Products(Terms):
    def __init__(self, nodes: Sequence[Node], terms: list[int], depth: int) -> None:
        columns_of = functools.cache(functools.partial(_factor_columns, nodes, depth=depth))
        pairs = (zip(*map(columns_of, nodes[t].operands), strict=True) for t in terms)
        super().__init__([(t, *sum(pair, ())) for t, pair in zip(terms, pairs, strict=True)])
        listed = self.columns[1:]
        factors = listed.reshape(-1, 2, *listed.shape[1:])
        below = estimators.define(nodes, factors[[1, 4]]) if depth == 2 else None
        first = (listed[:, None] == listed).argmax(1).astype(np.int32)
        self._table = Resident((estimators.define(nodes, factors[0]), below, first))

    def prepare(self, own: Interval, box: Interval) -> _Factors:
        return _factors(*self._table(), own)

    @staticmethod
    def support(prepared: _Factors, y: Float[Array, "width terms batch"]) -> Support:
        a, forms, reach, first = prepared
        columns = _by_factor(y)
        u = [form[0] + total(form[1:] * columns) for form in forms]
        u = jnp.stack([jnp.broadcast_to(a[:, 0], u[0].shape), *u], axis=1)
        under = y[0] < y[1] * y[2]
        z = slopes(jax.lax.optimization_barrier(u), a)
        alpha, beta, error = jax.lax.optimization_barrier(
            facet(multilinear.PRODUCT, z, a, (False, under))
        )
        sign = jnp.where(under, 1, -1).astype(y.dtype)
        weights = sign * jnp.moveaxis(alpha[:, 1:], 1, 0)
        form = jax.lax.optimization_barrier(estimators.mix(list(weights), list(forms), reach))

        listed = form[1:].reshape(-1, *form.shape[2:])
        place = jnp.arange(len(listed)).reshape(-1, 1, 1)
        merged = sum(jnp.where(to == place, x, 0) for to, x in zip(first, listed, strict=True))
        # Without an estimator the facet is McCormick's, which the factorable family has.
        is_new = greatest(weights[:-1]).max(0) > 0
        constant = jnp.where(is_new, total(form[0]) + sign * beta - 2 * error, -jnp.inf)
        return Support(sign, merged, constant)  # type: ignore[arg-type]
