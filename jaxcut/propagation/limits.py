"""What a model asks of each node: its rows' sides, whole values, and a distance from poles."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcut._backend.types import Array, Bool, Float, Int
from jaxcut.model.graph import PRODUCT, SUM, Node
from jaxcut.model.integers import neighbours, whole_nodes
from jaxcut.model.model import Model
from jaxcut.model.operators import CODES, poles
from jaxcut.propagation.intervals import Interval
from jaxcut.propagation.tables import padded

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
    nodes: Sequence[Node],
    rows: Sequence[int],
    slot: Int[np.ndarray, " nodes"],
    size: int,
) -> Limits:
    """All but the rows' sides. `rows` has the place of each of the model's rows among the nodes."""
    whole, integer = whole_nodes(model, nodes, rows), np.zeros(size, bool)
    integer[slot] = whole
    bounds, hole = np.tile([[[-np.inf], [np.inf]]], (2, 1, size))
    for index in _nonzero(nodes):
        below, above = neighbours(nodes, whole, index, 0)
        hole[:, slot[index]] = _down(above), -_down(-below)
    for index, (kind, operands, _, parameter) in enumerate(nodes):
        for pole in poles(kind, parameter):
            operand = operands[0]
            if pole < 0:
                bounds[0, slot[operand]] = _down(neighbours(nodes, whole, operand, pole)[1])
            elif pole > 0:
                bounds[1, slot[operand]] = -_down(-neighbours(nodes, whole, operand, pole)[0])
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


def _nonzero(nodes: Sequence[Node]) -> set[int]:
    """The operands of poles at zero, and whatever would make those vanish."""
    found = {node.operands[0] for node in nodes if 0 in poles(node.kind, node.parameter)}
    pending = [*found]
    while pending:
        node = nodes[pending.pop()]
        is_multiple = node.kind == SUM and len(node.operands) == 1 and not node.parameter
        if is_multiple or node.kind in (PRODUCT, CODES["power"], CODES["abs"]):
            pending += (new := {*node.operands} - found)
            found |= new
    return found


def _down(value: Fraction) -> float:
    return float(value) if float(value) <= value else math.nextafter(value, -math.inf)
