"""A node as the graph of its model's variables, terms and rows."""

from typing import NamedTuple

import numpy as np

from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Bool, Float, Int
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, VARIABLE
from jaxcut._relax.box_bounds.kelley_bound import sweep_of
from jaxcut._relax.tangents import Leaves
from jaxcut._search.nodes.node_batch import Nodes
from jaxcut.learning._observations import column_features, logarithm, squashed, table_of

# The kinds of vertex that are no subexpression. Any function of one operand has the kind 0.
OBJECTIVE, ROW = -5, -6
KINDS = (VARIABLE, SUM, PRODUCT, MAXIMUM, 0, OBJECTIVE, ROW)


class GraphFeatures(NamedTuple):
    """The vertices are the variables, the terms, the objective and the rows, in this order.

    Attributes:
        nodes, edges: The features of each vertex, and of each edge.
        senders, receivers: Each edge leads from an operand to its term, or from a body to its row.
        mask: The variables that are candidates.
    """

    nodes: Float[Array, "*batch vertices features"]
    edges: Float[Array, "*batch edges 3"]
    senders: Int[Array, "*batch edges"]
    receivers: Int[Array, "*batch edges"]
    mask: Bool[Array, "*batch variables"]


def graph_features(nodes: Nodes) -> GraphFeatures:
    """The observation for a graph network. Models with one structure give the same shapes."""
    if nodes.tree.model is None:
        raise ValueError("these nodes are from a search on arrays, which has no graph")
    with xp.settings():
        return nodes.each(_of_one)


def _of_one(node: Nodes) -> GraphFeatures:
    model = node.tree.model
    assert model is not None
    graph, n = model.graph.structure.graph(), len(model.names)
    count, bodies = len(graph.kind), np.r_[model.objective, model.rows].astype(np.int32)
    kind = np.r_[np.minimum(graph.kind, 0), OBJECTIVE, np.full(len(model.rows), ROW)]
    senders = np.r_[graph.operands, bodies].astype(np.int32)
    receivers = np.repeat(
        np.arange(len(kind), dtype=np.int32), np.r_[np.diff(graph.start), 0 * bodies + 1]
    )

    # Planes are exact at a corner, where the relaxation's optimum often is.
    lower, upper, point = (x[:n, None] for x in (node.lower, node.upper, node.point))
    sweep = sweep_of(model, range(count), "min", 1, lower.dtype)
    sides = sweep.sides(Leaves(point / 2 + (lower + upper) / 4, lower, upper))[..., 0]
    under, negated = sides[:, np.r_[:count, bodies]]
    error, value = -negated - under, (under - negated) / 2
    least, most = (
        xp.pad(xp.asarray(x, value.dtype), (count + 1, 0), constant_values=xp.nan)
        for x in (model.row_lower, model.row_upper)
    )
    own, (columns, mask) = (
        table_of(
            *(kind == each for each in KINDS),
            squashed(value) / 4,
            logarithm(error),
            error / (abs(under) + abs(negated)),
            squashed(error / node.gap),
            xp.isfinite(least),
            xp.isfinite(most),
            *(xp.tanh(room / error) for room in (value - least, most - value)),
        ),
        column_features(node),
    )

    weights = xp.pad(xp.asarray(model.graph.weights), (0, len(bodies)), constant_values=1)
    weights = xp.where(kind[receivers] == SUM, weights, 1)
    share = xp.minimum(abs(weights) * error[senders] / error[receivers], 1)
    edges = table_of(xp.sign(weights), logarithm(abs(weights)), share)
    vertices = xp.concatenate([own, xp.pad(columns[:n], [(0, len(kind) - n), (0, 0)])], 1)
    return GraphFeatures(vertices, edges, xp.asarray(senders), xp.asarray(receivers), mask[:n])
