"""How much a search may still do. Work is counted and not timed, so that runs repeat exactly."""

import math
import time

from jaxcut._backend.arguments import check_number
from jaxcut._search.region import Region

# Costs, in about microseconds of one core. First those of one solve, call or set-up.
LP, WARM_LP, MIP = 3000, 700, 30000
SEPARATION, TANGENTS, REGION = 2500, 500, 15000
# For each row and column in a simplex iteration, and for each multiply-add in one of SLSQP.
ITERATION, DENSE = 0.03, 1e-3
# For each column that is separated, and for each entry of a matrix.
TERM, MIP_ENTRY = 2, 20
# For each step of a sweep over the graph.
PROPAGATION_STEP, TANGENT_STEP = 700, 5
# For each node of a tree by HiGHS, and for each edge of the graph in a node of a batched tree.
NODE, DEVICE_EDGE = 1000, 0.5
# An effort of 1 allows this much, and this multiple of what the first rounds of cuts took.
ALLOWANCE, MULTIPLE = 1.5e6, 3


class Budget:
    """Unlimited but for its deadline, until `allow` sets the work that is left."""

    def __init__(self, time_limit: float | None) -> None:
        seconds = math.inf if time_limit is None else time_limit
        check_number("time_limit", seconds, 0)
        self.start = time.monotonic()
        self.deadline, self.spent, self.limit = self.start + seconds, 0.0, math.inf

    def allow(self, effort: float) -> None:
        self.limit = self.spent + effort * (ALLOWANCE + MULTIPLE * self.spent)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.start

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def share(self, part: float) -> float:
        """The mark up to which a step may spend, if it gets this part of what is left."""
        return self.spent + part * (self.limit - self.spent)

    def lasts(self, mark: float = math.inf) -> bool:
        return self.spent < min(mark, self.limit) and not self.is_late

    def spend(self, fixed: float, simplex_work: float = 0) -> None:
        self.spent += fixed + ITERATION * simplex_work

    def spend_on_cuts(self, region: Region) -> None:
        self.spend(SEPARATION + TERM * len(region.program.cost))

    def spend_on_tangents(self, region: Region, sweeps: int = 1) -> None:
        self.spend(sweeps * (TANGENTS + TANGENT_STEP * region.steps))
