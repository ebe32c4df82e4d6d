"""Boxes that hold every feasible point whose objective is at most a level."""

import contextlib
import math

import numpy as np

from jaxcut._backend.namespace import on_numpy
from jaxcut._search.arrays import dives
from jaxcut._search.arrays.array_search import ArraySearch
from jaxcut._search.time_limit import SearchThread

# The boxes are refined until about this many hold a point near the level.
WANTED = 512
# Such a point is above the level by at most this share of the tolerance, and misses the rows by at
# most this many of their tolerances.
EXCESS, MISSES = 0.25, 1e4


def level_boxes(search: ArraySearch, least: float, within: float) -> np.ndarray:
    """Those for the level `least + within`. They hold it all, however early they are stopped.

    An infinite level gets the first box, unless that is proven empty.
    """
    task, cutoff = search.task, math.nextafter(least + within, math.inf)
    is_side = np.isfinite(search.sides)
    allowed = MISSES * np.abs(task.accepted[is_side] - search.sides[is_side]).sum()
    thread = SearchThread(search.budget.deadline, search.box[None])
    if least == math.inf:
        return thread.latest[: search.bound < math.inf]

    def run() -> np.ndarray:
        held, fresh, left = search.box[None][:0], search.box[None], 4 * search.nodes + 32 * WANTED
        while len(fresh) and left > 0 and not search.budget.is_late:
            found, left = search.expanded(fresh, cutoff), left - len(fresh)
            is_open = found.bound < cutoff
            is_near = (found.value <= cutoff + EXCESS * within) & (found.miss <= allowed)
            is_held = is_open & (is_near | found.is_final)
            held, doubtful = np.r_[held, found.boxes[is_held]], found.boxes[is_open & ~is_held]
            thread.publish(every := np.r_[held, doubtful])
            boxes, scores = doubtful, search.nodes_of(found, cutoff).blame[is_open & ~is_held]
            if 0 < len(held) < WANTED:
                shares = _shares(held, every, task.widths[:, 0])
                is_wide = shares.max(1) > 1 / WANTED
                boxes, scores = np.r_[boxes, held[is_wide]], np.r_[scores, shares[is_wide]]
                held = held[~is_wide]
            with on_numpy():
                fresh = dives.halves(boxes, scores, task.integer).reshape(-1, *search.box.shape)
        return thread.latest

    with contextlib.suppress(KeyboardInterrupt):
        thread.run(run)
    return thread.latest


def _shares(boxes: np.ndarray, every: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Widths as shares of those of the hull of every box."""
    hull = every[:, 1].max(0) - every[:, 0].min(0)
    return (boxes[:, 1] - boxes[:, 0]) / np.maximum(hull, 1e-9 * first)
