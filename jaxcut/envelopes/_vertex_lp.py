"""Cuts for outer functions that no staircase serves, and for several at once (He, 2.3 and 2.4).

The point is lifted to Q, the vertex LP separates it there, Algorithm 2 gives the estimators'
coefficients their sign, and the map (2.21) takes the cut back to P.
"""

from typing import NamedTuple

import numpy as np

from jaxcut._backend.arithmetic import epsilon, greatest_along, total
from jaxcut._backend.choice import in_dtype_of, is_tracer
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, ArrayLike, Float
from jaxcut.envelopes import _lift, _polytope, _simplex_method
from jaxcut.envelopes._composite_cut import CompositeCut
from jaxcut.envelopes._polytope import Side
from jaxcut.envelopes._staircase import OUTER_ULPS, Outer

# Each point holds a matrix with a column for each vertex.
MAX_VERTICES = 2**14


class SimultaneousCut(NamedTuple):
    """`(weights * outer(u[:, -1])).sum(0) <= (alpha * u).sum((0, 1)) + beta`.

    The weights are nonnegative and add up to one. `violation` is positive if the cut removes the
    given point and values.
    """

    weights: Float[Array, "k *batch"]
    alpha: Float[Array, "d n+1 *batch"]
    beta: Float[Array, "*batch"]
    violation: Float[Array, "*batch"]


def vertex_cut(outer: Outer, u: ArrayLike, a: ArrayLike, *, side: Side = "over") -> CompositeCut:
    """The facet at u of the envelope over P, for an outer function that need not be supermodular.

    The arguments and the result are those of `composite_cut`. The caller vouches only that `outer`
    is convex in each argument alone, or concave for the under side, as a multilinear function is.
    Each point costs an LP over (n + 1)^d vertices.

    >>> a, u = np.array([[0.0, 3.0, 4.0]] * 3), np.array([[0.0, 2.6, 3.24]] * 3)
    >>> print(f"{vertex_cut(lambda f: f.prod(0), u, a, side='under').value:.2f}")
    27.84
    """
    sign = _polytope.sign_of(side)

    def call() -> CompositeCut:
        _, alpha, beta, violation = _checked(outer, sign, u, a, None)
        return CompositeCut(sign * alpha, sign * beta, -sign * violation)

    return in_dtype_of(u, call, a, needs_jax=True)


def simultaneous_cut(
    outer: Outer, u: ArrayLike, a: ArrayLike, values: ArrayLike
) -> SimultaneousCut:
    """The most violated cut of the joint hull over P of `values <= outer(u[:, -1])`.

    `outer` maps (d, ...) to (k, ...), and `values` has shape (k, *batch). Each of its k functions
    is as for `vertex_cut`. To bound one from below too, list its negative. If one switching makes
    all of them supermodular, their own cuts give the joint hull already (He, Theorem 3.2.5).
    """
    return in_dtype_of(u, lambda: _checked(outer, 0, u, a, values), a, values, needs_jax=True)


def _checked(
    outer: Outer, sign: int, u: ArrayLike, a: ArrayLike, values: ArrayLike | None
) -> SimultaneousCut:
    u, a = _polytope.arrays(u, a)
    _polytope.check_entries(u, a)
    if (vertices := u.shape[1] ** len(u)) > MAX_VERTICES:
        raise ValueError(f"Q has {vertices} vertices, and the LP takes at most {MAX_VERTICES}")
    cut = _cut(outer, sign, u, a, None if values is None else xp.asarray(values, u.dtype))
    if not is_tracer(cut.beta) and not np.isfinite(cut.violation).all():
        place = tuple(np.argwhere(~np.isfinite(cut.violation))[0].tolist())
        raise ValueError(f"outer or a value is not finite on the box of point {place}")
    return cut


