"""Branching rules. Each gives a score and a point for every column of every node.

The tree splits the candidate with the highest score. A score of infinity picks a column even if it
is no candidate. The rules that need no look ahead are in `nodes/deciders.py`.
"""

import numpy as np

from jaxcut._backend.types import Int
from jaxcut._search.nodes.bounding import PerColumn
from jaxcut._search.nodes.deciders import blamed, violated, widest
from jaxcut._search.nodes.node_batch import Both, Nodes, Picked, Rule
from jaxcut.envelopes._product_cones import product_branching_point

# A branch is scored by the product of its children's gains, each taken as at least this.
LEAST_GAIN = 1e-6
# The most candidates of a node that strong branching tries.
TRIED = 16
# The gradient steps on a point, as shares of its interval.
STEPS = (0.15, 0.07)
# A tree is taken to grow with this power of its gap.
POWER = 2


def pseudocost(nodes: Nodes) -> tuple[PerColumn, PerColumn]:
    """The same, weighted by what earlier branches on each column gained."""
    return (nodes.pseudocosts[:, None] * nodes.expected).prod(0), nodes.points


def strong(nodes: Nodes) -> tuple[PerColumn, PerColumn]:
    """Bound both children of each node's most promising candidates, all in one batch."""
    columns = leading(nodes, pseudocost(nodes)[0], TRIED)
    bounds = nodes.children(columns, np.take_along_axis(nodes.points, columns, 1))
    scores = np.full(nodes.point.shape, -1.0)
    tie = LEAST_GAIN**2 * np.take_along_axis(nodes.violation, columns, 1)
    np.put_along_axis(scores, columns, _gains(nodes, bounds).prod(0) + tie, 1)
    return scores, nodes.points


def gradient(nodes: Nodes) -> tuple[PerColumn, PerColumn]:
    """The column in whose ends the bound is steepest, at a point improved by gradient steps."""
    with np.errstate(invalid="ignore", over="ignore"):
        slope = np.abs(nodes.gradient).min(0) + 0.25 * np.abs(nodes.gradient).max(0)
        scores = np.nan_to_num(slope * (nodes.upper - nodes.lower), posinf=0) / nodes.gap[:, None]
    scores = (scores + LEAST_GAIN) * nodes.violation
    columns, points = leading(nodes, scores, 1), nodes.points.copy()
    better = improved(nodes, columns, np.take_along_axis(points, columns, 1))
    np.put_along_axis(points, columns, better, 1)
    return scores, points


def volume(nodes: Nodes) -> tuple[PerColumn, PerColumn]:
    """Split a product itself, where that leaves its two hulls the least volume.

    That point is known for factors that start at zero (Anstreicher, Burer and Park). So this takes
    the most violated such product of the most violated column, if its range is still whole.
    """
    scores, points = (x.copy() for x in violated(nodes))
    (z, x, y), rows = nodes.products.T, np.arange(len(nodes))
    with np.errstate(invalid="ignore", over="ignore"):
        top, error = nodes.upper[:, x] * nodes.upper[:, y], nodes.point[:, x] * nodes.point[:, y]
        is_known = (nodes.lower[:, nodes.products] == 0).all(2) & (nodes.upper[:, z] >= 0.9 * top)
        is_known &= (top > 0) & (top < np.inf) & nodes.divisible[:, z]
        is_known &= (nodes.products[:, 1:] == leading(nodes, scores, 1)[:, None]).any(2)
        error = np.where(is_known, np.abs(nodes.point[:, z] - error) / top, 0)
    if len(rows := rows[error.max(1, initial=0) > LEAST_GAIN]):
        best = error[rows].argmax(1)
        scores[rows, z[best]] = np.inf
        points[rows, z[best]] = product_branching_point(top[rows, best])
    return scores, points


RULES: dict[str, Rule] = {
    rule.__name__: rule for rule in (widest, violated, blamed, pseudocost, strong, gradient, volume)
}


def leading(nodes: Nodes, scores: PerColumn, count: int) -> Int[np.ndarray, "batch k"]:
    """Each node's columns with the highest scores, the candidates first."""
    return np.argsort(np.where(nodes.candidates, -scores, np.inf), 1, kind="stable")[:, :count]


@np.errstate(invalid="ignore", over="ignore")
def improved(nodes: Nodes, columns: Int[np.ndarray, "batch k"], points: Picked) -> Picked:
    """These branching points after a few steps along the gradient of the gaps that they leave."""
    widths = np.nan_to_num(np.take_along_axis(nodes.upper - nodes.lower, columns, 1), posinf=0)
    best, least = points, np.full(points.shape, np.inf)
    for step in (*STEPS, 0):
        size, slope = subtrees(nodes, *nodes.sensitivities(columns, points))
        best, least = np.where(size < least, points, best), np.minimum(size, least)
        points = points - step * widths * np.sign(slope)
    return best


@np.errstate(invalid="ignore", over="ignore")
def subtrees(nodes: Nodes, bounds: Both, slopes: Both) -> tuple[Picked, Picked]:
    """A guess at the size of both children's trees beside the node's own, and its slope.

    The given slopes are those of the bounds.
    """
    gap = nodes.gap[:, None]
    left = np.clip(np.nan_to_num(1 - (bounds - nodes.bound[:, None]) / gap, nan=1), 0, 2)
    rate = POWER * left ** (POWER - 1) * (left < 2)
    return (left**POWER).sum(0), (-rate * slopes / gap).sum(0)


@np.errstate(invalid="ignore", over="ignore")
def _gains(nodes: Nodes, bounds: Both) -> Both:
    """The shares of the gap that children close. An inexact bound may be below its parent's."""
    base = np.minimum(nodes.bound, np.where(np.isfinite(bounds), bounds, np.inf).min((0, 2)))
    gains = (bounds - base[:, None]) / (nodes.gap + np.nan_to_num(nodes.bound - base))[:, None]
    return np.clip(np.nan_to_num(gains), LEAST_GAIN, 1)
