"""Optimisation-based bound tightening (OBBT): each column's extremes over the LP and the cutoff.

The optima are far apart on the LP's boundary, so they are also a good batch of points to separate.
"""

import numpy as np

from jaxcut._backend.types import Int
from jaxcut._cuts.batches import POINTS
from jaxcut._cuts.boxes import Box
from jaxcut._lp.column_extremes import Extremes
from jaxcut._lp.derived_programs import with_cutoff, with_cuts
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.cut_pool import CutPool
from jaxcut._search.region import FoundCuts, Region

# An end is left alone if some point of the LP is within this share of the width from it.
NEAR = 1e-3
# The cuts that a batch of optima may add, for each of its points.
CUTS_PER_POINT = 6
# An end that has not moved gains this much promise in each sweep, so that it gets another turn.
RECOVERY = 0.02


class Obbt:
    """Remembers, from region to region, the cuts that helped, and which ends moved."""

    def __init__(self, region: Region, columns: Int[np.ndarray, " chosen"]) -> None:
        self._columns, self._cuts = columns[columns < region.lasting], FoundCuts.none(0)
        # For each lower and upper end, the share of its width that it last moved by.
        self._promise = np.ones((2, len(self._columns)))

    @np.errstate(invalid="ignore", over="ignore")
    def run(
        self,
        region: Region,
        pool: CutPool,
        optimum: np.ndarray | None,
        cutoff: float,
        budget: Budget,
        mark: float,
    ) -> tuple[Box, list[np.ndarray]]:
        """New bounds on the graph's columns, from the pool's LP, and the optima that gave them."""
        program, columns = with_cutoff(pool.solver.program, cutoff), self._columns
        cuts = region.inherited(self._cuts)
        lp, is_used = Extremes(with_cuts(program, cuts.A, cuts.b)), np.zeros(len(cuts.b), bool)

        # Upper ends are negated, so that every end is a lower one.
        box, signs = region.box, np.array([[1], [-1]])
        ends, width = signs * box[:, columns], region.widths[columns]
        unit = np.where(width < np.inf, width, 1)
        worthwhile, is_open = ends + NEAR * unit, np.tile(width > 0, (2, 1))
        if optimum is not None:
            is_open &= signs * optimum[columns] > worthwhile
        self._promise, points, done = np.minimum(self._promise + RECOVERY, 1), [], 0

        while is_open.any() and budget.lasts(mark):
            at = np.unravel_index(np.where(is_open, self._promise, -1).argmax(), ends.shape)
            is_open[at], work = False, lp.work
            found = lp.least(columns[at[1]], signs[at[0], 0], worthwhile[at], budget.until)
            budget.spend(costs.WARM_LP, lp.work - work)
            self._promise[at] = np.nan_to_num((found.bound - ends[at]) / unit[at[1]])
            is_used |= found.duals[len(program.row_lower) :] != 0
            if found.point is not None:
                is_open &= signs * found.point[columns] > worthwhile
                points.append(found.point)
            if len(batch := points[done:]) == POINTS or (batch and not is_open.any()):
                new = region.cuts(np.array(batch), pool.families())
                new = new.only(np.arange(min(len(new.b), CUTS_PER_POINT * len(batch))))
                lp.add_cuts(new.A, new.b)
                pool.count(new)
                budget.spend_on_cuts(region)
                cuts, done = cuts.then(new), len(points)
                is_used = np.r_[is_used, np.ones(len(new.b), bool)]

        self._cuts = cuts.only(np.flatnonzero(is_used))
        proven = np.array([lp.program.lower, lp.program.upper])
        box[:, : region.lasting] = proven[:, : region.lasting]
        return box, points
