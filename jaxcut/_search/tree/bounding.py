"""What a tree needs from a way to bound its nodes."""

import abc
from typing import NamedTuple

import numpy as np

from jaxcut._backend.types import Bool, Float, Int, Shaped
from jaxcut._model.graph import PRODUCT, SUM, ancestry
from jaxcut._search.region import Region
from jaxcut._search.tree.node_selection import OpenNodes

PerColumn = Float[np.ndarray, "batch columns"]
# A column is whole this near a whole number.
WHOLE = 1e-6


class BoundedNodes(NamedTuple):
    """Bounded nodes, with boxes narrowed to the points at or below the cutoff.

    `evidence` is for the method's `violation`, and `memory` for the node's children.
    """

    bound: Float[np.ndarray, " batch"]
    lower: PerColumn
    upper: PerColumn
    point: PerColumn
    evidence: Float[np.ndarray, "batch entries"]
    memory: Shaped[np.ndarray, " batch"]


class Bounding(abc.ABC):
    """Nodes are boxes of a region's first `size` columns.

    Attributes:
        box: The first node.
        whole, nonlinear: Which columns are whole numbers, and which some nonlinear term depends on.
        products: Each product among the columns, and its two factors.
    """

    name: str

    def __init__(self, region: Region, size: int) -> None:
        self.region, self.box, subexprs = region, region.box[:, :size], region.graph.subexprs
        self.whole: Bool[np.ndarray, " columns"] = region.whole[:size]
        operands = (i for each in subexprs if each.kind != SUM for i in each.operands)
        self.nonlinear = np.isin(np.arange(size), ancestry(subexprs, operands))
        products = [(t, *subexprs[t].operands) for t in region.graph.of_kind(PRODUCT) if t < size]
        self.products: Int[np.ndarray, "products 3"] = np.array(products, int).reshape(-1, 3)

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

    def candidates(self, nodes: BoundedNodes) -> Bool[np.ndarray, "batch columns"]:
        return self.nonlinear | (self.fractions(nodes.point) > 0)

    def fractions(self, point: PerColumn) -> PerColumn:
        """How far each of the model's integers is from a whole number."""
        integer = np.zeros(len(self.whole), bool)
        integer[: len(self.region.model.names)] = self.region.model.integer
        distance = np.abs(point - np.round(point))
        return np.where(integer & (distance > WHOLE), distance, 0)

    def rounded(self, nodes: BoundedNodes) -> BoundedNodes:
        """With whole bounds on whole columns, and each point in its box."""
        lower = np.where(self.whole, np.ceil(nodes.lower - WHOLE), nodes.lower)
        upper = np.where(self.whole, np.floor(nodes.upper + WHOLE), nodes.upper)
        bound = np.where((lower > upper).any(1), np.inf, nodes.bound)
        point = np.clip(np.nan_to_num(nodes.point, posinf=0, neginf=0), lower, upper)
        return nodes._replace(bound=bound, lower=lower, upper=upper, point=point)
