"""Points and bounds of a linear program with its integers. Nothing about them is proven."""

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float
from jaxcut._lp.highs import Highs, MipState, Options
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.scaling import Scaling

# A limit on nodes, unlike one on time, gives the same point in every run.
QUICK: Options = {"mip_max_nodes": 20, "mip_rel_gap": 1e-3, "mip_allow_restart": False}
THOROUGH: Options = {"mip_rel_gap": 1e-6, "mip_abs_gap": 0.0, "mip_improving_solution_save": True}
# HiGHS cannot be told to limit the work at its first node. So larger programs are left alone, and
# it gets this many seconds, which a small one all but never needs.
MAX_ENTRIES, SECONDS = 20_000, 10.0
# Sides beyond this are dropped: HiGHS 1.16's MIP can crash on those near 1e16.
HORIZON = 1e14
# HiGHS may lose an entry below this share of its row's largest, and an interval as narrow as this.
# That matters if the term can move its row, or the objective, by this much.
SMALL_SHARE, NARROW, MATTERS = 1e-9, 1e-6, 1e-5


def integer_point(
    program: LinearProgram, deadline: float, entries: float = MAX_ENTRIES
) -> tuple[Float[np.ndarray, " columns"] | None, int]:
    """The best point that HiGHS soon finds for a minimisation, and the work that this took."""
    if program.A.nnz > entries:
        return None, 0
    highs = _with_integers(program, QUICK)
    return highs.run(min(deadline, time.monotonic() + SECONDS)).point, highs.work


def integer_bound(
    program: LinearProgram, nodes: int, deadline: float, seed: int
) -> tuple[float, Float[np.ndarray, "found columns"], int]:
    """HiGHS's bound on a minimisation after so many nodes, its improving points, and its work."""
    if not program.integer.any() or time.monotonic() >= deadline:
        return -np.inf, np.zeros((0, len(program.cost))), 0
    options = {**THOROUGH, "mip_max_nodes": min(nodes, 2**31 - 1), "random_seed": seed}
    highs = _with_integers(program, options)
    highs.run(deadline)
    bound, points = highs.tree()
    return bound + program.offset, points, highs.work


def searched(
    program: LinearProgram,
    start: Float[np.ndarray, " columns"] | None,
    nodes: float,
    deadline: float,
    goes_on: Callable[[MipState], bool],
) -> tuple[MipState, int]:
    """HiGHS's search of a minimisation, and its work."""
    options = {"mip_rel_gap": 0.0, "mip_abs_gap": 0.0, "mip_max_nodes": int(min(nodes, 2**31 - 1))}
    highs = _with_integers(program, options)
    return highs.search(program.offset, start, deadline, goes_on), highs.work


@np.errstate(invalid="ignore", over="ignore")
def is_well_scaled(program: LinearProgram) -> bool:
    """Whether no entry and no interval that matters is within HiGHS's tolerances."""
    entries = scipy.sparse.vstack([program.A, scipy.sparse.csr_array(program.cost[None])]).tocoo()
    size, largest = np.abs(entries.data), np.zeros(entries.shape[0])
    np.maximum.at(largest, entries.row, size)
    width = (program.upper - program.lower)[entries.col]
    is_lost = (size < SMALL_SHARE * largest[entries.row]) | (width < NARROW)
    return not (is_lost & (size * width > MATTERS)).any()


def _with_integers(program: LinearProgram, options: Options) -> Highs:
    unscaled = Scaling(np.zeros(len(program.cost)), np.ones(len(program.cost)), HORIZON)
    highs = Highs(program, lambda _: unscaled, options)
    highs.require_whole(program.integer)
    return highs
