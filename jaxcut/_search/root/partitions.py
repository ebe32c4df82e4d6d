"""Breakpoints for a mixed-integer relaxation, which are added where its optima miss a term."""

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._cuts.families.grid import is_divisible
from jaxcut._lp.program import LinearProgram
from jaxcut._model.graph import SUM
from jaxcut._search.nodes.bounding import blame_of
from jaxcut._search.region import Region
from jaxcut._search.root.mip_relaxation import completed

# Breakpoints are chosen from the ends of this many equal pieces, and a column gets at most so many.
PIECES, MAX_BREAKPOINTS = 64, 13
# The new breakpoints of the first refinement. Each later one may add this many times more.
FIRST, GROWTH = 8, 1.5
# A breakpoint is this share of the way from the optimum to the middle of its piece.
PULL = 0.3
# A term that misses by less than this share of its value, or of 1, is within HiGHS's tolerance.
EXACT = 1e-6


class Partitions:
    """For each base that is divided, the places of its breakpoints among the equal pieces' ends.

    Attributes:
        depth: The refinements that have divided a continuous column.
    """

    def __init__(self, region: Region) -> None:
        self._region, self._count, self.depth = region, float(FIRST), 0
        self._places: dict[int, np.ndarray] = {}

    def formulated(self, program: LinearProgram) -> LinearProgram:
        return completed(self._region, program, PIECES, self._places) if self._places else program

    @np.errstate(all="ignore")
    def refine(
        self, point: Float[np.ndarray, " columns"], prices: Float[np.ndarray, " columns"]
    ) -> bool:
        """Whether any piece at this point is split."""
        region, graph = self._region, self._region.graph
        is_term = np.array(
            [bool(x.operands) and x.kind != SUM for x in graph.subexprs[: len(point)]]
        )
        blame = blame_of(point, np.where(is_term, region.errors(point[None])[0], 0), prices, EXACT)
        at = PIECES * (point - region.lower[: len(point)]) / region.widths[: len(point)]
        is_usable, ends = is_divisible(region.lower, region.upper), np.array([0, PIECES])
        factors = {
            t: [graph.base[i] for i in graph.subexprs[t].operands]
            for t in np.flatnonzero(blame).tolist()
        }
        totals, split = np.zeros(len(point)), set[int]()
        for t, own in factors.items():
            totals[own] += blame[t]

        def piece(i: int) -> np.ndarray:
            places = self._places.get(i, ends)
            k = np.clip(np.searchsorted(places, at[i]), 1, len(places) - 1)
            return places[k - 1 : k + 1]

        def can_split(i: int) -> bool:
            return np.ptp(piece(i)) > 1 and len(self._places.get(i, ends)) < MAX_BREAKPOINTS

        for t in sorted(factors, key=lambda t: -blame[t]):
            if len(split) >= self._count or not is_usable[own := factors[t]].all():
                continue
            if split.isdisjoint(own) and (own := [*filter(can_split, own)]):
                i = max(own, key=lambda i: totals[i] * np.sqrt(np.ptp(piece(i))))
                low, high = piece(i)
                new = np.clip(round(at[i] + PULL * ((low + high) / 2 - at[i])), low + 1, high - 1)
                self._places[i] = np.union1d(self._places.get(i, ends), [new])
                split.add(i)
        self._count *= GROWTH
        self.depth += not region.whole[[*split]].all()
        return bool(split)
