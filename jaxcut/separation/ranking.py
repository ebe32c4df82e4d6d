"""The end of a round: each point's best cuts of all groups, with the batch first."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcut._backend.choice import on_host
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.programs import compiled
from jaxcut._backend.stages import barrier
from jaxcut._backend.trees import tree_map
from jaxcut._backend.types import Array, Float, Int
from jaxcut.separation import selection
from jaxcut.separation.boxes import Boxes
from jaxcut.separation.cuts import Origins, PaddedCuts
from jaxcut.separation.selection import Candidates, Kernel, Source


@compiled(0)
def ranked(
    max_cuts: int,
    every: Sequence[Candidates],
    families: Any,
    own: Boxes,
    y: Float[Array, "columns batch"],
) -> tuple[PaddedCuts, Origins]:
    """`families` has the place of each group's family."""
    sound = own.sound & xp.isfinite(y).all(0)
    cuts, family = _best(max_cuts, every, families, sound & ~own.empty)
    local, key = (xp.broadcast_to(x, sound.shape) for x in (own.local, own.key))
    return cuts, Origins(family, local, key, sound)


def violated(
    every: Sequence[Candidates], families: Sequence[int], count: int
) -> tuple[PaddedCuts, Int[np.ndarray, "batch cuts"]]:
    """All cuts at the first `count` points, and their families.

    NumPy ranks them, so that no kernel depends on which families run or on how many cuts there are.
    """
    with on_numpy():
        every = tree_map(lambda x: np.asarray(x)[..., :count], list(every))
        counts = [(each.efficacy > 0).sum(0) for each in every]
        pairs = zip(every, families, counts, strict=True)
        kept = [(selection.best_of(x, n.max()), family) for x, family, n in pairs if n.any()]
        found, places = zip(*kept or [(every[0], 0)], strict=True)
        return on_host(_best(np.sum(counts, 0).max(), found, places, True))


def _best(
    max_cuts: int, every: Sequence[Candidates], families: Any, is_wanted: Array | bool
) -> tuple[PaddedCuts, Int[Array, "batch max_cuts"]]:
    sizes, width = [len(each.side) for each in every], max(len(each.columns) for each in every)
    side, efficacy = (xp.concatenate([each[field] for each in every]) for field in (2, 3))
    family = xp.concatenate([xp.full(n, families[k], xp.int32) for k, n in enumerate(sizes)])
    best = barrier(selection.top(efficacy, min(max_cuts, sum(sizes))))
    side, efficacy, family = selection.pick((side, efficacy, family[:, None]), best)
    mask = barrier((efficacy > 0) & is_wanted)

    entries = [xp.zeros((width, *best.shape), dtype) for dtype in (xp.int32, side.dtype)]
    for each, start, size in zip(every, np.cumsum([0, *sizes]).tolist(), sizes, strict=False):
        is_own = mask & (start <= best) & (best < start + size)
        found = selection.pick(each[:2], xp.where(is_own, best - start, 0))
        found = [xp.where(is_own & (found[1] != 0), x, 0) for x in found]
        spare = [(0, width - len(each.columns)), (0, 0), (0, 0)]
        entries = [old + xp.pad(new, spare) for old, new in zip(entries, found, strict=True)]
    fields = *entries, xp.where(mask, side, 0), xp.where(mask, efficacy, 0), mask
    return PaddedCuts(*(x.T for x in fields)), family.T


@compiled(0, 1, 2)
def fused(
    supports: tuple[Kernel, ...],
    max_cuts: int,
    float32: bool,
    sources: Sequence[Source],
    families: Any,
    own: Boxes,
    y: Float[Array, "columns batch"],
) -> tuple[PaddedCuts, Origins]:
    """A whole round as one program. Fewer models share it than its stages, but it is one call."""
    every = selection.candidates(supports, sources, y, own.bounds, max_cuts, float32, True)
    return ranked(max_cuts, every, families, own, y)
