"""Composite cuts from the best estimators that the LP implies (He, Proposition 4.4.1)."""

import dataclasses
import math

import numpy as np
import scipy.sparse

from jaxcut._backend.namespace import on_numpy
from jaxcut._backend.types import Float
from jaxcut._cuts.dense_rows import DenseRows
from jaxcut._cuts.interface import Family
from jaxcut._cuts.solved_lp import SolvedLP, SparseCuts
from jaxcut._lp import scaling
from jaxcut._lp.duality import EPSILON
from jaxcut._lp.highs import Highs, Outcome
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.safe_bounds import lower_bound
from jaxcut._model.graph import PRODUCT
from jaxcut.envelopes import _composite_cut, _multilinear
from jaxcut.envelopes._polytope import Side

# The products of one round, and the rows around a factor from which its estimator is derived.
PRODUCTS, NEIGHBOURS = 8, 64
# A product counts as violated if it is off by this share of the area of its box.
VIOLATED = 1e-3
# Slopes are multiples of this, so that subtracting one from 1 is exact.
GRAIN = 2.0**-36
# The microseconds of one cut, which takes two small LPs.
COST = 10000


def optimal_estimator(
    polytope: LinearProgram,
    column: int,
    level: float,
    point: np.ndarray,
    deadline: float = math.inf,
) -> tuple[Float[np.ndarray, " columns"], float]:
    """The slopes and proven constant of the best affine function under `min(y[column], level)`.

    It lies under that on the polytope, and is as large as possible at the point.

    With the polytope as G y <= h, such functions are y[column] + μ (G y - h) = level + ν (G y - h)
    for μ, ν >= 0. Where there is none, the constant is minus infinity.
    """
    size, identity = len(point), scipy.sparse.eye_array(len(point))
    h = np.r_[polytope.row_upper, -polytope.row_lower, polytope.upper, -polytope.lower]
    G = scipy.sparse.vstack([polytope.A, -polytope.A, identity, -identity], format="csr")
    G, h, unit = G[np.flatnonzero(np.isfinite(h))], h[np.isfinite(h)], np.eye(1, size, column)[0]
    slack, zero = np.maximum(h - G @ point, 0), np.zeros(len(h))
    equations = scipy.sparse.vstack([G.T, scipy.sparse.csr_array(h[None])])
    side = np.r_[unit, level]
    dual = dataclasses.replace(
        polytope,
        cost=np.r_[slack, zero],
        A=scipy.sparse.csr_array(scipy.sparse.hstack([-equations, equations])),
        row_lower=side,
        row_upper=side,
        lower=np.r_[zero, zero],
        upper=np.r_[zero, zero] + np.inf,
    )
    status, found, _ = Highs(dual, scaling.natural, {"presolve": "off"}).run(deadline)
    if status is not Outcome.OPTIMAL or found is None:
        return 0 * unit, -math.inf
    mu, nu = np.split(found, 2)
    slopes = np.round(G.T @ nu / GRAIN) * GRAIN
    if abs(slopes[column]) > GRAIN / EPSILON / 2:
        return 0 * unit, -math.inf
    rows = dataclasses.replace(polytope, A=G, row_lower=zero - np.inf, row_upper=h)
    below = ((unit - slopes, 0.0, mu), (-slopes, level, nu))
    return slopes, min(
        lower_bound(dataclasses.replace(rows, cost=cost, offset=offset), -own, point, -math.inf)
        for cost, offset, own in below
    )


def cuts(solved: SolvedLP) -> SparseCuts:
    """Cuts for the most violated products, with each factor's level at its value."""
    lp, point, graph, work = solved.program, solved.point, solved.graph, solved.work
    own = (t for t in graph.of_kind(PRODUCT) if t < solved.graph_columns)
    products = [(t, *graph.subexprs[t].operands) for t in own]
    t, *pair = np.array(products, int).reshape(-1, 3).T
    with np.errstate(all="ignore"):
        excess, widths = point[t] - point[pair].prod(0), solved.box[1] - solved.box[0]
        share = np.nan_to_num(np.abs(excess) / widths[pair].prod(0), posinf=0)
    rows = [DenseRows(np.zeros((0, len(point))), np.zeros(0), np.zeros((0, len(point))))]
    for k in np.argsort(-share, kind="stable")[:PRODUCTS]:
        if share[k] > VIOLATED and work.lasts():
            work.spend(COST)
            factors, sign = [int(x[k]) for x in pair], 1 if excess[k] > 0 else -1
            rows.append(_cut(lp, point, int(t[k]), factors, sign, work.deadline))
    return DenseRows(*map(np.concatenate, zip(*rows, strict=True))).cuts(lp, point)


def _cut(
    lp: LinearProgram, point: np.ndarray, t: int, factors: list[int], sign: int, deadline: float
) -> DenseRows:
    """The facet that bounds `sign * y[t]` from above, with the estimators substituted."""
    # An LP's point may pass its bounds by a tolerance.
    a = np.array([lp.lower, point.clip(lp.lower, lp.upper), lp.upper])[:, factors].T
    forms = np.zeros((2, 3, len(point) + 1))
    for own, factor, (least, level, _) in zip(forms, factors, a, strict=True):
        polytope, columns = _around(lp, factor, point)
        place = int(np.searchsorted(columns, factor))
        own[1, columns], own[1, -1] = optimal_estimator(
            polytope, place, level, point[columns], deadline
        )
        own[0, -1], own[2, factor] = least, 1
        if not own[1] @ np.r_[point, 1] > least:
            own[1] = own[0]
    u = np.minimum(forms @ np.r_[point, 1], a)
    with on_numpy():
        side: Side = "over" if sign > 0 else "under"
        alpha, beta, _ = _composite_cut.checked(_multilinear.PRODUCT, u, a, side, (), None, True)
    parts = np.vstack(
        [forms.reshape(6, -1), np.eye(1, len(point) + 1, t), np.eye(1, len(point) + 1, len(point))]
    )
    weights = sign * np.r_[-np.ravel(alpha), 1, -beta][None]
    A, _, error = DenseRows.combination(weights, scipy.sparse.csr_array(parts), np.zeros(1))
    return DenseRows(A[:, :-1], 2 * error[:, -1] - A[:, -1], error[:, :-1])


def _around(lp: LinearProgram, column: int, point: np.ndarray) -> tuple[LinearProgram, np.ndarray]:
    """The relaxation that keeps the rows nearest to a column, tight ones first, and its columns."""
    pattern, activity = abs(lp.A), lp.A @ point
    near = pattern @ np.eye(1, len(point), column)[0] > 0
    slack = np.minimum(activity - lp.row_lower, lp.row_upper - activity)
    is_tight = slack <= 1e-6 * (1 + pattern @ np.abs(point))
    further = is_tight & (pattern @ (pattern.T @ near) > 0)
    rank = 2 * near + further
    rows = np.argsort(-rank, kind="stable")[: min(NEIGHBOURS, np.count_nonzero(rank))]
    columns = np.union1d(lp.A[rows].indices, [column])
    return dataclasses.replace(
        lp,
        A=lp.A[rows][:, columns],
        row_lower=lp.row_lower[rows],
        row_upper=lp.row_upper[rows],
        lower=lp.lower[columns],
        upper=lp.upper[columns],
    ), columns


FAMILY = Family(from_lp=cuts, uses_rows=True, is_costly=True)
