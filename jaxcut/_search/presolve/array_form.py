"""A graph of few, wide levels as an array function, such as a network after presolve."""

import functools
import itertools
import math

import numpy as np

from jaxcut._backend.namespace import on_jax, xp
from jaxcut._backend.types import Array, Float, Int
from jaxcut._formats.tracing.traced_model import trace
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, Graph
from jaxcut._model.levels import in_levels, operands_of, weights_of
from jaxcut._model.model import Model
from jaxcut._operators.table import OPERATORS
from jaxcut._relax.arrays import array_costs

# The most levels, and the most subexpressions, whose square bounds the entries of the matrices.
MAX_LEVELS, MAX_SIZE = 40, 4000


def as_arrays(model: Model) -> Model | None:
    """The same model as `trace` would give it, if that suits the search on arrays."""
    size, kinds = len(model.names), model.graph.kind
    if len(kinds) > MAX_SIZE or not array_costs.is_large(size, int((kinds >= 0).sum())):
        return None
    graph, moved, edges = in_levels(model.graph, size)
    # A closed domain has a tolerance on a graph, and none on arrays.
    curves = [(graph.kind[i], graph.parameter[i]) for i in edges[:-1] if graph.kind[i] >= 0]
    domains = {OPERATORS[kind].shape(float(parameter))[:2] for kind, parameter in curves}
    if len(edges) > MAX_LEVELS or domains != {(-math.inf, math.inf)}:
        return None
    values = functools.partial(_values, graph, [0, *edges])
    rows = lambda x: values(moved[model.rows], x), model.row_lower, model.row_upper
    return trace(
        functools.partial(values, moved[[model.objective]]),
        model.lower,
        model.upper,
        [rows] if len(model.rows) else [],
        sense=model.sense,
        integer=model.integer,
        names=model.names,
    )


def _values(
    graph: Graph, edges: list[int], outputs: Int[np.ndarray, " outputs"], x: Float[Array, " n"]
) -> Float[Array, " outputs"]:
    levels = [x]

    def taken(places: np.ndarray) -> Array:
        sources = np.searchsorted(edges, places, "right") - 1
        parts = [levels[k][places[sources == k] - edges[k]] for k in np.unique(sources)]
        return xp.concatenate(parts)[np.argsort(np.argsort(sources, kind="stable"))]

    with on_jax(is_eager=False):
        for first, stop in itertools.pairwise(edges[1:]):
            if (kind := graph.kind[first]) == SUM:
                A, total = weights_of(graph, first, stop), xp.asarray(graph.parameter[first:stop])
                used = np.unique(A.indices)
                levels.append(total + A[:, used].toarray() @ taken(used) if len(used) else total)
                continue
            p, q = map(taken, operands_of(graph, first, stop))
            if kind in (PRODUCT, MAXIMUM):
                levels.append(p * q if kind == PRODUCT else xp.maximum(p, q))
            else:
                levels.append(OPERATORS[kind].value(p, graph.parameter[first]))
        return taken(outputs)
