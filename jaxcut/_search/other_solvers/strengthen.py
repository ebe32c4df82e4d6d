"""`strengthen`: what a search has found that another nonlinear solver would not find by itself."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Bool, Float, Int
from jaxcut._cuts.cleaning import SparseRows, in_range, row_extremes
from jaxcut._cuts.families import BASE
from jaxcut._cuts.separator import Widened
from jaxcut._formats.builder import ModelBuilder
from jaxcut._formats.spelling import distinct
from jaxcut._lp.derived_programs import only_rows
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.solver import LpSolver
from jaxcut._model.domains import is_closed_log
from jaxcut._model.graph import Subexpr
from jaxcut._model.model import Model
from jaxcut._model.translation import Language, folded, own_language
from jaxcut._search.budget import Budget
from jaxcut._search.cut_pool import SLACK
from jaxcut._search.other_solvers import root_search
from jaxcut._search.region import Region
from jaxcut._search.root.cut_loop import Evidence, gap_of
from jaxcut._search.time_limit import SearchThread

# Solvers meet a column's definition within an absolute tolerance, which larger values defeat.
LARGEST_COLUMN = 1e7
# Cuts and their columns slow each of a solver's nodes. They must take this share off the gap.
# Where no point is known, they must raise the bound by this share of its size.
PAYS, PAYS_UNSEEN = 1 / 3, 1e-3
# Each of the two LPs that show whether they do gets this long, even if time is up.
CHECKING = 0.25


class Additions(NamedTuple):
    """Bounds, columns and rows that a model can take on, in the numbering of a region's LP.

    Attributes:
        columns: The new ones. The first are `defined` by their subexpressions, and the rest are the
            grid's.
    """

    subexprs: Sequence[Subexpr]
    names: Sequence[str]
    box: Float[np.ndarray, "2 columns"]
    columns: Int[np.ndarray, " new"]
    defined: int
    rows: SparseRows

    def made(self, variable: Callable[[str, float, float], Any]) -> dict[int, Any]:
        """Make a variable for each new column, from its name and its bounds."""
        return {i: variable(self.names[i], *self.box[:, i].tolist()) for i in self.columns.tolist()}

    def stated(
        self, variables: Sequence[Any], new: dict[int, Any], language: Language
    ) -> Iterator[tuple[str, Any, float, float]]:
        """The name, body and sides of each new row, the columns' definitions first."""
        defined, known = self.columns[: self.defined].tolist(), dict(enumerate(variables)) | new
        for i, term in zip(
            defined, folded(self.subexprs, variables, defined, language), strict=True
        ):
            yield f"define_{self.names[i]}", term - known[i], 0.0, 0.0
        A, lower, upper = self.rows
        for k, sides in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
            columns, weights = (
                x[A.indptr[k] : A.indptr[k + 1]].tolist() for x in (A.indices, A.data)
            )
            yield (
                f"cut_{k}",
                language.linear(zip(map(known.get, columns), weights, strict=True), 0),
                *sides,
            )


def strengthen(
    model: Model,
    *,
    keep: root_search.Keep = "feasible",
    effort: float = 1,
    time_limit: float | None = None,
) -> Model:
    """The model with tighter bounds, and with the cuts and columns that hold up jaxcut's bound.

    Its own variables and rows come first. Its rows keep their terms, so solvers still see those.

    >>> strengthen(jaxcut.examples.load("polynomial"), effort=0).names[:5]
    ('a', 'b', 'c', 'd', 'e')

    Args:
        keep: "feasible" removes no feasible point. "optimal" narrows much more, and keeps the
            points that are about as good as the best one found.
        effort, time_limit: As for `bound`.
    """
    budget = root_search.budget_for(keep, effort, time_limit)
    found = additions(model, keep, effort, budget)
    box = found.box[:, : len(model.names)]
    if not len(found.rows.lower) and (box == [model.lower, model.upper]).all():
        return model
    builder = ModelBuilder()
    variables = [
        builder.variable(name, *found.box[:, i], integer=model.integer[i])
        for i, name in enumerate(model.names)
    ]
    new, language = found.made(builder.variable), own_language(variables[0].registry)
    goal, *bodies = folded(
        model.graph.subexprs, variables, [model.objective, *model.rows], language
    )
    (builder.minimize if model.sense == "min" else builder.maximize)(goal)
    rows = [*zip(model.row_names, bodies, model.row_lower, model.row_upper, strict=True)]
    rows += found.stated(variables, new, language)
    for name, row in zip(distinct(row[0] for row in rows), rows, strict=True):
        builder.constrain(*row[1:], name=name)
    return builder.build()


def additions(
    model: Model,
    keep: root_search.Keep,
    effort: float,
    budget: Budget,
) -> Additions:
    """There are none if time ends before the first LP, or if no point meets all rows exactly."""
    thread, shares = SearchThread[Evidence | None](budget.deadline, None), set[float]()
    best = np.inf

    def separator_of(share: float) -> Widened:
        shares.add(share)
        return Widened(share, model, None)

    def search() -> Evidence:
        nonlocal best
        rounds, best = root_search.searched(separator_of, keep, effort, budget, thread.publish)
        return rounds.last

    lp = thread.run(search)
    if lp is not None and (lp.solution.bound == np.inf or shares == {0}):
        return _additions(lp, best, max(budget.deadline - time.monotonic(), CHECKING))
    box, none = np.array([model.lower, model.upper]), np.zeros(0, int)
    rows = SparseRows(scipy.sparse.csr_array((0, len(model.names))), none, none)
    return Additions(model.graph.subexprs, model.names, box, none, 0, rows)


