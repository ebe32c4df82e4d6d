"""The expression graph: nodes in an order in which operands come first, each stored once."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcut._backend import stopping
from jaxcut._backend.imports import jax, with_jax
from jaxcut._backend.types import Float, Int

# Kinds of node. A kind of zero or more is a univariate operator's place in the operator table.
VARIABLE, SUM, PRODUCT, MAXIMUM = -1, -2, -3, -4
# A base and a variable exponent. Building a model replaces it, from what the bounds then say.
PENDING_POWER = -9


class Node(NamedTuple):
    """One node.

    Attributes:
        kind: One of the kinds above, or a univariate operator's code.
        operands: Earlier nodes.
        weights: A sum's coefficient for each operand.
        parameter: A sum's constant, a power's exponent, or a variable's position.
    """

    kind: int
    operands: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    parameter: float = 0.0


class Structure(NamedTuple):
    """All of a graph but its sums' numbers, as bytes, so that JAX can take it as static."""

    kind: bytes
    start: bytes
    operands: bytes
    parameter: bytes

    def graph(self) -> "Graph":
        """The one in which every sum has the constant 0 and the weights 1."""
        kind, start, operands = (np.frombuffer(x, np.int32) for x in self[:3])
        return Graph(kind, np.frombuffer(self.parameter), start, operands, np.ones(len(operands)))


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Nodes as arrays, the variables first. Node i's operands are `start[i]:start[i + 1]`.

    As a pytree its leaves are `parameter` and `weights`, of which only the sums' entries count.
    """

    kind: Int[np.ndarray, " nodes"]
    parameter: Float[np.ndarray, " nodes"]
    start: Int[np.ndarray, " nodes+1"]
    operands: Int[np.ndarray, " edges"]
    weights: Float[np.ndarray, " edges"]

    @classmethod
    def of(cls, nodes: Sequence[Node]) -> Self:
        weights = (node.weights or (1.0,) * len(node.operands) for node in nodes)
        return cls(
            kind=np.array([node.kind for node in nodes], np.int32),
            parameter=np.array([node.parameter for node in nodes], float),
            start=np.cumsum([0, *(len(node.operands) for node in nodes)]),
            operands=np.array([i for node in nodes for i in node.operands], np.int32),
            weights=np.array([weight for each in weights for weight in each], float),
        )

    @functools.cached_property
    def structure(self) -> Structure:
        indices = (
            np.asarray(x, np.int32).tobytes() for x in (self.kind, self.start, self.operands)
        )
        return Structure._make(
            [*indices, np.where(self.kind == SUM, 0.0, self.parameter).tobytes()]
        )

    def tree_flatten(self) -> tuple[tuple[Any, Any], Structure]:
        return (self.parameter, self.weights), self.structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, leaves: Sequence[Any]) -> "Graph":
        graph = structure.graph()
        vars(graph).update(parameter=leaves[0], weights=leaves[1], structure=structure)
        return graph

    @functools.cached_property
    def nodes(self) -> tuple[Node, ...]:
        start, operands, weights = (x.tolist() for x in (self.start, self.operands, self.weights))
        fixed = np.frombuffer(self.structure.parameter)
        parameters = np.where(self.kind == SUM, self.parameter, fixed).tolist()
        return tuple(
            Node(kind, tuple(operands[i:j]), tuple(weights[i:j]) if kind == SUM else (), parameter)
            for kind, parameter, i, j in zip(
                self.kind.tolist(), parameters, start, start[1:], strict=False
            )
        )


with_jax(lambda _: jax.tree_util.register_pytree_node_class(Graph))


class Registry:
    """A growing list of nodes, keyed by expression so that equal subexpressions are shared.

    Attributes:
        room: How many more terms its sums may write out. A reader of files limits that.
        variable_power: Writes out a base to a variable exponent at once, if no bounds will come.
    """

    room = math.inf
    variable_power: Callable[[Any, Any], Any] | None = None

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes = list(nodes)
        self._index = {node: index for index, node in enumerate(self.nodes)}

    def add(self, node: Node) -> int:
        """The index of the node, which is appended if it is new."""
        index = self._index.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
            stopping.check()
        return index

    def may_regroup(self, product: Node) -> bool:
        """Whether the factors of this product may merge with others, as in x * y * x."""
        return True

    def add_sum(self, terms: dict[int, float], constant: float = 0.0) -> int:
        """The node of `constant + Σ weight * node`. A lone node of weight one is itself."""
        operands = tuple(sorted(terms))
        weights = tuple(terms[operand] for operand in operands)
        if weights == (1.0,) and constant == 0:
            return operands[0]
        return self.add(Node(SUM, operands, weights, constant))


def renumbered(node: Node, moved: Mapping[int, int]) -> Node:
    """The node with its operands at their new places, and in order."""
    operands = [moved[operand] for operand in node.operands]
    if node.kind == PENDING_POWER:
        return node._replace(operands=tuple(operands))
    if node.kind != SUM or not operands:
        return node._replace(operands=tuple(sorted(operands)))
    ordered, weights = zip(*sorted(zip(operands, node.weights, strict=True)), strict=True)
    return node._replace(operands=ordered, weights=weights)


def ancestry(nodes: Sequence[Node], outputs: Iterable[int], stop: Iterable[int] = ()) -> list[int]:
    """The outputs and all that they are computed from, in order, not looking below `stop`."""
    needed, leaves = set(outputs), set(stop)
    pending = list(needed)
    while pending:
        if (index := pending.pop()) not in leaves:
            pending += (new := set(nodes[index].operands) - needed)
            needed |= new
    return sorted(needed)


def bases(nodes: Sequence[Node]) -> list[int]:
    """For each node, the deepest node that it is a function of alone.

    That is x for x * exp(x), the node x + y for sin(x + y), and the node itself for x * y.
    """
    base: list[int] = []
    for index, node in enumerate(nodes):
        below = {base[i] for i in node.operands if nodes[i].operands or nodes[i].kind != SUM}
        base.append(below.pop() if len(below) == 1 else index)
    return base
