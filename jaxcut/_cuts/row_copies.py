"""A model's nonlinear rows as tables, and as a graph in which each has its own copy of all it uses.

One reverse sweep then gives the slopes of all rows, at a cost that grows with the nonzeros and not
with rows times variables.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.types import Array, Bool, Float, Int
from jaxcut._model.graph import SUM, VARIABLE, Subexpr, ancestry, renumbered


class RowGroup(NamedTuple):
    """Rows of about one width, each `linear @ x + constant` plus one output of the plan.

    Attributes:
        columns, leaves: Each entry's variable and the row's own copy of it, or -1.
        is_narrow: Whether float32 holds the entry of `linear` exactly.
        sides: The upper side, and then the negative of the lower one.
    """

    output: Int[Array, "rows 1"]
    columns: Int[Array, "width rows 1"]
    leaves: Int[Array, "width rows 1"]
    linear: Float[Array, "width rows 1"]
    is_narrow: Bool[Array, "width rows 1"]
    constant: Float[Array, "rows 1"]
    sides: Float[Array, "2 rows 1"]


class CopiedRow(NamedTuple):
    """`entries` gives each variable's leaf, or -1, and its weight in the linear part."""

    output: int
    entries: dict[int, tuple[int, float]]
    constant: float


class Copies:
    """A graph in which no two rows share a subexpression."""

    def __init__(self, subexprs: Sequence[Subexpr]) -> None:
        self._source = subexprs
        self.subexprs: list[Subexpr] = []
        self.outputs: list[int] = []
        self.leaves: list[int] = []
        self.variables: list[int] = []
        self.originals: dict[int, int] = {}

    def add(self, body: int) -> CopiedRow | None:
        """Copy the nonlinear part of a row, if it has one."""
        source, subexpr = self._source, self._source[body]
        terms = (
            dict(zip(subexpr.operands, subexpr.weights, strict=True))
            if subexpr.kind == SUM
            else {body: 1.0}
        )
        linear = {i: terms.pop(i) for i in list(terms) if source[i].kind == VARIABLE}
        if not terms:
            return None
        moved = {old: len(self.subexprs) + k for k, old in enumerate(ancestry(source, terms))}
        entries = {i: (-1, weight) for i, weight in linear.items()}
        for old, place in moved.items():
            self.subexprs.append(renumbered(source[old], moved))
            self.originals[place] = old
            if source[old].kind == VARIABLE:
                entries[old] = len(self.leaves), linear.get(old, 0.0)
                self.leaves.append(place)
                self.variables.append(old)
        self.outputs.append(len(self.subexprs))
        self.subexprs.append(renumbered(Subexpr(SUM, tuple(terms), tuple(terms.values())), moved))
        return CopiedRow(
            len(self.outputs) - 1, entries, subexpr.parameter if subexpr.kind == SUM else 0.0
        )


def grouped(rows: list[CopiedRow], sides: Float[np.ndarray, "2 rows"]) -> RowGroup:
    width = max(len(row.entries) for row in rows)
    entries = [[(i, *own) for i, own in row.entries.items()] for row in rows]
    padded = np.array([own + [(-1, -1, 0)] * (width - len(own)) for own in entries], float)
    (columns, leaves), linear = padded.T[:2].astype(np.int32), padded.T[2]
    with np.errstate(over="ignore", under="ignore"):
        is_narrow = linear.astype(np.float32) == linear
    outputs, _, constants = zip(*rows, strict=True)
    fields: Any = (
        np.array(outputs, np.int32),
        columns,
        leaves,
        linear,
        is_narrow,
        np.array(constants),
        sides,
    )
    return RowGroup(*(x[..., None] for x in fields))
