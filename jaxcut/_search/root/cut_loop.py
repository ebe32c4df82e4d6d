"""Rounds of cuts in one region after another: solve the LP, separate a batch, and repeat."""

import collections
import dataclasses
import math
import time
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._cuts.families import FAMILIES
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.solver import Outcome, Solution
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.cut_pool import CutPool
from jaxcut._search.objective_steps import ObjectiveSteps
from jaxcut._search.region import FoundCuts, Region
from jaxcut._search.results import SMALL_BOUND, Round, Status
from jaxcut._search.root.in_out import InOut

# The rounds have stalled when this many gain less than this share of all progress so far, and of
# the bound's size, which counts as at least `SMALL_BOUND`.
STALL_ROUNDS, STALL_SHARE = 8, 1e-4
# Between narrowings they stop sooner: when this many gain less than this share of the gap.
BRIEF_ROUNDS, BRIEF_SHARE = 2, 0.01
# A region gets this many rounds even if the budget is spent, or narrowing it would be wasted.
OVERTIME = 12
# The first LP gets this long even if compiling has used up the time limit.
FIRST_LP_SECONDS = 1.0
# The terms of a local optimum move by this share of their values, or of 1, to be separated.
NUDGE = 1e-4
# Of the families that need a solved LP, these need only its point, and are quick.
EARLY = ("cone", "cycle")

_ENDINGS = {
    Outcome.INFEASIBLE: Status.INFEASIBLE,
    Outcome.TIME_LIMIT: Status.TIME_LIMIT,
    Outcome.FAILED: Status.LP_FAILED,
}


class Evidence(NamedTuple):
    """A solved LP of a region, and the family of each of its cuts, which are its last rows."""

    region: Region
    program: LinearProgram
    families: Sequence[str]
    solution: Solution

    @property
    def bound(self) -> float:
        return min(self.solution.bound, self.region.cutoff)


