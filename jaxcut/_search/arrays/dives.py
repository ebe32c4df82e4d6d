"""The tree's steps as kernels: they bound, narrow, try and split boxes without the host."""

import functools
from typing import NamedTuple

from jaxcut._backend import meshes
from jaxcut._backend.arithmetic import huge, larger, magnitude, smaller
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Bool, Float, Int, Mesh
from jaxcut._model.array_program import ArrayFunction
from jaxcut._model.array_values import values_at
from jaxcut._relax.arrays.array_bound import ArrayBound
from jaxcut._search.nodes.bounding import Columns
from jaxcut._search.nodes.deciders import Decider
from jaxcut._search.nodes.node_batch import NodeArrays, Nodes, TreeArrays
from jaxcut._search.nodes.splits import Cleft, Either
from jaxcut._search.results import cutoff_of

# The most steps in one dive.
STEPS = 8
# An interval is not split once it is this narrow, relative to its values or to the first box.
NARROWEST = 1e-13

Boxes = Float[Either, "batch 2 variables"]


class ArrayTask(NamedTuple):
    """A model as a kernel takes it. `accepted` are the rows' sides, moved out by the tolerance."""

    function: ArrayFunction
    sides: Float[Either, "2 rows 1"]
    accepted: Float[Either, "2 rows 1"]
    integer: Bool[Either, "variables 1"]
    box: Float[Either, "2 variables"]

    @property
    def widths(self) -> Float[Either, "variables 1"]:
        """Those of the first box, or 1 for a fixed variable."""
        widths = self.box[1] - self.box[0]
        return (widths + (widths == 0))[:, None]

    def nodes(self, own: NodeArrays, cutoff: Either, best: Either) -> Nodes:
        integer, products = self.integer[:, 0], xp.zeros((0, 3), int)
        columns = Columns(self.box, integer, products, integer, xp.ones_like(integer))
        return Nodes(own, TreeArrays(columns, cutoff, best))

    def tried(self, x: Float[Either, "variables batch"]) -> tuple[Either, Either]:
        """The objective, and by how much the rows are missed. Both are infinite if undefined."""
        objective, rows, undefined = values_at(self.function, x)
        miss = xp.maximum(xp.maximum(self.accepted[0] - rows, rows - self.accepted[1]), 0).sum(0)
        is_defined = (undefined[0] < 0.5) & xp.isfinite(objective[0] + miss)
        return xp.where(is_defined, objective[0], xp.inf), xp.where(is_defined, miss, xp.inf)


class Expansion(NamedTuple):
    """For each box: a bound, the part of it that may be at most the cutoff, and a point in it.

    A box `is_final` if it was too narrow to split even before it was narrowed. `own` is what a
    branching rule reads.
    """

    bound: Float[Either, " batch"]
    boxes: Boxes
    point: Float[Either, "batch variables"]
    value: Float[Either, " batch"]
    miss: Float[Either, " batch"]
    is_final: Bool[Either, " batch"]
    own: NodeArrays


class Pile(NamedTuple):
    """Open boxes, of which the last go first, and what their dive has found.

    Attributes:
        value, point: The best feasible point.
        merit, start: The most promising point to search from, feasible or not.
        closed: The least bound of all that was closed or was too narrow to split.
    """

    boxes: Boxes
    bounds: Float[Either, " batch"]
    height: Int[Either, ""]
    nodes: Int[Either, ""]
    value: Float[Either, ""]
    point: Float[Either, " variables"]
    merit: Float[Either, ""]
    start: Float[Either, " variables"]
    closed: Float[Either, ""]


@compiled(0, is_tuned=False)
def expanded(mesh: Mesh | None, task: ArrayTask, boxes: Boxes, cutoff: Either) -> Expansion:
    with xp.settings():
        return meshes.split(mesh, functools.partial(_expanded, task, cutoff), boxes)


def _expanded(task: ArrayTask, cutoff: Either, boxes: Boxes) -> Expansion:
    given = barrier(boxes.transpose(1, 2, 0).copy())
    found = ArrayBound(task.function, task.sides).bounded(given[0], given[1], cutoff)
    lower = xp.where(task.integer, xp.ceil(found.lower), found.lower)
    upper = xp.where(task.integer, xp.floor(found.upper), found.upper)
    bound = xp.where((lower > upper).any(0), larger(found.bound, cutoff), found.bound)
    point = barrier(xp.where(task.integer, xp.round(found.point), found.point))

    is_final = ~(splittable(task, given[0], given[1]) > 0).any(0)
    is_wide, kept = (splittable(task, lower, upper) > 0).T, (upper - lower) / (given[1] - given[0])
    depth, inherited = xp.zeros(len(boxes), int), xp.full_like(bound, -xp.inf)
    ends, rest = (lower.T, upper.T, found.point.T), (found.blame.T, found.rise.T, kept.T)
    own = NodeArrays(bound, *ends, depth, inherited, *rest, is_wide, is_wide)
    boxes = xp.stack([lower, upper]).transpose(2, 0, 1)
    return Expansion(bound, boxes, point.T, *task.tried(point), is_final, own)


