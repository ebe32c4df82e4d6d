"""Linear programs as the text of .lp and of free .mps files."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._formats.spelling import distinct, escaped, number
from jaxcut._lp.program import LinearProgram

# CPLEX and Gurobi take no longer name.
LONGEST_NAME = 255
_KEYWORDS = (
    "min|max|minimi[sz]e|maximi[sz]e|minimum|maximum|subject|such|st|s\\.t\\.|st\\.|bounds?|free|gen"
    "|generals?|integers?|int|bin|binary|binaries|semis?|sos|end|lazy|user"
)
# A name may not read as a keyword, or start like a number.
_NOT_IN_LP = re.compile(
    rf"[^a-z0-9_.,()#]|^(?=[\d.]|inf|nan|(?:{_KEYWORDS})$).", re.IGNORECASE | re.ASCII
)
_NOT_IN_MPS = re.compile(
    r"[^!-~]|[%']|^(?=[$*]|(?:name|objsense|qsection|qcmatrix|csection|rhs|ranges|bounds)$).",
    re.IGNORECASE | re.ASCII,
)


class _FileRow(NamedTuple):
    name: str
    place: int
    relation: str
    side: float


def lp_text(program: LinearProgram) -> str:
    names, A = _names(program.names, _NOT_IN_LP), scipy.sparse.csr_array(program.A)

    def terms(columns: Sequence[int], values: Sequence[float]) -> Iterator[str]:
        for i, value in zip(columns, values, strict=True) if len(columns) else [(0, 0.0)]:
            yield f"  {_signed(value)} {names[i]}"

    goal, rows = _rows(program, _NOT_IN_LP)
    # Every column is in the objective, since readers order columns by their first use.
    lines = [f"{program.sense}imize", f" {goal}:", *terms(range(len(names)), program.cost.tolist())]
    lines += [f"  {_signed(program.offset)}"] * bool(program.offset) + ["subject to"]
    for name, index, relation, side in rows:
        own = slice(*A.indptr[index : index + 2])
        lines += [f" {name}:", *terms(A.indices[own].tolist(), A.data[own].tolist())]
        lines.append(f"  {relation} {number(side)}")
    lines.append("bounds")
    for name, lower, upper in zip(names, program.lower, program.upper, strict=True):
        lines.append(f" {_signed(lower)} <= {name} <= {_signed(upper)}")
    if program.integer.any():
        lines += ["general", *(f" {names[i]}" for i in np.flatnonzero(program.integer))]
    return "\n".join([*lines, "end\n"])


def mps_text(program: LinearProgram) -> str:
    names, (goal, rows) = _names(program.names, _NOT_IN_MPS), _rows(program, _NOT_IN_MPS)
    A = scipy.sparse.csc_array(scipy.sparse.csr_array(program.A)[[row.place for row in rows]])
    lines = [
        "NAME jaxcut",
        *["OBJSENSE", "    MAX"] * (program.sense == "max"),
        "ROWS",
        f" N {goal}",
    ]
    letters = {"=": "E", "<=": "L", ">=": "G"}
    lines += [*(f" {letters[row.relation]} {row.name}" for row in rows), "COLUMNS"]
    for i, name in enumerate(names):
        own = slice(*A.indptr[i : i + 2])
        entries = zip(A.indices[own].tolist(), A.data[own].tolist(), strict=True)
        column = [f"    {name} {goal} {number(program.cost[i])}"]
        column += [f"    {name} {rows[k].name} {number(value)}" for k, value in entries]
        if program.integer[i]:
            column = ["    MARKER 'MARKER' 'INTORG'", *column, "    MARKER 'MARKER' 'INTEND'"]
        lines += column
    sides = [(goal, -program.offset), *((row.name, row.side) for row in rows)]
    lines += ["RHS", *(f"    RHS {name} {number(side)}" for name, side in sides if side), "BOUNDS"]
    for name, lower, upper in zip(names, program.lower, program.upper, strict=True):
        lines.append(
            f" LO BOUNDS {name} {number(lower)}" if lower > -math.inf else f" MI BOUNDS {name}"
        )
        lines.append(
            f" UP BOUNDS {name} {number(upper)}" if upper < math.inf else f" PL BOUNDS {name}"
        )
    return "\n".join([*lines, "ENDATA\n"])


def _rows(program: LinearProgram, forbidden: re.Pattern[str]) -> tuple[str, list[_FileRow]]:
    """The objective's name and the rows. A range becomes two, which every reader gets exactly."""
    rows, more = [], []
    sides = zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
    for k, (lower, upper) in enumerate(sides):
        name = program.row_names[k] if k < len(program.row_names) else f"jaxcut_{k}"
        own = [("=", lower)] if lower == upper else [(">=", lower), ("<=", upper)]
        found = [_FileRow(name, k, *each) for each in own if math.isfinite(each[1])]
        rows += found[:1]
        more += [row._replace(name=f"{name}_upper") for row in found[1:]]
    *names, goal = _names([*(row.name for row in rows + more), "objective"], forbidden)
    return goal, [row._replace(name=x) for row, x in zip(rows + more, names, strict=True)]


def _names(names: Sequence[str], forbidden: re.Pattern[str]) -> list[str]:
    return distinct((escaped(name, forbidden) for name in names), LONGEST_NAME)


def _signed(value: float) -> str:
    return ("-" if value < 0 else "+") + number(abs(value))
