"""Branching rules as pure functions, which can run inside a jitted step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._backend import chunks
from jaxcut._backend.choice import Meter, Placement
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.pytrees import STATIC, pytree
from jaxcut._search.nodes.node_batch import NodeArrays, Nodes, Rule, TreeArrays
from jaxcut._search.nodes.splits import Ends

# The columns of all nodes in a chunk, and the most nodes.
CHUNK_COLUMNS, CHUNK = 2**13, 256
# The seconds that NumPy loses on a call and on each column, and those of compiling.
CALL, COLUMN, COMPILING = 4e-4, 4e-7, 1.0

_METER = Meter()


def widest(nodes: Nodes) -> tuple[Ends, Ends]:
    """The column that has kept most of its first width."""
    return nodes.widths, nodes.points


def violated(nodes: Nodes) -> tuple[Ends, Ends]:
    """The column that most of the relaxation's error is due to."""
    return nodes.violation, nodes.points


def blamed(nodes: Nodes) -> tuple[Ends, Ends]:
    """The same by a quick estimate, and at its middle."""
    return nodes.blame, nodes.at(0.5)


@pytree
@dataclasses.dataclass(frozen=True)
class Decider:
    """`decide(weights, nodes)` is written in `xp`. A tree's gives a `Branch`.

    Attributes:
        children: The most that it makes of one node.
        needs_jax, reads_model: Whether it runs a user's code, and one that may read the model.
    """

    weights: Any
    decide: Callable[[Any, Nodes], Any] = dataclasses.field(metadata=STATIC)
    children: int = dataclasses.field(default=2, metadata=STATIC)
    needs_jax: bool = dataclasses.field(default=False, metadata=STATIC)
    reads_model: bool = dataclasses.field(default=False, metadata=STATIC)

    def __call__(self, nodes: Nodes) -> Any:
        """Its results for the host's nodes, on the back end that pays."""
        model, size = nodes.tree.model if self.reads_model else None, nodes.lower.shape[1]
        tree = nodes.tree._replace(pseudocosts=None, model=model)
        chunk, loss = min(max(CHUNK_COLUMNS // size, 1), CHUNK), CALL + COLUMN * nodes.lower.size
        pays = _METER.pays((self.decide, size, len(tree.columns.products)), loss, COMPILING)
        with Placement(needs_jax=self.needs_jax).running(pays):
            return chunks.in_chunks(
                lambda *own: _decided(self, NodeArrays(*own), tree),
                [x for x in nodes.own if x is not None],
                chunk,
                fills=not xp.is_numpy,
            )


def decider_of(rule: Rule) -> Decider | None:
    """None for a rule that needs the host. A policy has its own."""
    if any(rule is x for x in (widest, violated, blamed)):
        return _plain(rule)
    decider = getattr(rule, "decider", None)
    return decider if isinstance(decider, Decider) else None


@functools.cache
def _plain(rule: Callable[[Nodes], tuple[Ends, Ends]]) -> Decider:
    return Decider(None, lambda _, nodes: nodes.branch(*rule(nodes)))


@compiled(is_tuned=False)
def _decided(decider: Decider, own: NodeArrays, tree: TreeArrays) -> Any:
    return decider.decide(decider.weights, Nodes(own, tree))


def check_points(points: np.ndarray) -> None:
    if np.isnan(points).any():
        raise ValueError("the branching rule gave NaN for a candidate")
