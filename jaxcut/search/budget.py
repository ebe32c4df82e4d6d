"""How much a search may still do. Work is counted and not timed, so that runs repeat exactly."""

import math
import time

from jaxcut.separation.region import Region

# Costs, in about microseconds of one core. A simplex iteration's is for each row and column, and a
# sweep's for each step of the schedule.
LP, WARM_LP, MIP, ITERATION = 3000, 700, 30000, 0.03
SEPARATION, TERM, REGION = 2500, 2, 15000
PROPAGATION_STEP, TANGENTS, TANGENT_STEP, DENSE = 700, 500, 5, 1e-3
TABLEAU, TABLEAU_ENTRY, ESTIMATOR = 3000, 0.2, 5000
# An effort of 1 allows this much, and this multiple of what the first rounds of cuts took.
ALLOWANCE, MULTIPLE = 1.5e6, 3


class Budget:
    """Unlimited but for its deadline, until `allow` sets the work that is left."""

    def __init__(self, seconds: float) -> None:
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
