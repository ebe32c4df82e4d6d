"""The part of a model's box that a search still looks at, with its LP and its cuts on the host."""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxcut.envelopes.settings import kernel_settings
from jaxcut.lp.program import LinearProgram
from jaxcut.lp.variants import minimisation, widened
from jaxcut.model.model import sign_of
from jaxcut.propagation import values
from jaxcut.propagation.enclosures import piece_width
from jaxcut.propagation.intervals import Interval
from jaxcut.propagation.schedule import NARROW_STEP
from jaxcut.separation import boxes
from jaxcut.separation.batches import CHUNKS, Call
from jaxcut.separation.cleaning import distinct, to_matrix
from jaxcut.separation.engine import Engine
from jaxcut.separation.relaxation import affine
from jaxcut.separation.separator import Separator

# The points that are separated together, and the boxes or directions that share one sweep.
POINTS, LANES = CHUNKS[1:3]
# The most cuts of one kind for one point. More would slow the LP by more than they save rounds.
MAX_CUTS = 4096

# Lower and upper bounds.
Box = Float[np.ndarray, "2 columns"]


class Found(NamedTuple):
    """Rows `A @ y <= b`, with the place of each one's family, and of the point that it cuts off."""

    A: scipy.sparse.csr_array
    b: Float[np.ndarray, " rows"]
    family: Int[np.ndarray, " rows"]
    point: Int[np.ndarray, " rows"]

    @classmethod
    def none(cls, columns: int) -> Self:
        return cls(scipy.sparse.csr_array((0, columns)), np.zeros(0), *np.zeros((2, 0), int))

    def only(self, rows: Int[np.ndarray, " kept"]) -> "Found":
        return Found(self.A[rows], self.b[rows], self.family[rows], self.point[rows])

    def then(self, other: "Found") -> "Found":
        A = scipy.sparse.csr_array(scipy.sparse.vstack([self.A, other.A], format="csr"))
        return Found(A, *(np.r_[p, q] for p, q in zip(self[1:], other[1:], strict=True)))


