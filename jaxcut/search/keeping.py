"""The search of `bound`, for results that outlive it: they keep all points, or all optimal ones."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxcut.envelopes.arguments import check_number
from jaxcut.model.feasibility import WIDENINGS
from jaxcut.search.budget import Budget
from jaxcut.search.passes import Passes
from jaxcut.search.results import Round, Status
from jaxcut.search.rounds import Evidence, Rounds
from jaxcut.search.steps import Steps
from jaxcut.separation.region import Region
from jaxcut.separation.separator import Separator

Keep = Literal["feasible", "optimal"]
# A point that is feasible only within a tolerance may be better than the optimum. So the optimal
# points are taken to be within this share of its objective, or of 1.
LENIENCE = 1e-4


class Kept(NamedTuple):
    """The rounds in their last region, and the objective of a point in it, or infinity."""

    rounds: Rounds
    objective: float


def lenient(objective: float) -> float:
    return objective + LENIENCE * max(abs(objective), 1)


def budget_for(keep: str, effort: float, time_limit: float | None) -> Budget:
    if keep not in ("feasible", "optimal"):
        raise ValueError(f"keep must be 'feasible' or 'optimal', not {keep!r}")
    check_number("effort", effort, 0, 1e300)
    return Budget(time_limit)


def searched(
    separator_of: Callable[[float], Separator],
    keep: Keep,
    effort: float,
    budget: Budget,
    on_lp: Callable[[Evidence], None],
) -> Kept:
    """`separator_of` widens the model by a share of the tolerance, for as long as it has no point.

    `on_lp` gets each LP that could serve as the result, should time run out.
    """
    for share in WIDENINGS:
        kept = _searched(separator_of(share), keep, effort, budget, on_lp)
        if kept.rounds.last.solution.bound < math.inf:
            break
    return kept


def _searched(
    separator: Separator,
    keep: Keep,
    effort: float,
    budget: Budget,
    on_lp: Callable[[Evidence], None],
) -> Kept:
    def on_round(_: Round) -> None:
        if rounds.last.solution.bound < rounds.region.cutoff:
            on_lp(rounds.last)

    rounds: Rounds = Rounds(Region.of(separator), separator.families, budget, Steps(), on_round)
    passes = Passes(rounds, budget, lenient if keep == "optimal" else lambda _: math.inf)
    status = passes.run(rounds.run(), effort)
    if status is Status.INFEASIBLE and passes.incumbents.x is not None and keep == "optimal":
        return _searched(separator, "feasible", effort, budget, on_lp)
    return Kept(rounds, passes.incumbents.objective)
