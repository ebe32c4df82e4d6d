"""How much a search may still do. Work is counted and not timed, so that runs repeat exactly."""

import contextlib
import math
import time
from collections.abc import Iterator

from jaxcut._backend.arguments import check_number
from jaxcut._search.region import Region

# Costs, in about microseconds of one core. First those of one solve, call or set-up.
LP, WARM_LP, MIP = 3000, 700, 30000
SEPARATION, VALUES, REGION = 2500, 500, 15000
# For each row and column in a simplex iteration.
ITERATION = 0.03
# For one of Ipopt's iterations, and for each entry of its matrices.
IPOPT_STEP, IPOPT_ENTRY = 300, 0.4
# For each column that is separated, and for each entry of a matrix.
TERM, MIP_ENTRY = 2, 20
# For each step of a sweep over the graph.
PROPAGATION_STEP, VALUE_STEP = 700, 5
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
        self.until = self.deadline

    @contextlib.contextmanager
    def phase(self, part: float) -> Iterator[None]:
        """A block in which it `lasts` only for this part of the time that is left."""
        before, now = self.until, time.monotonic()
        self.until = now + part * (before - now)
        try:
            yield
        finally:
            self.until = before

    def allow(self, effort: float) -> None:
        self.limit = self.spent + effort * (ALLOWANCE + MULTIPLE * self.spent)

    def fit(self) -> None:
        """Allow no more work than the phase has time for."""
        self.limit = min(self.limit, self.spent + 1e6 * (self.until - time.monotonic()))

    def later(self, part: float) -> float:
        """The moment at which this part of the time that is left has passed."""
        now = time.monotonic()
        return now + part * (self.deadline - now)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.start

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def is_due(self) -> bool:
        """Whether the time of the innermost `phase` is up."""
        return time.monotonic() >= self.until

    def share(self, part: float) -> float:
        """The mark up to which a step may spend, if it gets this part of what is left."""
        return self.spent + part * (self.limit - self.spent)

    def lasts(self, mark: float = math.inf) -> bool:
        return self.spent < min(mark, self.limit) and not self.is_due

    def spend(self, fixed: float, simplex_work: float = 0) -> None:
        self.spent += fixed + ITERATION * simplex_work

    def spend_on_cuts(self, region: Region) -> None:
        self.spend(SEPARATION + TERM * len(region.program.cost))

    def spend_on_values(self, region: Region) -> None:
        self.spend(VALUES + VALUE_STEP * region.steps)
