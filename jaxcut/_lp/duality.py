"""Weak duality in floating point, with every rounding error accounted for.

For any multipliers m, `cost @ y = m @ (A @ y) + r @ y` with reduced costs `r = cost - A.T @ m`.
The row sides bound the first term from below, and the column bounds the second (Neumaier and
Shcherbina, 2004). A positive multiplier uses its row's lower side.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcut._backend.types import Bool, Float
from jaxcut._lp.program import LinearProgram

# Twice the unit roundoff. The spare half pays for rounding in the error bounds themselves.
EPSILON = float(np.finfo(float).eps)
# The most that one operation loses to underflow.
TINY = float(np.finfo(float).tiny)


class Enclosed(NamedTuple):
    """Encloses a vector that is not known exactly."""

    low: Float[np.ndarray, " n"]
    high: Float[np.ndarray, " n"]


def unbounded(
    factor: Enclosed, lower: Float[np.ndarray, " n"], upper: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """Where `factor * y` may have no minimum over `lower <= y <= upper`."""
    return ((factor.high > 0) & (lower == -np.inf)) | ((factor.low < 0) & (upper == np.inf))


@np.errstate(all="ignore")
def reduced_costs(program: LinearProgram, multipliers: Enclosed) -> Enclosed:
    """Enclose `cost - A.T @ m` for every m in `multipliers`."""
    active = np.flatnonzero((multipliers.low != 0) | (multipliers.high != 0))
    A, low, high = program.A[active], multipliers.low[active], multipliers.high[active]
    magnitude = abs(A).T
    terms = np.bincount(A.indices, minlength=len(program.cost))
    # A sum of k products, in any order, errs by about k unit roundoffs of its absolute terms.
    size = np.abs(program.cost) + magnitude @ np.abs(low)
    error = (terms + 2) * (EPSILON * size + TINY) + 2 * (magnitude @ (high - low))
    error[terms == 0] = 0.0
    centre = program.cost - A.T @ low
    known = np.isfinite(centre) & np.isfinite(error)
    return Enclosed(
        np.where(known, centre - error, -np.inf), np.where(known, centre + error, np.inf)
    )


def dual_value(program: LinearProgram, multipliers: Enclosed, reduced: Enclosed) -> float:
    """A lower bound on `cost @ y + offset`, given multipliers and their reduced costs."""
    rows = _least_products(multipliers, program.row_lower, program.row_upper)
    columns = _least_products(reduced, program.lower, program.upper)
    terms = np.r_[rows, columns]
    terms = terms[terms != 0]
    if not terms.size:
        return program.offset
    try:
        return math.nextafter(math.fsum([program.offset, *terms.tolist()]), -math.inf)
    except OverflowError:
        return -math.inf


@np.errstate(all="ignore")
def block_values(
    program: LinearProgram, multipliers: Enclosed, reduced: Enclosed, offsets: np.ndarray
) -> Float[np.ndarray, " blocks"]:
    """The same for each block of a block-diagonal program, given its own offset."""
    rows = _least_products(multipliers, program.row_lower, program.row_upper)
    columns = _least_products(reduced, program.lower, program.upper)
    terms = np.hstack([x.reshape(len(offsets), -1) for x in (offsets, rows, columns)])
    values = terms.sum(1) - np.count_nonzero(terms, axis=1) * EPSILON * np.abs(terms).sum(1)
    return np.where(np.isfinite(values), values, -np.inf)


@np.errstate(all="ignore")
def _least_products(
    factor: Enclosed, lower: Float[np.ndarray, " n"], upper: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """The least `factor * y` over `lower <= y <= upper`, rounded down. Zero times infinity is 0."""
    least = np.zeros(len(lower))
    used = np.flatnonzero((factor.low != 0) | (factor.high != 0))
    a, y = np.array(factor)[:, None, used], np.array([lower[used], upper[used]])
    corners = np.where((a == 0) | (y == 0), 0.0, np.nextafter(a * y, -np.inf))
    least[used] = corners.min(axis=(0, 1))
    return least
