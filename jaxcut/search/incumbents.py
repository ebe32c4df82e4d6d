"""Feasible points, whose objectives serve as cutoffs.

No bound depends on their being feasible: it is never reported beyond the cutoff.
"""

import collections
import math

import numpy as np
from jaxtyping import Float

from jaxcut.lp.integer import integer_point
from jaxcut.lp.program import LinearProgram
from jaxcut.model.graph import PRODUCT, SUM, ancestry
from jaxcut.search import budget as costs
from jaxcut.search import local
from jaxcut.search.budget import Budget
from jaxcut.separation.region import Region

# A row may miss its side by this much, relative to the side where that exceeds 1.
TOLERANCE = 1e-6

Vector = Float[np.ndarray, " variables"]


class Incumbents:
    """The best point so far, and the ways to look for a better one."""

    def __init__(self, region: Region, budget: Budget) -> None:
        self.objective, self._root, self._budget = math.inf, region, budget
        self.x: Vector | None = None
        self._random, self._tried = np.random.default_rng(0), set[bytes]()
        self._covers = [cover for turn in range(2) if (cover := _cover(region, turn))]

    def look(
        self, region: Region, lp: LinearProgram, point: np.ndarray | None, starts: int, mark: float
    ) -> None:
        """Search from the LP's point and then from random ones, until the mark is reached."""
        model, size, budget = region.model, len(region.model.names), self._budget
        box = region.lower[:size], region.upper[:size]
        near = np.clip(0 if point is None else point[:size], *box)
        self.offer(near)
        if model.integer.any() and (whole := self._solved(lp)) is not None:
            self._complete(near := whole, mark)
        for attempt in range(starts):
            start = self._drawn(near, *box) if attempt else near
            if budget.lasts(mark) and (attempt or not model.integer.any()):
                start = local.descend(region, start, *box, budget, mark)
                self._complete(start, mark)
            if model.integer.any():
                self._alternate(start, mark)

    def offer(self, x: Vector) -> bool:
        """Whether the point is feasible once its integers are rounded. It is kept if better."""
        model = self._root.model
        x = np.where(model.integer, np.round(x), x)
        objective, *bodies = values = self._root.linearised(x, np.zeros(0, int))[0]
        if not (
            np.isfinite(values).all() and (model.lower <= x).all() and (x <= model.upper).all()
        ):
            return False
        nearest = np.clip(bodies, model.row_lower, model.row_upper)
        if (np.abs(bodies - nearest) > TOLERANCE * np.maximum(1, np.abs(nearest))).any():
            return False
        if objective < self.objective:
            self.objective, self.x = float(objective), x
        return True

    def _complete(self, x: Vector, mark: float) -> bool:
        """Offer the point. If the model has integers, fix them and optimise the rest first."""
        root, integer = self._root, self._root.model.integer
        if integer.any() and (key := np.round(x[integer]).tobytes()) not in self._tried:
            self._tried.add(key)
            self.offer(x)
            box = (
                np.where(integer, np.round(x), end[: len(x)]) for end in (root.lower, root.upper)
            )
            x = local.descend(root, x, *box, self._budget, mark)
        return self.offer(x)

    def _alternate(self, x: Vector, mark: float) -> None:
        """Fix variables so that the rest is linear, and solve that. Then do so with the others."""
        root, before = self._root, self.objective
        for fixed in self._covers:
            if not self._budget.lasts(mark):
                break
            lower, upper = root.lower[: len(x)].copy(), root.upper[: len(x)].copy()
            lower[fixed] = upper[fixed] = np.where(root.model.integer, np.round(x), x)[fixed]
            rest = root.narrowed(lower, upper, math.inf)
            self._budget.spend(costs.REGION)
            if not rest.is_empty and (point := self._solved(rest.program)) is not None:
                self.offer(x := point)
        if self.objective < before and self.x is not None:
            box = (
                np.where(root.model.integer, self.x, end[: len(x)])
                for end in (root.lower, root.upper)
            )
            self.offer(local.descend(root, self.x, *box, self._budget, mark))

    def _solved(self, program: LinearProgram) -> Vector | None:
        point, work = integer_point(program, self._budget.deadline)
        self._budget.spend(costs.MIP if program.integer.any() else costs.LP, work)
        size = len(self._root.model.names)
        return None if point is None else np.clip(point, program.lower, program.upper)[:size]

    def _drawn(self, near: Vector, lower: Vector, upper: Vector) -> Vector:
        reach = 1e3 * (1 + np.abs(near))
        lower = np.where(lower > near - reach, lower, near - reach / 100)
        upper = np.where(upper < near + reach, upper, near + reach / 100)
        return lower + self._random.random(len(near)) * (upper - lower)


def _cover(region: Region, turn: int) -> list[int]:
    """Variables that leave the model linear once fixed, unless that takes them all.

    The first turn takes the more used factor of each product, and the second the other.
    """
    nodes, size = region.graph.nodes, len(region.model.names)
    uses = collections.Counter(i for node in nodes if node.kind == PRODUCT for i in node.operands)
    fixed: set[int] = set()
    for node in nodes[size:]:
        if node.kind == PRODUCT and fixed.isdisjoint(node.operands):
            fixed.add(sorted(node.operands, key=lambda i: (-uses[i], i))[turn])
        elif node.kind not in (PRODUCT, SUM):
            fixed.update(node.operands)
    variables = [i for i in ancestry(nodes, fixed) if i < size]
    return variables if len(variables) < size else []
