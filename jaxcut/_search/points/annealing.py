"""Simulated annealing for a quadratic objective in binaries, on a batch of points at once.

Binaries that share no term flip in the same step. Linear equations count by their squared misses.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float, Int
from jaxcut._cuts.columns.inequalities import multiplied_out
from jaxcut._cuts.first_lp import affine
from jaxcut._model.graph import PRODUCT
from jaxcut._search.budget import Budget
from jaxcut._search.region import Region

POINTS = 16
# The sweeps for each variable, and the most of them and of their microseconds.
SWEEPS, MAX_SWEEPS, MAX_WORK = 2, 1000, 6e5
# The microseconds of one step, and for each variable and each entry of the matrix in a sweep.
STEP_COST, VARIABLE_COST, ENTRY_COST = 25, 0.2, 0.01
# The temperature falls between these shares of the usual change that a flip makes.
HOT, COLD = 0.6, 0.02
# The most entries that the equations' squares may have.
MAX_ENTRIES = 1_000_000


class BinaryQuadratic(NamedTuple):
    """`linear @ x + x @ Q @ x / 2`, with Q symmetric and nothing on its diagonal."""

    linear: Float[np.ndarray, " variables"]
    Q: scipy.sparse.csr_array
    scale: float

    @classmethod
    def of(cls, region: Region) -> "BinaryQuadratic | None":
        """None for any other model."""
        model, graph, size = region.model, region.graph, len(region.model.names)
        is_binary = model.integer & (model.lower == 0) & (model.upper == 1)
        if not is_binary.all() or (model.row_lower != model.row_upper).any():
            return None
        A, constants = affine(graph.subexprs, graph.columns, graph.rows, graph.columns)
        terms = multiplied_out(graph, graph.objective)[0]
        pairs = [(i, i) if i < size else graph.subexprs[i].operands for i in terms]
        is_quadratic = all(i < size or graph.subexprs[i].kind == PRODUCT for i in terms)
        if not (terms and is_quadratic and max(map(max, pairs)) < size) or A[:, size:].nnz:
            return None
        if (np.diff(A.indptr).astype(float) ** 2).sum() > MAX_ENTRIES:
            return None
        weights = region.sign * np.array([*map(float, terms.values())])
        half = scipy.sparse.csr_array((weights, np.transpose(pairs)), (size, size))
        A, both = A[:, :size], half + half.T
        scale = float(np.sqrt(both.power(2).sum(1)).mean())
        price = scale / np.abs(A.data).min(initial=np.inf) ** 2
        both = both + 2 * price * A.T @ A
        linear = both.diagonal() / 2 - 2 * price * (model.row_lower - constants) @ A
        Q = scipy.sparse.csr_array(both - scipy.sparse.diags_array(both.diagonal()))
        return cls(linear, Q, scale)

    def annealed(
        self, random: np.random.Generator, budget: Budget
    ) -> Float[np.ndarray, "points variables"]:
        linear, Q, scale = self
        groups = [(own, linear[own, None], Q[own]) for own in _independent_sets(Q)]
        cost = STEP_COST * len(groups) + VARIABLE_COST * len(linear) + ENTRY_COST * Q.nnz
        count = int(min(SWEEPS * len(linear), MAX_SWEEPS, MAX_WORK / cost))
        x = random.integers(2, size=(len(linear), POINTS)).astype(float)
        for temperature in (*scale * np.geomspace(HOT, COLD, count), 0, 0):
            if budget.is_late:
                break
            budget.spend(cost)
            allowed = temperature * random.standard_exponential(x.shape)
            for own, first, rows in groups:
                change = (first + rows @ x) * (1 - 2 * x[own])
                x[own] = x[own] != (change < allowed[own])
        return x.T


def _independent_sets(Q: scipy.sparse.csr_array) -> list[Int[np.ndarray, " members"]]:
    """By greedy colouring."""
    colours = np.full(Q.shape[0], -1)
    for i, neighbours in enumerate(np.split(Q.indices, Q.indptr[1:-1])):
        colours[i] = np.isin(np.arange(len(neighbours) + 1), colours[neighbours]).argmin()
    return [np.flatnonzero(colours == k) for k in range(colours.max() + 1)]
