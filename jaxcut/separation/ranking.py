"""The end of a round on the device: each point's best cuts of all groups, with the batch first."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcut.envelopes.stages import barrier, compiled
from jaxcut.separation import selection
from jaxcut.separation.boxes import Boxes
from jaxcut.separation.cuts import Origins, PaddedCuts
from jaxcut.separation.selection import Candidates, Kernel, Source


@compiled(0, stored=True)
def ranked(
    max_cuts: int,
    every: Sequence[Candidates],
    families: Any,
    own: Boxes,
    y: Float[Array, "columns batch"],
) -> tuple[PaddedCuts, Origins]:
    """`families` has the place of each group's family."""
    sizes, width = [len(each.side) for each in every], max(len(each.columns) for each in every)
    side, efficacy = (jnp.concatenate([each[field] for each in every]) for field in (2, 3))
    family = jnp.concatenate([jnp.full(n, families[k], jnp.int32) for k, n in enumerate(sizes)])
    best = barrier(selection.top(efficacy, min(max_cuts, sum(sizes))))
    side, efficacy, family = selection.pick((side, efficacy, family[:, None]), best)
    sound = own.sound & jnp.isfinite(y).all(0)
    mask = barrier((efficacy > 0) & sound & ~own.empty)

    entries = [jnp.zeros((width, *best.shape), dtype) for dtype in (jnp.int32, y.dtype)]
    for each, start, size in zip(every, np.cumsum([0, *sizes]).tolist(), sizes, strict=False):
        is_own = mask & (start <= best) & (best < start + size)
        found = selection.pick(each[:2], jnp.where(is_own, best - start, 0))
        found = [jnp.where(is_own & (found[1] != 0), x, 0) for x in found]
        spare = [(0, width - len(each.columns)), (0, 0), (0, 0)]
        entries = [old + jnp.pad(new, spare) for old, new in zip(entries, found, strict=True)]
    fields = *entries, jnp.where(mask, side, 0), jnp.where(mask, efficacy, 0), mask
    local, key = (jnp.broadcast_to(x, sound.shape) for x in (own.local, own.key))
    return PaddedCuts(*(x.T for x in fields)), Origins(family.T, local, key, sound)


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
    every = selection.candidates(supports, sources, y, own.bounds, max_cuts, float32)
    return ranked(max_cuts, every, families, own, y)
