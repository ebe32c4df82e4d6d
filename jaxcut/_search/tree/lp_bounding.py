"""`bounding="highs"`: nodes bounded by LPs, each from its parent's basis.

All nodes' programs have the same rows in the same places: those of the first node that do not
depend on the box, each term's first cuts for the node's own box, and some places for other cuts. A
child keeps the cuts that hold its parent's optimum, and fills the rest with new ones at that point.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend import chunks
from jaxcut._cuts.batches import LANES
from jaxcut._lp.block_diagonal import BlockSolver
from jaxcut._lp.derived_programs import with_cuts
from jaxcut._lp.program import LinearProgram
from jaxcut._model.feasibility import slack
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.bounding import BoundedNodes, Bounding, PerColumn
from jaxcut._search.nodes.node_selection import OpenNodes, only
from jaxcut._search.region import FoundCuts, Region
from jaxcut._search.tree.batched_bounding import BatchedBounding
from jaxcut._search.tree.node_rows import WIDTH, NodeRows, Padded
from jaxcut._search.tree.violation_shares import ViolationShares

# The places for a node's own cuts.
PLACES = 48


class _Memory(NamedTuple):
    """A node's optimum and basis, and its cuts. Those without a multiplier have no finite side."""

    point: np.ndarray
    basis: Any
    cuts: Padded


class LpBounding(Bounding):
    """The columns are the graph's. The given cuts must hold in the whole region."""

    name = "highs"

    def __init__(self, region: Region, cuts: FoundCuts, budget: Budget) -> None:
        super().__init__(region, region.lasting)
        self._rows, self._budget, self._blocks = NodeRows(region), budget, BlockSolver()
        program, count = with_cuts(self._rows.program, cuts.A, cuts.b), len(region.model.rows)
        below, above = slack(region.model)
        program.row_lower[:count] -= below
        program.row_upper[:count] += above
        self._shared, self._shares = program, ViolationShares(region)
        spare = np.zeros((PLACES, WIDTH), np.int32), np.zeros((PLACES, WIDTH))
        near = np.clip(0, *self.box)
        self._nothing = _Memory(near, None, Padded(*spare, np.full(PLACES, np.inf)))

    def __call__(self, nodes: OpenNodes, cutoff: float) -> BoundedNodes:
        def solved(*fields: np.ndarray) -> BoundedNodes:
            return self._solved(OpenNodes._make(fields), cutoff)

        return chunks.in_chunks(solved, nodes, LANES, fills=False)

    def violation(self, nodes: BoundedNodes) -> PerColumn:
        return nodes.evidence

    def candidates(self, nodes: BoundedNodes) -> np.ndarray:
        """Fractional integers come first."""
        is_fractional = self.fractions(nodes.point) > 0
        return np.where(is_fractional.any(1, keepdims=True), is_fractional, nodes.evidence > 0)

    def slopes(self, lower: PerColumn, upper: PerColumn) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.region.model.names)
        bound, both = self._device.slopes(lower[:, :size], upper[:, :size])
        return bound, np.pad(both, [(0, 0), (0, 0), (0, lower.shape[1] - size)])

    @functools.cached_property
    def _device(self) -> BatchedBounding:
        return BatchedBounding(self.region, self._budget, LANES)

    def _solved(self, nodes: OpenNodes, cutoff: float) -> BoundedNodes:
        memories = [each or self._nothing for each in nodes.memory]
        points = np.array([each.point for each in memories])
        lower, upper, empty, seeds, new = self._rows(nodes.lower, nodes.upper, points, cutoff)
        empty = empty | self.region.at_poles(lower, upper)
        result = BoundedNodes(  # type: ignore[call-arg]
            np.full(len(empty), np.inf),
            lower.copy(),
            upper.copy(),
            points,
            *(0 * points for _ in range(3)),
            nodes.memory.copy(),
        )
        self._budget.spend(costs.PROPAGATION_STEP * self.region.steps)
        if not len(live := np.flatnonzero(~empty)):
            return result
        kept = Padded._make(map(np.array, zip(*(memories[k].cuts for k in live), strict=True)))
        cuts = _refilled(kept, only(new, live))
        program = self._program([*(only(x, live) for x in seeds), cuts], lower[live], upper[live])
        starts, work = np.array([memories[k].basis for k in live], object), self._blocks.work
        found = self._blocks.solve(program, starts, cutoff, self._budget.deadline)
        self._budget.spend(costs.NODE * len(live), self._blocks.work - work)

        point = np.clip(
            np.where(np.isnan(found.point), points[live], found.point), lower[live], upper[live]
        )
        prices = abs(program.A).T @ np.abs(found.duals.ravel()) + np.abs(program.cost)
        errors = self.region.errors(point)
        blame = self._shares(point, errors, prices.reshape(point.shape), found.lower, found.upper)
        cuts.side[found.duals[:, -PLACES:] == 0] = np.inf
        for whole, part in zip(
            result, (found.bound, *found[3:5], point, blame, blame), strict=False
        ):
            whole[live] = part
        for row in np.flatnonzero(found.bound <= cutoff):
            own = Padded._make(x[row].copy() for x in cuts)
            result.memory[live[row]] = _Memory(point[row].copy(), found.basis[row], own)
        return self.rounded(result)

    def _program(self, rows: list[Padded], lower: PerColumn, upper: PerColumn) -> LinearProgram:
        """The block-diagonal program of these boxes, each with the shared rows and then its own."""
        shared, (count, size) = self._shared, lower.shape

        def each(first: np.ndarray, rest: list[np.ndarray]) -> np.ndarray:
            parts = (x.reshape(count, -1) for x in rest)
            return np.hstack([np.broadcast_to(first, (count, len(first))), *parts])

        entries = each(shared.A.data, [x.values * (x.side < np.inf)[..., None] for x in rows])
        columns = np.where(entries != 0, each(shared.A.indices, [x.columns for x in rows]), 0)
        widths = each(
            np.diff(shared.A.indptr), [np.full(x.side.shape, x.values.shape[2]) for x in rows]
        )
        columns += size * np.arange(count)[:, None]
        A = scipy.sparse.csr_array(
            (entries.ravel(), columns.ravel(), np.r_[0, widths.cumsum()]), (widths.size, lower.size)
        )
        A.eliminate_zeros()
        A.sum_duplicates()
        return dataclasses.replace(
            shared,
            cost=np.tile(shared.cost, count),
            A=A,
            row_lower=each(
                shared.row_lower, [np.full(x.side.shape, -np.inf) for x in rows]
            ).ravel(),
            row_upper=each(shared.row_upper, [x.side for x in rows]).ravel(),
            lower=lower.ravel(),
            upper=upper.ravel(),
            integer=np.zeros(lower.size, bool),
        )


def _refilled(kept: Padded, new: Padded) -> Padded:
    """The kept cuts, with the best new ones in their spare places."""
    is_spare = kept.side == np.inf
    rank = is_spare.cumsum(1) - 1
    node, place = np.nonzero(is_spare & (rank < new.side.shape[1]))
    for own, other in zip(kept, new, strict=True):
        own[node, place] = other[node, rank[node, place]]
    return kept
