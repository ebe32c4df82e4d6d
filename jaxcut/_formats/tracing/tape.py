"""The record of an array program as it is built. Equal steps are kept once."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np

from jaxcut._backend.namespace import on_numpy
from jaxcut._model.array_program import ArrayProgram, ArrayStep, Dimensions
from jaxcut._model.array_values import ArrayValues

# What a program is for. The last two become graphs of scalars, so they keep quotients and powers as
# written, and leave domains to the graph. "parameters" has no loops, since one would turn the
# constants that it computes into parameters.
Purpose = Literal["arrays", "scalars", "parameters"]


class Tape:
    """Steps are known by their slots.

    Attributes:
        data: The array of each input that is a constant: NumPy's, or a tracer.
        opposites: For each slot that negates a test, the test's slot.
        place: The user's line that new steps come from.
        first_nan: The line of the first constant that has a NaN.
    """

    def __init__(self, purpose: Purpose) -> None:
        self.purpose, self.place, self.first_nan = purpose, "", ""
        self.steps: list[ArrayStep] = []
        self.data: dict[int, Any] = {}
        self.opposites: dict[int, int] = {}
        self._slots: dict[Hashable, int] = {}

    def input(self, shape: Dimensions) -> int:
        self.steps.append(ArrayStep("input", (), tuple(shape)))
        return len(self.steps) - 1

    def constant(self, array: Any) -> int:
        """Each use has its own slot, so that data which happen to be equal change no program."""
        self.data[slot := self.input(array.shape)] = array
        return slot

    def known(self, slot: int) -> np.ndarray | None:
        return array if isinstance(array := self.data.get(slot), np.ndarray) else None

    def step(
        self, name: str, operands: Sequence[int], shape: Dimensions, detail: Any = None
    ) -> int:
        step = ArrayStep(name, tuple(operands), tuple(shape), detail, self.place)
        arrays: list[Any] = [self.known(slot) for slot in operands]
        if hasattr(ArrayValues, name) and name != "repeat" and all(x is not None for x in arrays):
            with on_numpy():
                return self.constant(ArrayValues()(step, *(x[..., None] for x in arrays))[..., 0])
        if (key := (name, step.shape, detail, *map(self._key, operands))) not in self._slots:
            self._slots[key] = len(self.steps)
            self.steps.append(step)
        return self._slots[key]

    def reshaped(self, slot: int, shape: Dimensions) -> int:
        step = self.steps[slot]
        if step.shape == tuple(shape):
            return slot
        if slot in self.data:
            return self.constant(self.data[slot].reshape(shape))
        if step.name == "reshape":
            return self.reshaped(step.operands[0], shape)
        if step.name == "take":
            return self.taken(step.operands[0], self.data[step.operands[1]].reshape(shape))
        return self.step("reshape", [slot], shape)

    def taken(self, slot: int, places: Any) -> int:
        """The elements at these places of the flattened array."""
        step = self.steps[slot]
        if isinstance(places, np.ndarray):
            if step.name == "take":
                inner = self.data[step.operands[1]].ravel()[places.ravel()]
                return self.taken(step.operands[0], inner.reshape(places.shape))
            if np.array_equal(places.ravel(), np.arange(step.size)):
                return self.reshaped(slot, places.shape)
        operands = self.reshaped(slot, (math.prod(step.shape),)), self.constant(places.astype("i4"))
        return self.step("take", operands, places.shape)

    def needed(self, outputs: Sequence[int]) -> list[int]:
        """The slots that these are computed from, in order."""
        needed = set(outputs)
        for slot in reversed(range(len(self.steps))):
            if slot in needed:
                needed.update(self.steps[slot].operands)
        return sorted(needed)

    def program(self, inputs: Sequence[int], outputs: Sequence[int]) -> tuple[ArrayProgram, list]:
        """What the outputs need, and the constants that are its inputs after the given ones."""
        needed = sorted({*self.needed(outputs)} - {*inputs})
        constants = [slot for slot in needed if slot in self.data]
        order = [*inputs, *constants, *(slot for slot in needed if slot not in self.data)]
        moved = {slot: place for place, slot in enumerate(order)}
        steps = tuple(
            dataclasses.replace(step, operands=tuple(moved[i] for i in step.operands))
            for step in (self.steps[slot] for slot in order)
        )
        return ArrayProgram(steps, tuple(moved[i] for i in outputs)), [
            self.data[i] for i in constants
        ]

    def is_same(self, first: int, second: int) -> bool:
        return self._key(first) == self._key(second)

    def _key(self, slot: int) -> Hashable:
        if (array := self.known(slot)) is not None:
            return array.shape, array.dtype, array.tobytes()
        return ("tracer", id(self.data[slot])) if slot in self.data else slot
