"""Each round's batch of points: the segment from the LP's optimum to a point further inside.

A cut made further along it is deeper in the hull, so it often serves later rounds as well.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Shaped

from jaxcut.lp.program import LinearProgram
from jaxcut.separation.selection import MIN_VIOLATION
from jaxcut.separation.separator import Separator

# The points, as shares of the way from the optimum to the inner point.
STEPS = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7])
# The inner point starts at the middle of the columns' box, and moves this far to each optimum.
DRIFT = 0.6
# The most cuts for one point. More would slow the LP by more than they save rounds.
MAX_CUTS = 4096


class Segment:
    """Remembers the inner point from round to round."""

    def __init__(self, separator: Separator, program: LinearProgram) -> None:
        self._separator = separator
        with np.errstate(invalid="ignore"):
            self._inner = program.lower / 2 + program.upper / 2

    def cuts(
        self, optimum: Float[np.ndarray, " columns"]
    ) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " rows"], Shaped[np.ndarray, " rows"]]:
        """The optimum's own cuts, as many others that cut it off, and their families."""
        inner = np.where(np.isfinite(self._inner), self._inner, optimum)
        self._inner = (1 - DRIFT) * inner + DRIFT * optimum
        points = optimum + STEPS[:, None] * (self._inner - optimum)
        cuts = self._separator(points, max_cuts=MAX_CUTS)
        A, b = cuts.to_scipy()
        violation = A @ optimum - b
        order = np.argsort(-violation / np.sqrt(A.multiply(A).sum(axis=1)))
        order = order[violation[order] > MIN_VIOLATION]
        own, others = order[cuts.point[order] == 0], order[cuts.point[order] > 0]
        rows = np.r_[own, others[: max(len(own), 1)]]
        return A[rows], b[rows], cuts.family[rows]
