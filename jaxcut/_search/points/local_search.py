"""A local optimum near a point. Nothing about it is proven, and it need not be feasible.

SciPy's SLSQP comes first, since it converges fast. It gives up on dependent equations and on poor
starts, both common in pooling models, and it is dense. Successive linear programs then take over.
"""

import contextlib
import warnings

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float
from jaxcut._cuts.batches import LANES
from jaxcut._cuts.boxes import Box
from jaxcut._lp import scaling
from jaxcut._lp.derived_programs import elastic
from jaxcut._lp.highs import Highs
from jaxcut._lp.program import LinearProgram
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.region import Region

# Jacobians are dense, so there is no search beyond this many entries, and no SLSQP beyond this
# many free variables.
MAX_ENTRIES, MAX_DENSE = 4_000_000, 100
ITERATIONS, ACCURACY = 60, 1e-9
# A start is moved this share of the way into the box, off the poles and kinks at its ends.
INWARD = 1e-3
# What stands in for a value or a slope that is not finite.
LARGE = 1e12
# The first trust region, as a share of the box, and the prices of violation that are tried.
RADIUS, PENALTIES = 0.3, (10, 1000)
# Newton's steps onto the rows: how many, from how far in units of the box, on how many entries.
NEWTON_STEPS, NEAR, MAX_NEWTON_ENTRIES = 4, 1e-4, 250_000

Vector = Float[np.ndarray, " variables"]
Step = Float[np.ndarray, " free"]


class _OutOfBudgetError(Exception):
    pass


@np.errstate(all="ignore")
def descend(region: Region, start: Vector, box: Box, budget: Budget, mark: float) -> Vector:
    """The point at which the search ends, within the given bounds on the variables."""
    lower, upper = box
    x, free = np.clip(start, lower, upper), np.count_nonzero(lower < upper)
    if not 0 < free * (1 + len(region.model.rows)) <= MAX_ENTRIES or not budget.lasts(mark):
        return x
    problem = _Problem(region, x, lower, upper, budget)
    with contextlib.suppress(_OutOfBudgetError):
        if free > MAX_DENSE or not _by_slsqp(problem, mark):
            _by_linear_programs(problem, mark)
    return problem.at(problem.reached)


