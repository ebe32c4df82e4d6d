"""Run HiGHS with one setting after another until an answer passes our own checks."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._lp import scaling
from jaxcut._lp.derived_programs import without_far_sides
from jaxcut._lp.highs import INTERIOR, LARGE_ROWS, Highs, Options, Outcome
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.safe_bounds import lower_bound, proves_infeasible

# The relative gap between value and bound that ends the retries: ten times HiGHS's tolerance.
GAP = 1e-6
# The relative gap below which a costlier proof has nothing to add.
PROOF_GAP = 1e-9
# A row violated by more than this share of its terms shows that the scaling hid something.
VIOLATION = 1e-6
# Relative shifts of the cost: the first clears rounding noise, the second HiGHS's tolerance.
NUDGES = (1e-10, 1e-6)

_TIGHT: Options = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,
}
SETTINGS: tuple[tuple[scaling.Scaler, Options], ...] = (
    (scaling.nearby, {}),
    (scaling.natural, {"presolve": "off"}),
    (scaling.balanced, _TIGHT),
    (scaling.unit_box, _TIGHT),
    (scaling.nearby, {**_TIGHT, "simplex_strategy": 4, "simplex_scale_strategy": 0}),  # Primal.
    (scaling.balanced, {"solver": "ipm"}),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Attempt:
    """A checked answer to a minimisation. A `bound` of +inf proves it infeasible.

    `status` is still HiGHS's word, except that OPTIMAL needs a feasible point. `gap` is the
    relative distance from `value` to `bound`, and is infinite unless the status is OPTIMAL.
    `proofs` holds the multipliers, or the ray, from which the bound was sought.
    """

    highs: Highs
    status: Outcome
    point: Float[np.ndarray, " columns"] | None
    duals: Float[np.ndarray, " rows"]
    bound: float
    value: float = -np.inf
    gap: float = np.inf
    proofs: tuple[Float[np.ndarray, " rows"], ...] = ()


def best_attempt(
    program: LinearProgram, deadline: float, warm: Highs | None = None, gap: float = GAP
) -> Attempt:
    """The first attempt within `gap`, or else the most useful, with the best bound of them all."""
    attempts: list[Attempt] = []
    for highs in _instances(program, warm, attempts):
        attempts.append(last := _attempt(program, highs, deadline))
        solved = last.status is Outcome.OPTIMAL and last.gap <= gap
        if solved or last.bound == np.inf or last.status is Outcome.TIME_LIMIT:
            break
    strongest = max(attempts, key=lambda attempt: attempt.bound)
    best = strongest if strongest.bound == np.inf else min(attempts, key=_rank)
    if best.status is Outcome.OPTIMAL and _out_of_reach(best):
        best = next((each for each in attempts if each.status is Outcome.UNBOUNDED), best)
    proofs = (*strongest.proofs, strongest.duals)
    return dataclasses.replace(best, bound=strongest.bound, proofs=proofs)


def _instances(program: LinearProgram, warm: Highs | None, past: list[Attempt]) -> Iterator[Highs]:
    """The warm instance, then cold ones. A scaling that looked unbounded is not tried again."""
    if warm is not None:
        yield warm
    is_large = len(program.row_lower) >= LARGE_ROWS
    for scaler, options in (*[(scaling.nearby, INTERIOR)] * is_large, *SETTINGS):
        if not any(
            each.status is Outcome.UNBOUNDED and each.highs.scaler is scaler for each in past
        ):
            yield Highs(program, scaler, options)


def _rank(attempt: Attempt) -> tuple[float, int, bool]:
    """Optima with a proof come first. Without one, a claim of unboundedness is likelier true."""
    order = ("UNBOUNDED", "OPTIMAL", "TIME_LIMIT", "INFEASIBLE", "FAILED")
    return attempt.gap, order.index(attempt.status.name), attempt.point is None


def _out_of_reach(attempt: Attempt) -> bool:
    """Whether the point is so large that cutting it off would make no useful progress."""
    return attempt.point is not None and np.abs(attempt.point).max(initial=0) >= scaling.INFINITE


@np.errstate(all="ignore")
def _attempt(program: LinearProgram, highs: Highs, deadline: float) -> Attempt:
    status, point, duals = highs.run(deadline)
    if status is Outcome.INFEASIBLE:
        bound = np.inf if proves_infeasible(program, duals) else -np.inf
        return Attempt(highs, status, None, np.zeros_like(duals), bound, proofs=(duals,))
    if status is Outcome.UNBOUNDED:
        return Attempt(highs, status, point, duals, -np.inf)
    if point is not None:
        point = np.clip(point, program.lower, program.upper)
    value = -np.inf if point is None else float(program.cost @ point + program.offset)
    if not np.isfinite(value):
        point, value = None, -np.inf
    if status is Outcome.TIME_LIMIT:  # Repairing unfinished duals can take seconds.
        bound = lower_bound(program, duals, enough=-np.inf)
        return Attempt(highs, status, point, duals, bound, value)
    if point is None:
        return Attempt(highs, Outcome.FAILED, None, duals, lower_bound(program, duals))

    # Near a value of zero the gap is absolute, in the units of the cost if that is small.
    scale = abs(value) + min(1.0, np.abs(program.cost).max(initial=0.0) or 1.0)
    enough = value - PROOF_GAP * scale
    bound = lower_bound(program, duals, point, enough)
    if status is not Outcome.OPTIMAL or not _is_feasible(program, point):
        return Attempt(highs, Outcome.FAILED, point, duals, bound, value)
    proofs = []
    for nudge in NUDGES:
        if bound < value - GAP * scale and (shift := _shift(program, highs, point, duals)).any():
            highs.set_cost(program.cost + nudge * shift)
            nudged = highs.run(deadline)
            highs.set_cost(program.cost)
            if nudged.status is not Outcome.TIME_LIMIT:
                bound = max(bound, lower_bound(program, nudged.duals, point, enough))
                proofs.append(nudged.duals)
    return Attempt(
        highs, status, point, duals, bound, value, abs(value - bound) / scale, (*proofs,)
    )


def _is_feasible(program: LinearProgram, point: np.ndarray) -> bool:
    activity = program.A @ point
    violation = np.maximum(program.row_lower - activity, activity - program.row_upper)
    return bool(np.all(violation <= VIOLATION * (abs(program.A) @ (1 + np.abs(point)))))


def _shift(
    program: LinearProgram, highs: Highs, point: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    """A change of cost that draws each one-sided column to its open side.

    Duals that are optimal after it leave a true reduced cost of strictly the safe sign.
    """
    relaxed = without_far_sides(program, point)
    direction = np.isinf(relaxed.lower).astype(float) - np.isinf(relaxed.upper)
    size = highs.cost_unit + np.abs(program.cost) + abs(program.A).T @ np.abs(duals)
    return direction * np.where(np.isfinite(size), size, 0.0)
