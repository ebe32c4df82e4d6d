"""The segments that follow the header, gathered in any order and checked to be complete."""

import collections
import dataclasses
import math
from collections.abc import Sequence

from jaxcut._formats.nl.header import Header
from jaxcut._formats.nl.prefix import ExpressionReader
from jaxcut._formats.nl.tokens import Tokens, count
from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Expression

# The suffixes that declare special ordered sets. No other suffix changes the feasible set.
_SOS_SUFFIXES = ("sosno", "sos")


@dataclasses.dataclass
class Function:
    """A row's body or an objective. `mark` is the position of its C or O segment."""

    parts: list[Expression] = dataclasses.field(default_factory=list)
    mark: int = 0
    maximize: bool = False

    def total(self) -> Expression:
        return sum(self.parts[1:], self.parts[0])


@dataclasses.dataclass
class Contents:
    """What the segments hold, in the file's order.

    Attributes:
        in_rows, in_objectives: The variables that the nonlinear rows' J and the G segments list.
    """

    rows: list[Function]
    objectives: list[Function]
    row_bounds: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    bounds: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    in_rows: set[int] = dataclasses.field(default_factory=set)
    in_objectives: set[int] = dataclasses.field(default_factory=set)
    start: dict[int, float] = dataclasses.field(default_factory=dict)


