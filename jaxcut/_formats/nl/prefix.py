"""The two ways in which an .nl file writes a function: in prefix order, and as linear terms."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxcut._formats import file_limits
from jaxcut._formats.nl.header import Header
from jaxcut._formats.nl.opcodes import operation
from jaxcut._formats.nl.tokens import Tokens, count
from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Expression

_CONSTANT_LAYOUTS = {"n": "d", "l": "i", "s": "h"}
_UNSUPPORTED = {"f": "imported functions", "h": "strings"}

# An operator that waits for operands: its mark, its function, its arity, and those read so far.
_Pending = tuple[int, Callable[..., Expression], int, list[Expression]]


class ExpressionReader:
    """Reads functions of the variables, and of the defined variables met so far.

    Attributes:
        met: How often each variable was read since its caller last cleared this.
    """

    def __init__(self, tokens: Tokens, variables: Sequence[Expression], header: Header) -> None:
        self._tokens, self.met = tokens, collections.Counter[int]()
        self._registry = variables[0].registry
        self._known = dict(enumerate(variables))
        self._definable = range(len(variables), len(variables) + header.defined)
        self._shift = header.shift

    def define(self, index: int, terms: int) -> None:
        """Read a defined variable: its linear terms, then its nonlinear part."""
        if index not in self._definable:
            raise ModelError(f"defined variable {index} is out of range")
        self._known[index] = self.linear(terms) + self.nonlinear()

    def linear(self, terms: int) -> Expression:
        """Read a sum, with a variable and its coefficient in each record."""
        parts = []
        for _ in range(count(terms)):
            index, coefficient = self._tokens.fields("id")
            if math.isinf(coefficient):
                raise ModelError(f"a coefficient is {coefficient}, and must be finite")
            parts.append((self._variable(index), coefficient))
            self.met[index] += 1
        return Expression(self._registry, parts)

    def nonlinear(self) -> Expression:
        """Read an expression in prefix order. A stack takes the place of recursion."""
        tokens, calls = self._tokens, list[_Pending]()
        while True:
            value, other = tokens.recalled() or self._record()
            if value is None:
                mark, (arity, function) = tokens.mark, other
                calls.append((mark, function, arity or self._arity(), []))
                if len(calls) > file_limits.MAX_NESTING:
                    raise ModelError(
                        f"operators nest beyond the limit of {file_limits.MAX_NESTING:,}"
                    )
                continue
            if other is not None:
                self.met[other] += 1
            end = tokens.mark
            while calls and len(calls[-1][3]) + 1 == calls[-1][2]:
                tokens.mark, function, _, operands = calls.pop()
                value = function(*operands, value)
            tokens.mark = end
            if not calls:
                return value
            calls[-1][3].append(value)

    def _arity(self) -> int:
        if not (arity := count(*self._tokens.fields("i"))):
            raise ModelError("a list of operands is empty")
        return arity

    def _record(self) -> tuple[Expression | None, Any]:
        """A variable with its index, a constant with None, or None with an operation."""
        meaning = self._meaning(self._tokens.key())
        self._tokens.remember(meaning)
        return meaning

    def _meaning(self, key: str) -> tuple[Expression | None, Any]:
        if key == "o":
            return None, operation(*self._tokens.fields("i"))
        if key == "v":
            (index,), total = self._tokens.fields("i"), self._definable.stop
            index = (index - self._shift) % total if 0 <= index < total else index
            return self._variable(index), index
        if key in _CONSTANT_LAYOUTS:
            (value,) = self._tokens.fields(_CONSTANT_LAYOUTS[key])
            return Expression(self._registry, constant=float(value)), None
        if key in _UNSUPPORTED:
            raise ModelError(f"{_UNSUPPORTED[key]} are not supported")
        raise ModelError(f"expected an operator, a variable or a constant, found {key!r}")

    def _variable(self, index: int) -> Expression:
        if index in self._known:
            return self._known[index]
        if index in self._definable:
            raise ModelError(f"defined variable {index} is used before its definition")
        raise ModelError(f"variable {index} is out of range")
