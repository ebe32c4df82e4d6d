"""The cut pool: where the LP's cuts came from, how long they have idled, and what they gained."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._lp.solver import LpSolver, Solution
from jaxcut._search.region import FoundCuts, Region

# A cut leaves the LP after being slack at this many optima in a row.
MAX_AGE = 4
# A cut is slack if it is this far from tight, relative to its terms.
SLACK = 1e-6
# A family rests once none of its cuts has had a multiplier for more than this many rounds.
PATIENCE = 3
# It retires for good if it has added this many cuts, for less than this share of all cuts' gain.
TRIED, PAYS = 100, 0.02


@dataclasses.dataclass(frozen=True)
class Contribution:
    """What a family did for a bound.

    Attributes:
        added: Its cuts that entered an LP.
        active: Those with a positive multiplier in the last LP.
        gain: Its part of the bound's progress. Each round's progress is shared among the cuts that
            were new in it, in proportion to multiplier times violation.
    """

    added: int
    active: int
    gain: float


class CutPool:
    """A region's LP, with the cuts that come and go.

    Attributes:
        cuts: Those that are in the LP, in order.
    """

    def __init__(self, region: Region, families: Sequence[str]) -> None:
        self._families = [*families]
        self._added, self._active, self._gain, self._idle = np.zeros((4, len(families)))
        self.cuts, self._retired = FoundCuts.none(0), set[int]()
        self.move_to(region)

    def __len__(self) -> int:
        return len(self.cuts.b)

    def enrol(self, family: str) -> int:
        """Add a family, and return its place."""
        self._families.append(family)
        every = self._added, self._active, self._gain, self._idle
        self._added, self._active, self._gain, self._idle = (np.r_[x, 0] for x in every)
        return len(self._families) - 1

    def move_to(self, region: Region) -> None:
        """Start the LP of a smaller region, with the cuts that mean the same there."""
        self.solver, self.cuts = LpSolver(region.program), region.inherited(self.cuts)
        self.solver.add_cuts(self.cuts.A, self.cuts.b)
        self._age, self._violation = np.zeros(len(self), int), np.zeros(len(self))

    def add(self, cuts: FoundCuts, point: Float[np.ndarray, " columns"] | None) -> None:
        """Add cuts that `point` violates. Without one, they get no credit for the next gain."""
        self.solver.add_cuts(cuts.A, cuts.b)
        self.cuts, self._age = self.cuts.then(cuts), np.r_[self._age, 0 * cuts.family]
        violation = 0 * cuts.b if point is None else cuts.A @ point - cuts.b
        self._violation = np.r_[0 * self._violation, violation]
        self.count(cuts)

    def count(self, cuts: FoundCuts) -> None:
        """Record cuts that entered this LP or another."""
        self._added += self._by_family(cuts.family)

    def credit(self, solution: Solution, gain: float) -> None:
        """Record a solution, and the progress that it made."""
        self._active = self._by_family(self.cuts.family[solution.cut_duals > 0])
        self._idle = np.where(self._active > 0, 0, self._idle + 1)
        work = self._by_family(self.cuts.family, solution.cut_duals * self._violation)
        if work.sum() > 0 and np.isfinite(gain):
            self._gain += gain * work / work.sum()

    def families(self, resting: bool = False) -> set[int]:
        """The places of the families that pay, or of the others. The first always runs."""
        rests = (self._idle > PATIENCE) & (np.arange(len(self._idle)) > 0)
        return set(np.flatnonzero(rests == resting).tolist()) - self._retired

    def retire(self) -> None:
        """Leave out from now on the families, but the first, that have had their chance."""
        is_poor = (self._added >= TRIED) & (self._gain < PAYS * self._gain.sum())
        self._retired |= set(np.flatnonzero(is_poor).tolist()) - {0}

    def age(self, point: Float[np.ndarray, " columns"]) -> None:
        """Remove the cuts that have been slack for too long."""
        A, b, *_ = self.cuts
        slack = b - A @ point > SLACK * (1 + abs(A) @ np.abs(point))
        self._age = np.where(slack, self._age + 1, 0)
        if len(kept := np.flatnonzero(self._age < MAX_AGE)) < len(self):
            self.solver.remove_cuts(self._age >= MAX_AGE)
            self.cuts = self.cuts.only(kept)
            self._age, self._violation = self._age[kept], self._violation[kept]

    def tight(self, but: str = "") -> FoundCuts:
        """The cuts that were tight when they were last aged, or are newer, but for one family's."""
        is_wanted = np.array([name != but for name in self._families], bool)[self.cuts.family]
        return self.cuts.only(np.flatnonzero((self._age == 0) & is_wanted))

    def family_names(self) -> list[str]:
        """That of each cut."""
        return [self._families[place] for place in self.cuts.family.tolist()]

    def contributions(self) -> dict[str, Contribution]:
        every = zip(self._families, self._added, self._active, self._gain, strict=True)
        return {name: Contribution(int(n), int(k), float(gain)) for name, n, k, gain in every}

    def _by_family(self, codes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(codes, weights, len(self._families))
