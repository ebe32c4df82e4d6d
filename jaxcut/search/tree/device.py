"""Nodes bounded and narrowed by the kernels of `node_bound`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._backend import meshes, threads
from jaxcut._backend.choice import Meter, Placement
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.programs import compiled
from jaxcut._backend.types import Array, Mesh
from jaxcut.model.feasibility import slack
from jaxcut.model.model import Model
from jaxcut.model.operators import OPERATORS
from jaxcut.relaxation.nodes import calls
from jaxcut.relaxation.nodes.boxes import Bounded, Ends
from jaxcut.relaxation.nodes.planes import Planes
from jaxcut.search import budget as costs
from jaxcut.search.budget import Budget
from jaxcut.search.tree.bounding import Bounding, Rows, Solved
from jaxcut.search.tree.queue import Open
from jaxcut.separation.region import LANES, Region

ROUNDS, YOUNG = 3, 16
# A derivative keeps about this many times the numbers, so its tiles are smaller.
SLOPES_MEMORY = 4


class OnDevice(Bounding):
    """The columns are the variables, and the region must bound them all."""

    name = "device"

    def __init__(
        self, region: Region, budget: Budget, batch: int, mesh: Mesh | None = None
    ) -> None:
        super().__init__(region, len(region.model.names))
        self._model, self._budget, self._mesh = _with_domains(region), budget, mesh
        self._kind, self._batch = calls.method_of(self._model), batch
        self._cost = costs.DEVICE_EDGE * len(self._model.graph.operands)
        self._place, self._meter = Placement.of(mesh=mesh), Meter()
        self._methods: dict[bool, tuple[calls.Method, int]] = {}

    def __call__(self, nodes: Open, cutoff: float) -> Solved:
        limit = np.full((len(nodes.bound), 1), cutoff)
        lower, upper, empty = self._off_poles(nodes.lower, nodes.upper)
        found = Bounded._make(self._run(_bounded, lower, upper, limit))
        self._budget.spend(costs.LP + self._cost * len(limit))
        bound = np.where(empty, np.inf, found.bound)
        fields: Any = bound, found.lower, found.upper, found.point, found.evidence
        return self.rounded(Solved._make([*fields, nodes.memory]))

    def violation(self, nodes: Solved) -> Rows:
        return self._run(_violation, nodes.lower, nodes.upper, nodes.point, nodes.evidence)[0]

    def slopes(self, lower: Rows, upper: Rows) -> tuple[np.ndarray, np.ndarray]:
        bound, *both = self._run(_slopes, lower, upper)
        is_finite = np.isfinite(bound)[:, None]
        return bound, np.where(is_finite, np.nan_to_num(both, posinf=0, neginf=0), 0)

    def _off_poles(self, lower: Rows, upper: Rows) -> tuple[Rows, Rows, np.ndarray]:
        """The boxes, and which are empty. The kernels relax integers, and so meet poles."""
        if not self.region.meets_poles:
            return lower, upper, np.zeros(len(lower), bool)
        starts = range(0, len(lower), LANES)
        parts = (self.region.propagate(lower[k : k + LANES], upper[k : k + LANES]) for k in starts)
        low, high, empty = map(np.concatenate, zip(*parts, strict=True))
        self._budget.spend(costs.PROPAGATION_STEP * self.region.steps * len(starts))
        return np.where(empty[:, None], lower, low), np.where(empty[:, None], upper, high), empty

    def _run(self, kernel: Callable[..., Any], *arrays: Rows) -> list[np.ndarray]:
        """A kernel's results on tiles of the arrays. Here the batch is first, and there last."""
        count = len(arrays[0])
        sweeps = (
            ROUNDS
            if kernel is _bounded
            else (self._kind is Planes) * (1 + len(self._model.names) / 16)
        )
        loss = calls.loss_of(self._model, self._kind, count, sweeps)
        place = self._place._replace(needs_jax=True) if kernel is _slopes else self._place
        with place.running(self._meter.pays(kernel, loss, calls.COMPILING)):
            method, lanes = self._method()
            if xp.is_numpy:
                lanes = math.ceil(count / math.ceil(count / lanes))
            elif kernel is _slopes and xp.on_cpu():
                lanes = min(lanes, max(lanes // SLOPES_MEMORY, 8))
            lanes *= meshes.devices(self._mesh)
            rows = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
            if self._mesh is not None:
                spread = _spread(self._mesh)
                tiles = [spread(kernel, method, *(x[own] for x in arrays)) for own in rows]
                return [np.concatenate(x)[:count] for x in zip(*tiles, strict=True)]
            chunks = [[x[own].T.copy() for x in arrays] for own in rows]
            tiles = [*threads.mapped(lambda own: kernel(method, *own), chunks, np.inf)]
        return [np.concatenate(x, -1).T[:count] for x in zip(*tiles, strict=True)]

    def _method(self) -> tuple[calls.Method, int]:
        """The tables for the back end in force, and the nodes in a tile."""
        if xp.is_numpy not in self._methods:
            lanes = -(-self._batch // meshes.devices(self._mesh))
            lanes = min(lanes, calls.lanes_for(self._model, self._kind)) if xp.on_cpu() else lanes
            # NumPy gets the batches of a young tree.
            usual = min(lanes, YOUNG) if xp.is_numpy else lanes
            method = xp.to_device(self._kind.of(self._model, usual, np.float64))
            self._methods[xp.is_numpy] = method, lanes
        return self._methods[xp.is_numpy]


@functools.lru_cache(maxsize=4)
def _spread(mesh: Mesh) -> Callable[..., list[Array]]:
    def batch_first(
        kernel: Callable[..., Any], method: calls.Method, *arrays: Array
    ) -> list[Array]:
        return [x.T for x in kernel(method, *(x.T for x in arrays))]

    return meshes.spread(mesh, batch_first)


def _with_domains(region: Region) -> Model:
    """The model with some slack in its rows, and a row for each domain that cuts the region."""
    model, rows = region.model, dict[tuple[int, float, float], None]()
    for node in model.graph.nodes:
        if node.kind >= 0 and (operand := node.operands[0]) >= len(model.names):
            shape, column = OPERATORS[node.kind].shape(node.parameter), region.graph.place[operand]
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
def _bounded(method: calls.Method, lower: Ends, upper: Ends, cutoff: Array) -> Bounded:
    return method.bounded(lower, upper, cutoff[0], ROUNDS)


@compiled()
def _violation(method: calls.Method, *arrays: Array) -> tuple[Ends]:
    return (method.violation(*arrays),)


@compiled()
def _slopes(method: calls.Method, lower: Ends, upper: Ends) -> tuple[Array, ...]:
    def bound(lower: Ends, upper: Ends) -> Array:
        return method.bounded(lower, upper, xp.array(xp.inf, lower.dtype), ROUNDS).bound

    value, pull_back = jax.vjp(bound, lower, upper)
    return value, *pull_back(xp.isfinite(value).astype(value.dtype))
