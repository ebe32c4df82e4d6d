"""The part of a model's box that a search still looks at, with its LP and its cuts on the host."""

import contextlib
import functools
import math
from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from jaxcut._backend import chunks
from jaxcut._backend.choice import on_host, running
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.types import Bool, Float, Int
from jaxcut._cuts import boxes, compile_costs, ranking
from jaxcut._cuts.batches import LANES, POINTS, BatchCall
from jaxcut._cuts.boxes import Box
from jaxcut._cuts.compile_costs import Task
from jaxcut._cuts.engine import Engine, TermGroup
from jaxcut._cuts.first_lp import affine
from jaxcut._cuts.returned_cuts import listed
from jaxcut._cuts.separator import Widened
from jaxcut._cuts.solved_lp import SolvedLP, Work
from jaxcut._lp.derived_programs import minimisation, with_width
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.solver import LpSolver
from jaxcut._model.feasibility import Conditions
from jaxcut._model.model import Model, sign_of
from jaxcut._sweeps import values
from jaxcut._sweeps.enclosures import breakpoints
from jaxcut._sweeps.schedule import NARROW_STEP

# The most cuts of one kind for one point. More would slow the LP by more than they save rounds.
MAX_CUTS = 4096


class FoundCuts(NamedTuple):
    """Rows `A @ y <= b`, with the place of each one's family, and of the point that it cuts off."""

    A: scipy.sparse.csr_array
    b: Float[np.ndarray, " rows"]
    family: Int[np.ndarray, " rows"]
    point: Int[np.ndarray, " rows"]

    @classmethod
    def none(cls, columns: int) -> Self:
        return cls(scipy.sparse.csr_array((0, columns)), np.zeros(0), *np.zeros((2, 0), int))

    def only(self, rows: Int[np.ndarray, " kept"]) -> "FoundCuts":
        return FoundCuts(self.A[rows], self.b[rows], self.family[rows], self.point[rows])

    def then(self, other: "FoundCuts") -> "FoundCuts":
        A = scipy.sparse.csr_array(scipy.sparse.vstack([self.A, other.A], format="csr"))
        return FoundCuts(A, *(np.r_[p, q] for p, q in zip(self[1:], other[1:], strict=True)))


