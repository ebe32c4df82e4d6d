"""Solve a linear program round after round as cuts come and go, and prove each bound."""

import dataclasses
import math
import time

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Bool, Float, Int
from jaxcut._lp.derived_programs import boxed, elastic, minimisation, with_cuts
from jaxcut._lp.highs import Highs, Outcome
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.retries import GAP, Attempt, best_attempt
from jaxcut._lp.safe_bounds import box_bound, has_crossed_sides

__all__ = ["LpSolver", "Outcome", "Solution"]

# How far the artificial box of an unbounded program reaches beyond its data. It starts small,
# since cuts at nearer points are better conditioned, and stops where rounding swamps them.
FIRST_REACH, REACH_GROWTH, LAST_REACH = 1e4, 100.0, 1e10
# When no setting closes the gap, later rounds accept this multiple of the best gap found, so that
# they do not all pay for every setting.
GAP_SLACK = 10.0


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of one solve, in the program's own sense and with its offset.

    `bound` is proven whatever the status, and so is INFEASIBLE. `value` is the objective at
    HiGHS's point, or the trivial infinite bound, and is not proven. UNBOUNDED comes with a far-out
    `point` to separate. It also covers optima that only sides beyond 1e20 hold in place, and then
    `bound` is finite. `cut_duals` are the cuts' nonnegative multipliers. `proofs` are those of all
    rows of the minimisation, from one of which the bound follows, if need be after a repair.
    """

    status: Outcome
    point: Float[np.ndarray, " columns"] | None
    bound: float
    value: float
    cut_duals: Float[np.ndarray, " cuts"]
    proofs: tuple[Float[np.ndarray, " rows"], ...] = ()


class LpSolver:
    """The continuous relaxation of `program`, and the cuts added to it.

    Attributes:
        work: As in `Highs`, for the runs whose answers were used.
    """

    def __init__(self, program: LinearProgram) -> None:
        if program.sense not in ("min", "max"):
            raise ValueError(f"sense must be 'min' or 'max', not {program.sense!r}")
        self._sign = 1.0 if program.sense == "min" else -1.0
        A = _matrix("A", program.A)
        self._rows, columns = A.shape
        if not math.isfinite(program.offset):
            raise ValueError(f"offset must be finite, not {program.offset}")
        checked = dataclasses.replace(
            program,
            cost=_vector("cost", program.cost, columns, finite=True),
            offset=float(program.offset),
            A=A,
            row_lower=_vector("row_lower", program.row_lower, self._rows),
            row_upper=_vector("row_upper", program.row_upper, self._rows),
            lower=_vector("lower", program.lower, columns),
            upper=_vector("upper", program.upper, columns),
        )
        self._program = minimisation(checked)
        self._highs: Highs | None = None
        self._gap, self.work = GAP, 0
        self._reach = FIRST_REACH

    @property
    def program(self) -> LinearProgram:
        """The minimisation, with the cuts after its own rows."""
        return self._program

    def tableau(self, columns: Int[np.ndarray, " wanted"]) -> Float[np.ndarray, "basic rows"]:
        """As in `Highs`, after a solve."""
        return np.zeros((0, self._rows)) if self._highs is None else self._highs.tableau(columns)

    def add_cuts(self, A: scipy.sparse.csr_array, b: Float[np.ndarray, " new"]) -> None:
        """Append the rows `A @ y <= b` after the earlier cuts."""
        program, A = self._program, _matrix("the cuts' A", A)
        if A.shape[1] != len(program.cost):
            raise ValueError(f"the cuts have {A.shape[1]} columns, not {len(program.cost)}")
        lower, upper = np.full(A.shape[0], -np.inf), _vector("the cuts' b", b, A.shape[0])
        self._program = with_cuts(program, A, upper)
        if self._highs is not None:
            self._highs.add_rows(A, lower, upper)

    def remove_cuts(self, mask: Bool[np.ndarray, " cuts"]) -> None:
        """Remove the cuts where `mask` is true. The warm start survives if they are slack."""
        program, mask = self._program, np.asarray(mask)
        cuts = len(program.row_lower) - self._rows
        if (mask.size and mask.dtype != bool) or mask.shape != (cuts,):
            raise ValueError(f"mask must be {cuts} booleans, not {mask.dtype} {mask.shape}")
        keep = np.r_[np.ones(self._rows, bool), np.logical_not(mask)]
        self._program = dataclasses.replace(
            program,
            A=program.A[np.flatnonzero(keep)],
            row_lower=program.row_lower[keep],
            row_upper=program.row_upper[keep],
        )
        if self._highs is not None:
            self._highs.remove_rows(~keep)

    def solve(self, seconds: float = math.inf) -> Solution:
        """Solve with the current cuts, giving HiGHS at most `seconds` in all."""
        if math.isnan(seconds):
            raise ValueError("seconds is NaN")
        program, deadline = self._program, time.monotonic() + seconds
        if has_crossed_sides(program):
            return self._infeasible(())
        before = 0 if self._highs is None else self._highs.work
        attempt = best_attempt(program, deadline, self._highs, self._gap)
        self.work += attempt.highs.work - (before if attempt.highs is self._highs else 0)
        status, point, duals = attempt.status, attempt.point, attempt.duals
        self._highs = attempt.highs
        if attempt.bound == np.inf:
            return self._infeasible(attempt.proofs)

        if status is Outcome.OPTIMAL:
            excused = max(GAP, GAP_SLACK * attempt.gap)
            self._gap = excused if attempt.gap > self._gap else min(self._gap, excused)
        elif status is Outcome.UNBOUNDED:
            far = self._far_attempt(point, deadline)
            if far.status is Outcome.OPTIMAL:
                point, duals = far.point, far.duals
            elif far.status is Outcome.TIME_LIMIT or point is None:
                status = Outcome.FAILED
        if status in (Outcome.INFEASIBLE, Outcome.FAILED):
            if (violation := best_attempt(elastic(program), deadline)).bound > 0:
                return self._infeasible(violation.proofs)
            status = Outcome.FAILED if time.monotonic() < deadline else Outcome.TIME_LIMIT
        if status is not Outcome.UNBOUNDED:
            self._reach = FIRST_REACH
        bound = max(attempt.bound, box_bound(program))
        cut_duals = np.maximum(-duals[self._rows :], 0.0)
        bound, value = self._sign * bound, self._sign * attempt.value
        return Solution(status, point, bound, value, cut_duals, attempt.proofs)

    def _infeasible(self, proofs: tuple[np.ndarray, ...]) -> Solution:
        cut_duals = np.zeros(len(self._program.row_lower) - self._rows)
        infinity = self._sign * math.inf
        return Solution(Outcome.INFEASIBLE, None, infinity, infinity, cut_duals, proofs)

    def _far_attempt(self, feasible: np.ndarray | None, deadline: float) -> Attempt:
        """Solve in the next artificial box that is not empty, or else in one around `feasible`."""
        program, rows = self._program, self._rows
        # The cuts' sides are left out, since they grow with the box that they were made in.
        sides = np.abs(
            np.r_[program.lower, program.upper, program.row_lower[:rows], program.row_upper[:rows]]
        )
        data = sides[sides < LAST_REACH].max(initial=0.0)
        while True:
            reach, self._reach = self._reach, min(REACH_GROWTH * self._reach, LAST_REACH)
            attempt = best_attempt(boxed(program, data + reach), deadline)
            if attempt.status in (Outcome.OPTIMAL, Outcome.TIME_LIMIT):
                return attempt
            if reach == LAST_REACH:
                break
        if feasible is None:
            return attempt
        return best_attempt(boxed(program, 2 * float(np.abs(feasible).max()) + reach), deadline)


def _vector(name: str, values: np.ndarray, size: int, finite: bool = False) -> np.ndarray:
    """A checked float64 copy."""
    values = np.array(values, dtype=float)
    if values.shape != (size,):
        raise ValueError(f"{name} has shape {values.shape}, not ({size},)")
    if np.isnan(values).any():
        raise ValueError(f"{name} contains NaN")
    if finite and np.isinf(values).any():
        raise ValueError(f"{name} contains an infinite entry")
    return values


def _matrix(name: str, A: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """A checked float64 copy without repeated entries, which HiGHS refuses."""
    if len(shape := np.shape(A)) != 2:
        raise ValueError(f"{name} has shape {shape}, not (rows, columns)")
    A = scipy.sparse.csr_array(A).astype(np.float64, copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    _vector(name, A.data, A.nnz, finite=True)
    return A
