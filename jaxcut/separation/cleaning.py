"""Rows that an LP solver can take as they are, and their form on the host."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Float, Int
from jaxcut.envelopes.arithmetic import epsilon, greatest, magnitude, times, tiny, total
from jaxcut.propagation.intervals import Interval

# Solvers drop entries below 1e-9 in silence, which would make a cut invalid.
SMALLEST_COEFFICIENT = 2.0**-26
# HiGHS refuses entries beyond 1e15, and takes sides beyond 1e20 for infinite.
LARGEST_COEFFICIENT, LARGEST_SIDE = 2.0**30, 2.0**50
# Rows that agree to this many bits, once scaled to unit length, are duplicates.
DUPLICATE_BITS = 40


class Rows(NamedTuple):
    """`lower <= A @ y <= upper`."""

    A: scipy.sparse.csr_array
    lower: Float[np.ndarray, " rows"]
    upper: Float[np.ndarray, " rows"]


def cleaned(
    coefficients: Float[Array, "width *shape"], side: Float[Array, "*shape"], box: Interval
) -> tuple[Float[Array, "width *shape"], Float[Array, "*shape"]]:
    """A row `coefficients @ y <= side` that the given one implies in the box, with tame numbers.

    It is scaled by a power of two, which is exact, and its tiny terms are replaced by their bounds.
    The side is infinite if that fails.
    """
    excess = xp.maximum(
        greatest(xp.abs(coefficients)) / LARGEST_COEFFICIENT, xp.abs(side) / LARGEST_SIDE
    )
    power, scale = _powers_around(excess)
    small = xp.abs(coefficients) < SMALLEST_COEFFICIENT * power
    least = times(coefficients, xp.where(coefficients > 0, box.lower, box.upper))
    least = xp.where(small, least, 0)
    rounding = epsilon(side) * (2 * xp.abs(side) + (len(least) + 1) * total(xp.abs(least)))
    # The last term covers whatever underflowed on the way to this row.
    side = (side - total(least) + rounding) * scale + tiny(side) ** 0.5
    usable = xp.isfinite(excess) & (xp.abs(side) <= 2 * LARGEST_SIDE)
    coefficients = xp.where(usable & ~small, coefficients * scale, 0)
    return coefficients, xp.where(usable, side, xp.inf)


def _powers_around(x: Array) -> tuple[Array, Array]:
    """A power of two above x and at least 1, and its reciprocal. A GPU's division is not exact."""
    info = xp.finfo(x.dtype)
    bias, whole = info.maxexp - 1, np.dtype(f"int{info.bits}")
    exponent = xp.where(x > 1, (xp.bitcast(x, whole) >> info.nmant) + 1 - bias, 0)
    power, scale = (xp.bitcast((bias + e) << info.nmant, x.dtype) for e in (exponent, -exponent))
    return power, scale


def covered(
    coefficients: Float[Array, "width *shape"],
    error: Float[Array, "width *shape"],
    lower: Float[Array, "*shape"],
    box: Interval,
) -> tuple[Float[Array, "width *shape"], Float[Array, "*shape"]]:
    """A row `c @ y >= lower` that follows from one whose coefficients are within `error` of these.

    Where a column has only one bound, its coefficient moves, so that this one is enough.
    """
    has_lower, has_upper = xp.isfinite(box.lower), xp.isfinite(box.upper)
    side = xp.where(has_lower == has_upper, 0, xp.where(has_lower, 1, -1)).astype(error.dtype)
    reach = xp.where(side == 0, magnitude(*box), xp.abs(xp.where(has_lower, *box)))
    error = 2 * error + xp.where(error > 0, epsilon(error) * xp.abs(coefficients), 0)
    loss = times(3 * error, reach).sum(0)
    return coefficients + side * error, lower - loss - epsilon(error) * xp.abs(lower)


def to_matrix(
    columns: Int[np.ndarray, "rows width"], values: Float[np.ndarray, "rows width"], size: int
) -> scipy.sparse.csr_array:
    """Rows of a fixed width as a float64 matrix with `size` columns, without their zeros."""
    used = values != 0
    starts = np.r_[0, np.cumsum(used.sum(1))].astype(np.int32 if used.size < 2**31 else np.int64)
    entries = values[used].astype(float), columns[used].astype(starts.dtype), starts
    matrix = scipy.sparse.csr_array(entries, (len(values), size))
    matrix.sort_indices()
    return matrix


def without_tiny_shares(rows: Rows, first: int) -> Rows:
    """Relax the rows by their tiny entries in columns from `first` on, which are in [0, 1]."""
    A, small = rows.A.copy(), rows.A.copy()
    is_tiny = (np.abs(A.data) < SMALLEST_COEFFICIENT) & (A.indices >= first)
    A.data[is_tiny], small.data[~is_tiny] = 0, 0
    A.eliminate_zeros()
    A.sum_duplicates()
    return Rows(A, rows.lower - small.maximum(0).sum(1), rows.upper - small.minimum(0).sum(1))


def distinct(
    A: scipy.sparse.csr_array, b: Float[np.ndarray, " rows"], box: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " kept"]:
    """The first of each set of rows `A @ y <= b` that are the same and share a box, in order."""
    if not len(b):
        return np.zeros(0, int)
    sizes, starts = np.diff(A.indptr), A.indptr[:-1]
    norm = np.sqrt(np.add.reduceat(A.data**2, starts))
    entries = _coarse(A.data / np.repeat(norm, sizes))
    entries *= _multipliers(A.shape[1])[A.indices]
    keys = np.add.reduceat(entries, starts) + _scrambled(_coarse(b / norm) ^ _scrambled(~box))
    return np.sort(np.unique(keys, return_index=True)[1])


def _coarse(values: np.ndarray) -> np.ndarray:
    """The leading bits, rounded so that round numbers are far from a change."""
    dropped = np.finfo(float).nmant - DUPLICATE_BITS
    words = values.view(np.uint64) + np.uint64(1 << dropped - 1)
    return np.right_shift(words, np.uint64(dropped), out=words)


@functools.lru_cache(maxsize=8)
def _multipliers(columns: int) -> np.ndarray:
    return _scrambled(np.arange(columns)) | np.uint64(1)


def _scrambled(words: np.ndarray) -> np.ndarray:
    words = (words.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return words ^ (words >> np.uint64(29))
