"""The cuts that are in the LP: where they came from, how long they have idled, what they gained."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from jaxcut.lp.solver import Solution, Solver

# A cut leaves the LP after being slack at this many optima in a row.
MAX_AGE = 4
# A cut is slack if it is this far from tight, relative to its terms.
SLACK = 1e-6


@dataclasses.dataclass(frozen=True)
class Contribution:
    """What a family did for a bound.

    Attributes:
        added: Its cuts that entered the LP.
        active: Those with a positive multiplier in the last LP.
        gain: Its part of the bound's progress. Each round's progress is shared among the cuts that
            were new in it, in proportion to multiplier times violation.
    """

    added: int
    active: int
    gain: float


class Pool:
    """Adds cuts to a solver and removes them."""

    def __init__(self, solver: Solver, families: Sequence[str], columns: int) -> None:
        self._solver, self._families = solver, list(families)
        self._A, self._b = scipy.sparse.csr_array((0, columns)), np.zeros(0)
        self._family, self._age, self._violation = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        self._added, self._active, self._gain = np.zeros((3, len(families)))

    def __len__(self) -> int:
        return len(self._b)

    def add(
        self, A: scipy.sparse.csr_array, b: np.ndarray, family: np.ndarray, point: np.ndarray
    ) -> None:
        """Add cuts that `point` violates, given the names of their families."""
        self._solver.add_cuts(A, b)
        codes = np.array([self._families.index(name) for name in family], int)
        self._A, self._b = (
            scipy.sparse.csr_array(scipy.sparse.vstack([self._A, A])),
            np.r_[self._b, b],
        )
        self._family, self._age = np.r_[self._family, codes], np.r_[self._age, 0 * codes]
        self._violation = np.r_[0 * self._violation, A @ point - b]
        self._added += self._by_family(codes)

    def credit(self, solution: Solution, gain: float) -> None:
        """Record a solution, and the progress that it made."""
        self._active = self._by_family(self._family[solution.cut_duals > 0])
        work = self._by_family(self._family, solution.cut_duals * self._violation)
        if work.sum() > 0 and np.isfinite(gain):
            self._gain += gain * work / work.sum()

    def age(self, point: np.ndarray) -> None:
        """Remove the cuts that have been slack for too long."""
        slack = self._b - self._A @ point > SLACK * (1 + abs(self._A) @ np.abs(point))
        self._age = np.where(slack, self._age + 1, 0)
        self._solver.remove_cuts(self._age >= MAX_AGE)
        kept = np.flatnonzero(self._age < MAX_AGE)
        self._A, self._b, self._family = self._A[kept], self._b[kept], self._family[kept]
        self._age, self._violation = self._age[kept], self._violation[kept]

    def contributions(self) -> dict[str, Contribution]:
        every = zip(self._families, self._added, self._active, self._gain, strict=True)
        return {name: Contribution(int(n), int(k), float(gain)) for name, n, k, gain in every}

    def _by_family(self, codes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(codes, weights, len(self._families))