class CutLoop:
    """The bound of a minimisation, over all rounds so far.

    Attributes:
        point: The last optimum, in the columns of the region `point_region`.
        narrowing_gain: The progress that the first LPs of later regions made.
        evidence: The best LP of the first region, and the best of all, in regions not yet empty.
        implications: What probing has found, for the families that need a solved LP.
        last: The latest LP, unless time ran out in it and there is a better one.
    """

    def __init__(
        self,
        region: Region,
        families: Sequence[str],
        budget: Budget,
        steps: ObjectiveSteps,
        on_round: Callable[[Round], None] | None,
    ) -> None:
        self.region, self.pool = region, CutPool(region, families)
        self._budget, self._steps, self._on_round = budget, steps, on_round
        self.bound, self.count, self.narrowing_gain = -math.inf, 0, 0.0
        self.point: np.ndarray | None = None
        self.point_region = region
        self.evidence: list[Evidence] = []
        self.last: Evidence
        self.implications: dict[int, np.ndarray] = {}
        self._enrolled: dict[str, int] = {}
        self._memories = collections.defaultdict[str, dict](dict)

    def enrol(self, name: str) -> None:
        """Let a family that needs the solved LP run from now on, if it does not yet."""
        if name not in self._enrolled:
            self._enrolled[name] = self.pool.enrol(name)

    def move_to(self, region: Region) -> None:
        self.region = region
        self.pool.move_to(region)
        self._memories.clear()
        self._budget.spend(costs.REGION)

    def run(self, is_brief: bool = False, wakes: bool = True, goal: float = math.inf) -> Status:
        """Add cuts until none helps. With `wakes`, resting families get a turn before the end.

        INFEASIBLE says that the region holds no point below its cutoff. A bound that reaches the
        `goal` is enough.
        """
        pool, in_out, values = self.pool, InOut(self.region), [-math.inf]
        while True:
            solution = self._solve(is_first=len(values) == 1)
            values.append(max(values[-1], solution.bound))
            if solution.bound > self.region.cutoff:
                return Status.INFEASIBLE
            if solution.status in _ENDINGS or (point := solution.point) is None:
                return _ENDINGS.get(solution.status, Status.LP_FAILED)
            self.point, self.point_region = point, self.region
            if self.bound >= goal:
                return Status.CONVERGED
            if self._budget.is_late:
                return Status.TIME_LIMIT
            if _has_stalled(values[1:]) or (len(values) > OVERTIME and not self._budget.lasts()):
                return Status.STALLED
            if self._budget.is_due:
                return Status.STALLED
            is_slow = is_brief and _is_slow(values[1:], min(goal, self.region.cutoff))
            resting = pool.families(resting=True) if wakes else set()
            if is_slow and not resting:
                return Status.STALLED
            # Resting families also get their turn where the rounds are about to stall.
            is_last = is_slow or _has_stalled([*values[1:], values[-1]])
            cuts = self._cuts(in_out, point, pool.families() | (resting if is_last else set()))
            if resting and not is_last and not len(cuts.b):
                cuts = self._cuts(in_out, point, resting)
            wakes &= not is_slow
            if not len(cuts.b):
                return Status.CONVERGED
            if values[-1] > values[-2]:
                pool.age(point)
            pool.add(cuts, point)

    def record(self, bound: float, cuts: int) -> None:
        """Count a round that bounded the region."""
        self.bound = max(self.bound, self._steps.above(min(bound, self.region.cutoff)))
        self.count += 1
        if self._on_round is not None:
            bound = self.region.sign * self.bound
            self._on_round(Round(self.count, bound, cuts, self._budget.seconds))

    def cuts_anywhere(self, point: np.ndarray) -> FoundCuts:
        """At a point of the lasting columns, from the families that pay and need no LP's basis."""
        region, families = self.region, self.pool.families()
        families -= {place for name, place in self._enrolled.items() if name not in EARLY}
        point = np.pad(point, (0, len(region.engine.names) - len(point)))
        self._budget.spend_on_cuts(region)
        return region.inherited(
            self._with_lp_cuts(region.cuts(point[None], families), point, families)
        )

    def supports(self, x: Float[np.ndarray, " variables"]) -> FoundCuts:
        """Cuts that are nearly tight at a local optimum. On a convex model, they give its value."""
        region, size = self.region, len(x)
        y = region.extended(x[None])[: region.lasting, 0]
        if not np.isfinite(y).all():
            return FoundCuts.none(len(region.engine.names))
        y = np.pad(y, (0, len(region.engine.names) - len(y)))
        shift = NUDGE * np.maximum(np.abs(y), 1) * (np.arange(len(y)) >= size)
        self._budget.spend_on_cuts(region)
        found = region.inherited(region.cuts(y + np.outer([-1, 1], shift), {0}))
        found = found.only(np.flatnonzero(np.diff(found.A.indptr) == 2))  # Curves' tangents.
        return self._with_lp_cuts(found, y, {self._enrolled.get("cone")}, reach=NUDGE)

    def support(self, optima: Sequence[np.ndarray]) -> None:
        for x in optima:
            self.pool.add(self.supports(x), None)

    def _cuts(self, in_out: InOut, point: np.ndarray, families: set[int]) -> FoundCuts:
        self._budget.spend_on_cuts(self.region)
        return self._with_lp_cuts(in_out.cuts(point, families), point, families)

    def _with_lp_cuts(
        self, found: FoundCuts, point: np.ndarray, families: Collection, reach: float = 0
    ) -> FoundCuts:
        for name, place in self._enrolled.items():
            if place not in families or (separate := FAMILIES[name].from_lp) is None:
                continue
            memories = self.implications, self._memories[name]
            solved = self.region.solved(self.pool.solver, point, self._budget, *memories)
            A, b = separate(dataclasses.replace(solved, reach=reach))
            if len(b):
                found = found.then(FoundCuts(A, b, np.full(len(b), place), np.zeros(len(b), int)))
        return found

    def _solve(self, is_first: bool) -> Solution:
        budget, solver, previous = self._budget, self.pool.solver, self.bound
        left, work = budget.deadline - time.monotonic(), solver.work
        solution = solver.solve(left if self.count else max(left, FIRST_LP_SECONDS))
        budget.spend(costs.LP, solver.work - work)
        self._keep(Evidence(self.region, solver.program, self.pool.family_names(), solution))
        self.record(solution.bound, len(self.pool))
        gain = self.bound - previous
        if solution.status in (Outcome.OPTIMAL, Outcome.UNBOUNDED):
            self.pool.credit(solution, gain)
        if is_first and math.isfinite(gain):
            self.narrowing_gain += gain
        return solution

    def _keep(self, new: Evidence) -> None:
        if not new.region.is_empty and all(new.bound >= old.bound for old in self.evidence):
            self.evidence = [x for x in self.evidence[:1] if x.region is not new.region] + [new]
        is_unfinished = new.solution.status is Outcome.TIME_LIMIT and self.evidence
        self.last = self.evidence[-1] if is_unfinished else new


def _has_stalled(bounds: list[float]) -> bool:
    if len(bounds) <= STALL_ROUNDS:
        return False
    earlier, first = bounds[-1 - STALL_ROUNDS], next(filter(math.isfinite, bounds), -math.inf)
    if earlier == -math.inf:
        return first == -math.inf
    scale = min(bounds[-1] - first, max(abs(bounds[-1]), SMALL_BOUND))
    return bounds[-1] - earlier <= STALL_SHARE * scale


def _is_slow(bounds: list[float], cutoff: float) -> bool:
    if len(bounds) <= BRIEF_ROUNDS:
        return False
    return bounds[-1] - bounds[-1 - BRIEF_ROUNDS] <= BRIEF_SHARE * gap_of(bounds[-1], cutoff)


def gap_of(bound: float, cutoff: float) -> float:
    """What is left to gain. It counts as at most the bound's size, even without a cutoff."""
    return min(cutoff - bound, max(abs(bound), SMALL_BOUND))
