"""The true values of an LP's columns: exactly at one point, and in floats at many, to search."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy

from jaxcut._backend.types import Float
from jaxcut.model.graph import MAXIMUM, PRODUCT, SUM, VARIABLE, Node
from jaxcut.model.operators import OPERATORS
from jaxcut.verification import numbers
from jaxcut.verification.numbers import ONE, ZERO, Number, exact

# One more kind of node: the filled share of a piece of a grid. Its weights are the grid's start
# and the width of a piece, and its parameter is the piece's place.
SHARE = -5

_FLOATS: dict[str, Any] = {
    "xlogx": lambda x: scipy.special.xlogy(x, x),
    "softplus": lambda x: np.logaddexp(x, 0),
    "erf": scipy.special.erf,
}


def shares(base: int, lower: float, upper: float, pieces: int) -> list[Node]:
    """The pieces are a shade wider than equal parts, so that they cover the interval."""
    width = (upper - lower) * ((1 + 4 * np.finfo(float).eps) / pieces)
    return [Node(SHARE, (base,), (float(lower), float(width)), k) for k in range(pieces)]


class Graph:
    """Nodes with their operands first, and the variables before all others.

    A *scope* lists nodes in order, with all that they are computed from.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes = nodes
        self._constants = functools.cache(
            lambda i: (exact(float(nodes[i].parameter)), [*map(exact, nodes[i].weights)])
        )

    def functions_of(self, variables: Iterable[int]) -> list[int]:
        """The scope of all nodes that need no other variable."""
        known = set(variables)
        for index, node in enumerate(self.nodes):
            if node.kind != VARIABLE and known.issuperset(node.operands):
                known.add(index)
        return sorted(known)

    @np.errstate(all="ignore")
    def roughly(
        self, scope: Sequence[int], x: Float[np.ndarray, "variables *batch"]
    ) -> Float[np.ndarray, "scope *batch"]:
        """`x` has the scope's variables. A value outside a domain is not finite."""
        y = np.empty((len(scope), *x.shape[1:]))
        y[: len(x)], rows = x, dict(zip(scope, y, strict=True))
        for index in scope[len(x) :]:
            node = self.nodes[index]
            rows[index][...] = _roughly(node, [rows[i] for i in node.operands])
        return y

    def exactly(self, scope: Sequence[int], x: Sequence[float]) -> dict[int, Number] | None:
        """None if some node is undefined. The caller sets the `numbers.precision`."""
        values = dict(zip(scope, map(exact, x), strict=False))
        for index in scope[len(x) :]:
            node = self.nodes[index]
            value = _exactly(node, *self._constants(index), [values[i] for i in node.operands])
            if (value := numbers.usable(value)) is None:
                return None
            values[index] = value
        return values


def _roughly(node: Node, operands: list[np.ndarray]) -> Any:
    if node.kind == SUM:
        return sum((w * y for w, y in zip(node.weights, operands, strict=True)), node.parameter)
    if node.kind in (PRODUCT, MAXIMUM):
        return (np.multiply if node.kind == PRODUCT else np.maximum)(*operands)
    if node.kind == SHARE:
        start, width = node.weights
        return ((operands[0] - start) / width - node.parameter).clip(0, 1) if width else 0
    if (name := OPERATORS[node.kind].name) == "power":
        return operands[0] ** node.parameter
    return (_FLOATS.get(name) or getattr(np, name))(operands[0])


def _exactly(node: Node, parameter: Number, weights: list, operands: list[Number]) -> Number:
    if node.kind == SUM:
        return sum((w * y for w, y in zip(weights, operands, strict=True)), parameter)
    if node.kind == PRODUCT:
        return operands[0] * operands[1]
    if node.kind == MAXIMUM:
        return numbers.larger(*operands)
    if node.kind == SHARE:
        start, width = weights
        share = (operands[0] - start) / width - parameter if width else ZERO
        return -numbers.larger(-numbers.larger(share, ZERO), -ONE)
    if (name := OPERATORS[node.kind].name) == "power":
        return numbers.power(operands[0], float(node.parameter))
    return numbers.function(name, operands[0])
