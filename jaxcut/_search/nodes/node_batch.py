"""What a branching rule sees: a batch of bounded nodes, and the ways to look ahead from them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from jaxcut._backend.imports import jax, with_jax
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.types import Bool, Float, Int
from jaxcut._model.model import Model
from jaxcut._search.nodes.bounding import (
    BoundedNodes,
    Bounding,
    Columns,
    PerColumn,
    fractions_of,
    shares,
)
from jaxcut._search.nodes.node_selection import OpenNodes, only
from jaxcut._search.nodes.splits import MOST_CHILDREN, Branch, Children, Either, Ends, children_of
from jaxcut._search.results import SMALL_BOUND

# An interval is not split once it is this narrow, relative to its values, or this far out.
NARROWEST, FURTHEST = 1e-11, 1e15
# No column is split while another is this many times as wide, relative to the first node.
LOPSIDED = 1e4
# The usual point is this share of the way from the relaxation's optimum to the middle.
PULL = 0.75
# A node is bounded again, and not split, if its candidates kept less than this of their widths.
SHRUNK = 0.6

Picked = Float[np.ndarray, "batch k"]
Both = Float[np.ndarray, "2 batch k"]
Rule = Callable[["Nodes"], "tuple[PerColumn, PerColumn] | Branch"]
Value = TypeVar("Value")


class NodeArrays(NamedTuple):
    """What the pass that bounds a node leaves of it.

    Attributes:
        inherited: The parent's bound.
        blame, rise: As in `Bounded`, for the box that was given.
        kept: The share of each width that narrowing left, or NaN if it has no meaning.
        wanted, divisible: The columns that the bounding would split, and those that can be.
    """

    bound: Float[Either, " *batch"]
    lower: Ends
    upper: Ends
    point: Ends
    depth: Int[Either, " *batch"]
    inherited: Float[Either, " *batch"]
    blame: Ends
    rise: Ends
    kept: Ends
    wanted: Bool[Either, "*batch columns"]
    divisible: Bool[Either, "*batch columns"]
    violation: Ends | None = None

    @classmethod
    def of(cls, given: Any, found: Any, wanted: Either, divisible: Either) -> Self:
        """From boxes as they were `given`, like `OpenNodes`, and `found`, like `BoundedNodes`."""
        kept = (found.upper - found.lower) / (given.upper - given.lower)
        boxes = xp.maximum(found.bound, given.bound), found.lower, found.upper, found.point
        wanted = xp.broadcast_to(wanted, kept.shape)
        return cls(
            *boxes, given.depth, given.bound, found.blame, found.rise, kept, wanted, divisible
        )


class TreeArrays(NamedTuple):
    """What all nodes of a tree share. `best` is NaN until there is a point."""

    columns: Columns
    cutoff: Float[Either, ""]
    best: Float[Either, " variables"]
    pseudocosts: Float[Either, "2 columns"] | None = None
    model: Model | None = None


def namespace_of(x: Either) -> contextlib.AbstractContextManager:
    """A context in which `xp` suits this array."""
    return on_numpy() if isinstance(x, np.ndarray | np.generic) else xp.settings()


class _Derived(Generic[Value]):
    """A property that is written in `xp`. It is kept only on NumPy, where it cannot be a tracer."""

    def __init__(self, function: Callable[["Nodes"], Value]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, nodes: "Nodes | None", kind: type) -> Value:
        if nodes is None:
            return self  # type: ignore[return-value]
        with namespace_of(nodes.lower):
            value = self._function(nodes)
            if xp.is_numpy:
                vars(nodes)[self._function.__name__] = value
        return value


class Nodes:
    """A batch of nodes that must be split. Objectives are minimised, so a maximum's are negated.

    The columns are the variables, and with HiGHS then the terms. A rule gets NumPy's arrays. As a
    pytree it passes into `jit`, but loses `gradient`, `children` and `sensitivities`.

    Attributes:
        lower, upper, point: The boxes, and the relaxation's optimum in each.
        bound, gap, depth: For each node. The gap is what its bound must gain to close it.
        root, integer: For each column, its two bounds in the first node, and whether it is whole.
        pseudocosts: For each column's two branches, the mean share of the gap that it has closed,
            per unit of `expected`.
        best: The variables of the best point so far, or None. JAX's array then holds NaN.
    """

    def __init__(
        self, own: NodeArrays, tree: TreeArrays, source: tuple[Bounding, BoundedNodes] | None = None
    ) -> None:
        self.own, self.tree, self._source = own, tree, source
        self.bound, self.lower, self.upper, self.point, self.depth = own[:5]
        self.root, self.integer, self.products = tree.columns[:3]

    @classmethod
    def of(
        cls,
        bounding: Bounding,
        given: OpenNodes,
        solved: BoundedNodes,
        cutoff: float,
        best: np.ndarray | None = None,
        pseudocosts: np.ndarray | None = None,
    ) -> Self:
        model = bounding.region.model
        best = np.full(len(model.names), np.nan) if best is None else best
        with on_numpy():
            divisible = divisible_of(solved.lower, solved.upper)
            own = NodeArrays.of(given, solved, bounding.candidates(solved), divisible)
        tree = TreeArrays(bounding.columns, np.float64(cutoff), best, pseudocosts, model)
        return cls(own, tree, (bounding, solved))

    def tree_flatten(self) -> tuple[tuple[NodeArrays, TreeArrays], None]:
        own = self.own._replace(violation=self.violation) if self._source else self.own
        return (own, self.tree), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[NodeArrays, TreeArrays]) -> Self:
        return cls(*children)

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, rows: Any) -> "Nodes":
        source = self._source and (self._source[0], only(self._source[1], rows))
        return Nodes(only(self.own, rows), self.tree, source)

    def each(self, function: Callable[["Nodes"], Value]) -> Value:
        """A JAX function of one node, for all nodes."""
        if not np.ndim(self.bound):
            return function(self)
        tree = jax.tree.map(jax.numpy.asarray, self.tree)
        return jax.vmap(lambda own: function(Nodes(own, tree)))(self.tree_flatten()[0][0])

    @property
    def best(self) -> Float[Either, " variables"] | None:
        best = self.tree.best
        return None if isinstance(best, np.ndarray) and np.isnan(best).any() else best

    @_Derived
    def pseudocosts(self) -> Float[Either, "2 columns"]:
        return xp.ones_like(self.root) if self.tree.pseudocosts is None else self.tree.pseudocosts

    @_Derived
    def gap(self) -> Float[Either, " *batch"]:
        return gaps(self.bound, self.tree.cutoff)

    @_Derived
    def widths(self) -> Ends:
        """As shares of those in the first node. One that is still infinite counts as 2."""
        width, first = self.upper - self.lower, self.root[1] - self.root[0]
        finite = xp.where(first < xp.inf, width / first, width / (width + 1 + xp.abs(self.point)))
        return xp.where(width < xp.inf, xp.nan_to_num(finite), 2)

    @property
    def divisible(self) -> Bool[Either, "*batch columns"]:
        return self.own.divisible

    @_Derived
    def candidates(self) -> Bool[Either, "*batch columns"]:
        """The columns that are worth splitting."""
        own, others = (x & self.divisible for x in (self.own.wanted, self.tree.columns.nonlinear))
        own = xp.where(own.any(-1, keepdims=True), own, others)
        widths = xp.where(own, xp.where(self.integer, 1, self.widths), 0)
        return own & (LOPSIDED * widths >= widths.max(-1, keepdims=True))

    @_Derived
    def fractions(self) -> Ends:
        """How far each of the model's integers is from a whole number."""
        return fractions_of(self.point, self.tree.columns.declared)

    @_Derived
    def is_repeated(self) -> Bool[Either, " *batch"]:
        """Whether narrowing has done so much that the node is bounded again, and not split."""
        kept = self.own.kept
        counts = self.tree.columns.nonlinear & ~xp.isnan(kept)
        is_shrunk = xp.where(counts, kept - SHRUNK, 0).sum(-1) < 0
        return xp.where(self.candidates.any(-1), is_shrunk, (kept < SHRUNK).any(-1))

    @_Derived
    def blame(self) -> Ends:
        """A quick estimate of `violation`, which costs nothing beside the bound."""
        own = self.own.blame * xp.where(xp.isnan(self.own.kept), 1, self.own.kept)
        return self._shared(xp.where(own > 0, xp.minimum(own, 1e30), 0))

    @_Derived
    def violation(self) -> Ends:
        """The share of the relaxation's error that is due to each candidate.

        Inside a jitted step it is `blame`.
        """
        if self._source is None:
            return self.blame if self.own.violation is None else self.own.violation
        return self._shared(self._source[0].violation(self._source[1]))

    def _shared(self, errors: Ends) -> Ends:
        own = shares((shares(errors * self.candidates) + self.fractions) * self.candidates)
        return shares(own + 1e-6 * self.widths * self.candidates)

    @_Derived
    def expected(self) -> Float[Either, "2 *batch columns"]:
        """How far each branch moves a fractional integer, and for other columns their violation."""
        below = self.point % 1
        return xp.where(self.fractions > 0, xp.stack([below, 1 - below]), self.violation)

    @_Derived
    def points(self) -> Ends:
        """The usual place to split each column."""
        middle = self.point + PULL * (self.lower / 2 + self.upper / 2 - self.point)
        return xp.where(~xp.isfinite(middle) | (self.fractions > 0), self.point, middle)

    def at(self, shares: Any) -> Ends:
        """The points at these shares of the intervals. An infinite one gets its usual point."""
        with namespace_of(self.lower):
            points = self.lower + shares * (self.upper - self.lower)
            return xp.where(self.upper - self.lower < xp.inf, points, self.points)

    def branch(self, scores: Ends, points: Ends, children: Either = 2) -> Branch:
        """The branch on the candidate with the highest score, and then on the next.

        A score of infinity picks a column even if it is no candidate. If a candidate has NaN, so
        has the branch's point.
        """
        with namespace_of(self.lower):
            is_lost = ((xp.isnan(scores) | xp.isnan(points)) & self.candidates).any(-1)
            is_allowed = self.candidates | ((scores == xp.inf) & self.divisible)
            scores = xp.where(is_allowed, xp.nan_to_num(scores), -xp.inf)
            first = scores.argmax(-1)[..., None]
            scores = xp.where(xp.arange(scores.shape[-1]) == first, -xp.inf, scores)
            second, points = scores.argmax(-1)[..., None], xp.broadcast_to(points, scores.shape)
            here, there = (xp.take_along_axis(points, x, -1)[..., 0] for x in (first, second))
            count = xp.where(scores.max(-1) > -xp.inf, children, 2)
            return Branch(
                first[..., 0], xp.where(is_lost, xp.nan, here), count, second[..., 0], there
            )

    def boxes(self, branch: Branch, most: int = MOST_CHILDREN) -> Children:
        """The children's boxes. With room for at `most` 2, the second cut is left out."""
        with namespace_of(self.lower):
            boxes = self.lower, self.upper, self.point
            return children_of(*boxes, self.integer, self.divisible, branch, most)

    @functools.cached_property
    def gradient(self) -> Float[np.ndarray, "2 batch columns"]:
        """The derivatives of `node_bound` in the lower and in the upper ends."""
        return self._bounding.slopes(self.lower, self.upper)[1]

    def children(self, columns: Int[np.ndarray, "batch k"], points: Picked) -> Both:
        """The bounds of both children of k branches of each node, from one batch.

        A column that is no candidate is skipped, and gets the node's own bound.
        """
        bounding, (is_used, children) = self._bounding, self._branches(columns, points)
        bounds = np.zeros((2, *columns.shape)) + self.bound[:, None]
        if is_used.any():
            bounds[:, is_used] = bounding(children, float(self.tree.cutoff)).bound.reshape(2, -1)
        return bounds

    def sensitivities(
        self, columns: Int[np.ndarray, "batch k"], points: Picked
    ) -> tuple[Both, Both]:
        """The same from `node_bound`, and the derivatives of those bounds in the points."""
        bounding, (is_used, children) = self._bounding, self._branches(columns, points)
        bounds, slopes = np.zeros((2, 2, *columns.shape))
        bounds += self.bound[:, None]
        if count := np.count_nonzero(is_used):
            found, (in_lower, in_upper) = bounding.slopes(children.lower, children.upper)
            own = np.arange(count), columns[is_used]
            bounds[:, is_used] = found.reshape(2, -1)
            slopes[:, is_used] = in_upper[:count][own], in_lower[count:][own]
        return bounds, np.where(self.integer[columns], 0, slopes)

    def split(
        self, rows: Int[np.ndarray, " k"], columns: Int[np.ndarray, " k"], points: np.ndarray
    ) -> OpenNodes:
        """The lower children of these nodes, and then the upper ones."""
        return self[rows].opened(Branch(columns, points))[0]

    def opened(self, branch: Branch | None) -> tuple[OpenNodes, Int[np.ndarray, " children"]]:
        """The children as the host's queue holds them, and each one's parent.

        Without a branch they are the nodes themselves, to be bounded again.
        """
        lower, upper, exists = self.lower[None], self.upper[None], np.ones((1, len(self)), bool)
        if branch is not None:
            near = branch._replace(point=np.clip(branch.point, -FURTHEST, FURTHEST))
            lower, upper, exists = self.boxes(
                near, MOST_CHILDREN if np.any(branch.children > 2) else 2
            )
        parents, children = np.nonzero(exists)[1], OpenNodes.of(lower[exists], upper[exists])
        children = children._replace(
            bound=self.bound[parents],
            depth=self.depth[parents] + (branch is not None),
            memory=children.memory if self._source is None else self._source[1].memory[parents],
        )
        return children, parents

    def _branches(self, columns: np.ndarray, points: Picked) -> tuple[np.ndarray, OpenNodes]:
        is_used = np.take_along_axis(self.candidates, columns, 1)
        return is_used, self.split(np.nonzero(is_used)[0], columns[is_used], points[is_used])

    @property
    def _bounding(self) -> Bounding:
        if self._source is None:
            raise ValueError(
                "only the Nodes that a rule is called with can bound other boxes, and not those "
                "inside a jitted step: take a step of learning.Environment to look ahead"
            )
        return self._source[0]


with_jax(lambda jax: jax.tree_util.register_pytree_node_class(Nodes))


def divisible_of(lower: Ends, upper: Ends) -> Bool[Either, "*batch columns"]:
    near, least = xp.abs(xp.clip(0, lower, upper)), max(NARROWEST, 64 * xp.finfo(lower.dtype).eps)
    return (upper - lower > least * xp.maximum(near, 1e-3)) & (near < FURTHEST)


def gaps(bound: Float[Either, " *batch"], cutoff: Either) -> Float[Either, " *batch"]:
    """Without a cutoff or a finite bound, the bound's size or 1 stands in."""
    size = xp.where(xp.isfinite(bound), xp.maximum(xp.abs(bound), SMALL_BOUND), 1)
    return xp.where(xp.isfinite(cutoff - bound), xp.maximum(cutoff - bound, 1e-12 * size), size)
