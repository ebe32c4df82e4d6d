"""An operator in the lines of an .nl file: by its opcode, or else by its definition."""

import functools
import types
from collections.abc import Callable

from jaxcut._formats.spelling import number
from jaxcut._model.errors import ModelError
from jaxcut._operators.table import CODES, OPERATORS


def _infix(opcode: int) -> tuple[Callable, Callable]:
    """The methods for one of Python's binary operators, and for its reflection."""

    def joined(*operands: "PrefixLines | float") -> "PrefixLines":
        parts = (x if isinstance(x, PrefixLines) else f"n{number(float(x))}" for x in operands)
        return PrefixLines(f"o{opcode}", *parts)

    return joined, lambda own, other: joined(other, own)


class PrefixLines:
    """Lines of text, and the places of subexpressions that are yet to be written."""

    def __init__(self, *parts: "str | int | PrefixLines") -> None:
        self.parts: list[str | int] = [
            part for x in parts for part in (x.parts if isinstance(x, PrefixLines) else [x])
        ]

    @classmethod
    def of(cls, name: str, x: "PrefixLines") -> "PrefixLines":
        entry = OPERATORS[CODES[name]]
        if entry.nl is not None:
            return cls(f"o{entry.nl}", x)
        if entry.definition is None:
            raise ModelError(f"the .nl format has no operator {name}")
        functions = {each: functools.partial(cls.of, each) for each in CODES}
        return entry.definition(types.SimpleNamespace(**functions), x)

    __add__, __radd__ = _infix(0)
    __sub__, __rsub__ = _infix(1)
    __mul__, __rmul__ = _infix(2)
    __truediv__, __rtruediv__ = _infix(3)
    __pow__, __rpow__ = _infix(5)

    def __neg__(self) -> "PrefixLines":
        return PrefixLines("o16", self)

    def __abs__(self) -> "PrefixLines":
        return self.of("abs", self)
