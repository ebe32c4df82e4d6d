"""The rows of a batch of nodes in a region: each term's first cuts, and cuts at a point of each."""

from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend import chunks
from jaxcut._backend.choice import on_host, running
from jaxcut._backend.namespace import xp
from jaxcut._backend.padding import take
from jaxcut._backend.types import Array, Bool, Float, Int
from jaxcut._cuts import boxes, compile_costs, first_lp, ranking, scoring
from jaxcut._cuts.batches import LANES
from jaxcut._cuts.families.factorable import McCormickProducts
from jaxcut._cuts.interface import EVERY_SEED
from jaxcut._lp.derived_programs import minimisation
from jaxcut._search.nodes.bounding import PerColumn
from jaxcut._search.region import Region

# The cuts that one kind of term offers for a point, and the most columns in one.
CUTS, WIDTH = 16, 16


class Padded(NamedTuple):
    """Rows `(values * y[columns]).sum(-1) <= side` for each node. A spare side is infinite."""

    columns: Int[np.ndarray, "batch rows width"]
    values: Float[np.ndarray, "batch rows width"]
    side: Float[np.ndarray, "batch rows"]


class NodeRelaxations(NamedTuple):
    """The propagated boxes, the first cuts of each kind of term, and other cuts, best first."""

    lower: PerColumn
    upper: PerColumn
    empty: Bool[np.ndarray, " batch"]
    seeds: list[Padded]
    cuts: Padded


class NodeRows:
    """For a region without a grid.

    Attributes:
        program: The rows that do not depend on the box.
    """

    def __init__(self, region: Region) -> None:
        self._region, self._engine = region, region.engine
        with running(pays=False):
            own, prepared = self._engine.at_root
            self.program = minimisation(self._engine.linear_program(own, [None] * len(prepared)))
        self._kept: list[tuple[np.ndarray, ...]] = []

    def __call__(
        self, lower: PerColumn, upper: PerColumn, points: PerColumn, cutoff: float
    ) -> NodeRelaxations:
        """For up to `LANES` nodes. The first call fixes which seeds differ, for all later ones."""
        engine, (count, size) = self._engine, lower.shape
        with engine.working(compile_costs.NODES, count) as call:
            lower, upper, points = (chunks.filled(x, LANES) for x in (lower, upper, points))
            given, active = call.box(lower, upper), np.arange(len(lower)) < count
            propagator = engine.propagator.for_search(*self._region.objectives(cutoff))
            box, empty = propagator.plainly(given, xp.to_device(active), boxes.NODE_ROUNDS)
            empty, _ = boxes.judged(given, box, empty, False)
            box = boxes.settled(given, box, empty, None)
            y, seeds, cuts = call.columns(points), [], []
            for terms, columns, family in engine.groups:
                own = take(box, columns())
                prepared = terms.prepare(own, box)
                if terms.seeded:
                    seeds.append((terms, first_lp.seeded(terms.support, EVERY_SEED, prepared, own)))
                # The seeds hold all four planes of a product.
                if family is not None and type(terms) is not McCormickProducts:
                    source = scoring.GroupInput(prepared, columns(), np.int32(terms.count))
                    cuts += scoring.candidates([terms.kernels()], [source], y, box, CUTS)
            lower, upper = (np.asarray(end)[:size, :count].T for end in box)
            seeded = [self._distinct(k, *each, count) for k, each in enumerate(seeds)]
            return NodeRelaxations(
                lower, upper, np.asarray(empty)[:count], seeded, _narrow_cuts(cuts, count)
            )

    def _distinct(self, group: int, terms: Any, found: tuple[Array, Array], count: int) -> Padded:
        coefficients, side = (np.asarray(x)[..., : terms.count, :count] for x in found)
        if group == len(self._kept):
            rows = np.concatenate([coefficients[..., 0], side[:, None, :, 0]], 1)
            is_same = (rows[:, None] == rows).all(2) & np.isfinite(side[..., 0])
            self._kept.append(np.nonzero(~np.tril(is_same.transpose(2, 0, 1), -1).any(2)))
        term, seed = self._kept[group]
        own = coefficients[seed, :, term].transpose(2, 0, 1)
        columns = np.broadcast_to(terms.columns[:, term, 0].T, own.shape)
        return Padded(columns, own, side[seed, term].T)


def _narrow_cuts(every: list[ranking.Candidates], count: int) -> Padded:
    """The violated cuts that have at most `WIDTH` columns."""
    if not every:
        return Padded(
            np.zeros((count, 0, WIDTH), int), np.zeros((count, 0, WIDTH)), np.zeros((count, 0))
        )
    columns, own, side, _, mask = on_host(ranking.violated(every, [0] * len(every), count)[0])
    mask = mask & (np.count_nonzero(own, axis=2) <= WIDTH)
    places = np.argsort(own == 0, axis=2, kind="stable")[..., :WIDTH]
    spare = [(0, 0), (0, 0), (0, WIDTH - places.shape[2])]
    columns, own = (np.pad(np.take_along_axis(x, places, 2), spare) for x in (columns, own))
    order = np.arange(count)[:, None], np.argsort(~mask, axis=1, kind="stable")
    return Padded(columns[order], own[order], np.where(mask, side, np.inf)[order])