@np.errstate(all="ignore")
def restored(region: Region, x: Vector, box: Box, budget: Budget) -> Vector:
    """A point near x that meets the rows to rounding, where a local solver stops short of that."""
    model, x, width = region.model, x.copy(), np.minimum(box[1] - box[0], 1 + np.abs(x))
    is_held, is_free = model.row_lower == model.row_upper, box[0] < box[1]
    for _ in range(NEWTON_STEPS):
        if not 0 < len(free := np.flatnonzero(is_free)) * len(is_held) <= MAX_NEWTON_ENTRIES:
            break
        budget.spend_on_tangents(region, sweeps=1 + len(free) // LANES)
        values, slopes = (part[1:] for part in region.linearised(x, free))
        miss = np.clip(values, model.row_lower, model.row_upper) - values
        slopes = np.nan_to_num(slopes * width[free], posinf=0, neginf=0)
        norm, is_held = np.linalg.norm(slopes, axis=1), is_held | (miss != 0)
        rows = is_held & (norm > 0) & (norm < np.inf)
        if not 0 < np.abs(miss[rows] / norm[rows]).max(initial=0) <= NEAR:
            break
        step = np.linalg.lstsq(slopes[rows] / norm[rows, None], miss[rows] / norm[rows], 1e-10)[0]
        x[free] += step * width[free]
        is_free &= (box[0] <= x) & (x <= box[1])
        x = np.clip(x, *box)
    return x


class _Problem:
    """The free variables in a box of width about 1, and rows whose first slopes have length 1.

    Attributes:
        least, most: The rows' sides.
        first, reached: The start, and the best point of the solver that ran last.
    """

    def __init__(
        self, region: Region, x: Vector, lower: Vector, upper: Vector, budget: Budget
    ) -> None:
        self._region, self._x, self._box, self.budget = region, x, (lower, upper), budget
        self._free = free = np.flatnonzero(lower < upper)
        self._unit = np.minimum(upper - lower, 100 * (1 + np.abs(x)))[free]
        self.lower, self.upper = ((end - x)[free] / self._unit for end in self._box)
        self.first = self.reached = np.clip(0, self.lower + INWARD, self.upper - INWARD)
        self._scale, self._key = np.ones(1), b""
        norm = np.linalg.norm(self.linearised(self.first)[1], axis=1)
        self._scale, self._key = 1 / np.where(norm > 0, norm, 1), b""
        model = region.model
        self.least, self.most = self._scale[1:] * model.row_lower, self._scale[1:] * model.row_upper

    def at(self, z: Step) -> Vector:
        x = self._x.copy()
        x[self._free] += self._unit * np.nan_to_num(z)
        return np.clip(x, *self._box)

    def linearised(
        self, z: Step
    ) -> tuple[Float[np.ndarray, " 1+rows"], Float[np.ndarray, "1+rows free"]]:
        """The objective and the rows, and their slopes."""
        if z.tobytes() != self._key:
            self.budget.spend_on_tangents(self._region, sweeps=1 + len(z) // LANES)
            value, slopes = self._region.linearised(self.at(z), self._free)
            value = np.nan_to_num(self._scale * value, nan=LARGE, posinf=LARGE, neginf=-LARGE)
            slopes = np.nan_to_num(self._scale[:, None] * slopes * self._unit)
            self._key, self._last = z.tobytes(), (value, np.clip(slopes, -LARGE, LARGE))
        return self._last

    def violation(self, values: Float[np.ndarray, " 1+rows"]) -> float:
        return np.abs(values[1:] - np.clip(values[1:], self.least, self.most)).sum()

    def reach(self, z: Step, mark: float) -> None:
        self.reached = z.copy()
        if not self.budget.lasts(mark):
            raise _OutOfBudgetError


def _by_slsqp(problem: _Problem, mark: float) -> bool:
    """Whether it ends at a point that it takes to be feasible."""
    from scipy.optimize import Bounds, minimize  # It is slow to import, and not all runs need it.

    least, most, linearised = problem.least, problem.most, problem.linearised
    moves = linearised(problem.first)[1][1:].any(1)

    def rows(kind: str, *masks: np.ndarray) -> dict:
        side, row = np.nonzero(np.array(masks) & moves)
        sign, sides = 1 - 2 * side, np.array([least, most])[side, row]
        return {
            "type": kind,
            "fun": lambda z: sign * (linearised(z)[0][1 + row] - sides),
            "jac": lambda z: sign[:, None] * linearised(z)[1][1 + row],
        }

    def step(z: Step) -> None:
        problem.budget.spend(costs.DENSE * len(z) ** 2 * (len(z) + len(least)))
        problem.reach(z, mark)

    with warnings.catch_warnings(action="ignore"):
        result = minimize(  # type: ignore[call-overload]
            lambda z: tuple(part[0].copy() for part in linearised(z)),
            problem.first,
            jac=True,
            method="SLSQP",
            bounds=Bounds(problem.lower, problem.upper),
            constraints=[
                rows("eq", least == most),
                rows("ineq", *np.isfinite([least, most]) & (least < most)),
            ],
            options={"maxiter": ITERATIONS, "ftol": ACCURACY},
            callback=step,
        )
    problem.reached = result.x
    has_converged = result.success or result.nit > ITERATIONS / 4
    return has_converged and problem.violation(linearised(result.x)[0]) < 100 * ACCURACY


def _by_linear_programs(problem: _Problem, mark: float) -> None:
    """Minimise the objective plus a price on violation, over linearisations in a trust region."""
    z, radius, (penalty, *higher) = problem.first, RADIUS, PENALTIES
    values, slopes = problem.linearised(z)
    for _ in range(ITERATIONS):
        problem.reach(z, mark)
        if (move := _best_move(problem, z, values, slopes, radius, penalty)) is None:
            return
        tried = problem.linearised(z + move)
        now, hoped, got = (
            v[0] + penalty * problem.violation(v)
            for v in (values, values + slopes @ move, tried[0])
        )
        if got < now:
            z, (values, slopes) = z + move, tried
        if now - hoped < 100 * ACCURACY:
            if problem.violation(values) < ACCURACY or not higher:
                break
            radius, (penalty, *higher) = max(radius, RADIUS / 10), higher
        elif (share := (now - got) / (now - hoped)) < 0.25:
            radius = np.abs(move).max() / 3
        elif share > 0.75:
            radius = min(2 * radius, 1)
    problem.reached = z


def _best_move(
    problem: _Problem,
    z: Step,
    values: np.ndarray,
    slopes: np.ndarray,
    radius: float,
    penalty: float,
) -> Step | None:
    program = elastic(
        LinearProgram(
            cost=slopes[0],
            offset=0.0,
            sense="min",
            A=scipy.sparse.csr_array(slopes[1:]),
            row_lower=problem.least - values[1:],
            row_upper=problem.most - values[1:],
            lower=np.maximum(problem.lower - z, -radius),
            upper=np.minimum(problem.upper - z, radius),
            integer=np.zeros(len(z), bool),
            names=(),
        )
    )
    highs = Highs(program, scaling.natural, {"presolve": "off"})
    highs.set_cost(np.r_[slopes[0], penalty * program.cost[len(z) :]])
    point = highs.run(problem.budget.deadline).point
    problem.budget.spend(costs.LP, highs.work)
    return None if point is None else point[: len(z)]
