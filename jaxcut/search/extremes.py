"""Bound tightening by optimisation: each column's proven extremes over the LP and the cutoff.

The optima are far apart on the LP's boundary, so they are also a good batch of points to separate.
"""

import math

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxcut.lp.extremes import Extremes
from jaxcut.lp.variants import with_cuts
from jaxcut.search import budget as costs
from jaxcut.search.budget import Budget
from jaxcut.search.pool import Pool
from jaxcut.separation.region import POINTS, Found, Region

# An end is left alone if some point of the LP is within this share of the width from it.
NEAR = 1e-3
# The cuts that a batch of optima may add, for each of its points.
CUTS_PER_POINT = 6


class Sweeps:
    """Remembers, from region to region, the cuts that helped, and which ends moved."""

    def __init__(self, region: Region, columns: Int[np.ndarray, " chosen"]) -> None:
        self._columns, self._cuts = columns[columns < region.lasting], Found.none(0)
        # For each lower and upper end, the share of its width that it last moved by.
        self._promise = np.ones((2, len(self._columns)))

    @np.errstate(invalid="ignore", over="ignore")
    def run(
        self, region: Region, pool: Pool, seen: np.ndarray | None, budget: Budget, mark: float
    ) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, " columns"]]:
        """New bounds on the graph's columns. `seen` is a point of the LP."""
        program, cuts, columns = region.program, region.inherited(self._cuts), self._columns
        if math.isfinite(side := np.nextafter(region.cutoff - program.offset, math.inf)):
            program = with_cuts(program, scipy.sparse.csr_array(program.cost[None]), np.r_[side])
        lp = Extremes(with_cuts(program, *pool.cuts.then(cuts)[:2]))
        is_used = np.zeros(len(cuts.b), bool)
        ends, width = np.array([region.lower, -region.upper])[:, columns], region.widths[columns]
        worthwhile = np.where(
            np.isfinite(ends), ends + NEAR * np.where(width < np.inf, width, 1), ends
        )
        is_open, signs = np.tile(width > 0, (2, 1)), np.array([[1], [-1]])
        points, last = [], seen
        self._promise = np.minimum(self._promise + 0.02, 1)

        while budget.lasts(mark):
            if last is not None:
                is_open &= signs * last[columns] > worthwhile
            if not is_open.any():
                break
            end, k = np.unravel_index(np.where(is_open, self._promise, -1).argmax(), ends.shape)
            is_open[end, k], work = False, lp.work
            bound, last, duals = lp.least(
                columns[k], 1 - 2 * end, worthwhile[end, k], budget.deadline
            )
            budget.spend(costs.WARM_LP, lp.work - work)
            moved = (bound - ends[end, k]) / width[k] if width[k] < np.inf else bound > ends[end, k]
            self._promise[end, k] = moved
            is_used |= duals[len(duals) - len(is_used) :] != 0
            points += [] if last is None else [last]
            if len(points) == POINTS or (points and not is_open.any()):
                new = region.cuts(np.array(points), pool.families())
                new = new.only(np.arange(min(len(new.b), CUTS_PER_POINT * len(points))))
                lp.add_cuts(new.A, new.b)
                budget.spend_on_cuts(region)
                cuts, points = cuts.then(new), []
                is_used = np.r_[is_used, np.ones(len(new.b), bool)]

        self._cuts = cuts.only(np.flatnonzero(is_used))
        lower, upper, own = region.lower.copy(), region.upper.copy(), slice(region.lasting)
        lower[own], upper[own] = lp.program.lower[own], lp.program.upper[own]
        return lower, upper
