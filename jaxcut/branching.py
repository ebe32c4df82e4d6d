"""Branching rules, and the nodes that they see.

A rule is a function from `Nodes` to a score and a point for each column of each node.
"""

import math

import numpy as np

from jaxcut._backend.namespace import on_numpy
from jaxcut._backend.types import ArrayLike
from jaxcut.model.model import Model
from jaxcut.relaxation.nodes.calls import checked_box
from jaxcut.search.budget import Budget
from jaxcut.search.tree.device import OnDevice
from jaxcut.search.tree.nodes import Nodes
from jaxcut.search.tree.queue import Open
from jaxcut.search.tree.rules import (
    gradient,
    improved,
    pseudocost,
    strong,
    violated,
    volume,
    widest,
)
from jaxcut.search.tree.solving import BATCHES, plain_root

__all__ = [
    "Nodes",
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
    """Finite boxes of shape (batch, variables), bounded on the device as a tree would bound them.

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
    method = OnDevice(root, Budget(math.inf), BATCHES["device"])
    boxes = Open.of(np.maximum(lower, method.box[0]), np.minimum(upper, method.box[1]))
    return Nodes(method, method(boxes, limit), boxes.depth, limit, np.ones((2, size)), None)
