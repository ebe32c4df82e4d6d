"""What a tree needs from a way to bound its nodes."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.types import Bool, Float, Int, Shaped
from jaxcut._model.graph import PRODUCT, SUM, ancestry
from jaxcut._search.nodes.node_selection import OpenNodes
from jaxcut._search.nodes.splits import Either, Ends

if TYPE_CHECKING:
    from jaxcut._search.region import Region  # A search on arrays needs none of what it imports.

PerColumn = Float[np.ndarray, "batch columns"]
# A column is whole this near a whole number.
WHOLE = 1e-6
# The terms' plain errors count this much, beside those that are priced by the multipliers.
UNPRICED = 0.1


class Columns(NamedTuple):
    """What a tree branches on.

    Attributes:
        root: The first node.
        whole, declared: Which columns are whole numbers, and which are the model's integers.
        products: Each product among the columns, and its two factors.
        nonlinear: Which columns some nonlinear term depends on.
    """

    root: Float[Either, "2 columns"]
    whole: Bool[Either, " columns"]
    products: Int[Either, "products 3"]
    declared: Bool[Either, " columns"]
    nonlinear: Bool[Either, " columns"]

    @classmethod
    def of(cls, graph: Any, root: Either, whole: np.ndarray, integer: np.ndarray) -> Self:
        """The graph's first columns, as many as `whole` has."""
        subexprs, size = graph.subexprs, len(whole)
        operands = (i for each in subexprs if each.kind != SUM for i in each.operands)
        nonlinear = np.isin(np.arange(size), ancestry(subexprs, operands))
        products = [(t, *x.operands) for t, x in enumerate(subexprs[:size]) if x.kind == PRODUCT]
        declared = np.pad(integer, (0, size - len(integer)))
        return cls(root, whole, np.array(products, int).reshape(-1, 3), declared, nonlinear)

    def rounded(self, nodes: Any) -> Any:
        """Bounded nodes with whole bounds on whole columns, and each point in its box."""
        lower = xp.where(self.whole, xp.ceil(nodes.lower - WHOLE), nodes.lower)
        upper = xp.where(self.whole, xp.floor(nodes.upper + WHOLE), nodes.upper)
        bound = xp.where((lower > upper).any(-1), xp.inf, nodes.bound)
        point = xp.clip(xp.nan_to_num(nodes.point, posinf=0, neginf=0), lower, upper)
        return nodes._replace(bound=bound, lower=lower, upper=upper, point=point)

    def wanted(self, point: Ends) -> Bool[Either, "*batch columns"]:
        return self.nonlinear | (fractions_of(point, self.declared) > 0)


class BoundedNodes(NamedTuple):
    """Bounded nodes, with boxes narrowed to the points at or below the cutoff.

    `evidence` is for the method's `violation`, and `memory` for the node's children. `blame` and
    `rise` are as in `Bounded`.
    """

    bound: Float[np.ndarray, " batch"]
    lower: PerColumn
    upper: PerColumn
    point: PerColumn
    evidence: Float[np.ndarray, "batch entries"]
    blame: PerColumn
    rise: PerColumn
    memory: Shaped[np.ndarray, " batch"]


class Bounding(abc.ABC):
    """Nodes are boxes of a region's first `size` columns. `box` is the first."""

    name: str

    def __init__(self, region: "Region", size: int) -> None:
        self.region, self.box, graph = region, region.box[:, :size], region.graph
        self.columns = Columns.of(graph, self.box, region.whole[:size], region.model.integer)

    @abc.abstractmethod
    def __call__(self, nodes: OpenNodes, cutoff: float) -> BoundedNodes: ...

    @abc.abstractmethod
    def violation(self, nodes: BoundedNodes) -> PerColumn:
        """How much of each node's gap is due to each column's width, in any unit."""

    @abc.abstractmethod
    def slopes(
        self, lower: PerColumn, upper: PerColumn
    ) -> tuple[np.ndarray, Float[np.ndarray, "2 batch columns"]]:
        """The bounds of `node_bound`, and their derivatives in the lower and the upper ends."""

    @on_numpy()
    def candidates(self, nodes: BoundedNodes) -> Bool[np.ndarray, "batch columns"]:
        return self.columns.wanted(nodes.point)

    @on_numpy()
    def fractions(self, point: PerColumn) -> PerColumn:
        return fractions_of(point, self.columns.declared)

    @on_numpy()
    def rounded(self, nodes: BoundedNodes) -> BoundedNodes:
        return self.columns.rounded(nodes)


def fractions_of(point: Ends, integer: Bool[Either, " columns"]) -> Ends:
    """How far each integer is from a whole number."""
    distance = xp.abs(point - xp.round(point))
    return xp.where(integer & (distance > WHOLE), distance, 0)


def blame_of(point: Ends, errors: Ends, prices: Ends, exact: float) -> Any:
    """Each term's part in an LP's gap. An error within `exact` of its value, or of 1, has none."""
    size = np.maximum(np.abs(point), 1)
    errors = np.where(errors > exact * size, np.minimum(errors, 1e100), 0)
    return shares(errors * prices) + UNPRICED * shares(errors / size)


def shares(values: Ends) -> Ends:
    """Each row over its sum, or zeros. No entry may be negative."""
    total = values.sum(-1, keepdims=True)
    return values / (total + (total == 0))
