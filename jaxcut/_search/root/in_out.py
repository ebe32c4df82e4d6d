"""In-out separation: a round's points lie between the LP's optimum and a point further inside.

A cut made further inside is deeper in the hull, so it often serves later rounds as well.
"""

from collections.abc import Collection

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._cuts import ranking
from jaxcut._cuts.scoring import MIN_VIOLATION
from jaxcut._search.region import FoundCuts, Region

# The points, as shares of the way from the optimum to the inner point.
STEPS = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7])
# The inner point starts at the middle of the columns' box, and moves this far to each optimum.
DRIFT = 0.6


class InOut:
    """Remembers the inner point from round to round."""

    def __init__(self, region: Region) -> None:
        self._region = region
        with np.errstate(invalid="ignore"):
            self._inner = region.program.lower / 2 + region.program.upper / 2

    def cuts(self, optimum: Float[np.ndarray, " columns"], families: Collection[int]) -> FoundCuts:
        """The optimum's own cuts, and as many others that cut it off."""
        inner = np.where(np.isfinite(self._inner), self._inner, optimum)
        self._inner = (1 - DRIFT) * inner + DRIFT * optimum
        found = self._region.cuts(optimum + STEPS[:, None] * (self._inner - optimum), families)
        A, violation = found.A, found.A @ optimum - found.b
        efficacy = violation / np.sqrt(A.multiply(A).sum(axis=1))
        order = ranking.deepest_first(efficacy, is_stable=False)
        order = order[violation[order] > MIN_VIOLATION]
        own, others = order[found.point[order] == 0], order[found.point[order] > 0]
        return found.only(np.r_[own, others[: max(len(own), 1)]])
