"""Prove in floating point that nearby multipliers cancel the reduced costs of unbounded columns.

This serves large coupled systems, on which fractions grow too long. If R is any matrix with
`|I - R M| <= 1/2` in the maximum norm, then `M d = r` has a solution with `|d| <= 2 |R r|`.
"""

import numpy as np
import scipy

from jaxcut._lp.duality import EPSILON, TINY, Enclosed, reduced_costs, unbounded
from jaxcut._lp.program import LinearProgram

# The largest dense block that is factorised: about a second.
MAX_ENTRIES = 4_000_000
# Half of the 1/2 above and twice the 2: the slack covers rounding in the norms themselves.
CONTRACTION, INFLATION = 0.25, 4.0


@np.errstate(all="ignore")
def repair_by_enclosure(
    program: LinearProgram, start: np.ndarray
) -> tuple[Enclosed, Enclosed] | None:
    """Enclose multipliers near `start` and their reduced costs, or fail."""
    reduced = reduced_costs(program, Enclosed(start, start))
    margin = reduced.high - reduced.low
    widened = Enclosed(reduced.low - margin, reduced.high + margin)
    columns = np.flatnonzero(unbounded(widened, program.lower, program.upper))
    two_sided = np.isfinite(program.row_lower) & np.isfinite(program.row_upper)
    rows = np.flatnonzero((start != 0) | two_sided)
    block = program.A[rows][:, columns]
    touched = np.flatnonzero(np.diff(block.indptr))
    size = len(columns)
    if not 0 < size <= len(touched) <= MAX_ENTRIES / size:
        return None

    # Partial pivoting picks one row for each column, and prefers multipliers with room to move.
    rows, dense = rows[touched], block[touched].toarray()
    room = np.where(two_sided[rows], np.abs(start).max() or 1.0, np.abs(start[rows]))
    order = scipy.linalg.lu(dense * room[:, None], p_indices=True, check_finite=False)[0]
    rows, M = rows[order < size], dense[order < size].T
    try:
        R = np.linalg.inv(M)
    except np.linalg.LinAlgError:
        return None

    rounding = (size + 2) * EPSILON * (np.abs(R) @ np.abs(M).sum(axis=1))
    contraction = (np.abs(np.eye(size) - R @ M).sum(axis=1) + rounding).max()
    residual = np.maximum(-reduced.low, reduced.high)[columns]
    radius = INFLATION * ((np.abs(R) @ residual).max() + size * TINY)
    if not (contraction <= CONTRACTION and np.isfinite(radius)):
        return None
    multipliers = Enclosed(start.copy(), start.copy())
    multipliers.low[rows] = np.nextafter(start[rows] - radius, -np.inf)
    multipliers.high[rows] = np.nextafter(start[rows] + radius, np.inf)
    reduced = reduced_costs(program, multipliers)
    reduced.low[columns] = reduced.high[columns] = 0.0
    return multipliers, reduced
