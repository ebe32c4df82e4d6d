"""What a cut family is given, if it needs the solved LP and not only a point."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Bool, Float, Int
from jaxcut._cuts.boxes import Box
from jaxcut._cuts.columns.factoring import Factoring
from jaxcut._lp.program import LinearProgram

# A and b, of cuts `A @ y <= b` on all of the LP's columns.
SparseCuts = tuple[scipy.sparse.csr_array, Float[np.ndarray, " cuts"]]


class Work(Protocol):
    """The search's budget. A costly family charges its work, and stops when none is left."""

    deadline: float

    def spend(self, microseconds: float, /) -> None: ...
    def lasts(self) -> bool: ...


@dataclasses.dataclass(frozen=True)
class SolvedLP:
    """A minimisation and its optimum. A cut must hold at every feasible point of the `box`.

    Attributes:
        program, point: The LP with its cuts so far, and the optimum that is to be cut off.
        graph: Column i is the subexpression `graph.subexprs[i]`, for i below `graph_columns`.
        graph_columns: That is all of the graph's columns, unless the LP has only the variables.
            Any further columns are the grid's.
        box, whole: The bounds of the graph's columns, and which are whole numbers.
        tableau: For some basic columns, the multipliers of the rows that give their tableau rows.
        enclose: In a part of the box, the breakpoints and enclosures of `graph.subtrees`.
        implications: What probing found for each integer, as rows `a * y[i] + c * y[j] <= b` that
            are stored as (i, a, j, c, b).
        memory: The family's own, from round to round. It is emptied when the box changes.
        reach: If above zero, `point` is a local optimum, and cuts with less slack there are wanted.
    """

    program: LinearProgram
    point: Float[np.ndarray, " columns"]
    graph: Factoring
    graph_columns: int
    box: Box
    whole: Bool[np.ndarray, " columns"]
    tableau: Callable[[Int[np.ndarray, " k"]], Float[np.ndarray, "k rows"]]
    enclose: Callable[[Box], dict[int, Float[np.ndarray, "3 breakpoints"]]]
    implications: dict[int, Float[np.ndarray, "rows 5"]]
    work: Work
    memory: dict[Any, Any]
    reach: float = 0
