"""The facets of products on chains of any lengths, from the grid family's kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend import chunks
from jaxcut._backend.choice import Meter, on_host, running
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.padding import bucket
from jaxcut._backend.types import ArrayLike, Float, Int
from jaxcut._cuts.batches import POINTS
from jaxcut._cuts.cleaning import distinct, to_matrix
from jaxcut._cuts.families import grid
from jaxcut._cuts.interface import Support

# A facet is violated if the product's column misses it by this share of its value, or of 1.
VIOLATED = 1e-6
# The seconds that NumPy loses on a call and on each column of a product, and those of compiling.
CALL_LOSS, ENTRY_LOSS, COMPILING = 1e-3, 2e-6, 1.5


class ChainProduct(NamedTuple):
    """A column, and for each of its factors the chain's columns and the values."""

    column: int
    z: list[Int[np.ndarray, " n"]]
    values: list[Float[np.ndarray, "2 n+1"]]


class Staircases:
    """A shorter chain repeats its last value, on steps that stay empty. Their column is -1."""

    def __init__(self, products: Sequence[ChainProduct]) -> None:
        longest = max((len(z) for product in products for z in product.z), default=1)
        n, count = max(8, 2 ** (longest - 1).bit_length()), bucket(max(len(products), 1))
        self._meter = Meter()
        self._columns = np.full((1 + 2 * n, count), -1)
        self._values, self._count = np.zeros((2, n + 1, 2, count, 1)), len(products)
        for k, product in enumerate(products):
            self._columns[0, k] = product.column
            for i, (z, values) in enumerate(zip(product.z, product.values, strict=True)):
                self._columns[1 + i * n :][: len(z), k] = z
                self._values[:, :, i, k, 0] = np.pad(values, [(0, 0), (0, n - len(z))], "edge")

    def __call__(
        self, points: Float[np.ndarray, "batch columns"]
    ) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " rows"]]:
        size, width = points.shape[1], len(self._columns)
        parts = [(np.zeros((0, width), int), np.zeros((0, width)), np.zeros(0))]
        for start in range(0, len(points) if self._count else 0, POINTS):
            own, loss = points[start : start + POINTS], CALL_LOSS + ENTRY_LOSS * self._columns.size
            with running(self._meter.pays(None, loss, COMPILING)):
                y = np.pad(chunks.filled(own, POINTS).T, [(0, 1), (0, 0)])[self._columns]
                sign, slopes, constant = on_host(_supports(self._values, y))[:3]
            entries = np.concatenate([-sign[None], slopes]) * (self._columns >= 0)[..., None]
            violation = (entries * y).sum(0) + constant
            is_cut = np.isfinite(violation) & (violation > VIOLATED * np.maximum(np.abs(y[0]), 1))
            term, point = np.nonzero(is_cut[: self._count])
            parts.append((self._columns.T[term], entries[:, term, point].T, -constant[term, point]))
        columns, entries, b = map(np.concatenate, zip(*parts, strict=True))
        kept = distinct(A := to_matrix(columns, entries, size), b, np.zeros(len(b), int))
        return A[kept], b[kept]


@compiled()
def _supports(
    values: Float[ArrayLike, "2 n+1 2 terms 1"], y: Float[ArrayLike, "width terms batch"]
) -> Support:
    return grid.product_support(grid.factors(xp.asarray(values)), xp.asarray(y))
