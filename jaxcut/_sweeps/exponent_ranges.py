"""A model's variable exponents, each written out in a way that loses no point within its bounds."""

import math

import numpy as np

from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.types import Float
from jaxcut._model import variable_exponents
from jaxcut._model.domains import CLOSED_LOG, PARTIAL_LOG
from jaxcut._model.expression import Expression
from jaxcut._model.graph import PENDING_POWER, VARIABLE, Subexpr
from jaxcut._model.integers import whole_subexprs
from jaxcut._model.model import Model
from jaxcut._model.translation import rewritten
from jaxcut._sweeps import schedule
from jaxcut._sweeps.fbbt import tighten
from jaxcut._sweeps.requirements import limits_of, with_sides

# The rounds of propagation, and how deep in one another powers are known to be nonnegative.
ROUNDS, DEPTH = 20, 8
# An interval this narrow, relative to its ends or to 1, is a number and its rounding.
ROUNDING = 1e-13


def resolved(model: Model) -> Model:
    """The model without `PENDING_POWER`."""
    pending = np.flatnonzero(model.graph.kind == PENDING_POWER).tolist()
    if not pending:
        return model
    subexprs = model.graph.subexprs
    whole, bounds = whole_subexprs(model, subexprs, model.rows.tolist()), _bounds(model, pending)

    def rule(index: int, operands: list[Expression]) -> Expression | None:
        if subexprs[index].kind != PENDING_POWER:
            return None
        (x, y), (base, exponent) = operands, subexprs[index].operands
        if not y.flatten()[0]:
            return x**y
        (least, most), (low, high) = bounds[:, base].tolist(), bounds[:, exponent].tolist()
        first, last = np.ceil(low), np.floor(high)
        is_nonnegative = least >= -ROUNDING * max(min(most, 1), 0)
        if least > 0 or (high < 0 and (is_nonnegative or first > last)):
            return variable_exponents.of_nonnegative(x, y)
        if low >= 0 and (is_nonnegative or first > last):
            return variable_exponents.of_nonnegative(x, y, CLOSED_LOG)
        if first == last and high - low <= ROUNDING * max(abs(first), 1):
            return x ** float(first)
        if whole[exponent] and 0 <= last - first < variable_exponents.MAX_CASES:
            return variable_exponents.by_cases(
                x, y, range(int(first), int(last) + 1), may_vanish=most >= 0
            )
        # Zero to a negative power is a true pole only if the base can come near zero.
        is_exact = is_nonnegative and most > 0 and not whole[base]
        return variable_exponents.of_nonnegative(x, y, CLOSED_LOG if is_exact else PARTIAL_LOG)

    return rewritten(model, rule)


def _bounds(model: Model, pending: list[int]) -> Float[np.ndarray, "2 subexprs"]:
    """By propagation, in which a power is a leaf. Rows that leave no point are not used."""
    subexprs, size = list(model.graph.subexprs), len(model.names)
    bases = [subexprs[index].operands[0] for index in pending]
    for index in pending:
        subexprs[index] = Subexpr(VARIABLE)
    plan, slot = schedule.build(subexprs, range(len(subexprs)), len(subexprs))
    plain = limits_of(model, subexprs, model.rows.tolist(), slot, len(plan.slots.column))
    stated = with_sides(plain, slot[model.rows], np.array([model.row_lower, model.row_upper]))
    box = np.tile([[[-math.inf]], [[math.inf]]], (1, len(subexprs), 1))
    box[:, :size, 0] = np.sort([model.lower, model.upper], 0)
    for _ in range(DEPTH):
        for limits in (stated, plain):
            with on_numpy():
                found, empty = tighten(plan, limits, Interval(*box), xp.ones(1, bool), ROUNDS)
            if not empty[0]:
                break
        if empty[0]:  # No point is left to lose.
            return np.ones((2, len(subexprs)))
        floors = np.where(found.lower[bases, 0] >= 0, 0, -math.inf)
        if (floors == box[0, pending, 0]).all():
            break
        box[0, pending, 0] = floors
    return np.array(found)[..., 0]
