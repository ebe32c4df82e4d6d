"""The tree's steps as kernels: they bound, narrow, try and split boxes without the host."""

import functools
from typing import Any, NamedTuple

from jaxcut._backend import meshes
from jaxcut._backend.arithmetic import huge, larger, magnitude, smaller
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Bool, Float, Int, Mesh
from jaxcut._model.array_program import ArrayFunction
from jaxcut._model.array_values import values_at
from jaxcut._relax.arrays.array_bound import ArrayBound
from jaxcut._search.results import cutoff_of

# The most steps in one dive.
STEPS = 8
# An interval is not split once it is this narrow, relative to its values or to the first box.
NARROWEST = 1e-13
# No variable is split while another is this many times as wide, relative to the first box.
LOPSIDED = 1e4

# The host reads and makes these arrays too.
Either = Any
Boxes = Float[Either, "batch 2 variables"]


class ArrayTask(NamedTuple):
    """A model as a kernel takes it. `accepted` are the rows' sides, moved out by the tolerance."""

    function: ArrayFunction
    sides: Float[Either, "2 rows 1"]
    accepted: Float[Either, "2 rows 1"]
    integer: Bool[Either, "variables 1"]
    widths: Float[Either, "variables 1"]

    def tried(self, x: Float[Either, "variables batch"]) -> tuple[Either, Either]:
        """The objective, and by how much the rows are missed. Both are infinite if undefined."""
        objective, rows, undefined = values_at(self.function, x)
        miss = xp.maximum(xp.maximum(self.accepted[0] - rows, rows - self.accepted[1]), 0).sum(0)
        is_defined = (undefined[0] < 0.5) & xp.isfinite(objective[0] + miss)
        return xp.where(is_defined, objective[0], xp.inf), xp.where(is_defined, miss, xp.inf)


class Expansion(NamedTuple):
    """For each box: a bound, the part of it that may be at most the cutoff, and a point in it.

    `scores` are positive for the variables that can be split, and highest for the best. A box
    `is_final` if it was too narrow to split even before it was narrowed.
    """

    bound: Float[Either, " batch"]
    boxes: Boxes
    point: Float[Either, "batch variables"]
    value: Float[Either, " batch"]
    miss: Float[Either, " batch"]
    scores: Float[Either, "batch variables"]
    is_final: Bool[Either, " batch"]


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

    shares = splittable(task, lower, upper)
    is_wide = shares > 0
    blame = xp.where(is_wide, found.evidence * (upper - lower) / (given[1] - given[0]), 0)
    blame = blame / blame.sum(0)
    scores = xp.where(blame >= 0, blame, shares) + xp.abs(point - found.point) + 1e-6 * shares
    is_allowed = is_wide & (task.integer | (LOPSIDED * shares >= shares.max(0)))
    boxes = xp.stack([lower, upper]).transpose(2, 0, 1)
    scores = xp.where(is_allowed, larger(scores, 1e-30), 0)
    is_final = ~(splittable(task, given[0], given[1]) > 0).any(0)
    return Expansion(bound, boxes, point.T, *task.tried(point), scores.T, is_final)


def splittable(task: ArrayTask, lower: Either, upper: Either) -> Float[Either, "variables batch"]:
    """The widths as shares of the first box's, and zero for those too narrow to split."""
    is_wide = upper - lower > NARROWEST * xp.maximum(magnitude(lower, upper), task.widths)
    return xp.where(is_wide, (upper - lower) / task.widths, 0)


def halves(boxes: Boxes, scores: Either, integer: Either) -> Float[Either, "batch 2 2 variables"]:
    """Each box's two children, from the middle of its variable with the highest score.

    Without any score both are the box itself.
    """
    is_split = barrier((xp.arange(boxes.shape[2]) == scores.argmax(1)[:, None]) & (scores > 0))
    lower, upper, middle = boxes[:, 0], boxes[:, 1], barrier(boxes[:, 0] / 2 + boxes[:, 1] / 2)
    left = xp.where(is_split, xp.where(integer.T, xp.floor(middle), middle), upper)
    right = xp.where(is_split, xp.where(integer.T, xp.floor(middle) + 1, middle), lower)
    return xp.stack([lower, left, right, upper], 1).reshape(len(boxes), 2, *boxes.shape[1:])


@compiled(0, 1, is_tuned=False)
def dived(
    mesh: Mesh | None, batch: int, task: ArrayTask, pile: Pile, gap: Either, most: Either
) -> Pile:
    """Expand the top of the pile until it is empty, or for at most so many nodes and `STEPS`.

    The pile needs room for `STEPS + 1` more batches than it has.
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

        order = xp.argsort(xp.where(is_open, smaller(-bound, huge(bound)), xp.inf))
        children = halves(found.boxes[order], found.scores[order], task.integer)
        parts = children.reshape(2 * size, 2, -1), xp.repeat(bound[order], 2)
        stored = (xp.set_window(x, y, first, 0) for x, y in zip(pile[:2], parts, strict=True))
        counts = first + 2 * is_open.sum(), pile.nodes + taken
        return steps + 1, Pile(*stored, *counts, value, point, merit, start, closed)  # type: ignore[call-arg]

    def goes_on(state: tuple[Either, Pile]) -> Either:
        return (state[0] < STEPS) & (state[1].height > 0) & (state[1].nodes < most)

    with xp.settings():
        return xp.while_loop(goes_on, step, (0, pile))[1]


def _best(values: Either, points: Either, value: Either, point: Either) -> tuple[Either, Either]:
    place = values.argmin()
    return xp.minimum(values[place], value), xp.where(values[place] < value, points[place], point)
