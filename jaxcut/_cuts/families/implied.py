"""Implied bounds: lines under a column's bounds, as functions of a probed integer's value.

They include the secants between whole values of a convex term, and what a binary implies.
"""

import numpy as np

from jaxcut._cuts import ranking
from jaxcut._cuts.dense_rows import DenseRows
from jaxcut._cuts.interface import Family
from jaxcut._cuts.solved_lp import SolvedLP, SparseCuts

# The most lines that become cuts in one round.
MAX_CUTS = 32


def cuts(lp: SolvedLP) -> SparseCuts:
    """The lines that the point violates most."""
    lines = np.vstack([np.zeros((0, 5)), *lp.implications.values()])
    columns, weights, b = lines[:, 0:4:2].astype(int), lines[:, 1:4:2], lines[:, 4]
    efficacy = ((weights * lp.point[columns]).sum(1) - b) / np.hypot(*weights.T)
    best = ranking.deepest_first(efficacy)[:MAX_CUTS]
    A = np.zeros((len(best), len(lp.point)))
    np.put_along_axis(A, columns[best], weights[best], 1)
    return DenseRows(A, b[best], 0 * A).cuts(lp.program, lp.point)


FAMILY = Family(from_lp=cuts, uses_rows=True)