def _additions(lp: Evidence, best: float, seconds: float) -> Additions:
    """Those of an infeasible model are one row that no point meets."""
    (region, program, families, solution), size = lp, len(lp.region.model.names)
    box, A = np.array([program.lower, program.upper]), program.A
    rows = SparseRows(A, program.row_lower, program.row_upper)
    is_kept = np.zeros(A.shape[0], bool)
    if solution.bound == np.inf:
        box[:, :size] = region.stated.lower, region.stated.upper
        first = scipy.sparse.csr_array(([1.0, 1.0], [0, 0], [0, 1, 2]), (2, A.shape[1]))
        rows, is_kept = (
            SparseRows(first, np.array([1, -np.inf]), np.array([np.inf, 0])),
            np.ones(2, bool),
        )
    elif (y := solution.point) is not None:
        distance = np.minimum(rows.upper - A @ y, A @ y - rows.lower)
        is_known, cuts = _is_known(region, A), slice(len(distance) - len(families), None)
        is_known[cuts] = [name == BASE for name in families]
        is_kept = distance <= SLACK * (1 + abs(A) @ np.abs(y))
        is_kept[cuts] = solution.cut_duals > 0
        is_kept &= ~is_known
        is_unfit = np.abs(box).max(0) > LARGEST_COLUMN
        is_unfit[_on_closed_logs(region.graph.subexprs[: region.lasting])] = True
        is_kept &= abs(A[:, size:]) @ is_unfit[size:] == 0
        is_kept = _with_grids(region, A, is_kept & ~_is_variable_bound(region, A))
        is_kept &= _pays(program, is_known, is_kept, best, seconds)
    rows = in_range(rows, box, -np.log2(row_extremes(rows.A)[1]))
    is_kept &= np.isfinite(rows.lower) | np.isfinite(rows.upper)
    rows = SparseRows(rows.A[np.flatnonzero(is_kept)], rows.lower[is_kept], rows.upper[is_kept])
    columns = np.unique(rows.A.indices[rows.A.indices >= size])
    defined = int(np.count_nonzero(columns < region.lasting))
    return Additions(region.graph.subexprs, program.names, box, columns, defined, rows)


def _pays(
    program: LinearProgram, is_known: np.ndarray, is_new: np.ndarray, best: float, seconds: float
) -> bool:
    """Whether the new rows take enough off the gap that the known ones leave."""
    if not is_new.any():
        return False
    before, after = (
        LpSolver(only_rows(program, np.flatnonzero(rows))).solve(seconds).bound
        for rows in (is_known, is_known | is_new)
    )
    share = PAYS if best < np.inf else PAYS_UNSEEN
    return after > before + (share * gap_of(before, best) if before > -np.inf else 0)


def _on_closed_logs(subexprs: Sequence[Subexpr]) -> list[int]:
    """The terms that another solver would take to be undefined where the base of x ** y is zero."""
    found: set[int] = set()
    for index, subexpr in enumerate(subexprs):
        if is_closed_log(subexpr) or not found.isdisjoint(subexpr.operands):
            found.add(index)
    return sorted(found)


def _is_known(region: Region, A: scipy.sparse.csr_array) -> Bool[np.ndarray, " rows"]:
    """The model's rows, and those on one term and its operands, which any solver derives."""
    subexprs, known = region.graph.subexprs, np.arange(A.shape[0]) < len(region.model.rows)
    for row, columns in enumerate(np.split(A.indices, A.indptr[1:-1])):
        if (last := columns.max(initial=0)) < region.lasting:
            known[row] |= {*columns.tolist()} <= {last, *subexprs[last].operands}
    return known


def _is_variable_bound(region: Region, A: scipy.sparse.csr_array) -> Bool[np.ndarray, " rows"]:
    """Rows in a general integer and one more column. Some lead SCIP 10.0 to a wrong optimum."""
    is_general, lasting = np.zeros(A.shape[1], bool), region.lasting
    is_general[:lasting] = region.whole[:lasting] & (region.widths[:lasting] > 1)
    return (np.diff(A.indptr) == 2) & (abs(A) @ is_general > 0)


def _with_grids(region: Region, A: scipy.sparse.csr_array, is_kept: np.ndarray) -> np.ndarray:
    """A grid's rows are kept only if a kept row uses it together with another grid."""
    if not (bases := region.engine.grid.bases).size:
        return is_kept
    pieces = region.engine.grid.pieces
    on_grid = A[:, region.lasting :].tocoo()
    row, grid = on_grid.row, on_grid.col // pieces
    others = np.diff(A[:, : region.lasting].indptr)[row]
    is_own = others == (np.asarray(A[row, bases[grid]]) != 0)
    is_joint = np.isin(row, row[1:][(np.diff(row) == 0) & (np.diff(grid) != 0)])
    is_needed = np.isin(grid, grid[is_joint & is_kept[row]])
    is_kept[row] = is_needed & (is_own | is_kept[row])
    return is_kept
