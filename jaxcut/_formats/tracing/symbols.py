"""Arrays that record what is done to them, as the steps of a program."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from jaxcut._formats.tracing.tape import Tape
from jaxcut._model.array_program import Dimensions
from jaxcut._model.errors import ModelError
from jaxcut._operators.array_table import ARRAY_OPERATORS


@dataclasses.dataclass(frozen=True, eq=False)
class Symbol:
    """The array in a slot, broadcast to `shape`. Both have one rank. A truth is 1 or 0.

    `undefined` counts for each element the operators that were outside their domains on the way
    to it. None stands for zeros.
    """

    tape: Tape
    slot: int
    shape: Dimensions
    undefined: "Symbol | None" = None

    __array_ufunc__ = None

    @classmethod
    def of(cls, tape: Tape, value: Any) -> "Symbol":
        """A symbol from a number, an array of NumPy's or a tracer."""
        if isinstance(value, Symbol):
            return value
        if not isinstance(value, np.ndarray | np.generic | int | float):
            floats = value if value.dtype.kind == "f" else value.astype(float)
            return cls(tape, tape.constant(floats), value.shape)
        value = np.asarray(value)
        if value.dtype.kind == "c":
            raise ModelError("complex numbers are not supported: write the two parts separately")
        own = value[(..., *(slice(None if step else 1) for step in value.strides))].astype(float)
        undefined = None
        if tape.purpose == "arrays" and np.isnan(own).any():
            undefined = cls.of(tape, np.isnan(own)).broadcast(value.shape)
            tape.first_nan = tape.first_nan or tape.place
        return cls(tape, tape.constant(own), value.shape, undefined)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def known(self) -> np.ndarray | None:
        """The numbers of a constant that is not being traced."""
        array = self.tape.known(self.slot)
        return None if array is None else np.broadcast_to(array, self.shape)

    @property
    def is_constant(self) -> bool:
        return self.slot in self.tape.data

    @property
    def bare(self) -> Self:
        """The same, taken to be defined everywhere."""
        return dataclasses.replace(self, undefined=None)

    def is_same(self, other: "Symbol") -> bool:
        return self.tape.is_same(self.slot, other.slot)

    def made_by(self, name: str) -> list["Symbol"]:
        """The operands of the step that made it, if that has this name."""
        steps = self.tape.steps
        operands = steps[self.slot].operands if steps[self.slot].name == name else ()
        return [Symbol(self.tape, slot, steps[slot].shape) for slot in operands]

    def failing(self, *counts: "Symbol | None") -> Self:
        """The same, but also undefined where any of these is not zero."""
        given = [x.broadcast(self.shape) for x in (self.undefined, *counts) if x is not None]
        given = [x for x in given if x.known is None or x.known.any()]
        given = [*{x.slot: x for x in given}.values()]
        total = functools.reduce(Symbol.__add__, given) if given else None
        return dataclasses.replace(self, undefined=total)

    # Moving elements.

    def _moved(self, move: Callable[["Symbol"], int], shape: Sequence[int]) -> "Symbol":
        undefined = self.undefined and self.undefined._moved(move, shape)
        return Symbol(self.tape, move(self), tuple(shape), undefined)

    @property
    def _stored(self) -> Dimensions:
        return self.tape.steps[self.slot].shape

    def broadcast(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> "Symbol":
        """Its axes become these, or else the last ones. No element is copied."""
        own = range(len(shape) - self.ndim, len(shape)) if axes is None else axes

        def move(x: Symbol) -> int:
            sizes = dict(zip(own, x._stored, strict=True))
            return x.tape.reshaped(x.slot, tuple(sizes.get(i, 1) for i in range(len(shape))))

        return self._moved(move, shape)

    @property
    def whole(self) -> int:
        """A slot that has every element."""
        return self.slot if self._stored == self.shape else self.bare.moved(lambda x: x).slot

    def reshape(self, *shape: int) -> "Symbol":
        return self._moved(lambda x: x.tape.reshaped(x.whole, shape), shape)

    def ravel(self) -> "Symbol":
        return self.reshape(self.size)

    def moved(self, move: Callable[[np.ndarray], Any]) -> "Symbol":
        """The result of a function that only picks and arranges an array's elements."""

        def places(x: Symbol) -> Any:
            numbers = np.arange(math.prod(x._stored), dtype=np.int32).reshape(x._stored)
            found = move(np.broadcast_to(numbers, x.shape))
            return np.asarray(found) if isinstance(found, np.generic) else found

        own = places(self)
        undefined = self.undefined and self.undefined.moved(move)
        return Symbol(self.tape, self.tape.taken(self.slot, own), own.shape, undefined)

    def __getitem__(self, index: Any) -> "Symbol":
        return self.moved(lambda x: x[index])

    # Along axes.

    def along(self, name: str, axes: Any) -> "Symbol":
        """A step along some axes, which it keeps at length 1, or along one that stays as it is."""
        is_one = isinstance(axes, int)
        shape = tuple(n if is_one or i not in axes else 1 for i, n in enumerate(self.shape))
        result = Symbol(self.tape, self.tape.step(name, [self.whole], shape, axes), shape)
        counted = (name, axes) if name == "cumsum" else ("sum", (axes,) if is_one else axes)
        return result.failing(self.undefined and self.undefined.along(*counted))

    def reduced(self, name: str, axes: Sequence[int]) -> "Symbol":
        shape = [n for i, n in enumerate(self.shape) if i not in axes]
        if not self.size:
            return Symbol.of(self.tape, np.full(shape, 0 if name == "sum" else -np.inf))
        return self.along(name, tuple(axes)).reshape(*shape) if axes else self

    # By element.

    def __neg__(self) -> "Symbol":
        return by_element("negative", self)

    def __add__(self, other: Any) -> "Symbol":
        return by_element("add", self, other)

    def __sub__(self, other: Any) -> "Symbol":
        return self + -Symbol.of(self.tape, other)

    def __rsub__(self, other: Any) -> "Symbol":
        return -self + other

    def __mul__(self, other: Any) -> "Symbol":
        p, q = together(self, other)
        if any(x.known is not None and np.isinf(x.known).any() for x in (p, q)):
            raise ModelError("a factor is infinite: mask those elements with where")
        if self.tape.purpose == "arrays":
            for first, second in ((p, q), (q, p)):
                if (found := _as_one_curve(first, second)) is not None:
                    return found.broadcast(p.shape).failing(p.undefined, q.undefined)
        return by_element("multiply", p, q, detail=p.is_constant or q.is_constant)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Symbol":
        p, q = together(self, other)
        if q.known is not None and not q.known.all():
            raise ModelError("a division by zero: mask the divisor's zeros with where")
        if self.tape.purpose != "arrays":
            return by_element("divide", p, q)
        quotient = p * q**-1
        if not any(x.is_same(p) for x in q.made_by("sum")):
            return quotient
        return by_element("share", quotient, p, detail=self.tape.steps[q.slot].detail)

    def __rtruediv__(self, other: Any) -> "Symbol":
        return Symbol.of(self.tape, other) / self

    def __pow__(self, exponent: float) -> "Symbol":
        if exponent in (0, 1):
            return self if exponent else Symbol.of(self.tape, 1.0).broadcast(self.shape)
        return self.apply("power", int(exponent) if exponent % 1 == 0 else float(exponent))

    def __abs__(self) -> "Symbol":
        return self.apply("abs")

    def apply(self, name: str, exponent: float = 0) -> "Symbol":
        result = by_element("curve", self, detail=(name, exponent))
        if self.tape.purpose != "arrays":
            return result
        least, most = ARRAY_OPERATORS[name].shape(float(exponent))[:2]
        return result.failing(
            by_element("greater", least, self.bare) if least > -math.inf else None,
            by_element("greater", self.bare, most) if most < math.inf else None,
        )

    def maximum(self, other: Any) -> "Symbol":
        p, q = together(self, other)
        for x, y in ((p, q), (q, p)):
            if y.known is not None and (y.known == -np.inf).all():
                return x
        return by_element("maximum", p, q)

    def minimum(self, other: Any) -> "Symbol":
        return -(-self).maximum(-Symbol.of(self.tape, other))


def together(*values: Any) -> list[Symbol]:
    """Symbols of one shape. At least one of the values is a symbol."""
    tape = next(x.tape for x in values if isinstance(x, Symbol))
    symbols = [Symbol.of(tape, x) for x in values]
    shape = np.broadcast_shapes(*(x.shape for x in symbols))
    return [x.broadcast(shape) for x in symbols]


def by_element(name: str, *values: Any, detail: Any = None) -> Symbol:
    """The result is undefined where any operand is."""
    operands = together(*values)
    tape, shape = operands[0].tape, operands[0].shape
    stored = np.broadcast_shapes(*(x._stored for x in operands))
    slot = tape.step(name, [x.slot for x in operands], stored, detail)
    return Symbol(tape, slot, shape).failing(*(x.undefined for x in operands))


def joined(tape: Tape, values: Sequence[Any]) -> Symbol:
    """One vector with the elements of all."""
    parts = [Symbol.of(tape, x).ravel() for x in values if x.size]
    if len(parts) < 2:
        return parts[0] if parts else Symbol.of(tape, np.zeros(0))
    shape = (sum(x.size for x in parts),)
    result = Symbol(tape, tape.step("join", [x.whole for x in parts], shape), shape)
    if all(x.undefined is None for x in parts):
        return result
    return result.failing(joined(tape, [x.undefined or np.zeros(x.size) for x in parts]))


def _as_one_curve(p: Symbol, q: Symbol) -> Symbol | None:
    """x * x, (w * x) * x for a constant w, and x * log(x) are tighter as one operator."""
    if p.is_constant:
        return None
    if p.is_same(q):
        return p.bare**2
    if q.tape.steps[q.slot].detail == ("log", 0) and q.made_by("curve")[0].is_same(p):
        return p.bare.apply("xlogx").bare
    factors = q.made_by("multiply")
    for weight, x in zip(factors, factors[::-1], strict=True):
        if weight.is_constant and x.is_same(p):
            return weight * p.bare**2
    return None
