"""What a model asks of each subexpression: rows' sides, whole values, and distance from poles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcut._backend.outward import Interval, rounded_down
from jaxcut._backend.padding import padded
from jaxcut._backend.types import Array, Bool, Float, Int
from jaxcut._model.domains import poles
from jaxcut._model.graph import PRODUCT, SUM, Subexpr
from jaxcut._model.integers import neighbours, whole_subexprs
from jaxcut._model.model import Model
from jaxcut._operators.table import CODES

# The relative error allowed for a power that the host computes.
POWER_ERROR = 1e-12


class Limits(NamedTuple):
    """One entry for each slot.

    Attributes:
        hole: For a slot that may not be zero, the least value above zero and the greatest below
            that it can take. Both are zero if it moves freely. Other slots have the whole line.
    """

    bounds: Interval
    integer: Bool[Array, "slots 1"]
    hole: Interval


def limits_of(
    model: Model,
    subexprs: Sequence[Subexpr],
    rows: Sequence[int],
    slot: Int[np.ndarray, " subexprs"],
    size: int,
) -> Limits:
    """All but the rows' sides. `rows` has the subexpression of each of the model's rows."""
    whole, integer = whole_subexprs(model, subexprs, rows), np.zeros(size, bool)
    integer[slot] = whole
    bounds, hole = np.tile([[[-np.inf], [np.inf]]], (2, 1, size))
    for index in _nonzero(subexprs):
        below, above = neighbours(subexprs, whole, index, 0)
        hole[:, slot[index]] = rounded_down(above), -rounded_down(-below)
    for index, (kind, operands, _, parameter) in enumerate(subexprs):
        for pole in poles(kind, parameter):
            operand = operands[0]
            if pole < 0:
                bounds[0, slot[operand]] = rounded_down(
                    neighbours(subexprs, whole, operand, pole)[1]
                )
            elif pole > 0:
                bounds[1, slot[operand]] = -rounded_down(
                    -neighbours(subexprs, whole, operand, pole)[0]
                )
            elif kind == CODES["power"] and parameter.is_integer():
                with np.errstate(all="ignore"):
                    ends = (np.abs(hole[:, slot[operand]]) * [1, -1]) ** parameter
                ends = ends * (1 + POWER_ERROR) + np.copysign(np.finfo(float).tiny, ends)
                bounds[0, slot[index]] = max(bounds[0, slot[index]], min(*ends, 0))
                bounds[1, slot[index]] = min(bounds[1, slot[index]], ends.max())
    bounds, hole = padded(bounds, size), padded(hole, size)
    return Limits(Interval(*bounds), padded(integer, size), Interval(*hole))


def with_sides(
    limits: Limits, slots: Int[np.ndarray, " rows"], sides: Float[np.ndarray, "2 rows"]
) -> Limits:
    lower, upper = np.array(limits.bounds)
    np.maximum.at(lower[:, 0], slots, sides[0])
    np.minimum.at(upper[:, 0], slots, sides[1])
    return limits._replace(bounds=Interval(lower, upper))


def _nonzero(subexprs: Sequence[Subexpr]) -> set[int]:
    """The operands of poles at zero, and whatever would make those vanish."""
    found = {
        subexpr.operands[0] for subexpr in subexprs if 0 in poles(subexpr.kind, subexpr.parameter)
    }
    pending = [*found]
    while pending:
        subexpr = subexprs[pending.pop()]
        is_multiple = subexpr.kind == SUM and len(subexpr.operands) == 1 and not subexpr.parameter
        if is_multiple or subexpr.kind in (PRODUCT, CODES["power"], CODES["abs"]):
            pending += (new := {*subexpr.operands} - found)
            found |= new
    return found
