"""Features of each column that include the slopes of the bound, which cost a pass of their own."""

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._search.nodes.bounding import PerColumn, shares
from jaxcut._search.nodes.node_batch import Nodes

# A policy file of version 1 reads these in this order.
FEATURES = (
    "violation",
    "log_violation",
    "width",
    "log_width",
    "log_mean_width",
    "point",
    "usual_point",
    "has_first_lower",
    "has_first_upper",
    "is_whole",
    "is_fractional",
    "best_point",
    "holds_best_point",
    "log_gap",
    "slope_in_lower",
    "slope_in_upper",
    "slope_in_width",
    "slope_share",
)


@np.errstate(all="ignore")
def features(nodes: Nodes, gradients: bool = True) -> Float[np.ndarray, "batch columns features"]:
    """The `FEATURES`, each about 1 in size, and zero for a column that is no candidate.

    Without `gradients`, the four slopes of the bound are zero, and cost nothing.
    """
    mask, width = nodes.candidates, nodes.upper - nodes.lower
    count = np.maximum(mask.sum(1, keepdims=True), 1)

    def beside_largest(values: PerColumn) -> PerColumn:
        return values / np.where(mask, values, 0).max(1, keepdims=True)

    def logarithm(values: PerColumn) -> PerColumn:
        return np.log(np.maximum(values, 1e-6)) / 4

    best = np.full(width.shape[1], np.nan)
    if nodes.best is not None:
        best[: len(nodes.best)] = nodes.best
    outside = (np.clip(best, nodes.lower, nodes.upper) != best) & ~np.isnan(best)
    slopes = nodes.gradient if gradients else np.zeros((2, *width.shape))
    slopes = np.nan_to_num(slopes * width / nodes.gap[:, None], posinf=0, neginf=0) * mask
    rising, falling = slopes[0], -slopes[1]
    columns = (
        beside_largest(nodes.violation),
        logarithm(beside_largest(nodes.violation)),
        beside_largest(nodes.widths),
        logarithm(beside_largest(nodes.widths)),
        (logarithm(nodes.widths) * mask).sum(1, keepdims=True) / count,
        2 * position(nodes, nodes.point) - 1,
        2 * position(nodes, nodes.points) - 1,
        nodes.lower <= nodes.root[0],
        nodes.upper >= nodes.root[1],
        nodes.integer,
        nodes.integer & (np.abs(nodes.point - np.round(nodes.point)) > 1e-6),
        2 * position(nodes, best) - 1,
        ~outside.any(1, keepdims=True) & (nodes.best is not None),
        logarithm(nodes.gap / (nodes.gap + np.abs(nodes.bound)))[:, None],
        np.arcsinh(rising),
        np.arcsinh(falling),
        np.arcsinh(rising + falling),
        beside_largest(shares(np.maximum(rising + falling, 0))),
    )
    table = np.nan_to_num(np.stack(np.broadcast_arrays(*columns), -1)).clip(-8, 8)
    return (table * mask[..., None]).astype(np.float32)


@np.errstate(all="ignore")
def position(nodes: Nodes, points: np.ndarray) -> PerColumn:
    """Where points are in their intervals, from 0 to 1, or one half where that has no meaning."""
    share = (points - nodes.lower) / (nodes.upper - nodes.lower)
    return np.where(np.isfinite(share) & (nodes.upper < np.inf), share, 0.5).clip(0, 1)
