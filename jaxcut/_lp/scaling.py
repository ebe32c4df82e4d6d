"""Changes of units that bring a program into the range in which HiGHS works well.

A scaling affects only how good the duals are. Proofs always use the original data.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float
from jaxcut._lp.derived_programs import near_origin
from jaxcut._lp.program import LinearProgram

# HiGHS reads a side of this size as infinite.
INFINITE = 1e20
# The simplex method parks columns at their bounds, and one beyond this swamps the other terms
# of its rows by more than HiGHS's tolerance of 1e-7.
DISTANT = 1e10
# The largest coefficient of a row goes between 1 and this, which HiGHS's own scaling can undo.
LARGEST_ENTRY = 2.0**20
# A row whose side forces a larger activity than this is scaled down, whatever its coefficients.
LARGEST_ACTIVITY = 2.0**40
# A column's unit is at least this share of its values, so that the rounding of its shift stays
# well below HiGHS's tolerance.
FINEST_UNIT = 2.0**-20
# Factors stay within 2 ** ±this, so that they and their inverses are finite.
MAX_EXPONENT = 1000
# Alternating row and column means change little after this many passes.
BALANCING_PASSES = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Scaling:
    """HiGHS sees z, where `y = shift + unit * z`, and no side beyond `horizon`."""

    shift: Float[np.ndarray, " columns"]
    unit: Float[np.ndarray, " columns"]
    horizon: float = INFINITE

    def sides(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scaled sides, with those beyond the horizon or lost to overflow removed."""
        return (
            np.where(lower > -self.horizon, lower, -np.inf),
            np.where(upper < self.horizon, upper, np.inf),
        )

    @np.errstate(all="ignore")
    def columns(self, program: LinearProgram) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of z."""
        return self.sides(
            (program.lower - self.shift) / self.unit, (program.upper - self.shift) / self.unit
        )

    @np.errstate(all="ignore")
    def cost_factor(
        self, cost: Float[np.ndarray, "*blocks columns"]
    ) -> Float[np.ndarray, "*blocks"]:
        """The power of two by which to multiply `cost * unit`."""
        return _factor(np.abs(cost * self.unit).max(-1, initial=0.0))

    @np.errstate(all="ignore")
    def rows(
        self, A: scipy.sparse.csr_array, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray, Float[np.ndarray, " rows"]]:
        """The rows in z and their sides, and the power of two by which each was multiplied."""
        row = np.repeat(np.arange(len(lower)), np.diff(A.indptr))
        entries = A.data * self.unit[A.indices]
        largest = np.zeros(len(lower))
        np.maximum.at(largest, row, np.abs(entries))
        activity = A @ self.shift
        lower, upper = lower - activity, upper - activity
        forced = np.abs(np.clip(0.0, lower, upper))
        factor = np.minimum(_factor(largest), _power_of_two(LARGEST_ACTIVITY / forced))
        scaled = scipy.sparse.csr_array((entries * factor[row], A.indices, A.indptr), A.shape)
        return scaled, *self.sides(lower * factor, upper * factor), factor


Scaler = Callable[[LinearProgram], Scaling]


def natural(program: LinearProgram) -> Scaling:
    """Keep the model's units, but magnify narrow columns."""
    return _with_units(program, np.minimum(_widths(program), 1.0))


def nearby(program: LinearProgram) -> Scaling:
    """`natural` without distant sides, which are seldom active."""
    return dataclasses.replace(natural(program), horizon=DISTANT)


def unit_box(program: LinearProgram) -> Scaling:
    """Give each bounded column a width near 1, for optima at huge bounds."""
    widths = _widths(program)
    return _with_units(program, _balance(program, widths, np.isinf(widths)))


def balanced(program: LinearProgram) -> Scaling:
    """Even out the terms of each row, for coefficients or sides of very different sizes."""
    widths = _widths(program)
    return _with_units(program, _balance(program, widths, widths > 1))


@np.errstate(over="ignore")
def _widths(program: LinearProgram) -> Float[np.ndarray, " columns"]:
    return program.upper - program.lower


def _with_units(program: LinearProgram, unit: Float[np.ndarray, " columns"]) -> Scaling:
    shift = near_origin(program)
    return Scaling(shift, _power_of_two(np.maximum(unit, FINEST_UNIT * np.abs(shift))))


@np.errstate(all="ignore")
def _balance(program: LinearProgram, widths: np.ndarray, adjustable: np.ndarray) -> np.ndarray:
    """Units that bring the terms and side of each row near their geometric mean.

    Columns that are not `adjustable` keep their width as their unit, and none exceeds it.
    """
    entries = program.A.tocoo()
    side = np.minimum(np.abs(program.row_lower), np.abs(program.row_upper))
    sided = np.flatnonzero((side > 0) & np.isfinite(side))
    keep = (entries.data != 0) & (widths[entries.col] > 0)
    row, column, size = entries.row[keep], entries.col[keep], np.log2(np.abs(entries.data[keep]))

    def mean(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        members = np.maximum(np.bincount(groups, minlength=count), 1)
        return np.bincount(groups, values, minlength=count) / members

    limit = np.log2(widths)
    unit = np.where(adjustable, 0.0, limit)
    for _ in range(BALANCING_PASSES):
        terms = np.r_[size + unit[column], np.log2(side[sided])]
        level = mean(np.r_[row, sided], terms, len(side))
        wanted = np.minimum(mean(column, level[row] - size, len(widths)), limit)
        unit = np.where(adjustable, wanted, limit)
    return np.exp2(unit)


def _factor(largest: np.ndarray) -> np.ndarray:
    """The power of two nearest 1 that brings `largest` into about [1, LARGEST_ENTRY]."""
    return _power_of_two(np.where(largest > 0, np.clip(largest, 1, LARGEST_ENTRY) / largest, 1))


@np.errstate(divide="ignore")
def _power_of_two(values: np.ndarray) -> np.ndarray:
    return np.exp2(np.clip(np.round(np.log2(values)), -MAX_EXPONENT, MAX_EXPONENT))
