"""A plan's operations in steps for a loop, and the registers that hold their results.

A step computes `width` operations that are alike, and writes them to a block of that many
registers. A block is used again once its results are no longer needed, which keeps the loop's state
in the cache.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcut._backend.types import Int
from jaxcut._relax.plan import Plan

WIDTHS = (1, 4, 16, 64, 256)


class LoopSteps(NamedTuple):
    """The constant and the leaves keep their slots as registers.

    Attributes:
        operations: The plan's operation in each lane. Spare lanes repeat one.
        start: The first register that each step writes.
        operands, outputs: Registers.
    """

    operations: Int[np.ndarray, "steps width"]
    start: Int[np.ndarray, " steps"]
    operands: Int[np.ndarray, "steps 2 width"]
    outputs: Int[np.ndarray, " outputs"]
    registers: int


def in_steps(plan: Plan, rules: Sequence[Hashable], overhead: float) -> LoopSteps:
    """Operations are alike if their `rules` are equal. A step costs `overhead` operations more."""
    depth = [0] * plan.first
    groups: dict[tuple[int, Hashable], list[int]] = {}
    for i, (_, (p, q), _) in enumerate(plan.operations):
        depth.append(1 + max(depth[p], depth[q]))
        groups.setdefault((depth[-1], rules[i]), []).append(i)
    runs = [groups[key] for key in sorted(groups, key=lambda key: key[0])]
    width = min(WIDTHS, key=lambda w: (overhead + w) * sum(math.ceil(len(r) / w) for r in runs))
    runs = runs if width > 1 else [list(range(len(rules)))]
    steps = [run[i : i + width] for run in runs for i in range(0, len(run), width)]
    # XLA inlines a loop of one step, and may then repeat a choice that derivatives depend on.
    steps += steps * (len(steps) == 1)

    lanes = np.array([step + step[-1:] * (width - len(step)) for step in steps])
    operands = np.array([each.operands for each in plan.operations])[lanes].swapaxes(1, 2)
    last_use = np.zeros(len(depth), int)
    np.maximum.at(last_use, operands, np.arange(len(steps))[:, None, None])
    last_use[list(plan.outputs)] = len(steps)

    register, size, start = np.arange(len(depth)), plan.first, []
    free: list[int] = []
    released: dict[int, list[int]] = {}
    for k, step in enumerate(steps):
        slots = plan.first + np.array(step)
        start.append(free.pop() if free else size)
        size = max(size, start[-1] + width)
        register[slots] = start[-1] + np.arange(len(step))
        released.setdefault(max(k, last_use[slots].max()), []).append(start[-1])
        free += released.pop(k, [])
    return LoopSteps(lanes, np.array(start), register[operands], register[list(plan.outputs)], size)
