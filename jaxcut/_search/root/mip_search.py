"""HiGHS's search of a mixed-integer relaxation, which is refined between searches.

A search stops once the relaxation's own error is most of the gap. Its points then give incumbents
and cuts, as in SHOT (Lundell, Kronqvist and Westerlund), and the terms that they still miss get
breakpoints, as in Alpine (Nagarajan and others). Its bound is HiGHS's, and not proven.
"""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

from jaxcut._backend import stopping
from jaxcut._lp import milp
from jaxcut._lp.derived_programs import first_columns, with_cutoff, with_cuts, with_width
from jaxcut._lp.highs import MipState
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.solver import LpSolver, Outcome
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.points.incumbents import ONE_SEARCH, Incumbents
from jaxcut._search.root.cut_loop import CutLoop, gap_of
from jaxcut._search.root.mip_bound import MARGIN
from jaxcut._search.root.partitions import Partitions

# A search stops once its own gap is below this share of the model's. After an idle search,
# that is so many times less.
OWN_SHARE, DEEPER = 0.2, 10
# No term is divided if cuts alone raise the LP at a search's integers by this share of the gap.
CUTS_SHARE = 0.3
# A search is idle if it takes less than this share off the gap. So many in a row are the last.
IDLE_SHARE, IDLE_SEARCHES = 0.02, 3
# Up to this many variables, a tree is quicker at dividing continuous ones after the first
# refinement.
VARIABLES, DEPTH = 100, 1
# The most rounds of cuts with the integers of a search's point.
ROUNDS = 8
# The work that local searches may do during a search, and for each of its nodes.
POLISHING, PER_NODE = 1e6, 1000


