"""Tests of rows `A @ y <= b` at exactly evaluated points. A row that passes is not thereby proven.

A row that follows from the terms' definitions and the columns' bounds is *local*. It must hold
wherever the columns in its variables are within those bounds, so it can be tested even if no
feasible point is known. Any other row is tested at exactly feasible points alone.
"""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Bool, Float, Int
from jaxcut._model.graph import SUM, Subexpr, ancestry
from jaxcut._verify import exact_numbers, worst_points
from jaxcut._verify.exact_numbers import Number, exact
from jaxcut._verify.true_values import Evaluator

# The points that are drawn for each scope, and how many of a row's tightest are evaluated exactly.
SAMPLES, TIGHTEST = 256, 2
# A scope with more variables or subexpressions gets no climb, which would cost much and gain
# little.
MAX_VARIABLES, MAX_SUBEXPRS = 16, 1000
# The rows of one search, which bounds its memory.
CHUNK = 1024


class Space(NamedTuple):
    """What the columns of some rows mean, and where those rows are claimed to hold.

    Attributes:
        columns: The subexpression of each column.
        bounds: The bounds on each subexpression that local rows may rest on.
        sides: Those that make a point feasible: the variables' own, the rows' and any cutoff.
    """

    subexprs: Sequence[Subexpr]
    columns: Int[np.ndarray, " columns"]
    integer: Bool[np.ndarray, " variables"]
    bounds: Float[np.ndarray, "2 subexprs"]
    sides: Float[np.ndarray, "2 subexprs"]


class Failure(NamedTuple):
    """A row, about how far it is violated, and the variables' values there."""

    row: int
    excess: float
    x: dict[int, float]


class Findings(NamedTuple):
    """For each row, the points at which it was evaluated exactly. And the rows that failed."""

    points: Int[np.ndarray, " rows"]
    failures: list[Failure]


def tested(
    space: Space,
    A: scipy.sparse.csr_array,
    b: Float[np.ndarray, " rows"],
    is_local: Bool[np.ndarray, " rows"],
    hints: Float[np.ndarray, "points variables"] | None = None,
    seed: int = 0,
) -> Findings:
    """Seek the worst point of each row, from random points and `hints`, and evaluate it there."""
    hints = np.zeros((0, len(space.integer))) if hints is None else hints
    test, groups = _RowTest(space, A, b, hints, seed), collections.defaultdict(list)
    for row in np.flatnonzero(is_local).tolist():
        groups[frozenset(test.subexprs_of(row))].append(row)
    scopes: dict[tuple[int, ...], list[int]] = collections.defaultdict(list)
    for subexprs, rows in groups.items():
        scopes[*ancestry(space.subexprs, subexprs)] += rows

    with exact_numbers.precision():
        failures = test.run(range(len(space.subexprs)), np.flatnonzero(~is_local), space.sides)
        for scope, rows in scopes.items():
            # A row may also rest on the bounds of a column that it does not use.
            if suspects := test.run(scope, np.array(rows), space.bounds):
                wider = test.graph.functions_of(suspects[0].x)
                own = np.array([each.row for each in suspects])
                suspects = test.run(wider, own, space.bounds, [each.x for each in suspects])
                failures += [each for suspect in suspects for each in test.with_parents(suspect)]
    return Findings(test.points, sorted(failures, key=lambda each: each.row))


