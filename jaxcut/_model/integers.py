"""The subexpressions that are whole numbers at every feasible point, declared so or not."""

import math
from collections.abc import Sequence
from fractions import Fraction

from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, Subexpr
from jaxcut._model.model import Model
from jaxcut._operators.table import CODES

# A variable may be defined through this many others that are defined in turn.
DEPTH = 4
# A bound this near a whole number admits it: in floating point, 0.1 * 3 exceeds 0.3.
INTEGER_TOLERANCE = 1e-6


def whole_subexprs(model: Model, subexprs: Sequence[Subexpr], rows: Sequence[int]) -> list[bool]:
    """Integers, what sums and products make of them, and variables that equations set to that.

    `rows` has the place of each of the model's rows among the subexpressions.
    """
    whole = [*model.integer.tolist(), *[False] * (len(subexprs) - len(model.names))]
    sides = zip(rows, model.row_lower.tolist(), model.row_upper.tolist(), strict=True)
    equations = [(subexprs[row], low) for row, low, high in sides if low == high]
    for _ in range(DEPTH if any(whole) else 0):
        before = sum(whole)
        for index, subexpr in enumerate(subexprs):
            whole[index] |= _keeps_whole(subexpr) and all(whole[i] for i in subexpr.operands)
        for subexpr, side in equations:
            if subexpr.kind == SUM and (found := _implied(subexpr, side, whole)) is not None:
                whole[found] = True
        if sum(whole) == before:
            break
    return whole


def neighbours(
    subexprs: Sequence[Subexpr], whole: Sequence[bool], index: int, value: float
) -> tuple[Fraction, Fraction]:
    """The nearest values below and above this one that a subexpression can take, in its steps.

    Else both are the value itself.
    """
    subexpr, point = subexprs[index], Fraction(value)
    if subexpr.kind == SUM and subexpr.operands and all(whole[i] for i in subexpr.operands):
        step, offset = common_step([*map(Fraction, subexpr.weights)]), Fraction(subexpr.parameter)
    elif whole[index]:
        step, offset = Fraction(1), Fraction(0)
    else:
        return point, point
    return point - ((point - offset) % step or step), point + ((offset - point) % step or step)


def common_step(weights: Sequence[Fraction]) -> Fraction:
    """The largest number of which all are whole multiples."""
    common = math.lcm(*(weight.denominator for weight in weights))
    return Fraction(math.gcd(*(int(weight * common) for weight in weights)), common)


def _keeps_whole(subexpr: Subexpr) -> bool:
    if subexpr.kind == SUM:
        return all(float(x).is_integer() for x in (*subexpr.weights, subexpr.parameter))
    is_power = subexpr.kind == CODES["power"] and subexpr.parameter > 0
    return subexpr.kind in (PRODUCT, MAXIMUM, CODES["abs"]) or (
        is_power and float(subexpr.parameter).is_integer()
    )


def _implied(subexpr: Subexpr, side: float, whole: Sequence[bool]) -> int | None:
    """The one operand that is not known to be whole, if its weight divides all else."""
    unknown = [
        (i, w) for i, w in zip(subexpr.operands, subexpr.weights, strict=True) if not whole[i]
    ]
    if len(unknown) != 1:
        return None
    ((index, weight),) = unknown
    numbers = (Fraction(side) - Fraction(subexpr.parameter), *map(Fraction, subexpr.weights))
    return index if all(x % Fraction(weight) == 0 for x in numbers) else None
