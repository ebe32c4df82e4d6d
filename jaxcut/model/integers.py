"""The nodes that are whole numbers at every feasible point, declared so or not."""

import math
from collections.abc import Sequence
from fractions import Fraction

from jaxcut.model.graph import MAXIMUM, PRODUCT, SUM, Node
from jaxcut.model.model import Model
from jaxcut.model.operators import CODES

# A variable may be defined through this many others that are defined in turn.
DEPTH = 4
# A bound this near a whole number admits it: in floating point, 0.1 * 3 exceeds 0.3.
INTEGER_TOLERANCE = 1e-6


def whole_nodes(model: Model, nodes: Sequence[Node], rows: Sequence[int]) -> list[bool]:
    """Integers, what sums and products make of them, and variables that equations set to that.

    `rows` has the place of each of the model's rows among the nodes.
    """
    whole = [*model.integer.tolist(), *[False] * (len(nodes) - len(model.names))]
    sides = zip(rows, model.row_lower.tolist(), model.row_upper.tolist(), strict=True)
    equations = [(nodes[row], low) for row, low, high in sides if low == high]
    for _ in range(DEPTH if any(whole) else 0):
        before = sum(whole)
        for index, node in enumerate(nodes):
            whole[index] |= _keeps_whole(node) and all(whole[i] for i in node.operands)
        for node, side in equations:
            if node.kind == SUM and (found := _implied(node, side, whole)) is not None:
                whole[found] = True
        if sum(whole) == before:
            break
    return whole


def neighbours(
    nodes: Sequence[Node], whole: Sequence[bool], index: int, value: float
) -> tuple[Fraction, Fraction]:
    """The nearest values below and above this one that a node can take, if it moves in steps.

    Else both are the value itself.
    """
    node, point = nodes[index], Fraction(value)
    if node.kind == SUM and node.operands and all(whole[i] for i in node.operands):
        weights, offset = [*map(Fraction, node.weights)], Fraction(node.parameter)
        common = math.lcm(*(weight.denominator for weight in weights))
        step = Fraction(math.gcd(*(int(weight * common) for weight in weights)), common)
    elif whole[index]:
        step, offset = Fraction(1), Fraction(0)
    else:
        return point, point
    return point - ((point - offset) % step or step), point + ((offset - point) % step or step)


def _keeps_whole(node: Node) -> bool:
    if node.kind == SUM:
        return all(float(x).is_integer() for x in (*node.weights, node.parameter))
    is_power = node.kind == CODES["power"] and node.parameter > 0
    return node.kind in (PRODUCT, MAXIMUM, CODES["abs"]) or (
        is_power and float(node.parameter).is_integer()
    )


def _implied(node: Node, side: float, whole: Sequence[bool]) -> int | None:
    """The one operand that is not known to be whole, if its weight divides all else."""
    unknown = [(i, w) for i, w in zip(node.operands, node.weights, strict=True) if not whole[i]]
    if len(unknown) != 1:
        return None
    ((index, weight),) = unknown
    numbers = (Fraction(side) - Fraction(node.parameter), *map(Fraction, node.weights))
    return index if all(x % Fraction(weight) == 0 for x in numbers) else None
