"""The graph as data for a loop, so that compile time does not grow with the model.

Subexpressions are broken into operations on at most two operands: a sum becomes a balanced tree of
additions over products with constants. Each operation has a slot, and slots are sorted by depth and
kind. A step of the loop then computes a run of slots that are alike and do not depend on each
other.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxcut._backend import pytrees
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.padding import COARSE_SIZES, NOWHERE, bucket, padded, take, tile
from jaxcut._backend.types import Array, Bool, Int
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, VARIABLE, Subexpr, ancestry
from jaxcut._operators.curves import Curves

State = TypeVar("State")
Result = TypeVar("Result")

SMALLEST_SCHEDULE = 256
# Slots in a step: the last two for large graphs in which many slots are alike.
NARROW_STEP, WIDE_STEP, WIDEST_STEP = 16, 128, 1024
# The most slots times boxes in the steps that NumPy joins.
NUMPY_ENTRIES = 8192
# The place in `Rules` of each kind of operation. All univariate operators share the last.
_RULE_OF = {SUM: 0, PRODUCT: 1, MAXIMUM: 2}


class Rules(NamedTuple, Generic[Result]):
    """What each kind of operation does, given its curves and the states that a sweep passes."""

    add: Callable[..., Result]
    multiply: Callable[..., Result]
    maximum: Callable[..., Result]
    curve: Callable[..., Result]


class Slots(NamedTuple):
    """One entry for each slot.

    Attributes:
        operands: Earlier slots. A univariate operator's is given twice.
        column: The slot's row in the caller's arrays, or `NOWHERE`.
        is_constant, constant: The value of a constant, and the whole line for other slots.
    """

    operands: Int[Array, "2 slots 1"]
    curves: Curves
    column: Int[Array, "slots 1"]
    is_constant: Bool[Array, "slots 1"]
    constant: Interval


class Schedule(NamedTuple):
    """The slots, and for each of `length` steps its first slot, size, rule and place in its run.

    `lanes` counts up to the most slots that a step has.
    """

    slots: Slots
    steps: Int[Array, "4 slots 1"]
    length: Int[Array, ""]
    lanes: Int[Array, "width 1"]


def build(
    subexprs: Sequence[Subexpr], outputs: Iterable[int], columns: int, leaves: Iterable[int] = ()
) -> tuple[Schedule, Int[np.ndarray, " subexprs"]]:
    """The schedule from variables and `leaves` to `outputs`, and each subexpression's slot.

    The first `columns` subexpressions are the rows of the arrays that `load` reads and `store`
    writes.
    """
    given, operations = set(leaves), _Operations()
    needed = ancestry(subexprs, outputs, given)
    made: dict[int, int] = {}
    leaf = Subexpr(VARIABLE)
    for index in needed:
        subexpr = leaf if index in given else subexprs[index]
        made[index] = operations.add_subexpr(subexpr, [*map(made.__getitem__, subexpr.operands)])

    depth, kind, left, right, parameter = map(np.array, zip(*operations.records, strict=True))
    order = np.lexsort((kind, depth))
    slot = np.argsort(order)
    slot_of_subexpr = np.zeros(len(subexprs), np.int32)
    slot_of_subexpr[needed] = slot[list(made.values())]
    column = np.full(len(order), NOWHERE)
    visible = [index for index in needed if index < columns]
    column[slot_of_subexpr[visible]] = visible

    depth, kind, parameter = depth[order], kind[order], parameter[order]
    alike = len(order) / max(len(_steps(depth, kind, len(order))), 1)
    is_wide = len(order) > COARSE_SIZES and alike > NARROW_STEP
    width = WIDEST_STEP if alike > 2 * WIDEST_STEP else WIDE_STEP if is_wide else NARROW_STEP
    size = bucket(len(order) + width, SMALLEST_SCHEDULE)
    is_constant = (depth == 0) & (kind == SUM)
    slots = Slots(
        operands=padded(slot[np.stack([left, right])[:, order]], size),
        curves=Curves.of(padded(kind, size), padded(parameter, size), subexprs),
        column=padded(column, size, NOWHERE),
        is_constant=padded(is_constant, size, False),
        constant=Interval(
            *(padded(np.where(is_constant, parameter, x), size, x) for x in (-np.inf, np.inf))
        ),
    )
    steps = _steps(depth, kind, width)
    length: Any = np.int32(len(steps))
    return Schedule(
        slots, padded(steps.T, size, 0), length, padded(np.arange(width), width)
    ), slot_of_subexpr


def load(schedule: Schedule, columns: Array, filler: Array | float) -> Array:
    """Rows by slot from rows by column."""
    column = schedule.slots.column
    return xp.where(column == NOWHERE, filler, take(columns, column))


def store(schedule: Schedule, state: Array, columns: Array) -> Array:
    """Write rows by slot over rows by column."""
    return xp.set_rows(xp.copy(columns), schedule.slots.column[:, 0], state)


def forward(
    schedule: Schedule,
    state: State,
    rules: Rules[State],
    keep: Callable[[Slots, State, State], State] = lambda slots, old, new: new,
) -> State:
    """Compute every slot as `rule(curves, p, q)`, and save what `keep` makes of that."""
    schedule = _fitted(schedule, state)

    def step(index: int, state: State) -> State:
        start, slots, live, rule = _step(schedule, index)
        old, (p, q) = (
            tile(state, start, len(slots.column)),
            (take(state, x) for x in slots.operands),
        )
        new = keep(slots, old, xp.switch(rule, rules, slots.curves, p, q))

        def write(whole: Array, old: Array, new: Array) -> Array:
            return xp.set_window(whole, new if live is None else xp.where(live, new, old), start, 0)

        return xp.tree_map(write, state, old, new)

    return xp.fori_loop(0, schedule.length, step, xp.copy(state))


def backward(
    schedule: Schedule, bounds: Interval, rules: Rules[Interval], is_wanted: Array
) -> Interval:
    """If wanted, narrow the operands of each step, last first, to `rule(curves, result, both)`.

    `both` and the rule's answer have the two operands on their first axis.
    """
    schedule = _fitted(schedule, bounds)
    count = xp.where(is_wanted, schedule.length, 0)

    def step(done: int, bounds: Interval) -> Interval:
        start, slots, live, rule = _step(schedule, count - 1 - done)
        result, both = tile(bounds, start, len(slots.column)), take(bounds, slots.operands)
        lower, upper = xp.switch(rule, rules, slots.curves, result, both)
        rows = slots.operands if live is None else xp.where(live, slots.operands, NOWHERE)
        return Interval(
            xp.max_at(bounds.lower, rows[..., 0], lower),
            xp.min_at(bounds.upper, rows[..., 0], upper),
        )

    return xp.fori_loop(0, count, step, xp.copy(bounds))


def _fitted(schedule: Schedule, state: Any) -> Schedule:
    """On NumPy, with steps of one run joined until their arrays would leave the cache."""
    width = len(schedule.lanes)
    if (
        not xp.is_numpy
        or (most := NUMPY_ENTRIES // (width * pytrees.leaves(state)[0].shape[-1])) < 2
    ):
        return schedule
    start, size, rule, place = schedule.steps[:, : schedule.length, 0]
    if (is_first := place % most == 0).all():
        return schedule
    steps: Any = np.array(
        [
            start[is_first],
            np.add.reduceat(size, np.flatnonzero(is_first)),
            rule[is_first],
            0 * rule[is_first],
        ]
    )
    return schedule._replace(steps=steps[..., None], length=steps.shape[1])


def _step(schedule: Schedule, index: Array | int) -> tuple[Array, Slots, Array | None, Array]:
    """A step's first slot, its tile of slots, which of those it computes, and its rule.

    On NumPy a tile has no spare slots.
    """
    start, size, rule, _ = schedule.steps[:, index, 0]
    if xp.is_numpy:
        return start, tile(schedule.slots, start, size), None, rule
    return start, tile(schedule.slots, start, len(schedule.lanes)), schedule.lanes < size, rule


def _steps(depth: np.ndarray, kind: np.ndarray, width: int) -> Int[np.ndarray, "steps 4"]:
    edges = [*(np.flatnonzero(np.diff(depth) | np.diff(kind)) + 1).tolist(), len(depth)]
    steps = [
        (start, min(width, stop - start), _RULE_OF.get(kind[start], len(_RULE_OF)), place)
        for first, stop in itertools.pairwise(edges)
        if depth[first]
        for place, start in enumerate(range(first, stop, width))
    ]
    return np.array(steps, np.int32).reshape(-1, 4)


class _Operations:
    """Records of (depth, kind, left, right, parameter). A constant is a sum of depth zero."""

    def __init__(self) -> None:
        self.records: list[tuple[int, int, int, int, float]] = []
        self._constants: dict[float, int] = {}
        self._constant(0.0)

    def add_subexpr(self, subexpr: Subexpr, operands: list[int]) -> int:
        """The operation that gives this subexpression, and no other."""
        if subexpr.kind != SUM:
            return self._add(subexpr.kind, operands, subexpr.parameter)
        terms = [
            operand if weight == 1 else self._add(PRODUCT, [self._constant(weight), operand])
            for weight, operand in zip(subexpr.weights, operands, strict=True)
        ]
        while len(terms) > 2 - bool(subexpr.parameter):
            pairs = [self._add(SUM, terms[i : i + 2]) for i in range(0, len(terms) - 1, 2)]
            terms = pairs + terms[2 * len(pairs) :]
        if len(terms) < 2:
            terms = [self._constant(0.0), *terms, self._constant(subexpr.parameter)][-2:]
        return self._add(SUM, terms)

    def _constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self._add(SUM, [], value)
        return self._constants[value]

    def _add(self, kind: int, operands: list[int], parameter: float = 0.0) -> int:
        records = self.records
        left, right = (operands[0], operands[-1]) if operands else (0, 0)
        depth = 1 + max(records[left][0], records[right][0]) if operands else 0
        records.append((depth, kind, left, right, parameter))
        return len(records) - 1
