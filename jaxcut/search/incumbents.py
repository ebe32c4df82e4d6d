"""Feasible points, whose objectives serve as cutoffs.

No bound depends on their being feasible: it is never reported beyond the cutoff.
"""

import collections
import math

import numpy as np
from jaxtyping import Float

from jaxcut.lp.integer import integer_point
from jaxcut.lp.program import LinearProgram
from jaxcut.lp.variants import with_cuts
from jaxcut.model.graph import PRODUCT, SUM, ancestry
from jaxcut.search import budget as costs
from jaxcut.search import local
from jaxcut.search.budget import Budget
from jaxcut.separation.region import Found, Region

# A row may miss its side by this much, relative to the side where that exceeds 1.
TOLERANCE = 1e-6

Vector = Float[np.ndarray, " variables"]


class Incumbents:
    """The best point so far, and the ways to look for a better one."""

    def __init__(self, region: Region, budget: Budget) -> None:
        self.objective, self._root, self._budget = math.inf, region, budget
        self.x: Vector | None = None
        self._random, self._tried = np.random.default_rng(0), set[bytes]()

    def look(
        self, region: Region, cuts: Found, point: np.ndarray | None, starts: int, mark: float
    ) -> None:
        """Search from the LP's point and then from random ones, until the mark is reached."""
        model, size = region.model, len(region.model.names)
        box, integer = (region.lower[:size], region.upper[:size]), model.integer
        near = np.clip(0 if point is None else point[:size], *box)
        self.offer(near)
        for attempt in range(starts):
            if not self._budget.lasts(mark):
                break
            start = near if attempt == 0 else self._drawn(near, *box)
            x = local.descend(region, start, *box, self._budget, mark)
            self._complete(region, x, mark)
            if integer.any() and attempt == 0 and self._budget.lasts(mark):
                self._from_integer_programs(region, cuts, x, mark)

    def offer(self, x: Vector) -> None:
        """Keep the point, with its integers rounded, if it is feasible and better."""
        model = self._root.model
        x = np.where(model.integer, np.round(x), x)
        objective, *bodies = values = self._root.linearised(x, np.zeros(0, int))[0]
        is_inside = (model.lower <= x).all() and (x <= model.upper).all()
        if is_inside and np.isfinite(values).all() and objective < self.objective:
            nearest = np.clip(bodies, model.row_lower, model.row_upper)
            if (np.abs(bodies - nearest) <= TOLERANCE * np.maximum(1, np.abs(nearest))).all():
                self.objective, self.x = float(objective), x

    def _complete(self, region: Region, x: Vector, mark: float) -> None:
        """Fix the integers, and optimise the other variables."""
        integer, size = region.model.integer, len(x)
        if integer.any() and (key := np.round(x[integer]).tobytes()) not in self._tried:
            self._tried.add(key)
            lower, upper = (
                np.where(integer, np.round(x), end[:size]) for end in (region.lower, region.upper)
            )
            x = local.descend(region, x, lower, upper, self._budget, mark)
        self.offer(x)

    def _from_integer_programs(self, region: Region, cuts: Found, x: Vector, mark: float) -> None:
        """Take integers from the relaxation, then fix variables in turn so that the rest is linear."""
        size, budget = len(x), self._budget
        point = self._integer_point(with_cuts(region.program, cuts.A, cuts.b))
        if point is not None:
            self._complete(region, x := point[:size], mark)
        for turn in range(2):
            if not budget.lasts(mark):
                break
            fixed, lower, upper = _cover(region, turn), region.lower.copy(), region.upper.copy()
            lower[fixed] = upper[fixed] = np.where(region.model.integer, np.round(x), x)[fixed]
            rest = self._root.narrowed(lower[:size], upper[:size], math.inf)
            budget.spend(costs.REGION)
            if not rest.is_empty and (point := self._integer_point(rest.program)) is not None:
                self._complete(self._root, x := point[:size], mark)

    def _integer_point(self, program: LinearProgram) -> np.ndarray | None:
        point, work = integer_point(program, self._budget.deadline)
        self._budget.spend(costs.MIP, work)
        return point

    def _drawn(self, near: Vector, lower: Vector, upper: Vector) -> Vector:
        reach = 1e3 * (1 + np.abs(near))
        lower = np.where(lower > near - reach, lower, near - reach / 100)
        upper = np.where(upper < near + reach, upper, near + reach / 100)
        return lower + self._random.random(len(near)) * (upper - lower)


def _cover(region: Region, turn: int) -> list[int]:
    """Variables that leave the model linear once fixed. Each turn takes other factors if it can."""
    nodes, size = region.graph.nodes, len(region.model.names)
    uses = collections.Counter(i for node in nodes if node.kind == PRODUCT for i in node.operands)
    fixed: set[int] = set()
    for node in nodes[size:]:
        if node.kind == PRODUCT and fixed.isdisjoint(node.operands):
            fixed.add(sorted(node.operands, key=lambda i: (-uses[i], i))[turn])
        elif node.kind not in (PRODUCT, SUM):
            fixed.update(node.operands)
    return [i for i in ancestry(nodes, fixed) if i < size]
