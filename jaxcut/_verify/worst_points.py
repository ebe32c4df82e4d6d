"""A search in floats for the points at which rows are nearest to failing. It decides nothing."""

from collections.abc import Callable

import numpy as np

from jaxcut._backend.types import Bool, Float

# The steps of a climb, the moves that each tries, and how their reach shrinks from step to step.
STEPS, MOVES, SHRINKING = 32, 12, 0.55
ONWARD = np.resize([0, 1, 0, 2], MOVES)

Box = Float[np.ndarray, "2 variables"]


@np.errstate(all="ignore")
def drawn(
    random: np.random.Generator, box: Box, integer: Bool[np.ndarray, " variables"], count: int
) -> Float[np.ndarray, "variables count"]:
    """Points of a box: anywhere, on faces and eighths, near its ends, and of any magnitude."""
    (lower, upper), shape = box[..., None], (len(integer), count)
    share, small = random.random(shape), 10 ** random.uniform(-16, 0, shape)
    kind = random.integers(5, size=shape)
    kind[:, : count // 2] = random.integers(3, size=count // 2)
    share = np.choose(kind, [share, share.round(), (8 * share).round() / 8, small, 1 - small])
    x = (1 - share) * lower + share * upper
    anchor = np.clip(0, lower, upper)
    near = anchor + random.choice([-1, 0, 1, 1, -1], shape) * 10 ** random.normal(0, 3, shape)
    is_near = ~np.isfinite(x) | ((random.random(shape) < 0.1) & (lower <= near) & (near <= upper))
    return inside(np.where(is_near, near, x), box, integer)


def inside(
    x: Float[np.ndarray, "variables *batch"], box: Box, integer: Bool[np.ndarray, " variables"]
) -> Float[np.ndarray, "variables *batch"]:
    lower, upper, is_whole = (y.reshape(-1, *[1] * (x.ndim - 1)) for y in (*box, integer))
    x = np.minimum(np.maximum(x, lower), upper)
    return np.where(is_whole, x.round(), x) if integer.any() else x


@np.errstate(all="ignore")
def climbed(
    random: np.random.Generator,
    heights: Callable[[np.ndarray], Float[np.ndarray, "rows moves"]],
    x: Float[np.ndarray, "variables rows"],
    box: Box,
    integer: Bool[np.ndarray, " variables"],
) -> Float[np.ndarray, "variables rows"]:
    """Raise each row's own height from its own point, by random moves in some of the variables."""
    width, rows = (box[1] - box[0])[:, None], np.arange(x.shape[1])
    reach = np.where(np.isfinite(width), width, 1 + np.abs(x))[..., None]
    moves = random.standard_cauchy((STEPS, len(x), 1, MOVES))
    moves *= random.random(moves.shape) < max(1 / max(len(x), 1), 0.4)
    moves[..., 0] = 0
    behind = x
    for step, move in enumerate(moves):
        # Some moves also go on in the direction of late progress, as along a curved boundary.
        drift, behind = (x - behind)[..., None] * ONWARD, (x + behind) / 2
        tried = inside(x[..., None] + drift + SHRINKING**step * reach * move, box, integer)
        x = tried[:, rows, heights(tried).argmax(1)]
    return x
