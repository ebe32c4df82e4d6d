"""The open boxes that wait on the host."""

import numpy as np

from jaxcut._backend.types import Float

Waiting = tuple[Float[np.ndarray, "batch 2 variables"], Float[np.ndarray, " batch"]]


class BoxQueue:
    """The least bounds go first. Past `memory` bytes the newest do, which is depth first,
    and adds only a few batches for each level of the tree.
    """

    def __init__(self, box: Float[np.ndarray, "2 variables"], memory: float) -> None:
        self._boxes, self._bounds = box[None].copy(), np.full(1, -np.inf)
        self._count, self._most = 1, int(memory / (1.5 * 8 * (box.size + 1)))

    def __len__(self) -> int:
        return self._count

    @property
    def bound(self) -> float:
        return float(self._bounds[: self._count].min(initial=np.inf))

    def add(self, boxes: np.ndarray, bounds: np.ndarray) -> None:
        first, self._count = self._count, self._count + len(bounds)
        if self._count > len(self._bounds):
            room = self._count + max(min(self._count, self._most) // 2, 4 * len(bounds))
            self._boxes = np.resize(self._boxes, (room, *boxes.shape[1:]))
            self._bounds = np.resize(self._bounds, room)
        self._boxes[first : self._count], self._bounds[first : self._count] = boxes, bounds

    def take(self, count: int) -> Waiting:
        """Up to so many, of which the last is the first to go."""
        first, bounds = max(self._count - count, 0), self._bounds[: self._count]
        chosen = last = np.arange(first, self._count)
        if self._count <= self._most:
            chosen = np.argpartition(bounds, count)[:count] if first else last
            chosen = chosen[np.argsort(-bounds[chosen], kind="stable")]
        taken = self._boxes[chosen], bounds[chosen]
        holes, movers = chosen[chosen < first], np.setdiff1d(last, chosen, assume_unique=True)
        self._boxes[holes], self._bounds[holes] = self._boxes[movers], self._bounds[movers]
        self._count = first
        return taken