class Region:
    """A box that holds every feasible point whose objective is at most `cutoff`.

    Objectives here are all minimised: that of a maximisation is negated. A region's rows and cuts
    hold for those points alone.

    Attributes:
        lower, upper, whole: The bounds of the graph's columns, and which are whole numbers.
        steps: The length of a sweep over the graph, in narrow steps.
        lasting: How many of the LP's columns mean the same in every region: all but the grid's.
    """

    def __init__(self, engine: Engine, cutoff: float = math.inf, is_root: bool = True) -> None:
        self.engine, self.cutoff, self._is_root = engine, cutoff, is_root
        self.model, self.graph, self.is_empty = engine.model, engine.graph, engine.is_empty
        self.lower, self.upper = map(np.asarray, engine.root)
        schedule = engine.propagator.schedule.host
        self.lasting = min(self.graph.columns, len(engine.names))
        self.sign = sign_of(self.model.sense)
        self.whole = engine.propagator.whole
        self.steps = int(schedule.length) * len(schedule.lanes) // NARROW_STEP

    @classmethod
    def of(cls, separator: Separator) -> Self:
        return cls(separator._engine)

    @property
    def box(self) -> Box:
        return np.array([self.lower, self.upper])

    @property
    @np.errstate(over="ignore", invalid="ignore")
    def widths(self) -> Float[np.ndarray, " columns"]:
        return self.upper - self.lower

    def narrowed(self, box: Box, cutoff: float) -> "Region":
        """The region within these bounds on the first columns, propagated."""
        with kernel_settings(float64=True):
            engine = self.engine.narrowed(box[0], box[1], *self.objectives(cutoff))
        return Region(engine, cutoff, is_root=False)

    def objectives(self, cutoff: float) -> tuple[float, float]:
        """The range that a cutoff leaves to the objective, as the model states it."""
        return (-math.inf, cutoff) if self.sign > 0 else (-cutoff, math.inf)

    @functools.cached_property
    def program(self) -> LinearProgram:
        with kernel_settings(float64=True):
            return minimisation(self.engine.linear_program(*self.engine.at_root))

    def cuts(self, points: Float[np.ndarray, "batch columns"], families: Collection[int]) -> Found:
        """The distinct cuts of these families at up to `POINTS` points, by falling efficacy.

        They are ranked on the host, so that no kernel depends on which families run.
        """
        engine = self.engine
        with Call(engine.size) as call:
            own, prepared = engine.at_root
            prepared = engine.only(
                prepared,
                lambda group: (
                    group.family in families and (group.terms.cuts_root or not self._is_root)
                ),
            )
            y = call.columns(points[np.arange(POINTS) % len(points)])
            every = jax.device_get(engine.candidates(own, prepared, y, MAX_CUTS))
        if not every:
            return Found.none(len(engine.names))
        width, parts = max(len(each.columns) for each, _ in every), []
        for (columns, coefficients, side, efficacy), family in every:
            term, point = np.nonzero(efficacy[:, : len(points)] > 0)
            entries = np.zeros((2, len(term), width))
            entries[0, :, : len(columns)] = columns[:, term, point % columns.shape[2]].T
            entries[1, :, : len(columns)] = coefficients[:, term, point].T
            parts.append(
                (*entries, side[term, point], 0 * term + family, point, efficacy[term, point])
            )
        *fields, efficacy = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(-efficacy, kind="stable")
        columns, coefficients, *rest = (x[order] for x in fields)
        found = Found(to_matrix(columns, coefficients, len(engine.names)), *rest)
        return found.only(distinct(found.A, found.b, 0 * found.point))

    def inherited(self, cuts: Found) -> Found:
        """Those cuts of a larger region that use only lasting columns, as rows of this one."""
        A = cuts.A[:, self.lasting :]
        A, *rest = cuts.only(np.flatnonzero(np.diff(A.indptr) == 0))
        return Found(widened(A, len(self.engine.names)), *rest)

    def propagate(
        self, lower: Float[np.ndarray, "batch columns"], upper: Float[np.ndarray, "batch columns"]
    ) -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, " batch"]]:
        """Narrow up to `LANES` boxes of the graph's columns, and say which are empty."""
        engine, rows = self.engine, np.arange(LANES) % len(lower)
        with Call(boxes.padded_size(self.graph.columns)) as call:
            box, active = call.box(lower[rows], upper[rows]), np.arange(LANES) < len(lower)
            found = engine.propagator.plainly(box, jax.device_put(active), boxes.NODE_ROUNDS)
            (low, high), empty = jax.device_get(found)
        count, columns = lower.shape
        return low[:columns, :count].T, high[:columns, :count].T, empty[:count]

    def enclose(self, box: Box) -> dict[int, Float[np.ndarray, "3 breakpoints"]]:
        """For each subtree of the LP, its base's breakpoints, and its lower and upper values."""
        if not (subtrees := self.graph.subtrees) or self.lasting < self.graph.columns:
            return {}
        with Call(self.engine.size) as call:
            own = call.box(box[:1], box[1:])
            found = np.asarray(self.engine.enclose(own, boxes.SUBTREE_PIECES).values)[..., 0]
        ends = Interval(*box[:, [self.graph.base[t] for t in subtrees]])
        index = np.arange(boxes.SUBTREE_PIECES + 1)[:, None]
        x = ends.lower + index * piece_width(ends, boxes.SUBTREE_PIECES)
        return {t: np.array([x[:, k], *found[..., k]]) for k, t in enumerate(subtrees)}

    @np.errstate(invalid="ignore", over="ignore")
    def evaluated(
        self, x: Float[np.ndarray, "batch variables"]
    ) -> Float[np.ndarray, "batch 1+rows"]:
        """The objective and the rows' bodies at a batch of points."""
        schedule, (A, constants), parts = self.engine.propagator.schedule, self._bodies, []
        with Call(boxes.padded_size(self.graph.columns)) as call:
            for start in range(0, len(x), LANES):
                y = call.columns(x[(start + np.arange(LANES)) % len(x)])
                parts.append(np.asarray(values.evaluate(schedule(), y))[: self.graph.columns])
        found = (A @ np.hstack(parts)[:, : len(x)]).T + constants
        found[:, 0] *= self.sign
        return found

    @functools.cached_property
    def _bodies(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        graph = self.graph
        return affine(graph.nodes, graph.columns, [graph.objective, *graph.rows], graph.columns)

    def linearised(
        self, x: Float[np.ndarray, " variables"], free: Int[np.ndarray, " free"]
    ) -> tuple[Float[np.ndarray, " 1+rows"], Float[np.ndarray, "1+rows free"]]:
        """The objective and the rows' bodies at x, and their derivatives in the free variables."""
        propagator, slopes = self.engine.propagator, []
        with Call(boxes.padded_size(self.graph.columns)) as call:
            y = call.columns(x[None])
            for start in range(0, max(len(free), 1), LANES):
                own, directions = free[start : start + LANES], np.zeros((LANES, len(x)))
                directions[np.arange(len(own)), own] = 1
                found = values.tangents(propagator.schedule(), y, call.columns(directions))
                value, slope = (np.asarray(each)[propagator.outputs] for each in found)
                slopes.append(slope[:, : len(own)])
        signs = np.r_[self.sign, np.ones(len(value) - 1)]
        return signs * value[:, 0], signs[:, None] * np.hstack(slopes)

    def own_columns(self, point: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " columns"]:
        """Another region's point in this one's columns, with the grid's set from their bases."""
        engine = self.engine
        with Call(engine.size) as call:
            y = engine.grid.fill(call.columns(point[None, : self.lasting]), engine.frame(None))
        return np.array(y)[: len(engine.names), 0]
