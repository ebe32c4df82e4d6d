"""Gomory's mixed-integer cuts: the split family's rounding, on rows of the simplex tableau.

The multipliers from HiGHS only choose a sum of rows. The cut is proven from that sum.
"""

import numpy as np
import scipy.sparse

from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.types import Float
from jaxcut._cuts import scoring
from jaxcut._cuts.dense_rows import DenseRows
from jaxcut._cuts.families import split
from jaxcut._cuts.interface import Family
from jaxcut._cuts.solved_lp import SolvedLP, SparseCuts

# The rows of one round, and the most columns and slacks in one. Denser cuts slow the LP too much.
ROWS, WIDTH = 32, 256
# A value counts as fractional this far from a whole number.
AWAY = 0.01
# Smaller shares of a tableau row's largest entry are noise.
NOISE = 1e-10
# The microseconds of one round, and for each entry of the LP.
COST, ENTRY_COST = 3000, 0.2


@np.errstate(all="ignore")
def cuts(solved: SolvedLP) -> SparseCuts:
    """Cuts for the most fractional columns. Each row's value is a column too, its slack."""
    lp, point, whole = solved.program, solved.point, np.zeros(len(solved.point), bool)
    whole[: solved.graph_columns] = solved.whole[: solved.graph_columns]
    distance = np.where(whole, np.abs(point - np.round(point)), 0)
    columns = np.argsort(-distance, kind="stable")[: min(ROWS, np.count_nonzero(distance > AWAY))]
    if not len(columns) or not len(multipliers := solved.tableau(columns)):
        return scipy.sparse.csr_array((0, len(point))), np.zeros(0)
    solved.work.spend(COST + ENTRY_COST * lp.A.nnz)
    multipliers[np.abs(multipliers) < NOISE * np.abs(multipliers).max(1, keepdims=True)] = 0
    A, b = DenseRows.combination(multipliers, lp.A, np.zeros(len(multipliers))).settled(lp, NOISE)

    both = scipy.sparse.csr_array(scipy.sparse.vstack([scipy.sparse.eye_array(len(point)), lp.A]))
    is_odd = ~whole[both.indices] | (both.data != np.round(both.data))
    is_whole = np.bincount(both.tocoo().row, is_odd, both.shape[0]) == 0
    ends = np.r_[lp.lower, lp.row_lower], np.r_[lp.upper, lp.row_upper]
    weights, sides = _rounded(np.c_[A, -multipliers], b, is_whole, both @ point, *ends)
    return DenseRows.combination(weights, both, sides).cuts(lp, point)


def _rounded(
    A: Float[np.ndarray, "rows columns"], b: Float[np.ndarray, " rows"], *columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' cuts, given whether each column is whole, its value, and its two bounds."""
    kept = np.flatnonzero(np.isfinite(b) & (np.count_nonzero(A, axis=1) <= WIDTH))
    row, column = np.nonzero(A[kept])
    place = np.arange(len(row)) - np.searchsorted(row, row)

    def packed(entries: np.ndarray) -> np.ndarray:
        table = np.zeros((WIDTH, ROWS, 1), entries.dtype)
        table[place, row, 0] = entries
        return table

    is_whole, y, lower, upper = (packed(x[column]) for x in columns)
    side = np.r_[b[kept], np.zeros(ROWS - len(kept))][:, None]
    with on_numpy():
        table = split.SplitTable(packed(A[kept[row], column]), side, is_whole)  # type: ignore[arg-type]
        box = Interval(lower, upper)  # type: ignore[arg-type]
        found = scoring.proven(
            split.SplitRows.support, (table, box), xp.asarray(y), box, len(kept), False
        )
        coefficients, sides, efficacy = (np.asarray(x)[..., 0] for x in found)
    weights = np.zeros((ROWS, A.shape[1]))
    weights[row, column] = coefficients[place, row]
    return weights[efficacy > 0], sides[efficacy > 0]


FAMILY = Family(from_lp=cuts, uses_rows=True)
