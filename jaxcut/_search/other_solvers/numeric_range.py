"""A relaxation in the numbers that other solvers take as they are meant.

HiGHS and SCIP drop entries below 1e-9, take 1e20 for infinite, and have absolute tolerances.
"""

import dataclasses
import math

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float
from jaxcut._cuts.cleaning import (
    LARGEST_COEFFICIENT,
    LARGEST_SIDE,
    SMALLEST_COEFFICIENT,
    SparseRows,
    in_range,
    row_extremes,
)
from jaxcut._formats.spelling import distinct
from jaxcut._lp.program import LinearProgram
from jaxcut._model.errors import ModelError

# A column is scaled if all its values are below the first, or if its optimal one passes the second.
SMALL_COLUMN, LARGE_COLUMN = 2.0**-13, 2.0**23
# A large column's optimal value becomes about this.
SCALED_VALUE = 2.0**10
# Rounding in a row whose terms add up to more than this would pass a solver's tolerance.
LARGEST_ACTIVITY = 2.0**26
# A row is not scaled up to keep an entry whose term varies by less than this share of its largest.
NEGLIGIBLE = 1e-9

Point = Float[np.ndarray, " columns"]


@np.errstate(all="ignore")
def fitted(program: LinearProgram, optimum: Point) -> LinearProgram:
    """The minimisation, scaled by powers of two, and relaxed where that is not enough.

    The objective keeps its unit. A scaled column gets its factor in its name.

    Raises:
        ModelError: The objective or an integer is out of range.
    """
    value, reach = np.abs(optimum), np.abs([program.lower, program.upper]).max(0)
    power = np.where(value > LARGE_COLUMN, np.floor(np.log2(value / SCALED_VALUE)), 0)
    power = np.where((reach > 0) & (reach < SMALL_COLUMN), np.ceil(np.log2(reach)), power)
    # A column that is zero up to rounding needs no unit.
    power = np.where(program.integer | (power < -900), 0, power)
    unit = np.exp2(power)
    box, value = np.array([program.lower, program.upper]) / unit, value / unit
    _check_range(program, value, "an integer", "give it another unit")
    A = scipy.sparse.csr_array(program.A @ scipy.sparse.diags_array(unit))
    rows = in_range(
        SparseRows(A, program.row_lower, program.row_upper), box, _exponents(A, box, value)
    )
    cost, offset = _objective(program, program.cost * unit, box, value)
    return dataclasses.replace(
        program,
        cost=cost,
        offset=offset,
        A=rows.A,
        row_lower=rows.lower,
        row_upper=rows.upper,
        lower=np.where(box[0] >= -LARGEST_SIDE, box[0], -np.inf),
        upper=np.where(box[1] <= LARGEST_SIDE, box[1], np.inf),
        names=tuple(distinct(map(_name, program.names, power.astype(int).tolist()))),
    )


def worst_column(program: LinearProgram) -> str:
    """The one whose finite bounds or entries are furthest from 1."""
    entries = program.A.tocoo()
    numbers = np.abs(np.r_[program.lower, program.upper, program.cost, entries.data])
    columns = np.r_[np.tile(np.arange(len(program.cost)), 3), entries.col]
    numbers = np.where((numbers > 1e-100) & (numbers < np.inf), numbers, 1)
    return program.names[columns[np.abs(np.log(numbers)).argmax()]]


def _exponents(A: scipy.sparse.csr_array, box: np.ndarray, value: Point) -> np.ndarray:
    """For each row, the one nearest zero that brings it into range. Its upper limits come first."""
    largest, matters = row_extremes(A)[1], A.copy()
    effect = np.abs(A.data) * (box[1] - box[0])[A.indices]
    matters.data[effect < NEGLIGIBLE * np.repeat(largest, np.diff(A.indptr))] = 0
    reach = scipy.sparse.diags_array(np.abs(box).max(0).clip(SMALL_COLUMN, 1))
    term = row_extremes(scipy.sparse.csr_array(A @ reach))[1]
    least = np.maximum(2 * SMALLEST_COEFFICIENT / row_extremes(matters)[0], 1 / term)
    most = np.minimum(LARGEST_COEFFICIENT / largest, LARGEST_ACTIVITY / (abs(A) @ value))
    return np.log2(np.minimum(np.maximum(least, 1), most))


def _objective(
    program: LinearProgram, cost: Point, box: np.ndarray, value: Point
) -> tuple[Point, float]:
    """A tiny cost goes into the offset, at its least."""
    terms = np.abs(cost) * np.maximum(value, 1)
    _check_range(program, terms, "a term of the objective", "scale the objective down")
    if abs(program.offset) > LARGEST_SIDE:
        raise ModelError(f"the objective's constant {program.offset:.3g} is too large for solvers")
    least = np.where(cost == 0, 0, cost * np.where(cost > 0, *box))
    is_tiny = (np.abs(cost) < SMALLEST_COEFFICIENT) & np.isfinite(least)
    varies = np.where(is_tiny & (cost != 0), np.abs(cost) * (box[1] - box[0]), 0)
    if is_tiny.all() and varies.max() > NEGLIGIBLE * abs(program.offset + least.sum()):
        raise ModelError(
            f"the cost of {program.names[varies.argmax()]} is so small that solvers take it for "
            "zero: scale the objective up"
        )
    return np.where(is_tiny, 0, cost), math.fsum([program.offset, *least[is_tiny].tolist()])


def _check_range(program: LinearProgram, sizes: Point, kind: str, advice: str) -> None:
    if not sizes[worst := sizes.argmax()] <= LARGEST_SIDE:
        raise ModelError(
            f"{program.names[worst]} is {kind} of size {sizes[worst]:.3g}, "
            f"which is too large for solvers: {advice}"
        )


def _name(name: str, power: int) -> str:
    return f"{name}_{'over' if power > 0 else 'times'}_2p{abs(power)}" if power else name
