"""What a branching rule sees: a batch of bounded nodes, and the ways to look ahead from them."""

import functools
from collections.abc import Callable

import numpy as np

from jaxcut._backend.types import Bool, Float, Int
from jaxcut._search.root.cut_loop import SMALL_BOUND
from jaxcut._search.tree.bounding import BoundedNodes, Bounding, PerColumn
from jaxcut._search.tree.node_selection import OpenNodes, only
from jaxcut._search.tree.violation_shares import shares

# An interval is not split once it is this narrow, relative to its values, or this far out.
NARROWEST, FURTHEST = 1e-11, 1e15
# A branching point keeps this share of the interval on each side.
MARGIN = 0.02
# The usual point is this share of the way from the relaxation's optimum to the middle.
PULL = 0.75

Picked = Float[np.ndarray, "batch k"]
Both = Float[np.ndarray, "2 batch k"]
Rule = Callable[["Nodes"], tuple[PerColumn, PerColumn]]


class Nodes:
    """A batch of nodes that must be split. Objectives are minimised, so a maximum's are negated.

    The columns are the variables, and with HiGHS then the terms. All arrays are NumPy's.

    Attributes:
        lower, upper, point: The boxes, and the relaxation's optimum in each.
        bound, gap, depth: For each node. The gap is what its bound must gain to close it.
        root, integer: For each column, its two bounds in the first node, and whether it is whole.
        pseudocosts: For each column's two branches, the mean share of the gap that it has closed,
            per unit of `expected`.
        best: The variables of the best point so far, or None.
    """

    def __init__(
        self,
        bounding: Bounding,
        solved: BoundedNodes,
        depth: Int[np.ndarray, " batch"],
        cutoff: float,
        pseudocosts: Float[np.ndarray, "2 columns"],
        best: Float[np.ndarray, " variables"] | None,
    ) -> None:
        self._bounding, self._solved, self._cutoff = bounding, solved, cutoff
        self.bound, self.lower, self.upper, self.point = solved[:4]
        self.depth, self.pseudocosts, self.best = depth, pseudocosts, best
        self.root, self.integer, self.products = bounding.box, bounding.whole, bounding.products
        self.gap = gaps(self.bound, cutoff)

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, rows: slice | np.ndarray) -> "Nodes":
        solved, rest = only(self._solved, rows), (self._cutoff, self.pseudocosts, self.best)
        return Nodes(self._bounding, solved, self.depth[rows], *rest)

    @functools.cached_property
    @np.errstate(all="ignore")
    def widths(self) -> PerColumn:
        """As shares of those in the first node. One that is still infinite counts as 2."""
        width, first = self.upper - self.lower, self.root[1] - self.root[0]
        finite = np.where(first < np.inf, width / first, width / (width + 1 + np.abs(self.point)))
        return np.where(width < np.inf, np.nan_to_num(finite), 2)

    @functools.cached_property
    @np.errstate(all="ignore")
    def divisible(self) -> Bool[np.ndarray, "batch columns"]:
        near = np.abs(np.clip(0, self.lower, self.upper))
        return (self.upper - self.lower > NARROWEST * np.maximum(near, 1e-3)) & (near < FURTHEST)

    @functools.cached_property
    def candidates(self) -> Bool[np.ndarray, "batch columns"]:
        """The columns that are worth splitting."""
        own = self._bounding.candidates(self._solved) & self.divisible
        others = self._bounding.nonlinear & self.divisible
        own = np.where(own.any(1, keepdims=True), own, others)
        # No rule may split one column for ever while another stays wide.
        widths = np.where(own, np.where(self.integer, 1, self.widths), 0)
        return own & (widths >= 1e-4 * widths.max(1, keepdims=True))

    @functools.cached_property
    def violation(self) -> PerColumn:
        """The share of the relaxation's error that is due to each candidate."""
        own = shares(self._bounding.violation(self._solved) * self.candidates)
        own = shares((own + self._bounding.fractions(self.point)) * self.candidates)
        return shares(own + 1e-6 * self.widths * self.candidates)

    @functools.cached_property
    def expected(self) -> Float[np.ndarray, "2 batch columns"]:
        """How far each branch moves a fractional integer, and for other columns their violation."""
        below, is_fractional = self.point % 1, self._bounding.fractions(self.point) > 0
        return np.where(is_fractional, [below, 1 - below], self.violation)

    @functools.cached_property
    @np.errstate(all="ignore")
    def points(self) -> PerColumn:
        """The usual place to split each column."""
        middle = self.point + PULL * (self.lower / 2 + self.upper / 2 - self.point)
        is_kept = ~np.isfinite(middle) | (self._bounding.fractions(self.point) > 0)
        return np.where(is_kept, self.point, middle)

    @functools.cached_property
    def gradient(self) -> Float[np.ndarray, "2 batch columns"]:
        """The derivatives of `node_bound` in the lower and in the upper ends."""
        return self._bounding.slopes(self.lower, self.upper)[1]

    def children(self, columns: Int[np.ndarray, "batch k"], points: Picked) -> Both:
        """The bounds of both children of k branches of each node, from one batch.

        A column that is no candidate is skipped, and gets the node's own bound.
        """
        is_used, children = self._branches(columns, points)
        bounds = np.zeros((2, *columns.shape)) + self.bound[:, None]
        if is_used.any():
            bounds[:, is_used] = self._bounding(children, self._cutoff).bound.reshape(2, -1)
        return bounds

    def sensitivities(
        self, columns: Int[np.ndarray, "batch k"], points: Picked
    ) -> tuple[Both, Both]:
        """The same from `node_bound`, and the derivatives of those bounds in the points."""
        is_used, children = self._branches(columns, points)
        bounds, slopes = np.zeros((2, 2, *columns.shape))
        bounds += self.bound[:, None]
        if count := np.count_nonzero(is_used):
            found, (in_lower, in_upper) = self._bounding.slopes(children.lower, children.upper)
            own = np.arange(count), columns[is_used]
            bounds[:, is_used] = found.reshape(2, -1)
            slopes[:, is_used] = in_upper[:count][own], in_lower[count:][own]
        return bounds, np.where(self.integer[columns], 0, slopes)

    @np.errstate(all="ignore")
    def split(
        self, rows: Int[np.ndarray, " k"], columns: Int[np.ndarray, " k"], points: np.ndarray
    ) -> OpenNodes:
        """The lower children of these nodes, and then the upper ones."""
        lower, upper = self.lower[rows, columns], self.upper[rows, columns]
        is_finite, is_whole = upper - lower < np.inf, self.integer[columns]
        room = (
            np.where(is_finite, MARGIN * (upper - lower), 1 + np.abs(x)) for x in (lower, upper)
        )
        least, most = (
            x + sign * own for x, sign, own in zip((lower, upper), (1, -1), room, strict=True)
        )
        inside = np.fmin(np.fmax(np.clip(points, -FURTHEST, FURTHEST), least), most)
        whole = np.clip(np.floor(np.where(is_finite, points, inside)), lower, upper - 1)
        inside = np.clip(np.where(is_whole, whole, inside), lower, upper)
        both, count = np.r_[rows, rows], len(rows)
        solved = only(self._solved, both)
        solved.upper[np.arange(count), columns] = inside
        solved.lower[count + np.arange(count), columns] = inside + is_whole
        children = OpenNodes.of(solved.lower, solved.upper)
        return children._replace(
            bound=solved.bound, depth=self.depth[both] + 1, memory=solved.memory
        )

    def _branches(self, columns: np.ndarray, points: Picked) -> tuple[np.ndarray, OpenNodes]:
        is_used = np.take_along_axis(self.candidates, columns, 1)
        return is_used, self.split(np.nonzero(is_used)[0], columns[is_used], points[is_used])


@np.errstate(all="ignore")
def gaps(bound: Float[np.ndarray, " batch"], cutoff: float) -> Float[np.ndarray, " batch"]:
    """Without a cutoff or a finite bound, the bound's size or 1 stands in."""
    size = np.where(np.isfinite(bound), np.maximum(np.abs(bound), SMALL_BOUND), 1)
    return np.where(np.isfinite(cutoff - bound), np.maximum(cutoff - bound, 1e-12 * size), size)
