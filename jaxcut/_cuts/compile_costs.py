"""When a model's work has grown enough to be compiled."""

import bisect
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxcut._backend.choice import Meter
from jaxcut._cuts.batches import CHUNKS
from jaxcut._cuts.interface import Terms
from jaxcut._sweeps.schedule import Schedule


class Task(NamedTuple):
    """The microseconds that NumPy loses to compiled code, and the seconds of compiling.

    Attributes:
        step, slot: For each step of the graph's schedule, and for each slot at each point.
        group, entry: For each kind of term, and for each column of each term at each point.
        compiling, per_group: In all, and for each kind of term.
    """

    name: str
    step: float
    slot: float
    group: float
    entry: float
    compiling: float
    per_group: float


# Fitted on MINLPLib models and on polynomials. Only their ratios matter, and those roughly.
VALUES = Task("values", 55, 0.03, 0, 0, 1.5, 0)
PROPAGATION = Task("propagation", 500, 0.4, 0, 0, 3, 0)
ENCLOSURE = Task("enclosure", 500, 1, 0, 0, 3, 0)
ROOT = Task("root", 1500, 10, 3000, 4, 5, 1.5)
ROUND = Task("round", 0, 0, 1000, 0.3, 1.5, 0.8)
ROUND_IN_BOXES = Task("round in boxes", 1500, 2, 3000, 0.6, 6, 2)
NODES = Task("nodes", 1200, 0.5, 3000, 2, 4, 2)
# The microseconds of a compiled chunk for each kind of term, and for each column of each term and
# point.
CHUNK_GROUP, CHUNK_ENTRY = 400, 0.005


class CompileCosts:
    """Counts the work on one model, in all of its regions."""

    def __init__(self, schedule: Schedule) -> None:
        self._meter = Meter()
        self._steps = int(schedule.length)
        self._slots = int(schedule.steps[1].sum())
        self._groups = self._entries = 0
        self._lanes: dict[Hashable, set[int]] = {}

    def set_terms(self, every: Sequence[Terms]) -> None:
        self.set_sizes(len(every), sum(len(terms.columns) * terms.count for terms in every))

    def set_sizes(self, groups: int, entries: int) -> None:
        self._groups, self._entries = groups, entries

    def pays(self, task: Task, batch: int, is_repeated: bool = True) -> bool:
        """Count one call. Batches that would share a kernel are counted together."""
        loss = self._steps * task.step + self._groups * task.group
        loss += batch * (self._slots * task.slot + self._entries * task.entry)
        compiling = task.compiling + self._groups * task.per_group
        key = task, task is not NODES and bisect.bisect(CHUNKS[2:], 2 * batch)
        return self._meter.pays(key, 1e-6 * loss, compiling, is_repeated)

    def compiled_lanes(self, kind: Hashable, batch: int, best: int) -> int:
        """The chunk size for a call: one that is compiled, unless compiling the `best` pays."""

        def seconds(lanes: int) -> float:
            chunk = self._groups * CHUNK_GROUP + lanes * self._entries * CHUNK_ENTRY
            return 1e-6 * chunk * -(-batch // lanes)

        known = self._lanes.setdefault(kind, set())
        lanes = best if best in known else min(sorted(known), key=seconds, default=best)
        compiling = ROUND.compiling + self._groups * ROUND.per_group
        if self._meter.pays((kind, best), max(seconds(lanes) - seconds(best), 0), compiling):
            lanes = best
        known.add(lanes)
        return lanes
