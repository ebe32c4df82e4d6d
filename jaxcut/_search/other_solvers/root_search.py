"""The search of `bound`, for results that outlive it: they keep all points, or all optimal ones."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxcut._backend.arguments import check_number
from jaxcut._cuts.separator import Widened
from jaxcut._model.feasibility import widening
from jaxcut._search.budget import Budget
from jaxcut._search.objective_steps import ObjectiveSteps
from jaxcut._search.region import Region
from jaxcut._search.results import Round, Status
from jaxcut._search.root.cut_loop import CutLoop, Evidence
from jaxcut._search.root.passes import Passes, lenient

Keep = Literal["feasible", "optimal"]


class Kept(NamedTuple):
    """The rounds in their last region, and the objective of a point in it, or infinity."""

    rounds: CutLoop
    objective: float


def budget_for(keep: str, effort: float, time_limit: float | None) -> Budget:
    if keep not in ("feasible", "optimal"):
        raise ValueError(f"keep must be 'feasible' or 'optimal', not {keep!r}")
    check_number("effort", effort, 0, 1e300)
    return Budget(time_limit)


def searched(
    separator_of: Callable[[float], Widened],
    keep: Keep,
    effort: float,
    budget: Budget,
    on_lp: Callable[[Evidence], None],
) -> Kept:
    """`separator_of` widens the model by a share of the tolerance, for as long as it has no point.

    `on_lp` gets each LP that could serve as the result, should time run out.
    """
    return widening(
        lambda share: _searched(separator_of(share), keep, effort, budget, on_lp),
        lambda kept: kept.rounds.last.solution.bound == math.inf,
    )


def _searched(
    separator: Widened,
    keep: Keep,
    effort: float,
    budget: Budget,
    on_lp: Callable[[Evidence], None],
) -> Kept:
    def on_round(_: Round) -> None:
        if rounds.last.solution.bound < rounds.region.cutoff:
            on_lp(rounds.last)

    rounds: CutLoop = CutLoop(
        Region.of(separator), separator.families, budget, ObjectiveSteps(), on_round
    )
    passes = Passes(rounds, budget, lenient if keep == "optimal" else lambda _: math.inf)
    status = passes.run(passes.begin(effort), effort)
    if status is Status.INFEASIBLE and passes.incumbents.x is not None and keep == "optimal":
        return _searched(separator, "feasible", effort, budget, on_lp)
    return Kept(rounds, passes.incumbents.objective)
