"""`bound`: rounds of cuts at the root, and then passes that tighten the box."""

import dataclasses
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Literal

import numpy as np

from jaxcut._backend.arguments import check_number
from jaxcut._backend.types import ArrayLike
from jaxcut._cuts.separator import Widened
from jaxcut._model.feasibility import WIDENINGS, widening
from jaxcut._model.model import Model, check_model, sign_of
from jaxcut._relax.relax import ESTIMATORS
from jaxcut._search.budget import Budget
from jaxcut._search.known import least_of, starts_of
from jaxcut._search.objective_steps import ObjectiveSteps
from jaxcut._search.region import Region
from jaxcut._search.results import BoundResult, Round, Status
from jaxcut._search.root.cut_loop import CutLoop, Evidence
from jaxcut._search.root.mip_bound import MARGIN, mip_bound
from jaxcut._search.root.passes import Passes, lenient
from jaxcut._search.time_limit import SearchThread

_Found = tuple[BoundResult, list[Evidence]]


def bound(
    model: Model,
    cuts: Iterable[str] | None = None,
    *,
    columns: Literal["all", "factorable", "variables"] = "all",
    pieces: int = 8,
    nodes: int = ESTIMATORS["transport"],
    effort: float | None = None,
    cutoff: float | None = None,
    time_limit: float | None = None,
    on_round: Callable[[Round], None] | None = None,
    mip: bool = False,
    verify: bool = False,
    start: ArrayLike | Mapping[str, float] | None = None,
) -> BoundResult:
    """Bound a model's optimum without branching. The bound is proven from the LPs' duals.

    Ctrl-C returns the best bound and point so far, with the status "interrupted".

    >>> result = bound(jaxcut.examples.load("monomial"))
    >>> print(result.sense, result.bound <= 1)
    min True

    Args:
        model, cuts, columns, pieces, nodes: As for `Separator`.
        effort: Scales the work that goes into finding points and narrowing the box. At 0 the bound
            is that of the cuts alone. The default is 1, or 0 if `cuts` or `columns` is chosen.
        cutoff: The objective of a known point. Only points that are as good are then looked
            at. The bound is valid even if there is none, and the status then says so.
        time_limit: In seconds, compilation included. It is overrun by less than a second.
        on_round: Called after each LP for the objective, and each MIP.
        mip: Go on to a mixed-integer relaxation, with `pieces` pieces for each variable. HiGHS
            solves it, and what that adds to `proven_bound` holds only within its tolerances.
        verify: Check `proven_bound` afterwards in exact arithmetic, beyond any time limit.
        start: A point to search for incumbents from, as for `solve`. At effort 0 none is sought.
    """
    budget = Budget(time_limit)
    check_model(model)
    if effort is None:
        effort = int(cuts is None and columns == "all")
    check_number("effort", effort, 0, sys.float_info.max)
    starts, least = starts_of(model, start), least_of(model, cutoff)
    if mip and columns == "variables":
        raise ValueError("mip needs the terms' columns, and columns='variables' has none")

    search = _RootSearch(model, effort, starts, least, budget, on_round)

    cuts = cuts if cuts is None or isinstance(cuts, str) else tuple(cuts)

    def attempt(share: float) -> _Found:
        separator = Widened(share, model, cuts, columns=columns, pieces=pieces, nodes=nodes)
        return search.run(separator, pieces if mip else None, share == WIDENINGS[-1])

    def run() -> _Found:
        return widening(attempt, lambda found: found[0].status is Status.INFEASIBLE)

    try:
        result, evidence = search.thread.run(run)
        result = dataclasses.replace(result, seconds=budget.seconds)
        if not verify:
            return result
        from jaxcut._search.root.verify_bound import verified  # Only this needs FLINT.

        found = verified(model, result, evidence, search.steps)
        return dataclasses.replace(result, verification=found)
    except KeyboardInterrupt:
        latest, _ = search.thread.latest
        return dataclasses.replace(latest, status=Status.INTERRUPTED, seconds=budget.seconds)


class _RootSearch:
    """Publishes its result after each round, with the LPs that it rests on."""

    def __init__(
        self,
        model: Model,
        effort: float,
        starts: list[np.ndarray],
        cutoff: float,
        budget: Budget,
        on_round: Callable[[Round], None] | None,
    ) -> None:
        self._sign = sign = sign_of(model.sense)
        self._effort, self._budget, self.steps = effort, budget, ObjectiveSteps()
        self._starts, self._given = starts if effort else [], cutoff
        none = -sign * math.inf
        start = BoundResult(
            Status.TIME_LIMIT, model.sense, none, 0, 0, None, {}, (), proven_bound=none
        )
        self.thread = SearchThread[_Found](budget.deadline, (start, []))
        self._on_round = self.thread.relayed(on_round)

    def run(self, separator: Widened, mip_pieces: int | None, is_widest: bool) -> _Found:
        """Only the widest model's infeasibility is published."""
        budget, root, self._is_widest = self._budget, Region.of(separator), is_widest
        self._proven, self._earlier = math.inf, self.thread.latest[0].rounds
        has_cutoff = self._given < math.inf and not root.is_empty
        region = root.narrowed(root.box, self._given) if has_cutoff else root
        self.steps, self._missing = (
            ObjectiveSteps.of(root) if self._effort else ObjectiveSteps(),
            separator.missing_bounds,
        )
        self._rounds = rounds = CutLoop(
            region, separator.families, budget, self.steps, self._report
        )
        self._passes = passes = Passes(rounds, budget, lenient if mip_pieces else self.steps.cutoff)
        passes.incumbents.begin(self._starts)
        status = passes.begin(self._effort, lambda: self._publish(Status.TIME_LIMIT))
        status = passes.run(status, self._effort)

        best, point, self._proven = passes.incumbents.objective, rounds.point, rounds.bound
        is_open = status is not Status.INFEASIBLE and not passes.is_closed()
        if mip_pieces and is_open and not budget.is_late:
            mip_bound(rounds, mip_pieces, self._effort, best, budget, rounds.record)
            status = Status.TIME_LIMIT if budget.is_late else Status.STALLED
            status = Status.CONVERGED if passes.is_closed(2 * MARGIN) else status
        if status is Status.INFEASIBLE and rounds.bound < math.inf:
            status = Status.CUTOFF if self._given < best else Status.CONVERGED
        if rounds.bound == -math.inf and status in (Status.CONVERGED, Status.STALLED):
            status = Status.UNBOUNDED
        self._publish(status)
        if point is not None and rounds.point_region is not root:
            point = root.own_columns(point)
        return self._found(status, point)

    def _report(self, each: Round) -> None:
        if self._publish(Status.TIME_LIMIT) and self._on_round is not None:
            self._on_round(dataclasses.replace(each, number=self._earlier + each.number))

    def _publish(self, status: Status) -> bool:
        if is_shown := self._is_widest or self._rounds.bound < math.inf:
            self.thread.publish(self._found(status))
        return is_shown

    def _found(self, status: Status, point: np.ndarray | None = None) -> _Found:
        rounds, best, sign = self._rounds, self._passes.incumbents, self._sign
        bound = min(rounds.bound, best.objective)
        result = dataclasses.replace(
            self.thread.latest[0],
            status=status,
            bound=sign * bound,
            rounds=self._earlier + rounds.count,
            point=point,
            contributions=rounds.pool.contributions(),
            missing_bounds=self._missing,
            passes=self._passes.count,
            narrowing_gain=rounds.narrowing_gain,
            objective=None if best.x is None else sign * best.objective,
            x=best.x,
            proven_bound=sign * min(self._proven, bound),
        )
        return result, rounds.evidence
