"""The interface of a cut family: it finds terms, asks for columns, and supports each term."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxcut._backend.types import Array, Float, Int
from jaxcut.model.integers import whole_nodes
from jaxcut.model.model import Model
from jaxcut.propagation.intervals import Interval
from jaxcut.propagation.tables import bucket, padded
from jaxcut.separation.exponents import Monomials
from jaxcut.separation.factoring import Factoring
from jaxcut.separation.inequalities import Inequality, stated
from jaxcut.separation.lifting import Lifting


class Layout:
    """The columns as families find them, and the register of those that they add.

    Attributes:
        root: The bounds of the graph's columns in the model's own box, on the host.
        pieces, nodes: The settings of the grid and of the transport family.
        grid_bases: The columns that have a grid, each with the first of its own columns.
    """

    def __init__(
        self, model: Model, graph: Factoring, root: Interval, pieces: int, nodes: int
    ) -> None:
        self.model, self.graph, self.root = model, graph, root
        self.pieces, self.nodes = pieces, nodes
        self.grid_bases: dict[int, int] = {}

    @property
    def columns(self) -> int:
        return self.graph.columns + self.pieces * len(self.grid_bases)

    @functools.cached_property
    def whole(self) -> list[bool]:
        """Whether each column is a whole number at every feasible point."""
        return whole_nodes(self.model, self.graph.nodes, self.graph.rows)

    @functools.cached_property
    def inequalities(self) -> list[Inequality]:
        return list(stated(self.model, self.graph))

    @functools.cached_property
    def monomials(self) -> Monomials:
        return Monomials(self.model, self.graph.nodes[: self.graph.columns])

    def grid(self, base: int) -> range:
        """The grid columns of a base, which are added when first asked for."""
        first = self.grid_bases.setdefault(base, self.columns)
        return range(first, first + self.pieces)


class Support(NamedTuple):
    """The inequality `sign * y[0] >= constant + (slopes * y[1:]).sum(0)` for each term and point.

    It must hold in the whole box in exact arithmetic, or else not be finite. `estimate` is its
    right side at the point, if that is known more cheaply than the proven constant.
    """

    sign: Float[Array, "terms batch"]
    slopes: Float[Array, "width-1 terms batch"]
    constant: Float[Array, "terms batch"]
    estimate: Float[Array, "terms batch"] | None = None

    @classmethod
    def of(cls, coefficients: Float[Array, "width terms batch"], lower: Array) -> "Support":
        """The inequality `(coefficients * y).sum(0) >= lower`, whose `sign` is any number."""
        return cls(coefficients[0], -coefficients[1:], lower)


class Terms(abc.ABC):
    """Terms of one kind. Most bound their first column by the others, from the side a point needs.

    Attributes:
        seeded: Whether a few of their cuts are rows of the relaxation from the start.
        separated: Whether they give cuts beyond those.
        on_grid: Whether `prepare` takes the box that the grid divides, and not the point's.
        cuts_root: Whether they may give a cut in the model's own box. If not, it skips them.
    """

    seeded: ClassVar[bool] = False
    separated: ClassVar[bool] = True
    on_grid: ClassVar[bool] = False
    cuts_root: bool = True

    def __init__(self, columns: Sequence[Sequence[int]]) -> None:
        """`columns` lists each term's columns. A negative one is absent."""
        self.count = len(columns)
        self.columns: Int[np.ndarray, "width terms 1"] = padded(
            np.array(columns).T, bucket(self.count)
        )

    def prepare(self, own: Interval, box: Interval) -> Any:
        """All that depends on the box alone, as a pytree with leaves of shape (..., terms, boxes).

        `own` has the bounds of the terms' columns, and `box` those of all columns.
        """
        return own

    @staticmethod
    @abc.abstractmethod
    def support(prepared: Any, y: Float[Array, "width terms batch"]) -> Support:
        """The deepest inequality at each point. `y[0]` is infinite when only the side matters."""


class Family(NamedTuple):
    """A named way to find terms. `find` returns no group that is empty.

    `lift` may add nodes to the graph beforehand, where all columns are allowed, and other families
    cut those too. A family that `adds_columns` is nothing without them. The cuts of one that
    `uses_rows` hold only where the model's rows do.
    """

    name: str
    find: Callable[[Layout], list[Terms]] = lambda layout: []
    adds_columns: bool = False
    is_default: bool = True
    lift: Callable[[Lifting], None] | None = None
    uses_rows: bool = False
