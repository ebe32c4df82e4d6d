"""Odd cycles of the Boolean quadric polytope (Padberg), for products of columns in [0, 1].

For a product p = x y let z = x + y - 2 p. At binaries it says whether x and y differ, and around a
cycle an even number do. So with an odd number of its edges marked, the sum of 1 - z over those and
of z over the others is at least 1. That sum is multilinear, so this holds on the whole cube.
Barahona and Mahjoub find such cycles as shortest paths between two copies of the graph.
"""

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Int
from jaxcut._cuts.cleaning import distinct
from jaxcut._cuts.interface import Family
from jaxcut._cuts.solved_lp import SolvedLP, SparseCuts
from jaxcut._model.graph import PRODUCT

# A round's searches may together look at this many edges. Each gives up to this many cycles.
MAX_VISITS, PER_SEARCH = 40_000_000, 3
# A cycle's sum must be this far below 1. Each edge counts this much more, so short ones win.
VIOLATION, LENGTH = 0.02, 0.005
# The microseconds of a round, and for each edge of each search.
COST, VISIT_COST = 2000, 0.01


def cuts(solved: SolvedLP) -> SparseCuts:
    if "edges" not in solved.memory:
        solved.memory.update(edges=_edges(solved), random=np.random.default_rng(0))
    edges, random, y = solved.memory["edges"], solved.memory["random"], solved.point
    none = scipy.sparse.csr_array((0, len(y))), np.zeros(0)
    columns, ends = np.unique(edges[1:], return_inverse=True)
    z, size = np.clip([-2, 1, 1] @ y[edges], 0, 1), len(columns)
    is_fractional = np.abs(y[columns] - 0.5) < 0.5 - VIOLATION / 4
    if not len(sources := random.permutation(np.flatnonzero(is_fractional))):
        return none
    sources = sources[: 1 + MAX_VISITS // (4 * len(z))]
    solved.work.spend(COST + VISIT_COST * 4 * len(z) * len(sources))

    def symmetric(entries: np.ndarray) -> scipy.sparse.csr_array:
        half = scipy.sparse.csr_array((entries, tuple(ends)), (size, size))
        return half + half.T

    same, other = symmetric(z + LENGTH), symmetric(1 - z + LENGTH)
    both = scipy.sparse.block_array([[same, other], [other, same]], format="csr")
    distance, before = scipy.sparse.csgraph.dijkstra(
        both, indices=sources, return_predecessors=True, limit=1 - VIOLATION
    )
    # The paths from a source to both copies of a column close an odd walk. Noise picks among ties.
    lengths = distance[:, :size] + distance[:, size:]
    ranks = lengths + 2 * LENGTH * random.random(lengths.shape)
    through = np.argpartition(ranks, PER_SEARCH - 1, axis=1)[:, :PER_SEARCH]
    search, place = np.nonzero(np.take_along_axis(lengths, through, 1) < 1 - VIOLATION)
    if not (count := len(search)):
        return none
    walk, at = np.tile(np.arange(count), 2), (through[search, place] + [[0], [size]]).ravel()
    steps = []
    while len(going := np.flatnonzero((earlier := before[search[walk], at]) >= 0)):
        steps.append([walk := walk[going], at[going], at := earlier[going]])
    walk, head, tail = np.hstack(steps)
    is_marked = (head < size) != (tail < size)
    edge = symmetric(np.arange(len(z)) + 1)[head % size, tail % size] - 1
    entries = np.outer([-2.0, 1, 1], np.where(is_marked, 1, -1)).ravel()
    A = scipy.sparse.csr_array(
        (entries, (np.tile(walk, 3), edges[:, edge].ravel())), (count, len(y))
    )
    A.eliminate_zeros()
    b = np.bincount(walk, is_marked, count) - 1
    kept = distinct(A, b, np.zeros(count, int))
    return A[kept], b[kept]


def _edges(solved: SolvedLP) -> Int[np.ndarray, "3 edges"]:
    """Each such product and its factors, if they may lie on a cycle."""
    subexprs, (lower, upper) = solved.graph.subexprs, solved.box
    is_unit = (lower >= 0) & (upper <= 1) & (upper - lower > 0.5)
    products = [t for t in solved.graph.of_kind(PRODUCT) if t < solved.graph_columns]
    edges = np.array([(t, *subexprs[t].operands) for t in products], int).reshape(-1, 3).T
    edges = edges[:, is_unit[edges[1:]].all(0) & (edges[1] != edges[2])]
    edges = edges[:, (np.bincount(edges[1:].ravel())[edges[1:]] > 1).all(0)]
    return edges if edges.shape[1] > 2 else edges[:, :0]


FAMILY = Family(from_lp=cuts)
