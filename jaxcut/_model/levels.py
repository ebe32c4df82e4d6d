"""A graph in levels: runs of subexpressions of one kind and depth, which one array can hold."""

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Int
from jaxcut._model.graph import Graph
from jaxcut._model.normal_forms import POWER


def in_levels(
    graph: Graph, variables: int
) -> tuple[Graph, Int[np.ndarray, " subexprs"], list[int]]:
    """The graph in that order, where each subexpression went, and where each level ends."""
    depth = [0] * len(graph.kind)
    for index, subexpr in enumerate(graph.subexprs[variables:], variables):
        depth[index] = 1 + max(map(depth.__getitem__, subexpr.operands), default=0)
    keys = np.array([(graph.kind == POWER) * graph.parameter, graph.kind, depth])
    order = np.lexsort(keys)
    edges = 1 + np.flatnonzero(np.diff(keys[:, order]).any(0))
    return *graph.reordered(order), [*edges.tolist(), len(order)]


def weights_of(graph: Graph, first: int, stop: int) -> scipy.sparse.csr_array:
    """A row for each sum of a level, and a column for each subexpression before it."""
    start = graph.start[first : stop + 1]
    edges = slice(start[0], start[-1])
    entries = graph.weights[edges], graph.operands[edges], start - start[0]
    return scipy.sparse.csr_array(entries, (stop - first, first))


def operands_of(graph: Graph, first: int, stop: int) -> Int[np.ndarray, "2 count"]:
    """Those of any other level. A univariate operator's is given twice."""
    return graph.operands[[graph.start[first:stop], graph.start[first + 1 : stop + 1] - 1]]
