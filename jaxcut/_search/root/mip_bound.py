"""Rounds of cuts on a region's mixed-integer relaxation. Its bound is HiGHS's, and not proven."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._cuts.batches import POINTS
from jaxcut._lp.derived_programs import first_columns, with_cuts, with_width
from jaxcut._lp.milp import integer_bound
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.solver import LpSolver, Outcome
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.root.cut_loop import CutLoop
from jaxcut._search.root.mip_relaxation import formulated

# The most LPs before the first MIP, and the most MIPs.
LP_ROUNDS, MIP_ROUNDS = 40, 30
# The MIPs have stalled when this many in a row have the same bound.
STALL_ROUNDS = 4
# An effort of 1 allows this many nodes for each MIP, and adds no cut after this much work.
NODES, ALLOWANCE = 500, 1e7
# The bound gives way by this share of its size, or of 1, for HiGHS's tolerances.
MARGIN = 1e-6


class BoundedProgram(NamedTuple):
    """A minimisation, and a bound on its optimum."""

    program: LinearProgram
    bound: float


def mip_bound(
    rounds: CutLoop,
    pieces: int,
    effort: float,
    objective: float,
    budget: Budget,
    on_bound: Callable[[float, int], None] = lambda *_: None,
) -> BoundedProgram:
    """The region must hold a point of this `objective`, if finite. A claim beyond it is dropped.

    `on_bound` gets the bound and the number of new cuts after each MIP.
    """
    region, effort = rounds.region, max(effort, 1)
    formulation = formulated(
        region, first_columns(rounds.pool.solver.program, region.lasting), pieces
    )
    solver, bound = LpSolver(formulation.program), -math.inf
    rows, size = solver.program.A.shape

    def cuts(points: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        own = np.pad(points[-POINTS:, : region.lasting], [(0, 0), (0, region.engine.grid.count)])
        found = region.inherited(region.cuts(own, rounds.pool.families()))
        A, b = formulation.cuts(points)
        return scipy.sparse.vstack([A, with_width(found.A, size)], format="csr"), np.r_[b, found.b]

    for _ in range(LP_ROUNDS):
        solution = solver.solve(budget.deadline - time.monotonic())
        bound = max(bound, solution.bound)
        if solution.status is not Outcome.OPTIMAL or solution.point is None:
            return BoundedProgram(solver.program, bound)
        if not len((new := cuts(solution.point[None]))[1]):
            break
        solver.add_cuts(*new)

    program, mark = solver.program, budget.spent + effort * ALLOWANCE
    claims, is_last = [-math.inf] * STALL_ROUNDS, False
    for seed in range(MIP_ROUNDS):
        halfway = (time.monotonic() + budget.deadline) / 2
        claim, points, work = integer_bound(program, int(effort * NODES), halfway, seed)
        budget.spend(costs.MIP + costs.MIP_ENTRY * program.A.nnz, work)
        # HiGHS now and then claims too much, so a bound counts only once two runs have reached it.
        found, scale = min(claim, claims[-1]), max(abs(claim), 1)
        if math.isfinite(found) and (found := found - MARGIN * max(abs(found), 1)) <= objective:
            bound = max(bound, found)
        on_bound(bound, len(program.row_upper) - rows)
        claims.append(claim)
        if is_last or budget.is_late or claim - claims[-STALL_ROUNDS] <= MARGIN * scale < math.inf:
            break
        if len(points) and len((new := cuts(points))[1]) and budget.spent < mark:
            program = with_cuts(program, *new)
        else:
            is_last = True
    return BoundedProgram(program, bound)
