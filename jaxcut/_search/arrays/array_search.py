"""The host's side of the tree on arrays: it feeds the dives, and searches from what they find."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from jaxcut._backend import chunks
from jaxcut._backend.choice import Meter, Placement, on_host
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.types import Mesh
from jaxcut._model.array_values import values_at
from jaxcut._model.errors import ModelError
from jaxcut._model.feasibility import TOLERANCE, WIDENINGS
from jaxcut._model.integers import INTEGER_TOLERANCE
from jaxcut._model.model import Model, sign_of
from jaxcut._relax.arrays import array_costs
from jaxcut._relax.arrays.array_bound import ArrayBound
from jaxcut._search.arrays import dives
from jaxcut._search.arrays.array_points import ArrayPoints
from jaxcut._search.arrays.box_queue import BoxQueue, Waiting
from jaxcut._search.arrays.dives import ArrayTask, Expansion, Pile
from jaxcut._search.attempts import searched
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.deciders import blamed, check_points, decider_of
from jaxcut._search.nodes.node_batch import Nodes
from jaxcut._search.results import (
    SMALL_OBJECTIVE,
    Progress,
    SolveResult,
    Status,
    closed_status,
    cutoff_of,
    gap_of,
)
from jaxcut._search.time_limit import SearchThread

# The points that are drawn at the start, and the best of them that are polished.
SAMPLES, POLISHED = 128, 2
# The bytes of open boxes, beyond which the search goes depth first.
MEMORY = 2**27
# A dive should take about this many seconds on a CPU, where compiled code is this much faster.
DIVE, SPEED_UP = 0.2, 4
# Each open box is taken to have this many more to come.
AHEAD = 3
# A local search from an open box waits until the dives are this many times those at the last one.
PATIENCE = 1.5
# The boxes that are kept for the checker from the dives 1, 2, 4 and so on.
WITNESSES = 4

_METER = Meter()


@dataclasses.dataclass(frozen=True)
class ArrayOptions:
    gap: float
    node_limit: float = math.inf
    batch: int | None = None
    mesh: Mesh | None = None
    starts: Any = ()
    cutoff: float = math.inf
    decider: Any = dataclasses.field(default_factory=lambda: decider_of(blamed))
    memory: float = MEMORY


class ArraySearch:
    """Can give its result at any moment.

    Attributes:
        task: What the kernels are given, once the search has begun.
        witnesses: A few boxes from all stages of the search, with their cutoffs, for the checker.
    """

    def __init__(
        self,
        model: Model,
        options: ArrayOptions,
        budget: Budget,
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        function, n = array_costs.required(model), len(model.names)
        self.model, self.options, self.budget, self.box = model, options, budget, _finite_box(model)
        self.sides = np.array([model.row_lower, model.row_upper])[..., None]
        self.task = ArrayTask(function, self.sides, self.sides, model.integer[:, None], self.box)
        usual = array_costs.batch_size(function, n, options.mesh)
        self.batch = options.batch or usual
        self.witnesses: list[tuple[np.ndarray, float]] = []
        self.nodes, self._dives = 0, 0
        needs_jax = options.decider.needs_jax or array_costs.has_accelerator()
        self._place = Placement.of(mesh=options.mesh, needs_jax=needs_jax)
        self._start(0)
        self.thread = SearchThread(budget.deadline, self.result(Status.TIME_LIMIT))
        self._on_progress = self.thread.relayed(on_progress)

    def solve(self) -> SolveResult:
        return searched(self.thread, self.budget, self._attempt, self.result)

    def expanded(self, boxes: np.ndarray, cutoff: float) -> Expansion:
        """One step on any number of boxes."""

        def kernel(own: np.ndarray) -> Expansion:
            return dives.expanded(self.options.mesh, self.task, own, np.asarray(cutoff))

        with self._running(dives.expanded, len(boxes), len(boxes)):
            return chunks.in_chunks(kernel, [boxes], self.batch, fills=not xp.is_numpy)

    @on_numpy()
    def nodes_of(self, found: Expansion, cutoff: float) -> Nodes:
        best = np.full(self.box.shape[1], np.nan) if self.points.x is None else self.points.x
        return self.task.nodes(found.own, np.float64(cutoff), best)

    def _running(self, kernel: Callable, boxes: int, waiting: int) -> AbstractContextManager:
        """Count the work on so many boxes, and choose the back end by that and by those to come."""
        program, n = self.task.function.program, len(self.model.names)
        loss, ahead = (array_costs.loss(program, n, x, self.batch) for x in (boxes, waiting))
        compiling = array_costs.compiling(program) - AHEAD * ahead
        task = kernel, program, self.batch, self.options.decider.decide
        pays = _METER.pays(task, loss, compiling, is_repeated=False)
        return self._place.running(pays)

    def _start(self, share: float) -> None:
        """Begin anew, with the rows moved out by this share of the tolerance."""
        self._share, self._floor, self._closed, self._last = share, -math.inf, math.inf, 0
        self._touched: np.ndarray | None = None
        self._queue = BoxQueue(self.box, self.options.memory)
        self.points = ArrayPoints(self.task._replace(sides=self.sides), self.box)

    def prepare(self, share: float) -> None:
        """Begin anew, with the rows' tolerance and the points of a multistart."""
        lower, upper = self.box
        samples = np.random.default_rng(0).uniform(lower, upper, (SAMPLES, len(lower)))
        tolerance = self._tolerance(samples) * [[[-1]], [[1]]]
        self.task = self.task._replace(
            sides=self.sides + share * tolerance, accepted=self.sides + tolerance
        )
        self._start(share)
        self._multistart(np.r_[samples, [self.box.mean(0)]])

    def _attempt(self, share: float) -> Status:
        if (self.box[0] > self.box[1]).any():
            self._floor = math.inf
            return Status.INFEASIBLE
        self.prepare(share)
        self.witnesses = [(self.box[None], self._cutoff)]
        polished, due = self.points.value, 2.0
        while self.bound < self._cutoff and len(self._queue) and self._closed > -math.inf:
            if self.budget.is_late and self.nodes:
                return Status.TIME_LIMIT
            if self.nodes >= self.options.node_limit:
                return Status.NODE_LIMIT
            pile = self._dive()
            if self.points.value < cutoff_of(polished, self.options.gap):
                polished = self._polished(self.points.x)
            elif self._dives >= due and pile.merit < math.inf:
                polished, due = self._polished(pile.start), PATIENCE * self._dives
            if self._publish() and self._on_progress is not None:
                self._on_progress(self._progress())
        if self.bound >= self._cutoff:
            needed = float(cutoff_of(self.points.value, self.options.gap))
            return closed_status(self.points.value, needed, self.bound)
        return Status.STALLED if self.bound > -math.inf else Status.UNBOUNDED

    def _multistart(self, samples: np.ndarray) -> None:
        starts = [np.clip(np.nan_to_num(x), *self.box) for x in self.options.starts]
        merits = self.points.offer(np.array([*starts, *samples]))[len(starts) :]
        for start in (*starts, *samples[merits.argsort(kind="stable")[:POLISHED]]):
            self._publish()
            if not self.budget.is_late:
                self.points.polish(start)
        self._polished(None)
        self._publish()

    def _dive(self) -> Pile:
        """Give the best open boxes to the device, and take back what it leaves."""
        points, batch, n = self.points, self.batch, len(self.model.names)
        decider = self.options.decider
        with self._running(dives.dived, self._last, len(self._queue)):
            steps = self._steps()
            boxes, bounds = self._queue.take(batch * max(steps // 2, 1))
            is_open = bounds < self._cutoff
            closed = min(self._closed, bounds[~is_open].min(initial=math.inf))
            if is_open.any() and self._dives.bit_count() == 1:
                self.witnesses.append((boxes[is_open][-WITNESSES:], self._cutoff))
            spare = array_costs.spare_boxes(self.task.function.program, n) if xp.is_numpy else batch
            wanted = min(spare, batch, self.options.node_limit - self.nodes)
            boxes, bounds = self._multiplied(boxes[is_open], bounds[is_open], wanted)
            room = decider.children * dives.STEPS * batch
            stored = np.resize(np.r_[boxes, [self.box]], (room, 2, n)), np.resize(bounds, room)
            best = self._to_beat, self.box[0] if points.x is None else points.x
            given = *stored, len(bounds), 0, *best, math.inf, self.box[0], closed
            most = int(min(steps * batch, self.options.node_limit - self.nodes))
            arguments = Pile(*map(np.asarray, given)), np.float64(self.options.gap), np.int64(most)
            pile = on_host(dives.dived(self.options.mesh, batch, self.task, decider, *arguments))
        check_points(pile.closed)
        self._queue.add(pile.boxes[: pile.height], pile.bounds[: pile.height])
        self._last, self._closed = int(pile.nodes), float(pile.closed)
        self.nodes, self._dives = self.nodes + self._last, self._dives + 1
        if pile.value < best[0]:
            points.keep(float(pile.value), pile.point)
        return pile

    def _steps(self) -> int:
        """Those of one dive, on the back end in force."""
        seconds = array_costs.seconds(self.task.function.program, self.box.shape[1], self.batch)
        steps = int(np.clip(DIVE / seconds, 1, dives.STEPS))
        if xp.is_numpy:
            return steps
        return min(SPEED_UP * steps, dives.STEPS) if xp.on_cpu() else dives.STEPS

    @on_numpy()
    def _multiplied(self, boxes: np.ndarray, bounds: np.ndarray, wanted: float) -> Waiting:
        """Split a few boxes at their widest sides, if a batch would else be mostly idle."""
        while 0 < 2 * len(boxes) <= wanted:
            shares = dives.splittable(self.task, *boxes.transpose(1, 2, 0)).T
            if not shares.any(1).all():
                break
            boxes = dives.halves(boxes, shares, self.task.integer).reshape(-1, *self.box.shape)
            bounds = bounds.repeat(2)
        return boxes, bounds

    @on_numpy()
    def _tolerance(self, samples: np.ndarray) -> np.ndarray:
        """A share of the side. For a side of zero, of the row's usual size if that is below 1."""
        if not self.sides.size:
            return self.sides
        rows = np.abs(values_at(self.task.function, samples[-16:].T)[1])
        unit = np.minimum(np.median(np.nan_to_num(rows, nan=1), 1, keepdims=True), 1)
        sides = np.abs(np.nan_to_num(self.sides, posinf=0, neginf=0))
        return TOLERANCE * np.maximum(
            sides, np.where(sides > 0, np.minimum(unit, 10 * sides), unit)
        )

    def _polished(self, start: np.ndarray | None) -> float:
        """Search from a point. The tangents at the best one close the gap of a convex function."""
        if start is not None:
            self.points.polish(start)
        if self.points.x is not None and self.points.x is not self._touched:
            self._touched = self.points.x
            arrays: Any = *self.box[..., None], np.asarray(math.inf), self.points.x[:, None]
            with on_numpy():
                found = ArrayBound(*self.task[:2]).bounded(*arrays)
            self._floor = max(self._floor, found.bound.item())
        return self.points.value

    @property
    def _cutoff(self) -> float:
        return float(cutoff_of(self._to_beat, self.options.gap))

    @property
    def _to_beat(self) -> float:
        """The best objective, or one that is a gap above the user's cutoff."""
        gap, given = self.options.gap, self.options.cutoff
        margin = 2 * gap * max(abs(given), SMALL_OBJECTIVE) if given < math.inf else 0
        return min(self.points.value, given + margin)

    @property
    def bound(self) -> float:
        return min(max(min(self._closed, self._queue.bound), self._floor), self.points.value)

    def _progress(self) -> Progress:
        sign, objective, bound = sign_of(self.model.sense), self.points.value, self.bound
        return Progress(
            nodes=self.nodes,
            open_nodes=len(self._queue) if bound < self._cutoff else 0,
            bound=sign * bound,
            objective=sign * objective if objective < math.inf else None,
            gap=gap_of(objective, bound),
            seconds=self.budget.seconds,
        )

    def result(self, status: Status) -> SolveResult:
        now, x = self._progress(), self.points.x
        rest = now.gap, now.nodes, self._dives, now.seconds, "arrays", (), now.bound
        return SolveResult(status, self.model.sense, now.bound, now.objective, x, *rest)

    def _publish(self) -> bool:
        """Only the widest model's infeasibility is published."""
        if is_shown := self._share == WIDENINGS[-1] or self.bound < math.inf:
            self.thread.publish(self.result(Status.TIME_LIMIT))
        return is_shown


def _finite_box(model: Model) -> np.ndarray:
    box = np.array([model.lower, model.upper])
    if len(free := np.flatnonzero(~(np.abs(box) < 1e150).all(0))):
        raise ModelError(
            f"a search on arrays needs finite bounds on all variables, below 1e150 in size, "
            f"and {model.names[free[0]]!r} has {box[:, free[0]].tolist()}"
        )
    whole = np.ceil(box[0] - INTEGER_TOLERANCE), np.floor(box[1] + INTEGER_TOLERANCE)
    return np.where(model.integer, whole, box) + 0.0
