"""Bounds on every subexpression, by rounds of interval propagation up and down the graph."""

from jaxcut._backend.arithmetic import epsilon
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.padding import take
from jaxcut._backend.types import Array, Bool
from jaxcut._model.integers import INTEGER_TOLERANCE
from jaxcut._operators import intervals
from jaxcut._operators.curves import Curves
from jaxcut._sweeps.requirements import Limits
from jaxcut._sweeps.schedule import Rules, Schedule, backward, forward, load, store

# A box is settled once a round moves no bound by this share of its interval's width.
PROGRESS = 1e-3


def tighten(
    schedule: Schedule,
    limits: Limits,
    box: Interval,
    active: Bool[Array, " batch"],
    rounds: int,
    shared: Interval | None = None,
) -> tuple[Interval, Bool[Array, " batch"]]:
    """Narrow the active boxes of shape (columns, batch), and say which are empty.

    No box's result depends on the others. The bounds of an empty one mean nothing. The boxes may
    have only the first rows, if one that is `shared` has all.
    """
    state, empty = _rounds(schedule, limits, _load(schedule, box, shared), active, rounds)
    return _store(schedule, state, box, shared), empty


def completed(box: Interval, shared: Interval | None) -> Interval:
    """Boxes with all rows."""
    if shared is None:
        return box
    size, batch = box.lower.shape
    rest = (xp.broadcast_to(end[size:], (len(end) - size, batch)) for end in shared)
    return Interval(*(xp.concatenate(ends) for ends in zip(box, rest, strict=True)))


# Moving between columns and slots is compiled apart, so that the sweeps serve any column count.
@compiled()
def _load(schedule: Schedule, box: Interval, shared: Interval | None) -> Interval:
    return Interval(*map(load, (schedule,) * 2, completed(box, shared), schedule.slots.constant))


@compiled()
def _store(schedule: Schedule, state: Interval, box: Interval, shared: Interval | None) -> Interval:
    return Interval(*map(store, (schedule,) * 2, state, completed(box, shared)))


@compiled()
def _rounds(
    schedule: Schedule, limits: Limits, start: Interval, active: Array, rounds: int
) -> tuple[Interval, Array]:
    def swept(done: Array, old: Interval) -> tuple[Interval, Array]:
        new = _restricted(limits, backward(schedule, old, _BACKWARD, done > 0))
        new = forward(schedule, new, _FORWARD, lambda _, p, q: intervals.intersect(p, q))
        return new, ~_is_empty(new) & ((done == 0) | _moved(old, new))

    def turn(state: tuple[Array, Interval, Array]) -> tuple[Array, Interval, Array]:
        done, old, active = state
        if not xp.is_numpy:
            new, going = swept(done, old)
            return done + 1, intervals.where(active, new, old), active & going
        # NumPy can leave out the boxes that have settled.
        lanes, going = xp.flatnonzero(active), xp.copy(active)
        new, going[lanes] = swept(done, Interval(*(end.take(lanes, 1) for end in old)))
        old.lower[:, lanes], old.upper[:, lanes] = new
        return done + 1, old, going

    state = xp.int32(0), intervals.intersect(start, limits.bounds), active
    bounds = xp.while_loop(lambda s: (s[0] <= rounds) & s[2].any(), turn, state)[1]
    return bounds, _is_empty(bounds)


def _restricted(limits: Limits, bounds: Interval) -> Interval:
    """With whole ends for whole slots, and none in a hole. NumPy works on those rows in place."""
    if not xp.is_numpy:
        return _outside(limits.hole, intervals.where(limits.integer, _whole(bounds), bounds))
    if len(rows := xp.flatnonzero(limits.integer)):
        bounds.lower[rows], bounds.upper[rows] = _whole(take(bounds, rows[:, None]))
    if len(rows := xp.flatnonzero(limits.hole.lower >= 0)):
        bounds.lower[rows], bounds.upper[rows] = _outside(
            *take((limits.hole, bounds), rows[:, None])
        )
    return bounds


def _is_empty(bounds: Interval) -> Array:
    return (bounds.lower > bounds.upper).any(0)


def _whole(bounds: Interval) -> Interval:
    def up(x: Array) -> Array:
        slack = xp.minimum(INTEGER_TOLERANCE + 4 * epsilon(x) * xp.abs(x), 0.5)
        return xp.where(x - xp.floor(x) <= slack, xp.floor(x), xp.ceil(x))

    return Interval(up(bounds.lower), -up(-bounds.upper))


def _outside(hole: Interval, bounds: Interval) -> Interval:
    """An end that lies in the hole moves across it. Zero alone becomes empty."""
    lower = xp.where(bounds.lower > hole.upper, xp.maximum(bounds.lower, hole.lower), bounds.lower)
    upper = xp.where(bounds.upper < hole.lower, xp.minimum(bounds.upper, hole.upper), bounds.upper)
    return Interval(xp.where((hole.lower == 0) & (lower == 0) & (upper == 0), 1, lower), upper)


def _moved(old: Interval, new: Interval) -> Array:
    width = new.upper - new.lower

    def far(before: Array, after: Array) -> Array:
        scale = xp.where(xp.isfinite(width), width, 1 + xp.abs(after))
        return (before != after) & (xp.abs(after - before) > PROGRESS * scale)

    return (far(old.lower, new.lower) | far(old.upper, new.upper)).any(0)


def _swapped(both: Interval) -> Interval:
    return Interval(both.lower[::-1], both.upper[::-1])


def _twice(bounds: Interval) -> Interval:
    return Interval(*(xp.stack([end, end]) for end in bounds))


def _factors(_: Curves, result: Interval, both: Interval) -> Interval:
    """NumPy skips the first factors if they are all numbers, as a sum's weights are."""
    if xp.is_numpy and (both.lower[0] == both.upper[0]).all():
        first = Interval(both.lower[0], both.upper[0])
        return Interval(*map(xp.stack, zip(first, intervals.factor_of(result, first), strict=True)))
    return intervals.factor_of(result, _swapped(both))


def _preimage(curves: Curves, result: Interval, both: Interval) -> Interval:
    return _twice(intervals.preimage(curves, result, Interval(both.lower[0], both.upper[0])))


_FORWARD = Rules(
    lambda _, p, q: intervals.add(p, q),
    lambda _, p, q: intervals.multiply(p, q),
    lambda _, p, q: intervals.maximum(p, q),
    lambda curves, p, _: intervals.image(curves, p),
)
_BACKWARD = Rules(
    lambda _, result, both: intervals.subtract(result, _swapped(both)),
    _factors,
    lambda _, result, both: intervals.operand_of_maximum(_twice(result), _swapped(both)),
    _preimage,
)
