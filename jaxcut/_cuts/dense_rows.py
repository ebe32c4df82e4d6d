"""Dense rows `A @ y <= b` on the host, on their way from a sum of other rows to a cut."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.types import Float
from jaxcut._lp.duality import EPSILON, TINY
from jaxcut._lp.program import LinearProgram
from jaxcut.envelopes import _piecewise

# Coefficients below this share of a row's largest are replaced by their columns' bounds.
RANGE = 1e-6
# A cut must be this far from the point, once its largest coefficient is near 1.
MIN_VIOLATION = 1e-4


def intercepts(
    x: Float[np.ndarray, "n *#shape"], heights: Float[np.ndarray, "n *#shape"], slopes: Any
) -> Any:
    """The proven constants of the lines with these slopes that lie under all n points."""
    with on_numpy():
        return _piecewise.intercept(xp.asarray(heights), slopes, xp.asarray(x))


class DenseRows(NamedTuple):
    """The rows hold for some coefficients within `error` of A."""

    A: Float[np.ndarray, "rows columns"]
    b: Float[np.ndarray, " rows"]
    error: Float[np.ndarray, "rows columns"]

    @classmethod
    def combination(
        cls, weights: Float[np.ndarray, "rows parts"], parts: scipy.sparse.csr_array, b: np.ndarray
    ) -> Self:
        count = np.count_nonzero(weights, axis=1)[:, None]
        return cls(weights @ parts, b, (count + 2) * EPSILON * (np.abs(weights) @ abs(parts)))

    @np.errstate(all="ignore")
    def settled(self, box: LinearProgram, least: float = RANGE) -> tuple[np.ndarray, np.ndarray]:
        """A and b with no error and no small coefficients. A side is infinite where that fails."""
        A, b, error = self
        is_small = np.abs(A) < least * np.abs(A).max(1, keepdims=True, initial=0)
        dropped = np.where(is_small & (A != 0), -A * np.where(A > 0, box.lower, box.upper), 0)
        unsure = np.where(error > 0, error * np.maximum(-box.lower, box.upper), 0)
        size = np.abs(b) + (np.abs(dropped) + unsure).sum(1)
        b = b + (dropped + unsure).sum(1) + (A.shape[1] + 4) * EPSILON * size + TINY
        return np.where(is_small, 0, A), np.where(np.isfinite(b), b, np.inf)

    @np.errstate(all="ignore")
    def cuts(
        self, box: LinearProgram, point: Float[np.ndarray, " columns"], depth: float = MIN_VIOLATION
    ) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " cuts"]]:
        """The settled rows that cut the point off, each scaled by a power of two."""
        A, b = self.settled(box)
        scale = np.ldexp(1.0, -np.frexp(np.abs(A).max(1, initial=0))[1])
        A, b = A * scale[:, None], b * scale + TINY
        kept = (A @ point - b > depth) & A.any(1) & np.isfinite(A).all(1)
        return scipy.sparse.csr_array(A[kept]), b[kept]
