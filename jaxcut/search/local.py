"""A local optimum near a point, from SciPy's SLSQP. Nothing about it is proven."""

import warnings

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxcut.search import budget as costs
from jaxcut.search.budget import Budget
from jaxcut.separation.region import LANES, Region

# SLSQP is dense, so a problem with more free variables, or more entries in its Jacobian, is left.
MAX_FREE, MAX_ENTRIES = 400, 400_000
ITERATIONS, ACCURACY = 60, 1e-9
# A start is moved this share of the way into the box, off the poles and kinks at its ends.
INWARD = 1e-3
# What stands in for a value or a slope that is not finite.
LARGE = 1e12

Vector = Float[np.ndarray, " variables"]


class _OutOfBudgetError(Exception):
    pass


@np.errstate(all="ignore")
def descend(
    region: Region, start: Vector, lower: Vector, upper: Vector, budget: Budget, mark: float
) -> Vector:
    """Where SLSQP ends, within the given bounds on the variables. It need not be feasible."""
    # The import takes a good part of a second, which a run without local search does not pay.
    from scipy.optimize import Bounds, minimize

    model, x, free = region.model, np.clip(start, lower, upper), np.flatnonzero(lower < upper)
    if not 0 < len(free) <= MAX_FREE or len(free) * len(model.rows) > MAX_ENTRIES:
        return x
    unit = np.minimum(upper - lower, 100 * (1 + np.abs(x)))[free]
    low, high = (lower - x)[free] / unit, (upper - x)[free] / unit
    first, last = np.clip(0, low + INWARD, high - INWARD), {}

    def at(z: np.ndarray) -> Vector:
        moved = x.copy()
        moved[free] += unit * z
        return np.clip(moved, lower, upper)

    def linearised(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := z.tobytes()) not in last:
            budget.spend(
                (costs.TANGENTS + costs.TANGENT_STEP * region.steps) * (1 + len(free) // LANES)
            )
            value, slopes = region.linearised(at(z), free)
            last.clear()
            last[key] = (
                np.nan_to_num(value, nan=LARGE, posinf=LARGE, neginf=-LARGE),
                np.nan_to_num(slopes * unit, posinf=LARGE, neginf=-LARGE),
            )
        return last[key]

    slopes = linearised(first)[1]
    norm = np.linalg.norm(slopes, axis=1)
    least, most = np.r_[-np.inf, model.row_lower], np.r_[np.inf, model.row_upper]
    scale, is_equation = 1 / np.where(norm > 0, norm, 1), least == most

    def rows(kind: str, *parts: tuple[np.ndarray, np.ndarray, int]) -> dict:
        own = np.concatenate([chosen for chosen, _, _ in parts])
        sides = np.concatenate([side[chosen] for chosen, side, _ in parts])
        factor = np.concatenate([sign * scale[chosen] for chosen, _, sign in parts])
        return {
            "type": kind,
            "fun": lambda z: factor * (linearised(z)[0][own] - sides),
            "jac": lambda z: factor[:, None] * linearised(z)[1][own],
        }

    below, above = (
        np.flatnonzero(np.isfinite(s) & ~is_equation & (norm > 0)) for s in (least, most)
    )
    equations = np.flatnonzero(is_equation)
    equations = equations[_independent(scale[equations, None] * slopes[equations])]
    reached = [first]

    def step(z: np.ndarray) -> None:
        reached[0] = z.copy()
        budget.spend(costs.DENSE * len(free) ** 2 * (len(free) + len(below) + len(above)))
        if not budget.lasts(mark):
            raise _OutOfBudgetError

    with warnings.catch_warnings(action="ignore"):
        try:
            reached[0] = minimize(
                lambda z: tuple(scale[0] * part[0] for part in linearised(z)),
                first,
                jac=True,
                method="SLSQP",
                bounds=Bounds(low, high),
                constraints=[
                    rows("eq", (equations, least, 1)),
                    rows("ineq", (below, least, 1), (above, most, -1)),
                ],
                options={"maxiter": ITERATIONS, "ftol": ACCURACY},
                callback=step,
            ).x
        except _OutOfBudgetError:
            pass
    return at(np.nan_to_num(reached[0]))


def _independent(rows: Float[np.ndarray, "rows free"]) -> np.ndarray:
    """The places of a largest set of independent rows. SLSQP gives up on dependent equations."""
    if not len(rows):
        return np.zeros(0, int)
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-8)])
