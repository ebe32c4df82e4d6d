"""The true envelopes of subtrees in one column, from grids refined where the LP's point sits.

The factorable family takes the hull of an enclosure on equal pieces. Here the pieces that hold up
that hull at the point are enclosed again, each on as many smaller ones, until the cut is as deep as
the function allows.
"""

import itertools

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._cuts.dense_rows import DenseRows, intercepts
from jaxcut._cuts.interface import Family
from jaxcut._cuts.solved_lp import SolvedLP, SparseCuts

# The most refinements in one round. Each takes one piece of every base.
REFINEMENTS = 6
# A gain below this share of a function's value is not sought.
ACCURACY = 1e-7
# A line is good enough if it has this share of the most depth that any could have.
ENOUGH = 0.9
# A round's rows are dense for a while, and have about this many entries at most.
MAX_ENTRIES = 2**22
# The microseconds of enclosing the subtrees, and more for each function.
COST, FUNCTION_COST = 3000, 200

# A subtree's column, and 1 for the function or -1 for its negative.
Signed = tuple[int, int]
# For both ends of each piece: the base's value, and a lower and an upper value of the function.
Pieces = Float[np.ndarray, "3 pieces 2"]


@np.errstate(all="ignore")
def cuts(lp: SolvedLP) -> SparseCuts:
    """The pieces of each function and of its negative are kept for as long as the box lasts."""
    base, point = lp.graph.base, lp.point
    if "pieces" not in lp.memory:
        lp.memory["pieces"] = _enclosed(lp, {})
    pieces: dict[Signed, Pieces] = lp.memory["pieces"]
    lines, pending = {}, list(pieces)
    for _ in range(REFINEMENTS + 1):
        coarse: dict[int, tuple[Signed, int]] = {}
        unsettled = []
        for t, sign in pending:
            x, value = point[base[t]], sign * point[t]
            slope, constant, most, piece = _line(pieces[t, sign], x)
            if most - value > ACCURACY * (1 + abs(value)):
                lines[t, sign] = slope, constant
                if slope * x + constant - value < ENOUGH * (most - value):
                    coarse.setdefault(base[t], ((t, sign), piece))
                    unsettled.append((t, sign))
        if not (pending := unsettled) or not lp.work.lasts():
            break
        _refine(lp, pieces, coarse)

    lines = dict(itertools.islice(lines.items(), MAX_ENTRIES // len(point) + 1))
    A, b = np.zeros((len(lines), len(point))), np.zeros(len(lines))
    for k, ((t, sign), (slope, constant)) in enumerate(lines.items()):
        A[k, [t, base[t]]], b[k] = (-sign, slope), -constant
    return DenseRows(A, b, 0 * A).cuts(lp.program, point, ACCURACY)


def _refine(
    lp: SolvedLP, pieces: dict[Signed, Pieces], coarse: dict[int, tuple[Signed, int]]
) -> None:
    """Replace one piece of a function of each base by smaller ones."""
    finer = _enclosed(lp, {base: pieces[key][0, piece] for base, (key, piece) in coarse.items()})
    for key, piece in coarse.values():
        if key in finer:
            rest = np.delete(pieces[key], piece, axis=1)
            pieces[key] = np.concatenate([rest, finer[key]], axis=1)


def _enclosed(lp: SolvedLP, ends: dict[int, np.ndarray]) -> dict[Signed, Pieces]:
    """The finite enclosures, with some bases held between the given ends."""
    box, found = lp.box.copy(), {}
    for base, own in ends.items():
        box[:, base] = np.clip(own, *box[:, base])
    for t, (x, lower, upper) in lp.enclose(box).items():
        for sign, table in ((1, [x, lower, upper]), (-1, [x, -upper, -lower])):
            if np.isfinite(table).all() and x[0] < x[-1]:
                found[t, sign] = np.lib.stride_tricks.sliding_window_view(table, 2, axis=1)
    lp.work.spend(COST * bool(found) + FUNCTION_COST * len(found))
    return found


def _line(pieces: Pieces, at: float) -> tuple[float, float, float, int]:
    """The slope and proven constant of the lower hull at a point, and two things to refine by.

    Those are a value that the true envelope does not pass there, and the piece most to blame.
    """
    x, lower, upper = pieces.reshape(3, -1)
    at = np.clip(at, x.min(), np.nextafter(x.max(), -np.inf))
    (i, j), (k, m) = (_bridge(x, heights, at) for heights in (lower, upper))
    slope, share = (lower[j] - lower[i]) / (x[j] - x[i]), (at - x[i]) / (x[j] - x[i])
    most = upper[k] + (upper[m] - upper[k]) * (at - x[k]) / (x[m] - x[k])
    blame = np.array([1 - share, share]) * (upper - lower)[[i, j]]
    return slope, intercepts(x, lower, slope), most, (i, j)[blame.argmax()] // 2


def _bridge(x: np.ndarray, heights: np.ndarray, at: float) -> tuple[int, int]:
    """The two points between which the lower hull passes over `at`."""
    left, right = np.flatnonzero(x <= at), np.flatnonzero(x > at)
    i, seen = left[x[left].argmax()], set()
    while i not in seen:
        seen.add(i)
        j = right[((heights[right] - heights[i]) / (x[right] - x[i])).argmin()]
        i = left[((heights[j] - heights[left]) / (x[j] - x[left])).argmax()]
    return i, j


FAMILY = Family(from_lp=cuts)