def splittable(task: ArrayTask, lower: Either, upper: Either) -> Float[Either, "variables batch"]:
    """The widths as shares of the first box's, and zero for those too narrow to split."""
    is_wide = upper - lower > NARROWEST * xp.maximum(magnitude(lower, upper), task.widths)
    return xp.where(is_wide, (upper - lower) / task.widths, 0)


def halves(boxes: Boxes, scores: Either, integer: Either) -> Float[Either, "batch 2 2 variables"]:
    """Each box's two children, from the middle of its variable with the highest score.

    Without any score both are the box itself.
    """
    lower, upper = boxes[:, 0], boxes[:, 1]
    column, rows = scores.argmax(1), xp.arange(len(boxes))
    middle = (lower / 2 + upper / 2)[rows, column]
    cleft = Cleft.of(lower, upper, integer[:, 0], scores > 0, column, middle)
    return xp.asarray(cleft.halves(lower, upper)).transpose(2, 1, 0, 3)


@compiled(0, 1, is_tuned=False)
def dived(
    mesh: Mesh | None,
    batch: int,
    task: ArrayTask,
    decider: Decider,
    pile: Pile,
    gap: Either,
    most: Either,
) -> Pile:
    """Expand the top of the pile until it is empty, or for at most so many nodes and `STEPS`.

    In each step the pile may grow by a batch for each child but the first, and needs room for one
    more. `closed` becomes NaN if the decider gives that.
    """

    def step(state: tuple[Either, Pile]) -> tuple[Either, Pile]:
        steps, pile = state
        taken = xp.minimum(xp.minimum(pile.height, batch), most - pile.nodes)
        size, first = taken if xp.is_numpy else batch, pile.height - taken
        boxes, inherited = (xp.window(x, first, size, 0) for x in pile[:2])
        before = cutoff_of(pile.value, gap)
        found = meshes.split(mesh, functools.partial(_expanded, task, before), boxes)
        is_real, bound = xp.arange(size) < taken, xp.maximum(found.bound, inherited)

        values = xp.where(is_real & (found.miss == 0), found.value, xp.inf)
        value, point = _best(values, found.point, pile.value, pile.point)
        cutoff = cutoff_of(value, gap)
        is_open = barrier(is_real & (bound < cutoff) & ~found.is_final)
        merits = xp.where(found.miss > 0, found.value + found.miss, found.value)
        merit, start = _best(xp.where(is_open, merits, xp.inf), found.point, pile.merit, pile.start)
        # What narrowing removed is above the cutoff that it used.
        is_whole = (found.boxes == boxes).all((1, 2))
        left = xp.where(is_open, xp.where(is_whole, xp.inf, before), bound)
        left = xp.where(is_whole, left, smaller(left, xp.maximum(before, inherited)))
        closed = xp.minimum(pile.closed, xp.where(is_real, left, xp.inf).min())

        own = found.own._replace(bound=bound, inherited=inherited)
        nodes = task.nodes(barrier(own), cutoff, xp.where(value < xp.inf, point, xp.nan))
        branch = barrier(decider.decide(decider.weights, nodes))
        closed = xp.where((is_open & xp.isnan(branch.point)).any(), xp.nan, closed)
        lower, upper, exists = nodes.boxes(branch, decider.children)
        children = xp.stack([lower, upper], 2).swapaxes(0, 1).reshape(-1, *boxes.shape[1:])
        exists, bounds = (exists & is_open).T.ravel(), xp.repeat(bound, decider.children)
        order = xp.argsort(xp.where(exists, smaller(-bounds, huge(bounds)), xp.inf), stable=True)
        parts = children[order], bounds[order]
        stored = (xp.set_window(x, y, first, 0) for x, y in zip(pile[:2], parts, strict=True))
        counts = first + exists.sum(), pile.nodes + taken
        return steps + 1, Pile(*stored, *counts, value, point, merit, start, closed)  # type: ignore[call-arg]

    def goes_on(state: tuple[Either, Pile]) -> Either:
        return (state[0] < STEPS) & (state[1].height > 0) & (state[1].nodes < most)

    with xp.settings():
        return xp.while_loop(goes_on, step, (0, pile))[1]


def _best(values: Either, points: Either, value: Either, point: Either) -> tuple[Either, Either]:
    place = values.argmin()
    return xp.minimum(values[place], value), xp.where(values[place] < value, points[place], point)
