"""A model's graph as CasADi's expressions, with its sparse Jacobian and Hessian.

CasADi's own derivatives take a sweep over the graph for each colour of their pattern, which is
quadratic for a model with a dense row and a dense column. So the chain rule is applied here, to
sparse matrices, with one product for all subexpressions of one kind and depth.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend import stopping
from jaxcut._backend.imports import deferred
from jaxcut._backend.types import Int
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, Graph
from jaxcut._model.levels import in_levels, operands_of, weights_of
from jaxcut._operators.table import CODES, OPERATORS

casadi = deferred("casadi")

# The most entries in the gradients of all subexpressions, and the most products in a Hessian.
MAX_ENTRIES = 3_000_000
# A level takes a millisecond, and copies the gradients before it. So many copies take a second.
MAX_LEVELS, MAX_COPIES = 3000, 1e8


class TooLargeError(Exception):
    """The derivatives would pass one of the limits."""


class _Derivatives(NamedTuple):
    """Subexpressions of one kind and depth, from `first` on.

    Attributes:
        slopes: Their derivatives in the earlier ones, with a column for each.
        bends: Their second derivatives in their two operands, halved if those are the same.
    """

    first: int
    slopes: Any
    operands: Int[np.ndarray, "2 count"] | None = None
    bends: Any = None


class CasadiGraph:
    """The given subexpressions as functions of the symbols `x`.

    Attributes:
        values, gradients: A row of the outputs, and a column of derivatives for each.
    """

    def __init__(self, graph: Graph, variables: int, outputs: Int[np.ndarray, " outputs"]) -> None:
        self.x = casadi.SX.sym("x", variables)
        graph, moved, edges = in_levels(graph, variables)
        values, gradients, copies = self.x.T, casadi.SX.eye(variables), 0
        self._levels: list[_Derivatives] = []
        for first, stop in itertools.pairwise(edges):
            stopping.check()
            copies += gradients.nnz()
            if len(edges) > MAX_LEVELS or copies > MAX_COPIES or gradients.nnz() > MAX_ENTRIES:
                raise TooLargeError
            new, level = (_sums if graph.kind[first] == SUM else _terms)(graph, first, stop, values)
            values = casadi.horzcat(values, new)
            gradients = casadi.horzcat(gradients, casadi.mtimes(gradients, level.slopes))
            self._levels.append(level)
        self._every, self._outputs = gradients, _picker(moved[outputs], len(moved))
        self.values = casadi.densify(casadi.mtimes(values, self._outputs))
        self.gradients = casadi.mtimes(gradients, self._outputs)

    def hessian(self, weights: Any) -> Any:
        """The upper triangle for this weighted sum of the outputs, or None if it is too dense."""
        lengths, size = np.diff(self._every.colind()), self._every.size2()
        pairs = (x.operands for x in self._levels if x.operands is not None)
        if sum(lengths[own].prod(0).sum() for own in pairs) > MAX_ENTRIES:
            return None
        half, adjoints = casadi.SX(*self.x.shape[:1] * 2), casadi.mtimes(self._outputs, weights)
        for first, slopes, operands, bends in reversed(self._levels):
            stopping.check()
            adjoints, own = casadi.vertsplit(adjoints, [0, first, adjoints.size1()])
            adjoints = adjoints + casadi.mtimes(slopes, own)
            if operands is not None:
                p, q = (casadi.mtimes(self._every, _picker(x, size)) for x in operands)
                half += casadi.mtimes([p, casadi.diag(own * bends), q.T])
        return casadi.triu(half + half.T)


def _sums(graph: Graph, first: int, stop: int, values: Any) -> tuple[Any, _Derivatives]:
    slopes = _matrix(weights_of(graph, first, stop).T)
    constants = casadi.DM(graph.parameter[first:stop].tolist()).T
    return casadi.mtimes(values, slopes) + constants, _Derivatives(first, slopes)


def _terms(graph: Graph, first: int, stop: int, values: Any) -> tuple[Any, _Derivatives]:
    operands = operands_of(graph, first, stop)
    pickers = [_picker(own, first) for own in operands]
    rule = _rule(int(graph.kind[first]), float(graph.parameter[first]))
    new, *slopes, bends = rule(*(casadi.mtimes(values, own) for own in pickers))
    left, right = (casadi.mtimes(x, casadi.diag(y)) for x, y in zip(pickers, slopes, strict=True))
    return new, _Derivatives(first, left + right, operands, bends.T)


@functools.lru_cache(maxsize=256)
def _rule(kind: int, parameter: float) -> Any:
    """The value, both slopes and the bend of one operation on two operands."""
    p, q = casadi.SX.sym("p"), casadi.SX.sym("q")
    if kind in (PRODUCT, MAXIMUM):
        value = p * q if kind == PRODUCT else casadi.fmax(p, q)
    else:
        value = p**parameter if kind == CODES["power"] else OPERATORS[kind].stated(casadi, p)
    slopes = casadi.gradient(value, p), casadi.gradient(value, q)
    bend = casadi.gradient(slopes[0], q) if kind < 0 else casadi.gradient(slopes[0], p) / 2
    return casadi.Function("rule", [p, q], [value, *slopes, bend])


def _picker(places: Int[np.ndarray, " count"], size: int) -> Any:
    """A row times this has the entries at these places."""
    entries = np.ones(len(places)), places, np.arange(len(places) + 1)
    return _matrix(scipy.sparse.csc_array(entries, (size, len(places))))


def _matrix(A: scipy.sparse.csc_array) -> Any:
    pattern = casadi.Sparsity(*A.shape, A.indptr.tolist(), A.indices.tolist())
    return casadi.SX(casadi.DM(pattern, A.data.tolist()))
