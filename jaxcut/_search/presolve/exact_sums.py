"""A graph that is rebuilt from sums of terms, with no rounding."""

import math
from collections.abc import Iterable
from fractions import Fraction

from jaxcut._model import normal_forms
from jaxcut._model.graph import MAXIMUM, PRODUCT, Registry, Subexpr

Number = float | Fraction
# The weight of each subexpression, none of them zero. `CONSTANT` stands for the number 1.
Sum = dict[int, Number]
CONSTANT = -1

# A longer sum is written out only in a sum of nothing else, or chains of them would grow fast.
MAX_INLINED = 8


class ExactSums:
    """Simplifies what constants and binaries allow.

    Attributes:
        unit: A variable that is fixed at 1. A multiple of it is a constant that is an operand.
    """

    def __init__(self, registry: Registry, unit: int, binaries: Iterable[int]) -> None:
        self.registry, self.unit = registry, unit
        # The binaries of which a subexpression is the product.
        self._binaries = {i: frozenset([i]) for i in binaries} | {CONSTANT: frozenset[int]()}
        self._monomials = {own: i for i, own in self._binaries.items()}

    def combination(
        self, parts: list[tuple[Sum, Number]], constant: Number = 0.0, is_flat: bool = False
    ) -> Sum:
        """With `is_flat`, long parts are written out too."""
        total: Sum = {CONSTANT: constant} if constant else {}
        for part, scale in parts:
            if len(part) > MAX_INLINED and len(parts) > 1 and not is_flat:
                part = {self.subexpr(part): 1.0}
            for i, weight in part.items():
                weight = _times(scale, weight)
                total[i] = Fraction(total[i]) + Fraction(weight) if i in total else weight
        return {i: weight for i, weight in total.items() if weight}

    def term(self, subexpr: Subexpr, operands: list[Sum]) -> Sum:
        """The operation of a subexpression that is no sum, on other operands."""
        if subexpr.kind == PRODUCT:
            return self._product(*sorted(operands, key=len))
        if subexpr.kind == normal_forms.POWER and subexpr.parameter > 0:
            (base,) = operands
            if [*base.values()] in ([], [1]) and base.keys() <= self._binaries.keys():
                return base
        places = tuple(sorted({*map(self._operand, operands)}))
        if subexpr.kind == MAXIMUM and len(places) == 1:
            return operands[0]
        return {self.registry.add(subexpr._replace(operands=places)): 1.0}

    def subexpr(self, total: Sum) -> int:
        """What the floats leave of its weights is a further sum inside it.

        Raises:
            ArithmeticError: Floats cannot hold it even so.
        """
        near, rest = dict[int, float](), Sum()
        for i, weight in total.items():
            near[i] = float(weight)
            if not near[i]:
                raise ArithmeticError
            if isinstance(weight, Fraction) and (error := weight - Fraction(near[i])):
                rest[i] = error
        if rest:
            if (inner := self.subexpr(rest)) in near:
                raise ArithmeticError
            near[inner] = 1.0
        constant = near.pop(CONSTANT, 0.0)
        return self.registry.add_sum(near, constant)

    def _operand(self, total: Sum) -> int:
        if total.keys() <= {CONSTANT}:
            value = total.get(CONSTANT, 0.0)
            total = {self.unit: value} if value else {self.unit: 1.0, CONSTANT: -1.0}
        return self.subexpr(total)

    def _product(self, short: Sum, long: Sum) -> Sum:
        for one, other in ((short, long), (long, short)):
            if one.keys() <= {CONSTANT}:
                return self.combination([(other, one.get(CONSTANT, 0.0))])
        is_binary = all(i in self._binaries for i in (*short, *long))
        if is_binary and len(short.keys() - {CONSTANT}) == 1:
            pairs = ((i, j, _times(v, w)) for i, v in short.items() for j, w in long.items())
            return self.combination([({self._monomial(i, j): 1.0}, w) for i, j, w in pairs])
        places = tuple(sorted({self._operand(short), self._operand(long)}))
        if len(places) == 1:
            return {normal_forms.power(self.registry, places[0], 2.0): 1.0}
        return {self.registry.add(Subexpr(PRODUCT, places)): 1.0}

    def _monomial(self, i: int, j: int) -> int:
        """Equal products of binaries are one subexpression, however they were grouped."""
        if (both := self._binaries[i] | self._binaries[j]) not in self._monomials:
            self._monomials[both] = t = self.registry.add(Subexpr(PRODUCT, (min(i, j), max(i, j))))
            self._binaries[t] = both
        return self._monomials[both]


def is_power_of_two(x: float) -> bool:
    """Division by one of these is exact."""
    return abs(math.frexp(x)[0]) == 0.5 and 1e-30 < abs(x) < 1e30


def _times(a: Number, b: Number) -> Number:
    for one, other in ((a, b), (b, a)):
        if abs(one) == 1:
            return other if one > 0 else -other
    return Fraction(a) * Fraction(b)