class MipSearch:
    """Goes on from the `rounds`, in their last region.

    Attributes:
        nodes: Those of all searches.
    """

    def __init__(
        self,
        rounds: CutLoop,
        incumbents: Incumbents,
        budget: Budget,
        cutoff_of: Callable[[float], float],
        on_step: Callable[[], None],
    ) -> None:
        self._rounds, self._incumbents, self._budget = rounds, incumbents, budget
        self._cutoff_of, self._on_step = cutoff_of, on_step
        A, b, *_ = rounds.pool.tight(but="gomory")  # Those are dense, and HiGHS makes its own.
        self._program = first_columns(with_cuts(rounds.region.program, A, b), rounds.region.lasting)
        self._claim, self._is_refuted, self.nodes = -math.inf, False, 0

    @property
    def bound(self) -> float:
        """A point below what HiGHS claims shows that it fails on this model."""
        self._is_refuted |= self._incumbents.objective < self._claim - MARGIN * abs(self._claim)
        return -math.inf if self._is_refuted else self._claim

    @property
    def _cutoff(self) -> float:
        return min(self._rounds.region.cutoff, self._cutoff_of(self._incumbents.objective))

    def run(self, node_limit: float) -> None:
        partitions, idle, supported = Partitions(self._rounds.region), 0, None
        while idle < IDLE_SEARCHES and self.nodes < node_limit and self._budget.lasts():
            before, cutoff = max(self.bound, self._rounds.bound), self._cutoff
            if (x := self._incumbents.x) is not supported and x is not None:
                supported = x
                A, b, *_ = self._rounds.supports(x)
                self._program = with_cuts(self._program, with_width(A, len(self._program.cost)), b)
            program = partitions.formulated(self._program)
            point = self._search(program, node_limit - self.nodes, OWN_SHARE / DEEPER**idle)
            if point is None or self.bound >= self._cutoff or self._is_refuted:
                return
            gain = max(self.bound - before, cutoff - self._cutoff if self._cutoff < cutoff else 0)
            idle = 0 if gain > IDLE_SHARE * gap_of(before, self._cutoff) else idle + 1
            has_cuts, optimum, prices = self._separated(point)
            value = self._value(point)
            if self._value(optimum) - value > CUTS_SHARE * gap_of(value, self._cutoff) > 0:
                continue
            if not partitions.refine(optimum, prices) and not has_cuts:
                return
            if partitions.depth > DEPTH and len(self._rounds.region.model.names) <= VARIABLES:
                return

    def _value(self, point: np.ndarray) -> float:
        return float(self._program.cost @ point + self._program.offset)

    def _search(self, program: LinearProgram, nodes: float, share: float) -> np.ndarray | None:
        """Its best point in the LP's columns, if it has one."""
        budget, first, settled = self._budget, self.nodes, self._claim
        is_trusted, given = milp.is_well_scaled(program), self._with_incumbent(program)
        allowed = budget.spent + POLISHING
        best: np.ndarray | None = None
        waiting: np.ndarray | None = None

        def goes_on(state: MipState, is_last: bool = False) -> bool:
            nonlocal best, waiting
            before = self._claim, self._incumbents.objective
            if state.point is not None:
                best = waiting = state.point[: len(self._program.cost)]
            if waiting is not None and (is_last or budget.spent < allowed + PER_NODE * state.nodes):
                x, waiting = waiting[: len(self._rounds.region.model.names)], None
                self._incumbents.complete(x, budget.spent + ONE_SEARCH)
            self.nodes = first + state.nodes
            if is_trusted:
                margin = MARGIN * abs(state.bound) if math.isfinite(state.bound) else 0
                earlier = settled if is_last else self._claim
                self._claim = max(earlier, min(self._cutoff, state.bound - margin))
            if is_last or before != (self._claim, self._incumbents.objective):
                self._on_step()
            is_near = state.objective - state.bound < share * gap_of(state.bound, self._cutoff)
            return not (is_near or self.bound >= self._cutoff or stopping.is_due())

        last, work = milp.searched(*given, nodes, budget.until, goes_on)
        budget.spend(costs.MIP + costs.MIP_ENTRY * program.A.nnz, work)
        goes_on(last, is_last=True)
        return best

    def _with_incumbent(self, program: LinearProgram) -> tuple[LinearProgram, np.ndarray | None]:
        """HiGHS takes no cutoff. It gets a point with the incumbent's integers, or else a row."""
        x, integer = self._incumbents.x, self._rounds.region.model.integer
        if x is not None and (fixed := _with_integers_of(program, x, integer)) is not None:
            start, work = milp.integer_point(fixed, self._budget.until, math.inf)
            self._budget.spend(costs.MIP, work)
            if start is not None:
                return program, start
        return with_cutoff(program, self._cutoff), None

    def _separated(self, point: np.ndarray) -> tuple[bool, np.ndarray, np.ndarray]:
        """Add the cuts that hold up the LP with this point's integers.

        The results are whether there are any, that LP's optimum, and a price for each column.
        """
        program, rounds, budget = self._program, self._rounds, self._budget
        solver = LpSolver(_with_integers_of(program, point, program.integer) or program)
        rows, duals, first, value = len(program.row_upper), None, point, -math.inf
        for _ in range(ROUNDS):
            if not budget.lasts() or not len((cuts := rounds.cuts_anywhere(point)).b):
                break
            solver.add_cuts(with_width(cuts.A, len(point)), cuts.b)
            solution = solver.solve(budget.until - time.monotonic())
            budget.spend(costs.LP)
            duals = solution.proofs[-1] if solution.proofs else None
            if solution.status is not Outcome.OPTIMAL or solution.point is None:
                break
            point, gain, value = solution.point, solution.value - value, solution.value
            if gain < IDLE_SHARE * gap_of(value, self._cutoff):
                break
        A, b = solver.program.A, solver.program.row_upper
        duals = np.ones(len(b)) if duals is None else duals
        is_kept = (duals != 0) | (A @ first > b)
        kept = rows + np.flatnonzero(is_kept[rows:])
        self._program = with_cuts(program, A[kept], b[kept])
        return len(kept) > 0, point, abs(A).T @ np.abs(duals) + np.abs(program.cost)


def _with_integers_of(
    program: LinearProgram, point: np.ndarray, integer: np.ndarray
) -> LinearProgram | None:
    """With these of its first columns fixed, or None if their bounds do not allow that."""
    lower, upper, places = program.lower.copy(), program.upper.copy(), np.flatnonzero(integer)
    lower[places] = upper[places] = np.round(point[places])
    is_inside = (program.lower <= lower).all() and (upper <= program.upper).all()
    return dataclasses.replace(program, lower=lower, upper=upper) if is_inside else None
