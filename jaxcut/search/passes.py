"""Passes after the first rounds of cuts: find a cutoff, narrow the box, and cut again."""

import math

import numpy as np

from jaxcut.model.graph import SUM
from jaxcut.search import estimators, tableau
from jaxcut.search.budget import Budget
from jaxcut.search.extremes import Sweeps
from jaxcut.search.incumbents import Incumbents
from jaxcut.search.probing import Probing
from jaxcut.search.results import Status
from jaxcut.search.rounds import SMALL_BOUND, Rounds
from jaxcut.search.steps import Steps
from jaxcut.separation.region import Region

# The gap is closed once it is below this share of the cutoff's size.
CLOSED = 1e-6
# A pass is idle if it takes less than these shares off the gap, and off the mean column's width.
GAP_SHARE, WIDTH_SHARE = 0.005, 0.005
# The passes end after this many idle ones in a row, at an effort of 1.
IDLE_PASSES = 2
# The parts of the remaining budget that the steps of a pass may use.
FIRST_LOOK, LATER_LOOKS, PROBING, SWEEP = 0.3, 0.1, 0.1, 0.5
FIRST_STARTS, LATER_STARTS = 4, 2
ESTIMATORS = False


class Passes:
    """Continues `rounds` in ever smaller regions.

    Attributes:
        count: How often the box has been narrowed.
    """

    def __init__(self, rounds: Rounds, budget: Budget, steps: Steps, cutoff: float) -> None:
        self._rounds, self._budget, self._steps, self._given = rounds, budget, steps, cutoff
        region, self.count = rounds.region, 0
        self.incumbents = Incumbents(region, budget)
        nodes = region.graph.nodes
        operands = {i for node in nodes if node.kind != SUM for i in node.operands}
        self._columns = np.array(sorted(operands | {*np.flatnonzero(region.model.integer)}), int)
        self._sweeps = Sweeps(region, self._columns)
        self._probing = Probing(self._columns)

    @property
    def _cutoff(self) -> float:
        return min(self._given, self._steps.cutoff(self.incumbents.objective))

    def run(self, status: Status) -> Status:
        """Go on from rounds that ended with this status."""
        rounds, budget, idle = self._rounds, self._budget, 0
        rounds.enrol("gomory", tableau.cuts)
        rounds.enrol("implied", self._probing.cuts)
        if ESTIMATORS:
            rounds.enrol("estimator", estimators.cuts)
        while status is not Status.INFEASIBLE and idle < IDLE_PASSES and budget.lasts():
            region, bound = rounds.region, rounds.bound
            is_due = self.count & (self.count - 1) == 0
            if (is_due or idle) and not self._is_closed():
                share, starts = (
                    (LATER_LOOKS, LATER_STARTS) if self.count else (FIRST_LOOK, FIRST_STARTS)
                )
                self.incumbents.look(
                    region, rounds.pool.solver.program, rounds.point, starts, budget.share(share)
                )
            if self._is_closed():
                return Status.CONVERGED
            if not len(self._columns):
                break
            rounds.move_to(self._narrowed(region))
            self.count += 1
            status = rounds.run(is_brief=True, wakes=is_due)
            idle = 0 if self._has_moved(region, bound) else idle + 1
        return Status.TIME_LIMIT if budget.is_late and status is not Status.INFEASIBLE else status

    def _narrowed(self, region: Region) -> Region:
        rounds, budget = self._rounds, self._budget
        box = self._sweeps.run(rounds, self._cutoff, budget, budget.share(SWEEP))
        region = region.narrowed(*box, self._cutoff)
        if region.is_empty:
            return region
        box = self._probing.run(region, budget, budget.share(PROBING))
        return region.narrowed(*box, region.cutoff)

    def _is_closed(self) -> bool:
        best = min(self._given, self.incumbents.objective)
        return best - self._rounds.bound <= CLOSED * max(abs(best), SMALL_BOUND) < math.inf

    @np.errstate(invalid="ignore", divide="ignore")
    def _has_moved(self, before: Region, bound: float) -> bool:
        now = self._rounds
        gap = min(now.region.cutoff - bound, max(abs(bound), SMALL_BOUND))
        lost = 1 - np.nan_to_num(now.region.widths / before.widths, nan=1)[self._columns]
        gains_bounds = (
            np.isfinite([now.bound, *now.region.lower, *now.region.upper]).sum()
            > np.isfinite([bound, *before.lower, *before.upper]).sum()
        )
        return gains_bounds or now.bound - bound > GAP_SHARE * gap or lost.mean() > WIDTH_SHARE
