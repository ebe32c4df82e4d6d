"""Node selection, best bound first. Open nodes lie in sorted runs, so a batch is cheap to take."""

import heapq
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.types import Float, Int, Shaped


class OpenNodes(NamedTuple):
    """Boxes that are still to be bounded.

    Attributes:
        bound: The parent's.
        branch, expected: The place of the pseudocost that the node reports to, or -1, and what that
            is a multiple of.
        memory: What the parent's relaxation passes on, if anything.
    """

    lower: Float[np.ndarray, "batch columns"]
    upper: Float[np.ndarray, "batch columns"]
    bound: Float[np.ndarray, " batch"]
    depth: Int[np.ndarray, " batch"]
    branch: Int[np.ndarray, " batch"]
    expected: Float[np.ndarray, " batch"]
    memory: Shaped[np.ndarray, " batch"]

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray, bound: float = -math.inf) -> "OpenNodes":
        """Nodes without a parent."""
        zero = np.zeros(len(lower), int)
        return cls(lower, upper, zero + bound, zero, zero - 1, 0.0 * zero, np.full(len(zero), None))


def only(fields: Any, rows: Any) -> Any:
    """These rows of each array of a named tuple."""
    return type(fields)._make(None if x is None else x[rows] for x in fields)


def joined(parts: Sequence[Any]) -> Any:
    return type(parts[0])._make(map(np.concatenate, zip(*parts, strict=True)))


def in_order(nodes: OpenNodes) -> OpenNodes:
    """By bound, and among equals the deepest first."""
    return only(nodes, np.lexsort((-nodes.depth, nodes.bound)))


class NodeQueue:
    """A batch holds the best node, and about the next best."""

    def __init__(self) -> None:
        self._runs: list[tuple[float, int, OpenNodes]] = []
        self._serials, self._size = itertools.count(0, -1), 0

    def __len__(self) -> int:
        return self._size

    @property
    def bound(self) -> float:
        return self._runs[0][0] if self._runs else math.inf

    def push(self, nodes: OpenNodes) -> None:
        if len(nodes.bound):
            nodes = in_order(nodes)
            heapq.heappush(self._runs, (float(nodes.bound[0]), next(self._serials), nodes))
            self._size += len(nodes.bound)

    def pop(self, count: int, cutoff: float) -> list[OpenNodes]:
        """Up to so many nodes, if there are any. Those beyond the cutoff are dropped."""
        runs, size = list[OpenNodes](), 0
        while self._runs and (size < 3 * count or len(runs) < 3):
            run = heapq.heappop(self._runs)[2]
            self._size -= len(run.bound)
            if live := int(np.count_nonzero(run.bound <= cutoff)):
                runs.append(only(run, slice(live)))
                size += live
        if not runs:
            return []
        nodes = in_order(joined(runs))
        for start in range(count, size, 2 * count):
            self.push(only(nodes, slice(start, start + 2 * count)))
        return [only(nodes, slice(count))]
