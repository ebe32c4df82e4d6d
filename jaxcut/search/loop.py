"""The cut loop at the root: solve the LP, separate a batch of points, and repeat."""

import dataclasses
import enum
import math
import time
from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxcut.lp.solver import Outcome, Solver
from jaxcut.model.model import Model, Sense
from jaxcut.relaxation.functions import NODES
from jaxcut.search.pool import Contribution, Pool
from jaxcut.search.segment import Segment
from jaxcut.separation.separator import Separator

# The loop has stalled when this many rounds gain less than this share of all progress so far, and
# of the bound's size, which counts as at least `SMALL_BOUND`.
STALL_ROUNDS, STALL_SHARE = 8, 1e-4
SMALL_BOUND = 1e-3
# The first LP gets this long even if compiling has used up the time limit.
FIRST_LP_SECONDS = 1.0


class Status(enum.StrEnum):
    """Why the loop stopped. The bound is proven in every case."""

    CONVERGED = "converged"
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    LP_FAILED = "lp_failed"


@dataclasses.dataclass(frozen=True)
class Round:
    """The best bound after a round's LP, the cuts in that LP, and the time since the start."""

    number: int
    bound: float
    cuts: int
    seconds: float


@dataclasses.dataclass(frozen=True, eq=False)
class BoundResult:
    """A proven bound on a model's optimum.

    Attributes:
        bound: A lower bound if `sense` is "min", and else an upper one. It is infinite if the model
            is infeasible, or if no bound was found.
        rounds: The number of LPs solved.
        point: The columns at the last LP's optimum, if there was one.
        contributions: What each family of cuts did.
        missing_bounds: The variables in nonlinear terms whose missing bounds weaken the result.
    """

    status: Status
    sense: Sense
    bound: float
    rounds: int
    seconds: float
    point: Float[np.ndarray, " columns"] | None = dataclasses.field(repr=False)
    contributions: dict[str, Contribution]
    missing_bounds: tuple[str, ...]


def bound(
    model: Model,
    cuts: Iterable[str] | None = None,
    *,
    columns: Literal["all", "factorable", "variables"] = "all",
    pieces: int = 8,
    nodes: int = NODES["transport"],
    time_limit: float | None = None,
    on_round: Callable[[Round], None] | None = None,
) -> BoundResult:
    """Bound a model's optimum by cuts, without branching. The bound is proven from the LP's duals.

    >>> result = bound(jaxcut.examples.load("monomial"))
    >>> print(result.sense, result.bound <= 1)
    min True

    Args:
        model, cuts, columns, pieces, nodes: As for `Separator`.
        time_limit: In seconds, compilation included. It is checked between steps.
        on_round: Called after each LP.
    """
    start, limit = time.monotonic(), math.inf if time_limit is None else time_limit
    if not limit >= 0:
        raise ValueError(f"time_limit must be a number of seconds, not {time_limit!r}")
    separator = Separator(model, cuts, columns=columns, pieces=pieces, nodes=nodes)
    program = separator.relaxation()
    solver, sign = Solver(program), 1 if model.sense == "min" else -1
    pool = Pool(solver, separator.families, len(program.cost))
    bounds: list[float] = []
    point, status, segment = None, None, Segment(separator, program)
    while status is None:
        left = start + limit - time.monotonic()
        solution = solver.solve(left if bounds else max(left, FIRST_LP_SECONDS))
        previous = bounds[-1] if bounds else -math.inf
        bounds.append(max(previous, sign * solution.bound))
        if solution.status in (Outcome.OPTIMAL, Outcome.UNBOUNDED):
            pool.credit(solution, bounds[-1] - previous)
        if on_round is not None:
            on_round(Round(len(bounds), sign * bounds[-1], len(pool), time.monotonic() - start))
        status = _ENDINGS.get(solution.status)
        if status is not None or solution.point is None:
            break
        point = solution.point
        if _has_stalled(bounds):
            status = Status.STALLED
        elif time.monotonic() >= start + limit:
            status = Status.TIME_LIMIT
        else:
            A, b, family = segment.cuts(point)
            if bounds[-1] > previous:
                pool.age(point)
            pool.add(A, b, family, point)
            status = None if len(b) else Status.CONVERGED
    if bounds[-1] == -math.inf and status in (Status.CONVERGED, Status.STALLED):
        status = Status.UNBOUNDED
    return BoundResult(
        status=status or Status.LP_FAILED,
        sense=model.sense,
        bound=sign * bounds[-1],
        rounds=len(bounds),
        seconds=time.monotonic() - start,
        point=point,
        contributions=pool.contributions(),
        missing_bounds=separator.missing_bounds,
    )


_ENDINGS = {
    Outcome.INFEASIBLE: Status.INFEASIBLE,
    Outcome.TIME_LIMIT: Status.TIME_LIMIT,
    Outcome.FAILED: Status.LP_FAILED,
}


def _has_stalled(bounds: list[float]) -> bool:
    if len(bounds) <= STALL_ROUNDS:
        return False
    earlier, first = bounds[-1 - STALL_ROUNDS], next(filter(math.isfinite, bounds), -math.inf)
    if earlier == -math.inf:
        return first == -math.inf
    scale = min(bounds[-1] - first, max(abs(bounds[-1]), SMALL_BOUND))
    return bounds[-1] - earlier <= STALL_SHARE * scale
