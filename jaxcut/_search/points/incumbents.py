"""Feasible points, whose objectives serve as cutoffs. Each is checked on the model's own rows.

No bound depends on their being feasible: it is never reported beyond the cutoff.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._cuts.boxes import Box
from jaxcut._lp.milp import integer_point
from jaxcut._lp.program import LinearProgram
from jaxcut._model.feasibility import TOLERANCE, is_inside
from jaxcut._model.graph import PRODUCT, SUM, ancestry
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.points.annealing import BinaryQuadratic
from jaxcut._search.points.diving import Diver
from jaxcut._search.points.local_search import LocalSolver, Vector
from jaxcut._search.region import Region

# A multistart's points, and its steps as shares of the box.
STARTS, RADII = 256, (0.3, 0.2, 0.1, 0.1, 0.05, 0.03)
# It prices the usual violation at this multiple of the objective's usual range.
PENALTY = 10
# The work of one local search.
ONE_SEARCH = 3e5
# The part of the time that the search from a user's start gets.
START = 0.1


class Incumbents:
    """The best point so far, and the ways to look for a better one.

    Attributes:
        solves_mips: False leaves out short runs of HiGHS's MIP, where a long one is to follow.
    """

    def __init__(
        self, region: Region, budget: Budget, accepts: Callable[[Vector], bool] = lambda _: True
    ) -> None:
        """`accepts` has the last word on a point that is feasible and better."""
        self.objective, self._root, self._budget = math.inf, region, budget
        self._solver, self._accepts = LocalSolver(region.model, budget), accepts
        self.x: Vector | None = None
        self._diver = Diver(region, self._solver, budget)
        self._box, self.solves_mips = region.box[:, : len(region.model.names)], True
        self._optima: dict[str, Vector] = {}
        self._random, self._tried = np.random.default_rng(0), set[bytes]()

    @functools.cached_property
    def _covers(self) -> list[list[int]]:
        return [cover for turn in range(2) if (cover := _cover(self._root, turn))]

    def begin(self, starts: Sequence[Vector]) -> None:
        """Search from the user's points, in which NaN is a value that is missing."""
        for start in () if self._root.is_empty else starts:
            self.offer(x := np.clip(np.nan_to_num(start), *self._box))
            with self._budget.phase(START):
                self.polish(x, math.inf)

    def guess(self) -> None:
        """The searches that need no LP, and seldom fail on the models that they are for."""
        if (quadratic := BinaryQuadratic.of(self._root)) is not None:
            self.screen(quadratic.annealed(self._random, self._budget))
        elif not self._root.model.integer.any():
            self._descend(self._drawn(np.clip(0, *self._box), *self._box), self._box, math.inf)

    def new_optima(self) -> list[Vector]:
        """Those since the last call: the best point, and the first with fractional integers."""
        optima, self._optima = [*self._optima.values()], {}
        return optima

    def look(
        self, region: Region, lp: LinearProgram, point: np.ndarray | None, starts: int, mark: float
    ) -> None:
        """Search from the LP's point and then from random ones, until the mark is reached."""
        size, has_integers = len(region.model.names), region.model.integer.any()
        box = region.box[:, :size]
        near = np.clip(0 if point is None else point[:size], *box)
        self.offer(near)
        if has_integers and self.solves_mips and (whole := self._solved(lp)) is not None:
            self.complete(near := whole, mark)
        elif has_integers and self.x is None and not self._budget.is_due:
            self.complete(np.where(region.model.integer, np.ceil(near - TOLERANCE), near), mark)
        for attempt in range(starts):
            if not (self._budget.lasts(mark) if attempt else self._may_look(mark)):
                break
            x, before = self._drawn(near, *box) if attempt else near, self.objective
            if not has_integers:
                x = self._descend(x, box, mark)
            elif self.x is None or bool(attempt) == self.solves_mips:
                x = self._dive(x, box, mark)
                if self.x is None:
                    self._pump(x, lp, mark)
            is_due = self.solves_mips if has_integers else self.objective == before and not attempt
            if is_due or self.x is None:
                self._alternate(x, mark)

    def multistart(self, box: Box, polished: int, mark: float) -> None:
        """Let a batch of random points climb by random steps, and polish the best of them."""
        near = np.clip(0, *box)
        x = np.array([near, *(self._drawn(near, *box) for _ in range(STARTS - 1))])
        x, width = self._rounded(x), np.ptp(x, axis=0)
        objective, violation = self._judged(x)
        price = _spread(objective) / _spread(violation) * PENALTY
        merit = objective + price * violation
        for radius in RADII:
            moves = self._random.normal(size=x.shape) * (self._random.random(x.shape) < 0.5)
            tried = self._rounded(np.clip(x + radius * width * moves, *box))
            objective, violation = self._judged(tried)
            is_better = objective + price * violation < merit
            x[is_better], merit[is_better] = (
                tried[is_better],
                (objective + price * violation)[is_better],
            )
        for start in x[np.argsort(merit, kind="stable")[:polished]]:
            self.polish(start, mark)

    def screen(self, x: Float[np.ndarray, "batch variables"]) -> bool:
        """Offer a batch of points, and say whether one was better."""
        before = self.objective
        self._judged(self._rounded(x))
        return self.objective < before

    def polish(self, x: Vector, mark: float, is_thorough: bool = False) -> None:
        """Search near a point. A thorough search also tries other values of the integers."""
        root = self._root
        if not root.model.integer.any():
            self._descend(x, self._box, mark)
        self.complete(x, mark)
        if is_thorough and root.model.integer.any():
            self._alternate(x, mark)

    def try_rounding(self, points: Sequence[Float[np.ndarray, " columns"]]) -> None:
        """Offer points of an LP, if the model has integers."""
        model = self._root.model
        for point in points if model.integer.any() else ():
            if self._budget.lasts():
                self._budget.spend_on_values(self._root)
                self.offer(point[: len(model.names)])

    def offer(self, x: Vector) -> None:
        """Keep the point, with its integers rounded, if it is feasible and better."""
        self.screen(x[None])

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._root.model.integer, np.round(x), x)

    def _judged(self, x: Float[np.ndarray, "batch variables"]) -> tuple[np.ndarray, np.ndarray]:
        """The objectives and the rows' total violations, after keeping the best feasible point."""
        objective, misses = self._root.judged(x)
        is_sound = ~np.isnan(objective) & is_inside(self._root.model, x)
        objective = np.where(is_sound, objective, np.inf)
        feasible = np.where((misses <= 1).all(1), objective, np.inf)
        if feasible[best := feasible.argmin()] < self.objective and self._accepts(x[best]):
            self.objective, self.x = float(feasible[best]), x[best].copy()
            self._optima["best"] = self.x
        return objective, TOLERANCE * np.where(is_sound[:, None], misses, 0).clip(max=1e300).sum(1)

    def _descend(self, start: Vector, box: Box, mark: float) -> Vector:
        """Offer the end of a local search."""
        self.offer(x := self._solver.descend(start, box, mark))
        return x

    def complete(self, x: Vector, mark: float) -> None:
        """Offer the point, and the best near it that has the same integers."""
        integer, x = self._root.model.integer, self._rounded(np.clip(x, *self._box))
        self.offer(x)
        if integer.any() and not integer.all() and (key := x[integer].tobytes()) not in self._tried:
            self._tried.add(key)
            if (box := self._diver.fixed(self._box, x, integer.nonzero()[0], [len(x)])) is not None:
                self._descend(x, box, mark)

    def _dive(self, start: Vector, box: Box, mark: float) -> Vector:
        x = start
        for x, is_feasible in self._diver.optima(start, box, mark):
            if is_feasible:
                self._optima.setdefault("fractional", x)
            if not self._may_look(mark):
                break
        self.complete(x, mark)
        return x

    def _may_look(self, mark: float) -> bool:
        """A search that is under way for a first point has only the time as its limit."""
        return self._budget.lasts(mark) or (self.x is None and not self._budget.is_due)

    def _pump(self, x: Vector, lp: LinearProgram, mark: float) -> None:
        """Complete the point of the relaxation whose binaries are nearest to these values."""
        cost, is_binary = np.zeros(len(lp.cost)), lp.integer & (lp.upper - lp.lower == 1)
        cost[: len(x)] = np.where(is_binary[: len(x)], 1 - 2 * (x - lp.lower[: len(x)]), 0)
        if (point := self._solved(dataclasses.replace(lp, cost=cost))) is not None:
            self.complete(np.where(self._root.model.integer, point, x), mark)

    def _alternate(self, x: Vector, mark: float) -> None:
        """Fix variables so that the rest is linear, and solve that. Then do so with the others."""
        root = self._root
        for fixed in self._covers:
            if not self._budget.lasts(mark):
                break
            box = root.box[:, : len(x)]
            box[:, fixed] = np.where(root.model.integer, np.round(x), x)[fixed]
            rest = root.narrowed(box, root.cutoff)
            self._budget.spend(costs.REGION)
            if not rest.is_empty and (point := self._solved(rest.first_program)) is not None:
                self.complete(x := point, mark)

    def _solved(self, program: LinearProgram) -> Vector | None:
        point, work = integer_point(program, self._budget.until)
        self._budget.spend(costs.MIP + costs.MIP_ENTRY * program.A.nnz, work)
        size = len(self._root.model.names)
        return None if point is None else np.clip(point, program.lower, program.upper)[:size]

    def _drawn(self, near: Vector, lower: Vector, upper: Vector) -> Vector:
        reach = 1e3 * (1 + np.abs(near))
        lower = np.where(lower > near - reach, lower, near - reach / 100)
        upper = np.where(upper < near + reach, upper, near + reach / 100)
        return lower + self._random.random(len(near)) * (upper - lower)


def _spread(values: np.ndarray) -> float:
    """The range of the middle half of the finite values, or 1 if that is nothing."""
    finite = values[np.abs(values) < 1e100]
    return (np.ptp(np.percentile(finite, [25, 75])) if len(finite) else 0) or 1.0


def _cover(region: Region, turn: int) -> list[int]:
    """Variables that leave the model linear once fixed, unless that takes them all.

    The first turn takes the more used factor of each product, and the second the other.
    """
    subexprs, size = region.graph.subexprs, len(region.model.names)
    uses = collections.Counter(
        i for subexpr in subexprs if subexpr.kind == PRODUCT for i in subexpr.operands
    )
    fixed: set[int] = set()
    for subexpr in subexprs[size:]:
        if subexpr.kind == PRODUCT and fixed.isdisjoint(subexpr.operands):
            fixed.add(sorted(subexpr.operands, key=lambda i: (-uses[i], i))[turn])
        elif subexpr.kind not in (PRODUCT, SUM):
            fixed.update(subexpr.operands)
    variables = [i for i in ancestry(subexprs, fixed) if i < size]
    return variables if len(variables) < size else []
