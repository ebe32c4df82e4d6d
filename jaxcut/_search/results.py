"""What `bound` and `solve` report."""

import dataclasses
import enum
import math
from typing import Any, Literal

import numpy as np

from jaxcut._backend.choice import is_tracer
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Float
from jaxcut._model.model import Sense
from jaxcut._search.cut_pool import Contribution

# No relative gap can close on an optimum of zero. So a smaller objective counts as this large.
SMALL_OBJECTIVE = 0.01
# Where progress is held against the size of a bound, a smaller one counts as this large.
SMALL_BOUND = 1e-3


def gap_of(objective: float, bound: float) -> float:
    size = max(abs(objective), SMALL_OBJECTIVE)
    return (objective - bound) / size if objective < math.inf else math.inf


def cutoff_of(objective: Any, gap: Any) -> Any:
    """A shade inside the gap, so that rounding leaves it closed. It takes numbers or tracers."""
    library = xp if is_tracer(objective) else np
    size = library.where(objective < math.inf, library.maximum(abs(objective), SMALL_OBJECTIVE), 0)
    return objective - 0.999 * gap * size


class Status(enum.StrEnum):
    """Why the search stopped. The bound holds in every case."""

    CONVERGED = "converged"
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    LP_FAILED = "lp_failed"
    CUTOFF = "cutoff"
    OPTIMAL = "optimal"
    NODE_LIMIT = "node_limit"
    INTERRUPTED = "interrupted"


def closed_status(objective: float, needed: float, bound: float) -> Status:
    """Of a search with no node left. A user's cutoff may have kept it below the `needed` bound."""
    if bound < needed:
        return Status.CUTOFF
    return Status.OPTIMAL if objective < math.inf else Status.INFEASIBLE


@dataclasses.dataclass(frozen=True)
class Round:
    """The best bound after a round's LP, the cuts in that LP, and the time since the start."""

    number: int
    bound: float
    cuts: int
    seconds: float


@dataclasses.dataclass(frozen=True)
class Verification:
    """What the independent checker found.

    Attributes:
        outcome: "confirmed" if `bound` reaches the result's `proven_bound`, and "weaker" if the
            rest is due to floating-point intervals alone. "refuted" if there are `failures`.
        bound: Proven from an LP's duals in rationals, given that LP's rows and column bounds.
        tested, untested: How many of those rows and bounds were evaluated exactly at some point,
            and for how many no point was found at which they must hold.
        evaluations: Those of all rows at all points.
        failures: Each row that removes a point, in words.
    """

    outcome: Literal["confirmed", "weaker", "refuted"]
    bound: float
    tested: int
    untested: int
    evaluations: int
    failures: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class BoundResult:
    """A proven bound on a model's optimum.

    Attributes:
        bound: A lower bound if `sense` is "min", and else an upper one. It is infinite if the model
            is infeasible, or if no bound was found.
        rounds: The number of LPs solved for the objective.
        point: The columns at the last such LP's optimum, if there was one.
        contributions: What each family of cuts did.
        missing_bounds: The variables in nonlinear terms whose missing bounds weaken the result.
        passes: How often the box was narrowed.
        narrowing_gain: The part of the bound's progress that came from that, before any new cut.
        objective, x: The best point that was found, if any. It meets each row within 1e-6 of
            its side or its scale, as the manual defines under "What feasible means".
        proven_bound: The same as `bound`, but without what a mixed-integer relaxation added.
        verification: The checker's report, if one was asked for.
    """

    status: Status
    sense: Sense
    bound: float
    rounds: int
    seconds: float
    point: Float[np.ndarray, " columns"] | None = dataclasses.field(repr=False)
    contributions: dict[str, Contribution]
    missing_bounds: tuple[str, ...]
    passes: int = 0
    narrowing_gain: float = 0.0
    objective: float | None = None
    x: Float[np.ndarray, " variables"] | None = dataclasses.field(default=None, repr=False)
    proven_bound: float | None = None
    verification: Verification | None = None


@dataclasses.dataclass(frozen=True)
class Progress:
    """The state of a tree after a step, in the model's own sense."""

    nodes: int
    open_nodes: int
    bound: float
    objective: float | None
    gap: float
    seconds: float


@dataclasses.dataclass(frozen=True, eq=False)
class SolveResult:
    """The best point that was found, and a bound on the optimum.

    Attributes:
        bound, objective, x, missing_bounds: As in `BoundResult`.
        gap: From the bound to the objective, over the objective's size or 0.01, if that is more.
        nodes: The boxes that were bounded, the first included.
        rounds: The rounds of cuts before branching, and then the steps of the tree.
        bounding: "highs", "device" or "arrays".
        proven_bound: The same as `bound`, but without what HiGHS's search of the integers added.
    """

    status: Status
    sense: Sense
    bound: float
    objective: float | None
    x: Float[np.ndarray, " variables"] | None = dataclasses.field(repr=False)
    gap: float
    nodes: int
    rounds: int
    seconds: float
    bounding: str
    missing_bounds: tuple[str, ...]
    proven_bound: float | None = None
