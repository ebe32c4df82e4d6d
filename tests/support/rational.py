"""Small linear programs, and their exact optima by enumerating vertices."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy.sparse

from jaxcut._lp.program import LinearProgram

# Stands in for an infinite bound: far beyond any vertex that the tests' data can make.
BIG = 2**2000


def make(cost, A=(), row_lower=-np.inf, row_upper=np.inf, lower=-np.inf, upper=np.inf, **fields):
    """A program from lists, in which a scalar side stands for all rows or columns."""
    n = len(cost)
    if not scipy.sparse.issparse(A):
        A = np.array(A, float).reshape(len(A), n)
    m = A.shape[0]
    return LinearProgram(
        cost=np.array(cost, float),
        A=scipy.sparse.csr_array(A),
        row_lower=np.full(m, row_lower, float),
        row_upper=np.full(m, row_upper, float),
        lower=np.full(n, lower, float),
        upper=np.full(n, upper, float),
        integer=np.zeros(n, bool),
        names=tuple(f"y{j}" for j in range(n)),
        **{"offset": 0.0, "sense": "min", **fields},
    )


def random_program(rng, rows=4, columns=3, missing=np.inf, density=0.7):
    """A minimisation around a feasible point, with bounds that are `missing` half of the time."""
    A = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    centre = rng.normal(size=columns)
    row_lower, row_upper = A @ centre - rng.random(rows), A @ centre + rng.random(rows)
    kind = rng.integers(4, size=rows)
    row_lower[kind == 0], row_upper[kind == 1] = -np.inf, np.inf
    equal = (kind == 2) & A.any(axis=1)
    row_lower[equal] = row_upper[equal] = (A @ centre)[equal]
    lower = np.where(rng.random(columns) < 0.5, -missing, centre - rng.random(columns))
    upper = np.where(rng.random(columns) < 0.5, missing, centre + rng.random(columns))
    cost = rng.normal(size=columns) * (rng.random(columns) < 0.7)
    return make(cost, A, row_lower, row_upper, lower, upper, offset=rng.normal())


def rescaled(program, rng, bits):
    """The same program with rows, columns and cost in units of up to 2 ** ±bits."""
    row, column, cost = (2.0 ** rng.integers(-bits, bits, n) for n in (*program.A.shape, 1))
    return replace(
        program,
        cost=program.cost * column * cost,
        offset=program.offset * cost[0],
        A=scipy.sparse.csr_array(program.A.toarray() * row[:, None] * column),
        row_lower=program.row_lower * row,
        row_upper=program.row_upper * row,
        lower=program.lower / column,
        upper=program.upper / column,
    )


def minimum(program):
    """The exact least objective: a fraction, +inf if infeasible, or -inf if unbounded."""
    n = len(program.cost)
    normals = [[Fraction(a) for a in row] for row in np.r_[program.A.toarray(), np.eye(n)]]
    sides = [
        [Fraction(side) if math.isfinite(side) else BIG * int(np.sign(side)) for side in pair]
        for pair in zip(
            np.r_[program.row_lower, program.lower],
            np.r_[program.row_upper, program.upper],
            strict=True,
        )
    ]
    cost, best = [Fraction(c) for c in program.cost], math.inf
    for active in itertools.combinations(range(len(normals)), n):
        inverse = _inverse([normals[i] for i in active])
        for b in itertools.product(*({*sides[i]} for i in active)) if inverse else ():
            y = [_dot(row, b) for row in inverse]
            if all(lo <= _dot(a, y) <= hi for a, (lo, hi) in zip(normals, sides, strict=True)):
                best = min(best, _dot(cost, y) + Fraction(program.offset))
    return -math.inf if best < -(2**1500) else best


def _dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True) if x)


def _inverse(matrix):
    n = len(matrix)
    rows = [row + [Fraction(i == j) for j in range(n)] for i, row in enumerate(matrix)]
    for j in range(n):
        pivot = next((i for i in range(j, n) if rows[i][j]), None)
        if pivot is None:
            return None
        rows[j], rows[pivot] = rows[pivot], rows[j]
        top = [a / rows[j][j] for a in rows[j]]
        rows = [[a - row[j] * b for a, b in zip(row, top, strict=True)] for row in rows]
        rows[j] = top
    return [row[n:] for row in rows]
