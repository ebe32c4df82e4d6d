"""A model as training sees it: boxes are bounded as in `solve`, and its best point is kept."""

import abc
import contextlib
import math

import numpy as np

from jaxcut._backend.choice import backend, use_backend
from jaxcut._backend.types import Bool, Int, Mesh
from jaxcut._cuts.batches import LANES
from jaxcut._model.model import Model
from jaxcut._relax.arrays import array_costs
from jaxcut._search.arrays.array_search import ArrayOptions, ArraySearch
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.node_batch import Nodes
from jaxcut._search.nodes.node_selection import OpenNodes
from jaxcut._search.results import cutoff_of
from jaxcut._search.tree.branch_and_bound import ONE_SEARCH
from jaxcut._search.tree.tree_search import BATCHES, TreeOptions, TreeSearch

GAP = 1e-4
# The boxes in a chunk on arrays.
CHUNK = 128
# Below the levels that earlier trees have searched, a local search starts at every so many.
POLISHED = 6


class Subject(abc.ABC):
    """Attributes:
    searched: The deepest level of the trees that found no better point.
    """

    root: OpenNodes
    has_slopes, searched = False, -1

    @property
    @abc.abstractmethod
    def cutoff(self) -> float: ...

    @abc.abstractmethod
    def bounded(self, boxes: OpenNodes) -> tuple[Nodes, Int[np.ndarray, " open"]]:
        """Those that stay open, and their places."""

    @abc.abstractmethod
    def _offer(self, points: np.ndarray, start: np.ndarray | None) -> None: ...

    def is_repeated(self, nodes: Nodes) -> Bool[np.ndarray, " batch"]:
        return np.zeros(len(nodes), bool)

    def look(self, nodes: Nodes, level: int) -> None:
        """A point that is missed keeps the boxes around it open at any depth."""
        if len(nodes):
            points = nodes.point[np.argsort(nodes.bound, kind="stable")[:LANES]]
            self._offer(points, None if level % POLISHED or level <= self.searched else points[0])


def subject_of(model: Model, mesh: Mesh | None, needs_graph: bool) -> Subject:
    is_on_arrays = not needs_graph and array_costs.suits(model)
    return _OnArrays(model, mesh) if is_on_arrays else _OnDevice(model, mesh)


def _compiled() -> contextlib.AbstractContextManager:
    """A change of back end on the way would change the rounding, and so the policy."""
    return use_backend("numpy" if backend() == "numpy" else "jax")


class _OnDevice(Subject):
    has_slopes = True

    def __init__(self, model: Model, mesh: Mesh | None) -> None:
        self._budget = Budget(None)
        self._search = TreeSearch(model, TreeOptions(GAP, mesh=mesh), self._budget, None)
        self._bounding = self._search.batched(BATCHES["device"], True)
        box = np.array([model.lower, model.upper]) if self._bounding is None else self._bounding.box
        self.root = OpenNodes.of(*box[:, None])

    @property
    def cutoff(self) -> float:
        if self._bounding is None or (incumbents := self._search.incumbents) is None:
            return -math.inf
        return min(self._bounding.region.cutoff, self._search.cutoff_of(incumbents.objective))

    def bounded(self, boxes: OpenNodes) -> tuple[Nodes, np.ndarray]:
        assert self._bounding is not None and self._search.incumbents is not None
        with _compiled():
            solved = self._bounding(boxes, self.cutoff)
        nodes = Nodes.of(self._bounding, boxes, solved, self.cutoff, self._search.incumbents.x)
        is_open = (nodes.bound <= self.cutoff) & (nodes.bound < np.inf)
        places = np.flatnonzero(is_open & (nodes.is_repeated | nodes.candidates.any(1)))
        return nodes[places], places

    def is_repeated(self, nodes: Nodes) -> np.ndarray:
        return nodes.is_repeated

    def _offer(self, points: np.ndarray, start: np.ndarray | None) -> None:
        incumbents = self._search.incumbents
        assert incumbents is not None
        start = incumbents.x if incumbents.screen(points) else start
        if start is not None:
            incumbents.polish(start, self._budget.spent + ONE_SEARCH)


class _OnArrays(Subject):
    def __init__(self, model: Model, mesh: Mesh | None) -> None:
        usual = array_costs.batch_size(array_costs.required(model), len(model.names), mesh)
        options = ArrayOptions(GAP, batch=usual if mesh else min(usual, CHUNK), mesh=mesh)
        self._search = ArraySearch(model, options, Budget(None), None)
        self.root, self._is_empty = OpenNodes.of(*self._search.box[:, None]), True
        if (self.root.lower <= self.root.upper).all():
            self._search.prepare(0)
            self._is_empty = False

    @property
    def cutoff(self) -> float:
        return -math.inf if self._is_empty else float(cutoff_of(self._search.points.value, GAP))

    def bounded(self, boxes: OpenNodes) -> tuple[Nodes, np.ndarray]:
        with _compiled():
            found = self._search.expanded(np.stack([boxes.lower, boxes.upper], 1), self.cutoff)
        bound = np.maximum(found.bound, boxes.bound)
        own = found.own._replace(bound=bound, inherited=boxes.bound)
        places = np.flatnonzero((bound < self.cutoff) & ~found.is_final)
        return self._search.nodes_of(found._replace(own=own), self.cutoff)[places], places

    def _offer(self, points: np.ndarray, start: np.ndarray | None) -> None:
        own, before = self._search.points, self._search.points.value
        own.offer(points)
        if (start := own.x if own.value < before else start) is not None:
            own.polish(start)
