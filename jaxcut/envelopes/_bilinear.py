"""When a bilinear form's envelope is the sum of its terms' envelopes (He, Theorem 3.2.4)."""

import numpy as np
import scipy.sparse

from jaxcut._backend.types import ArrayLike
from jaxcut.envelopes._polytope import Side, sign_of


def switching(coefficients: ArrayLike, *, side: Side = "over") -> tuple[int, ...] | None:
    """The `switch` under which `composite_cut` gives the envelope of `f @ coefficients @ f`.

    There is one exactly if the graph of the terms is balanced: each cycle has an even number of
    negative terms, or of positive ones for the under side. The terms' own cuts then add up to the
    envelope. Otherwise the result is None, and `vertex_cut` is stronger than their sum.

    >>> switching([[0, 1, -1], [0, 0, -2], [0, 0, 0]]), switching(-np.tri(3, k=-1))
    ((2,), None)
    """
    matrix = np.asarray(coefficients, float)
    if matrix.ndim != 2 or len(matrix) != len(matrix.T) or not np.isfinite(matrix).all():
        raise ValueError(
            f"coefficients must be a finite square matrix, not of shape {matrix.shape}"
        )
    if matrix.diagonal().any():
        raise ValueError("a bilinear form has no squares, so the diagonal must be zero")
    signs = sign_of(side) * (matrix + matrix.T)
    # Each function is a vertex as it is, and another switched. A negative term joins the two kinds.
    doubled = scipy.sparse.csr_array(np.block([[signs > 0, signs < 0], [signs < 0, signs > 0]]))
    own, switched = scipy.sparse.csgraph.connected_components(doubled)[1].reshape(2, -1)
    return None if (own == switched).any() else tuple(np.flatnonzero(own > switched).tolist())