@compiled(0, 1, is_tuned=False)
def _cut(outer: Outer, sign: int, u: Array, a: Array, values: Array | None) -> SimultaneousCut:
    """With a sign, `outer` is one function, and its value is zero."""
    heights = xp.asarray(outer(on_grid(a)), u.dtype)
    if values is None:
        heights, values = sign * heights[None], xp.zeros((1, *u.shape[2:]), u.dtype)
    if heights.ndim != u.ndim or values.shape != (len(heights), *u.shape[2:]):
        raise ValueError("outer must map (d, ...) to (...), or to (k, ...) with values (k, *batch)")
    z = xp.vmap(lambda *x: xp.asarray(_lift.slopes(*x)))(u, a)
    weights, alpha, beta = facet(heights, z, a, values)
    violation = total(weights * values) - (alpha * u).sum((0, 1)) - beta
    return SimultaneousCut(weights, alpha, beta, violation)


def facet(
    heights: Float[Array, "k vertices *#batch"],
    z: Float[Array, "d n *batch"],
    a: Float[Array, "d n+1 *#batch"],
    values: Float[Array, "k *batch"],
) -> tuple[Float[Array, "k *batch"], Float[Array, "d n+1 *batch"], Float[Array, "*batch"]]:
    """The weights, alpha and beta at the point with slopes z. Beta is infinite if that fails."""
    (d, n, *batch), run = z.shape, xp.diff(a, axis=1)
    excess, z = barrier((heights - values[:, None], z))
    flat = (x.reshape(*x.shape[:2], -1) for x in (excess, z))
    weights, rises = xp.stop_gradient(xp.vmap(_simplex_method.potentials, -1, -1)(*flat))
    weights = weights.reshape(len(weights), *batch)
    weights = weights if len(weights) > 1 else xp.ones_like(weights)
    climbed = xp.cumulative_sum(rises.reshape(z.shape), axis=1, include_initial=True)
    theta = xp.vmap(convex_slopes)(climbed, a)

    # Steps of equal slope z are taken as one, which is the map (2.21).
    joined = xp.where(z[:, :, None] == z[:, None], run[:, None], 0)
    length = joined.sum(2)
    mean = (joined * theta[:, None]).sum(2) / xp.where(length > 0, length, 1)
    first = xp.where(length > 0, mean, xp.inf).min(1, keepdims=True)
    theta = xp.cummax(xp.where(length > 0, mean, first), axis=1)
    theta = xp.where(xp.isfinite(theta), theta, 0)
    alpha = barrier(
        xp.pad(-xp.diff(theta, axis=1, append=0), [(0, 0), (1, 0)] + [(0, 0)] * len(batch))
    )

    # No estimator has a positive coefficient, so the plane is lowest on Q, and so at a vertex.
    terms = alpha[:, None] * xp.minimum(a[:, None], a[:, :, None])
    parts = weights[:, None] * heights
    gaps = total(parts) - total(on_grid(terms.sum(2)))
    size = (OUTER_ULPS + len(parts)) * total(xp.abs(parts))
    size = size + (n + d + 2) * total(on_grid(xp.abs(terms).sum(2)))
    beta = greatest_along(gaps + epsilon(gaps) * size, 0)
    return weights, alpha, xp.where(xp.isfinite(beta), beta, xp.inf)


def convex_slopes(
    heights: Float[Array, "n+1 *batch"], a: Float[Array, "n+1 *#batch"]
) -> Float[Array, "n *batch"]:
    """The slopes of a plane's lower convex hull along one simplex's vertices (He, Algorithm 2)."""
    tied = xp.where(a[:, None] == a, heights, xp.inf).min(1)
    return -xp.asarray(_lift.slopes(-tied, a))


def on_grid(by_level: Float[Array, "d n+1 *batch"]) -> Float[Array, "d vertices *batch"]:
    """Each function's entry for its level, at each vertex of Q."""
    d, levels = by_level.shape[:2]
    return by_level[np.arange(d)[:, None], _simplex_method.grid(d, levels - 1)]
