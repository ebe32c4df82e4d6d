"""Probing: cut a column's interval into slices, propagate them all, and keep the hull of the rest.

Every point lies in some slice of each column, so each column's hull is a box that holds them all.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcut.search import budget as costs
from jaxcut.search.budget import Budget
from jaxcut.separation.region import LANES, Region

# The slices of one column, unless so few columns are probed that a batch has room for more.
SLICES = 8
# Another sweep follows if this one narrowed some column by this share.
PROGRESS = 0.05


def probe(
    region: Region,
    columns: Int[np.ndarray, " chosen"],
    whole: Bool[np.ndarray, " columns"],
    budget: Budget,
    mark: float,
) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, " columns"]]:
    """New bounds on the graph's columns. They are crossed if the region is empty."""
    lower, upper = region.lower, region.upper
    while True:
        with np.errstate(over="ignore", invalid="ignore"):
            width = upper - lower
        pending = [i for i in columns.tolist() if 0 < width[i] < np.inf]
        count = max(SLICES, LANES // max(len(pending), 1))
        while pending and budget.lasts(mark):
            batch: dict[int, np.ndarray] = {}
            while pending and sum(map(len, batch.values())) + count <= LANES:
                column = pending.pop(0)
                batch[column] = _slices(lower[column], upper[column], whole[column], count)
            lower, upper = _hull(region, lower, upper, batch)
            budget.spend(costs.PROPAGATION_STEP * region.steps)
            if (lower > upper).any():
                return lower, upper
        with np.errstate(over="ignore", invalid="ignore"):
            if not (upper - lower < (1 - PROGRESS) * width)[columns].any():
                return lower, upper


def _slices(
    lower: float, upper: float, is_whole: bool, count: int
) -> Float[np.ndarray, "slices 2"]:
    edges = np.clip(np.linspace(lower, upper, count + 1), lower, upper)
    if (
        is_whole
        and upper - lower < count
        and max(-lower, upper) < 2**52
        and np.ceil(lower) <= upper
    ):
        return np.arange(np.ceil(lower), np.floor(upper) + 1)[:, None] * [1, 1]
    return np.c_[edges[:-1], edges[1:]]


def _hull(
    region: Region, lower: np.ndarray, upper: np.ndarray, batch: dict[int, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    sizes = [*map(len, batch.values())]
    boxes = np.tile(np.array([lower, upper])[:, None], (1, sum(sizes), 1))
    boxes[:, np.arange(sum(sizes)), np.repeat([*batch], sizes)] = np.vstack([*batch.values()]).T
    low, high, empty = region.propagate(*boxes)
    starts = np.cumsum([0, *sizes[:-1]])
    low = np.minimum.reduceat(np.where(empty[:, None], np.inf, low), starts).max(0)
    high = np.maximum.reduceat(np.where(empty[:, None], -np.inf, high), starts).min(0)
    return np.maximum(lower, low), np.minimum(upper, high)
