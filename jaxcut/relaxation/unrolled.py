"""McCormick's relaxation of a small graph as straight code, which XLA fuses into one pass."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcut.envelopes.arithmetic import larger, total
from jaxcut.envelopes.stages import together
from jaxcut.relaxation import mccormick, tangents
from jaxcut.relaxation.curves import Curve
from jaxcut.relaxation.mccormick import Known, Plane
from jaxcut.relaxation.plan import ONE, Plan
from jaxcut.relaxation.tangents import Leaves, Tangents

# Compiling takes about 50 ms for each operation, and the loop takes a second for any number.
MAX_OPERATIONS, MAX_TANGENTS = 40, 32


def suits(plan: Plan) -> bool:
    keys = map(mccormick.key_of, plan.operations)
    searches = sum(isinstance(key, Curve) and key.is_searched for key in keys)
    work = (len(plan.operations) + 8 * searches) * (2 + len(plan.outputs)) / 3
    return work <= MAX_OPERATIONS and len(plan.outputs) * plan.first <= MAX_TANGENTS


def sweep(plan: Plan, parameters: Float[Array, " parameters"], leaves: Leaves) -> Tangents:
    dtype = leaves.x.dtype
    one: Any = (np.ones((), dtype), -np.ones((), dtype))
    ends = zip(*leaves, strict=True)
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

    rows, widths = [], [upper - lower for _, lower, upper in zip(*leaves, strict=True)]
    for side in (0, 1):
        for output in plan.outputs:
            adjoints = _adjoints(plan, tape, output, side, dtype)
            value = known[output].sides[side]
            value, slopes = tangents.settled(value, *adjoints, widths, plan.roundings(1))
            rows += [value, *slopes]
    *rows, _ = together([*rows, leaves.x[0]])
    whole = jnp.stack(rows).reshape(2, len(plan.outputs), plan.first, -1)
    return Tangents(whole[:, :, 0], whole[:, :, 1:])


def _adjoints(
    plan: Plan, tape: Sequence[Sequence[Plane]], output: int, side: int, dtype: np.dtype
) -> list[list[Array]]:
    """The weights of the leaves, and of their negatives, in one side of an output."""
    terms: dict[tuple[int, int], list[Any]] = {(output, side): [np.ones((), dtype)]}
    for slot in range(output, plan.first - 1, -1):
        kind, operands, _ = plan.operations[slot - plan.first]
        for own, plane in enumerate(tape[slot - plan.first]):
            if (slot, own) not in terms:
                continue
            weight = sum(terms[slot, own][1:], terms[slot, own][0])
            for operand, slope in zip(operands[: 1 if kind >= 0 else 2], plane, strict=False):
                for to, part in enumerate((slope, -slope)):
                    if operand != ONE and (isinstance(part, Array) or part > 0):
                        part = larger(part, 0) if isinstance(part, Array) else part
                        terms.setdefault((operand, to), []).append(weight * part)
    zero = [np.zeros((), dtype)]
    return [[total(terms.get((leaf, to), zero)) for leaf in range(1, plan.first)] for to in (0, 1)]
