"""Fixing integers: all at once, or a few after each local search. Propagation follows each step."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcut._backend.types import Int
from jaxcut._cuts.batches import LANES
from jaxcut._cuts.boxes import Box
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.points.local_search import LocalSolver, Vector
from jaxcut._search.region import Region

# Each step fixes up to this share of the fractional integers, and a dive has at most so many.
SHARE, STEPS = 0.3, 25
# An integer of a local optimum is whole this near a whole number.
WHOLE = 1e-4
# A local optimum counts as feasible if it misses the rows by at most this many tolerances.
NEARLY = 1000


class Diver:
    def __init__(self, region: Region, solver: LocalSolver, budget: Budget) -> None:
        self._region, self._solver, self._budget = region, solver, budget

    def fixed(
        self, box: Box, x: Vector, order: Int[np.ndarray, " integers"], counts: Sequence[int]
    ) -> Box | None:
        """The box with the first so many of these at x, for the first count that leaves a point."""
        region, ranks = self._region, np.full(len(x), np.inf)
        ranks[order] = np.arange(len(order))
        boxes = np.repeat(region.box[:, None], len(counts), 1)
        boxes[..., : len(x)] = np.where(ranks < np.c_[counts], x, box[:, None])
        *ends, empty = region.propagate(*boxes)
        self._budget.spend(costs.PROPAGATION_STEP * region.steps * len(counts) / LANES)
        return None if empty.all() else np.array(ends)[:, empty.argmin(), : len(x)]

    def optima(self, x: Vector, box: Box, mark: float) -> Iterator[tuple[Vector, bool]]:
        """A dive's local optima, and whether each meets the rows.

        Where a step leaves no point, its first integer alone is rounded the other way.
        """
        boxes, was_feasible = iter([box]), False
        for _ in range(STEPS):
            if (own := next(boxes, None)) is None:
                return
            found = self._solver.descend(x, own, mark)
            is_feasible = bool((self._region.judged(found[None])[1] <= NEARLY).all())
            if is_feasible or not was_feasible:
                x, was_feasible, boxes = found, is_feasible, self._children(found, own)
            yield x, was_feasible

    def _children(self, x: Vector, box: Box) -> Iterator[Box]:
        """Rounding up comes first, since it settles more, as of a choice among many."""
        own = np.flatnonzero(self._region.model.integer & (np.abs(x - np.round(x)) > WHOLE))
        if not len(order := own[np.argsort(-(x[own] % 1), kind="stable")]):
            return
        most, is_up = math.ceil(SHARE * len(order)), x % 1 > min(0.5, x[order[0]] % 1 - WHOLE)
        for up, counts in ((is_up, [most >> k for k in range(most.bit_length())]), (~is_up, [1])):
            values = np.where(up, np.ceil(x), np.floor(x))
            if (child := self.fixed(box, values, order, counts)) is not None:
                yield child
