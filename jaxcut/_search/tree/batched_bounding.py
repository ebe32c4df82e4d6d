"""`bounding="device"`: whole batches of nodes, bounded by the kernels of `node_bound`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._backend import chunks, meshes
from jaxcut._backend.choice import Meter, Placement
from jaxcut._backend.compiling import compiled
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Mesh
from jaxcut._cuts.batches import LANES
from jaxcut._model.feasibility import slack
from jaxcut._model.model import Model
from jaxcut._operators.table import OPERATORS
from jaxcut._relax.box_bounds import node_bound
from jaxcut._relax.box_bounds.kelley_bound import KelleyBound
from jaxcut._relax.box_bounds.unit_box import Bounded, Ends
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.bounding import BoundedNodes, Bounding, PerColumn
from jaxcut._search.nodes.node_selection import OpenNodes
from jaxcut._search.region import Region

ROUNDS, YOUNG = 3, 16
# A derivative keeps about this many times the numbers, so its chunks are smaller.
SLOPES_MEMORY = 4

# Models with one structure share their kernels, so the work on all of them counts.
_METER = Meter()


class BatchedBounding(Bounding):
    """The columns are the variables, and the region must bound them all."""

    name = "device"

    def __init__(
        self, region: Region, budget: Budget, batch: int, mesh: Mesh | None = None
    ) -> None:
        super().__init__(region, len(region.model.names))
        self._model, self._budget, self._mesh = _with_domains(region), budget, mesh
        self._kind, self._batch = node_bound.method_of(self._model), batch
        self._cost = costs.DEVICE_EDGE * len(self._model.graph.operands)
        self._place, self._task = (
            Placement.of(mesh=mesh),
            hash((self._model.graph.structure, batch)),
        )
        self._methods: dict[bool, tuple[node_bound.Method, int]] = {}

    def __call__(self, nodes: OpenNodes, cutoff: float) -> BoundedNodes:
        limit = np.full((len(nodes.bound), 1), cutoff)
        lower, upper, empty = self._off_poles(nodes.lower, nodes.upper)
        found = Bounded._make(self._run(_bounded, lower, upper, limit))
        self._budget.spend(costs.LP + self._cost * len(limit))
        bound = np.where(empty, np.inf, found.bound)
        boxes = found.lower, found.upper, found.point
        return self.rounded(BoundedNodes._make([bound, *boxes, *found[-3:], nodes.memory]))

    def violation(self, nodes: BoundedNodes) -> PerColumn:
        return self._run(_violation, nodes.lower, nodes.upper, nodes.point, nodes.evidence)[0]

    def slopes(self, lower: PerColumn, upper: PerColumn) -> tuple[np.ndarray, np.ndarray]:
        bound, *both = self._run(_slopes, lower, upper)
        is_finite = np.isfinite(bound)[:, None]
        return bound, np.where(is_finite, np.nan_to_num(both, posinf=0, neginf=0), 0)

    def _off_poles(
        self, lower: PerColumn, upper: PerColumn
    ) -> tuple[PerColumn, PerColumn, np.ndarray]:
        """The boxes, and which are empty. The kernels relax integers, and so meet poles."""
        if not self.region.meets_poles:
            return lower, upper, np.zeros(len(lower), bool)
        low, high, empty = chunks.in_chunks(
            self.region.propagate, (lower, upper), LANES, fills=False
        )
        self._budget.spend(costs.PROPAGATION_STEP * self.region.steps * math.ceil(len(low) / LANES))
        return np.where(empty[:, None], lower, low), np.where(empty[:, None], upper, high), empty

    def _run(self, kernel: Callable[..., Any], *arrays: PerColumn) -> list[np.ndarray]:
        """A kernel's results on chunks of the arrays. Here the batch is first, and there last."""
        count = len(arrays[0])
        sweeps = (
            ROUNDS
            if kernel is _bounded
            else (self._kind is KelleyBound) * (1 + len(self._model.names) / 16)
        )
        loss = node_bound.loss_of(self._model, self._kind, count, sweeps)
        place = self._place._replace(needs_jax=True) if kernel is _slopes else self._place
        # Most trees on the grid end within a few more batches.
        is_repeated = self._kind is KelleyBound
        pays = _METER.pays((kernel, self._task), loss, node_bound.COMPILING, is_repeated)
        with place.running(pays):
            method, lanes = self._method()
            if xp.is_numpy:
                lanes = chunks.evened(count, lanes)
            elif kernel is _slopes and xp.on_cpu():
                lanes = min(lanes, max(lanes // SLOPES_MEMORY, 8))
            lanes *= meshes.devices(self._mesh)
            if self._mesh is not None:
                spread = functools.partial(_spread(self._mesh), kernel, method)
                return chunks.in_chunks(spread, arrays, lanes)
            found = chunks.in_chunks(
                lambda *own: kernel(method, *(x.copy() for x in own)),
                [x.T for x in arrays],
                lanes,
                axis=-1,
                most_threads=np.inf,
            )
        return [x.T for x in found]

    def _method(self) -> tuple[node_bound.Method, int]:
        """The tables for the back end in force, and the nodes in a chunk."""
        if xp.is_numpy not in self._methods:
            lanes = -(-self._batch // meshes.devices(self._mesh))
            lanes = (
                min(lanes, node_bound.chunk_size(self._model, self._kind)) if xp.on_cpu() else lanes
            )
            # NumPy gets the batches of a young tree.
            usual = min(lanes, YOUNG) if xp.is_numpy else lanes
            method = xp.to_device(self._kind.of(self._model, usual, np.float64))
            self._methods[xp.is_numpy] = method, lanes
        return self._methods[xp.is_numpy]


@functools.lru_cache(maxsize=4)
def _spread(mesh: Mesh) -> Callable[..., Any]:
    def batch_first(
        kernel: Callable[..., Any], method: node_bound.Method, *arrays: Array
    ) -> list[Array]:
        return [x.T for x in kernel(method, *(x.T for x in arrays))]

    return meshes.spread(mesh, batch_first)


def _with_domains(region: Region) -> Model:
    """The model with some slack in its rows, and a row for each domain that cuts the region."""
    model, rows = region.model, dict[tuple[int, float, float], None]()
    for subexpr in model.graph.subexprs:
        if subexpr.kind >= 0 and (operand := subexpr.operands[0]) >= len(model.names):
            shape, column = (
                OPERATORS[subexpr.kind].shape(subexpr.parameter),
                region.graph.place[operand],
            )
            least = shape.lower if region.lower[column] <= shape.lower else -np.inf
            most = shape.upper if region.upper[column] >= shape.upper else np.inf
            if np.isfinite([least, most]).any():
                rows[operand, least, most] = None
    (bodies, least, most), (below, above) = np.reshape([*rows], (-1, 3)).T, slack(model)
    return dataclasses.replace(
        model,
        rows=np.r_[model.rows, bodies].astype(np.int32),
        row_lower=np.r_[model.row_lower - below, least],
        row_upper=np.r_[model.row_upper + above, most],
    )


@compiled()
def _bounded(method: node_bound.Method, lower: Ends, upper: Ends, cutoff: Array) -> Bounded:
    return method.bounded(lower, upper, cutoff[0], ROUNDS)


@compiled()
def _violation(method: node_bound.Method, *arrays: Array) -> tuple[Ends]:
    return (method.violation(*arrays),)


@compiled()
def _slopes(method: node_bound.Method, lower: Ends, upper: Ends) -> tuple[Array, ...]:
    def bound(lower: Ends, upper: Ends) -> Array:
        return method.bounded(lower, upper, xp.array(xp.inf, lower.dtype), ROUNDS).bound

    value, pull_back = jax.vjp(bound, lower, upper)
    return value, *pull_back(xp.isfinite(value).astype(value.dtype))
