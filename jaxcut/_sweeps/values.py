"""The values of the graph's subexpressions at a batch of points."""

import functools

from jaxcut._backend.arithmetic import huge
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.padding import NOWHERE
from jaxcut._backend.types import Array, Float
from jaxcut._model.domains import CLOSED_LOG
from jaxcut._operators.curves import Curves
from jaxcut._operators.table import CODES
from jaxcut._sweeps.schedule import Rules, Schedule, Slots, forward, load, store

# An operand this far outside its operator's domain is taken to be a rounded point of it.
DOMAIN_TOLERANCE = 1e-7

Columns = Float[Array, "columns batch"]


@compiled()
def evaluate(schedule: Schedule, y: Columns) -> Columns:
    """Fill in the columns from the variables. One that is undefined gets NaN or an infinity."""
    state = forward(schedule, _start(schedule, y), _rules(DOMAIN_TOLERANCE))
    return store(schedule, state, y)


@compiled()
def definitions(schedule: Schedule, y: Columns) -> Columns:
    """Each column's operator applied to its operands' columns, which are moved into its domain."""
    rules = _rules(xp.inf)

    def keep(slots: Slots, old: tuple[Array, Array], new: tuple[Array, Array]) -> tuple:
        return xp.where(slots.column == NOWHERE, new[0], old[0]), new[1]

    def twice(rule: int, curves: Curves, p: tuple[Array, ...], q: tuple[Array, ...]) -> tuple:
        return (rules[rule](curves, p[0], q[0]),) * 2

    paired: Rules = Rules(*(functools.partial(twice, rule) for rule in range(len(rules))))
    start = _start(schedule, y)
    return store(schedule, forward(schedule, (start, start), paired, keep)[1], y)


def _start(schedule: Schedule, y: Columns) -> Float[Array, "slots batch"]:
    return load(schedule, y, schedule.slots.constant.lower)


def _rules(tolerance: float) -> Rules[Array]:
    def curve(curves: Curves, x: Array, _: Array) -> Array:
        inside = xp.clip(x, curves.shape.lower, curves.shape.upper)
        value = xp.where(xp.abs(inside - x) <= tolerance, curves.value(inside), xp.nan)
        # A later operator could hide an infinity, as in exp(-1 / x). Only an overflow stays one.
        is_pole = xp.isinf(value) & ((inside == 0) | (xp.abs(inside) == 1))
        is_closed = (curves.code == CODES["log"]) & (curves.parameter == CLOSED_LOG)
        at_pole = xp.where(is_closed, x.dtype.type(-(huge(x) ** 0.5)), xp.nan)
        return xp.where(is_pole, at_pole, value)

    return Rules(
        lambda _, p, q: p + q, lambda _, p, q: p * q, lambda _, p, q: xp.maximum(p, q), curve
    )
