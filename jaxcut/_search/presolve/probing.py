"""Probing: cut a column's interval into slices, propagate them all, and keep the hull of the rest.

Every point lies in some slice of each column, so each column's hull is a box that holds them all.
Where the slices are an integer's values, each other column's bounds are also a function of that
integer. Lines under it are kept for the cut family "implied".
"""

import numpy as np

from jaxcut._backend.types import Float, Int
from jaxcut._cuts.batches import LANES
from jaxcut._cuts.boxes import Box
from jaxcut._cuts.dense_rows import intercepts
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.region import Region

# The slices of one column, unless so few columns are probed that a batch has room for more.
SLICES = 8
# Another sweep follows if this one narrowed some column by this share.
PROGRESS = 0.05


class Probing:
    """Keeps each integer's lines, as rows (integer, its weight, column, its weight, side)."""

    def __init__(self, columns: Int[np.ndarray, " chosen"]) -> None:
        self._columns = columns
        self.lines: dict[int, Float[np.ndarray, "lines 5"]] = {}

    @np.errstate(over="ignore", invalid="ignore")
    def run(self, region: Region, budget: Budget, mark: float) -> Box:
        """New bounds on the graph's columns. They are crossed if the region is empty."""
        box, cost = region.box, costs.PROPAGATION_STEP * region.steps
        while True:
            width = box[1] - box[0]
            pending = [i for i in self._columns.tolist() if 0 < width[i] < np.inf]
            count, done = max(SLICES, LANES // max(len(pending), 1)), []
            while pending and budget.lasts(mark - cost / 2) and (box[0] <= box[1]).all():
                batch: dict[int, np.ndarray] = {}
                while pending and sum(map(len, batch.values())) + count <= LANES:
                    done.append(column := pending.pop(0))
                    batch[column] = _slices(box[:, column], region.whole[column], count)
                box = self._hull(region, box, batch)
                budget.spend(cost)
            # What the budget left out comes first next time.
            is_done = np.isin(self._columns, done)
            self._columns = np.r_[self._columns[~is_done], self._columns[is_done]]
            if (box[0] > box[1]).any() or not (box[1] - box[0] < (1 - PROGRESS) * width)[
                done
            ].any():
                return box

    def _hull(self, region: Region, box: Box, batch: dict[int, np.ndarray]) -> Box:
        sizes, slices = [*map(len, batch.values())], np.vstack([*batch.values()])
        boxes = np.repeat(box[:, None], len(slices), 1)
        boxes[:, np.arange(len(slices)), (owners := np.repeat([*batch], sizes))] = slices.T
        lower, upper, empty = region.propagate(*boxes)
        floors, known = np.array([lower, -upper]), box * [[1], [-1]]
        for column in batch:
            own = np.flatnonzero((owners == column) & ~empty)
            known = np.maximum(known, floors[:, own].min(1, initial=np.inf))
            if (
                len(own) > 1
                and (slices[own, 0] == slices[own, 1]).all()
                and column < region.lasting
            ):
                self.lines[column] = _lines(
                    column, slices[own, 0], floors[:, own, : region.lasting]
                )
        return known * [[1], [-1]]


def _slices(ends: Float[np.ndarray, " 2"], is_whole: bool, count: int) -> Float[np.ndarray, "n 2"]:
    lower, upper = ends
    first, last = np.ceil(lower), np.floor(upper)
    if is_whole and 0 <= last - first < count and max(-first, last) < 2**52:
        return np.arange(first, last + 1)[:, None] * [1, 1]
    edges = np.clip(np.linspace(lower, upper, count + 1), lower, upper)
    return np.c_[edges[:-1], edges[1:]]


def _lines(
    integer: int, values: Float[np.ndarray, " n"], floors: Float[np.ndarray, "2 n columns"]
) -> Float[np.ndarray, "lines 5"]:
    """Lines under the lower bounds of each column and of its negative, as slopes between values."""
    is_useful = np.isfinite(floors).all(1) & (floors.min(1) < floors.max(1))
    is_useful[:, integer] = False
    side, column = np.nonzero(is_useful)
    heights = floors[side, :, column].T
    slopes = np.diff(heights, axis=0) / np.diff(values)[:, None]
    constants = intercepts(values[:, None, None], heights[:, None], slopes)
    fields = np.broadcast_arrays(integer, slopes, column, 2 * side - 1, -constants)
    return np.stack(fields, -1)[(slopes != 0) & np.isfinite(constants)]
