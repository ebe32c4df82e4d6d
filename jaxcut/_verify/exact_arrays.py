"""An array program at one point, in Arb's intervals."""

import math
from typing import Any

import numpy as np
from flint import arb

from jaxcut._backend.namespace import on_numpy
from jaxcut._backend.types import Float
from jaxcut._model.array_program import ArrayFunction, ArrayStep
from jaxcut._model.array_values import ObjectValues
from jaxcut._verify import exact_numbers
from jaxcut._verify.exact_numbers import Number


class _Undecided(Exception):
    """Two intervals that are compared overlap."""


class ExactArrays(ObjectValues):
    def __init__(self, function: ArrayFunction) -> None:
        self._program = function.program
        own = function.inputs(None, float)[1:]
        self._data = [x if x.dtype == np.int32 else self.each(_number, x) for x in own]

    @on_numpy()
    def at(self, x: Float[np.ndarray, " variables"]) -> list[list[Number]] | None:
        """The outputs but the last. None where they are undefined, or cannot be told."""
        try:
            with exact_numbers.precision():
                *outputs, undefined = self._program(self, [self.each(arb, x[:, None]), *self._data])
        except _Undecided:
            return None
        found = [[exact_numbers.usable(arb(y)) for y in own.flat] for own in outputs]
        is_known = undefined.item() == 0 and all(y is not None for own in found for y in own)
        return found if is_known else None

    def maximum(self, step: ArrayStep, p: Any, q: Any) -> Any:
        return self.each(exact_numbers.larger, p, q)

    def curve(self, step: ArrayStep, x: Any) -> Any:
        name, exponent = step.detail
        if name == "power":
            return self.each(lambda y: arb(exact_numbers.power(y, float(exponent))), x)
        return self.each(lambda y: arb(exact_numbers.function(name, y)), x)

    def greater(self, step: ArrayStep, p: Any, q: Any) -> Any:
        def rule(p: Number, q: Number) -> Number:
            if not (p > q or p <= q) and arb(p - q).is_finite():
                raise _Undecided
            return arb(int(p > q))

        return self.each(rule, p, q)


def _number(value: float) -> Number:
    """As in the kernels, infinity is a number beyond all floats, and an undefined one is any."""
    if math.isinf(value):
        return arb(math.copysign(1, value)) * arb(2) ** 2048
    return arb(0 if math.isnan(value) else value)
