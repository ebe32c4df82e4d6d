"""The kernels of a round: score every term, choose the best, and prove their cuts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxcut._backend.arithmetic import epsilon, total
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.padding import bucket, take, tile
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Float, Int
from jaxcut._cuts.boxes import Boxes
from jaxcut._cuts.cleaning import cleaned
from jaxcut._cuts.interface import Support
from jaxcut._cuts.ranking import Candidates, Origins, PaddedCuts, pick, ranked, top

# A cut must be violated by this much, ten times an LP solver's tolerance, so that adding it moves
# the point, and by this share of its terms, so that the violation is not noise.
MIN_VIOLATION, MIN_RELATIVE_VIOLATION = 1e-6, 1e-10
# Terms times points that are scored together, so that the stages in between stay in the cache.
TILE_LANES = 4096

SupportKernel = Callable[[Any, Array], Support]


class GroupInput(NamedTuple):
    """What a group's kernel reads. The entries after the first `terms` are padding."""

    prepared: Any
    columns: Int[Array, "width terms 1"]
    terms: Any


def candidates(
    supports: Sequence[SupportKernel],
    sources: Sequence[GroupInput],
    y: Float[Array, "columns batch"],
    box: Interval,
    max_cuts: int,
    float32: bool = False,
    normalises: bool = False,
) -> list[Candidates]:
    """At least each group's best `max_cuts` cuts at each point. `float32` chooses them in that.

    NumPy skips the padding, and gives results of the same shapes.
    """
    found, keep, rough = [], bucket(max_cuts), in_float32 if float32 else lambda x: x
    rough_y = rough(y)
    for support, (prepared, columns, count) in zip(supports, sources, strict=True):
        room = min(columns.shape[1], keep)
        if xp.is_numpy:
            prepared, columns = tile((prepared, columns), 0, count)
        if columns.shape[1] <= keep:
            own_y, own_box = take((y, box), columns)
        else:
            scores = scored(support, rough(prepared), columns, count, rough_y)
            prepared, columns, own_y, own_box = chosen(keep, scores, prepared, columns, y, box)
        own = Candidates(columns, *proven(support, prepared, own_y, own_box, count, normalises))
        if spare := room - len(own.side):
            own = Candidates(*(xp.extended(x, 0, x.ndim - 2, 0, spare) for x in own))
        found.append(own)
    return found


def nothing(y: Float[Array, "columns batch"]) -> Candidates:
    """The candidates of a model without terms."""
    zeros = xp.zeros((1, 1, y.shape[1]), y.dtype)
    return Candidates(zeros.astype(xp.int32), zeros, zeros[0], zeros[0])


@compiled(0)
def proven(
    support: SupportKernel,
    prepared: Any,
    y: Float[Array, "width terms batch"],
    box: Interval,
    count: int,
    normalises: Any,
) -> tuple[Array, Array, Array]:
    """The coefficients, sides and efficacies of the terms' cuts, cleaned."""
    sign, slopes, constant, _ = barrier(support(prepared, y))
    return measured(xp.concatenate([-sign[None], slopes]), -constant, y, box, count, normalises)


def measured(
    coefficients: Array, side: Array, y: Array, box: Interval, count: int, normalises: Any
) -> tuple[Array, Array, Array]:
    """The first `count` rows, cleaned, and their efficacies."""
    coefficients, side = barrier(cleaned(coefficients, side, box, normalises))
    terms = coefficients * y
    violation, norm = total(terms) - side, xp.sqrt(total(coefficients**2))
    noise = max(MIN_RELATIVE_VIOLATION, len(terms) * epsilon(y)) * total(xp.abs(terms))
    is_cut = (violation > xp.maximum(MIN_VIOLATION, noise)) & (norm > 0)
    is_cut = is_cut & (xp.arange(len(side))[:, None] < count)
    return coefficients, side, xp.where(is_cut, violation / norm, 0)


@compiled()
def in_float32(arrays: Any) -> Any:
    """Rounded to the nearest, since a score need not be safe."""
    return xp.tree_map(lambda x: x.astype("f4") if x.dtype == "f8" else x, arrays)


@compiled(0)
def scored(
    support: SupportKernel, prepared: Any, columns: Array, count: int, y: Array
) -> Float[Array, "terms batch"]:
    """Each term's efficacy in float32. Padding scores lowest, so it comes after all terms."""
    terms, batch = columns.shape[1], y.shape[1]
    size = min(terms, 2 ** max(TILE_LANES // batch, 2).bit_length() // 2)

    def score(index: Array, scores: Array) -> Array:
        own, where = tile((prepared, columns), index * size, size)
        own, values = barrier((own, take(y, where)))
        sign, slopes, constant, estimate = support(own, values)
        estimate = constant + total(slopes * values[1:]) if estimate is None else estimate
        efficacy = (estimate - sign * values[0]) * xp.rsqrt(sign**2 + total(slopes**2))
        efficacy = xp.where((efficacy > 0) & xp.isfinite(efficacy), efficacy, 0)
        efficacy = xp.where(index * size + xp.arange(len(efficacy))[:, None] < count, efficacy, -1)
        return xp.set_window(scores, barrier(efficacy.astype(xp.float32)), index * size, 0)

    scores = xp.full((terms, batch), -1, xp.float32)
    return xp.fori_loop(0, (count + size - 1) // size, score, scores)


@compiled(0)
def chosen(
    keep: int, scores: Array, prepared: Any, columns: Array, y: Array, box: Interval
) -> tuple[Any, Array, Array, Interval]:
    """The other arguments, for each point's best terms."""
    prepared, columns = pick((prepared, columns), barrier(top(scores, keep)))
    return prepared, columns, *pick((y, box), columns)


@compiled(0, 1, 2)
def fused(
    supports: tuple[SupportKernel, ...],
    max_cuts: int,
    float32: bool,
    sources: Sequence[GroupInput],
    families: Any,
    own: Boxes,
    y: Float[Array, "columns batch"],
) -> tuple[PaddedCuts, Origins]:
    """A whole round as one program. Fewer models share it than its stages, but it is one call."""
    every = candidates(supports, sources, y, own.bounds, max_cuts, float32, True)
    return ranked(max_cuts, every, families, own, y)