class SegmentReader:
    """Reads all that follows the header, as functions of the given variables."""

    def __init__(self, tokens: Tokens, header: Header, variables: Sequence[Expression]) -> None:
        self._tokens, self._header = tokens, header
        self._expressions = ExpressionReader(tokens, variables, header)
        self._contents = Contents(
            rows=[Function() for _ in range(header.rows)],
            objectives=[Function() for _ in range(header.objectives)],
        )
        self._seen, self._first, self._last = set[str](), "", ""
        self._nonzeros, self._mentions = collections.Counter[str](), collections.Counter[str]()

    def read(self) -> Contents:
        while not self._tokens.finished():
            self._last = self._tokens.key()
            self._first = self._first or self._last
            self._expressions.met.clear()
            self._segment(self._last)
        self._check_complete()
        return self._contents

    def _segment(self, key: str) -> None:
        tokens, header, contents = self._tokens, self._header, self._contents
        match key:
            case "C":
                self._nonlinear_part(key, contents.rows, *tokens.fields("i"))
            case "O":
                self._nonlinear_part(key, contents.objectives, *tokens.fields("ii"))
            case "J":
                self._linear_part(key, contents.rows)
            case "G":
                self._linear_part(key, contents.objectives)
            case "V":
                index, terms, _ = tokens.fields("iii")
                self._once(f"V{index}")
                self._expressions.define(index, terms)
            case "r":
                contents.row_bounds = self._bounds(key, header.rows)
            case "b":
                contents.bounds = self._bounds(key, header.variables)
            case "x":
                self._start()
            case "d":  # Initial multipliers.
                self._skip(key, "id")
            case "k" | "K":  # The lengths of the Jacobian's columns.
                self._skip(key, "i")
            case "S":
                self._suffix()
            case "F":
                name = tokens.fields("iiis")[-1]
                raise ModelError(f"the imported function {name!r} is not supported")
            case "L":
                raise ModelError("logical constraints are not supported")
            case _:
                raise ModelError(f"expected the start of a segment, found {key!r}")

    def _once(self, label: str) -> None:
        if label in self._seen:
            raise ModelError(f"segment {label} appears twice")
        self._seen.add(label)

    def _select(self, key: str, functions: list[Function], index: int) -> Function:
        if not 0 <= index < len(functions):
            raise ModelError(
                f"segment {key}{index} is out of range: the header declares {len(functions)}"
            )
        self._once(f"{key}{index}")
        return functions[index]

    def _nonlinear_part(
        self, key: str, functions: list[Function], index: int, sense: int = 0
    ) -> None:
        function = self._select(key, functions, index)
        if sense not in (0, 1):
            raise ModelError(f"an objective's sense must be 0 or 1, not {sense}")
        function.mark, function.maximize = self._tokens.mark, sense == 1
        function.parts.append(self._expressions.nonlinear())
        self._nonzeros[key] += len(self._expressions.met)
        self._mentions[key] += self._expressions.met.total()

    def _linear_part(self, key: str, functions: list[Function]) -> None:
        index, terms = self._tokens.fields("ii")
        self._select(key, functions, index).parts.append(self._expressions.linear(terms))
        self._nonzeros[key] += terms
        if key == "G":
            self._contents.in_objectives.update(self._expressions.met)
        elif index < self._header.nonlinear_rows:
            self._contents.in_rows.update(self._expressions.met)

    def _bounds(self, key: str, size: int) -> list[tuple[float, float]]:
        self._tokens.fields("")
        self._once(key)
        return [_read_bounds(self._tokens) for _ in range(size)]

    def _skip(self, key: str, layout: str) -> None:
        self._once(key)
        for _ in range(count(*self._tokens.fields("i"))):
            self._tokens.fields(layout)

    def _start(self) -> None:
        """It says nothing of the model, so an entry for no variable is passed over."""
        self._once("x")
        for _ in range(count(*self._tokens.fields("i"))):
            index, value = self._tokens.fields("id")
            if 0 <= index < self._header.variables:
                self._contents.start[index] = value

    def _suffix(self) -> None:
        kind, size, name = self._tokens.fields("iis")
        holds_floats = kind & 4
        for _ in range(count(size)):
            _, value = self._tokens.fields("id" if holds_floats else "ii")
            if value and name in _SOS_SUFFIXES:
                raise ModelError(f"SOS constraints (the suffix {name!r}) are not supported")

    def _check_complete(self) -> None:
        """No record marks the end of a file, so only the header's counts can reveal a cut."""
        header = self._header
        required = [f"C{index}" for index in range(header.rows)]
        required += [f"O{index}" for index in range(header.objectives)]
        required += ["r", "b"] if header.rows else ["b"]
        for label in required:
            if label not in self._seen:
                raise ModelError(f"the file ends without segment {label}, and may be truncated")
        for key, declared in (("J", header.jacobian_nonzeros), ("G", header.gradient_nonzeros)):
            found = self._nonzeros[key]
            if key == "J" and self._is_like_scips(declared - found):
                continue
            if found != declared:
                raise ModelError(
                    f"the header declares {declared} term(s) in {key} segments, and the file has "
                    f"{found}" + (": it may be truncated" if found < declared else "")
                )

    def _is_like_scips(self, unlisted: int) -> bool:
        """SCIP counts the nonlinear rows' entries, but lists neither them nor the columns.

        In a problem that it has copied, it counts a variable each time that it appears.
        """
        rows, counts = self._header.rows, [self._nonzeros["C"]]
        if rows == self._header.nonlinear_rows or f"J{rows - 1}" in self._seen:
            counts.append(self._mentions["C"])
        adds_up = self._first == "b" and unlisted in counts
        return (adds_up or self._last == "G") and not self._seen & {"k", "K"}


def _read_bounds(tokens: Tokens) -> tuple[float, float]:
    lower, upper = -math.inf, math.inf
    match tokens.key():
        case "0":
            lower, upper = tokens.fields("dd")
        case "1":
            (upper,) = tokens.fields("d")
        case "2":
            (lower,) = tokens.fields("d")
        case "3":
            tokens.fields("")
        case "4":
            lower = upper = tokens.fields("d")[0]
        case "5":
            raise ModelError("complementarity constraints are not supported")
        case other:
            raise ModelError(f"expected a kind of bound from 0 to 4, found {other!r}")
    if lower == math.inf or upper == -math.inf:
        raise ModelError(f"no number lies within the bounds [{lower}, {upper}]")
    return lower, upper
