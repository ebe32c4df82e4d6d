"""Branching rules, and the nodes that they see.

A rule is a function from `Nodes` to a score and a point for each column of each node, or to a
`Branch` for each node.
"""

import math

import numpy as np

from jaxcut._backend.namespace import on_numpy
from jaxcut._backend.types import ArrayLike
from jaxcut._model.model import Model
from jaxcut._relax.box_bounds.node_bound import checked_box
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.deciders import blamed, violated, widest
from jaxcut._search.nodes.node_batch import Nodes
from jaxcut._search.nodes.node_selection import OpenNodes
from jaxcut._search.nodes.splits import Branch
from jaxcut._search.region import plain_root
from jaxcut._search.tree.batched_bounding import BatchedBounding
from jaxcut._search.tree.branching_rules import (
    gradient,
    improved,
    pseudocost,
    strong,
    volume,
)
from jaxcut._search.tree.tree_search import BATCHES

__all__ = [
    "Branch",
    "Nodes",
    "blamed",
    "gradient",
    "improved",
    "nodes_of",
    "pseudocost",
    "strong",
    "violated",
    "volume",
    "widest",
]


def nodes_of(
    model: Model, lower: ArrayLike, upper: ArrayLike, cutoff: float | None = None
) -> Nodes:
    """Finite boxes of shape (batch, variables), bounded as in a tree with `bounding="device"`.

    Each is cut down to the model's box, and narrowed to the points that are as good as `cutoff`.

    >>> model = jaxcut.examples.load("polynomial")
    >>> nodes = nodes_of(model, model.lower, model.upper)
    >>> nodes.children(np.arange(5)[None], nodes.points).shape
    (2, 1, 5)
    """
    root, size = plain_root(model), len(model.names)
    with on_numpy():
        ends = checked_box(model, lower, upper)
    lower, upper = (np.asarray(x, float).reshape(-1, size) for x in ends)
    if not len(lower) or not np.isfinite([lower, upper]).all():
        raise ValueError("lower and upper must give at least one box, and be finite")
    if cutoff is not None and not math.isfinite(cutoff):
        raise ValueError(f"cutoff must be a finite number, not {cutoff!r}")
    limit = math.inf if cutoff is None else root.sign * cutoff
    method = BatchedBounding(root, Budget(math.inf), BATCHES["device"])
    boxes = OpenNodes.of(np.maximum(lower, method.box[0]), np.minimum(upper, method.box[1]))
    return Nodes.of(method, boxes, method(boxes, limit), limit)
