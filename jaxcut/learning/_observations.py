"""What a network sees of a node's columns, from the pass that bounds the node."""

from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Bool, Float
from jaxcut._search.nodes.node_batch import Nodes, namespace_of
from jaxcut._search.nodes.splits import Either
from jaxcut._search.results import SMALL_OBJECTIVE

# A column's place is told by cosines of these frequencies.
WAVES = (1, 2, 3, 5, 8)
# A stored policy reads these in this order, so a change needs a new version of its format. What is
# `toward` something is positive on the side of the interval that holds the relaxation's optimum.
COLUMN_FEATURES = (
    "log_blame",
    "blame",
    "blame_in_gaps",
    "log_width",
    "width",
    "log_first_width",
    "kept",
    "side",
    "point_toward",
    "rise_in_gaps",
    "rise_in_blames",
    "place_in_root",
    "near_end_is_first",
    "far_end_is_first",
    "best_toward",
    "holds_best",
    "zero_toward",
    "relative_width",
    "is_whole",
    "is_fractional",
    "all_blame_in_gaps",
    "log_gap",
    "log_all_blame",
    "log_mean_width",
    "log_volume_kept",
    "log_distance_to_best",
    "has_inherited_bound",
    *(f"wave_{k}" for k in WAVES),
)
LARGEST = 8


class ColumnFeatures(NamedTuple):
    """The `COLUMN_FEATURES` of each column, and which columns are candidates."""

    features: Float[Either, "*batch columns features"]
    mask: Bool[Either, "*batch columns"]


def column_features(nodes: Nodes) -> ColumnFeatures:
    """The usual observation. Each feature is about 1 in size, and zero outside the mask.

    >>> model = jaxcut.examples.load("polynomial")
    >>> column_features(jaxcut.branching.nodes_of(model, model.lower, model.upper)).features.shape
    (1, 5, 32)
    """
    with namespace_of(nodes.lower):
        own, mask, (lower, upper) = nodes.own, nodes.candidates, nodes.root
        width, middle, size = own.upper - own.lower, own.lower / 2 + own.upper / 2, len(lower)
        count = xp.maximum(mask.sum(-1, keepdims=True), 1)

        def summed(values: Either) -> Either:
            return xp.where(mask, values, 0).sum(-1, keepdims=True)

        def greatest(values: Either) -> Either:
            return xp.where(mask, values, 0).max(-1, keepdims=True)

        best = xp.pad(nodes.tree.best, [(0, size - len(nodes.tree.best))], constant_values=xp.nan)
        point, best = (_single(2 * (x - middle) / width) for x in (own.point, best))
        side, kept = _single(xp.where(point < 0, -1, 1)), xp.nan_to_num(own.kept, nan=1)
        gap, cutoff = nodes.gap[..., None], nodes.tree.cutoff
        scale = xp.where(cutoff < xp.inf, xp.abs(cutoff) + SMALL_OBJECTIVE, gap)
        blame, rise = own.blame * kept, own.rise * kept * side
        shares, widths = (_single(x / greatest(x)) for x in (nodes.blame, nodes.widths))
        is_first, every = (own.lower <= lower, own.upper >= upper), summed(blame)
        relative, first_width = width / (abs(own.lower) + abs(own.upper)), logarithm(nodes.widths)
        columns = (
            logarithm(shares),
            shares,
            squashed(blame / gap),
            logarithm(widths),
            widths,
            first_width,
            kept,
            side,
            side * point,
            squashed(rise / gap),
            squashed(2 * rise / every),
            (2 * middle - lower - upper) / (upper - lower),
            xp.where(side < 0, *is_first),
            xp.where(side > 0, *is_first),
            squashed(side * best) / 2,
            abs(best) <= 1,
            -side * xp.sign(middle) * relative,
            relative,
            nodes.integer,
            nodes.fractions > 0,
            2 * logarithm(every / gap),
            logarithm(gap / scale),
            logarithm(every / scale),
            summed(first_width) / count,
            summed(logarithm(kept)),
            logarithm(greatest(xp.nan_to_num(abs(best)))),
            (own.bound <= own.inherited)[..., None],
            *np.cos(np.pi * np.outer(WAVES, np.arange(size) + 0.5) / size).astype(np.float32),
        )
        return ColumnFeatures(xp.where(mask[..., None], table_of(*columns), 0), mask)


def table_of(*columns: Any) -> Float[Either, "*rows features"]:
    """Features side by side in float32, with zero for those that have no meaning."""
    table = xp.stack(xp.broadcast_arrays(*map(_single, columns)), -1)
    return xp.clip(xp.where(xp.isnan(table), 0, table), -LARGEST, LARGEST)


def logarithm(values: Either) -> Either:
    return xp.log(xp.maximum(_single(values), 1e-6)) / 4


def squashed(values: Either) -> Either:
    return xp.arcsinh(_single(values))


def _single(values: Any) -> Either:
    return xp.asarray(values).astype(np.float32)
