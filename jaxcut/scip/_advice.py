"""What jaxcut can say about one of SCIP's nodes, in the numbering of its own columns."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Bool, Float
from jaxcut._cuts.boxes import Box
from jaxcut._cuts.separator import Separator
from jaxcut._model.model import Model, linear
from jaxcut._relax.box_bounds.grid_bound import GridBound
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.node_selection import OpenNodes
from jaxcut._search.region import plain_root
from jaxcut._search.tree.batched_bounding import BatchedBounding
from jaxcut.scip._scip_reader import without_epigraph

# The cuts that are asked for at one point.
MAX_CUTS = 64
EMPTY = np.array([[np.inf], [-np.inf]])


class Advice(NamedTuple):
    """Rows `A @ y <= b`, and a box that holds the node's points that can still be optimal."""

    A: scipy.sparse.csr_array
    b: Float[np.ndarray, " rows"]
    local: Bool[np.ndarray, " rows"]
    box: Box


class CutAdvice:
    """A separator's cuts that use only the given columns. The others take their true values."""

    # A call costs as much as many of SCIP's nodes. So after the first, it gets one for so many.
    FIRST_CALLS, NODES_PER_CALL = 10, 200

    def __init__(self, separator: Separator, columns: list[int], size: int) -> None:
        self._separator, self._columns, self._size = separator, columns, size
        self._is_absent = ~np.isin(np.arange(len(separator.names)), columns)

    def __call__(self, point: np.ndarray, box: Box, best: float) -> Advice | None:
        whole = np.full((2, len(self._is_absent)), [[-np.inf], [np.inf]])
        whole[:, self._columns] = box
        try:
            y = np.array(self._separator.extend(np.clip(point, *box)[: self._size]))
        except ValueError:  # A term is undefined there.
            return None
        y[self._columns] = point
        cuts = self._separator(y[None], *whole, max_cuts=MAX_CUTS)
        A, b = cuts.to_scipy()
        rows = np.flatnonzero(abs(A) @ self._is_absent == 0)
        return Advice(A[rows][:, self._columns], b[rows], cuts.local[rows], box)


class GridAdvice:
    """The bound of the grid of `node_bound` in the node's own box, as a row on the objective."""

    FIRST_CALLS, NODES_PER_CALL = math.inf, 1

    @classmethod
    def of(cls, model: Model) -> "GridAdvice | None":
        plain = without_epigraph(model)
        is_bounded = plain is not None and np.isfinite([plain.lower, plain.upper]).all()
        return cls(model, plain) if plain and is_bounded and GridBound.suits(plain) else None

    def __init__(self, model: Model, plain: Model) -> None:
        root, (costs, offset) = plain_root(plain), linear(model, model.objective)
        self._bounding, self._sign = BatchedBounding(root, Budget(math.inf), 1), root.sign
        entries = [-root.sign * x for x in costs.values()], [*costs], [0, len(costs)]
        self._row = scipy.sparse.csr_array(entries, (1, len(model.names)))
        self._offset, self._moves = root.sign * offset, plain.lower < plain.upper
        self._last = b""

    def __call__(self, point: np.ndarray, box: Box, best: float) -> Advice | None:
        own = np.where(self._moves, np.clip(box, *self._bounding.box), self._bounding.box)
        if own.tobytes() == self._last:
            return None
        cutoff = self._sign * best
        found = self._bounding(OpenNodes.of(*own[:, None]), cutoff)
        narrowed = np.vstack([found.lower, found.upper])
        self._last, side = own.tobytes(), np.nextafter(self._offset - found.bound, np.inf)
        box = EMPTY if found.bound[0] > cutoff else np.where(self._moves, narrowed, box)
        rows = np.flatnonzero(np.isfinite(side) & (self._row @ point > side))
        return Advice(self._row[rows], side[rows], np.ones(len(rows), bool), box)
