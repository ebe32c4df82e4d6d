"""Restarts of the root node. Each pass looks for an incumbent, tightens the box, and cuts again."""

import math
from collections.abc import Callable

import numpy as np

from jaxcut._cuts.families import FAMILIES, FROM_LP
from jaxcut._model.graph import SUM
from jaxcut._search.budget import Budget
from jaxcut._search.points.incumbents import Incumbents
from jaxcut._search.presolve.obbt import Obbt
from jaxcut._search.presolve.probing import Probing
from jaxcut._search.region import Region
from jaxcut._search.results import SMALL_BOUND, Status
from jaxcut._search.root.cut_loop import EARLY, CutLoop, gap_of

# The gap is closed once it is below this share of the best objective's size.
CLOSED = 1e-6
# A pass is idle if it takes less than this share off the gap, and off the mean column's width.
# The passes end after this many idle ones in a row.
IDLE_SHARE, IDLE_PASSES = 0.005, 2
# The costly families start once a pass takes less than this share off both.
SLOW_SHARE = 0.02
# The starts of a search for points, and the part of the remaining budget that it may use.
FIRST_LOOK, LATER_LOOK = (4, 0.3), (2, 0.1)
# A model with more variables or columns than this is large. Before any narrowing it gets a search
# for a point, brief rounds, a second search, and more rounds.
VARIABLES, COLUMNS = 50, 2000
# The parts of the time left that those get, but for the second search.
GUESS, FIRST_ROUNDS, ROUNDS = 0.1, 0.15, 0.7
# The parts that the two ways of narrowing may use.
OBBT, PROBING = 0.5, 0.1
# A point that is feasible only within a tolerance may be better than the optimum. So the optimal
# points are taken to be within this share of its objective, or of 1.
LENIENCE = 1e-4


def lenient(objective: float) -> float:
    return objective + LENIENCE * max(abs(objective), 1)


class Passes:
    """Continues `rounds` in ever smaller regions.

    Attributes:
        count: How often the box has been narrowed.
    """

    def __init__(
        self,
        rounds: CutLoop,
        budget: Budget,
        cutoff_of: Callable[[float], float],
        incumbents: Incumbents | None = None,
    ) -> None:
        """`cutoff_of` gives the value that a point must reach to improve on an objective."""
        region, self.count = rounds.region, 0
        self._rounds, self._budget, self._given = rounds, budget, region.cutoff
        self._cutoff_of = cutoff_of
        self._is_large = len(region.model.names) > VARIABLES or region.lasting > COLUMNS
        self.incumbents = incumbents or Incumbents(region, budget)
        operands = {
            i for subexpr in region.graph.subexprs if subexpr.kind != SUM for i in subexpr.operands
        }
        self._columns = np.array(sorted(operands | {*np.flatnonzero(region.model.integer)}), int)
        self._obbt, self._probing = Obbt(region, self._columns), Probing(self._columns)
        rounds.implications = self._probing.lines

    def begin(self, effort: float, on_point: Callable[[], object] = lambda: None) -> Status:
        """The first rounds. A large model looks for a point before them, since they may be long."""
        rounds, budget = self._rounds, self._budget
        if not effort:
            return rounds.run()
        for name in EARLY:
            rounds.enrol(name)
        if not self._is_large or rounds.region.is_empty:
            return rounds.run()
        with budget.phase(GUESS):
            self.incumbents.guess()
        on_point()
        rounds.support(self.incumbents.new_optima())
        with budget.phase(FIRST_ROUNDS):
            return rounds.run(is_brief=True, goal=self._cutoff)

    def run(self, status: Status, effort: float, part: float = 1) -> Status:
        """Go on from rounds that ended with this status. Narrowing gets this part of the time."""
        if not effort:
            return status
        rounds, budget = self._rounds, self._budget
        budget.allow(effort)
        self._enrol(is_costly=False)
        if self._is_open(status):
            self._look(*FIRST_LOOK)
        if self._is_open(status) and self._is_large:
            rounds.support(self.incumbents.new_optima())
            with budget.phase(ROUNDS):
                status = rounds.run(is_brief=True, wakes=False, goal=self._cutoff)
            budget.allow(effort)
        with budget.phase(part):
            budget.fit()
            status, budget.limit = self._passes(status), math.inf
        return status

    def _is_open(self, status: Status) -> bool:
        return status is not Status.INFEASIBLE and not self.is_closed()

    def _look(self, starts: int, part: float) -> None:
        rounds, budget = self._rounds, self._budget
        with budget.phase(part):
            lp = rounds.pool.solver.program
            self.incumbents.look(rounds.region, lp, rounds.point, starts, budget.share(part))

    def _passes(self, status: Status) -> Status:
        rounds, budget, idle = self._rounds, self._budget, 0
        while self._is_open(status):
            if idle == IDLE_PASSES or not budget.lasts():
                return Status.TIME_LIMIT if budget.is_late else status
            region, bound = rounds.region, rounds.bound
            # What has not paid gets another turn after 0, 1, 2, 4, 8 passes and so on.
            is_due = self.count & (self.count - 1) == 0
            if self.count and (is_due or idle):
                self._look(*LATER_LOOK)
            if self.is_closed() or not len(self._columns):
                break
            rounds.pool.retire()
            rounds.move_to(self._narrowed(region))
            status, self.count = rounds.run(is_brief=True, wakes=is_due), self.count + 1
            gained, narrowed = self._progress(region, bound)
            idle = 0 if max(gained, narrowed) > IDLE_SHARE else idle + 1
            if max(gained, narrowed) < SLOW_SHARE:
                self._enrol(is_costly=True)
        return Status.CONVERGED if status is not Status.INFEASIBLE and self.is_closed() else status

    def _enrol(self, is_costly: bool) -> None:
        for name in FROM_LP:
            if FAMILIES[name].is_costly == is_costly:
                self._rounds.enrol(name)

    def _narrowed(self, region: Region) -> Region:
        budget, pool, point = self._budget, self._rounds.pool, self._rounds.point
        with budget.phase(OBBT):
            box, points = self._obbt.run(
                region, pool, point, self._cutoff, budget, budget.share(OBBT)
            )
        self.incumbents.try_rounding(points)
        cutoff = self._cutoff
        region = region.narrowed(box, cutoff)
        if region.is_empty:
            return region
        return region.narrowed(self._probing.run(region, budget, budget.share(PROBING)), cutoff)

    @property
    def _cutoff(self) -> float:
        return min(self._given, self._cutoff_of(self.incumbents.objective))

    def is_closed(self, more: float = 0) -> bool:
        best = min(self._given, self.incumbents.objective)
        is_near = (
            best - self._rounds.bound <= (CLOSED + more) * max(abs(best), SMALL_BOUND) < math.inf
        )
        return is_near or self._rounds.bound >= self._cutoff

    @np.errstate(all="ignore")
    def _progress(self, before: Region, bound: float) -> tuple[float, float]:
        """The shares that came off the gap and off the mean width. A new finite end gives 1."""
        now = self._rounds
        if bound == -math.inf:
            gained = float(now.bound > bound)
        else:
            gained = (now.bound - bound) / max(gap_of(bound, now.region.cutoff), math.ulp(0))
        if np.isfinite(now.region.box).sum() > np.isfinite(before.box).sum():
            return gained, 1
        kept = np.nan_to_num(now.region.widths / before.widths, nan=1).clip(0, 1)
        return gained, 1 - kept[self._columns].mean()
