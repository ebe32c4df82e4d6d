"""One operator's value, derivative and rounding error, by the fastest formulas that it has."""

import dataclasses
import functools
from typing import Self

from jaxcut._backend.arithmetic import DIVISION_ULPS, epsilon
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array
from jaxcut._operators.curves import Curves
from jaxcut._operators.entry import Shape
from jaxcut._operators.table import CODES, OPERATORS

# Whole exponents up to this size are multiplied out.
LARGEST_WHOLE = 64


@dataclasses.dataclass(frozen=True)
class Curve:
    """An operator. Powers of one shape share it, unless they have faster formulas of their own."""

    code: int
    exponent: float | None
    shape: Shape

    @classmethod
    @functools.cache
    def of(cls, code: int, parameter: float) -> Self:
        shape = OPERATORS[code].shape(parameter)
        is_own = parameter.is_integer() or parameter == 0.5
        return cls(code, parameter if code == CODES["power"] and is_own else None, shape)

    @property
    def is_whole(self) -> bool:
        exponent = self.exponent
        return exponent is not None and exponent.is_integer() and abs(exponent) <= LARGEST_WHOLE

    @property
    def is_searched(self) -> bool:
        """Whether its envelopes need an iteration."""
        return self.shape.left != self.shape.right and self.code != CODES["power"]

    def value(self, x: Array, parameter: Array) -> Array:
        if self.is_whole:
            return x ** int(self.exponent or 0)
        if self.exponent == 0.5:
            return xp.sqrt(x)
        if self.code == CODES["power"] and self.exponent is None:
            return xp.exp(parameter * xp.log(x))  # It vectorises, and `pow` does not.
        return OPERATORS[self.code].value(x, parameter)

    def derivative(self, x: Array, parameter: Array) -> Array:
        if self.is_whole:
            return (whole := int(self.exponent or 0)) * x ** (whole - 1)
        if self.code == CODES["power"] and self.shape.lower == 0:
            return xp.where(x > 0, parameter * self.value(x, parameter) / x, _at_zero(parameter))
        return OPERATORS[self.code].derivative(x, parameter)

    def error(self, result: Array, ulps: int = 0) -> Array:
        """A bound on the rounding error in the result of a formula, and in so many more steps."""
        if self.is_whole or self.exponent == 0.5:
            exponent = self.exponent or 0
            ulps += DIVISION_ULPS * (exponent < 1)
            return (1 + abs(exponent) + ulps) * epsilon(result) * xp.abs(result)
        shape = self.shape._replace(ulps=self.shape.ulps + ulps)
        return Curves(None, None, shape, ()).error(result)  # type: ignore[arg-type]


def _at_zero(exponent: Array) -> Array:
    return xp.where(exponent > 1, 0, exponent * xp.inf)
