"""The true envelopes of subtrees in one column, from grids refined where the LP's point sits.

The factorable family takes the hull of an enclosure on equal pieces. Here the pieces that hold up
that hull at the point are enclosed again, each on as many smaller ones, until the cut is as deep as
the function allows.
"""

import itertools

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float
from jaxcut.lp.solver import Solver
from jaxcut.search import budget as costs
from jaxcut.search.budget import Budget
from jaxcut.search.rows import Dense, intercepts
from jaxcut.separation.region import Region

# The most refinements in one round. Each takes one piece of every base.
REFINEMENTS = 6
# A gain below this share of a function's value is not sought.
ACCURACY = 1e-7
# A line is good enough if it has this share of the most depth that any could have.
ENOUGH = 0.9
# A round's rows are dense for a while, and have about this many entries at most.
MAX_ENTRIES = 2**22

# For both ends of each piece: the base's value, and a lower and an upper value of the function.
Pieces = Float[np.ndarray, "3 pieces 2"]


class Curves:
    """Keeps the pieces of each function and of its negative, for as long as the region lasts."""

    def __init__(self) -> None:
        self._region: Region | None = None
        self._pieces: dict[tuple[int, int], Pieces] = {}

    @np.errstate(all="ignore")
    def cuts(
        self, region: Region, solver: Solver, point: Float[np.ndarray, " columns"], budget: Budget
    ) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " cuts"]]:
        base = region.graph.base
        if region is not self._region:
            self._region, self._pieces = region, _enclosed(region, {}, budget)
        lines, pending = {}, list(self._pieces)
        for _ in range(REFINEMENTS + 1):
            coarse: dict[int, tuple[tuple[int, int], int]] = {}
            unsettled = []
            for t, sign in pending:
                x, value = point[base[t]], sign * point[t]
                slope, constant, most, piece = _line(self._pieces[t, sign], x)
                if most - value > ACCURACY * (1 + abs(value)):
                    lines[t, sign] = slope, constant
                    if slope * x + constant - value < ENOUGH * (most - value):
                        coarse.setdefault(base[t], ((t, sign), piece))
                        unsettled.append((t, sign))
            if not (pending := unsettled) or not budget.lasts():
                break
            self._refine(region, coarse, budget)

        lines = dict(itertools.islice(lines.items(), MAX_ENTRIES // len(point) + 1))
        A, b = np.zeros((len(lines), len(point))), np.zeros(len(lines))
        for k, ((t, sign), (slope, constant)) in enumerate(lines.items()):
            A[k, [t, base[t]]], b[k] = (-sign, slope), -constant
        return Dense(A, b, 0 * A).cuts(solver.program, point, ACCURACY)

    def _refine(
        self, region: Region, coarse: dict[int, tuple[tuple[int, int], int]], budget: Budget
    ) -> None:
        ends = {base: self._pieces[key][0, piece] for base, (key, piece) in coarse.items()}
        finer = _enclosed(region, ends, budget)
        for key, piece in coarse.values():
            if key in finer:
                rest = np.delete(self._pieces[key], piece, axis=1)
                self._pieces[key] = np.concatenate([rest, finer[key]], axis=1)


def _enclosed(
    region: Region, ends: dict[int, np.ndarray], budget: Budget
) -> dict[tuple[int, int], Pieces]:
    """The finite enclosures, with some bases held between the given ends."""
    box, found = region.box, {}
    for base, own in ends.items():
        box[:, base] = np.clip(own, *box[:, base])
    for t, (x, lower, upper) in region.enclose(box).items():
        for sign, table in ((1, [x, lower, upper]), (-1, [x, -upper, -lower])):
            if np.isfinite(table).all() and x[0] < x[-1]:
                found[t, sign] = np.lib.stride_tricks.sliding_window_view(table, 2, axis=1)
    budget.spend(costs.ENCLOSURE * bool(found) + costs.CURVE * len(found))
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
