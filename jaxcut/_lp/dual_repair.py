"""Move multipliers in exact arithmetic until no reduced cost points at an infinite bound."""

import collections
import heapq
import math
from fractions import Fraction

import numpy as np

from jaxcut._lp.duality import Enclosed, reduced_costs, unbounded
from jaxcut._lp.program import LinearProgram

# Each pass fixes the signs that the one before broke. Repairs that succeed seldom need five.
PASSES = 12
# Operations on short fractions allowed to one repair: about a second.
BUDGET = 300_000
# An operation costs one more unit of the budget for each this many bits in its result.
BITS_PER_UNIT = 256
# A pivot may be this much smaller than the best one if it causes less fill.
PIVOT_THRESHOLD = 1e-2
# The room to move, relative to the largest multiplier, that a multiplier of zero is ranked with.
# It is small because moving one may spoil its sign and columns that were exactly zero.
IDLE_ROOM = 1e-9

Sparse = dict[int, Fraction]


class _OverBudget(ArithmeticError):
    pass


def repair_exactly(program: LinearProgram, start: np.ndarray) -> tuple[Enclosed, Enclosed] | None:
    """Enclose multipliers near `start` and their reduced costs, with all signs safe, or fail."""
    try:
        return _Repair(program, start, BUDGET).run()
    except (_OverBudget, OverflowError):
        return None


def repaired_multipliers(program: LinearProgram, start: np.ndarray, budget: int) -> Sparse | None:
    """The same multipliers as rationals, without their zeros."""
    repair = _Repair(program, start, budget)
    try:
        if repair.run() is None:
            return None
    except (_OverBudget, OverflowError):
        return None
    return {i: repair.multiplier(i) for i in {*np.flatnonzero(start).tolist(), *repair.moved}}


class _Repair:
    """Rational multipliers, and the columns whose reduced costs they are to cancel."""

    def __init__(self, program: LinearProgram, start: np.ndarray, budget: int) -> None:
        self.program = program
        self.by_column = program.A.tocsc()
        self.enclosure = Enclosed(start.copy(), start.copy())
        self.moved: Sparse = {}
        self.may_rise = np.isfinite(program.row_lower)
        self.may_fall = np.isfinite(program.row_upper)
        self.movable = (start != 0) | (self.may_rise & self.may_fall)
        self.budget = budget

    def run(self) -> tuple[Enclosed, Enclosed] | None:
        lower, upper = self.program.lower, self.program.upper
        failures: collections.Counter[int] = collections.Counter()
        for _ in range(PASSES):
            reduced = reduced_costs(self.program, self.enclosure)
            doubtful = np.flatnonzero(unbounded(reduced, lower, upper)).tolist()
            residuals = {j: self.reduced_cost(j) for j in doubtful}
            for j, residual in residuals.items():
                reduced.low[j], reduced.high[j] = _enclose(residual)
            wrong = np.flatnonzero(unbounded(reduced, lower, upper)).tolist()
            if not wrong:
                return self.enclosure, reduced
            failures.update(wrong)
            for j in wrong:
                if failures[j] > 1:
                    self.admit_rows(j, residuals[j])
            for i, step in self.eliminate(residuals, failures).items():
                self.move(i, step)
        return None

    def multiplier(self, i: int) -> Fraction:
        return self.moved[i] if i in self.moved else Fraction(self.enclosure.low[i])

    def column(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(*self.by_column.indptr[j : j + 2])
        return self.by_column.indices[span], self.by_column.data[span]

    def equation(self, j: int) -> Sparse:
        """Column j's entries in the movable rows, which include all with a nonzero multiplier."""
        rows, entries = self.column(j)
        keep = self.movable[rows] & (entries != 0)
        return dict(zip(rows[keep].tolist(), map(Fraction, entries[keep].tolist()), strict=True))

    def reduced_cost(self, j: int) -> Fraction:
        return self.subtract(
            Fraction(self.program.cost[j]),
            *((a, self.multiplier(i)) for i, a in self.equation(j).items()),
        )

    def subtract(self, value: Fraction, *products: tuple[Fraction, Fraction]) -> Fraction:
        """`value` less the products, charged to the budget."""
        for a, b in products:
            if b:
                value -= a * b
            self.budget -= 1 + value.denominator.bit_length() // BITS_PER_UNIT
            if self.budget < 0:
                raise _OverBudget
        return value

    def admit_rows(self, j: int, residual: Fraction) -> None:
        """Let the idle rows move whose permitted sign would shrink column j's residual."""
        rows, entries = self.column(j)
        rising = (entries > 0) == (residual > 0)
        self.movable[rows] |= np.where(rising, self.may_rise[rows], self.may_fall[rows])

    def move(self, i: int, step: Fraction) -> None:
        """Add `step` to multiplier i. One that would take a forbidden sign stops at zero."""
        value = self.multiplier(i) + step
        if (value > 0 and not self.may_rise[i]) or (value < 0 and not self.may_fall[i]):
            value, self.movable[i] = Fraction(0), False
        self.moved[i] = value
        self.enclosure.low[i], self.enclosure.high[i] = _enclose(value)

    def eliminate(self, residuals: Sparse, failures: collections.Counter[int]) -> Sparse:
        """Steps of the multipliers that cancel `residuals`, by sparse Gaussian elimination.

        An equation that depends on earlier ones is skipped, so those that failed most go first.
        """
        room = np.abs(self.enclosure.low)
        room = np.maximum(room, IDLE_ROOM * (room.max(initial=0.0) or 1.0)).tolist()
        equations = {j: self.equation(j) for j in residuals}
        holders = collections.defaultdict(set)
        for j, equation in equations.items():
            for i in equation:
                holders[i].add(j)

        def rank(j: int) -> tuple[int, int, int]:
            return -max(failures[j], 1), len(equations[j]), j

        queue = sorted(map(rank, equations))
        pivots = []
        while queue:
            *_, j = entry = heapq.heappop(queue)
            if j not in equations or entry != rank(j) or not (equation := equations.pop(j)):
                continue
            weight = {i: abs(float(a)) * room[i] for i, a in equation.items()}
            least = PIVOT_THRESHOLD * max(weight.values())
            pivot = min((len(holders[i]), -w, i) for i, w in weight.items() if w >= least)[2]
            for i in equation:
                holders[i].remove(j)
            diagonal = equation.pop(pivot)
            pivots.append((pivot, diagonal, equation, residuals[j]))
            for k in holders.pop(pivot):
                other = equations[k]
                ratio = other.pop(pivot) / diagonal
                residuals[k] = self.subtract(residuals[k], (ratio, residuals[j]))
                for i, a in equation.items():
                    other[i] = self.subtract(other.get(i, Fraction(0)), (ratio, a))
                    holders[i].add(k)
                    if not other[i]:
                        del other[i]
                        holders[i].remove(k)
                heapq.heappush(queue, rank(k))

        steps: Sparse = {}
        for pivot, diagonal, equation, residual in reversed(pivots):
            known = ((a, steps[i]) for i, a in equation.items() if i in steps)
            steps[pivot] = self.subtract(residual, *known) / diagonal
        return steps


def _enclose(value: Fraction) -> tuple[float, float]:
    """Floats on either side of `value`, neither of the opposite sign."""
    if not value:
        return 0.0, 0.0
    nearest = float(value)
    low, high = math.nextafter(nearest, -math.inf), math.nextafter(nearest, math.inf)
    return (max(low, 0.0), high) if value > 0 else (low, min(high, 0.0))
