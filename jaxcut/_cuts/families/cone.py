"""Tangents of second-order cones, which include perspective cuts (Frangioni and Gentile).

Let N(s)² = c + Σ wᵢ sᵢ² be at most k p q. For any point s* and any α, β >= 0, the inequalities of
Cauchy and of the means give (c + Σ wᵢ sᵢ* sᵢ) / N(s*) <= √(k p q) <= (α p + β q) √(k / 4 α β).
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float, Int
from jaxcut._cuts.columns.cones import ConeFinder, RotatedCone, Signed
from jaxcut._cuts.interface import Family
from jaxcut._cuts.solved_lp import SolvedLP, SparseCuts
from jaxcut._lp.duality import EPSILON

# Of a cut's largest coefficient: the least size of any other, and the least violation.
RANGE, VIOLATION = 1e-6, 1e-6
# Beyond these norms, a square could leave the normal floats.
LEAST, MOST = 1e-9, 1e12
# The microseconds of a round, and for each cone.
COST, CONE_COST = 1000, 1


class _Cones(NamedTuple):
    """Those of `RotatedCone` for all at once. No column is in a cone twice, unless p is q."""

    parts: scipy.sparse.csr_array
    p: scipy.sparse.csr_array
    q: scipy.sparse.csr_array
    owner: Int[np.ndarray, " parts"]
    weights: Float[np.ndarray, " parts"]
    constant: Float[np.ndarray, " cones"]
    scale: Float[np.ndarray, " cones"]

    @classmethod
    def of(cls, every: list[RotatedCone], size: int) -> Self:
        def matrix(rows: list[Signed]) -> scipy.sparse.csr_array:
            entries = [(w, k, i) for k, row in enumerate(rows) for i, w in row.items()]
            weights, *places = np.array(entries, int).reshape(-1, 3).T
            return scipy.sparse.csr_array((weights * 1.0, places), (len(rows), size))

        every = [x for x in every if not any(i in x.p or i in x.q for s in x.parts for i in s)]
        return cls(
            matrix([part for x in every for part in x.parts]),
            matrix([x.p for x in every]),
            matrix([x.q for x in every]),
            np.repeat(np.arange(len(every)), [len(x.parts) for x in every]),
            np.array([weight for x in every for weight in x.weights]),
            *np.reshape([(x.constant, x.scale) for x in every], (-1, 2)).T,
        )


@np.errstate(all="ignore")
def cuts(solved: SolvedLP) -> SparseCuts:
    y = solved.point
    if "cones" not in solved.memory:
        finder = ConeFinder(solved.graph, solved.program, solved.box, solved.whole)
        has_terms = solved.graph_columns == solved.graph.columns
        solved.memory["cones"] = _Cones.of(finder.cones() if has_terms else [], len(y))
    parts, P, Q, owner, weights, constant, scale = solved.memory["cones"]
    if not (count := len(scale)):
        return scipy.sparse.csr_array((0, len(y))), np.zeros(0)
    solved.work.spend(COST + CONE_COST * count)

    s, p, q = parts @ y, P @ y, Q @ y
    norm = np.sqrt(constant + np.bincount(owner, weights * s * s, count))
    # The deepest tangent of the cone N² + d² <= k (p + q)² / 4.
    d = np.sqrt(scale) * (p - q) / 2
    alpha, beta = np.maximum(1 + np.outer([-1, 1], d / np.hypot(norm, d)), RANGE)
    margin = 1 - (np.bincount(owner, minlength=count) + 16) * EPSILON
    factor = margin * 2 * np.sqrt(alpha * beta / scale) / norm
    slopes = factor[owner] * weights * s
    # A part may be left out, since the cone holds without its square.
    slopes = np.where(np.abs(slopes) < RANGE, 0, slopes)
    spread = scipy.sparse.csr_array((slopes, (owner, np.arange(len(s)))), (count, len(s)))
    A, b = spread @ parts - P * alpha[:, None] - Q * beta[:, None], -factor * constant
    size = np.maximum(np.abs(p) + np.abs(q), 1)
    kept = np.flatnonzero(
        (A @ y - b > (VIOLATION - solved.reach) * size) & (norm > LEAST) & (norm < MOST)
    )
    return scipy.sparse.csr_array(A)[kept], b[kept]


FAMILY = Family(from_lp=cuts, uses_rows=True)
