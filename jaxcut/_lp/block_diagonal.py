"""A batch of programs of one shape, as the blocks of one, each solved from a basis of its own.

Scaling and proofs are done for all blocks at once, so a block costs little beyond HiGHS's pivots.
"""

import dataclasses
import time
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.types import Float, Shaped
from jaxcut._lp import duality, highs, scaling
from jaxcut._lp.duality import EPSILON, Enclosed
from jaxcut._lp.highs import Claim, Outcome
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.safe_bounds import lower_bound, usable
from jaxcut._lp.solver import LpSolver

# A proof that loses this share of the value, or of 1, is tried again at a higher cost.
LOSS = 1e-5


class Solutions(NamedTuple):
    """Each block's proven bound, which is infinite if it has no point.

    Attributes:
        point: NaN where there is none.
        lower, upper: Bounds that hold at every point at or below the cutoff.
        basis: What a similar program can start from, or None.
    """

    bound: Float[np.ndarray, " blocks"]
    point: Float[np.ndarray, "blocks columns"]
    duals: Float[np.ndarray, "blocks rows"]
    lower: Float[np.ndarray, "blocks columns"]
    upper: Float[np.ndarray, "blocks columns"]
    basis: Shaped[np.ndarray, " blocks"]


class BlockSolver:
    """Minimises block-diagonal programs, each of whose blocks has the whole offset."""

    def __init__(self) -> None:
        self._highs = highs.Restarts()

    @property
    def work(self) -> int:
        return self._highs.work

    @np.errstate(all="ignore")
    def solve(
        self, program: LinearProgram, starts: np.ndarray, cutoff: float, deadline: float
    ) -> Solutions:
        count = len(starts)
        status, point, duals, basis = self._claims(program, starts, deadline)
        is_ray = status == Outcome.INFEASIBLE
        cost = program.cost.reshape(count, -1) * ~is_ray[:, None]
        multipliers = Enclosed(*[usable(program, duals.ravel())] * 2)
        reduced = duality.reduced_costs(
            dataclasses.replace(program, cost=cost.ravel()), multipliers
        )
        bound = duality.block_values(program, multipliers, reduced, program.offset * ~is_ray)

        room = cutoff - bound + 2 * EPSILON * (abs(cutoff) + np.abs(bound))
        room = np.where(is_ray, np.inf, room * (1 + 4 * EPSILON))[:, None]
        lower, upper, low, high = (
            x.reshape(count, -1) for x in (program.lower, program.upper, *reduced)
        )
        first = np.where(high < 0, np.nextafter(upper + room / high, -np.inf), lower)
        last = np.where(low > 0, np.nextafter(lower + room / low, np.inf), upper)

        bound = np.where(is_ray, np.where(bound > 0, np.inf, -np.inf), bound)
        value = (cost * point).sum(1) + program.offset
        is_done = (bound > cutoff) | (value - bound <= LOSS * np.maximum(np.abs(value), 0.1))
        for k in np.flatnonzero(~is_done).tolist():
            if (seconds := deadline - time.monotonic()) <= 0:
                break
            own, enough = _block(program, k, count), value[k] - LOSS * max(abs(value[k]), 0.1)
            if status[k] is Outcome.OPTIMAL:
                bound[k] = max(bound[k], lower_bound(own, duals[k], point[k], enough))
            if not bound[k] >= min(enough, cutoff):
                solution = LpSolver(own).solve(seconds)
                bound[k] = max(bound[k], solution.bound)
                point[k] = np.nan if solution.point is None else solution.point
        duals[is_ray] = 0
        return Solutions(bound, point, duals, np.fmax(lower, first), np.fmin(upper, last), basis)

    def _claims(self, program: LinearProgram, starts: np.ndarray, deadline: float) -> tuple:
        """The fields of HiGHS's claims, in the program's units, and the bases."""
        count, units = len(starts), scaling.nearby(program)
        A, *sides, factors = units.rows(program.A, program.row_lower, program.row_upper)
        cost, shift, unit, factors, *ends = (
            x.reshape(count, -1)
            for x in (
                program.cost,
                units.shift,
                units.unit,
                factors,
                *units.columns(program),
                *sides,
            )
        )
        scale = scaling.Scaling(shift, unit).cost_factor(cost)[:, None]
        cost, (rows, columns) = cost * unit * scale, (factors.shape[1], cost.shape[1])
        status, basis = np.empty((2, count), object)
        point, duals = np.full(cost.shape, np.nan), np.zeros(factors.shape)
        indptr, indices = A.indptr.astype(np.int32), (A.indices % columns).astype(np.int32)
        for k, start in enumerate(starts):
            own = indptr[k * rows : (k + 1) * rows + 1]
            matrix: Any = own - own[0], indices[own[0] : own[-1]], A.data[own[0] : own[-1]]
            claim: Claim
            claim, basis[k] = self._highs.run(
                cost[k], [x[k] for x in ends], matrix, start, deadline
            )
            status[k], duals[k] = claim.status, claim.duals
            if claim.status is Outcome.OPTIMAL:
                point[k] = claim.point
        return status, shift + unit * point, duals * factors / scale, basis


def _block(program: LinearProgram, k: int, count: int) -> LinearProgram:
    rows, columns = (slice(k * size // count, (k + 1) * size // count) for size in program.A.shape)
    fields = {
        name: getattr(program, name)[columns] for name in ("cost", "lower", "upper", "integer")
    }
    fields |= {name: getattr(program, name)[rows] for name in ("row_lower", "row_upper")}
    return dataclasses.replace(program, A=program.A[rows, columns], **fields)
