"""McCormick's relaxation of a small graph as straight code, which XLA fuses into one pass."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcut._backend.arithmetic import larger, tiny, total
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import together
from jaxcut._backend.types import Array, Float
from jaxcut._model.graph import SUM
from jaxcut._operators import fast_bivariate
from jaxcut._operators.fast_bivariate import FastPlane, Known
from jaxcut._operators.fast_curves import Curve
from jaxcut._relax import mccormick, tangents
from jaxcut._relax.plan import BOUNDED, ONE, Plan
from jaxcut._relax.tangents import Leaves, Relaxation

# Compiling takes about 50 ms for each operation, and the loop takes a second for any number.
MAX_OPERATIONS, MAX_TANGENTS = 40, 32


def suits(plan: Plan) -> bool:
    keys = list(map(mccormick.key_of, plan.operations))
    searches = sum(isinstance(key, Curve) and key.is_searched for key in keys)
    work = (len(plan.operations) + 8 * searches) * (2 + len(plan.outputs)) / 3
    is_small = work <= MAX_OPERATIONS and len(plan.outputs) * plan.first <= MAX_TANGENTS
    return is_small and BOUNDED not in keys


def sweep(plan: Plan, parameters: Float[Array, " parameters"], leaves: Leaves) -> Relaxation:
    rows = _rows(plan, parameters, leaves)
    by_side = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    slopes = ([x for i, x in enumerate(own) if i % plan.first] for own in by_side)
    return Relaxation(
        *(xp.stack(own[:: plan.first], 1) for own in by_side),
        *(xp.stack(own, 1).reshape(-1, len(plan.outputs), plan.leaves) for own in slopes),
    )


def _rows(plan: Plan, parameters: Array, leaves: Leaves) -> list[Float[Array, " batch"]]:
    """For each side and each output in turn, its value and then its slopes."""
    dtype = leaves.x.dtype
    one: Any = (np.ones((), dtype), -np.ones((), dtype))
    ends = list(zip(*(xp.unstack(x, axis=1) for x in leaves), strict=True))
    known = [Known(one, one), *(Known((lower, -upper), (x, -x)) for x, lower, upper in ends)]
    tape = []
    for operation in plan.operations:
        weights: Any = [
            scale * parameters[index] if index else np.array(scale, dtype)
            for scale, index in operation.weights
        ]
        operands = (known[slot] for slot in operation.operands)
        floors, planes = mccormick.relaxed(mccormick.key_of(operation), weights, *operands)
        known.append(Known(floors, [plane.value for plane in planes]))
        tape.append(planes)

    at_risk = _underflowing(plan, tangents.seed(leaves.x), tiny(leaves.x))
    margin = sum(uses * tangents.stranded(known[i].floors, 1) for i, uses in at_risk.items())
    rows, widths = [], [tangents.widths(*each) for each in ends]
    for side, sign in enumerate(fast_bivariate.SIGNS):
        for output in plan.outputs:
            value, adjoints = known[output].sides[side], _adjoints(plan, tape, output, side, dtype)
            value = xp.asarray(value - margin / tangents.seed(leaves.x))
            value, slopes = tangents.settled(value, *adjoints, widths, plan.roundings(1))
            rows += [sign * x for x in (value, *slopes)]
    return together(xp.broadcast_to(x, len(leaves.x)) for x in rows)


def _underflowing(plan: Plan, seed: float, smallest: float) -> collections.Counter[int]:
    """For each slot, how many of the weights that it is passed may underflow."""
    least = [seed] * (plan.first + len(plan.operations))
    found = collections.Counter[int]()
    for slot, (kind, operands, weights) in reversed([*enumerate(plan.operations, plan.first)]):
        for operand, (scale, index) in zip(
            operands[: 1 if kind >= 0 else 2], weights, strict=False
        ):
            weight = least[slot] * (abs(scale) if kind == SUM and not index else smallest)
            least[operand] = min(least[operand], weight)
            if operand != ONE and weight < 2 * smallest:
                found[operand] += 1
    return found


def _adjoints(
    plan: Plan, tape: Sequence[Sequence[FastPlane]], output: int, side: int, dtype: np.dtype
) -> tuple[list[Array], list[Array]]:
    """The weights of the leaves, and of their negatives, in one side of an output."""
    zero: Any = [np.zeros((), dtype)]
    terms: dict[tuple[int, int], list[Any]] = {(output, side): [zero[0] + tangents.seed(zero[0])]}
    for slot in range(output, plan.first - 1, -1):
        kind, operands, _ = plan.operations[slot - plan.first]
        for own, plane in enumerate(tape[slot - plan.first]):
            if (slot, own) not in terms:
                continue
            weight = sum(terms[slot, own][1:], terms[slot, own][0])
            for operand, slope in zip(operands[: 1 if kind >= 0 else 2], plane, strict=False):
                for to, part in enumerate((slope, -slope)):
                    is_constant = fast_bivariate.is_constant(part)
                    if operand != ONE and (not is_constant or part > 0):
                        part = part if is_constant else larger(part, 0)
                        terms.setdefault((operand, to), []).append(weight * part)
    rising, falling = (
        [total(terms.get((i, to), zero)) for i in range(1, plan.first)] for to in (0, 1)
    )
    return rising, falling
