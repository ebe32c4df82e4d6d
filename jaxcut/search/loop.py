"""`bound`: rounds of cuts at the root, and then passes that narrow the box."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Literal

from jaxcut.model.model import Model
from jaxcut.relaxation.functions import NODES
from jaxcut.search.budget import Budget
from jaxcut.search.keeping import lenient
from jaxcut.search.mip import MARGIN, mip_bound
from jaxcut.search.passes import Passes
from jaxcut.search.results import BoundResult, Round, Status
from jaxcut.search.rounds import Rounds
from jaxcut.search.steps import Steps
from jaxcut.separation.region import Region
from jaxcut.separation.separator import Separator


def bound(
    model: Model,
    cuts: Iterable[str] | None = None,
    *,
    columns: Literal["all", "factorable", "variables"] = "all",
    pieces: int = 8,
    nodes: int = NODES["transport"],
    effort: float | None = None,
    cutoff: float | None = None,
    time_limit: float | None = None,
    on_round: Callable[[Round], None] | None = None,
    mip: bool = False,
) -> BoundResult:
    """Bound a model's optimum without branching. The bound is proven from the LPs' duals.

    >>> result = bound(jaxcut.examples.load("monomial"))
    >>> print(result.sense, result.bound <= 1)
    min True

    Args:
        model, cuts, columns, pieces, nodes: As for `Separator`.
        effort: Scales the work that goes into finding points and narrowing the box. At 0 the bound
            is that of the cuts alone. The default is 1, or 0 if `cuts` or `columns` is chosen.
        cutoff: The objective of a known point. Only points that are as good are then looked
            at. The bound is valid even if there is none, and the status then says so.
        time_limit: In seconds, compilation included. It is checked between steps.
        on_round: Called after each LP for the objective, and each MIP.
        mip: Go on to a mixed-integer relaxation, with `pieces` pieces for each variable. HiGHS
            solves it, and what that adds to `proven_bound` holds only within its tolerances.
    """
    if effort is None:
        effort = int(cuts is None and columns == "all")
    if not (isinstance(effort, numbers.Real) and 0 <= effort < math.inf):
        raise ValueError(f"effort must be a number, at least 0, not {effort!r}")
    if cutoff is not None and not (isinstance(cutoff, numbers.Real) and math.isfinite(cutoff)):
        raise ValueError(f"cutoff must be a finite number, not {cutoff!r}")
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be a number of seconds, not {time_limit!r}")
    if mip and columns == "variables":
        raise ValueError("mip needs the terms' columns, and columns='variables' has none")
    budget = Budget(math.inf if time_limit is None else time_limit)
    separator = Separator(model, cuts, columns=columns, pieces=pieces, nodes=nodes)
    root = region = Region.of(separator)
    sign, given = root.sign, math.inf if cutoff is None else root.sign * float(cutoff)
    if cutoff is not None and not root.is_empty:
        region = root.narrowed(root.box, given)
    steps = Steps.of(root) if effort else Steps()

    rounds = Rounds(region, separator.families, budget, steps, on_round)
    status, passes = rounds.run(), Passes(rounds, budget, lenient if mip else steps.cutoff)
    if effort:
        budget.allow(effort)
        status = passes.run(status)

    best, point, proven = passes.incumbents, rounds.point, rounds.bound
    is_open = status is not Status.INFEASIBLE and not passes.is_closed()
    if mip and is_open and not budget.is_late:
        mip_bound(rounds, pieces, effort, best.objective, budget, rounds.record)
        status = Status.TIME_LIMIT if budget.is_late else Status.STALLED
        status = Status.CONVERGED if passes.is_closed(2 * MARGIN) else status
    if status is Status.INFEASIBLE and rounds.bound < math.inf:
        status = Status.CUTOFF if given < best.objective else Status.CONVERGED
    if rounds.bound == -math.inf and status in (Status.CONVERGED, Status.STALLED):
        status = Status.UNBOUNDED
    if point is not None and rounds.point_region is not root:
        point = root.own_columns(point)
    return BoundResult(
        status=status,
        sense=model.sense,
        bound=sign * rounds.bound,
        rounds=rounds.count,
        seconds=budget.seconds,
        point=point,
        contributions=rounds.pool.contributions(),
        missing_bounds=separator.missing_bounds,
        passes=passes.count,
        narrowing_gain=rounds.narrowing_gain,
        objective=None if best.x is None else sign * best.objective,
        x=best.x,
        proven_bound=sign * proven,
    )