class Region:
    """A box that holds every feasible point whose objective is at most `cutoff`.

    Objectives here are all minimised: that of a maximisation is negated. A region's rows and cuts
    hold for those points alone.

    Attributes:
        stated, model: The user's model, and the one that is searched, which may be `widened`.
        lower, upper, whole: The bounds of the graph's columns, and which are whole numbers.
        steps: The length of a sweep over the graph, in narrow steps.
        lasting: How many of the LP's columns mean the same in every region: all but the grid's.
    """

    def __init__(
        self, engine: Engine, stated: Model, cutoff: float = math.inf, is_root: bool = True
    ) -> None:
        self.engine, self.stated, self.cutoff, self._is_root = engine, stated, cutoff, is_root
        self.model, self.graph, self.is_empty = engine.model, engine.graph, engine.is_empty
        self.lower, self.upper = map(np.asarray, engine.root)
        schedule = engine.propagator.schedule.host
        self.lasting = min(self.graph.columns, len(engine.names))
        self.sign = sign_of(self.model.sense)
        self.whole = engine.propagator.whole
        self.steps = int(schedule.length) * len(schedule.lanes) // NARROW_STEP

    @classmethod
    def of(cls, separator: Widened) -> Self:
        return cls(separator._engine, separator._stated)

    @property
    def box(self) -> Box:
        return np.array([self.lower, self.upper])

    @property
    @np.errstate(over="ignore", invalid="ignore")
    def widths(self) -> Float[np.ndarray, " columns"]:
        return self.upper - self.lower

    def narrowed(self, box: Box, cutoff: float) -> "Region":
        """The region within these bounds on the first columns, propagated."""
        engine = self.engine.narrowed(box[0], box[1], *self.objectives(cutoff))
        return Region(engine, self.stated, cutoff, is_root=False)

    def objectives(self, cutoff: float) -> tuple[float, float]:
        """The range that a cutoff leaves to the objective, as the model states it."""
        return (-math.inf, cutoff) if self.sign > 0 else (-cutoff, math.inf)

    @functools.cached_property
    def program(self) -> LinearProgram:
        with running(pays=False):
            return minimisation(self.engine.linear_program(*self.engine.at_root))

    @property
    def first_program(self) -> LinearProgram:
        """The same, for a region that will not be separated."""
        with running(pays=False):
            return minimisation(self.engine.first_program(None))

    def cuts(
        self, points: Float[np.ndarray, "batch columns"], families: Collection[int]
    ) -> FoundCuts:
        """The distinct cuts of these families at up to `POINTS` points, by falling efficacy."""
        engine, count = self.engine, len(points)

        def is_wanted(group: TermGroup) -> bool:
            return group.family in families and (group.terms.cuts_root or not self._is_root)

        with engine.working(compile_costs.ROUND, POINTS) as call:
            own, prepared = engine.at_root
            y = call.columns(chunks.filled(points, POINTS))
            every = engine.candidates(own, engine.only(prepared, is_wanted), y, MAX_CUTS)
        if not every:
            return FoundCuts.none(len(engine.names))
        found, places = zip(*every, strict=True)
        cuts, family = ranking.violated(found, places, count)
        A, b, point, place = listed(cuts, np.zeros(count, int), len(engine.names))
        return FoundCuts(A, b, family[point, place], point)

    def solved(
        self, solver: LpSolver, point: np.ndarray, work: Work, implications: dict, memory: dict
    ) -> SolvedLP:
        """Its LP at an optimum, for a family that needs more than the point."""
        return SolvedLP(
            program=solver.program,
            point=point,
            graph=self.graph,
            graph_columns=self.lasting,
            box=self.box,
            whole=self.whole,
            tableau=solver.tableau,
            enclose=self.enclose,
            implications=implications,
            work=work,
            memory=memory,
        )

    def inherited(self, cuts: FoundCuts) -> FoundCuts:
        """Those cuts of a larger region that use only lasting columns, as rows of this one."""
        A = cuts.A[:, self.lasting :]
        A, *rest = cuts.only(np.flatnonzero(np.diff(A.indptr) == 0))
        return FoundCuts(with_width(A, len(self.engine.names)), *rest)

    def propagate(
        self, lower: Float[np.ndarray, "batch columns"], upper: Float[np.ndarray, "batch columns"]
    ) -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, " batch"]]:
        """Narrow up to `LANES` boxes of the graph's columns, and say which are empty."""
        with self._sweeping(compile_costs.PROPAGATION, len(lower)) as call:
            ends = [chunks.filled(end, LANES) for end in (lower, upper)]
            box, active = call.box(*ends), np.arange(len(ends[0])) < len(lower)
            found = self.engine.propagator.plainly(box, xp.to_device(active), boxes.NODE_ROUNDS)
            (low, high), empty = on_host(found)
        count, columns = lower.shape
        lower, upper = (end[:columns, :count].T for end in (low, high))
        return lower, upper, empty[:count] | self.at_poles(lower, upper)

    @functools.cached_property
    def meets_poles(self) -> bool:
        """Whether it has integers, and plain intervals from the variables' bounds reach a pole."""
        propagator, size = self.engine.propagator, len(self.model.names)
        if not (self.whole.any() and len(propagator.nonzero)):
            return False
        with on_numpy():
            box = BatchCall(boxes.padded_size(self.graph.columns)).box(*self.box[:, None, :size])
            return propagator.meets_poles(box)

    def at_poles(
        self, lower: Float[np.ndarray, "batch columns"], upper: Float[np.ndarray, "batch columns"]
    ) -> Bool[np.ndarray, " batch"]:
        """Whether a box's fixed variables put an operand at a pole, in floating point.

        Intervals, which round outward, cannot show that of 1 / (n / m - 1) at n = m.
        """
        if not self.meets_poles:
            return np.zeros(len(lower), bool)
        x = np.where(lower == upper, lower, np.nan)[:, : len(self.model.names)]
        return (self.extended(x)[self.engine.propagator.nonzero] == 0).any(0)

    def enclose(self, box: Box) -> dict[int, Float[np.ndarray, "3 breakpoints"]]:
        """For each subtree of the LP, its base's breakpoints, and its lower and upper values."""
        if not (subtrees := self.graph.subtrees) or self.lasting < self.graph.columns:
            return {}
        pieces, ends = boxes.SUBTREE_PIECES, box[:, [self.graph.base[t] for t in subtrees]]
        with self.engine.working(compile_costs.ENCLOSURE, 1) as call:
            own = call.box(box[:1], box[1:])
            found = np.asarray(self.engine.enclose(own, pieces).values)[..., 0]
        with on_numpy():
            x = breakpoints(Interval(*ends), pieces, pieces + 1)
        return {t: np.array([x[:, k], *found[..., k]]) for k, t in enumerate(subtrees)}

    @np.errstate(invalid="ignore", over="ignore")
    def judged(
        self, x: Float[np.ndarray, "batch variables"]
    ) -> tuple[Float[np.ndarray, " batch"], Float[np.ndarray, "batch rows"]]:
        """The objective at a batch of points, and by how many tolerances they miss each condition.

        The objective is NaN where some body has no finite value.
        """
        (conditions, A, constants), every = self._bodies, self.extended(x)
        found, terms = (A @ every).T + constants, (abs(A) @ np.abs(every)).T + np.abs(constants)
        objective = np.where(np.isfinite(found).all(1), self.sign * found[:, 0], np.nan)
        return objective, conditions.misses(found[:, 1:], terms[:, 1:])

    def extended(
        self, x: Float[np.ndarray, "batch variables"]
    ) -> Float[np.ndarray, "columns batch"]:
        def evaluated(own: np.ndarray) -> np.ndarray:
            with self._sweeping(compile_costs.VALUES, LANES) as call:
                y = call.columns(chunks.filled(own.T, LANES))
                found = np.asarray(values.evaluate(self.engine.propagator.schedule(), y))
            return found[: self.graph.columns]

        return chunks.in_chunks(evaluated, [x.T], LANES, axis=-1, fills=False)

    @functools.cached_property
    def _bodies(self) -> tuple[Conditions, scipy.sparse.csr_array, np.ndarray]:
        graph, conditions = self.graph, Conditions.of(self.stated)
        bodies = conditions.bodies if self.model is self.stated else self.model.rows
        outputs = [graph.objective, *(graph.place[i] for i in bodies.tolist())]
        return conditions, *affine(graph.subexprs, graph.columns, outputs, graph.columns)

    def errors(
        self, points: Float[np.ndarray, "batch columns"]
    ) -> Float[np.ndarray, "batch columns"]:
        """How far each column of up to `LANES` points is from its definition."""
        with self.engine.working(compile_costs.VALUES, LANES) as call:
            y = call.columns(chunks.filled(points, LANES))
            defined = np.asarray(values.definitions(self.engine.propagator.schedule(), y))
        with np.errstate(invalid="ignore", over="ignore"):
            distance = np.abs(points - defined[: points.shape[1], : len(points)].T)
        return np.where(np.isnan(distance), np.inf, distance)

    def own_columns(self, point: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " columns"]:
        """Another region's point in this one's columns, with the grid's set from their bases."""
        engine = self.engine
        with on_numpy():
            y = engine.grid.fill(
                BatchCall(engine.size).columns(point[None, : self.lasting]), engine.frame(None)
            )
        return np.array(y)[: len(engine.names), 0]

    def _sweeping(self, task: Task, batch: int) -> contextlib.AbstractContextManager[BatchCall]:
        """A call on the graph's columns alone."""
        return self.engine.working(task, batch, boxes.padded_size(self.graph.columns))


def plain_root(model: Model, share: float | None = None) -> Region:
    """The model's propagated box, without the cost of finding any family's terms.

    With a `share`, that of the model as widened by so much of the tolerance.
    """
    return Region.of(Widened(share, model, [], columns="factorable"))
