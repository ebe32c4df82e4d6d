"""The host's side of the tree on arrays: it feeds the dives, and searches from what they find."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from jaxcut._backend import meshes
from jaxcut._backend.choice import Meter, Placement, on_host
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.types import Mesh
from jaxcut._model.array_program import ArrayFunction
from jaxcut._model.array_values import values_at
from jaxcut._model.errors import ModelError
from jaxcut._model.feasibility import TOLERANCE, WIDENINGS, widening
from jaxcut._model.integers import INTEGER_TOLERANCE
from jaxcut._model.model import Model, sign_of
from jaxcut._relax.arrays import array_costs
from jaxcut._relax.arrays.array_bound import ArrayBound
from jaxcut._search.arrays import dives
from jaxcut._search.arrays.array_points import ArrayPoints
from jaxcut._search.arrays.box_queue import BoxQueue
from jaxcut._search.arrays.dives import ArrayTask, Pile
from jaxcut._search.budget import Budget
from jaxcut._search.results import Progress, SolveResult, Status, cutoff_of, gap_of
from jaxcut._search.time_limit import SearchThread

# The points that are drawn at the start, and the best of them that are polished.
SAMPLES, POLISHED = 128, 2
# The bytes of open boxes, beyond which the search goes depth first.
MEMORY = 2**27
# A dive should take about this many seconds on a CPU.
DIVE = 0.2

_METER = Meter()


@dataclasses.dataclass(frozen=True)
class ArrayOptions:
    gap: float
    node_limit: float = math.inf
    batch: int | None = None
    mesh: Mesh | None = None
    memory: float = MEMORY
    starts: Any = ()


class ArraySearch:
    """Can give its result at any moment.

    `on_progress` gets the state and the best point after each dive, and stops the search by
    returning True. `on_batch` gets the boxes that each dive starts from.
    """

    def __init__(
        self,
        model: Model,
        function: ArrayFunction,
        options: ArrayOptions,
        budget: Budget,
        on_progress: Callable[[Progress, Any], Any] | None,
    ) -> None:
        self.model, self.options, self.budget = model, options, budget
        self.box = _finite_box(model)
        self._function, self._sides = function, np.array([model.row_lower, model.row_upper])[..., None]
        self._place = Placement.of(mesh=options.mesh, needs_jax=array_costs.has_accelerator())
        self.batch = options.batch or array_costs.batch_size(function, len(model.names), options.mesh)
        self.nodes, self._dives, self._is_compiled = 0, 0, False
        self.witnesses: list[tuple[np.ndarray, float]] = []
        self._share, self._floor, self._closed, self._queue = 0.0, -math.inf, math.inf, BoxQueue(self.box, 1)
        self._points: ArrayPoints | None = None
        self.thread = SearchThread(budget.deadline, self.result(Status.TIME_LIMIT))
        self._on_progress = self.thread.relayed(on_progress)

    def solve(self) -> SolveResult:
        def run() -> SolveResult:
            if (self.box[0] > self.box[1]).any():
                self._floor = math.inf
                return self.result(Status.INFEASIBLE)
            return self.result(widening(self._attempt, lambda x: x is Status.INFEASIBLE))

        try:
            result = self.thread.run(run)
        except KeyboardInterrupt:
            result = dataclasses.replace(self.thread.latest, status=Status.INTERRUPTED)
        return dataclasses.replace(result, seconds=self.budget.seconds)

    def running(self, boxes: int, waiting: int) -> AbstractContextManager:
        """Count the work on so many boxes, and choose the back end for it."""
        program, n = self._function.program, len(self.box[0])
        loss = array_costs.loss(program, n, boxes, self.batch)
        ahead = array_costs.loss(program, n, waiting, self.batch)
        compiling = array_costs.compiling(program) - ahead
        self._is_compiled = _METER.pays((program, self.batch), loss, compiling, is_repeated=False)
        return self._place.running(self._is_compiled)

    def _attempt(self, share: float) -> Status:
        """Search the model with its rows moved out by this share of the tolerance."""
        (lower, upper), points = self.box, self._begin(share)
        n, size = len(lower), (dives.STEPS // 2) * self.batch
        seconds = array_costs.seconds(self._function.program, n, self.batch)
        most = self.batch * int(np.clip(DIVE / seconds, 1, dives.STEPS))
        room = size + (dives.STEPS + 1) * self.batch
        polished, due = points.value, 0
        while self._bound < cutoff_of(points.value, self.options.gap) and len(self._queue):
            if self.budget.is_late and self.nodes:
                return Status.TIME_LIMIT
            if self.nodes >= self.options.node_limit:
                return Status.NODE_LIMIT
            boxes, bounds = self._queue.take(max(most // 2, self.batch))
            is_open = bounds < cutoff_of(points.value, self.options.gap)
            self._closed = min(self._closed, bounds[~is_open].min(initial=math.inf))
            if not (count := int(is_open.sum())):
                continue
            self._witness(boxes[is_open], points.value)
            stored = (np.resize(x[is_open], (room, *x.shape[1:])) for x in (boxes, bounds))
            best = points.value, lower if points.x is None else points.x
            pile = Pile(*map(np.asarray, (*stored, count, 0, *best, math.inf, lower, self._closed)))
            limit = np.asarray(int(min(most, self.options.node_limit - self.nodes)))
            with self.running(self._last, len(self._queue) + count):
                gap = np.asarray(float(self.options.gap))
                pile = on_host(dives.dived(self.options.mesh, self.batch, self.task, pile, gap, limit))
            self._queue.add(pile.boxes[: pile.count], pile.bounds[: pile.count])
            self._last, self._closed = int(pile.nodes), float(pile.closed)
            self.nodes, self._dives = self.nodes + self._last, self._dives + 1
            points.keep(float(pile.value), pile.point)
            if points.x is not None and points.value < cutoff_of(polished, self.options.gap):
                polished = self._polished(points.x)
            elif self._dives >= due and pile.merit < math.inf:
                polished, due = self._polished(pile.start), 1.5 * self._dives + 2 * (not self._sides.size)
            if self._report():
                return Status.INTERRUPTED
        if self._bound >= cutoff_of(points.value, self.options.gap):
            return Status.OPTIMAL if points.value < math.inf else Status.INFEASIBLE
        return Status.STALLED if self._bound > -math.inf else Status.UNBOUNDED

    def _begin(self, share: float) -> ArrayPoints:
        (lower, upper), n = self.box, self.box.shape[1]
        samples = np.random.default_rng(0).uniform(lower, upper, (SAMPLES, n))
        samples = np.r_[samples, [lower / 2 + upper / 2]].clip(lower, upper)
        tolerance = self._tolerance(samples) * [[[-1]], [[1]]]
        sides = self._sides + share * tolerance, self._sides + tolerance
        widths = np.where(upper > lower, upper - lower, 1)[:, None]
        self.task = ArrayTask(self._function, *sides, self.model.integer[:, None], widths)
        self._share, self._floor, self._closed, self._last = share, -math.inf, math.inf, 1
        self._queue = BoxQueue(self.box, int(self.options.memory / (1.5 * 8 * (2 * n + 1))))
        self._points = points = ArrayPoints(self.task._replace(sides=self._sides), self.box)
        merits = points.offer(np.reshape([*self.options.starts, *samples], (-1, n)))[-len(samples) :]
        self._report(is_quiet=True)
        for start in (*self.options.starts, *samples[merits.argsort()[:POLISHED]]):
            if not self.budget.is_late:
                self._polished(start)
                self._report(is_quiet=True)
        return points

    @on_numpy()
    def _tolerance(self, samples: np.ndarray) -> np.ndarray:
        """A share of the side. For a side of zero, of the row's usual size if that is below 1."""
        if not self._sides.size:
            return self._sides
        rows = np.abs(values_at(self._function, samples[-16:].T)[1])
        unit = np.minimum(np.median(np.nan_to_num(rows, nan=1), 1, keepdims=True), 1)
        sides = np.abs(np.nan_to_num(self._sides, posinf=0, neginf=0))
        return TOLERANCE * np.maximum(sides, np.where(sides > 0, np.minimum(unit, 10 * sides), unit))

    def _polished(self, start: np.ndarray) -> float:
        """Search from a point. The tangents at a new best one close the gap of a convex function."""
        assert self._points is not None
        before = self._points.value
        self._points.polish(start)
        if self._points.value < before or (start is self._points.x):
            with on_numpy():
                method, ends = ArrayBound(self._function, self.task.sides), self.box[..., None]
                found = method.bounded(*ends, xp.asarray(math.inf), self._points.x[:, None])
            self._floor = max(self._floor, found.bound.item())
        return self._points.value

    def _witness(self, boxes: np.ndarray, value: float) -> None:
        """Keep a few of the boxes that are bounded, from all stages, for the checker."""
        if self._dives & (self._dives - 1) == 0 or self._dives < 8:
            self.witnesses.append((boxes[-4:].copy(), cutoff_of(value, self.options.gap)))

    @property
    def _objective(self) -> float:
        return math.inf if self._points is None else self._points.value

    @property
    def _bound(self) -> float:
        return min(max(min(self._closed, self._queue.bound), self._floor), self._objective)

    def _progress(self) -> Progress:
        sign, objective, bound = sign_of(self.model.sense), self._objective, self._bound
        return Progress(
            nodes=self.nodes,
            open_nodes=len(self._queue) if bound < cutoff_of(objective, self.options.gap) else 0,
            bound=sign * bound,
            objective=sign * objective if objective < math.inf else None,
            gap=gap_of(objective, bound),
            seconds=self.budget.seconds,
        )

    def result(self, status: Status) -> SolveResult:
        now, x = self._progress(), None if self._points is None else self._points.x
        rest = now.gap, now.nodes, self._dives, now.seconds, "arrays", ()
        return SolveResult(status, self.model.sense, now.bound, now.objective, x, *rest)

    def _report(self, is_quiet: bool = False) -> bool:
        """Only the widest model's infeasibility is published."""
        if self._share != WIDENINGS[-1] and self._bound == math.inf:
            return False
        self.thread.publish(result := self.result(Status.TIME_LIMIT))
        if is_quiet or self._on_progress is None:
            return False
        return self._on_progress(self._progress(), result.x) is True


def _finite_box(model: Model) -> np.ndarray:
    box = np.array([model.lower, model.upper])
    if len(free := np.flatnonzero(~(np.abs(box) < 1e150).all(0))):
        raise ModelError(
            f"a search on arrays needs finite bounds on all variables, below 1e150 in size, "
            f"and {model.names[free[0]]!r} has {box[:, free[0]].tolist()}"
        )
    whole = np.ceil(box[0] - INTEGER_TOLERANCE), np.floor(box[1] + INTEGER_TOLERANCE)
    return np.where(model.integer, whole, box) + 0.0