class _RowTest:
    def __init__(
        self, space: Space, A: scipy.sparse.csr_array, b: np.ndarray, hints: np.ndarray, seed: int
    ) -> None:
        self.graph, self.points = Evaluator(space.subexprs), np.zeros(len(b), int)
        self._space, self._b, self._hints = space, b, hints
        entries = A.data, space.columns[A.indices], A.indptr
        self._A = scipy.sparse.csr_array(entries, (len(b), len(space.subexprs)))
        self._random = np.random.default_rng(seed)

    def subexprs_of(self, row: int) -> list[int]:
        return self._A.indices[slice(*self._A.indptr[row : row + 2])].tolist()

    def with_parents(self, suspect: Failure) -> list[Failure]:
        """Test again within the bounds of the terms that use the row's columns.

        A row of such a term that has lost its tiny entries rests on them, as `x <= 1e-9 * upper`
        does on the bound of `x / 1e-9`. The failure stands if no point is found within them.
        """
        subexprs, own, row = self._space.subexprs, set(self.subexprs_of(suspect.row)), suspect.row
        parents = [i for i, x in enumerate(subexprs) if x.kind != SUM and own & {*x.operands}]
        variables = [
            i for i in ancestry(subexprs, [*own, *parents]) if i < len(self._space.integer)
        ]
        if suspect.x.keys() >= set(variables):
            return [suspect]
        box, integer = self._space.bounds[:, variables], self._space.integer[variables]
        others = np.vstack(
            [self._hints[:, variables], worst_points.drawn(self._random, box, integer, SAMPLES).T]
        )
        starts = [dict(zip(variables, x, strict=True)) | suspect.x for x in others.tolist()]
        scope, points = self.graph.functions_of(variables), self.points[row]
        failures = self.run(scope, np.array([row]), self._space.bounds, starts)
        if self.points[row]:
            return failures
        self.points[row] = points
        return [suspect]

    def run(
        self,
        scope: Sequence[int],
        rows: Int[np.ndarray, " rows"],
        limits: Float[np.ndarray, "2 subexprs"],
        starts: Sequence[dict[int, float]] = (),
    ) -> list[Failure]:
        """Test rows at points where all subexpressions of the scope are within these limits."""
        if not len(rows):
            return []
        space, self.points[rows] = self._space, 0
        variables = [i for i in scope if i < len(space.integer)]
        integer, own = space.integer[variables], _Scope(self.graph, scope, limits[:, scope])
        box = limits[:, variables]
        boxes = [box] if limits is space.bounds else [box, space.bounds[:, variables]]
        given = np.reshape([[*x.values()] for x in starts], (len(starts), len(variables)))
        x = np.hstack(
            [
                worst_points.inside(np.vstack([given, self._hints[:, variables]]).T, box, integer),
                *(worst_points.drawn(self._random, each, integer, SAMPLES) for each in boxes),
            ]
        )
        y, is_allowed = own.roughly(x)
        x, y, failures = x[:, is_allowed], y[:, is_allowed], []
        for start in range(0, len(rows) if is_allowed.any() else 0, CHUNK):
            part = rows[start : start + CHUNK]
            A = self._A[part][:, scope]
            with np.errstate(all="ignore"):
                tried = x[:, np.argsort(-(A @ y), kind="stable")[:, :TIGHTEST]]
            if len(variables) <= MAX_VARIABLES and len(scope) <= MAX_SUBEXPRS:
                heights = functools.partial(own.heights, A.toarray())
                best = worst_points.climbed(self._random, heights, tried[..., 0], box, integer)
                tried = np.dstack([best, tried])
            for row, points in zip(part.tolist(), tried.transpose(1, 2, 0).tolist(), strict=True):
                failures += self._judged(row, own, variables, points)
        return failures

    def _judged(self, row: int, own: "_Scope", variables: list[int], points: list) -> list[Failure]:
        span = slice(*self._A.indptr[row : row + 2])
        terms = [*zip(self.subexprs_of(row), map(exact, self._A.data[span].tolist()), strict=True)]
        for point in dict.fromkeys(map(tuple, points)):
            if (y := own.exactly(point)) is not None:
                self.points[row] += 1
                excess = sum((weight * y[i] for i, weight in terms), -exact(self._b[row]))
                if excess > 0:
                    x = dict(zip(variables, point, strict=True))
                    return [Failure(row, exact_numbers.nearest(excess), x)]
        return []


class _Scope:
    """Some subexpressions' values, at points where all are defined and within their limits."""

    def __init__(
        self, graph: Evaluator, scope: Sequence[int], limits: Float[np.ndarray, "2 scope"]
    ) -> None:
        self._graph, self._scope = graph, scope
        self._lower, self._upper = np.nan_to_num(limits)[..., None]
        self._limits = [
            [
                (i, exact(end))
                for i, end in zip(scope, ends.tolist(), strict=True)
                if abs(end) < np.inf
            ]
            for ends in limits
        ]
        self.exactly = functools.lru_cache(SAMPLES)(self._exactly)

    def roughly(self, x: Float[np.ndarray, "variables batch"]) -> tuple[np.ndarray, np.ndarray]:
        y = self._graph.roughly(self._scope, x)
        return y, ((self._lower <= y) & (y <= self._upper)).all(0)

    def heights(
        self, A: Float[np.ndarray, "rows scope"], x: Float[np.ndarray, "variables rows moves"]
    ) -> Float[np.ndarray, "rows moves"]:
        y, is_allowed = self.roughly(x.reshape(len(x), x.shape[1] * x.shape[2]))
        found = np.einsum("rs,srm->rm", A, y.reshape(len(y), *x.shape[1:]))
        return np.where(is_allowed.reshape(found.shape) & np.isfinite(found), found, -np.inf)

    def _exactly(self, x: tuple[float, ...]) -> dict[int, Number] | None:
        y, (lower, upper) = self._graph.exactly(self._scope, x), self._limits
        if y is None or any(y[i] < end for i, end in lower) or any(y[i] > end for i, end in upper):
            return None
        return y
